"""Which engine holds a user's data."""

import sys
from os import PathLike
from typing import Any

import polars as pl

from lcrt_std.common.lineage import Input
from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import DuckDB, Polars
from lcrt_std.sources.engines.remote import Ibis, Spark
from lcrt_std.sources.files import open_source
from lcrt_std.sources.formats.batches import open_dataset
from lcrt_std.sources.formats.delta import open_delta_table
from lcrt_std.sources.formats.foreign import from_pandas
from lcrt_std.sources.opened import Opened, Request, Source


def open_any(data: Any, request: Request, notes: Notes) -> Opened:
    """The engine's own lazy table for `data`, which is recorded in `notes`."""
    opened = _opened(data, request, notes)
    # A table in memory that follows another input was made from it.
    if opened.input or not notes.inputs:
        notes.record([opened.input or Input(f"{type(data).__module__.partition('.')[0]} {type(data).__name__}")])
    return opened


def _opened(data: Any, request: Request, notes: Notes) -> Opened:
    if isinstance(data, str | PathLike):
        data = Source(data)
    if isinstance(data, Source):
        return open_source(data, request, notes)
    if isinstance(data, pl.DataFrame):
        return Opened(data.lazy(), Polars(len(data)))
    if isinstance(data, pl.LazyFrame):
        return Opened(data, Polars(), is_live=True)
    if _is_a(data, "duckdb", "DuckDBPyRelation"):
        return Opened(data, DuckDB(), is_live=True, input=Input("DuckDB relation"))
    if _is_a(data, "pyspark.sql", "DataFrame"):
        return Opened(data, Spark(), is_live=True)
    if _is_a(data, "ibis", "Table"):
        return Opened(data, Ibis(), is_live=True, input=Input("Ibis table", table=_tables_behind(data)))
    if _is_a(data, "deltalake", "DeltaTable"):
        with Polars().reading():
            return open_delta_table(data, data.table_uri, notes)
    if _is_a(data, "pyarrow.dataset", "Dataset"):
        with Polars().reading():
            return open_dataset(data)
    if _is_a(data, "pandas", "DataFrame"):
        with Polars().reading():
            return from_pandas(data, request)
    if hasattr(data, "__arrow_c_stream__"):
        with Polars().reading():
            return Opened(pl.DataFrame(data).lazy(), Polars())
    raise DataError(
        f"Cannot analyse a {type(data).__name__}. Pass a path, a polars, pandas, Arrow, Spark or Ibis table, "
        "a DuckDB relation, a DeltaTable or a pyarrow dataset."
    )


def _tables_behind(expression: Any) -> str | None:
    from ibis.expr.operations import DatabaseTable

    return ", ".join(sorted({table.name for table in expression.op().find(DatabaseTable)})) or None


def _is_a(data: Any, module: str, kind: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))
