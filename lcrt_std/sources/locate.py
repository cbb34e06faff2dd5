"""Which engine holds a user's data."""

import sys
from collections.abc import Mapping
from os import PathLike
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes, listing, suggestion
from lcrt_std.sources.backends import Backend, DuckDB, Polars
from lcrt_std.sources.files import Source, open_source
from lcrt_std.sources.remote import Ibis, Spark


def position_of(name: str, available: list[str]) -> int:
    if name not in available:
        raise DataError(
            f"There is no column {name!r}.{suggestion(name, available)} The columns are {listing(available, 30)}."
        )
    if available.count(name) > 1:
        raise DataError(f"More than one column is called {name!r}; rename one.")
    return available.index(name)


def locate(data: Any, needs: Mapping[str, str], notes: Notes) -> tuple[Any, Backend]:
    """The engine's own lazy table for `data`, and that engine."""
    if isinstance(data, str | PathLike):
        data = Source(data)
    if isinstance(data, Source):
        data = open_source(data, needs, notes)
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy(), Polars()
    if _is_a(data, "duckdb", "DuckDBPyRelation"):
        return data, DuckDB()
    if _is_a(data, "pyspark.sql", "DataFrame"):
        return data, Spark()
    if _is_a(data, "ibis", "Table"):
        return data, Ibis()
    if _is_a(data, "pandas", "DataFrame"):
        available = [str(name) for name in data.columns]
        with Polars().reading():
            columns = {name: pl.from_pandas(data.iloc[:, position_of(name, available)]) for name in needs}
        return pl.LazyFrame(columns), Polars()
    if hasattr(data, "__arrow_c_stream__"):
        with Polars().reading():
            return pl.DataFrame(data).lazy(), Polars()
    raise DataError(
        f"Cannot analyse a {type(data).__name__}. Pass a path, a polars, pandas, Arrow, Spark or Ibis table, "
        "or a DuckDB relation."
    )


def _is_a(data: Any, module: str, kind: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))
