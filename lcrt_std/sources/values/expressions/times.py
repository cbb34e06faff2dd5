"""Text as dates and times. Each different day is read once, by the rules for period names, and then looked up."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from lcrt_std.errors import DataError
from lcrt_std.sources.values.expressions.calendars import first_day
from lcrt_std.sources.values.expressions.lengths import added, in_days
from lcrt_std.sources.values.expressions.numbers import as_number, trimmed
from lcrt_std.sources.values.expressions.scope import MOST_NAMES, Scope
from lcrt_std.sources.values.expressions.values import (
    NUMBERS,
    TIMES,
    Value,
    as_real,
    combine,
    constant,
    counting,
    looked_up,
    settled,
)
from lcrt_std.sources.values.period_names import DAY_ORDERS, first_days, is_date, names_a_day
from lcrt_std.sources.values.spelling import SPACES, folded

# The days of over 250 years.
MOST_DAYS = 100_000
CLOCK = (
    r"(?i)(?:,? +|[t:])([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(z|utc|([+-])(\d\d):?(\d\d)?)?$"
)
HOW_TO_COUNT = "Count with date_diff('month', start, period), or add a length of time such as INTERVAL 3 MONTH."
DIGITS_OF_A_DAY = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?")
ORDER_WORDS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}


class NotDatesError(DataError):
    """Some of the text is not a date in any reading."""


class AmbiguousDatesError(DataError):
    """Day first and month first, say, both fit."""


@dataclass(frozen=True)
class _Dates:
    text: Value
    # For each order of day, month and year that fits all the text, the dates it gives.
    readings: dict[str, dict[str, date]]
    days: list[str]
    has_clock: bool
    has_zone: bool

    @property
    def shapes(self) -> set[str]:
        return {re.sub(r"\d\d?", "0", day) for day in self.days}


def as_times(scope: Scope, values: Sequence[Value], or_null: bool = False) -> list[Value]:
    """Dates or timestamps. The values are used together, so one may show whether another has its day first."""
    return scope.leniently(lambda: _as_times(scope, list(map(first_day, values)), or_null))


def holds_dates(scope: Scope, value: Value) -> bool:
    return value.kind in TIMES or (value.kind == "text" and any(map(is_date, scope.names(value))))


def spells_days(scope: Scope, number: Value) -> bool:
    """Whether every value is a date written as 20210315."""
    if number.kind not in ("integer", "real") or not DIGITS_OF_A_DAY.fullmatch(str(scope.rows.first(number))):
        return False
    return all(DIGITS_OF_A_DAY.fullmatch(str(day)) for (day,) in scope.distinct(number, most=MOST_DAYS))


def time_arithmetic(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    """+ or -, with a date or a length of time on one side. Numbers count days."""
    left, right = first_day(left), first_day(right)
    if sign == "+" and holds_dates(scope, right):
        left, right = right, left
    if left.kind == right.kind == "duration":
        return combine("duration", f"{{}} {sign} {{}}", left, right)
    if left.kind == "duration" or (left.kind in NUMBERS and right.kind == "duration"):
        return added(scope, sign, as_number(scope, left), as_number(scope, right))
    if right.kind in NUMBERS:
        days = in_days(scope, right)
        if right.unit not in (None, "days"):
            microseconds = "to_microseconds(CAST({} * 86400000000 AS BIGINT))"
            right = combine("duration", microseconds, settled(days))
    if right.kind == "duration":
        time = as_times(scope, [left])[0]
        moved = combine("timestamp", f"{{}} {sign} {{}}", time, right)
        has_clock = combine("boolean", "hour({0}) % 24 <> 0 OR minute({0}) <> 0 OR microsecond({0}) <> 0", right)
        stays_a_date = time.kind == "date" and not scope.example(has_clock, has_clock)
        return combine("date", "CAST({} AS DATE)", moved) if stays_a_date else moved
    for side in (left, right):
        if side.kind == "date" and side.unit:
            raise DataError(f"{side.name} holds {side.unit}, so {sign} has no clear unit. {HOW_TO_COUNT}")
        names = scope.names(side) if side.kind == "text" else []
        if span := next((name for name in names if is_date(name) and not names_a_day(folded(name))), None):
            raise DataError(
                f"{side.name} holds {span!r}, which is not a day, so {sign} has no clear unit. {HOW_TO_COUNT}"
            )
    if sign == "-" and holds_dates(scope, right):
        later, earlier = as_instants(as_times(scope, [left, right]))
        if later.kind == "date":
            return counting(combine("integer", "{} - {}", later, earlier, bound=2**32), "days")
        return combine("duration", "{} - {}", later, earlier)
    time, days = as_times(scope, [left])[0], as_number(scope, right)
    if time.kind == "date" and days.kind == "integer":
        return combine("date", f"{{}} {sign} CAST({{}} AS INTEGER)", time, days)
    return combine("timestamp", f"{{}} {sign} to_seconds({{}} * 86400)", time, settled(as_real(days)))


def as_instants(times: Sequence[Value]) -> list[Value]:
    """Of one type, to be compared or subtracted: in UTC if all have zones, and otherwise by their own clocks."""
    if all(time.utc for time in times):
        return [time.utc for time in times if time.utc]
    if len({time.kind for time in times} - {"null"}) == 1:
        return list(times)
    return [combine("timestamp", "CAST({} AS TIMESTAMP)", time) for time in times]


def _as_times(scope: Scope, values: Sequence[Value], or_null: bool) -> list[Value]:
    read = {at: _read(scope, value, or_null) for at, value in enumerate(values) if value.kind not in (*TIMES, "null")}
    times = list(values)
    for at, dates in read.items():
        times[at] = _time(dates, _choose(scope, dates, list(read.values())))
    scope.dated.extend(dates for dates in read.values() if dates.text.columns)
    spans = [(dates, day) for dates in read.values() for day in dates.days if not names_a_day(folded(day))]
    if spans and len(values) > 1 and (len(read) < len(values) or len(spans) < sum(len(d.days) for d in read.values())):
        dates, day = spans[0]
        scope.warn(f"sets {day!r} beside dates, where it stands for its first day.")
    return [combine("date", "CAST({} AS DATE)", time) if time.kind == "null" else time for time in times]


def _day(text: Value) -> Value:
    return combine("text", "regexp_replace({}, {}, '')", text, constant(CLOCK))


def _days_held(scope: Scope, text: Value) -> tuple[Value, list[tuple[Any, ...]]]:
    """The text without spaces around it, and each day in it, with whether a clock and a zone follow."""
    names = scope.names(text)
    if len(names) < MOST_NAMES:
        # Few enough to take apart here, which spares the engine a regular expression for each row.
        bare = [name.strip(SPACES) for name in names]
        clocks = [re.search(CLOCK, name) for name in bare]
        found = [(re.sub(CLOCK, "", name), bool(clock), bool(clock and clock[5])) for name, clock in zip(bare, clocks)]
        text = text if bare == names else trimmed(text)
    else:
        text = trimmed(text)
        clock = combine("boolean", "regexp_matches({}, {})", text, constant(CLOCK))
        zone = combine("boolean", "regexp_extract({}, {}, 5) <> ''", text, constant(CLOCK))
        found = scope.distinct(_day(text), clock, zone, most=MOST_DAYS)
    return text, [row for row in found if row[0]]


def _read(scope: Scope, value: Value, or_null: bool = False) -> _Dates:
    digits = combine("text", "regexp_replace(CAST({} AS VARCHAR), '[.]0$', '')", value)
    text, found = _days_held(scope, value if value.kind == "text" else digits)
    days = list(dict.fromkeys(day for day, _, _ in found))
    by_day = dict(zip(days, first_days([folded(day) for day in days])))
    # Of numbers, only 20210315 is a date: 2021-03-15 without quotes is a subtraction.
    strays = [day for day in days if not by_day[day] or (value.kind != "text" and not re.fullmatch(r"\d{8}", day))]
    if strays and not or_null:
        raise NotDatesError(
            f"{value.name} holds {strays[0][:60]!r}, which is not a date. Write a date as '2021-03-15', in single "
            "quotes, or make that value missing with NULLIF."
        )
    for stray in strays:
        del by_day[stray]
    if len(found) >= MOST_DAYS - 1:
        raise NotDatesError(f"{value.name} holds too many different days. Read it with strptime.")
    orders = [order for order in DAY_ORDERS if all(order in fits for fits in by_day.values())]
    if not orders:
        examples = {tuple(fits): day for day, fits in by_day.items() if len(fits) < len(DAY_ORDERS)}
        shown = " and ".join(map(repr, examples.values()))
        raise DataError(f"{value.name} holds {shown}, with day and month in different orders. Spell its dates one way.")
    readings = {order: {day: fits[order] for day, fits in by_day.items()} for order in orders}
    return _Dates(text, readings, list(by_day), any(row[1] for row in found), any(row[2] for row in found))


def _choose(scope: Scope, dates: _Dates, peers: Sequence[_Dates]) -> dict[str, date]:
    orders = list(dates.readings)
    if not _disputed(dates, orders):
        return dates.readings[orders[0]]
    witnesses = _witnesses(dates, peers)
    witnesses = witnesses or _witnesses(dates, scope.dated) or _witnesses(dates, _dated_columns(scope))
    left = [order for order in orders if all(order in witness.readings for witness in witnesses)]
    if left and not _disputed(dates, left):
        scope.notes.remark(
            f"{dates.text.name} holds {_disputed(dates, orders)!r}, which is read with the {ORDER_WORDS[left[0]]}, "
            f"like the dates in {witnesses[0].text.name[0].lower()}{witnesses[0].text.name[1:]}."
        )
        return dates.readings[left[0]]
    day = _disputed(dates, orders)
    meanings = " or ".join(dict.fromkeys(str(dates.readings[order][str(day)]) for order in orders))
    raise AmbiguousDatesError(
        f"{dates.text.name} holds {day!r}, which could be {meanings}. Say how it is written, as in "
        "strptime(visit, '%d/%m/%Y'), or write dates as '2021-03-15'."
    )


def _disputed(dates: _Dates, orders: Sequence[str]) -> str | None:
    return next((day for day in dates.days if len({dates.readings[order][day] for order in orders}) > 1), None)


def _witnesses(dates: _Dates, others: Sequence[_Dates]) -> list[_Dates]:
    """Those that are written the same way, and rule out an order."""
    return [other for other in others if other.shapes & dates.shapes and set(dates.readings) - set(other.readings)]


def _dated_columns(scope: Scope) -> list[_Dates]:
    found = []
    for name in scope.needs:
        try:
            with scope.only_where(None):
                column = scope.column(name)
                if column.kind == "text" and holds_dates(scope, column):
                    found.append(_read(scope, column))
        except DataError:
            continue
    return found


def _time(dates: _Dates, table: dict[str, date]) -> Value:
    text = _day(dates.text) if dates.has_clock else dates.text
    is_iso = bool(table) and all(day == str(meant) for day, meant in table.items())
    day = combine("date", "TRY_CAST({} AS DATE)", text) if is_iso else looked_up("date", text, table, "DATE")
    if not dates.has_clock:
        return day

    def group(number: int) -> str:
        return f"lower(regexp_extract({{1}}, {{2}}, {number}))"

    def amount(number: int) -> str:
        return f"coalesce(TRY_CAST({group(number)} AS DOUBLE), 0)"

    hour = f"CASE {group(4)} WHEN 'am' THEN {amount(1)} % 12 WHEN 'pm' THEN {amount(1)} % 12 + 12 ELSE {amount(1)} END"
    seconds = f"({hour}) * 3600 + {amount(2)} * 60 + {amount(3)}"
    shifted = "{0} + to_microseconds(CAST((%s) * 1000000 AS BIGINT))"
    local = combine("timestamp", shifted % seconds, day, dates.text, constant(CLOCK))
    if is_iso and not dates.has_zone:
        # DuckDB's own cast is far quicker, but knows no a.m. and p.m.
        template = "coalesce(CASE WHEN {0} NOT ILIKE '%m' THEN TRY_CAST({0} AS TIMESTAMP) END, {1})"
        return combine("timestamp", template, dates.text, local)
    if not dates.has_zone:
        return local
    back = f"CASE {group(6)} WHEN '-' THEN 60 ELSE -60 END * ({amount(7)} * 60 + {amount(8)})"
    return replace(local, utc=combine("timestamp", shifted % back, local, dates.text, constant(CLOCK)))
