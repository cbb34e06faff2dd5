"""A typed part of an expression. Its DuckDB SQL says what it means; the commonest parts have a polars twin too."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

Kind = Literal["null", "boolean", "integer", "real", "text", "date", "timestamp", "duration", "other"]
NUMBERS = ("boolean", "integer", "real")
TIMES = ("date", "timestamp")
INT64 = 2**63
# Both engines hold whole numbers of up to 38 digits exactly.
WIDEST = 10**38


@dataclass(frozen=True, eq=False)
class Value:
    kind: Kind
    sql: str
    polars: pl.Expr | None = None
    columns: frozenset[str] = frozenset()
    # For messages.
    name: str = "A value"
    constant: Any = None
    # No integer's magnitude is above this.
    bound: int = WIDEST
    # Its type is Int64, whose lowest value has a magnitude that Int64 does not hold.
    is_int64: bool = False
    may_be_nan: bool = False
    windowed: bool = False
    # The Enum or Categorical type of text that is a factor.
    factor: pl.DataType | None = None
    # Whether it comes from a cluster, period, subject or factor() column.
    is_label: bool = False
    # The user's period_order, if it comes from the period column.
    order: Sequence[Any] = ()
    single_precision: bool = False
    # For a time with a zone, whose own value is the local clock's.
    utc: "Value | None" = None
    # What a length of time counts, or what a date is the first day of.
    unit: str | None = None
    # The units of all the lengths of time that it is computed from.
    units_behind: frozenset[str] = frozenset()
    # The key in CALENDARS of a number that stands for a month or the like.
    calendar: str | None = None
    # The value labels of a column.
    labels: Mapping[Any, str] | None = None


NULL = Value("null", "NULL", pl.lit(None), bound=0)


def quoted_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def constant(value: bool | int | float | str) -> Value:
    if isinstance(value, bool):
        return Value("boolean", str(value), pl.lit(value), constant=value)
    if isinstance(value, str):
        return Value("text", quoted_text(value), pl.lit(value), name="The expression", constant=value)
    if isinstance(value, int) and abs(value) < WIDEST:
        twin = pl.lit(value, pl.Int64 if abs(value) < INT64 else pl.Int128)
        return Value("integer", f"({value})", twin, name="The expression", constant=value, bound=abs(value))
    real = float(value)
    return Value("real", f"CAST('{real!r}' AS DOUBLE)", pl.lit(real, pl.Float64), constant=real)


def from_sql(kind: Kind, sql: str, parts: Sequence[Value], **fields: Any) -> Value:
    """A value that DuckDB computes from `parts`."""
    named = next((part for part in parts if part.columns), None)
    inherited: dict[str, Any] = {
        "columns": frozenset().union(*(part.columns for part in parts)),
        "windowed": any(part.windowed for part in parts),
        "name": named.name if named else "The expression",
    }
    if kind not in ("boolean", *TIMES):
        inherited["units_behind"] = frozenset().union(*(part.units_behind for part in parts))
    return Value(kind, f"({sql})", **inherited | fields)


def combine(
    kind: Kind, template: str, *parts: Value, polars: Callable[..., pl.Expr] | None = None, **fields: Any
) -> Value:
    """`template` has a {} for each part. `polars` must mean the same, and is used if every part has a twin."""
    twins = [part.polars for part in parts]
    twin = polars(*twins) if polars and all(each is not None for each in twins) else None
    return from_sql(kind, template.format(*(part.sql for part in parts)), parts, polars=twin, **fields)


def as_real(value: Value) -> Value:
    if value.kind == "real":
        return value
    return combine("real", "CAST({} AS DOUBLE)", value, polars=lambda x: x.cast(pl.Float64), unit=value.unit)


def as_integer(value: Value, bound: int) -> Value:
    """In a type that holds every number up to `bound`."""
    sql, dtype = ("BIGINT", pl.Int64) if bound < INT64 else ("HUGEINT", pl.Int128)
    own = 1 if value.kind == "boolean" else value.bound
    return combine(
        "integer",
        f"CAST({{}} AS {sql})",
        value,
        polars=lambda x: x.cast(dtype),
        bound=own,
        is_int64=bound < INT64,
        unit=value.unit,
    )


def settled(value: Value) -> Value:
    """With NaN as null. Arithmetic carries NaN along, so this waits until something looks at the value."""
    if not value.may_be_nan:
        return value
    return combine(
        "real", "nullif({}, CAST('nan' AS DOUBLE))", value, polars=lambda x: x.fill_nan(None), unit=value.unit
    )


def same_type(numbers: Sequence[Value]) -> list[Value]:
    if any(number.kind == "real" for number in numbers):
        return [settled(as_real(number)) for number in numbers]
    bound = max(1 if number.kind == "boolean" or number.is_int64 else number.bound for number in numbers)
    return [as_integer(number, bound) for number in numbers]


def rounded_like(number: Value, others: Sequence[Value]) -> Value:
    """So that a Float32 column's 0.1 equals the 0.1 that is typed."""
    if isinstance(number.constant, float) and any(other.single_precision for other in others):
        single = pl.Series([number.constant]).cast(pl.Float32).item()
        return constant(single) if math.isfinite(single) else number
    return number


def both(left: Value, right: Value) -> Value:
    return combine("boolean", "{} AND {}", left, right, polars=lambda a, b: a & b)


def either(left: Value, right: Value) -> Value:
    return combine("boolean", "{} OR {}", left, right, polars=lambda a, b: a | b)


def any_of(conditions: Sequence[Value]) -> Value:
    template = " OR ".join("{}" for _ in conditions)
    return combine("boolean", template, *conditions, polars=lambda *each: pl.any_horizontal(each))


def negated(condition: Value) -> Value:
    return combine("boolean", "NOT {}", condition, polars=lambda x: ~x)


def is_true(condition: Value) -> Value:
    return combine("boolean", "coalesce({}, false)", condition, polars=lambda x: x.fill_null(False))


def is_null(value: Value) -> Value:
    return combine("boolean", "{} IS NULL", settled(value), polars=lambda x: x.is_null())


def choice(conditions: Sequence[Value], results: Sequence[Value]) -> Value:
    """The result of the first condition that holds, or else the last. The results have one type."""

    def chain(*twins: pl.Expr) -> pl.Expr:
        chosen: Any = pl
        for at in range(0, len(twins) - 1, 2):
            chosen = chosen.when(twins[at]).then(twins[at + 1])
        return chosen.otherwise(twins[-1])

    parts = [part for pair in zip(conditions, results) for part in pair]
    template = " ".join(["CASE", *("WHEN {} THEN {}" for _ in conditions), "ELSE {} END"])
    return like_results(combine("null", template, *parts, results[-1], polars=chain), results)


def shared_unit(values: Sequence[Value]) -> str | None:
    """Plain numbers take the unit of the lengths of time beside them."""
    units = {value.unit for value in values if value.unit or value.units_behind}
    return units.pop() if len(units) == 1 else None


def counting(number: Value, unit: str) -> Value:
    return replace(number, unit=unit, units_behind=frozenset({unit}))


def like_results(value: Value, results: Sequence[Value]) -> Value:
    """`value`, which in each row is one of `results`, with what is known of them all."""
    present = [result for result in results if result.kind != "null"] or [NULL]
    varying = [result for result in present if result.constant is None] or present
    factor = varying[0].factor if all(result.factor == varying[0].factor for result in varying) else None
    added = [result.constant for result in present if result.constant is not None]
    if isinstance(factor, pl.Enum) and not set(added) <= set(factor.categories):
        factor = pl.Categorical()
    return replace(
        value,
        kind=present[0].kind,
        name=varying[0].name,
        bound=max(result.bound for result in present),
        is_int64=all(result.is_int64 for result in present),
        may_be_nan=any(result.may_be_nan for result in present),
        factor=factor,
        unit=shared_unit(results),
        order=next((result.order for result in present if result.order), ()),
        is_label=any(result.is_label for result in present),
    )


def looked_up(kind: Kind, text: Value, table: dict[str, Any], sql_type: str) -> Value:
    """Null for text that is not in `table`. An ENUM finds its member by hashing, where CASE would try each."""
    if not table:
        return from_sql(kind, f"CAST(NULL AS {sql_type})", [text], bound=0)
    members = ", ".join(map(quoted_text, table))
    results = ", ".join(quoted_text(str(result)) for result in table.values())
    position = f"CAST(enum_code(TRY_CAST({text.sql} AS ENUM({members}))) AS BIGINT) + 1"
    return from_sql(kind, f"CAST([{results}] AS {sql_type}[])[{position}]", [text], bound=len(table))
