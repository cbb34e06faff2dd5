"""Scans that group a cohort's rows by person, for working models with a person effect."""

from collections.abc import Mapping
from dataclasses import dataclass

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, attach, grouped_sums, symmetric, upper_pairs
from lcrt_std.engine.cells import Cells, ModelMatrix, positions
from lcrt_std.errors import DataError, LimitError, ModelError
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Frame
from lcrt_std.sources.engines.watch import source_changed

PERSON = ["cluster", "subject"]
# A person's visits add up to one bit for each period, in doubles that hold this many exactly.
WORD_BITS = 40


def visit_words(periods: int) -> dict[str, Array]:
    """For each word, every period's bit in it."""
    word, bit = np.divmod(np.arange(periods), WORD_BITS)
    return {f"word{k}": 2.0**bit * (word == k) for k in range(word[-1] + 1)}


def unpack(words: pl.DataFrame, periods: int) -> Array:
    """(group, period): whether the bit is set."""
    word, bit = np.divmod(np.arange(periods), WORD_BITS)
    return (words.to_numpy().astype(np.int64)[:, word] >> bit) & 1 > 0


@dataclass(frozen=True)
class VisitGroups:
    """The people of one cluster who made the same visits, sorted by cluster, with sums of some values."""

    cluster: Array
    present: Array
    people: Array
    sums: Array
    products: Array


@dataclass(frozen=True)
class Histories:
    """Courses of follow-up, sorted by cluster. `features` is (history, period, feature), centred in the cell,
    with the outcome last. Everything is scaled so that sums of products are those of the real people.
    """

    cluster: Array
    present: Array
    root: Array
    features: Array


def _by_person(matrix: ModelMatrix, lookup: Mapping[str, Array], values: Mapping[str, nw.Expr]) -> Frame:
    """Each person's visit words, count of rows and sum of `values`, which may use the cells' `lookup`."""
    view, cells = matrix.view, matrix.cells
    words = visit_words(len(cells.periods))
    columns = {name: np.tile(bits, len(cells.clusters)) for name, bits in words.items()} | dict(lookup)
    small = cells.keys().with_columns(pl.Series(name, x) for name, x in columns.items())
    if lookup:
        frame = attach(view.backend, view.frame, small, CELL)
    else:
        frame = attach(view.backend, view.frame, small.head(len(cells.periods)).drop("cluster"), ["period"])
    totals = {name: value.sum() for name, value in values.items()}
    return frame.group_by(PERSON).agg(nw.col(*words).sum(), visits=nw.len(), **totals)


def _features(matrix: ModelMatrix) -> list[nw.Expr]:
    return [*(nw.col(name) for name in matrix.view.features), nw.col("y") - constant(matrix.outcome_centre)]


def _visits(cells: Cells, groups: pl.DataFrame, words: list[str]) -> tuple[Array, Array, Array]:
    cluster = positions(groups["cluster"], cells.clusters)
    present, people = unpack(groups.select(words), len(cells.periods)), groups["rows"].to_numpy().astype(float)
    if not np.array_equal(present.sum(axis=1), groups["visits"].to_numpy()):
        raise DataError("A person has two rows in one period of a completed data set. Keep one of them.")
    if present.sum(axis=1).max() == 1:
        raise ModelError("Everyone has one visit, so a person's effect cannot be told from the residual; drop it.")
    seen = np.zeros(cells.shape)
    np.add.at(seen, cluster, present * people[:, None])
    if not np.array_equal(seen, cells.people):
        raise source_changed()
    return cluster, present, people


def _visit_groups(matrix: ModelMatrix, lookup: Mapping[str, Array], values: list[nw.Expr]) -> VisitGroups:
    named = {f"t{k}": value for k, value in enumerate(values)}
    words = list(visit_words(len(matrix.cells.periods)))
    totals, pairs = [nw.col(name) for name in named], upper_pairs(len(named))
    keys = ["cluster", "visits", *words]
    groups, sums = grouped_sums(
        matrix.view.backend,
        _by_person(matrix, lookup, named),
        keys,
        totals + [totals[a] * totals[b] for a, b in pairs],
    )
    if len(groups) * len(named) ** 2 > limits.ARRAY_ENTRIES:
        raise _too_large(f"{len(groups):,} attendance patterns")
    order = groups.select(pl.arg_sort_by(keys)).to_series().to_numpy()
    sums = sums[order]
    products = symmetric(sums[:, len(named) :], pairs, len(named))
    return VisitGroups(*_visits(matrix.cells, groups[order], words), sums[:, : len(named)], products)


def scan_person_totals(matrix: ModelMatrix, multiplier: Array, feature: Array) -> VisitGroups:
    """Moments of each person's totals of the within-cell monomials: enough for a person's random intercept."""
    features, present = _features(matrix), matrix.cells.present.ravel()
    lookup = {f"l{k}": column for k, column in enumerate(multiplier.T) if np.any(column[present] != 1)}
    values = [
        features[f - 1] * nw.col(f"l{k}") if f"l{k}" in lookup else features[f - 1] for k, f in enumerate(feature)
    ]
    return _visit_groups(matrix, lookup, values)


def _wide(matrix: ModelMatrix) -> list[nw.Expr]:
    words = visit_words(len(matrix.cells.periods))
    return [
        nw.when(nw.col(name) == constant(bit)).then(value).otherwise(constant(0))
        for name, bits in words.items()
        for bit in bits[bits > 0]
        for value in _features(matrix)
    ]


def _histories(matrix: ModelMatrix, cluster: Array, present: Array, root: Array, wide: Array) -> Histories:
    means = matrix.means.reshape(*matrix.cells.shape, -1)[cluster, :, 1:]
    centred = wide.reshape(means.shape) - root[:, None, None] * means
    ones = np.broadcast_to(root[:, None, None], (*present.shape, 1))
    return Histories(cluster, present, root, np.concatenate([ones, centred], axis=2) * present[:, :, None])


def summarized_histories(matrix: ModelMatrix) -> Histories:
    """A few made-up histories with the cross-products of each attendance pattern: enough for linear models."""
    groups = _visit_groups(matrix, {}, _wide(matrix))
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
    return _histories(matrix, groups.cluster[group[order]], groups.present[group[order]], root[order], wide[order])


def distinct_histories(matrix: ModelMatrix) -> Histories:
    """Each distinct history with its count, without ids. A nonlinear link leaves no smaller summary."""
    wide = {f"t{k}": value for k, value in enumerate(_wide(matrix))}
    words = list(visit_words(len(matrix.cells.periods)))
    keys = ["cluster", "visits", *words, *wide]
    most = limits.COLLECTED_ROWS // len(matrix.cells.periods)
    query = _by_person(matrix, {}, wide).group_by(keys).agg(rows=nw.len()).head(most + 1)
    groups = matrix.view.backend.collect(query).sort(keys)
    if len(groups) > most:
        raise _too_large(f"over {most:,} distinct histories")
    cluster, present, people = _visits(matrix.cells, groups, words)
    root = np.sqrt(people)
    return _histories(matrix, cluster, present, root, groups.select(*wide).to_numpy() * root[:, None])


def _too_large(what: str) -> LimitError:
    return LimitError(
        f"This working model would bring {what} to the driver, which is over the limit. Leave out the person "
        "effect: the estimands and the jackknife stay valid with (1|cluster) + (1|cluster:period) or corstr='nested'."
    )
