"""The scans that reduce a cohort to the cross-products of each cluster's attendance patterns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import attach, grouped_sums, symmetric, upper_pairs
from lcrt_std.engine.cells import Grid, positions
from lcrt_std.engine.cohort import do_ids_repeat, id_extent, refuse_repeated_visit
from lcrt_std.engine.diagnose import refuse_missing_key
from lcrt_std.engine.monomials import Monomial
from lcrt_std.engine.persons import PERSON, unpack, visit_words
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import PILOT_ROWS, Rows, State
from lcrt_std.engine.scan import feature_value
from lcrt_std.errors import DataError, LimitError, label, plural
from lcrt_std.formula.compiler import constant, indicator
from lcrt_std.imputation import follow_up
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.imputation.sums.refusals import incomplete_covariates
from lcrt_std.sources.table import Table
from lcrt_std.sources.values.coding import binary_coding

SEEN = "seen"


def with_placeholder(table: Table, outcome: str) -> Table:
    """With a typical value for each missing outcome, so that its row counts as used, and SEEN to tell them apart."""
    table.expect_scans()
    value = table.column(outcome)
    value = (value.cast(nw.Int32) if table.kinds[outcome] == "boolean" else value).cast(nw.Float64)
    first = table.frame.select(y=value).filter(nw.col("y").is_finite()).head(PILOT_ROWS)
    typical = table.backend.collect(first.select(nw.col("y").mean())).item()
    if typical is None:
        raise DataError(f"Column {outcome!r} has no observed value to impute from. Check the column and any filter.")
    filled = {SEEN: ~value.is_null(), table.aliases[outcome]: value.fill_null(typical)}
    frame, kinds = table.frame.with_columns(**filled), table.kinds | {outcome: "number"}
    return replace(table, frame=frame, kinds=kinds, integers=table.integers - {outcome})


@dataclass(frozen=True)
class Patterns:
    """The people of one cluster with the same rows, observed outcomes, last period and mark.

    A person's vector U holds 1, the covariates, and the outcome of each period less its centre, or 0 if unseen.
    """

    cluster: Array  # (group,)
    listed: Array  # (group, period): there is a row
    complete: Array  # (group, period): and it has every covariate
    seen: Array  # (group, period): and the outcome
    last: Array  # (group,): the position of the last period alive
    is_marked: Array  # (group,)
    gram: Array  # (group, entry, entry): the sum of U U'
    place: Array  # (period, width): where in U each entry of a visit's u stands
    ids_repeat: bool

    @property
    def people(self) -> Array:
        return self.gram[:, 0, 0]

    @property
    def has_changing_covariates(self) -> bool:
        return bool((self.place[:, :-1] != self.place[0, :-1]).any())


def scan_patterns(plan: ScanPlan, rows: Rows, grid: Grid, task: ImputationSpec) -> Patterns:
    """Covariates are taken to be baseline values. Only if some change is there a second scan, with those by period."""
    features = list(plan.features.position)[1:]
    scan = _Scan(plan, rows, grid, task)
    found, changing = scan.run(features, [])
    return scan.run([f for f in features if f not in changing], changing)[0] if changing else found


class _Scan:
    def __init__(self, plan: ScanPlan, rows: Rows, grid: Grid, task: ImputationSpec) -> None:
        self.plan, self.rows, self.grid, self.task = plan, rows, grid, task
        self.words = visit_words(len(grid.periods))
        self.is_complete = nw.col("state") < int(State.INCOMPLETE)

    def run(self, steady: list[Monomial], changing: list[Monomial]) -> tuple[Patterns, list[Monomial]]:
        """Also returns those of the `steady` features that do change within a person."""
        rows, periods = self.rows, len(self.grid.periods)
        people, described = self._people(steady, changing)
        entries = [nw.col(f"low{k}") for k in range(len(steady))]
        entries += [nw.col(f"by_period{k}") for k in range((len(changing) + 1) * periods)]
        pairs = upper_pairs(len(entries) + 1)
        products = [entries[a - 1] * entries[b - 1] if a else entries[b - 1] for a, b in pairs[1:]]
        faults = {f"changes{k}": nw.col(f"low{k}") != nw.col(f"high{k}") for k in range(len(steady))}
        if self.task.until is not None:
            faults["two_ends"] = nw.col("until") != nw.col("other_until")
        people = people.with_columns(
            nameless=nw.col("visits") * nw.col("subject").is_null().cast(nw.Int32),
            **{name: indicator(fault).fill_null(0) for name, fault in faults.items()},
        )
        others = {name: nw.col(name).sum() for name in ["nameless", *faults]} | id_extent(rows)
        keys = ["cluster", "visits", *described]
        groups, sums = grouped_sums(rows.table.backend, people, keys, products, others)
        if len(groups) * (len(entries) + 1) ** 2 > limits.ARRAY_ENTRIES:
            raise LimitError(
                f"{len(groups):,} attendance patterns of {len(entries)} values each are over the limit of "
                "imputer='summaries'. Use fewer covariates or longer periods."
            )
        order = groups.select(pl.arg_sort_by(keys)).to_series().to_numpy()
        groups, sums = groups[order], np.column_stack([groups["rows"].to_numpy(), sums])[order]
        gram = symmetric(sums, pairs, len(entries) + 1)
        found = self._patterns(groups, gram, self._place(steady, changing))
        return found, [feature for k, feature in enumerate(steady) if groups[f"changes{k}"].sum()]

    def _people(self, steady: list[Monomial], changing: list[Monomial]) -> tuple[Any, list[str]]:
        """A row for each person, and the names of its columns that describe follow-up."""
        rows, task, table = self.rows, self.task, self.rows.table
        frame = attach(table.backend, rows.frame, pl.DataFrame({"period": self.grid.periods, **self.words}), ["period"])
        marks = {"listed": constant(1), "complete": indicator(self.is_complete), "seen": indicator(nw.col(SEEN))}
        summed = {f"{kind}_{word}": nw.col(word) * mark for kind, mark in marks.items() for word in self.words}
        described = list(summed)
        values = [(feature_value(self.plan, rows, feature), self.is_complete) for feature in changing]
        values.append((nw.col("y") - constant(self.plan.features.outcome_centre), nw.col(SEEN)))
        in_period = [nw.col(word) == constant(bit) for word, bits in self.words.items() for bit in bits[bits > 0]]
        wide = [
            nw.when(now & is_known).then(value).otherwise(constant(0))
            for value, is_known in values
            for now in in_period
        ]
        summed |= {f"by_period{k}": value for k, value in enumerate(wide)}
        ranged: dict[tuple[str, str], nw.Expr] = {
            (f"low{k}", f"high{k}"): nw.when(self.is_complete).then(feature_value(self.plan, rows, feature))
            for k, feature in enumerate(steady)
        }
        if task.until is not None:
            ranged["until", "other_until"] = table.column(task.until)
            described.append("until")
        if task.jump_if is not None:
            mark = binary_coding(table, task.jump_if, None, None).value.fill_null(0)
            ranged["lowest_mark", "mark"] = nw.when((mark > 0) & (mark < 1)).then(mark - 1).otherwise(mark)
            described += ["lowest_mark", "mark"]
        frame = frame.select(*PERSON, **summed, **{low: value for (low, _), value in ranged.items()})
        ends = {name: pick(nw.col(both[0])) for both in ranged for name, pick in zip(both, (nw.Expr.min, nw.Expr.max))}
        return frame.group_by(PERSON).agg(nw.col(*summed).sum(), visits=nw.len(), **ends), described

    def _place(self, steady: list[Monomial], changing: list[Monomial]) -> Array:
        position, periods = self.plan.features.position, len(self.grid.periods)
        place = np.zeros((periods, self.plan.features.width), np.int64)
        place[:, [position[feature] for feature in steady]] = 1 + np.arange(len(steady))
        by_period = [*(position[feature] for feature in changing), -1]
        place[:, by_period] = 1 + len(steady) + np.arange(len(by_period) * periods).reshape(-1, periods).T
        return place

    def _patterns(self, groups: pl.DataFrame, gram: Array, place: Array) -> Patterns:
        rows, task, periods = self.rows, self.task, self.grid.periods.to_list()
        if nameless := int(groups["nameless"].sum()):
            refuse_missing_key(str(rows.spec.subject), "person", nameless)
        listed, complete, seen = (
            unpack(groups.select(f"{kind}_{word}" for word in self.words), len(periods))
            for kind in ("listed", "complete", "seen")
        )
        if (listed.sum(axis=1) < groups["visits"].to_numpy()).any():
            refuse_repeated_visit(rows)
        if (seen & ~complete).any() or not complete.any(axis=1).all():
            raise incomplete_covariates(rows)
        last, is_marked = np.full(len(groups), len(periods) - 1), np.ones(len(groups), bool)
        if task.until is not None:
            last = self._last(groups, seen, periods, task.until)
        if task.jump_if is not None:
            for value in {*groups["lowest_mark"], *groups["mark"]} - {0, 1}:
                raise follow_up.not_a_mark(task.jump_if, value + 1 if -1 < value < 0 else value)
            is_marked = groups["mark"].to_numpy() == 1
        cluster = positions(groups["cluster"], self.grid.clusters)
        return Patterns(cluster, listed, complete, seen, last, is_marked, gram, place, do_ids_repeat(rows, groups))

    def _last(self, groups: pl.DataFrame, seen: Array, periods: Sequence[Any], until: str) -> Array:
        def some(count: int, cluster: Any) -> str:
            return f"{plural(int(count), 'person', 'people')} of cluster {label(cluster)}"

        for count, cluster in groups.filter(pl.col("two_ends") > 0).select("two_ends", "cluster").head(1).rows():
            raise follow_up.changing_last_period(until, some(count, cluster))
        last = follow_up.last_positions(groups["until"].to_list(), periods, until)
        for group, period in np.argwhere(seen & (np.arange(len(periods)) > last[:, None]))[:1].tolist():
            where = f"{some(groups['rows'][group], groups['cluster'][group])} in period {label(periods[period])}"
            raise follow_up.seen_after_last_period(until, str(self.rows.formula.response), where)
        return last
