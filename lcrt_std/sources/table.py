"""A user's data as a lazy frame of just the columns an analysis needs, with plain names and types."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import narwhals as nw

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.backends import Backend, Frame
from lcrt_std.sources.locate import locate, position_of

# "label": values only need telling apart. "number": must be numeric. "value": a number if it is one.
Need = Literal["label", "number", "value"]


@dataclass(frozen=True)
class Table:
    """Columns are integers, doubles with NaN as null, booleans, dates or text."""

    frame: Frame
    backend: Backend
    aliases: dict[str, str]
    kinds: dict[str, str]
    declared_levels: dict[str, list[str]]

    def column(self, name: str) -> nw.Expr:
        return nw.col(self.aliases[name])

    def where(self, condition: nw.Expr) -> "Table":
        return replace(self, frame=self.frame.filter(condition))

    def distinct(self, name: str, most: int) -> list[Any]:
        """Up to `most` of a column's values, sorted."""
        alias = self.aliases[name]
        values = self.frame.select(alias).drop_nulls().unique().sort(alias).head(most)
        return self.backend.collect(values)[alias].sort().to_list()


def open_table(data: Any, needs: Mapping[str, Need], notes: Notes) -> Table:
    native, backend = locate(data, needs, notes)
    with backend.reading():
        available = backend.column_names(native)
        aliases = {name: f"c{index}" for index, name in enumerate(needs)}
        positions = [position_of(name, available) for name in needs]
        frame = nw.from_native(backend.pick(native, positions, list(aliases.values())))
        schema = frame.collect_schema()
        plain = {name: _plain(name, nw.col(alias), schema[alias], needs[name]) for name, alias in aliases.items()}
        frame = frame.select(**{aliases[name]: value for name, (value, _) in plain.items()})
    declared = {name: list(dtype.categories) for name in needs if isinstance(dtype := schema[aliases[name]], nw.Enum)}
    return Table(frame, backend, aliases, {name: kind for name, (_, kind) in plain.items()}, declared)


def _plain(name: str, column: nw.Expr, dtype: Any, need: Need) -> tuple[nw.Expr, str]:
    if dtype.is_nested() or dtype in (nw.Binary, nw.Object):
        raise DataError(f"Column {name!r} has type {dtype}; convert it to numbers or text.")
    if dtype.is_float():
        return column.cast(nw.Float64).fill_nan(None), "number"
    if dtype.is_decimal() or dtype in (nw.Int128, nw.UInt128):
        # Long ids would collide as doubles.
        if need == "label" and getattr(dtype, "scale", 0) == 0:
            return column.cast(nw.String), "text"
        return column.cast(nw.Float64), "number"
    if dtype.is_integer():
        return column, "number"
    if dtype == nw.Boolean:
        return column, "boolean"
    if dtype in (nw.Date, nw.String) or (isinstance(dtype, nw.Datetime) and dtype.time_zone is None):
        return column, "text"
    return column.cast(nw.String), "text"
