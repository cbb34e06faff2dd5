"""The slow path: once a scan shows that something is wrong, find the place and say so."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import narwhals as nw
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.frames import columns_of, rows_where
from lcrt_std.engine.aggregate import CELL, grouped_sums
from lcrt_std.engine.rows import Rows, State
from lcrt_std.errors import DataError, DesignError, Notes, label, plural
from lcrt_std.formula.syntax import Call, Name, Node, column_names, walk
from lcrt_std.sources.engines.backends import Frame
from lcrt_std.sources.engines.watch import source_changed
from lcrt_std.spec import Spec


def place(cluster: object, period: object) -> str:
    return f"cluster {label(cluster)}, period {label(period)}"


def refuse_unusable(rows: Rows, groups: pl.DataFrame, may_be_none: bool = False) -> Array:
    """Check a scan grouped by cell and state, and return which of its groups are used."""
    spec = rows.spec
    if groups.is_empty():
        raise DataError("The table has no rows. Check the file and any filter.")
    for key, column in zip(CELL, (spec.cluster, spec.period)):
        if groups[key].null_count():
            refuse_missing_key(str(column), key, int(groups.filter(pl.col(key).is_null())["rows"].sum()))
    state = groups["state"].to_numpy()
    if (state == State.INVALID).any():
        _refuse_invalid(rows)
    used = state < State.INCOMPLETE
    if not used.any() and not may_be_none:
        if not (state == State.INCOMPLETE).any():
            raise DesignError("Every cell is an implementation cell. Check implementation=.")
        raise DataError(
            f"No row is complete ({missing_text(missing_counts(rows), spec)}). Fill or drop the empty column."
        )
    rows.used_count.confirm(int(groups["rows"].to_numpy()[used].sum()))
    keys = [*CELL, "copy"] if "copy" in groups.columns else CELL
    complete = rows_where(groups, state != State.INCOMPLETE)
    if columns_of(complete, *keys).is_duplicated().any():
        refuse_mixed_cell(spec, complete.filter(pl.len().over(keys) > 1))
    return used


def refuse_missing_key(column: str, role: str, count: int) -> NoReturn:
    raise DataError(
        f"Column {column!r} is missing in {plural(count, 'row')}, and every row needs a {role}. "
        f"Fill it in, or leave those rows out with a filter (--where '{column} IS NOT NULL')."
    )


def refuse_mixed_cell(spec: Spec, clashes: pl.DataFrame) -> NoReturn:
    cluster, period = clashes.sort(CELL).select(CELL).row(0)
    states = clashes.filter(pl.col("cluster") == pl.lit(cluster), pl.col("period") == pl.lit(period))["state"]
    where = f"{place(cluster, period)} ({plural(clashes.n_unique(CELL), 'cell')} in all)"
    if len({state >= State.FITTED_CONTROL for state in states}) > 1:
        raise DesignError(f"Column {spec.implementation!r} is both 0 and 1 in {where}. Mark whole cells.")
    raise DesignError(
        f"Treatment {spec.treatment!r} is both 0 and 1 in {where}. It must be constant in a cell: use "
        "the arm as randomized, or mark a cell that switched part-way with implementation=."
    )


def _first_offender(rows: Rows, frame: Frame, values: dict[str, nw.Expr]) -> tuple[str, dict] | None:
    backend = rows.table.backend
    cells, _ = grouped_sums(backend, frame, CELL, [])
    if cells.is_empty():
        return None
    example = frame.select(*CELL, **values).sort(*CELL, *values).head(1)
    found = backend.collect(example).row(0, named=True)
    count = int(cells["rows"].sum())
    return f"{place(found['cluster'], found['period'])} ({plural(count, 'such row')})", found


def _refuse_invalid(rows: Rows) -> NoReturn:
    invalid = rows.frame.filter(nw.col("state") == int(State.INVALID))
    for check in rows.checks:
        if offender := _first_offender(rows, invalid.filter(check.fails), {"bad": check.value}):
            where, found = offender
            value = "missing" if found["bad"] is None else label(found["bad"])
            raise DataError(f"Column {check.column!r} is {value} in {where}. {check.remedy}")
    raise source_changed()


def refuse_non_finite(rows: Rows, nodes: Sequence[Node]) -> NoReturn:
    columns = [Name(name) for node in nodes for name in column_names(node)]
    numeric = [node for node in [*columns, *nodes] if rows.compiler.kind(node) == "number"]
    for node in dict.fromkeys(numeric):
        if not (names := column_names(node)):
            continue
        value = rows.compiler.number(node)
        shown = {"bad": value} | {f"v{k}": rows.table.column(name) for k, name in enumerate(names)}
        if offender := _first_offender(rows, rows.used.filter(~value.is_finite().fill_null(False)), shown):
            where, found = offender
            found["bad"] = float("nan") if found["bad"] is None else found["bad"]
            if isinstance(node, Name):
                raise DataError(f"Column {node.name!r} is {found['bad']} in {where}. Correct it, or set it to missing.")
            inputs = {name: found[f"v{k}"] for k, name in enumerate(names)}
            given = ", ".join(f"{name} = {label(value)}" for name, value in inputs.items())
            raise DataError(f"{node} is {found['bad']} where {given}, in {where}. {_remedy(rows, node, inputs)}")
    raise DataError(
        f"One of {', '.join(dict.fromkeys(map(str, nodes)))} is infinite, or too large to square. Rescale it."
    )


def _remedy(rows: Rows, node: Node, inputs: dict[str, object]) -> str:
    """For a value of the formula that is undefined at these `inputs`."""
    zeros = [name for name, value in inputs.items() if value == 0]
    calls = [part for part in walk(node) if isinstance(part, Call)]
    divisors = [name for call in calls if call.function == "/" for name in column_names(call.args[1])]
    logged = [name for call in calls if call.function in ("log", "log2", "log10") for name in column_names(call)]
    if zeros and node in rows.formula.offsets:
        return (
            "An offset needs some time at risk. Leave out the rows that have none (--where "
            f"'{zeros[0]} > 0'); if one of them has events, its time is wrong."
        )
    if name := next((name for name in zeros if name in divisors), None):
        return f"That divides by zero. Correct the value, or leave those rows out (--where '{name} <> 0')."
    if name := next((name for name in zeros if name in logged), None):
        return f"Change the transformation (log({name} + 1) allows zeros), or correct the value."
    return (
        "Correct the value, or set it to missing."
        if node in rows.formula.offsets
        else "Change the transformation, or correct the value."
    )


def missing_counts(rows: Rows) -> dict[str, int]:
    """How many of the incomplete rows each column is missing in."""
    nulls = {f"n{k}": rows.table.column(name).is_null() for k, name in enumerate(rows.required)}
    incomplete, names = rows.frame.filter(nw.col("state") == int(State.INCOMPLETE)), list(rows.required)
    if rows.spec.person_time:
        has_no_time = ((nw.col("size") == 0) & (nw.col("y") == 0)).fill_null(False)
        nulls = {key: (null & ~has_no_time) for key, null in nulls.items()} | {"no_time": has_no_time}
        names.append(_no_time(rows.spec))
    query = incomplete.select(**{key: marked.cast(nw.Int32).sum() for key, marked in nulls.items()})
    return {name: int(count) for name, count in zip(names, rows.table.backend.collect(query).row(0)) if count}


def _no_time(spec: Spec) -> str:
    """Where `missing_counts` has the rows with no time at risk."""
    return f"{spec.person_time} is 0"


def missing_text(counts: Mapping[str, int], spec: Spec) -> str:
    """Such as `y: 12, bmi: 3`."""
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items()) or f"{spec.trials} is 0"


def warn_of_dropped(dropped: int, total: int, counts: Mapping[str, int], spec: Spec, notes: Notes) -> None:
    if no_time := counts.get(_no_time(spec), 0):
        notes.remark(f"Left out {plural(no_time, 'row')} with no time at risk and no events ({_no_time(spec)}).")
        dropped, counts = dropped - no_time, {name: count for name, count in counts.items() if name != _no_time(spec)}
        if not dropped:
            return
    if not counts:
        notes.warn(f"Dropped {dropped:,} of {plural(total, 'row')}, which stand for nobody ({spec.trials} is 0).")
        return
    if spec.imputation:
        remedy = "They are still missing after imputation. Unless it said that it could not, impute those columns too."
    elif spec.trials:
        remedy = "The estimates assume that they are missing completely at random."
    else:
        remedy = "If they are not missing completely at random, use lcrt_std.impute (--impute)."
    notes.warn(
        f"Dropped {dropped:,} of {plural(total, 'row')} with a missing model value ({missing_text(counts, spec)}). "
        f"{remedy}"
    )
