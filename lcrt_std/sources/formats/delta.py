"""A Delta table, read at the version that is current when it is opened."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes, plural
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.opened import Opened

INSTALL = "pip install --upgrade 'lcrt-std[delta]'"


def open_delta(folder: Path, notes: Notes) -> Opened:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise DataError(f"{str(folder)!r} is a Delta table, which needs the deltalake package: {INSTALL}") from None
    # The library would decode the name, and look in another folder.
    if escape := re.search("%[0-9A-Fa-f]{2}", str(folder.resolve())):
        raise DataError(
            f"A Delta table cannot be read with {escape[0]} in its path, {str(folder)!r}. Rename the folder."
        )
    table = DeltaTable(folder.resolve())
    files = table.file_uris()
    if lost := [file for file in files if os.path.isabs(file) and not os.path.isfile(file)]:
        raise DataError(
            f"The log of the Delta table {str(folder)!r} lists {lost[0]!r}, which is missing or cannot be read. "
            "Copy the whole table again, or check that you have access to it."
        )
    notes.remark(f"Version {table.version()} of the Delta table is read, from {plural(len(files), 'file')}.")
    protocol = table.protocol()
    # polars is the faster reader, but knows only some of the format's features.
    is_plain = protocol.min_reader_version != 2 and set(protocol.reader_features or ()) <= {"timestampNtz"}
    if is_plain:
        return Opened(pl.scan_delta(table), Polars())
    if not hasattr(table, "scan"):
        raise DataError(f"The Delta table {str(folder)!r} needs a newer version of the deltalake package: {INSTALL}")
    return Opened(_streamed(table), Polars())


def _streamed(table: Any) -> pl.LazyFrame:
    """Through the library's own reader, which applies deletion vectors and follows renamed columns."""
    from polars.io.plugins import register_io_source

    schema = pl.Schema(table.schema())

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, most: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        for batch in table.scan(columns=columns or None):
            rows = pl.DataFrame([column.cast(schema[column.name]) for column in pl.DataFrame(batch)])
            if most is not None:
                rows = rows.head(most)
                most -= len(rows)
            yield rows if predicate is None else rows.filter(predicate)
            if most == 0:
                return

    return register_io_source(batches, schema=schema)
