"""Connecting to a database through Ibis, to read a table or a query without creating anything."""

import csv
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lcrt_std.common.redaction import HIDDEN
from lcrt_std.errors import DataError, LcrtError, OptionError, suggestion
from lcrt_std.sources.engines.remote import Ibis
from lcrt_std.sources.formats.addresses import with_secrets
from lcrt_std.sources.formats.database import choose
from lcrt_std.sources.opened import Opened, Source

IN_QUERY = "Write it into query= (--query), in the database's own SQL."
# The options of `read` that only the engines that read files can apply.
REFUSED = {
    **dict.fromkeys(("derive", "where", "wide"), IN_QUERY),
    **dict.fromkeys(("engine", "sheet", "encoding", "separator", "decimal"), "Drop it."),
}


def open_url(address: str, source: Source) -> Opened:
    url, secrets = with_secrets(address)
    if source.table is None and source.query is None:
        raise DataError(
            f"{address!r} is not a local file or in an object store. If it is a database, say what to read with "
            "table= (--table) or query= (--query). Otherwise download it."
        )
    _refuse_options(source, "a database URL")
    try:
        connection = _ibis().connect(url)
        if connection.name == "postgres":
            weakref.finalize(connection, connection.con.close)
            connection.con.execute("SET default_transaction_read_only = on")
        table = _queried(connection, source.query) if source.query is not None else _named(connection, source.table)
        return Opened(table, Ibis(), is_live=True)
    except (LcrtError, MemoryError):
        raise
    except Exception as error:
        reason = _without(" ".join(str(error).split("\n\n")[0].split("\n")), secrets)[:400].rstrip(". ")
    # Out here, the driver's own error is not kept behind ours.
    raise DataError(f"{address!r} cannot be read: {reason}. Check the URL, the login, and the table or query.")


def open_sqlite(path: Path, source: Source) -> Opened:
    import sqlite3

    _refuse_options(source, "a SQLite database")
    driver = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, check_same_thread=False)
    connection = _ibis().sqlite.from_connection(driver)
    weakref.finalize(connection, driver.close)
    if source.query is not None:
        table = _queried(connection, source.query)
    else:
        table = connection.table(choose(connection.list_tables(), source.table, "table", path.name))
    # With a write-ahead log, the rows change and the file does not.
    return Opened(table, Ibis(), is_live=True)


def _ibis() -> Any:
    try:
        import ibis
    except ImportError:
        raise DataError(
            "This database is read through Ibis: pip install 'lcrt-std[postgres]', or 'lcrt-std[ibis]' and the "
            "database's driver."
        ) from None
    return ibis


def _refuse_options(source: Source, what: str) -> None:
    for option, remedy in REFUSED.items():
        if getattr(source, option) not in (None, {}):
            raise OptionError(f"{option}= (--{option}) does not apply to {what}. {remedy}")


def _without(text: str, secrets: Sequence[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, HIDDEN)
    return text


def _named(connection: Any, wanted: Any) -> Any:
    """`wanted` may start with a schema, and that with a catalog. A name with a dot of its own is in double quotes."""
    *above, name = next(csv.reader([wanted], delimiter="."), [wanted])
    database = tuple(above) if len(above) > 1 else above[0] if above else None
    try:
        return connection.table(name, database=database)
    except _ibis().common.exceptions.TableNotFound:
        hint = suggestion(name, connection.list_tables(database=database))
    raise DataError(
        f"The database has no table {wanted!r} that this user can see.{hint} Letter case matters, and a table "
        "outside the default schema is named as schema.table."
    )


def _queried(connection: Any, query: str) -> Any:
    import sqlglot
    from sqlglot import TokenType, exp

    try:
        statements = sqlglot.parse(query, read=connection.dialect)
    except sqlglot.errors.SqlglotError as error:
        raise OptionError(f"query= (--query) is not valid SQL: {str(error).splitlines()[0]}") from None
    trees = [one for one in statements if one and not isinstance(one, exp.Semicolon)]
    if len(trees) != 1 or not isinstance(trees[0], exp.Query) or trees[0].find(exp.DML, exp.Into):
        raise OptionError("query= (--query) must be a single SELECT statement.")
    words = [token for token in sqlglot.tokenize(query, connection.dialect) if token.token_type != TokenType.SEMICOLON]
    return _as_typed(connection, query[words[0].start : words[-1].end + 1])


def _as_typed(connection: Any, query: str) -> Any:
    """Ibis would parse the query and write it again, which can change its meaning. The connection is our own."""
    from sqlglot import exp

    if connection.name == "sqlite":
        connection.con.execute(f"CREATE TEMP VIEW lcrt_query AS {query}")
        return connection.table("lcrt_query", database="temp")

    class Verbatim(type(connection.compiler)):  # type: ignore[misc]
        def visit_SQLQueryResult(self, op: Any, **parts: Any) -> Any:
            if parts["query"] == query:
                return exp.Subquery(this=exp.Var(this=query))
            return super().visit_SQLQueryResult(op, **parts)

    connection.compiler = Verbatim()
    return connection.sql(query, schema=_postgres_schema(connection, query) if connection.name == "postgres" else None)


def _postgres_schema(connection: Any, query: str) -> dict[str, Any]:
    """Ibis would create a temporary view to learn it, which a read-only user may not."""
    found = connection.con.execute(f"SELECT * FROM ({query}) AS asked LIMIT 0")
    names = [column.name for column in found.description]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"query= (--query) gives two columns the name {repeated[0]!r}. Rename one with AS.")
    types = connection.con.execute(
        "SELECT format_type(kind, modifier) FROM unnest(%s::oid[], %s::int[]) "
        "WITH ORDINALITY AS asked (kind, modifier, place) ORDER BY place",
        [[read(at) for at in range(len(names))] for read in (found.pgresult.ftype, found.pgresult.fmod)],
    )
    return {name: connection.compiler.type_mapper.from_string(kind) for name, (kind,) in zip(names, types)}
