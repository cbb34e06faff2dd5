"""What an expression can see while it is compiled: the columns, the values they hold, and where to put notes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.values.expressions.rows import ExpressionRows, polars_type
from lcrt_std.sources.values.expressions.values import (
    INT64,
    NULL,
    NUMBERS,
    WIDEST,
    Value,
    both,
    choice,
    combine,
    from_sql,
    quoted_text,
)
from lcrt_std.sources.values.headers import matches, position_of
from lcrt_std.sources.values.spelling import folded
from lcrt_std.sources.values.units import CALENDARS

T = TypeVar("T")
# More different names than this are not periods.
MOST_NAMES = 10_000


@dataclass
class Scope:
    rows: ExpressionRows
    notes: Notes
    # The expression, as messages begin.
    title: str
    needs: Mapping[str, str]
    # What the file says of its columns, which an engine or making them plain may have lost.
    declared: Mapping[str, pl.DataType]
    orders: Mapping[str, Sequence[Any]]
    decimal_comma: bool
    # The columns that have been read as dates, by earlier expressions too, which may have replaced them.
    dated: list[Any]
    # By column, the `unit` and `units_behind` of its values.
    units: dict[str, tuple[str | None, frozenset[str]]]
    value_labels: Mapping[str, Mapping[Any, str]]
    # The rows that reach the part being compiled, inside CASE or after AND.
    guard: Value | None = None
    _seen: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def warn(self, text: str) -> None:
        self.notes.warn(f"{self.title} {text}")

    def has(self, name: str) -> bool:
        return bool(matches(name, self.rows.names))

    def column(self, name: str) -> Value:
        at = position_of(name, self.rows.names, self.notes)
        name, alias = self.rows.names[at], self.rows.aliases[at]
        dtype, declared = self.rows.dtype(alias), self.declared.get(name)
        if isinstance(dtype, pl.Datetime) and dtype.time_zone and isinstance(declared, pl.Datetime):
            dtype = declared
        value = _typed(Value("other", alias, pl.col(alias), frozenset({alias})), dtype)
        factors = [each for each in (dtype, declared) if isinstance(each, pl.Enum | pl.Categorical)]
        unit, behind = self.units.get(name, (None, frozenset()))
        is_calendar = unit in CALENDARS
        return replace(
            value,
            unit=None if is_calendar else unit,
            units_behind=behind if value.kind in NUMBERS and not is_calendar else frozenset(),
            calendar=unit if is_calendar and value.kind in NUMBERS else None,
            labels=self.value_labels.get(name),
            name=f"Column {name!r}",
            factor=factors[0] if factors and value.kind == "text" else None,
            is_label=self.needs.get(name) == "label",
            order=self.orders.get(folded(name), ()),
            may_be_nan=False,
            single_precision=declared == pl.Float32,
        )

    def computed(self, sql: str, parts: Sequence[Value], **fields: Any) -> Value:
        """SQL whose type DuckDB tells."""
        value = from_sql("other", sql, parts, **fields)
        return _typed(value, polars_type(self.sql_type(value)))

    def sql_type(self, value: Value) -> str:
        return str(self.rows.relation(value).project(f"{value.sql} AS v").types[0])

    @contextmanager
    def only_where(self, condition: Value | None) -> Iterator[None]:
        """With None, every row counts again, as inside a window."""
        outer = self.guard
        self.guard = both(outer, condition) if outer and condition else condition
        try:
            yield
        finally:
            self.guard = outer

    def leniently(self, read: Callable[[], T]) -> T:
        """A column is read from all its values if it can be, and else from those in the rows that get this far."""
        try:
            with self.only_where(None):
                return read()
        except DataError:
            if self.guard is None:
                raise
            return read()

    def distinct(self, *values: Value, most: int) -> list[tuple[Any, ...]]:
        if self.guard and values[0].columns:
            values = tuple(choice([self.guard], [value, NULL]) for value in values)
        key = (*(value.sql for value in values), most)
        if key not in self._seen:
            self._seen[key] = self.rows.distinct(values, most).rows()
        return self._seen[key]

    def names(self, text: Value) -> list[str]:
        """Its different values, or MOST_NAMES of them."""
        if text.constant is not None:
            return [text.constant]
        return [name for (name,) in self.distinct(text, most=MOST_NAMES)]

    def example(self, value: Value, condition: Value) -> Any:
        """One of the values in the rows where `condition` holds, or None."""
        found = self.distinct(choice([condition], [value, NULL]), most=1)
        return found[0][0] if found else None

    def measured(self, integer: Value) -> Value:
        """With the bound that the data have, in place of their type's."""
        if integer.constant is not None or integer.bound < 2**16:
            return integer
        key = (integer.sql, "largest")
        if key not in self._seen:
            try:
                self._seen[key] = self.rows.largest(integer)
            except DataError:
                # It may fail only in rows that never reach it; if not, it fails again when it is computed.
                self._seen[key] = integer.bound
        return replace(integer, bound=min(integer.bound, self._seen[key]))


def _typed(value: Value, dtype: pl.DataType) -> Value:
    if dtype == pl.Null:
        return NULL
    if dtype == pl.Boolean:
        return replace(value, kind="boolean")
    if dtype.is_integer():
        bounds: dict[Any, int] = {
            pl.Int64(): INT64,
            pl.UInt64(): 2 * INT64,
            pl.Int128(): WIDEST,
            pl.UInt128(): WIDEST,
        }
        return replace(value, kind="integer", bound=bounds.get(dtype, 2**32), is_int64=dtype == pl.Int64)
    if dtype.is_numeric():
        return combine("real", "CAST({} AS DOUBLE)", value, polars=lambda x: x.cast(pl.Float64), may_be_nan=True)
    if dtype in (pl.String, pl.Enum, pl.Categorical):
        return combine("text", "CAST({} AS VARCHAR)", value, polars=lambda x: x.cast(pl.String))
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        local = from_sql("timestamp", f"timezone({quoted_text(dtype.time_zone)}, {value.sql})", [value])
        return replace(local, utc=combine("timestamp", "timezone('UTC', {})", value))
    if dtype == pl.Datetime:
        return combine("timestamp", "CAST({} AS TIMESTAMP)", value, polars=lambda x: x.cast(pl.Datetime("us")))
    if dtype == pl.Date:
        return replace(value, kind="date")
    return replace(value, kind="duration" if dtype == pl.Duration else "other", polars=None)
