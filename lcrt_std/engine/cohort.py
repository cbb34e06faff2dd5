"""Who attended when, in a trial that follows the same people."""

from dataclasses import dataclass
from typing import NoReturn

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, attach, grouped_sums
from lcrt_std.engine.cells import Cells, positions
from lcrt_std.engine.diagnose import place, refuse_missing_key
from lcrt_std.engine.persons import PERSON, unpack, visit_words
from lcrt_std.engine.rows import Rows, State
from lcrt_std.errors import DataError, Notes, label, plural
from lcrt_std.formula.compiler import indicator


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


def scan_attendance(rows: Rows, cells: Cells, notes: Notes, imputed: bool = False) -> Attendance:
    """Also refuses a missing id, and a person with two rows in a period."""
    backend, count = rows.table.backend, len(cells.periods)
    words = visit_words(count)
    bits = pl.DataFrame({"period": cells.periods, **words})
    # If every row is used, the model's columns need not be read again.
    some_unused = imputed or cells.dropped.any() or cells.implementation.any()
    frame = attach(backend, rows.frame.select(*PERSON, "period", *["state"] * bool(some_unused)), bits, ["period"])
    used = indicator(nw.col("state") < int(State.INCOMPLETE))
    seen = {f"seen_{name}": (nw.col(name) * used).sum() for name in words if some_unused}
    people = frame.group_by(PERSON).agg(nw.col(*words).sum(), visits=nw.len(), **seen)
    subject = nw.col("subject")
    nameless = nw.col("visits") * subject.is_null().cast(nw.Int32)
    extent = {}
    if rows.table.kinds[str(rows.spec.subject)] == "number":
        extent = {"low": subject.min(), "high": subject.max()}
    groups, sums = grouped_sums(backend, people, ["cluster", "visits", *words, *seen], [nameless], extent)
    if sums.any():
        refuse_missing_key(str(rows.spec.subject), "person", int(sums.sum()))
    groups = groups.filter(pl.col("cluster").is_in(cells.clusters.implode()))
    listed = unpack(groups.select(*words), count)
    if (listed.sum(axis=1) < groups["visits"].to_numpy()).any():
        _refuse_repeated_visit(rows)
    cluster, weight = positions(groups["cluster"], cells.clusters), groups["rows"].to_numpy().astype(np.int64)
    observed = unpack(groups.select(*seen), count) if seen else listed
    found = _tally(cells, _arms(rows, cells), cluster, listed, observed, weight, _ids_repeat(rows, groups))
    _comment(found, rows, cells, notes, imputed)
    return found


def _ids_repeat(rows: Rows, groups: pl.DataFrame) -> bool:
    if "low" in groups.columns:
        ranges = groups.group_by("cluster").agg(pl.col("low").min(), pl.col("high").max()).sort("low")
        if (ranges["low"][1:] > ranges["high"][:-1]).all():
            return False
    distinct = rows.table.backend.collect(rows.frame.select("subject").unique().select(nw.len())).item()
    return bool(distinct < groups["rows"].sum())


def _arms(rows: Rows, cells: Cells) -> Array:
    """Each cell's arm, 2 if unknown. Where nobody was observed, it is read from the incomplete rows."""
    arms = np.where(cells.present, cells.treated, 2)
    if (unseen := ~cells.present & (cells.dropped > 0)).any():
        found, _ = grouped_sums(rows.table.backend, rows.frame, CELL, [], {"arm": nw.col("arm").max()})
        found = found.filter(pl.col("arm").is_in([0.0, 1.0]), pl.col("cluster").is_in(cells.clusters.implode()))
        recorded = np.full(arms.size, 2)
        recorded[cells.locate(found)] = found["arm"].to_numpy()
        arms[unseen] = recorded[unseen.ravel()]
    return arms


def _tally(
    cells: Cells, arms: Array, cluster: Array, listed: Array, observed: Array, weight: Array, repeat: bool
) -> Attendance:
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
    return Attendance(
        people=int(weight.sum()),
        complete=int(weight @ complete),
        monotone=int(weight @ (~complete & ever & ~returns)),
        intermittent=int(weight @ returns),
        never_seen=int(weight @ (~complete & ~ever)),
        late_entries=int(weight @ (due & ~joined).any(axis=1)) if cells.order_known else 0,
        ids_repeat=repeat,
        by_period=pl.DataFrame(counts, schema, orient="row").with_columns(
            share=pl.col("observed") / pl.col("enrolled")
        ),
    )


def _comment(found: Attendance, rows: Rows, cells: Cells, notes: Notes, imputed: bool) -> None:
    if found.ids_repeat:
        notes.remark(f"Values of {rows.spec.subject!r} repeat across clusters; they count as different people.")
    if found.late_entries:
        notes.warn(
            f"This may be an open cohort: {found.late_entries:,} of {plural(found.people, 'person', 'people')} "
            "have no row in their cluster's first period."
        )
    if found.complete < found.people and not cells.order_known:
        notes.warn("Dropout cannot be told from missed visits without the order of periods; give period_order=.")
    if found.complete < found.people and not imputed and not cells.dropped.any():
        notes.remark("Missed visits are left out. If they are not missing completely at random, use lcrt_std.impute.")
    counted = cells.counted[:, cells.both_arms]
    steady = np.all(cells.people == cells.people.max(axis=1, keepdims=True), where=cells.counted)
    if counted.all() and steady:
        notes.remark(
            f"With complete follow-up{', as after imputation,' * imputed} the four estimands collapse to two, "
            "h-iATE = v-iATE and h-cATE = v-cATE, and the size tests lose the degrees of freedom to match."
        )


def _refuse_repeated_visit(rows: Rows) -> NoReturn:
    keys = [*PERSON, "period"]
    repeated = rows.frame.group_by(keys).agg(rows=nw.len()).filter(nw.col("rows") > 1).sort(keys).head(1)
    cluster, subject, period, count = rows.table.backend.collect(repeated).select(*keys, "rows").row(0)
    raise DataError(
        f"Person {label(subject)} of column {rows.spec.subject!r} has {count} rows in {place(cluster, period)}. "
        "A cohort needs one row for each person and period: remove the repeats, or drop subject=."
    )
