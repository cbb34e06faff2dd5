"""Several columns as one, in polars and in DuckDB. Each row is unpacked where it stands, so the file is read once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.errors import DataError
from lcrt_std.sources.engines.backends import quoted
from lcrt_std.sources.opened import ORIGIN, Opened

ROW = "__lcrt_row"


@dataclass(frozen=True)
class Stacking:
    """`columns` has, for each new column, the old one in each of `periods`, or None.

    Of the columns `kept`, those not in `read` keep only their names. `subject` names a column of row numbers.
    """

    kept: Sequence[str]
    read: frozenset[str]
    columns: Mapping[str, Sequence[str | None]]
    period: str
    periods: Sequence[Any]
    is_ordered: bool
    subject: str | None


def stacked(opened: Opened, plan: Stacking) -> Any:
    names = opened.columns
    aliases = {name: ORIGIN if name == ORIGIN else f"c{at}" for at, name in enumerate(names)}
    native = opened.backend.pick(opened.native, [names.index(name) for name in aliases], list(aliases.values()))
    frame = nw.from_native(native)
    schema = frame.collect_schema()
    columns: dict[str, list[str | None]] = {}
    for name, visits in plan.columns.items():
        # A visit that nobody has reached is empty, and its type says nothing.
        empty = [v for v in visits if v and opened.in_memory and _is_empty(opened, frame, aliases[v])]
        types = {aliases[visit]: schema[aliases[visit]] for visit in visits if visit and visit not in empty}
        frame = frame.with_columns(**{f"{alias}_{len(columns)}": v for alias, v in _in_one_type(name, types).items()})
        columns[name] = [f"{aliases[v]}_{len(columns)}" if v and v not in empty else None for v in visits]
    native = frame.to_native()
    unpack = _in_polars if isinstance(native, pl.LazyFrame) else _in_duckdb
    return unpack(native, plan, aliases, columns)


def _is_empty(opened: Opened, frame: nw.LazyFrame[Any], alias: str) -> bool:
    return bool(opened.backend.collect(frame.select(nw.col(alias).is_null().all())).item())


def _in_one_type(name: str, types: Mapping[str, Any]) -> dict[str, nw.Expr]:
    """Numbers beside text become text, which is then read as any column of text is."""
    dtypes = list(types.values())
    if nested := [dtype for dtype in dtypes if dtype.is_nested() or dtype in (nw.Binary, nw.Object)]:
        raise DataError(f"A column of {name!r} has type {nested[0]}; convert it to numbers or text.")
    if all(dtype == dtypes[0] for dtype in dtypes):
        return {alias: nw.col(alias) for alias in types}
    common: Any = nw.String
    if all(dtype.is_integer() or dtype == nw.Boolean for dtype in dtypes):
        common = nw.Int64
    elif all(dtype.is_numeric() or dtype == nw.Boolean for dtype in dtypes):
        common = nw.Float64
    elif all(dtype in (nw.Date, nw.Datetime) for dtype in dtypes):
        common = nw.Datetime
    values = {alias: nw.col(alias).cast(common) for alias in types}
    if common == nw.String:
        # So that 3.0 at one visit is "3" at another.
        values |= {a: values[a].str.replace_all(r"\.0$", "") for a, dtype in types.items() if dtype.is_float()}
    return values


def _in_polars(
    frame: pl.LazyFrame, plan: Stacking, aliases: Mapping[str, str], columns: Mapping[str, Sequence[str | None]]
) -> pl.LazyFrame:
    period_type = pl.Enum(plan.periods) if plan.is_ordered else None
    place = pl.col(ORIGIN) if ORIGIN in aliases else pl.format("row {}", ROW)
    period = pl.lit(pl.Series(plan.periods, dtype=period_type)).gather(pl.col("visit"))
    values = [(pl.col(aliases[name]) if name in plan.read else pl.lit(None)).alias(name) for name in plan.kept]
    if plan.subject:
        values.append(pl.col(ROW).cast(pl.Int64).alias(plan.subject))
    values.append(period.alias(plan.period))
    schema = frame.collect_schema()
    lists = {}
    for number, (name, visits) in enumerate(columns.items()):
        dtype = next((schema[visit] for visit in visits if visit), pl.Float64())
        frame = frame.with_columns(pl.lit(None, dtype).alias(f"absent{number}"))
        lists[f"list{number}"] = pl.concat_list(visit or f"absent{number}" for visit in visits)
        values.append(pl.col(f"list{number}").alias(name))
    values.append(pl.format("{}, period {}", place, period).alias(ORIGIN))
    packed = frame.with_row_index(ROW, 1).with_columns(visit=list(range(len(plan.periods))), **lists)
    return packed.explode("visit", *lists).select(values)


def _in_duckdb(
    relation: Any, plan: Stacking, aliases: Mapping[str, str], columns: Mapping[str, Sequence[str | None]]
) -> Any:
    periods = ", ".join(str(p) if isinstance(p, int) else "'" + p.replace("'", "''") + "'" for p in plan.periods)
    period = f"CAST(visit AS ENUM({periods}))" if plan.is_ordered else "visit"
    values = [f"{aliases[name] if name in plan.read else 'NULL'} AS {quoted(name)}" for name in plan.kept]
    if plan.subject:
        values.append(f"{ROW} AS {quoted(plan.subject)}")
    values.append(f"{period} AS {quoted(plan.period)}")
    lists = [f"unnest([{periods}]) AS visit"]
    for number, (name, visits) in enumerate(columns.items()):
        lists.append(f"unnest([{', '.join(visit or 'NULL' for visit in visits)}]) AS list{number}")
        values.append(f"list{number} AS {quoted(name)}")
    values.append(f"concat('row ', {ROW}, ', period ', visit) AS {ORIGIN}")
    numbered = relation.project(f"*, row_number() OVER () AS {ROW}")
    return numbered.project(", ".join(["*", *lists])).project(", ".join(values))
