"""DuckDB as the reader: its database files, and tables handed over from polars."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, OptionError, listing, suggestion
from lcrt_std.sources.engines.backends import DuckDB, quoted
from lcrt_std.sources.opened import ORIGIN, Opened, Request, Source
from lcrt_std.sources.values.headers import needs_by_column


def connect() -> Any:
    import duckdb

    # A name in a user's SQL must not find a Python variable of ours, or start a download.
    return _quiet(duckdb.connect(config={"python_enable_replacements": False, "autoinstall_known_extensions": False}))


def _quiet(connection: Any) -> Any:
    """DuckDB's own progress bar writes to stdout, terminal or not."""
    return connection.execute("SET enable_progress_bar = false")


def open_database(path: Path, source: Source) -> Opened:
    import duckdb

    try:
        # Without settings, since a process may open one file twice only with the same ones.
        connection = _quiet(duckdb.connect(str(path), read_only=True))
    except (duckdb.ConnectionException, duckdb.IOException) as error:
        raise DataError(
            f"{path.name} cannot be opened: {error}. If it is open for writing, close it or pass a relation on it."
        ) from error
    if source.query is None:
        return Opened(connection.sql(f"FROM {_table(connection, path, source.table)}"), DuckDB())
    try:
        statements = connection.extract_statements(source.query)
        if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
            raise OptionError("query= (--query) must be a single SELECT statement.")
        return Opened(connection.sql(source.query), DuckDB())
    except duckdb.Error as error:
        raise OptionError(f"query= (--query) cannot be run on {path.name}: {error}") from error


def _table(connection: Any, path: Path, wanted: str | None) -> str:
    listed = connection.sql(
        "SELECT table_schema, table_name FROM information_schema.tables WHERE table_catalog = current_database() "
        "ORDER BY ALL"
    ).fetchall()
    tables = {name if schema == "main" else f"{schema}.{name}": (schema, name) for schema, name in listed}
    chosen = choose(list(tables), wanted and wanted.removeprefix("main."), "table", path.name)
    return ".".join(map(quoted, tables[chosen]))


def choose(names: Sequence[str], wanted: str | None, option: str, file: str) -> str:
    """One of a file's tables or sheets."""
    if not names:
        raise DataError(f"{file} holds no table of data.")
    if wanted is None and len(names) == 1:
        return names[0]
    found = [name for name in names if name == wanted] or [n for n in names if n.lower() == str(wanted).lower()]
    if wanted is not None and len(found) == 1:
        return found[0]
    problem = f"has several {option}s." if wanted is None else f"has no {option} {wanted!r}.{suggestion(wanted, names)}"
    raise DataError(f"{file} {problem} Choose from {listing(names, 20)} with {option}= (--{option}).")


def stacked(connection: Any, relations: Sequence[Any]) -> Any:
    if len(relations) == 1:
        return relations[0]
    for number, relation in enumerate(relations):
        relation.create_view(f"part{number}")
    return connection.sql(" UNION ALL BY NAME ".join(f"FROM part{number}" for number in range(len(relations))))


def same_but_for_case(names: Sequence[str]) -> frozenset[str]:
    """The names that DuckDB cannot tell apart."""
    counts = Counter(name.lower() for name in names)
    return frozenset(name for name in names if counts[name.lower()] > 1)


def enum_type(dtype: pl.Enum) -> str:
    levels = ["'" + level.replace("'", "''") + "'" for level in dtype.categories]
    return f"ENUM({', '.join(levels)})" if levels else "VARCHAR"


def handed_zone(relation: Any, at: int) -> str | None:
    """The time zone that a column had before `hand_over`, since DuckDB's types have none."""
    return relation.limit(0).aggregate("count(*)").project(f"getvariable('lcrt_zone_{at}')").fetchall()[0][0]


def hand_over(opened: Opened, request: Request) -> Opened:
    """A polars table as a DuckDB relation. Columns that go unused keep only their names."""
    names = opened.columns
    used = {*needs_by_column(request, names), *([ORIGIN] if opened.in_memory else [])}
    columns = (pl.nth(at) if name in used else pl.lit(None).alias(name) for at, name in enumerate(names))
    frame = opened.native.select(columns).collect()
    connection = connect()
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pl.Datetime) and dtype.time_zone:
            connection.execute(f"SET VARIABLE lcrt_zone_{at} = ?", [dtype.time_zone])
    relation = connection.from_arrow(frame.to_arrow())
    # Arrow does not carry the order of a factor's levels into DuckDB.
    values = [
        f"CAST(#{at} AS {enum_type(dtype)})" if isinstance(dtype, pl.Enum) else f"#{at}"
        for at, dtype in enumerate(frame.dtypes, 1)
    ]
    relation = relation.project(", ".join(f"{sql} AS {quoted(name)}" for sql, name in zip(values, relation.columns)))
    repeated = opened.repeated | same_but_for_case(names)
    return replace(opened, native=relation, backend=DuckDB(), in_memory=False, repeated=repeated)
