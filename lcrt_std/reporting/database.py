"""Writing a table into a DuckDB file, in one transaction."""

import gc
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.common.atomic import atomic_path, check_writable
from lcrt_std.errors import OptionError, OutputError
from lcrt_std.sources.engines.backends import quoted

SUFFIXES = (".duckdb", ".ddb", ".db")
DEFAULT_TABLE = "lcrt_results"
# Every table of results has one of these sets of columns.
RESULT_COLUMNS = (
    {"estimand", "estimate"},
    {"test", "statistic"},
    {"dropped_rows", "status"},
    {"estimand", "df1"},
    {"exposure", "identified"},
    {"estimand", "exposure"},
    {"characteristic", "level", "smd"},
    {"characteristic", "level", "sequence"},
    {"sequence", "absent_clusters"},
)


def is_database(path: str) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def check_table(path: str, name: str | None, overwrite: bool, is_source: bool = False) -> None:
    """Refuse now what `write_table` would refuse later. Nothing is created."""
    target = check_writable(path, overwrite=True)
    _split(name)
    if not target.exists():
        return
    with _connected(target, path) as connection:
        columns = _require_free(connection, path, name, overwrite)
    if is_source and columns and not any(kind <= columns for kind in RESULT_COLUMNS):
        raise OutputError(
            f"Table {name or DEFAULT_TABLE!r} in the database being read does not hold results, so it is not "
            "replaced. Choose another --output-table."
        )


def write_table(table: pl.DataFrame, path: str, name: str | None, overwrite: bool, pending: ExitStack) -> None:
    """`overwrite` replaces that one table and no other. A new database appears when `pending` closes."""
    target = check_writable(path, overwrite=True)
    if not target.exists():
        _create(table, pending.enter_context(atomic_path(target, overwrite=False)), path, name, overwrite)
        return
    try:
        _create(table, target, path, name, overwrite)
    except OutputError:
        # DuckDB empties the log of the failed write when the file is next opened, and removes it the time after.
        for _ in range(2):
            with suppress(OutputError), _connected(target, path):
                pass
        raise


def _create(table: pl.DataFrame, file: Path, shown: str, name: str | None, overwrite: bool) -> None:
    with _connected(file, shown) as connection:
        # A commit would go to a log beside the file, and a failure to move it into the file on closing is silent.
        # With these settings the commit writes to the file itself, or fails.
        connection.execute("SET checkpoint_threshold = '0 bytes'; SET auto_checkpoint_skip_wal_threshold = 0")
        connection.begin()
        _require_free(connection, shown, name, overwrite)
        catalog = quoted(connection.execute("SELECT current_database()").fetchall()[0][0])
        schema, bare = map(quoted, _split(name))
        connection.register("lcrt_incoming", table.to_arrow())
        connection.execute(f"CREATE SCHEMA IF NOT EXISTS {catalog}.{schema}")
        connection.execute(f"CREATE OR REPLACE TABLE {catalog}.{schema}.{bare} AS FROM lcrt_incoming")
        connection.commit()


def _require_free(connection: Any, shown: str, name: str | None, overwrite: bool) -> set[str]:
    """The columns of the table that would be replaced, if there is one."""
    found = connection.execute(
        "SELECT column_name, table_type FROM information_schema.columns JOIN information_schema.tables "
        "USING (table_catalog, table_schema, table_name) "
        "WHERE table_catalog = current_database() AND lower(table_schema) = lower(?) AND lower(table_name) = lower(?)",
        _split(name),
    ).fetchall()
    if found and found[0][1] == "VIEW":
        raise OutputError(f"{name or DEFAULT_TABLE!r} is a view in {shown}. Choose another --output-table.")
    if found and not overwrite:
        raise OutputError(
            f"Table {name or DEFAULT_TABLE!r} already exists in {shown}. Choose another --output-table, "
            "or replace it with --overwrite."
        )
    return {column for column, _ in found}


def _split(name: str | None) -> list[str]:
    """Schema and table. A name that holds a dot goes in double quotes, as in SQL."""
    import csv

    try:
        parts = next(csv.reader([DEFAULT_TABLE if name is None else name], delimiter="."))
    except csv.Error:
        parts = []
    if len(parts) not in (1, 2) or not all(parts):
        raise OptionError(f"--output-table {name!r} must be a name such as results or analysis.results.")
    return ["main", *parts][-2:]


@contextmanager
def _connected(file: Path, shown: str) -> Iterator[Any]:
    import duckdb

    # DuckDB would open a SQLite or data file under this name too, by fetching an extension or in memory.
    try:
        if existed := file.exists():
            with file.open("rb") as start:
                if start.read(12)[8:] != b"DUCK":
                    raise OutputError(f"{shown} is not a DuckDB database, so it is left alone. Choose another name.")
        try:
            connection = duckdb.connect(os.path.abspath(file))
        except duckdb.Error:
            if not existed:
                raise
            gc.collect()  # A finished scan may still hold the file open for reading.
            connection = duckdb.connect(os.path.abspath(file))
        with connection:
            yield connection
    except (duckdb.Error, OSError) as error:
        raise OutputError(f"Cannot write to the database {shown}: {error}") from error
