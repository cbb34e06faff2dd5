"""Several columns as one. Each row is unpacked where it stands, so the file is read once."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw

from lcrt_std.errors import DataError
from lcrt_std.sources.engines.unpacking import Stacking
from lcrt_std.sources.opened import ORIGIN, Opened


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
    return opened.backend.unpack(frame.to_native(), plan, aliases, columns)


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
