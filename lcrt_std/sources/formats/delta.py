"""A Delta table, read at the version that is current when it is opened."""

import os
import re
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.common.lineage import Input
from lcrt_std.errors import DataError, Notes, plural
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.formats.batches import streamed
from lcrt_std.sources.opened import Opened

INSTALL = "pip install --upgrade 'lcrt-std[delta]'"


def open_delta(folder: Path, notes: Notes) -> Opened:
    # The library would decode the name, and look in another folder.
    if escape := re.search("%[0-9A-Fa-f]{2}", str(folder.resolve())):
        raise DataError(
            f"A Delta table cannot be read with {escape[0]} in its path, {str(folder)!r}. Rename the folder."
        )
    return open_delta_table(_table_at(str(folder.resolve())), str(folder), notes)


def open_delta_url(url: str, notes: Notes) -> Opened:
    return open_delta_table(_table_at(url), url, notes)


def _table_at(location: str) -> Any:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise DataError(f"{location!r} is a Delta table, which needs the deltalake package: {INSTALL}") from None
    return DeltaTable(location)


def open_delta_table(table: Any, location: str, notes: Notes) -> Opened:
    """A `DeltaTable`, at the version that it has loaded."""
    files = table.file_uris()
    if lost := [file for file in files if os.path.isabs(file) and not os.path.isfile(file)]:
        raise DataError(
            f"The log of the Delta table {location!r} lists {lost[0]!r}, which is missing or cannot be read. "
            "Copy the whole table again, or check that you have access to it."
        )
    notes.remark(f"Version {table.version()} of the Delta table is read, from {plural(len(files), 'file')}.")
    origin = Input("Delta", location, file_count=len(files), version=table.version())
    protocol = table.protocol()
    # polars is the faster reader, but knows only some of the format's features.
    is_plain = protocol.min_reader_version != 2 and set(protocol.reader_features or ()) <= {"timestampNtz"}
    if is_plain:
        return Opened(pl.scan_delta(table), Polars(), input=origin)
    if not hasattr(table, "scan"):
        raise DataError(f"The Delta table {location!r} needs a newer version of the deltalake package: {INSTALL}")
    # The library's own reader applies deletion vectors and follows renamed columns.
    frame = streamed(pl.Schema(table.schema()), lambda columns: table.scan(columns=columns))
    return Opened(frame, Polars(), input=origin)
