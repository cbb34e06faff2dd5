"""The units in which statistics packages count time."""

from collections.abc import Mapping

import polars as pl

from lcrt_std.errors import Notes, listing

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
PER_YEAR = {"half-years": 2, "quarters": 4, "months": 12, "weeks": 52}


def first_days(counts: pl.Series, unit: str, since: int) -> pl.Series:
    """The first day of each month or other `unit`, which `counts` numbers from 0 at the start of the year `since`."""
    count, per_year = pl.lit(counts.cast(pl.Float64).floor().cast(pl.Int64, strict=False)), PER_YEAR[unit]
    year, within = since + count // per_year, count % per_year
    if unit == "weeks":
        # Stata begins a week on each 1 January, and lets the last run on.
        day = pl.date(year, 1, 1) + pl.duration(weeks=within)
    else:
        day = pl.date(year, within * (12 // per_year) + 1, 1)
    return pl.select(day.alias(counts.name)).to_series()


def note_first_days(name: str, unit: str, notes: Notes) -> None:
    notes.remark(f"Column {name!r} holds {unit}, each of which is read as its first day.")


def merged_unit(parts: Mapping[str, str], name: str, notes: Notes) -> str:
    """The unit of column `name`, which is stacked from the files or columns in `parts`."""
    places = {unit: place for place, unit in parts.items()}
    if len(places) > 1:
        notes.warn(
            f"Column {name!r} is in {listing([f'{unit} in {place}' for unit, place in places.items()])}, and the "
            "values are stacked as they are. If it is a length of time, save it in one unit throughout."
        )
    return next(iter(places))
