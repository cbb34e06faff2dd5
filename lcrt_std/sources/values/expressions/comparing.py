"""Bringing values to one type, to compare them or to choose among them. Dates and period names compare in time."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, label, listing
from lcrt_std.sources.values.expressions.lengths import in_one_unit
from lcrt_std.sources.values.expressions.numbers import as_condition, as_number
from lcrt_std.sources.values.expressions.scope import MOST_NAMES, Scope
from lcrt_std.sources.values.expressions.times import (
    AmbiguousDatesError,
    NotDatesError,
    as_instants,
    as_times,
    spells_days,
)
from lcrt_std.sources.values.expressions.values import (
    NUMBERS,
    TIMES,
    Kind,
    Value,
    combine,
    looked_up,
    rounded_like,
    same_type,
    settled,
)
from lcrt_std.sources.values.labels import code_of
from lcrt_std.sources.values.period_names import is_date, is_numeral, months_alone, readings
from lcrt_std.sources.values.periods import order_periods, places_in, time_ranks
from lcrt_std.sources.values.spelling import FALSE, TRUE, folded
from lcrt_std.sources.values.units import CALENDARS
from lcrt_std.sources.values.wording import plain

SIGNS: dict[str, Callable[..., pl.Expr]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "IS NOT DISTINCT FROM": pl.Expr.eq_missing,
    "IS DISTINCT FROM": pl.Expr.ne_missing,
}
ORDERING = ("<", "<=", ">", ">=")


def compared(sign: str, left: Value, right: Value) -> Value:
    """Both come from `keys`."""
    return combine("boolean", f"{{}} {sign} {{}}", left, right, polars=SIGNS[sign])


def compare(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    return compared(sign, *keys(scope, [left, right], ordered=sign in ORDERING))


def keys(scope: Scope, values: Sequence[Value], ordered: bool) -> list[Value]:
    """Values of one type that are equal as these are, and if `ordered` sort as these do."""
    kinds = {value.kind for value in values} - {"null"}
    if "other" in kinds:
        return [replace(value, polars=None) for value in values]
    _refuse_labels(values)
    if ordered and (ranks := scope.leniently(lambda: _as_listed(scope, values))):
        return ranks
    if kinds & set(TIMES) or _are_days_in_digits_and_text(scope, values) or _need_a_calendar(scope, values):
        return as_instants(as_times(scope, values))
    if kinds != {"text"}:
        if ordered:
            for text in (value for value in values if value.kind == "text" and value.is_label):
                _require_numeric_order(scope, text)
        numbers = [as_number(scope, _as_meant(scope, value, kinds)) for value in values]
        return same_type([rounded_like(number, values) for number in in_one_unit(scope, numbers)])
    texts = [value for value in values if value.kind == "text"]
    found = iter(_in_order(scope, texts) if ordered else _for_equality(scope, texts))
    return [next(found) if value.kind == "text" else value for value in values]


def alike(scope: Scope, results: Sequence[Value], guards: Sequence[Value]) -> list[Value]:
    """The results of a choice, in one type. Each matters only in the rows of its guard."""
    kinds = {result.kind for result in results} - {"null"}
    if "other" in kinds or kinds in ({"text"}, {"boolean"}, {"duration"}, set()):
        return list(results)

    def each(convert: Callable[[Value], Value]) -> list[Value]:
        converted = []
        for result, guard in zip(results, guards):
            with scope.only_where(guard):
                converted.append(convert(result))
        return converted

    if kinds & set(TIMES):
        return as_instants([replace(time, utc=None) for time in each(lambda result: as_times(scope, [result])[0])])
    try:
        return same_type(in_one_unit(scope, each(lambda result: as_number(scope, result))))
    except DataError:
        return [combine("text", "CAST({} AS VARCHAR)", result) for result in results]


def _refuse_labels(values: Sequence[Value]) -> None:
    """A labelled column holds codes, so it would never equal one of its labels."""
    typed = [value.constant for value in values if isinstance(value.constant, str)]
    for column in values:
        labels = column.labels or {}
        for text in (text for text in typed if code_of(text) not in labels and not is_numeral(text)):
            if codes := [code for code, meaning in labels.items() if plain(meaning) == plain(text)]:
                code = repr(codes[0]) if isinstance(codes[0], str) else label(codes[0])
                raise DataError(
                    f"{column.name} holds codes, and {text!r} is the label of {code}. Write {code} instead."
                )


def _are_days_in_digits_and_text(scope: Scope, values: Sequence[Value]) -> bool:
    """As in 20210315 beside '2021-03-01'."""
    numbers = [value for value in values if value.kind in NUMBERS]
    texts = [value for value in values if value.kind == "text"]
    if not texts or not numbers or not all(spells_days(scope, number) for number in numbers):
        return False
    return any(is_date(name) and not is_numeral(name) for text in texts for name in scope.names(text))


def _need_a_calendar(scope: Scope, values: Sequence[Value]) -> bool:
    """As in Stata's month 733 beside '2021-02', or beside its quarter 244."""
    calendars = [CALENDARS[value.calendar] for value in values if value.calendar]
    if len(calendars) == len(values):
        return len(set(calendars)) > 1 and not all(calendar.in_years for calendar in calendars)
    texts = [value for value in values if value.kind == "text" and calendars]
    return any(is_date(name) and not is_numeral(name) for text in texts for name in scope.names(text))


def _as_meant(scope: Scope, value: Value, kinds: set[Kind]) -> Value:
    """'3 days' beside a length of time, or 'true' beside a condition."""
    if value.kind == "text" and "duration" in kinds:
        return combine("duration", "CAST({} AS INTERVAL)", value)
    is_word = value.constant is None or str(value.constant).lower() in TRUE + FALSE
    if value.kind == "text" and kinds & set(NUMBERS) == {"boolean"} and is_word:
        return as_condition(scope, value)
    return value


def _require_numeric_order(scope: Scope, text: Value) -> None:
    """11.2021 and 2021.10 look like numbers, but do not sort as numbers do."""
    names = [name for name in scope.names(text) if re.fullmatch(r"\d+\.\d+", name)]
    counted = [name for name in names if re.fullmatch(r"(19|20)\d\d\.10", name) or is_date(name)]
    if any(map(is_date, counted)) or (counted and not order_periods(names, "", None)[1]):
        raise DataError(
            f"{text.name} holds {counted[0]!r}, which may be a month, and is compared with a number. "
            "Write months as '2021-10', in single quotes."
        )


def _as_listed(scope: Scope, values: Sequence[Value]) -> list[Value] | None:
    """Places in the user's period_order, unless that is the order the periods have anyway."""
    period = next((value for value in values if value.order), None)
    if period is None:
        return None
    own = [name for (name,) in scope.distinct(period, most=MOST_NAMES)]
    if order_periods(own, "", None) == (sorted(own, key=lambda name: _place(period, period, name)), True):
        return None
    ranks = []
    for value in values:
        text = combine("text", "CAST({} AS VARCHAR)", settled(value))
        places = {
            spelled: _place(period, value, name) for name, spelled in scope.distinct(value, text, most=MOST_NAMES)
        }
        ranks.append(looked_up("integer", text, places, "BIGINT"))
    return ranks


def _place(period: Value, holder: Value, name: Any) -> int:
    if not (places := places_in(period.order, name)):
        raise DataError(f"{holder.name} holds {label(name)}, which is not in period_order (--period-order). Add it.")
    return places[0]


def _for_equality(scope: Scope, texts: Sequence[Value]) -> list[Value]:
    """Text must match exactly, but a date equals itself however it is spelled."""
    typed = [text.constant for text in texts if text.constant is not None]
    if len(texts) < 2 or not all(map(is_date, typed)):
        return list(texts)
    groups = [scope.names(text) for text in texts]
    if not all(any(map(is_date, names)) for names in groups):
        return list(texts)
    try:
        return as_instants(as_times(scope, texts))
    except (NotDatesError, AmbiguousDatesError):
        shapes = {re.sub(r"\d", "0", name) for names in groups for name in names if is_date(name)}
        if len(shapes) == 1 or {name for names in groups[1:] for name in names} <= set(groups[0]):
            return list(texts)
        if ranked := _ranked(texts, groups):
            return ranked
        raise


def _in_order(scope: Scope, texts: Sequence[Value]) -> list[Value]:
    return scope.leniently(lambda: _sort_keys(scope, texts))


def _sort_keys(scope: Scope, texts: Sequence[Value]) -> list[Value]:
    groups = [scope.names(text) for text in texts]
    names = [name for group in groups for name in group]
    are_periods = any(text.is_label or text.factor is not None for text in texts)
    if all(map(is_numeral, names)) and not (are_periods and max(map(len, groups)) < MOST_NAMES):
        return same_type([as_number(scope, text) for text in texts])
    if any(map(is_date, names)):
        try:
            return as_instants(as_times(scope, texts))
        except (NotDatesError, AmbiguousDatesError):
            if ranked := _ranked(texts, groups):
                return ranked
            raise
    if ranked := _ranked(texts, groups):
        return ranked
    columns = [group for text, group in zip(texts, groups) if text.constant is None]
    if _are_timed(names) or (are_periods and _need_an_order(columns, names)):
        raise DataError(
            f"The order in time of {listing([repr(name) for name in dict.fromkeys(names)], 8)} cannot be told. "
            "List the ones you mean with IN, or number them with CASE. For the alphabet's order, write COLLATE C "
            "after the column."
        )
    scope.warn(f"orders text such as {names[0]!r} by its characters, which may not be its order in time.")
    return list(texts)


def _are_timed(names: Sequence[str]) -> bool:
    """Whether the alphabet's order is surely not what is meant."""
    plain = sorted({folded(name) for name in names})
    timed = [name for name in plain if is_numeral(name) or months_alone([name])]
    return 2 * len(timed) > len(plain) or bool(readings(plain))


def _need_an_order(columns: Sequence[Sequence[str]], names: Sequence[str]) -> bool:
    """Labels against each other, labels that have an order, or one of them by name; but not site < 'M'."""
    if len(columns) != 1 or sum(map(len, columns)) == len(names):
        return True
    typed = {name for name in names if names.count(name) > 1}
    return any(len(name) > 1 for name in typed) or (len(columns[0]) > 1 and _are_timed(columns[0]))


def _ranked(texts: Sequence[Value], groups: Sequence[Sequence[str]]) -> list[Value] | None:
    levels = [list(text.factor.categories) for text in texts if isinstance(text.factor, pl.Enum)]
    ranks = time_ranks(groups, levels) if max(map(len, groups)) < MOST_NAMES else None
    if ranks is None:
        return None
    return [
        looked_up("integer", text, {name: ranks[name] for name in names}, "BIGINT")
        for text, names in zip(texts, groups)
    ]
