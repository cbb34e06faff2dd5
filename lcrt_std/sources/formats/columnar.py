"""Parquet, Arrow and JSON files."""

import glob
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import DuckDB, Polars, quoted
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.formats.database import connect, same_but_for_case, stacked
from lcrt_std.sources.formats.paths import partitions, shown
from lcrt_std.sources.opened import ORIGIN, Opened, Request, Source, Style
from lcrt_std.sources.values.headers import align, needs_by_column
from lcrt_std.sources.values.spelling import WHOLE

TO_MICROSECONDS = {"s": "* 1000000", "ms": "* 1000", "us": "* 1", "ns": "// 1000"}


def open_parquet(paths: Sequence[Path], root: Path | None, source: Source, request: Request, notes: Notes) -> Opened:
    """Files with the same columns are scanned together, so that thousands of them make a short plan."""
    groups: dict[tuple[Any, ...], list[Path]] = {}
    for path in paths:
        try:
            schema = pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema()
        except pl.exceptions.PolarsError as error:
            raise DataError(f"{shown(path, root)} is not a whole Parquet file ({error}). Export it again.") from error
        keys = tuple(key for key in partitions(path, root) if key not in schema)
        groups.setdefault((str(schema), keys, str(_duration_units(path, schema))), []).append(path)
    types = partition_types(paths)
    frames, relations = [], []
    connection = connect() if source.engine == "duckdb" else None
    for (_, keys, _), files in groups.items():
        own = pl.scan_parquet(files[0], glob=False, hive_partitioning=False).collect_schema()
        every = partitions(files[0], Path(files[0].anchor)) if keys else {}
        hive = {key: own.get(key, types[key]) for key in every}
        frame = pl.scan_parquet(files, glob=False, hive_partitioning=bool(keys), hive_schema=hive or None)
        frames.append(frame.select(pl.selectors.by_name(*own, *keys)))
        if connection:
            relations.append(_parquet_relation(connection, files, own, {key: hive[key] for key in keys}))
    headers = [frame.collect_schema().names() for frame in frames]
    aligned = align(headers, [shown(files[0], root) for files in groups.values()], request, notes)
    if connection:
        renamed = [
            relation.project(", ".join(f"#{at} AS {quoted(name)}" for at, name in enumerate(names, 1)))
            for relation, names in zip(relations, aligned)
        ]
        return Opened(stacked(connection, renamed), DuckDB(), repeated=same_but_for_case(aligned[0]))
    return Opened(_stack(frames, aligned, request), Polars())


def partition_types(paths: Sequence[Path]) -> dict[str, pl.DataType]:
    """Both engines take partitions from the whole path, so every key in it is given a type."""
    values = [partitions(path, Path(path.anchor)) for path in paths]
    text = {key for found in values for key, value in found.items() if value and not re.match(WHOLE, value)}
    return {key: pl.String() if key in text else pl.Int64() for found in values for key in found}


def _duration_units(path: Path, schema: pl.Schema) -> dict[int, str]:
    """By position from 1, the unit in which each length of time is stored. polars reports seconds as milliseconds."""
    if pl.Duration not in schema.dtypes():
        return {}
    import pyarrow as pa
    from pyarrow import parquet

    with path.open("rb") as file:
        types = parquet.read_schema(file).types
    return {at: dtype.unit for at, dtype in enumerate(types, 1) if pa.types.is_duration(dtype)}


def _parquet_relation(connection: Any, files: Sequence[Path], own: pl.Schema, keys: dict[str, pl.DataType]) -> Any:
    listed = ", ".join("'" + glob.escape(str(file)).replace("'", "''") + "'" for file in files)
    # DuckDB sees only the whole numbers in which a length of time is stored.
    lengths = {
        at: f"to_microseconds(#{at} {TO_MICROSECONDS[unit]})" for at, unit in _duration_units(files[0], own).items()
    }
    columns = [lengths.get(at, f"#{at}") for at in range(1, len(own) + 1)]
    columns += [
        f"CAST({quoted(key)} AS {'VARCHAR' if dtype == pl.String else 'BIGINT'})" for key, dtype in keys.items()
    ]
    options = f"hive_partitioning = {bool(keys)}, hive_types_autocast = false"
    return connection.sql(f"SELECT {', '.join(columns)} FROM read_parquet([{listed}], {options})")


def combine(frames: Sequence[pl.LazyFrame], files: Sequence[str], request: Request, notes: Notes) -> pl.LazyFrame:
    """Several files' rows, matched by column name."""
    return _stack(frames, align([frame.collect_schema().names() for frame in frames], files, request, notes), request)


def _stack(frames: Sequence[pl.LazyFrame], headers: Sequence[list[str]], request: Request) -> pl.LazyFrame:
    frames = [frame.rename(dict(zip(frame.collect_schema(), names))) for frame, names in zip(frames, headers)]
    if len(frames) == 1:
        return frames[0]
    types: dict[str, set[pl.DataType]] = {}
    for frame in frames:
        for name, dtype in frame.collect_schema().items():
            types.setdefault(name, set()).update([] if dtype == pl.Null else [dtype])
    used = needs_by_column(request, list(types))
    for name, dtypes in types.items():
        if len(dtypes) < 2:
            continue
        column = pl.selectors.by_name(name, require_all=False).as_expr()
        if name not in used:
            frames = [frame.with_columns(pl.lit(None).alias(name)) for frame in frames]
        elif all(dtype == pl.Duration for dtype in dtypes):
            frames = [frame.with_columns(column.cast(pl.Duration("us"))) for frame in frames]
        elif not all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
            common = pl.Datetime if all(dtype in (pl.Date, pl.Datetime) for dtype in dtypes) else pl.String
            frames = [frame.with_columns(_without_point(column, frame, name).cast(common)) for frame in frames]
        elif not all(dtype.is_integer() for dtype in dtypes):
            frames = [frame.with_columns(column.cast(pl.Float64)) for frame in frames]
    return pl.concat(frames, how="diagonal_relaxed")


def _without_point(column: pl.Expr, frame: pl.LazyFrame, name: str) -> pl.Expr:
    """So that site 3.0 of one file is site "3" of another."""
    is_float = frame.collect_schema().get(name, pl.Null).is_float()
    return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0") if is_float else column


def read_arrow(path: Path) -> Opened:
    with path.open("rb") as file:
        is_stream = file.read(6) != b"ARROW1"
    if is_stream:
        return Opened(pl.read_ipc_stream(path.read_bytes()).lazy(), Polars(), in_memory=True)
    return Opened(pl.scan_ipc(path, glob=False, hive_partitioning=False), Polars())


def read_json(path: Path, source: Source, notes: Notes) -> Opened:
    """JSON Lines, or one array of objects. Values are read as text, since a key may hold any mixture of types."""
    decoded = decoding.decode(path, source.encoding, decoding.SMALL, notes)
    style = Style(untyped=True, stated_decimal=source.decimal)
    is_array = decoded.text.lstrip().startswith("[")
    if is_array and decoded.path:
        raise DataError(f"{path.name} is too large to read as one JSON array. Write it as JSON Lines.")
    if is_array:
        records = {f"record {number}": record for number, record in enumerate(_loads(decoded.text, 1, path), 1)}
    else:
        lines = enumerate(decoded.text.split("\n"), 1)
        records = {f"line {number}": _loads(line, number, path) for number, line in lines if line.strip()}
    for place, record in records.items():
        if not isinstance(record, dict):
            raise DataError(f"{place.capitalize()} of {path.name} is not a JSON object. Write one object for each row.")
    schema = {key: pl.String() for record in records.values() for key in record}
    if not schema:
        raise DataError(f"{path.name} is empty. Export it again.")
    if decoded.path:
        with decoded.path.open("rb") as file:
            marked = file.read(3) == b"\xef\xbb\xbf"
        if marked:
            raise DataError(f"{path.name} is large and starts with a byte-order mark. Save it without one.")
        row = pl.format("row {} of {}", pl.col(ORIGIN), pl.lit(path.name)).alias(ORIGIN)
        frame = pl.scan_ndjson(decoded.path.open("rb"), schema=schema).with_row_index(ORIGIN, 1).with_columns(row)
        return Opened(frame, Polars(), style, held=(decoded.folder,) if decoded.folder else ())
    columns = {key: [_as_text(record.get(key)) for record in records.values()] for key in schema}
    columns[ORIGIN] = [f"{place} of {path.name}" for place in records]
    return Opened(pl.LazyFrame(columns, schema=dict.fromkeys(columns, pl.String)), Polars(), style, in_memory=True)


def _loads(text: str, line: int, path: Path) -> Any:
    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise DataError(
            f"Line {line + error.lineno - 1:,} of {path.name} is not JSON ({error.msg}). "
            "Write one whole object on each line, or one array of objects."
        ) from None


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
