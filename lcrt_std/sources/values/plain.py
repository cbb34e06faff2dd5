"""Every engine's column types, reduced to a few: integers, doubles with NaN as null, booleans, dates and text."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import Frame
from lcrt_std.sources.engines.watch import Watch
from lcrt_std.sources.opened import ORIGIN, Opened, Reading, Request
from lcrt_std.sources.values.spelling import MISSING, SPACES
from lcrt_std.sources.values.text_columns import TextColumn, read_text

LENIENT = ("any", "spare", "text")
# Python finds the distinct ones among so few values before polars has woken its threads.
FEW_VALUES = 1000


def make_plain(
    opened: Opened,
    frame: Frame,
    aliases: Mapping[str, str],
    request: Request,
    notes: Notes,
    watch: Watch | None = None,
    enums: Collection[str] = (),
) -> tuple[dict[str, nw.Expr], dict[str, str], dict[str, Reading]]:
    """Each requested column's plain value, by alias; why nearly numeric text stayed text; and how text was read.

    `enums` are the aliases of a warehouse's factors, which have come as text.
    """
    schema = frame.collect_schema()
    values, texts = {}, []
    for name, need in request.needs.items():
        alias = aliases[name]
        column, dtype = nw.col(alias), schema[alias]
        is_factor = dtype in (nw.Categorical, nw.Enum) or alias in enums
        if dtype.is_nested() or dtype in (nw.Binary, nw.Object, nw.Duration):
            if need not in LENIENT:
                raise DataError(f"Column {name!r} has type {dtype}; convert it to numbers or text.")
        elif dtype in (nw.String, nw.Unknown) or (is_factor and (need == "number" or not _has_tidy_levels(dtype))):
            texts.append(TextColumn(name, alias, "text" if is_factor and need != "number" else need))
        elif dtype.is_float():
            values[alias] = column.cast(nw.Float64).fill_nan(None)
        elif dtype.is_decimal() or dtype in (nw.Int128, nw.UInt128):
            has_fraction = bool(getattr(dtype, "scale", 0))
            if need in ("number", "value") or (has_fraction and not _is_long_label(opened, frame, alias, need)):
                values[alias] = column.cast(nw.Float64).fill_nan(None)
            elif not has_fraction and (getattr(dtype, "precision", None) or 38) <= 18:
                values[alias] = column.cast(nw.Int64)
            else:
                # Long ids would collide as doubles.
                texts.append(TextColumn(name, alias, "label"))
        elif not (dtype.is_integer() or dtype in (nw.Boolean, nw.Date) or _is_local_time(dtype) or need in LENIENT):
            values[alias] = opened.backend.as_text(column, dtype)
    if not texts:
        return values, {}, {}
    if watch:
        watch.begin()
    read, strays, readings = read_text(opened, frame, texts, request, notes)
    return values | read, strays, readings


def _is_long_label(opened: Opened, frame: Frame, alias: str, need: str) -> bool:
    """A decimal of no stated size seems to have a fraction, but may hold ids."""
    if need != "label":
        return False
    return (opened.backend.collect(frame.select(nw.col(alias).cast(nw.Float64).abs().max())).item() or 0) >= 2**53


def _has_tidy_levels(dtype: Any) -> bool:
    levels = dtype.categories if isinstance(dtype, nw.Enum) else [""]
    return all(level == level.strip(SPACES) and level not in MISSING for level in levels)


def _is_local_time(dtype: Any) -> bool:
    return isinstance(dtype, nw.Datetime) and dtype.time_zone is None


def distinct_values(values: pl.Series, name: object) -> list[Any]:
    """Of the column `name`, as Python's values."""
    refuse_nanoseconds(values, name)
    return list(dict.fromkeys(values.to_list())) if len(values) < FEW_VALUES else values.unique().to_list()


def refuse_nanoseconds(values: pl.Series, name: object) -> None:
    """Python's own times stop at microseconds, so finer ones would merge."""
    if values.dtype == pl.Datetime("ns"):
        for value in values.filter(values.dt.nanosecond() % 1000 != 0).sort().cast(pl.String).head(1):
            raise DataError(
                f"Column {str(name)!r} holds the time {value}, which is finer than a microsecond. Convert it to text, "
                "or cut the times with derive= (--derive), as in date_trunc('month', ...)."
            )


def with_plain_types(opened: Opened, needs: Mapping[str, str], notes: Notes) -> tuple[Opened, dict[str, str]]:
    """All of a polars or DuckDB table under its own names, with the columns in `needs` made plain."""
    names, backend = opened.columns, opened.backend
    aliases = [ORIGIN if name == ORIGIN else f"c{at}" for at, name in enumerate(names)]
    with backend.reading():
        frame = nw.from_native(backend.pick(opened.native, range(len(names)), aliases))
        schema = frame.collect_schema()
        by_name = dict(zip(names, aliases))
        # A declared factor stays one, with its order.
        factors = [name for name in needs if schema[by_name[name]] in (nw.Categorical, nw.Enum)]
        needs = {name: need for name, need in needs.items() if name not in factors or need == "number"}
        values, strays, readings = make_plain(opened, frame, by_name, Request(needs), notes)
        native = (frame.with_columns(**values) if values else frame).to_native()
        native = backend.pick(native, range(len(names)), names)
    return replace(opened, native=native, readings={**opened.readings, **readings}), strays
