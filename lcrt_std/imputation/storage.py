"""Imputations as one Parquet file.

The incomplete table comes first, then for each imputation the rows it fills, null except for the filled values.
Four more columns number them, and the file's metadata holds the rest as JSON. Format 2 adds a column that marks the
rows after a person's last period, and may hold imputed sums in place of rows.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.atomic import atomic_path
from lcrt_std.common.encoding import decode
from lcrt_std.common.lineage import Input
from lcrt_std.errors import DataError, OptionError, OutputError
from lcrt_std.imputation.diagnostics import TRACE
from lcrt_std.imputation.imputations import Filled, Imputations
from lcrt_std.imputation.record import Record
from lcrt_std.imputation.sums import storage as sums
from lcrt_std.imputation.sums.completed import ImputedSums
from lcrt_std.sources.formats.piped import location_of

FORMAT = 2
KEY = "lcrt_std.imputed"
OWN = NUMBER, ROW, CELL, RANK, ENDED = [f"lcrt_std.{name}" for name in ("imputation", "row", "cell", "rank", "ended")]
UNREADABLE = (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def save(imputed: Imputations | ImputedSums, path: str | os.PathLike[str], overwrite: bool) -> None:
    table, own = sums.stored(imputed) if isinstance(imputed, ImputedSums) else _stored(imputed)
    about = {"format": FORMAT, "record": asdict(imputed.record), "trace": imputed.trace.to_dict(as_series=False), **own}
    with atomic_path(path, overwrite) as temporary:
        try:
            table.write_parquet(temporary, metadata={KEY: json.dumps(about)})
        except pl.exceptions.PolarsError as error:
            raise OutputError(f"Cannot write {path}: {error}") from error


def _stored(imputed: Imputations) -> tuple[pl.DataFrame, dict[str, Any]]:
    original, record = imputed.original, imputed.record
    if clash := set(OWN) & set(original.columns):
        raise OutputError(f"The file format uses the column name {clash.pop()!r}; rename that column.")
    ended = pl.Series(ENDED, np.isin(np.arange(len(original)), imputed.ended))
    parts = [original.with_columns(pl.lit(0, pl.Int32).alias(NUMBER), ended)]
    for name, filled in imputed.filled.items():
        numbers = np.repeat(np.arange(1, record.m + 1, dtype=np.int32), len(filled.rows))
        by_row = {ROW: filled.rows} | ({CELL: imputed.cells, RANK: imputed.ranks} if name == record.outcome else {})
        columns = {key: np.tile(values, record.m).astype(np.int32) for key, values in by_row.items()}
        parts.append(pl.DataFrame({name: filled.values, NUMBER: numbers, **columns}))
    return pl.concat(parts, how="diagonal"), {"rows": len(original), "filled": imputed.counts}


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


def load(path: str | os.PathLike[str]) -> Imputations | ImputedSums:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"{path!r} is not the path of a file.")
    if not holds_imputations(path):
        fault = "is not a whole file of imputations" if os.path.exists(os.path.expanduser(path)) else "does not exist"
        raise DataError(f"{os.fspath(path)!r} {fault}. Give a file that ImputedData.save or lcrt-std impute wrote.")
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            about = json.loads(pl.read_parquet_metadata(stream)[KEY])
            stream.seek(0)
            is_known = about["format"] in (1, FORMAT)
            found = _rebuilt(pl.read_parquet(stream), about, location_of(path)) if is_known else None
    except (*UNREADABLE, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{os.fspath(path)!r} is damaged ({error}). Impute again.") from error
    if found is None:
        raise DataError(
            f"{os.fspath(path)!r} has format {about['format']}, and this version reads formats up to {FORMAT}. "
            "Upgrade lcrt-std."
        )
    return found


def _rebuilt(table: pl.DataFrame, about: dict[str, Any], location: str) -> Imputations | ImputedSums:
    inputs = [Input("imputations", location), *decode(about["record"].get("inputs", []), list[Input])]
    record, trace = Record(**about["record"] | {"inputs": inputs}), pl.DataFrame(about["trace"], schema=TRACE)
    if record.imputer == "summaries":
        return sums.rebuilt(table, about, record, trace)
    start = about["rows"]
    if len(table) != start + record.m * sum(about["filled"].values()):
        raise ValueError("its rows do not match its metadata")
    own = OWN[:-1] if about["format"] == 1 else OWN
    original = pl.DataFrame([column for column in table.head(start) if column.name not in own]).rechunk()
    ended = np.flatnonzero(table[ENDED].head(start) if ENDED in own else [])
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
    return Imputations(original, trace, filled, cells, ranks, record, ended)
