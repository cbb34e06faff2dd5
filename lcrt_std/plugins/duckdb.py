"""Installing the SQL macros on a DuckDB connection."""

from pathlib import Path
from typing import TYPE_CHECKING

from lcrt_std.errors import OptionError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection


def macros_path() -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "sql" / "lcrt.sql"
    return installed if installed.is_file() else package.parent / "sql" / "lcrt.sql"


def register(connection: "DuckDBPyConnection") -> None:
    """Install `lcrt_unadjusted` and the other macros.

    They are temporary, so the database may be read-only and is not changed. Each cursor needs its own.

    Args:
        connection: A connection from `duckdb.connect()`.

    Raises:
        OptionError: It is not a DuckDB connection, or the macros could not be installed on it.

    Examples:
        >>> import duckdb
        >>> import lcrt_std
        >>> connection = duckdb.connect()
        >>> lcrt_std.register(connection)
        >>> connection.from_arrow(lcrt_std.simulate(clusters=12, periods=4, seed=1).to_arrow()).create("trial")
        >>> effects = connection.sql("FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y')")
        >>> effects.filter("estimand = 'h-iATE'").select("round(estimate, 2)").fetchall()
        [(0.39,)]
    """
    if not hasattr(connection, "extract_statements"):
        raise OptionError(f"register needs a connection from duckdb.connect(), not a {type(connection).__name__}.")
    import duckdb

    try:
        connection.execute(macros_path().read_text("utf-8")).fetchall()
    except duckdb.Error as error:
        raise OptionError(f"The macros could not be installed on this connection: {error}") from error
