"""The units in which statistics packages count time."""

from collections.abc import Mapping
from dataclasses import dataclass

from lcrt_std.errors import Notes, listing

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
PER_YEAR = {"half-years": 2, "quarters": 4, "months": 12, "weeks": 52}


@dataclass(frozen=True)
class Calendar:
    """How a number stands for a month or other `span`: it counts them from the start of the year `since`."""

    span: str
    since: int
    # R's zoo stores a year with a fraction instead.
    in_years: bool = False


# By the name of the unit.
CALENDARS = {f"{span} since 1960": Calendar(span, 1960) for span in (*PER_YEAR, "days")} | {
    "yearmon": Calendar("months", 0, in_years=True),
    "yearqtr": Calendar("quarters", 0, in_years=True),
}


def merged_unit(parts: Mapping[str, str], name: str, notes: Notes) -> str:
    """The unit of column `name`, which is stacked from the files or columns in `parts`."""
    places = {unit: place for place, unit in parts.items()}
    if len(places) > 1:
        notes.warn(
            f"Column {name!r} is in {listing([f'{unit} in {place}' for unit, place in places.items()])}, and the "
            "values are stacked as they are. If it is a length of time, save it in one unit throughout."
        )
    return next(iter(places))
