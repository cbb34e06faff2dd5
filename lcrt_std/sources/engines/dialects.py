"""What each database behind Ibis needs, for its collations and session settings not to reach a result."""

from typing import Any
from uuid import uuid4

import polars as pl

from lcrt_std.sources.engines.backends import neutral_column, quoted


class Dialect:
    """A database of which nothing is known."""

    def neutral(self, table: Any) -> Any:
        return table

    def fetch(self, table: Any) -> pl.DataFrame:
        import ibis

        # A database may type an expression of constants as a decimal, where Ibis expects a double.
        zero = ibis.literal(0).cast("float64")
        return pl.DataFrame(table.mutate(**{name: table[name] + zero for name in _doubles(table)}).to_pyarrow())


class PostgreSQL(Dialect):
    def neutral(self, table: Any) -> Any:
        values = {}
        for name, kind in table.schema().items():
            value = table[name]
            if kind.is_timestamp() and kind.timezone:
                utc = _call("timezone", "timestamp", "UTC", value)
                value = _call("to_char", "string", utc, 'YYYY-MM-DD HH24:MI:SS.US"+00:00"')
            elif kind.is_unknown():  # Such as citext, or an enum.
                value = value.cast("string")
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
    def neutral(self, table: Any) -> Any:
        from ibis.expr.operations import SQLStringView

        kinds = dict(table.schema().items())
        zoned = [name for name, kind in kinds.items() if kind.is_timestamp() and kind.timezone]
        if not zoned and not any(kind.is_string() for kind in kinds.values()):
            return table
        values = [neutral_column(name, kind.is_string(), name in zoned) for name, kind in kinds.items()]
        alias = f"lcrt_{uuid4().hex}"
        query = f"SELECT {', '.join(values)} FROM {quoted(alias)}"
        # What Table.sql makes, but it asks for the schema in a way that fails on DuckDB 2.
        return SQLStringView(table.alias(alias).op(), query, kinds | dict.fromkeys(zoned, "string")).to_expr()


class SQLite(Dialect):
    def neutral(self, table: Any) -> Any:
        # The result of an operator has no collation.
        return table.mutate(**{name: table[name] + "" for name, kind in table.schema().items() if kind.is_string()})


DIALECTS = {"postgres": PostgreSQL, "duckdb": DuckDB, "sqlite": SQLite}


def dialect_of(table: Any) -> Dialect:
    import ibis

    return DIALECTS.get(ibis.get_backend(table).name, Dialect)()


def _doubles(table: Any) -> list[str]:
    return [name for name, kind in table.schema().items() if kind.is_floating()]


def _call(function: str, returns: str, *arguments: Any) -> Any:
    """One of the database's own functions, of one or two arguments."""
    import ibis

    values = [ibis.literal(value) if isinstance(value, str) else value for value in arguments]
    stub = (lambda first: None) if len(values) == 1 else (lambda first, second: None)
    signature = (tuple(value.type() for value in values), returns)
    return ibis.udf.scalar.builtin(stub, name=function, signature=signature)(*values)
