"""Runs a plan, and validates the rows by its result. Every engine can run it as one grouped query."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.frames import columns_of, rows_where
from lcrt_std.engine.aggregate import grouped_sums, symmetric
from lcrt_std.engine.diagnose import refuse_non_finite, refuse_unusable
from lcrt_std.engine.implementation import known_arm
from lcrt_std.engine.moments import GROUP, Moments, column_of
from lcrt_std.engine.monomials import Monomial, Primitive
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows, State, refuse_too_many
from lcrt_std.formula.compiler import constant, indicator, is_undefined
from lcrt_std.formula.syntax import Node
from lcrt_std.sources.engines.watch import CHECKSUM


@dataclass(frozen=True)
class Scanned:
    """A scan's groups, by cell, state and imputation, with the lowest and highest value of each constant measure."""

    plan: ScanPlan
    groups: pl.DataFrame
    products: Array  # (group, pair of the plan)
    weighted: Array | None  # (group, width)
    is_compiled: bool = False

    @property
    def is_used(self) -> Array:
        """(group,)"""
        return self.groups["state"].to_numpy() < State.INCOMPLETE

    @property
    def compiled_groups(self) -> pl.DataFrame | None:
        """What the compiled loops need to scan a cohort's people, if they ran this scan."""
        return self.groups if self.is_compiled else None

    def moments(self, chosen: Array | None = None) -> Moments:
        """Of all the groups, or of those `chosen`, which must be of one imputation."""
        features = self.plan.features
        chosen = np.ones(len(self.groups), bool) if chosen is None else chosen
        used = chosen & self.is_used
        constants = {column_of(m.key): f"low{at}" for at, m in enumerate(features.measures) if not m.varies}
        return Moments(
            features,
            columns_of(rows_where(self.groups, used), *GROUP, "rows", **constants),
            symmetric(self.products if used.all() else self.products[used], features.pairs, features.width),
            None if self.weighted is None else self.weighted[used],
            columns_of(rows_where(self.groups, chosen & ~used), *GROUP, "rows", "arm"),
        )


def measured_value(rows: Rows, node: Node, is_label: bool) -> nw.Expr:
    compiler = rows.compiler
    return compiler.value(node) if is_label and compiler.kind(node) != "boolean" else compiler.number(node)


def outcome_value(rows: Rows) -> nw.Expr:
    """For each person."""
    return nw.col("y") / nw.col("size") if rows.is_sized else nw.col("y")


def feature_value(plan: ScanPlan, rows: Rows, feature: Monomial) -> nw.Expr:
    def value(part: Primitive) -> nw.Expr:
        measure = plan.features.by_key[part.measure]
        measured = measured_value(rows, plan.nodes[part.measure], measure.is_label)
        if measure.is_label:
            return indicator(measured == nw.lit(float(part.level) if isinstance(part.level, bool) else part.level))
        return _centred(measured, measure.centre)

    return reduce(operator.mul, map(value, feature))


def _centred(value: nw.Expr, centre: float) -> nw.Expr:
    return value - constant(centre) if centre else value


def extremes(positions: Iterable[int]) -> list[nw.Expr]:
    """Of the columns m0, m1, ..., as low0, low1, ... and high0, high1, ...."""
    if not (names := [f"m{at}" for at in positions]):
        return []
    measures = nw.col(*names)
    return [measures.min().name.map(lambda m: f"low{m[1:]}"), measures.max().name.map(lambda m: f"high{m[1:]}")]


def centred_outcome(plan: ScanPlan, rows: Rows) -> nw.Expr:
    return _centred(outcome_value(rows), plan.features.outcome_centre)


@dataclass(frozen=True)
class Extras:
    """What a scan finds beside the sums. Of the `columns`, m0, m1, ... are the constant measures, of which it finds
    the lowest and highest in each group. Of the rest it finds the `highest`."""

    columns: dict[str, nw.Expr]
    highest: list[str]
    has_checksum: bool


def execute(plan: ScanPlan, rows: Rows, is_compiled: bool = False) -> Scanned:
    spec, features = rows.spec, plan.features
    constants = {at: measure for at, measure in enumerate(features.measures) if not measure.varies}
    columns = {f"m{at}": measured_value(rows, plan.nodes[m.key], m.is_label) for at, m in constants.items()}
    undefined = (is_undefined(rows.compiler.number(node)) for node in plan.must_be_defined)
    highest = {f"undefined{at}": indicator(value) for at, value in enumerate(undefined)}
    if spec.subject or spec.by_exposure or plan.is_part:
        highest["arm"] = known_arm()
    # A stack of imputations is scanned in parts, so its checksum takes scans of its own.
    watch = None if spec.imputation else rows.table.watch
    # A nonlinear model's later scans need none either, since each has a `Fingerprint`.
    is_last = not spec.subject
    extras = Extras(columns | highest, list(highest), bool(watch and (watch.seen or not is_last)))

    summed = replace(rows, frame=watch.with_checksum(rows.frame)) if watch and extras.has_checksum else rows
    found = None
    if is_compiled:
        from lcrt_std.engine.compiled.moments import scan_moments

        found = scan_moments(plan, summed, extras)
    groups, sums = found or _scan_in_engine(plan, summed, extras)
    groups = groups.replace_column(groups.get_column_index("rows"), groups["rows"].cast(pl.Int64))
    if "arm" not in highest:
        groups = groups.hstack([pl.Series("arm", np.full(len(groups), np.nan), nan_to_null=True)])
    if watch and extras.has_checksum:
        watch.compare(int(groups["rows"].sum()), float(groups[CHECKSUM].sum()), is_last)
    _validate(plan, rows, groups, sums)
    count = len(features.pairs)
    return Scanned(plan, groups, sums[:, :count], sums[:, count:] if spec.weights else None, found is not None)


def _scan_in_engine(plan: ScanPlan, rows: Rows, extras: Extras) -> tuple[pl.DataFrame, Array]:
    features, backend = plan.features, rows.table.backend
    u = {f"u{at}": feature_value(plan, rows, feature) for feature, at in features.position.items() if at}
    u[f"u{features.width - 1}"] = centred_outcome(plan, rows)
    columns = dict(extras.columns)
    ends = extremes(at for at, measure in enumerate(features.measures) if not measure.varies)
    others = {name: nw.col(name).max() for name in extras.highest}
    if extras.has_checksum:
        columns[CHECKSUM], others[CHECKSUM] = nw.col(CHECKSUM), nw.col(CHECKSUM).sum()
    products = [rows.weigh(nw.col(f"u{a}") * nw.col(f"u{b}") if a else nw.col(f"u{b}")) for a, b in features.pairs[1:]]
    people, weighted = [], []
    if rows.is_sized:
        columns["size"] = nw.col("size")
        people = [nw.col("size")]
    if rows.spec.weights:
        columns["omega"] = nw.col("omega")
        weighted = [rows.weigh(nw.col("omega")), *(rows.weigh(nw.col("omega")) * nw.col(name) for name in u)]
    with backend.reading():
        frame = rows.frame.select(*rows.keys, "state", **u, **columns)
    groups, sums = grouped_sums(backend, frame, [*rows.keys, "state"], people + products + weighted, others, ends)
    return groups, sums if rows.is_sized else np.column_stack([groups["rows"].to_numpy().astype(float), sums])


def _validate(plan: ScanPlan, rows: Rows, groups: pl.DataFrame, sums: Array) -> None:
    used = refuse_unusable(rows, groups, may_be_none=plan.is_part)
    refuse_too_many(rows.spec, groups["cluster"].n_unique(), groups["period"].n_unique())
    if undefined := [
        node for at, node in enumerate(plan.must_be_defined) if groups[f"undefined{at}"].filter(used).max()
    ]:
        refuse_non_finite(rows, undefined)
    numbers = {at: measure for at, measure in enumerate(plan.features.measures) if not measure.is_label}
    ends = [groups[f"{side}{at}"].to_numpy() for at, m in numbers.items() if not m.varies for side in ("low", "high")]
    if not all(np.isfinite(values[used]).all() for values in [sums, *ends]):
        refuse_non_finite(rows, [rows.formula.response, *(plan.nodes[measure.key] for measure in numbers.values())])
