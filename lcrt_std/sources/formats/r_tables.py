"""A data frame saved by R. Only the columns in use are converted, so no other can make it unreadable."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.formats import r_objects
from lcrt_std.sources.formats.database import choose
from lcrt_std.sources.formats.foreign import date_if_midnight, warn_of_latin_1
from lcrt_std.sources.formats.r_objects import DOUBLE, INTEGER, LIST, LOGICAL, MISSING_INTEGER, TEXT, RObject
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.values.headers import needs_by_column, unique_names
from lcrt_std.sources.values.labels import Labels, value_labels
from lcrt_std.sources.values.units import SECONDS

VECTORS = (LOGICAL, INTEGER, DOUBLE, TEXT)


def read_r(path: Path, source: Source, request: Request, notes: Notes) -> Opened:
    saved, guessed = r_objects.load(path, source.encoding)
    if guessed:
        warn_of_latin_1(path, notes)
    table = _chosen_table(saved, path, source.table, request, notes)
    names, repeated = _names(table)
    used, named = needs_by_column(request, names), needs_by_column(request.without_others(), names)
    rows = _row_count(table)
    columns, labels, units = {}, {}, {}
    for at, name in enumerate(names):
        column = _unwrapped(table.value[at])
        if name not in used:
            columns[name] = pl.repeat(None, rows, eager=True)
        elif not (shape := _unusable(column, rows)):
            # Remarks on columns that may never be used would only distract.
            values = _values(column, name, notes if name in named else Notes())
            columns[name] = _without_declared_missing(values, column)
            labels[name] = _labels(column, table, at)
            if unit := _unit(column):
                units[name] = unit
        elif name in named:
            raise DataError(
                f"Column {name!r} of {path.name} is {shape}, not one value for each row. "
                "In R, store what you need of it in plain columns."
            )
        else:
            notes.remark(f"Column {name!r} is {shape}, and is left out.")
    labels = {name: codes for name, codes in labels.items() if codes}
    return Opened(pl.LazyFrame(columns), Polars(), in_memory=True, repeated=repeated, value_labels=labels, units=units)


def _is_table(found: RObject) -> bool:
    # foreign::read.spss returns a plain list by default.
    return found.type == LIST and (found.is_a("data.frame") or "label.table" in found.attributes)


def _names(table: RObject) -> tuple[list[str], frozenset[str]]:
    return unique_names([name for name, _ in table.members()])


def _chosen_table(saved: RObject, path: Path, wanted: str | None, request: Request, notes: Notes) -> RObject:
    members = [(path.stem, saved)] if _is_table(saved) else saved.members()
    tables = {name or str(number): found for number, (name, found) in enumerate(members, 1) if _is_table(found)}
    candidates = list(tables)
    if wanted is None:
        scores = {name: len(needs_by_column(request.without_others(), _names(t)[0])) for name, t in tables.items()}
        candidates = [name for name in tables if scores[name] == max(scores.values())]
    chosen = choose(candidates, wanted, "table", path.name)
    if len(members) > 1:
        reason = ", as the one with the columns in use" if len(candidates) < len(tables) else ""
        notes.remark(f"The data frame {chosen!r} of {path.name} is read{reason}.")
    return tables[chosen]


def _row_count(table: RObject) -> int:
    names = table.attributes.get("row.names")
    if names is None or not len(names.value):
        return next((len(c.value) for c in table.value if c.type in VECTORS and "dim" not in c.attributes), 0)
    is_abridged = names.type == INTEGER and len(names.value) == 2 and names.value[0] == MISSING_INTEGER
    return abs(int(names.value[1])) if is_abridged else len(names.value)


def _unwrapped(column: RObject) -> RObject:
    return _unwrapped(column.value[0]) if _is_table(column) and len(column.value) == 1 else column


def _unusable(column: RObject, rows: int) -> str | None:
    """In words, what a column is if it is not a vector. A matrix of one column, as scale() makes, is a vector."""
    if column.is_a("POSIXlt"):
        return None
    if column.type == LIST:
        return "a data frame" if _is_table(column) else "a list"
    if column.type not in VECTORS:
        return "of a type other than numbers, text and dates"
    if len(column.value) != rows:
        return "a matrix of several columns" if "dim" in column.attributes else "of another length than the table"
    return None


def _stored(vector: RObject) -> pl.Series:
    """Every kind of NA is null, Stata's and SAS's tagged ones among them."""
    if vector.type == TEXT:
        return pl.Series(vector.value, dtype=pl.String)
    if vector.is_a("integer64"):
        return pl.Series(vector.value.view(np.int64)).replace(-(2**63), None)
    if vector.type == DOUBLE:
        return pl.Series(vector.value).fill_nan(None)
    whole = pl.Series(vector.value).replace(MISSING_INTEGER, None)
    return whole.cast(pl.Boolean if vector.type == LOGICAL else pl.Int64)


def _values(column: RObject, name: str, notes: Notes) -> pl.Series:
    if column.is_a("POSIXlt"):
        return date_if_midnight(_clock_times(column))
    values = _stored(column)
    if column.is_a("factor"):
        return _factor(values, column)
    if column.is_a("Date"):
        return values.floor().cast(pl.Int32, strict=False).cast(pl.Date)
    if column.is_a("POSIXct"):
        return _local_times(values, column, name, notes)
    unit = _unit(column)
    if unit and column.is_a("difftime"):
        notes.remark(f"Column {name!r} is a length of time, and is read as a number of {unit}.")
    return values


def _unit(column: RObject) -> str | None:
    if column.is_a("difftime"):
        return next((unit for unit in column.texts("units") if unit in SECONDS), None)
    return next((unit for unit in ("yearmon", "yearqtr") if column.is_a(unit)), None)


def _factor(codes: pl.Series, column: RObject) -> pl.Series:
    levels = column.texts("levels")
    text = pl.Series(levels, dtype=pl.String).gather(codes - 1)
    known = [level for level in dict.fromkeys(levels) if level is not None]
    # R sorts levels by default, and then their order says nothing about time.
    is_chosen = column.is_a("ordered") or known not in (sorted(known), sorted(known, key=str.casefold))
    return text.cast(pl.Enum(known) if is_chosen else pl.Categorical)


def _local_times(seconds: pl.Series, column: RObject, name: str, notes: Notes) -> pl.Series:
    """As the clock showed them: midnight on 1 March in Berlin is still February in UTC."""
    moments = (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Datetime("us"))
    zone = next(iter(column.texts("tzone")), None)
    if zone:
        try:
            local = moments.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            return date_if_midnight(local.dt.replace_time_zone(None))
        except pl.exceptions.ComputeError:
            pass  # R accepts any text as a zone.
    moments = date_if_midnight(moments)
    if moments.dtype != pl.Date:
        notes.warn(
            f"Column {name!r} holds times without a known time zone, which are read in UTC and may fall on another "
            'day than R shows. In R, set its "tzone" attribute or convert it to dates.'
        )
    return moments


def _clock_times(column: RObject) -> pl.Series:
    second, minute, hour, day, month, year = (_stored(part) for part in column.value[:6])
    moment = pl.datetime(pl.lit(year) + 1900, pl.lit(month) + 1, pl.lit(day))
    return pl.select(
        moment + pl.duration(hours=pl.lit(hour), minutes=pl.lit(minute), seconds=pl.lit(second))
    ).to_series()


def _without_declared_missing(values: pl.Series, column: RObject) -> pl.Series:
    """SPSS's user-missing values and range, as haven keeps them."""
    codes, span = (column.attributes.get(name) for name in ("na_values", "na_range"))
    if (codes is None and span is None) or not (values.dtype.is_numeric() or values.dtype == pl.String):
        return values
    common = pl.String if values.dtype == pl.String else pl.Float64
    value, absent = pl.lit(values.cast(common)), pl.lit(False)
    if codes:
        absent |= value.is_in(_stored(codes).cast(common, strict=False).to_list())
    if span:
        low, high = _stored(span).cast(common, strict=False)
        absent |= value.is_between(pl.lit(low), pl.lit(high))
    return pl.select(pl.when(~absent).then(pl.lit(values))).to_series()


def _labels(column: RObject, table: RObject, at: int) -> Labels:
    """haven and sjlabelled keep them in `labels`, foreign and Hmisc in `value.labels` or with the table."""
    places: list[Any] = [column.attributes.get("labels"), column.attributes.get("value.labels")]
    if shared := table.attributes.get("label.table"):
        # Stata's sets of labels have names of their own, and SPSS's have their column's.
        own = (table.texts("val.labels") or table.texts("names"))[at : at + 1]
        places += [codes for name, codes in shared.members() if name and [name] == own]
    for codes in places:
        if codes and codes.type in VECTORS and codes.texts("names"):
            kept = _without_declared_missing(_stored(codes), column)
            return value_labels(zip(kept, codes.texts("names")))
    return {}
