"""What each database behind Ibis needs, for its collations, settings and arithmetic not to reach a result."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any
from uuid import uuid4

import polars as pl

from lcrt_std.errors import DataError
from lcrt_std.sources.engines.backends import neutral_column, quoted

Collect = Callable[[Any], pl.DataFrame]


class Dialect:
    """A database of which nothing is known."""

    has_nan = True
    # Whether `neutral` makes text compare character by character.
    sets_collation = False
    constants_query, constants_row = "SELECT a, b FROM (VALUES {}) AS v (a, b)", "({}, {})"

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    @property
    def lookup_bytes(self) -> int:
        """For one lookup table: half of the longest query that several warehouses take."""
        return 500_000

    def refuse_misread(self, table: Any, collect: Collect) -> None:
        """Refuses the columns whose values would silently be taken for others."""
        texts = [name for name, kind in table.schema().items() if kind.is_string()]
        if self.sets_collation or not texts:
            return
        # An empty piece of a column keeps its collation.
        empty = [table[name].fill_null("").substr(0, 0) for name in texts]
        tests = {f"t{at}": ((x + "a" == "A") | (x + "e" == "\u00e9")).ifelse(1, 0) for at, x in enumerate(empty)}
        for name, is_loose in zip(texts, collect(table.select(**tests).limit(1))):
            if is_loose.sum():
                raise DataError(
                    f"The collation of column {name!r} ignores case or accents, so the database would merge values "
                    "that differ. Give it a binary collation, in a view or in the query."
                )

    def declared_levels(self, table: Any, collect: Collect) -> dict[str, list[str]]:
        return {}

    def neutral(self, table: Any) -> Any:
        return table

    def constants(self, rows: pl.DataFrame) -> Any:
        """A table of two columns, both as text."""
        from ibis.expr.operations import SQLQueryResult
        from sqlglot import exp

        write = self.connection.compiler.dialect().generator().sql
        texts = ([write(exp.Literal.string(value)) for value in row] for row in rows.cast(pl.String).rows())
        query = self.constants_query.format(", ".join(self.constants_row.format(*row) for row in texts))
        table = SQLQueryResult(query, {"a": "string", "b": "string"}, self.connection).to_expr()
        return table.rename(dict(zip(rows.columns, "ab")))

    def runnable(self, table: Any) -> Any:
        """The query as it is sent, without the operations that this database lacks or gets wrong."""

        def visit(node: Any, changed: Mapping[str, Any] | None) -> Any:
            node = node.__recreate__(changed) if changed else node
            other = self.in_place_of(node)
            return node if other is None else other.op()

        return table.op().replace(visit).to_expr()

    def in_place_of(self, node: Any) -> Any:
        """An expression to replace this one of Ibis's operations, or None."""
        import ibis
        from ibis.expr import operations as ops

        if isinstance(node, ops.Literal) and isinstance(node.value, float):
            if math.isnan(node.value) and not self.has_nan:
                return ibis.null("float64")
            # Many databases read 2.0 as a decimal, and round its quotients and powers to a few places.
            return ops.Cast(node, "float64").to_expr()
        if isinstance(node, ops.IsNan) and not self.has_nan:
            return node.arg.to_expr() != node.arg.to_expr()
        if isinstance(node, ops.IsInf) and not self.has_nan:
            return node.arg.to_expr().abs() > sys.float_info.max
        return None

    def fetch(self, table: Any) -> pl.DataFrame:
        import ibis

        # A database may type an expression of constants as a decimal, where Ibis expects a double.
        zero = ibis.literal(0).cast("float64")
        sent = table.mutate(**{name: table[name] + zero for name in _doubles(table)})
        return pl.DataFrame(self.runnable(sent).to_pyarrow())


class PostgreSQL(Dialect):
    sets_collation = True

    def declared_levels(self, table: Any, collect: Collect) -> dict[str, list[str]]:
        names = [name for name, kind in table.schema().items() if kind.is_string() or kind.is_unknown()]
        if not names:
            return {}
        labels = (
            "ARRAY(SELECT CAST(enumlabel AS TEXT) FROM pg_catalog.pg_enum "
            "WHERE enumtypid = pg_typeof((SELECT {0} FROM {{rows}} LIMIT 0)) ORDER BY enumsortorder) AS {0}"
        )
        query = "SELECT " + ", ".join(labels.format(quoted(name)) for name in names)
        found = collect(_queried(table, query, dict.fromkeys(names, "array<string>"))).row(0, named=True)
        return {name: levels for name, levels in found.items() if levels}

    def neutral(self, table: Any) -> Any:
        from ibis.expr.operations import Cast

        values = {}
        for name, kind in table.schema().items():
            value = table[name]
            if kind.is_timestamp() and kind.timezone:
                utc = _call("timezone", "timestamp", "UTC", value)
                value = _call("to_char", "string", utc, 'YYYY-MM-DD HH24:MI:SS.US"+00:00"')
            elif kind.is_unknown() or kind.is_string():
                # Ibis would leave out this cast for an enum, which it takes for text.
                value = Cast(value, "string").to_expr()
            if value.type().is_string():
                # Ibis has no COLLATE. Text made from bytes takes the collation of its encoding's name, which is "C".
                value = _call("convert_from", "string", _call("convert_to", "binary", value, "UTF8"), "UTF8")
            values[name] = value
        return table.select(**values)

    def fetch(self, table: Any) -> pl.DataFrame:
        """Doubles travel as their bytes, since extra_float_digits would round their text."""
        doubles = _doubles(table)
        sent = table.mutate(**{name: _call("float8send", "binary", table[name]) for name in doubles})
        found = pl.DataFrame(sent.to_pyarrow())
        return found.with_columns(found[name].bin.reinterpret(dtype=pl.Float64, endianness="big") for name in doubles)


class DuckDB(Dialect):
    sets_collation = True

    def neutral(self, table: Any) -> Any:
        kinds = dict(table.schema().items())
        zoned = [name for name, kind in kinds.items() if kind.is_timestamp() and kind.timezone]
        if not zoned and not any(kind.is_string() or kind.is_floating() for kind in kinds.values()):
            return table
        values = [
            neutral_column(name, kind.is_string(), name in zoned, kind.is_floating()) for name, kind in kinds.items()
        ]
        return _queried(table, f"SELECT {', '.join(values)} FROM {{rows}}", kinds | dict.fromkeys(zoned, "string"))


class SQLite(Dialect):
    has_nan, sets_collation = False, True
    constants_query = "SELECT column1 AS a, column2 AS b FROM (VALUES {})"

    def refuse_misread(self, table: Any, collect: Collect) -> None:
        """Any column can hold any value, and SQLite's arithmetic reads a word as 0."""
        strays = {}
        for name, kind in table.schema().items():
            value, stored = table[name], table[name].typeof()
            if kind.is_boolean():
                fits = _call("quote", "string", value).isin(["0", "1"])
            elif kind.is_numeric():
                fits = stored.isin(["integer"] if kind.is_integer() else ["integer", "real"])
            elif kind.is_date() or kind.is_timestamp():
                fits = (stored == "text") & _call("julianday", "float64", value).notnull()
            else:
                continue
            strays[name] = _call("quote", "string", value).min(where=value.notnull() & ~fits)
        if not strays:
            return
        found = collect(table.aggregate(**{f"s{at}": stray for at, stray in enumerate(strays.values())})).row(0)
        for name, stray in zip(strays, found):
            if stray is not None:
                raise DataError(
                    f"Column {name!r} is declared as {table[name].type()} but holds {stray[:60]}. "
                    "Correct the value, or set it to NULL if it is missing."
                )

    def neutral(self, table: Any) -> Any:
        values = {}
        for name, kind in table.schema().items():
            if kind.is_string():
                # The result of an operator has no collation.
                values[name] = table[name] + ""
            elif kind.is_date() or kind.is_timestamp():
                # Times are stored as text, which can spell one in several ways.
                values[name] = table[name].cast("string").cast(kind)
        return table.mutate(**values)

    def in_place_of(self, node: Any) -> Any:
        from ibis.expr import operations as ops

        if isinstance(node, ops.JoinChain | ops.Aggregate):
            # Named, since before version 3.46 the parser overflows at about a dozen nested queries.
            return node.to_expr().alias(f"lcrt_{uuid4().hex}")
        if isinstance(node, ops.Literal) and node.dtype.is_timestamp() and node.value is not None:
            # Spelled as `neutral` spells the columns.
            return ops.Cast(ops.Literal(node.value.isoformat(" "), "string"), node.dtype).to_expr()
        return super().in_place_of(node)


class ClickHouse(Dialect):
    sets_collation = True
    constants_query = "SELECT tupleElement(r, 1) AS a, tupleElement(r, 2) AS b FROM (SELECT arrayJoin([{}]) AS r)"

    @property
    def lookup_bytes(self) -> int:
        # 256 KB by default, which a read-only user cannot raise.
        return min(super().lookup_bytes, int(self.connection.con.server_settings["max_query_size"].value) * 2 // 3)

    def declared_levels(self, table: Any, collect: Collect) -> dict[str, list[str]]:
        from sqlglot import exp

        texts = {name: table[name].typeof() for name, kind in table.schema().items() if kind.is_string()}
        levels = {}
        for column in collect(table.select(**texts).limit(1)) if texts else []:
            for name in (name for name in column if "Enum" in name):
                members = list(exp.DataType.build(name, dialect="clickhouse").find_all(exp.EQ))
                members.sort(key=lambda member: member.right.to_py())
                levels[column.name] = [member.left.name for member in members]
        return levels

    def in_place_of(self, node: Any) -> Any:
        from ibis.expr import operations as ops

        is_literal = isinstance(node, ops.Literal) and node.value is not None
        is_from_text = isinstance(node, ops.Cast) and node.arg.dtype.is_string()
        if (is_literal or is_from_text) and (node.dtype.is_date() or node.dtype.is_timestamp()):
            # Ibis's own types begin in 1970, and silently move an earlier time there.
            text = str(node.value) if is_literal else node.arg.to_expr()
            if node.dtype.is_date():
                return _call("toDate32", str(node.dtype), text)
            return _call(
                "toDateTime64",
                str(node.dtype),
                text,
                ops.Literal(9 if (node.dtype.scale or 0) > 6 else 6, "int8").to_expr(),
            )
        return super().in_place_of(node)


class BigQuery(Dialect):
    constants_query, constants_row = "SELECT a, b FROM UNNEST([{}])", "STRUCT({} AS a, {} AS b)"


class SQLServer(Dialect):
    has_nan, sets_collation = False, True

    def neutral(self, table: Any) -> Any:
        kinds = dict(table.schema().items())
        if not any(kind.is_string() for kind in kinds.values()):
            return table
        binary = "CAST({0} AS NVARCHAR(MAX)) COLLATE Latin1_General_100_BIN2 AS {0}"
        values = [binary.format(quoted(name)) if kind.is_string() else quoted(name) for name, kind in kinds.items()]
        return _queried(table, f"SELECT {', '.join(values)} FROM {{rows}}", kinds)

    def in_place_of(self, node: Any) -> Any:
        import ibis
        from ibis.expr import operations as ops

        if isinstance(node, ops.Not):
            # Ibis's own negation of a null is true.
            return node.arg.to_expr() == ibis.literal(False)
        if isinstance(node, ops.WindowFunction) and not node.order_by:
            # It needs an order, and Ibis finds none for a count of rows.
            return node.copy(order_by=node.group_by).to_expr()
        if isinstance(node, ops.RegexSearch | ops.RegexReplace):
            name = "regexp_like" if isinstance(node, ops.RegexSearch) else "regexp_replace"
            return _call(name, str(node.dtype), *(argument.to_expr() for argument in node.args))
        if isinstance(node, ops.Literal) and isinstance(node.value, float) and math.isinf(node.value):
            return ibis.null("float64")
        return super().in_place_of(node)

    def runnable(self, table: Any) -> Any:
        from ibis.expr.operations import SQLQueryResult

        from lcrt_std.sources.engines.tsql import for_sql_server

        query = for_sql_server(self.connection.compiler.to_sqlglot(super().runnable(table)))
        return SQLQueryResult(query.sql(self.connection.compiler.dialect), table.schema(), self.connection).to_expr()


DIALECTS = {
    "postgres": PostgreSQL,
    "duckdb": DuckDB,
    "sqlite": SQLite,
    "clickhouse": ClickHouse,
    "bigquery": BigQuery,
    "mssql": SQLServer,
}


def dialect_of(table: Any) -> Dialect:
    import ibis

    connection = ibis.get_backend(table)
    return DIALECTS.get(connection.name, Dialect)(connection)


def _queried(table: Any, query: str, kinds: Mapping[str, Any]) -> Any:
    """A `query` of picked columns, in which {rows} stands for `table`.

    Table.sql would ask the database for the schema, in a way that fails on DuckDB 2.
    """
    from ibis.expr.operations import SQLStringView

    alias = f"lcrt_{uuid4().hex}"
    return SQLStringView(table.alias(alias).op(), query.replace("{rows}", quoted(alias)), kinds).to_expr()


def _doubles(table: Any) -> list[str]:
    return [name for name, kind in table.schema().items() if kind.is_floating()]


def _call(function: str, returns: str, *arguments: Any) -> Any:
    """One of the database's own functions, of up to three arguments."""
    import ibis

    values = [ibis.literal(value) if isinstance(value, str) else value for value in arguments]
    stub = [lambda a: None, lambda a, b: None, lambda a, b, c: None][len(values) - 1]
    signature = (tuple(value.type() for value in values), returns)
    return ibis.udf.scalar.builtin(stub, name=function, signature=signature)(*values)
