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
    """
    if not hasattr(connection, "extract_statements"):
        raise OptionError(f"register needs a connection from duckdb.connect(), not a {type(connection).__name__}.")
    import duckdb

    try:
        connection.execute(macros_path().read_text("utf-8")).fetchall()
    except duckdb.Error as error:
        raise OptionError(f"The macros could not be installed on this connection: {error}") from error
