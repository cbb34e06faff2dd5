"""Who attended when, in a trial that follows the same people."""

from dataclasses import dataclass
from typing import NoReturn

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import attach, grouped_sums
from lcrt_std.engine.cells import Cells, Grid, positions
from lcrt_std.engine.diagnose import place, refuse_missing_key
from lcrt_std.engine.persons import PERSON, unpack, visit_words
from lcrt_std.engine.rows import Rows, State
from lcrt_std.errors import DataError, Notes, label, plural
from lcrt_std.formula.compiler import indicator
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


def scan_attendance(rows: Rows, grid: Grid, all_used: bool) -> AttendancePatterns:
    """Also refuses a missing id, and a person with two rows in a period.

    If the rows are `all_used`, the model's columns need not be read again.
    """
    backend, count = rows.table.backend, len(grid.periods)
    words = visit_words(count)
    bits = pl.DataFrame({"period": grid.periods, **words})
    frame = rows.frame.select(*PERSON, "period") if all_used else rows.frame.select(*PERSON, "period", "state")
    used = indicator(nw.col("state") < int(State.INCOMPLETE))
    seen = {} if all_used else {f"seen_{name}": (nw.col(name) * used).sum() for name in words}
    frame = attach(backend, frame, bits, ["period"])
    people = frame.group_by(PERSON).agg(nw.col(*words).sum(), visits=nw.len(), **seen)
    nameless = nw.col("visits") * nw.col("subject").is_null().cast(nw.Int32)
    groups, sums = grouped_sums(backend, people, ["cluster", "visits", *words, *seen], [nameless], id_extent(rows))
    if sums.any():
        refuse_missing_key(str(rows.spec.subject), "person", int(sums.sum()))
    groups = grid.holding(groups)
    listed = unpack(groups.select(*words), count)
    if (listed.sum(axis=1) < groups["visits"].to_numpy()).any():
        refuse_repeated_visit(rows)
    return AttendancePatterns(
        positions(groups["cluster"], grid.clusters),
        listed,
        unpack(groups.select(*seen), count) if seen else listed,
        groups["rows"].to_numpy().astype(np.int64),
        do_ids_repeat(rows, groups),
    )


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
    distinct = rows.table.backend.collect(rows.frame.select("subject").unique().select(nw.len())).item()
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
    cluster, subject, period, count = rows.table.backend.collect(repeated).select(*keys, "rows").row(0)
    raise DataError(
        f"Person {label(subject)} of column {rows.spec.subject!r} has {count} rows in {place(cluster, period)}. "
        "A cohort needs one row for each person and period: remove the repeats, or drop subject=."
    )
