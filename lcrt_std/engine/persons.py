"""Scans that group a cohort's rows by person, for working models with a person effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import attach, attach_in_parts, sums_of_parts, symmetric, upper_pairs
from lcrt_std.engine.cells import Grid, positions
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.view import RowView
from lcrt_std.errors import DataError, LimitError
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Backend, Frame

PERSON = ["cluster", "subject"]
# A person's visits add up to one bit for each period, in doubles that hold this many exactly.
WORD_BITS = 40


def visit_words(periods: int) -> dict[str, Array]:
    """For each word, every period's bit in it."""
    word, bit = np.divmod(np.arange(periods), WORD_BITS)
    return {f"word{k}": np.where(word == k, 2.0**bit, 0.0) for k in range(word[-1] + 1)}


def unpack(words: pl.DataFrame, periods: int) -> Array:
    """(group, period): whether the bit is set."""
    word, bit = np.divmod(np.arange(periods), WORD_BITS)
    return (words.to_numpy().astype(np.int64)[:, word] >> bit) & 1 > 0


@dataclass(frozen=True)
class VisitGroups:
    """The people of one cluster who made the same visits, sorted by cluster and by their number of visits."""

    cluster: Array  # (group,)
    present: Array  # (group, period)
    people: Array  # (group,)
    sums: Array  # (group, value)
    products: Array  # (group, value, value)


@dataclass(frozen=True)
class PersonTotals:
    """The `groups` for the monomials that are `multiplier` (cell, monomial) times `feature` (monomial,)."""

    multiplier: Array
    feature: Array
    groups: VisitGroups

    def is_of(self, multiplier: Array, feature: Array) -> bool:
        return np.array_equal(self.feature, feature) and np.array_equal(self.multiplier, multiplier)


@dataclass(frozen=True)
class Histories:
    """Courses of follow-up, sorted by cluster, and scaled so that sums of products are those of the real people."""

    cluster: Array  # (history,)
    present: Array  # (history, period)
    root: Array  # (history,): the square root of the people it stands for, or 0 if it only adds spread
    features: Array  # (history, period, feature): `root`, the features and the outcome; 0 at a missed visit

    def centred(self, matrix: ModelMatrix) -> "Histories":
        """With each cell's means taken off, as the models want them."""
        means = matrix.means.reshape(*matrix.cells.shape, -1)[self.cluster, :, 1:]
        features = self.features.copy()
        features[..., 1:] -= features[..., :1] * means
        return replace(self, features=features)


def _histories(cluster: Array, present: Array, root: Array, wide: Array) -> Histories:
    ones = np.broadcast_to(root[:, None, None], (*present.shape, 1))
    features = np.concatenate([ones, wide.reshape(*present.shape, -1)], axis=2)
    return Histories(cluster, present, root, features * present[:, :, None])


def with_lookup(backend: Backend, frame: Frame, grid: Grid, lookup: Mapping[str, Array]) -> list[Frame]:
    """The rows with their cells' `lookup`. Only with one can there be several parts, each of whole clusters."""
    if not lookup:
        return [frame]
    small = grid.keys().with_columns(pl.Series(name, x) for name, x in lookup.items())
    return list(attach_in_parts(backend, frame, small))


def by_person(
    backend: Backend, frame: Frame, grid: Grid, lookup: Mapping[str, Array], values: Mapping[str, nw.Expr]
) -> list[Frame]:
    """Each person's cluster, subject, visit words, count of rows as `visits`, and sums of the `values`, in the parts of
    `with_lookup`."""
    words = visit_words(len(grid.periods))
    frame = attach(backend, frame, pl.DataFrame({"period": grid.periods, **words}), ["period"])
    totals = {name: nw.col(name).sum() for name in words} | {name: value.sum() for name, value in values.items()}
    return [part.group_by(PERSON).agg(visits=nw.len(), **totals) for part in with_lookup(backend, frame, grid, lookup)]


def _features(view: RowView) -> list[nw.Expr]:
    return [*(nw.col(name) for name in view.features), nw.col("y") - constant(view.plan.features.outcome_centre)]


def _visits(grid: Grid, groups: pl.DataFrame, words: list[str]) -> tuple[Array, Array, Array]:
    present = unpack(groups.select(words), len(grid.periods))
    if not np.array_equal(present.sum(axis=1), groups["visits"].to_numpy()):
        raise DataError("A person has two rows in one period of a completed data set. Keep one of them.")
    return positions(groups["cluster"], grid.clusters), present, groups["rows"].to_numpy().astype(float)


def with_products(names: Sequence[str]) -> list[nw.Expr]:
    """What is summed over the people of a group: their totals, and the products of those."""
    totals = [nw.col(name) for name in names]
    return totals + [totals[a] * totals[b] for a, b in upper_pairs(len(names))]


def visit_groups(cluster: Array, present: Array, people: Array, sums: Array, count: int) -> VisitGroups:
    """From the sums of `with_products` of `count` totals, in any order."""
    if len(people) * count**2 > limits.ARRAY_ENTRIES:
        raise _too_large(f"{len(people):,} attendance patterns")
    order = np.lexsort([people, *present.T, present.sum(axis=1), cluster])
    products = symmetric(sums[order, count:], upper_pairs(count), count)
    return VisitGroups(cluster[order], present[order], people[order], sums[order, :count], products)


def _scan_visit_groups(view: RowView, grid: Grid, lookup: Mapping[str, Array], values: list[nw.Expr]) -> VisitGroups:
    named = {f"t{k}": value for k, value in enumerate(values)}
    words = list(visit_words(len(grid.periods)))
    people = by_person(view.backend, view.frame, grid, lookup, named)
    groups, sums = sums_of_parts(view.backend, people, ["cluster", "visits", *words], with_products(list(named)))
    return visit_groups(*_visits(grid, groups, words), sums, len(named))


def values_to_total(
    view: RowView, matrix: ModelMatrix, multiplier: Array, feature: Array
) -> tuple[dict[str, Array], list[nw.Expr]]:
    """The cells' lookup, and each monomial in a row."""
    features, present = _features(view), matrix.cells.present.ravel()
    lookup = {f"l{k}": column for k, column in enumerate(multiplier.T) if np.any(column[present] != 1)}
    return lookup, [
        features[f - 1] * nw.col(f"l{k}") if f"l{k}" in lookup else features[f - 1] for k, f in enumerate(feature)
    ]


def scan_person_totals(view: RowView, matrix: ModelMatrix, multiplier: Array, feature: Array) -> VisitGroups:
    return _scan_visit_groups(view, matrix.cells, *values_to_total(view, matrix, multiplier, feature))


def totals_of_histories(histories: Histories, multiplier: Array, feature: Array) -> VisitGroups:
    """What `scan_person_totals` finds, from histories that are not centred."""
    by_visit = multiplier.reshape(-1, histories.present.shape[1], len(feature))[histories.cluster]
    totals = (by_visit * histories.features[..., feature]).sum(axis=1)
    keys = np.column_stack([histories.cluster, histories.present.sum(axis=1), histories.present])
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    sums, products = np.zeros((len(distinct), len(feature))), np.zeros((len(distinct), len(feature), len(feature)))
    np.add.at(sums, group, histories.root[:, None] * totals)
    np.add.at(products, group, totals[:, :, None] * totals[:, None, :])
    return VisitGroups(
        distinct[:, 0], distinct[:, 2:] > 0, np.bincount(group, histories.root**2).round(), sums, products
    )


def _wide(view: RowView, grid: Grid) -> list[nw.Expr]:
    return [
        nw.when(nw.col(name) == constant(bit)).then(value).otherwise(constant(0))
        for name, bits in visit_words(len(grid.periods)).items()
        for bit in bits[bits > 0]
        for value in _features(view)
    ]


def scan_summarized_histories(view: RowView, grid: Grid) -> Histories:
    """For each attendance pattern, its mean history and a few made-up ones that add its scatter."""
    groups = _scan_visit_groups(view, grid, {}, _wide(view, grid))
    means = groups.sums / groups.people[:, None]
    scatter = groups.products - groups.sums[:, :, None] * means[:, None, :]
    scale = np.sqrt(np.maximum(np.einsum("gff->gf", groups.products), 1e-300))
    values, vectors = np.linalg.eigh(scatter / scale[:, :, None] / scale[:, None, :])
    group, axis = np.nonzero(values > 1e-13)
    spread = vectors[group, :, axis] * np.sqrt(values[group, axis])[:, None] * scale[group]
    root = np.concatenate([np.sqrt(groups.people), np.zeros(len(group))])
    wide = np.concatenate([means * np.sqrt(groups.people)[:, None], spread])
    group = np.concatenate([np.arange(len(means)), group])
    order = np.argsort(group, kind="stable")
    return _histories(groups.cluster[group[order]], groups.present[group[order]], root[order], wide[order])


def scan_distinct_histories(view: RowView, grid: Grid) -> Histories:
    wide = {f"t{k}": value for k, value in enumerate(_wide(view, grid))}
    words = list(visit_words(len(grid.periods)))
    keys = ["cluster", "visits", *words, *wide]
    most = limits.COLLECTED_ROWS // len(grid.periods)
    query = by_person(view.backend, view.frame, grid, {}, wide)[0].group_by(keys).agg(rows=nw.len()).head(most + 1)
    groups = view.backend.collect(query).sort(keys)
    if len(groups) > most:
        raise _too_large(f"over {most:,} distinct histories")
    cluster, present, people = _visits(grid, groups, words)
    root = np.sqrt(people)
    return _histories(cluster, present, root, groups.select(*wide).to_numpy() * root[:, None])


def _too_large(what: str) -> LimitError:
    return LimitError(
        f"This working model would bring {what} to the driver, which is over the limit. Leave out the person "
        "effect: the estimands and the jackknife stay valid with (1|cluster) + (1|cluster:period) or corstr='nested'."
    )
