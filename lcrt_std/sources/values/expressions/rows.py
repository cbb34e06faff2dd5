"""The table that an expression is computed on, in each engine. Columns go by position, as c0, c1 and so on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.sources.engines.backends import distinct_rows, quoted
from lcrt_std.sources.formats.database import connect, enum_type, handed_zone
from lcrt_std.sources.opened import Opened
from lcrt_std.sources.values.expressions.values import Value


class ExpressionRows(ABC):
    def __init__(self, opened: Opened) -> None:
        self.backend, self.names = opened.backend, opened.columns
        self.aliases = [f"c{at}" for at in range(len(self.names))]
        self.native = self.backend.pick(opened.native, range(len(self.names)), self.aliases)

    @abstractmethod
    def dtype(self, alias: str) -> pl.DataType: ...

    @abstractmethod
    def relation(self, value: Value) -> Any:
        """A DuckDB relation on which the SQL of `value` can be bound."""

    @abstractmethod
    def with_values(self, values: Mapping[str, Value]) -> Any: ...

    @abstractmethod
    def with_column(self, name: str, value: Value) -> Any:
        """The table under its own names, with a column added or replaced."""

    @abstractmethod
    def filtered(self, condition: Value) -> Any:
        """Some of the table's rows, under its own names."""

    def distinct(self, values: Sequence[Value], most: int) -> pl.DataFrame:
        """Up to `most` combinations of `values` in which none is null."""
        named = {f"v{at}": value for at, value in enumerate(values)}
        frame = nw.from_native(self.with_values(named)).select(*named)
        if all(value.constant is not None or not value.columns for value in values):
            frame = frame.head(1)
        return self.backend.collect(distinct_rows(frame.drop_nulls()).head(most)).sort(*named)

    def first(self, value: Value) -> Any:
        """One of its values, or None. Unlike `distinct`, this needs no whole pass."""
        frame = nw.from_native(self.with_values({"v": value})).select("v")
        return next(iter(self.backend.collect(frame.drop_nulls().head(1))["v"]), None)

    def largest(self, integer: Value) -> int:
        """A bound on its magnitude, just above the largest."""
        frame = nw.from_native(self.with_values({"v": integer}))
        found = self.backend.collect(frame.select(nw.col("v").cast(nw.Float64).abs().max())).item()
        return int((found or 0) * (1 + 1e-15))


class PolarsRows(ExpressionRows):
    """What has no polars twin is computed by DuckDB, on one batch of the columns at a time."""

    @cached_property
    def _schema(self) -> pl.Schema:
        return self.native.collect_schema()

    @cached_property
    def _connection(self) -> Any:
        return connect()

    def dtype(self, alias: str) -> pl.DataType:
        return self._schema[alias]

    def _inputs(self, value: Value) -> list[pl.Expr]:
        # Without any column, a batch would not know its length.
        return [pl.col(alias) for alias in sorted(value.columns)] or [pl.first().is_null()]

    def relation(self, value: Value) -> Any:
        return self._connection.from_arrow(self.native.clear().select(self._inputs(value)).collect().to_arrow())

    def _expression(self, value: Value) -> pl.Expr:
        if value.polars is not None:
            return value.polars
        connection = self._connection
        dtype = pl.DataFrame(self.relation(value).project(f"{value.sql} AS v")).dtypes[0]

        def compute(batch: pl.Series) -> pl.Series:
            table = batch.struct.unnest().with_row_index("position").to_arrow()
            with connection.cursor() as cursor:
                cursor.execute("SET enable_progress_bar = false")
                computed = cursor.from_arrow(table).project(f"position, {value.sql} AS v")
                return pl.DataFrame(computed.order("position") if value.windowed else computed)["v"]

        return pl.struct(self._inputs(value)).map_batches(compute, dtype, is_elementwise=not value.windowed)

    def with_values(self, values: Mapping[str, Value]) -> pl.LazyFrame:
        return self.native.with_columns(**{alias: self._expression(value) for alias, value in values.items()})

    def with_column(self, name: str, value: Value) -> pl.LazyFrame:
        aliases = dict(zip(self.names, self.aliases)) | {name: "v"}
        frame = self.with_values({"v": value})
        if value.factor is not None:
            frame = frame.cast({"v": value.factor})
        return frame.select(pl.col(alias).alias(name) for name, alias in aliases.items())

    def filtered(self, condition: Value) -> pl.LazyFrame:
        return self.native.filter(self._expression(condition)).rename(dict(zip(self.aliases, self.names)))


class DuckDBRows(ExpressionRows):
    def dtype(self, alias: str) -> pl.DataType:
        column = self.native.project(alias)
        sql_type = column.types[0]
        if sql_type.id == "enum":
            return pl.Enum(dict(sql_type.children)["values"])
        if sql_type.id == "timestamp with time zone":
            return pl.Datetime(time_zone=handed_zone(self.native, self.aliases.index(alias)) or "UTC")
        return polars_type(str(sql_type))

    def relation(self, value: Value) -> Any:
        return self.native

    def with_values(self, values: Mapping[str, Value]) -> Any:
        return self.native.project(", ".join(["*", *(f"{value.sql} AS {alias}" for alias, value in values.items())]))

    def with_column(self, name: str, value: Value) -> Any:
        made = f"CAST(v AS {enum_type(value.factor)})" if isinstance(value.factor, pl.Enum) else "v"
        return _named(self.with_values({"v": value}), dict(zip(self.names, self.aliases)) | {name: made})

    def filtered(self, condition: Value) -> Any:
        return _named(self.with_values({"v": condition}).filter("v"), dict(zip(self.names, self.aliases)))


def _named(relation: Any, columns: Mapping[str, str]) -> Any:
    return relation.project(", ".join(f"{sql} AS {quoted(name)}" for name, sql in columns.items()))


def polars_type(sql_type: str) -> pl.DataType:
    """As far as an expression needs to tell DuckDB's types apart."""
    if sql_type.endswith("]"):
        return pl.Object()
    return SQL_TYPES.get(sql_type.partition("(")[0], pl.Object())


SQL_TYPES: dict[str, pl.DataType] = {
    "BOOLEAN": pl.Boolean(),
    **dict.fromkeys(("TINYINT", "UTINYINT", "SMALLINT", "USMALLINT", "INTEGER"), pl.Int32()),
    **dict.fromkeys(("UINTEGER", "BIGINT"), pl.Int64()),
    "UBIGINT": pl.UInt64(),
    **dict.fromkeys(("HUGEINT", "UHUGEINT"), pl.Int128()),
    "FLOAT": pl.Float32(),
    **dict.fromkeys(("DOUBLE", "DECIMAL"), pl.Float64()),
    **dict.fromkeys(("VARCHAR", "ENUM", "UUID"), pl.String()),
    "DATE": pl.Date(),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), pl.Datetime()),
    "TIMESTAMP WITH TIME ZONE": pl.Datetime(time_zone="UTC"),
    "INTERVAL": pl.Duration(),
    '"NULL"': pl.Null(),
}
