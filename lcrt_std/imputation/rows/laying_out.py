"""The rows to be completed: checked, joined by a cohort's missed visits, and put in one fixed order."""

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.allocation import UNKNOWN_ARM, AllocationReader
from lcrt_std.engine.cohort import refuse_repeated_visit
from lcrt_std.engine.diagnose import refuse_missing_key, refuse_unusable
from lcrt_std.engine.rows import Rows, State, prepare_rows, refuse_too_many, request_of
from lcrt_std.errors import DataError, Notes, label
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation import follow_up
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.imputation.rows.gather import MOST_ROWS, too_many_rows
from lcrt_std.imputation.rows.visits import Ended, Visits, is_constant, is_personal, known_rows, renumbered, taken
from lcrt_std.imputation.sampler.terms import mean_code, of_strata
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values.coding import binary_coding
from lcrt_std.sources.values.periods import require_order
from lcrt_std.sources.values.plain import distinct_values
from lcrt_std.spec import Spec


def with_roles(table: pl.DataFrame, formula: Formula, spec: Spec, notes: Notes) -> Rows:
    """The table as `fit` sees it, with each row's place in `at`."""
    opened = open_table(table, request_of(formula, spec), notes)
    numbered = nw.from_native(opened.frame.to_native().with_row_index("at"))
    return prepare_rows(replace(opened, frame=numbered), formula, spec, notes)


def lay_out(
    table: pl.DataFrame, rows: Rows, modelled: list[str], task: ImputationSpec, notes: Notes
) -> tuple[pl.DataFrame, Visits]:
    """`table` with a row for each missed visit at its end, and the visits. `rows` comes from `with_roles`."""
    spec, outcome = rows.spec, modelled[0]
    roles = _checked_roles(rows)
    cluster = _codes(roles["cluster"])
    periods, order_known = rows.order(distinct_values(roles["period"], spec.period))
    refuse_too_many(spec, int(cluster.max()) + 1, len(periods))
    period = np.argsort(pl.Series(periods).rank("dense").to_numpy())[_codes(roles["period"])]
    cell = cluster * len(periods) + period
    size = (int(cluster.max()) + 1) * len(periods)
    arm, arm_row = _cell_arms(roles, cell, size, spec)
    skipped = np.bincount(cell, roles["skip"].to_numpy(), size) > 0 if "skip" in roles else np.zeros(size, bool)
    group = mean_code(np.arange(size) % len(periods), skipped, arm)

    known_arm = np.where(arm_row >= 0, arm, UNKNOWN_ARM).reshape(-1, len(periods))
    reader = AllocationReader(roles["cluster"].unique().sort(), pl.Series(periods), known_arm, spec, Notes())
    allocation = reader.read(roles.select(*spec.allocation, cell=pl.Series(cell)), order_known)
    strata = of_strata(allocation, known_arm == 1, (known_arm >= 0) & ~skipped.reshape(known_arm.shape))
    # Nothing can happen in no time, so such a row says nothing about the others.
    no_time = np.flatnonzero(roles["size"].to_numpy() == 0) if spec.person_time else np.zeros(0, np.int64)

    seen = table[outcome].is_not_null().to_numpy()
    if not seen.any():
        raise DataError(f"Column {outcome!r} has no observed value to impute from. Check the column and any filter.")
    supported = np.bincount(group[cell[seen]], minlength=4 * len(periods))[group] > 0
    if (lost := ~supported[cell] & ~skipped[cell]).any():
        follow_up.warn_of_unobserved_arms(
            [periods[j] for j in np.unique(period[lost])], outcome, int(lost.sum()), notes
        )
    table = _spread(table, spec.treatment, arm_row[cell])
    person, last, ended = None, None, Ended(np.zeros(0, np.int64))
    if spec.subject:
        require_order(order_known, periods, spec.period, "Imputing a cohort")
        person = _people(rows, roles, cluster, period)
        if not supported[cell].all():
            # A screening visit without outcomes takes no part, but may be where baseline values are recorded.
            for name in (name for name in modelled[1:] if is_personal(table[name], person, period)):
                known = table[name].is_not_null().to_numpy()
                table = _spread(table, name, known_rows(known, person, int(person.max()) + 1)[person])
        held = (arm_row >= 0).reshape(-1, len(periods))
        follow_up.warn_of_empty_cells(int((~held).sum()), notes)
        own_row, present = _presence(person, period, len(periods))
        due = (held & supported.reshape(held.shape))[cluster[own_row]]
        due &= follow_up.since_joining(present, held[cluster[own_row]], np.ones(len(due)), task.closed, notes)
        if task.until is not None:
            last = _last_periods(table, task.until, outcome, roles, person, period, periods)
            is_after = np.arange(len(periods)) > last[:, None]
            counts = int(is_after.any(axis=1).sum()), int((due & is_after).sum())
            ended, due = Ended(np.flatnonzero(period > last[person]), counts), due & ~is_after
        if len(person) + (due & ~present).sum() > MOST_ROWS:
            raise too_many_rows()
        new_person, new_period = np.nonzero(due & ~present)
        new_cell = cluster[own_row[new_person]] * len(periods) + new_period
        added = _added_rows(table, spec, modelled, {"person": (person, new_person), "cell": (cell, new_cell)})
        table = pl.concat([table, added], rechunk=True)
        person, cell = np.concatenate([person, new_person]), np.concatenate([cell, new_cell])
        order = np.argsort(person * len(periods) + cell % len(periods), kind="stable")
    else:
        others = (column.name for column in table if column.name not in modelled and not column.dtype.is_nested())
        names = [*sorted(modelled), *sorted(others)]
        keys = pl.DataFrame({"cell": cell} | {f"k{k}": table[name] for k, name in enumerate(names)})
        order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True)).to_series().to_numpy()
    order = order[supported[cell[order]] & ~np.isin(order, np.append(ended.rows, no_time))].astype(np.int64)
    cell = cell[order]
    endings = []
    if person is not None and last is not None:
        endings = follow_up.endings(cell % len(periods), last[person[order]], len(periods))
    return table, Visits(
        row=order,
        cluster=renumbered(cell // len(periods)),
        period=renumbered(cell % len(periods)),
        arm=arm[cell].astype(float),
        group=renumbered(group[cell]),
        person=None if person is None else renumbered(person[order]),
        periods=[periods[at] for at in np.unique(cell % len(periods))],
        group_codes=np.unique(group[cell]),
        endings=endings,
        ended=ended,
        strata=[value[cell // len(periods)] for value in strata],
        exposure=np.zeros(len(cell)) if allocation.exposure is None else allocation.exposure.ravel()[cell] * 1.0,
    )


def jumping_visits(table: pl.DataFrame, visits: Visits, missing: Array, task: ImputationSpec, notes: Notes) -> Array:
    """(visit,): whether it is treated, after the person's last observed outcome, and to jump to reference."""
    if not task.jumps:
        return np.zeros(len(missing), bool)
    person = np.arange(len(missing)) if visits.person is None else visits.person
    last_seen = np.full(int(person.max()) + 1, -1)
    np.maximum.at(last_seen, person[~missing], visits.period[~missing])
    jumps = (visits.period > last_seen[person]) & (visits.arm == 1)
    if task.jump_if is None:
        return jumps
    opened = open_table(table.select(task.jump_if), Request({task.jump_if: "value"}), notes)
    coded = opened.frame.select(mark=binary_coding(opened, task.jump_if, None, None).value)
    marks = opened.backend.collect(coded)["mark"].fill_null(0).to_numpy()
    if len(wrong := marks[(marks != 0) & (marks != 1)]):
        raise follow_up.not_a_mark(task.jump_if, wrong[0])
    return jumps & (np.bincount(person, marks[visits.row]) > 0)[person]


def _last_periods(
    table: pl.DataFrame, until: str, outcome: str, roles: pl.DataFrame, person: Array, period: Array, periods: list[Any]
) -> Array:
    """(person,): the position of the last period alive. Any one of a person's rows may state it."""

    def named(row: int) -> str:
        return f"person {label(roles['subject'][row])} of cluster {label(roles['cluster'][row])}"

    column = table[until].alias("")
    stated = taken(column, known_rows(column.is_not_null().to_numpy(), person, int(person.max()) + 1))
    for row in (stated.gather(person) != column).arg_true().head(1):
        raise follow_up.changing_last_period(until, named(row))
    last = follow_up.last_positions(stated.to_list(), periods, until)
    for row in np.flatnonzero(table[outcome].is_not_null().to_numpy() & (period > last[person]))[:1].tolist():
        raise follow_up.seen_after_last_period(until, outcome, f"{named(row)} in period {label(periods[period[row]])}")
    return last


def _codes(values: pl.Series) -> Array:
    return values.rank("dense").to_numpy().astype(np.int64) - 1


def _checked_roles(rows: Rows) -> pl.DataFrame:
    """The rows' roles, after the checks of `fit`. Those see incomplete rows too, as they are about to be completed."""
    spec = rows.spec
    names = ["at", "cluster", "period", "arm", "state"]
    state = nw.col("arm").fill_null(int(State.INCOMPLETE))
    if spec.subject:
        names.append("subject")
    if spec.person_time:
        names.append("size")
    if spec.implementation:
        names.append("skip")
        state = nw.when(nw.col("skip") == 1).then(int(State.IMPLEMENTATION)).otherwise(state)
    fails = nw.any_horizontal(*(check.fails for check in rows.checks), ignore_nulls=True)
    state = nw.when(fails).then(int(State.INVALID)).otherwise(state)
    completed = replace(rows, frame=rows.frame.with_columns(state=state.cast(nw.Int8)))
    stated = {role: rows.table.column(column) for role, column in spec.allocation.items()}
    roles = rows.table.backend.collect(completed.frame.select(*names, **stated)).sort("at")
    refuse_unusable(completed, roles.group_by("cluster", "period", "state").agg(rows=pl.len()))
    if spec.subject and roles["subject"].null_count():
        refuse_missing_key(spec.subject, "person", roles["subject"].null_count())
    return roles


def _cell_arms(roles: pl.DataFrame, cell: Array, size: int, spec: Spec) -> tuple[Array, Array]:
    """Each cell's arm, and a row that states it: -1 in a cell without rows.

    `fit` can leave out a cell of unknown arm, or an implementation cell of both. Imputation must model them.
    """
    arm = roles["arm"].to_numpy()
    control, treated = (np.bincount(cell[arm == value], minlength=size) > 0 for value in (0, 1))
    if len(unclear := np.flatnonzero((control == treated)[cell])):
        first = int(unclear[0])
        fault = "both arms" if treated[cell[first]] else "no treatment in any row"
        cluster, period = roles.select("cluster", "period").row(first)
        raise DataError(
            f"Column {spec.treatment!r} gives cluster {label(cluster)} {fault} in period {label(period)}. "
            "Treatment is assigned by cluster and period and is never imputed; correct it."
        )
    return treated.astype(np.int64), known_rows(~np.isnan(arm), cell, size)


def _spread(table: pl.DataFrame, name: str, rows: Array) -> pl.DataFrame:
    column = table[name]
    return table.with_columns(column.zip_with(column.is_not_null(), taken(column, rows)))


def _people(rows: Rows, roles: pl.DataFrame, cluster: Array, period: Array) -> Array:
    subject = _codes(roles["subject"])
    person = _codes(pl.Series(cluster * (int(subject.max()) + 1) + subject))
    if pl.Series(person * (int(period.max()) + 1) + period).is_duplicated().any():
        refuse_repeated_visit(rows)
    return person


def _presence(person: Array, period: Array, periods: int) -> tuple[Array, Array]:
    """A row of each person, and (person, period): whether there is one."""
    people = int(person.max()) + 1
    if people * periods > 20 * MOST_ROWS:
        raise too_many_rows()
    present = np.zeros((people, periods), bool)
    present[person, period] = True
    return known_rows(np.ones(len(person), bool), person, people), present


def _added_rows(
    table: pl.DataFrame, spec: Spec, modelled: list[str], units: dict[str, tuple[Array, Array]]
) -> pl.DataFrame:
    """Rows for missed visits. `units` holds, for person and cell, the unit of each old row and each new one."""
    count = len(units["person"][1])
    if not count:
        return table.clear()
    stated = {spec.cluster: "person", spec.subject: "person", spec.period: "cell", spec.treatment: "cell"}
    if isinstance(spec.implementation, str):
        stated[spec.implementation] = "cell"
    columns = []
    for column in table:
        level = stated.get(column.name)
        if level is None and column.name not in modelled and not column.dtype.is_nested():
            level = next((level for level, (old, _) in units.items() if is_constant(column, old)), None)
        if level is None:
            columns.append(column.clear(count))
            continue
        old, new = units[level]
        columns.append(
            taken(column, known_rows(column.alias("").is_not_null().to_numpy(), old, int(old.max()) + 1)[new])
        )
    return pl.DataFrame(columns)
