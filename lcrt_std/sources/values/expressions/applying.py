"""Computing each expression on an open table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl
from sqlglot import exp

from lcrt_std.errors import DataError, LcrtError, Notes, OptionError
from lcrt_std.sources.opened import Opened, Request
from lcrt_std.sources.values.expressions import Expression, numbers, with_inputs
from lcrt_std.sources.values.expressions.compiler import SqlCompiler
from lcrt_std.sources.values.expressions.parsing import column_name, parse
from lcrt_std.sources.values.expressions.rows import DuckDBRows, ExpressionRows, PolarsRows
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.values import Value, as_real, settled
from lcrt_std.sources.values.headers import matches, needs_by_column, position_of
from lcrt_std.sources.values.plain import with_plain_types


def apply_all(
    opened: Opened,
    expressions: Sequence[Expression],
    request: Request,
    notes: Notes,
    orders: Mapping[str, Sequence[Any]],
) -> Opened:
    read = with_inputs(request, expressions)
    named = Request({name: read.needs[name] for expression in expressions for name in expression.names})
    inputs = needs_by_column(named, opened.columns)
    for name in inputs:
        position_of(name, opened.columns, notes, opened.repeated)
    declared = _declared_types(opened, list(inputs))
    opened, strays = with_plain_types(opened, inputs, notes)
    used = Request({**read.needs, **request.needs})
    comma = (opened.style.stated_decimal or opened.style.seen_decimal) == ","
    dated: list[Any] = []
    units: dict[str, tuple[str | None, frozenset[str]]] = {
        name: (unit, frozenset({unit})) for name, unit in opened.units.items()
    }
    for expression in expressions:
        own = needs_by_column(Request(expression.names), opened.columns)
        hints = [strays[name] for name in own if name in strays]
        try:
            needs = needs_by_column(used, opened.columns)
            known = (declared, orders, comma, dated, units, opened.value_labels)
            scope = Scope(_rows(opened), notes, str(expression), needs, *known)
            opened = _apply(opened, expression, scope, request.may_be_empty)
        except LcrtError as error:
            hints = [hint for hint in hints if "which is not a number" in str(error)]
            kind = OptionError if isinstance(error, OptionError) else DataError
            raise kind(" ".join([f"{expression} cannot be used. {error}", *hints])) from error
        except MemoryError:
            raise
        except Exception as error:
            reason = " ".join(str(error).strip().split("\n\n")[0].split())[:300].rstrip(".")
            raise DataError(" ".join([f"{expression} cannot be computed: {reason}.", *hints])) from error
        for at in matches(expression.target, opened.columns) if expression.target else ():
            declared.pop(opened.columns[at], None)
    return opened


def _rows(opened: Opened) -> ExpressionRows:
    return DuckDBRows(opened) if opened.backend.evaluates_sql else PolarsRows(opened)


def _declared_types(opened: Opened, names: Sequence[str]) -> dict[str, pl.DataType]:
    """DuckDB reads neither the levels of a factor nor a time zone from a Parquet file."""
    rows = _rows(opened)
    types = {name: rows.dtype(alias) for name, alias in zip(rows.names, rows.aliases) if name in names}
    for path in list(opened.stamps)[:1]:
        with suppress(OSError, pl.exceptions.PolarsError), path.open("rb") as file:
            if file.read(4) == b"PAR1":
                in_file = pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema()
                types |= {name: dtype for name, dtype in in_file.items() if name in names}
    return types


def _apply(opened: Opened, expression: Expression, scope: Scope, may_be_empty: bool) -> Opened:
    rows, notes, columns, target = scope.rows, scope.notes, opened.columns, expression.target
    tree = parse(expression.sql, lambda name: scope.has(name) and scope.column(name).kind == "boolean")
    value = SqlCompiler(scope).value(tree)
    if target is None:
        if value.kind != "boolean":
            raise OptionError("It must be true or false for each row, such as study = 1.")
        return _filtered(opened, rows, value, expression, notes, may_be_empty)
    if len(found := matches(target, columns)) == 1:
        target = columns[found[0]]
    if value.kind == "duration":
        value = numbers.as_number(scope, value)
    native = rows.with_column(target, _stored(scope, value))
    scope.units[target] = (value.calendar or value.unit, value.units_behind)
    if opened.in_memory:
        native = native.collect().lazy()
    notes.remark(f"Column {target!r} is {'replaced by' if target in columns else 'derived as'} {expression.sql}.")
    labels = {name: codes for name, codes in opened.value_labels.items() if name != target}
    readings = {name: reading for name, reading in opened.readings.items() if name != target}
    if isinstance(tree, exp.Column):
        for at in matches(column_name(tree), columns):
            if columns[at] in opened.readings:
                readings[target] = opened.readings[columns[at]]
    return replace(opened, native=native, repeated=opened.repeated - {target}, value_labels=labels, readings=readings)


def _stored(scope: Scope, value: Value) -> Value:
    if value.kind == "integer":
        return numbers.stored(scope, value)
    if value.kind == "null":
        return as_real(numbers.as_number(scope, value))
    return settled(value)


def _filtered(
    opened: Opened, rows: ExpressionRows, condition: Value, expression: Expression, notes: Notes, may_be_empty: bool
) -> Opened:
    native, counts = rows.filtered(condition), ""
    if opened.in_memory:
        native = native.collect().lazy()
        kept, total = (frame.select(pl.len()).collect().item() for frame in (native, opened.native))
        if total and not kept and not may_be_empty:
            raise DataError(f"It keeps none of the {total:,} rows. Text must match exactly, in single quotes.")
        counts = f": {kept:,} of {total:,}"
    notes.remark(f"Only rows where {expression.sql} are used{counts}.")
    return replace(opened, native=native)
