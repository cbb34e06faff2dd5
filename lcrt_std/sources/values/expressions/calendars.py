"""Numbers that stand for months and the like. They stay numbers until they are used as dates."""

from lcrt_std.sources.values.expressions.values import Value, as_real, combine, settled
from lcrt_std.sources.values.units import CALENDARS, PER_YEAR


def first_day(value: Value) -> Value:
    """The date on which its month or other span begins. Any other value is returned as it is."""
    if value.calendar is None:
        return value
    calendar, number = CALENDARS[value.calendar], settled(as_real(value))
    if calendar.span == "days":
        return combine("date", f"make_date({calendar.since}, 1, 1) + CAST(floor({{}}) AS INTEGER)", number)
    per_year = PER_YEAR[calendar.span]
    # zoo allows for this much rounding.
    count = f"floor({{0}} * {per_year} + 1e-4)" if calendar.in_years else "floor({0})"
    years = f"floor({count} / {per_year})"
    year, within = f"CAST({calendar.since} + {years} AS INTEGER)", f"CAST({count} - {years} * {per_year} AS INTEGER)"
    if calendar.span == "weeks":
        # Stata begins a week on each 1 January, and lets the last run on.
        day = f"make_date({year}, 1, 1) + 7 * {within}"
    else:
        day = f"make_date({year}, {within} * {12 // per_year} + 1, 1)"
    return combine("date", day, number, unit=calendar.span)
