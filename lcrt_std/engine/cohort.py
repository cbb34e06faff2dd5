"""Who attended when, in a trial that follows the same people."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import sums_of_parts
from lcrt_std.engine.cells import Cells, Grid, positions
from lcrt_std.engine.diagnose import place, refuse_missing_key
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.persons import (
    PERSON,
    PersonTotals,
    by_person,
    unpack,
    values_to_total,
    visit_groups,
    visit_words,
    with_lookup,
    with_products,
)
from lcrt_std.engine.rows import Rows, State
from lcrt_std.engine.view import RowView
from lcrt_std.errors import DataError, Notes, label, plural
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Frame, distinct_rows
from lcrt_std.sources.engines.watch import source_changed
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Attendance:
    """Follow-up in a cohort. `by_period`: period, treated, enrolled, observed, share.

    A visit is observed if its row has every model value. `intermittent` includes those who join late.
    """

    people: int
    complete: int
    monotone: int
    intermittent: int
    never_seen: int
    late_entries: int
    ids_repeat: bool
    by_period: pl.DataFrame
    # (cluster, period, enrolled or observed). None in a file that was saved without it.
    _by_cell: Array | None = None


@dataclass(frozen=True)
class AttendancePatterns:
    """The people of one cluster who have rows in the same periods, and complete rows in the same of those."""

    cluster: Array  # (pattern,): its position on the grid
    listed: Array  # (pattern, period)
    observed: Array  # (pattern, period)
    people: Array  # (pattern,)
    ids_repeat: bool


def scan_attendance(rows: Rows, grid: Grid, all_used: bool, counts: pl.DataFrame | None = None) -> AttendancePatterns:
    """Also refuses a missing id, and a person with two rows in a period.

    If the rows are `all_used`, the model's columns need not be read again. With `counts`, the groups of the main
    scan, the people are summed by the compiled loops.
    """
    return _scan(rows, grid, all_used, {}, [], counts)[0]


def scan_attendance_and_totals(
    view: RowView, matrix: ModelMatrix, all_used: bool, counts: pl.DataFrame | None
) -> tuple[AttendancePatterns, PersonTotals]:
    """With what a linear model with a person's intercept will ask for, so that the people are grouped only once."""
    within, state = np.flatnonzero(matrix.feature > 0), matrix.cells.state.ravel()
    multiplier, feature = matrix.multiplier[state, np.arange(len(state))][:, within], matrix.feature[within]
    lookup, values = values_to_total(view, matrix, multiplier, feature)
    rows = view.rows
    if view.features:
        rows = replace(rows, frame=rows.frame.with_columns(**{x: view.columns[x] for x in view.features}))
    patterns, sums = _scan(rows, matrix.cells, all_used, lookup, values, counts)
    seen = patterns.observed.any(axis=1)
    people = patterns.cluster[seen], patterns.observed[seen], patterns.people[seen] * 1.0
    return patterns, PersonTotals(multiplier, feature, visit_groups(*people, sums[seen], len(values)))


def _scan(
    rows: Rows,
    grid: Grid,
    all_used: bool,
    lookup: Mapping[str, Array],
    values: list[nw.Expr],
    counts: pl.DataFrame | None,
) -> tuple[AttendancePatterns, Array]:
    """And for each pattern, `with_products` of each person's total of the `values` over the rows that are used."""
    count, words, backend = len(grid.periods), visit_words(len(grid.periods)), rows.table.backend
    is_used = nw.col("state") < int(State.INCOMPLETE)

    def if_used(value: nw.Expr) -> nw.Expr:
        return value if all_used else nw.when(is_used).then(value).otherwise(constant(0))

    seen = {} if all_used else {f"seen_{name}": if_used(nw.col(name)) for name in words}
    totals = {f"t{k}": if_used(value) for k, value in enumerate(values)}
    found = None
    if counts is not None:
        from lcrt_std.engine.compiled.attendance import sum_by_attendance

        frame, used = with_lookup(backend, rows.frame, grid, lookup)[0], None if all_used else is_used
        found = sum_by_attendance(backend, frame, grid, used, list(totals.values()), counts)
    if found is None:
        people = by_person(backend, rows.frame, grid, lookup, seen | totals)
        found = _patterns_in_engine(rows, people, ["cluster", "visits", *words, *seen], list(totals))
    groups, sums, ids_repeat = found
    groups = grid.holding(groups.with_row_index("at"))
    listed = unpack(groups.select(*words), count)
    if (listed.sum(axis=1) < groups["visits"].to_numpy()).any():
        refuse_repeated_visit(rows)
    patterns = AttendancePatterns(
        positions(groups["cluster"], grid.clusters),
        listed,
        unpack(groups.select(*seen), count) if seen else listed,
        groups["rows"].to_numpy().astype(np.int64),
        ids_repeat,
    )
    return patterns, sums[groups["at"].to_numpy()]


def _patterns_in_engine(
    rows: Rows, people: list[Frame], keys: list[str], totals: list[str]
) -> tuple[pl.DataFrame, Array, bool]:
    nameless = nw.col("visits") * nw.col("subject").is_null().cast(nw.Int32)
    groups, sums = sums_of_parts(rows.table.backend, people, keys, [nameless, *with_products(totals)], id_extent(rows))
    if sums[:, 0].any():
        refuse_missing_key(str(rows.spec.subject), "person", int(sums[:, 0].sum()))
    return groups, sums[:, 1:], do_ids_repeat(rows, groups)


def attendance_of(
    patterns: AttendancePatterns, cells: Cells, unused: pl.DataFrame, spec: Spec, notes: Notes
) -> Attendance:
    """`unused` is as in `Moments`. If `spec` has an imputation, the patterns are those from before it."""
    found = _tally(cells, _arms(cells, unused), patterns)
    _comment(found, spec, cells, notes)
    return found


def id_extent(rows: Rows) -> dict[str, nw.Expr]:
    """The range of each group's ids, which may spare `do_ids_repeat` a scan."""
    if rows.table.kinds[str(rows.spec.subject)] != "number" or rows.spec.aggregates_only:
        return {}
    return {"low": nw.col("subject").min(), "high": nw.col("subject").max()}


def do_ids_repeat(rows: Rows, groups: pl.DataFrame) -> bool:
    """Across clusters. `groups` counts the people of each."""
    if "low" in groups.columns:
        ranges = groups.group_by("cluster").agg(pl.col("low").min(), pl.col("high").max()).sort("low")
        if (ranges["low"][1:] > ranges["high"][:-1]).all():
            return False
    distinct = rows.table.backend.collect(distinct_rows(rows.frame.select("subject")).select(nw.len())).item()
    return bool(distinct < groups["rows"].sum())


def _arms(cells: Cells, unused: pl.DataFrame) -> Array:
    """Each cell's arm, 2 if unknown. Where nobody was observed, it is read from the incomplete rows."""
    arms = np.full(cells.people.size, 2)
    incomplete = cells.holding(unused).filter(pl.col("arm").is_in([0.0, 1.0]), state=State.INCOMPLETE)
    arms[cells.locate(incomplete)] = incomplete["arm"].to_numpy()
    return np.where(cells.present, cells.treated, arms.reshape(cells.shape))


def _tally(cells: Cells, arms: Array, patterns: AttendancePatterns) -> Attendance:
    cluster, listed, observed, weight = patterns.cluster, patterns.listed, patterns.observed, patterns.people
    due = ((cells.present | (cells.dropped > 0)) & ~cells.implementation)[cluster]
    joined = np.maximum.accumulate(listed, axis=1)
    missed, observed = due & ~observed, due & observed
    returns = (np.maximum.accumulate(missed, axis=1) & observed).any(axis=1)
    complete, ever = ~missed.any(axis=1), observed.any(axis=1)
    arm = arms[cluster]
    counts = [
        (period, (False, True, None)[code], int(enrolled), int(weight @ (observed[:, at] & (arm[:, at] == code))))
        for at, period in enumerate(cells.periods)
        for code in range(3)
        if (enrolled := weight @ (due[:, at] & joined[:, at] & (arm[:, at] == code)))
    ]
    schema = {"period": cells.periods.dtype, "treated": pl.Boolean(), "enrolled": pl.Int64(), "observed": pl.Int64()}
    by_cell = np.zeros((*cells.shape, 2), np.int64)
    np.add.at(by_cell, cluster, np.stack([due & joined, observed], axis=2) * weight[:, None, None])
    return Attendance(
        people=int(weight.sum()),
        complete=int(weight @ complete),
        monotone=int(weight @ (~complete & ever & ~returns)),
        intermittent=int(weight @ returns),
        never_seen=int(weight @ (~complete & ~ever)),
        late_entries=int(weight @ (due & ~joined).any(axis=1)) if cells.order_known else 0,
        ids_repeat=patterns.ids_repeat,
        by_period=pl.DataFrame(counts, schema, orient="row").with_columns(
            share=pl.col("observed") / pl.col("enrolled")
        ),
        _by_cell=by_cell,
    )


def _comment(found: Attendance, spec: Spec, cells: Cells, notes: Notes) -> None:
    if found.ids_repeat:
        notes.remark(f"Values of {spec.subject!r} repeat across clusters; they count as different people.")
    if found.late_entries:
        notes.warn(
            f"This may be an open cohort: {found.late_entries:,} of {plural(found.people, 'person', 'people')} "
            "have no row in their cluster's first period."
        )
    if found.complete < found.people and not cells.order_known:
        notes.warn("Dropout cannot be told from missed visits without the order of periods; give period_order=.")
    if found.complete < found.people and not spec.imputation and not cells.dropped.any():
        notes.remark("Missed visits are left out. If they are not missing completely at random, use lcrt_std.impute.")
    counted = cells.compared[:, cells.both_arms]
    steady = np.all(cells.people == cells.people.max(axis=1, keepdims=True), where=cells.counted)
    if counted.all() and steady and not spec.person_time:
        aside = ", as after imputation," if spec.imputation else ""
        notes.remark(
            f"With complete follow-up{aside} the four estimands collapse to two, "
            "h-iATE = v-iATE and h-cATE = v-cATE, and the size tests lose the degrees of freedom to match."
        )


def refuse_repeated_visit(rows: Rows) -> NoReturn:
    keys = [*PERSON, "period"]
    repeated = rows.frame.group_by(keys).agg(rows=nw.len()).filter(nw.col("rows") > 1).sort(keys).head(1)
    if (found := rows.table.backend.collect(repeated)).is_empty():
        raise source_changed()
    cluster, subject, period, count = found.select(*keys, "rows").row(0)
    raise DataError(
        f"Person {label(subject)} of column {rows.spec.subject!r} has {count} rows in {place(cluster, period)}. "
        "A cohort needs one row for each person and period: remove the repeats, or drop subject=."
    )
