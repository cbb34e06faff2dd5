"""The rows to be completed: checked, joined by a cohort's missed visits, and put in one fixed order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cohort import refuse_repeated_visit
from lcrt_std.engine.diagnose import refuse_missing_key, refuse_unusable
from lcrt_std.engine.rows import Rows, State, prepare_rows, refuse_too_many, request_of
from lcrt_std.errors import DataError, Notes, label, listing, plural
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation.gather import MOST_ROWS, too_many_rows
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values.periods import require_order
from lcrt_std.spec import Spec

Unit = Literal["cluster", "cell", "person", "row"]


@dataclass(frozen=True)
class Visits:
    """One entry for each row that takes part, sorted so that the input's order cannot matter.

    `row` is its place in the table. `group` numbers the combinations of period, arm and implementation.
    """

    row: Array  # (visit,)
    cluster: Array  # (visit,)
    period: Array  # (visit,)
    arm: Array  # (visit,)
    group: Array  # (visit,)
    person: Array | None  # (visit,)

    @cached_property
    def cell(self) -> Array:
        return renumbered(self.cluster * (int(self.period.max()) + 1) + self.period)

    def units(self, level: Unit) -> Array | None:
        """Each row's unit at a level; None for rows themselves."""
        return None if level == "row" else getattr(self, level)


def renumbered(codes: Array) -> Array:
    """The same groups as 0, 1, ... without gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def group_means(values: Array, groups: Array) -> Array:
    return np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)


def with_roles(table: pl.DataFrame, formula: Formula, spec: Spec, notes: Notes) -> Rows:
    """The table as `fit` sees it, with each row's place in `at`."""
    opened = open_table(table, request_of(formula, spec), notes)
    numbered = nw.from_native(opened.frame.to_native().with_row_index("at"))
    return prepare_rows(replace(opened, frame=numbered), formula, spec, notes)


def lay_out(
    table: pl.DataFrame, rows: Rows, outcome: str, modelled: list[str], closed: bool, notes: Notes
) -> tuple[pl.DataFrame, Visits]:
    """`table` with a row for each missed visit at its end, and the visits. `rows` comes from `with_roles`."""
    spec = rows.spec
    roles = _checked_roles(rows)
    cluster = _codes(roles["cluster"])
    periods, order_known = rows.order(roles["period"].unique().to_list())
    refuse_too_many(spec, int(cluster.max()) + 1, len(periods))
    period = np.argsort(pl.Series(periods).rank("dense").to_numpy())[_codes(roles["period"])]
    cell = cluster * len(periods) + period
    size = (int(cluster.max()) + 1) * len(periods)
    arm, arm_row = _cell_arms(roles, cell, size, spec)
    skipped = np.bincount(cell, roles["skip"].to_numpy(), size) > 0 if "skip" in roles else np.zeros(size, bool)
    group = np.arange(size) % len(periods) * 4 + skipped * 2 + arm

    seen = table[outcome].is_not_null().to_numpy()
    if not seen.any():
        raise DataError(f"Column {outcome!r} has no observed value to impute from. Check the column and any filter.")
    supported = np.bincount(group[cell[seen]], minlength=4 * len(periods))[group] > 0
    if (lost := ~supported[cell] & ~skipped[cell]).any():
        notes.warn(
            f"In period(s) {listing([periods[j] for j in np.unique(period[lost])])} one arm or both have no observed "
            f"{outcome!r}, so {plural(int(lost.sum()), 'row')} there cannot be imputed and stay missing."
        )
    table = _spread(table, spec.treatment, arm_row[cell])
    person = None
    if spec.subject:
        require_order(order_known, periods, spec.period, "Imputing a cohort")
        person = _people(rows, roles, cluster, period)
        if not supported[cell].all():
            # A screening visit without outcomes takes no part, but may be where baseline values are recorded.
            for name in (name for name in modelled[1:] if is_personal(table[name], person, period)):
                known = table[name].is_not_null().to_numpy()
                table = _spread(table, name, known_rows(known, person, int(person.max()) + 1)[person])
        held = (arm_row >= 0).reshape(-1, len(periods))
        if empty := int((~held).sum()):
            notes.warn(
                f"Nobody is imputed in the {plural(empty, 'cluster-period')} without any row. If visits were due "
                "there, add one person's row that states the treatment."
            )
        expected = held & supported.reshape(held.shape)
        new_person, new_period, own_row = _missed(person, cluster, period, held, expected, closed, notes)
        new_cell = cluster[own_row] * len(periods) + new_period
        added = _added_rows(table, spec, modelled, {"person": (person, new_person), "cell": (cell, new_cell)})
        table = pl.concat([table, added], rechunk=True)
        person, cell = np.concatenate([person, new_person]), np.concatenate([cell, new_cell])
        order = np.argsort(person * len(periods) + cell % len(periods), kind="stable")
    else:
        others = (column.name for column in table if column.name not in modelled and not column.dtype.is_nested())
        names = [*sorted(modelled), *sorted(others)]
        keys = pl.DataFrame({"cell": cell} | {f"k{k}": table[name] for k, name in enumerate(names)})
        order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True)).to_series().to_numpy()
    order = order[supported[cell[order]]].astype(np.int64)
    cell = cell[order]
    return table, Visits(
        row=order,
        cluster=renumbered(cell // len(periods)),
        period=renumbered(cell % len(periods)),
        arm=arm[cell].astype(float),
        group=renumbered(group[cell]),
        person=None if person is None else renumbered(person[order]),
    )


def _codes(values: pl.Series) -> Array:
    return values.rank("dense").to_numpy().astype(np.int64) - 1


def _checked_roles(rows: Rows) -> pl.DataFrame:
    """The rows' roles, after the checks of `fit`. Those see incomplete rows too, as they are about to be completed."""
    spec = rows.spec
    names = ["at", "cluster", "period", "arm", "state"]
    state = nw.col("arm").fill_null(int(State.INCOMPLETE))
    if spec.subject:
        names.append("subject")
    if spec.implementation:
        names.append("skip")
        state = nw.when(nw.col("skip") == 1).then(int(State.IMPLEMENTATION)).otherwise(state)
    fails = nw.any_horizontal(*(check.fails for check in rows.checks), ignore_nulls=True)
    state = nw.when(fails).then(int(State.INVALID)).otherwise(state)
    completed = replace(rows, frame=rows.frame.with_columns(state=state.cast(nw.Int8)))
    roles = rows.table.backend.collect(completed.frame.select(names)).sort("at")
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


def known_rows(known: Array, units: Array, count: int) -> Array:
    """For each unit a row where `known` holds, or -1."""
    found = np.full(count, -1)
    found[units[known]] = np.flatnonzero(known)
    return found


def taken(column: pl.Series, rows: Array) -> pl.Series:
    """The values at `rows`, with a null for -1."""
    return column.alias("").gather(pl.Series(rows).replace(-1, None)).alias(column.name)


def is_constant(column: pl.Series, units: Array) -> bool:
    """Whether a value repeats within some unit, and none changes within any."""
    column = column.alias("")
    known = column.is_not_null().to_numpy()
    example = known_rows(known, units, int(units.max()) + 1)
    return bool(known.sum() > (example >= 0).sum() and (taken(column, example[units]) == column).all())


def is_personal(column: pl.Series, person: Array, period: Array) -> bool:
    """Whether it is a baseline value: the same at all of a person's visits, or recorded in one period only."""
    recorded = period[column.is_not_null().to_numpy()]
    return bool(len(recorded)) and (recorded.min() == recorded.max() or is_constant(column, person))


def _spread(table: pl.DataFrame, name: str, rows: Array) -> pl.DataFrame:
    column = table[name]
    return table.with_columns(column.zip_with(column.is_not_null(), taken(column, rows)))


def _people(rows: Rows, roles: pl.DataFrame, cluster: Array, period: Array) -> Array:
    subject = _codes(roles["subject"])
    person = _codes(pl.Series(cluster * (int(subject.max()) + 1) + subject))
    if pl.Series(person * (int(period.max()) + 1) + period).is_duplicated().any():
        refuse_repeated_visit(rows)
    return person


def _missed(
    person: Array, cluster: Array, period: Array, held: Array, expected: Array, closed: bool, notes: Notes
) -> tuple[Array, Array, Array]:
    """Person and period of each visit without a row, and another row of that person."""
    people = int(person.max()) + 1
    if people * held.shape[1] > 20 * MOST_ROWS:
        raise too_many_rows()
    own_row = known_rows(np.ones(len(person), bool), person, people)
    present = np.zeros((people, held.shape[1]), bool)
    present[person, period] = True
    missed = expected[cluster[own_row]] & ~present
    late = int((present.argmax(axis=1) > held.argmax(axis=1)[cluster[own_row]]).sum())
    if late and not closed:
        missed &= np.logical_or.accumulate(present, axis=1)
        notes.warn(
            f"The cohort looks open: for {plural(late, 'person', 'people')} the first row comes after the cluster's "
            "first period, and nothing is imputed before it. If everyone was enrolled from the start, pass "
            "closed=True (--closed)."
        )
    if len(person) + missed.sum() > MOST_ROWS:
        raise too_many_rows()
    new_person, new_period = np.nonzero(missed)
    return new_person, new_period, own_row[new_person]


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
