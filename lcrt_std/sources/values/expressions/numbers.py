"""Arithmetic that cannot overflow, and other values as numbers or conditions."""

import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from lcrt_std.errors import DataError
from lcrt_std.sources.values import spelling
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.values import (
    INT64,
    WIDEST,
    Value,
    as_integer,
    as_real,
    combine,
    constant,
    counting,
    settled,
)

EXACT: dict[str, Callable[..., pl.Expr]] = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def as_number(scope: Scope, value: Value) -> Value:
    """An integer or a real. True is 1, and a length of time is its days."""
    if value.kind in ("integer", "real"):
        return value
    if value.kind in ("boolean", "null"):
        return as_integer(value, 1)
    if value.kind == "duration":
        return counting(combine("real", "epoch({}) / 86400", value), "days")
    if value.kind == "text":
        return scope.leniently(lambda: _numerals(scope, value))
    raise DataError(f"{value.name} gives a {value.kind} value where a number is needed.")


def trimmed(text: Value) -> Value:
    spaces = constant(spelling.SPACES)
    return combine("text", "trim({}, {})", text, spaces, polars=lambda x, chars: x.str.strip_chars(chars))


def _numerals(scope: Scope, value: Value) -> Value:
    def unlike(pattern: str) -> str | None:
        differs = combine(
            "boolean",
            "NOT regexp_matches({}, {})",
            text,
            constant(pattern),
            polars=lambda x, _: ~x.str.contains(pattern),
        )
        return scope.example(text, differs)

    text = trimmed(value)
    for digits, sql, dtype in ((18, "BIGINT", pl.Int64), (38, "HUGEINT", pl.Int128)):
        if unlike(f"^([+-]?[0-9]{{1,{digits}}})?$") is None:
            cast = operator.methodcaller("cast", dtype, strict=False)
            return combine("integer", f"TRY_CAST({{}} AS {sql})", text, polars=cast, bound=10**digits - 1)
    mark = "," if scope.decimal_comma and value.columns else "."
    if (stray := unlike(f"^$|{spelling.NUMBER[mark]}|^[+-]?(?i:inf|infinity|nan)$")) is not None:
        raise DataError(
            f"{value.name} holds {stray[:60]!r}, which is not a number. Compare it with text in single quotes, "
            "or make that value missing with NULLIF."
        )
    return combine(
        "real",
        "TRY_CAST(replace({}, ',', '.') AS DOUBLE)",
        text,
        polars=lambda x: x.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False),
        may_be_nan=True,
    )


def numerals_or_null(scope: Scope, text: Value) -> Value:
    mark = "," if scope.decimal_comma and text.columns else "."
    template = "CASE WHEN regexp_matches({0}, {1}) THEN {0} END"
    return combine("text", template, trimmed(text), constant(spelling.NUMBER[mark]))


def as_condition(scope: Scope, value: Value) -> Value:
    """As in R, every number but 0 is true."""
    if value.kind == "boolean":
        return value
    if value.kind == "text":
        words = {word for (word,) in scope.distinct(value, most=20)}
        if words and {word.lower() for word in words} <= {*spelling.TRUE, *spelling.FALSE}:
            return combine("boolean", f"lower({{}}) IN {spelling.TRUE}", value)
    return combine("boolean", "{} <> 0", settled(as_number(scope, value)), polars=lambda x: x != 0)


def exact(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    """+, - or *. Whole numbers stay whole while 38 digits hold every result, and beyond that become reals."""
    reach = operator.mul if sign == "*" else operator.add
    if left.kind == right.kind == "integer":
        if reach(left.bound, right.bound) >= INT64:
            left, right = scope.measured(left), scope.measured(right)
        bound = reach(left.bound, right.bound)
        if bound < WIDEST:
            wide = [as_integer(side, max(bound, left.bound, right.bound)) for side in (left, right)]
            return combine("integer", f"{{}} {sign} {{}}", *wide, polars=EXACT[sign], bound=bound)
    return combine("real", f"{{}} {sign} {{}}", as_real(left), as_real(right), polars=EXACT[sign], may_be_nan=True)


def minus(scope: Scope, number: Value) -> Value:
    if number.constant is not None:
        return constant(-number.constant)
    return replace(exact(scope, "-", constant(0), number), unit=number.unit)


def divided(left: Value, right: Value) -> Value:
    twin = _exact_quotient if left.columns or right.columns else None
    return combine("real", "{} / {}", as_real(left), as_real(right), polars=twin, may_be_nan=True)


def _exact_quotient(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    """polars divides by a single number by multiplying with its reciprocal, which makes 49 / 49 less than 1."""

    def divide(pairs: pl.Series) -> pl.Series:
        with np.errstate(all="ignore"):
            return pl.Series(pairs.struct["top"].to_numpy() / pairs.struct["bottom"].to_numpy())

    return pl.struct(top=top, bottom=bottom).map_batches(divide, pl.Float64, is_elementwise=True)


def remainder(left: Value, right: Value, floored: bool) -> Value:
    """With the sign of `left` as in SQL, or if `floored` with that of `right` as in R."""
    rest = "({0} % nullif({1}, 0))"
    template = f"CASE WHEN sign({rest}) * sign({{1}}) < 0 THEN {rest} + {{1}} ELSE {rest} END" if floored else rest
    if left.kind == right.kind == "integer":
        wide = [as_integer(side, max(left.bound, right.bound)) for side in (left, right)]
        return combine("integer", template, *wide, bound=right.bound)
    return combine("real", template, as_real(left), as_real(right), may_be_nan=True)


def quotient(left: Value, right: Value, floored: bool) -> Value:
    """The whole quotient that goes with `remainder`."""
    if left.kind == right.kind == "integer":
        wide = [as_integer(side, left.bound + right.bound) for side in (left, right)]
        template = "({0} - {2}) // nullif({1}, 0)"
        return combine("integer", template, *wide, remainder(left, right, floored), bound=left.bound)
    template = f"{'floor' if floored else 'trunc'}({{}} / nullif({{}}, 0))"
    return combine("real", template, as_real(left), as_real(right), may_be_nan=True)


def power(base: Value, exponent: Value) -> Value:
    template = "CASE WHEN {0} = 0 AND {1} < 0 THEN CAST('inf' AS DOUBLE) ELSE pow({0}, {1}) END"
    return combine("real", template, settled(as_real(base)), settled(as_real(exponent)), may_be_nan=True)


def whole(scope: Scope, number: Value, or_null: bool = False) -> Value:
    """Without its fraction. Every integer type that a cast names is as wide as its values need."""
    if number.kind == "integer":
        return number
    number = settled(number)
    if not or_null and (large := scope.example(number, combine("boolean", "abs({}) >= 1e38", number))):
        raise DataError(f"{number.name} gives {large}, which no integer holds. Check for a division by zero.")
    if scope.example(number, combine("boolean", "{0} <> trunc({0})", number)) is not None:
        scope.notes.remark(f"{scope.title} drops fractions in a cast to an integer. round() gives the nearest.")
    return combine("integer", "TRY_CAST(trunc({}) AS HUGEINT)", number)


def stored(scope: Scope, integer: Value) -> Value:
    """As a column: 64 bits if its values allow."""
    if integer.is_int64 or integer.bound < INT64 or scope.measured(integer).bound < INT64:
        return as_integer(integer, INT64 - 1)
    return combine("integer", "CAST({} AS DECIMAL(38, 0))", integer, polars=lambda x: x.cast(pl.Decimal(38, 0)))
