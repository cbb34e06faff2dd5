"""Opening files lazily, and the row filter and derived columns a user asks for."""

import glob
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.backends import Polars


@dataclass(frozen=True)
class Source:
    """A file and how to read it."""

    path: str | PathLike[str]
    derive: Mapping[str, str] = field(default_factory=dict)
    where: str | None = None
    sheet: str | int | None = None
    table: str | None = None
    query: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    engine: str | None = None


def read(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    table: str | None = None,
    query: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    derive: Mapping[str, str] | None = None,
    where: str | None = None,
    engine: str | None = None,
) -> Source:
    """Describe a file for `fit` or `impute`. Nothing is read until they run."""
    return Source(path, dict(derive or {}), where, sheet, table, query, encoding, separator, decimal, engine)


def open_source(source: Source, needs: Mapping[str, str], notes: Notes) -> Any:
    path = fspath(source.path)
    paths = [path] if Path(path).is_file() else sorted(glob.glob(path, recursive=True))
    if not paths:
        raise DataError(f"No file matches {path!r}. Check the path.")
    with Polars().reading():
        if paths[0].lower().endswith(".parquet"):
            frame = pl.scan_parquet(paths, glob=False)
        else:
            frame = pl.scan_csv(paths, glob=False, infer_schema_length=None, null_values=["NA", ""])
        for name, expression in source.derive.items():
            frame = frame.with_columns(pl.sql_expr(expression).alias(name))
        return frame.filter(pl.sql_expr(source.where)) if source.where else frame
