"""`lcrt-std sql`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.streams import write_stdout
from lcrt_std.plugins.duckdb import macros_path


def add_to(commands: Any) -> None:
    summary = "print the DuckDB macros, for use without Python"
    options.add_command(commands, "sql", summary, ["lcrt-std sql"]).set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    write_stdout(macros_path().read_text("utf-8"))
