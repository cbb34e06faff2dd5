"""Imputations as one Parquet file.

Format 1: the incomplete table, then for each imputation the rows it fills, null except for the filled values.
Four more columns number them, and the file's metadata holds the rest as JSON.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.atomic import atomic_path
from lcrt_std.errors import DataError, OptionError, OutputError
from lcrt_std.imputation.diagnostics import TRACE
from lcrt_std.imputation.imputations import Filled, Imputations, Record

FORMAT = 1
KEY = "lcrt_std.imputed"
NUMBER, ROW, CELL, RANK = (f"lcrt_std.{name}" for name in ("imputation", "row", "cell", "rank"))
UNREADABLE = (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def save(imputed: Imputations, path: str | os.PathLike[str], overwrite: bool) -> None:
    original, record = imputed.original, imputed.record
    if clash := {NUMBER, ROW, CELL, RANK} & set(original.columns):
        raise OutputError(f"The file format uses the column name {clash.pop()!r}; rename that column.")
    parts = [original.with_columns(pl.lit(0, pl.Int32).alias(NUMBER))]
    for name, filled in imputed.filled.items():
        numbers = np.repeat(np.arange(1, record.m + 1, dtype=np.int32), len(filled.rows))
        by_row = {ROW: filled.rows} | ({CELL: imputed.cells, RANK: imputed.ranks} if name == record.outcome else {})
        columns = {key: np.tile(values, record.m).astype(np.int32) for key, values in by_row.items()}
        parts.append(pl.DataFrame({name: filled.values, NUMBER: numbers, **columns}))
    about = {
        "format": FORMAT,
        "record": asdict(record),
        "rows": len(original),
        "filled": {name: len(filled.rows) for name, filled in imputed.filled.items()},
        "trace": imputed.trace.to_dict(as_series=False),
    }
    with atomic_path(path, overwrite) as temporary:
        try:
            pl.concat(parts, how="diagonal").write_parquet(temporary, metadata={KEY: json.dumps(about)})
        except pl.exceptions.PolarsError as error:
            raise OutputError(f"Cannot write {path}: {error}") from error


def holds_imputations(path: str | os.PathLike[str]) -> bool:
    try:
        file = Path(os.path.expanduser(path))
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            if stream.read(4) != b"PAR1":
                return False
            stream.seek(0)
            return KEY in pl.read_parquet_metadata(stream)
    except (*UNREADABLE, ValueError):
        return False


def load(path: str | os.PathLike[str]) -> Imputations:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"{path!r} is not the path of a file.")
    if not holds_imputations(path):
        fault = "is not a whole file of imputations" if os.path.exists(os.path.expanduser(path)) else "does not exist"
        raise DataError(f"{os.fspath(path)!r} {fault}. Give a file that ImputedData.save or lcrt-std impute wrote.")
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            about = json.loads(pl.read_parquet_metadata(stream)[KEY])
            stream.seek(0)
            found = _rebuilt(pl.read_parquet(stream), about) if about["format"] == FORMAT else None
    except (*UNREADABLE, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{os.fspath(path)!r} is damaged ({error}). Impute again.") from error
    if found is None:
        raise DataError(
            f"{os.fspath(path)!r} has format {about['format']}, and this version reads format {FORMAT}. "
            "Upgrade lcrt-std."
        )
    return found


def _rebuilt(table: pl.DataFrame, about: dict[str, Any]) -> Imputations:
    record, start = Record(**about["record"]), about["rows"]
    if len(table) != start + record.m * sum(about["filled"].values()):
        raise ValueError("its rows do not match its metadata")
    original = pl.DataFrame([c for c in table.head(start) if c.name not in (NUMBER, ROW, CELL, RANK)]).rechunk()
    filled = {}
    cells = ranks = np.zeros(0, np.int64)
    for name, count in about["filled"].items():
        part = table.slice(start, record.m * count)
        start += len(part)
        rows = part[ROW].head(count).fill_null(-1).to_numpy().astype(np.int64)
        in_order = (
            np.array_equal(part[ROW].to_numpy(), np.tile(rows, record.m)) and (np.diff(rows, prepend=-1) > 0).all()
        )
        if not in_order or part[name].null_count() or original[name].gather(rows).null_count() < count:
            raise ValueError(f"the imputed values of {name!r} are out of place")
        filled[name] = Filled(rows, part[name].rechunk())
        if name == record.outcome:
            cells, ranks = (part[key].head(count).to_numpy().astype(np.int64) for key in (CELL, RANK))
    return Imputations(original, pl.DataFrame(about["trace"], schema=TRACE), filled, cells, ranks, record)
