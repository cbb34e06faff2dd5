"""Which engine holds a user's data."""

import sys
from os import PathLike
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import DuckDB, Polars
from lcrt_std.sources.engines.remote import Ibis, Spark
from lcrt_std.sources.files import open_source
from lcrt_std.sources.formats.foreign import from_pandas
from lcrt_std.sources.opened import Opened, Request, Source


def open_any(data: Any, request: Request, notes: Notes) -> Opened:
    """The engine's own lazy table for `data`."""
    if isinstance(data, str | PathLike):
        data = Source(data)
    if isinstance(data, Source):
        return open_source(data, request, notes)
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return Opened(data.lazy(), Polars(), is_live=isinstance(data, pl.LazyFrame))
    if _is_a(data, "duckdb", "DuckDBPyRelation"):
        return Opened(data, DuckDB(), is_live=True)
    if _is_a(data, "pyspark.sql", "DataFrame"):
        return Opened(data, Spark(), is_live=True)
    if _is_a(data, "ibis", "Table"):
        return Opened(data, Ibis(), is_live=True)
    if _is_a(data, "pandas", "DataFrame"):
        with Polars().reading():
            return from_pandas(data, request)
    if hasattr(data, "__arrow_c_stream__"):
        with Polars().reading():
            return Opened(pl.DataFrame(data).lazy(), Polars())
    raise DataError(
        f"Cannot analyse a {type(data).__name__}. Pass a path, a polars, pandas, Arrow, Spark or Ibis table, "
        "or a DuckDB relation."
    )


def _is_a(data: Any, module: str, kind: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))
