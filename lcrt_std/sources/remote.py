"""Engines that run elsewhere: Spark, and SQL warehouses through Ibis."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.sources.backends import Backend, Frame


class Spark(Backend):
    name = "spark"

    def column_names(self, native: Any) -> list[str]:
        return list(native.columns)

    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        numbered = native.toDF(*(f"_{k}" for k in range(len(native.columns))))
        return numbered.select(*(f"_{at}" for at in positions)).toDF(*aliases)

    def upload(self, small: pl.DataFrame, like: Frame) -> Frame:
        native = like.to_native()
        table = native.sparkSession.createDataFrame(small.to_arrow(compat_level=pl.CompatLevel.oldest()))
        return nw.from_native(table.hint("broadcast"))

    def _collect(self, native: Any) -> pl.DataFrame:
        return pl.DataFrame(native.toArrow())


class Ibis(Backend):
    name = "ibis"

    def column_names(self, native: Any) -> list[str]:
        return list(native.columns)

    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        return native.select(**{alias: native[native.columns[at]] for at, alias in zip(positions, aliases)})

    def upload(self, small: pl.DataFrame, like: Frame) -> Frame:
        import ibis

        # Unpacked from constants: a memtable would become a temporary table, which needs write access.
        native = like.to_native()
        one_row = native.limit(0).aggregate(none=ibis._.count())
        columns = {}
        for column in small:
            kind = native.schema().get(column.name, "float64")
            if column.dtype == pl.String:
                columns[column.name] = ibis.literal(column.to_list()).unnest().cast(kind)
            else:
                packed = ibis.literal(column.cast(pl.String).str.join(",").item())
                columns[column.name] = packed.split(",").unnest().cast(kind)
        return nw.from_native(one_row.select(**columns))

    def _collect(self, native: Any) -> pl.DataFrame:
        import ibis

        # PostgreSQL types an expression of constants as a decimal, where Ibis expects a double.
        zero = ibis.literal(0).cast("float64")
        doubles = {name: native[name] + zero for name, kind in native.schema().items() if kind.is_floating()}
        return pl.DataFrame(native.mutate(**doubles).to_pyarrow())
