"""Engines that run elsewhere: Spark, and SQL warehouses through Ibis."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.sources.engines import lookups
from lcrt_std.sources.engines.backends import Backend, Frame
from lcrt_std.sources.engines.dialects import dialect_of


class Spark(Backend):
    name = "spark"

    def column_names(self, native: Any) -> list[str]:
        return list(native.columns)

    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        numbered = native.toDF(*(f"_{k}" for k in range(len(native.columns))))
        return numbered.select(*(f"_{at}" for at in positions)).toDF(*aliases)

    def neutral(self, frame: Frame) -> Frame:
        from pyspark.sql import types

        native, values = frame.to_native(), []
        for field in native.schema:
            value = field.name
            if isinstance(field.dataType, types.TimestampType):
                seconds = f"CAST(unix_micros({value}) AS DECIMAL(18, 0)) * 0.000001BD"
                utc = f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + make_dt_interval(0, 0, 0, {seconds})"
                value = f"concat(date_format({utc}, 'yyyy-MM-dd HH:mm:ss.SSSSSS'), '+00:00')"
            elif getattr(field.dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY":
                value = f"CAST({value} AS STRING COLLATE UTF8_BINARY)"
            values.append(f"{value} AS {field.name}")
        return nw.from_native(native.selectExpr(*values))

    def portable(self, frame: Frame) -> Frame:
        from pyspark.sql import types

        native = self.neutral(frame).to_native()
        plain = types.NumericType, types.StringType, types.BooleanType, types.DateType, types.TimestampNTZType
        values = [
            field.name if isinstance(field.dataType, (*plain, types.BinaryType)) else f"CAST({field.name} AS STRING)"
            for field in native.schema
        ]
        return nw.from_native(native.selectExpr(*values).toDF(*native.columns))

    def upload(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> Frame:
        native = like.to_native()
        table = native.sparkSession.createDataFrame(small.to_arrow(compat_level=pl.CompatLevel.oldest()))
        return nw.from_native(table.hint("broadcast"))

    def with_hash(self, frame: Frame, aliases: Sequence[str], name: str) -> Frame:
        texts = ", ".join(f"CAST({alias} AS STRING)" for alias in aliases)
        return nw.from_native(frame.to_native().selectExpr("*", f"xxhash64({texts}) AS {name}"))

    def can_append(self, other: Backend) -> bool:
        return isinstance(other, Spark)

    def _collect(self, native: Any) -> pl.DataFrame:
        return pl.DataFrame(native.toArrow())


class Ibis(Backend):
    name = "ibis"
    writes_lookups_as_sql = True

    def column_names(self, native: Any) -> list[str]:
        return list(native.columns)

    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        names = [native.columns[at] for at in positions]
        picked = native.select(*dict.fromkeys(names))
        dialect_of(native).refuse_misread(picked, self._ask)
        return native.select(**{alias: native[name] for name, alias in zip(names, aliases)})

    def neutral(self, frame: Frame) -> Frame:
        native = frame.to_native()
        return nw.from_native(dialect_of(native).neutral(native))

    def portable(self, frame: Frame) -> Frame:
        def is_plain(kind: Any) -> bool:
            if kind.is_array():
                return is_plain(kind.value_type)
            if kind.is_decimal():
                return kind.precision is not None and kind.precision <= 38
            is_time = kind.is_date() or kind.is_timestamp() or kind.is_time()
            return kind.is_numeric() or kind.is_boolean() or kind.is_string() or kind.is_binary() or is_time

        native = frame.to_native()
        texts = {name: native[name].cast("string") for name, kind in native.schema().items() if not is_plain(kind)}
        return self.neutral(nw.from_native(native.mutate(**texts) if texts else native))

    def upload(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> Frame:
        native = like.to_native()
        return nw.from_native(lookups.as_constants(small, on, native, dialect_of(native)))

    def split_lookup(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> list[pl.DataFrame]:
        return lookups.split(small, on, dialect_of(like.to_native()).lookup_bytes)

    def declared_levels(self, frame: Frame) -> dict[str, list[str]]:
        return dialect_of(frame.to_native()).declared_levels(frame.to_native(), self._ask)

    def has_nan(self, frame: Frame) -> bool:
        return dialect_of(frame.to_native()).has_nan

    def quantiles(self, frame: Frame, probabilities: Sequence[float]) -> list[float | None]:
        """By ranks, since the quantiles of most warehouses are approximate or absent."""
        count = self.collect(frame.select(nw.len())).item()
        x, rank = nw.col("x"), nw.col("rank")
        ends, values = {}, {}
        for at, probability in enumerate(probabilities):
            below, share = divmod(probability * (count - 1), 1)
            ends[f"low{at}"] = nw.when(rank <= int(below)).then(x).max()
            ends[f"high{at}"] = nw.when(rank <= int(below) + 1).then(x).max()
            values[f"q{at}"] = nw.col(f"low{at}") + (nw.col(f"high{at}") - nw.col(f"low{at}")) * share
        return list(self.collect(frame.with_row_index("rank", order_by="x").select(**ends).select(**values)).row(0))

    def with_hash(self, frame: Frame, aliases: Sequence[str], name: str) -> Frame:
        import ibis

        native = frame.to_native()
        text = ibis.literal("").concat(*(native[alias].cast("string").fill_null("") + "|" for alias in aliases))
        try:
            # Asked of the database alone, so that every query of a table gets the same answer.
            dialect_of(native).connection.compiler.to_sqlglot(ibis.literal("").hash())
        except ibis.common.exceptions.IbisError:
            # A database without a hash function shows only the changes in a text's length.
            return nw.from_native(native.mutate(**{name: text.length()}))
        return nw.from_native(native.mutate(**{name: text.hash()}))

    def can_append(self, other: Backend) -> bool:
        return isinstance(other, Ibis)

    def _ask(self, native: Any) -> pl.DataFrame:
        return self.collect(nw.from_native(native))

    def _collect(self, native: Any) -> pl.DataFrame:
        return dialect_of(native).fetch(native)
