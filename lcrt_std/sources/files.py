"""`read`, and opening the files it describes."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.common.lineage import LISTED_FILES, Input
from lcrt_std.errors import DataError, LcrtError, Notes, OptionError
from lcrt_std.sources.engines.connections import open_sqlite, open_url
from lcrt_std.sources.formats import addresses, paths, stores
from lcrt_std.sources.formats.columnar import combine, open_parquet, read_arrow, read_json
from lcrt_std.sources.formats.database import hand_over, open_database
from lcrt_std.sources.formats.delimited import open_delimited
from lcrt_std.sources.formats.delta import open_delta
from lcrt_std.sources.formats.folders import expand
from lcrt_std.sources.formats.foreign import READERS, read_statistical
from lcrt_std.sources.formats.piped import StandardInput, location_of
from lcrt_std.sources.formats.r_tables import read_r
from lcrt_std.sources.formats.wide import checked_wide, in_the_file, lengthened
from lcrt_std.sources.formats.workbook import read_workbook
from lcrt_std.sources.opened import ORIGIN, Opened, Request
from lcrt_std.sources.opened import Source as Source
from lcrt_std.sources.values.derived_labels import with_derived_labels
from lcrt_std.sources.values.expressions import apply_expressions, parse_expressions, with_inputs
from lcrt_std.sources.values.headers import matches, needs_by_column
from lcrt_std.sources.values.labels import Labels, merged_labels
from lcrt_std.sources.values.non_answers import without_non_answers
from lcrt_std.sources.values.units import merged_unit

# The kinds of file that each option is for.
APPLIES = {
    "sheet": ("Excel",),
    "table": ("DuckDB", "SQLite", "R"),
    "query": ("DuckDB", "SQLite"),
    "encoding": ("text", "JSON", "R", *READERS),
    "separator": ("text",),
    "decimal": ("text", "JSON"),
}
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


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
    wide: Mapping[str, str | Mapping[Any, str]] | None = None,
    wide_period: str | None = None,
) -> Source:
    """Describe a file or a database for `fit` or `impute`. Nothing is read until they run.

    Args:
        path: A local file, folder or glob: CSV and other delimited text, Parquet, Arrow, JSON Lines, Excel,
            SAS, Stata, SPSS, R, or a DuckDB or SQLite database. Or a URL in an object store, or of a database that
            Ibis connects to. In a database's URL, `${NAME}` stands for an environment variable, and a
            password must be given in that way.
        sheet: A workbook's sheet, by name or by number from 1.
        table: A table or view in a database, or a data frame in an .rda file.
        query: One SELECT statement on a database.
        encoding: The text's encoding, such as "cp1250", if it is not UTF-8 and has no byte-order mark.
        separator: The character between fields, or "tab". It is detected by default.
        decimal: "." or ",". Giving it also allows thousands separators.
        derive: New or replaced columns, each a SQL expression: `{"trt": "phase > 0"}`. They are made in order.
        where: A SQL condition on the rows to keep. It sees the derived columns.
        engine: "polars", the default for files, or "duckdb". `derive` and `where` mean the same on both.
        wide: For a file with one row for each person, the columns of each variable that is measured at every
            visit: a pattern in which * stands for the period, `{"y": "y_*"}`, or each period's column,
            `{"y": {0: "base", 6: "later"}}`. The table then has a row for each visit, a column `period` and, unless
            the file has one, a column `subject` that numbers the people. `derive` and `where` see that table.
        wide_period: Another name for the column `period` that `wide` makes.

    Returns:
        A description of the source, to pass as the `data` of `fit`, `impute` or `summarize`.

    Raises:
        OptionError: An argument is not valid.

    Examples:
        >>> import lcrt_std
        >>> lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1).write_csv("trial.csv")
        >>> source = lcrt_std.read("trial.csv", derive={"high": "y > 1"}, where="cluster <> 3")
        >>> lcrt_std.fit(source, "high ~ factor(period) + trt", family="binomial").design.rows
        440
    """
    if not isinstance(path, str | PathLike):
        raise OptionError(f"read takes a path, not a {type(path).__name__}. Pass a table straight to fit or impute.")
    texts = {"table": table, "query": query, "encoding": encoding, "separator": separator, "where": where}
    for option, value in texts.items():
        if value is not None and not isinstance(value, str):
            raise OptionError(f"{option}={value!r} must be text.")
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise OptionError(f"sheet={sheet!r} must be a sheet's name, or its number from 1.")
    if table is not None and query is not None:
        raise OptionError("Give table= (--table) or query= (--query), not both.")
    if engine not in (None, "polars", "duckdb"):
        raise OptionError(f"engine={engine!r} is not one of polars, duckdb.")
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal={decimal!r} must be '.' or ','.")
    if separator is not None:
        separator = SEPARATOR_NAMES.get(separator, separator)
        if len(separator.encode()) != 1 or separator in '"\r\n':
            raise OptionError(f"separator={separator!r} must be one character, such as ';', or 'tab'.")
    try:
        "".encode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise OptionError(f"encoding={encoding!r} is not known. Examples are utf-8, cp1252 and shift_jis.") from None
    if not isinstance(derive, Mapping | None):
        raise OptionError("derive must map names to SQL expressions, such as {'trt': 'phase > 0'}.")
    source = Source(path, dict(derive or {}), where, sheet, table, query, encoding, separator, decimal, engine)
    source = replace(source, wide=checked_wide(wide, wide_period), wide_period=wide_period or source.wide_period)
    parse_expressions(source)
    return source


def open_source(source: Source, request: Request, notes: Notes) -> Opened:
    expressions = parse_expressions(source)
    inputs = with_inputs(request, expressions)
    path, kind = addresses.resolved(fsdecode(source.path)), "data"
    in_store = addresses.scheme_of(path) in addresses.STORES
    if addresses.is_address(path) and not in_store:
        return replace(open_url(path, source), input=_described(Input("database"), path, source))
    try:
        if in_store:
            kind, stamps = stores.kind_in_store(path), {}
            opened = _open_in_store(path, kind, source, in_the_file(inputs, source), notes)
            origin = opened.input or Input(kind, files=[path], file_count=1)
        else:
            files, root = expand(path, notes)
            stamps = {file: paths.stamp(file) for file in files}
            kind = paths.kind_of(files)
            _refuse_options(source, kind, files[0].name)
            opened = _open(files, root, kind, source, in_the_file(inputs, source), notes)
            listed = [paths.shown(file, root) for file in files[:LISTED_FILES]]
            origin = opened.input or Input(kind, files=listed, file_count=len(files))
        opened = without_non_answers(lengthened(opened, source, inputs, notes), source, request, notes)
        if source.engine == "duckdb" and not opened.backend.evaluates_sql:
            opened = hand_over(_with_declared_numerals(opened, inputs), inputs)
    except (LcrtError, MemoryError):
        raise
    except OSError as error:
        raise DataError(f"{path!r} cannot be read: {error.strerror or error}.") from error
    except (Exception, pl.exceptions.PanicException) as error:
        # Each library has its own errors for a damaged file.
        reason = str(error).strip().split("\n")[0][:300] or type(error).__name__
        raise DataError(f"{path!r} cannot be read as {kind}: {reason}. Check it, or export it again.") from error
    derived = apply_expressions(replace(opened, stamps=stamps), expressions, request, notes)
    return replace(with_derived_labels(opened, derived, source, request), input=_described(origin, path, source))


def _described(origin: Input, path: str, source: Source) -> Input:
    if isinstance(source.path, StandardInput):
        origin, path = Input(origin.kind), location_of(source.path)
    elif not addresses.is_address(path):
        path = location_of(path)
    table = source.table if source.sheet is None else str(source.sheet)
    derive = dict(source.derive)
    return replace(origin, location=path, table=table, query=source.query, derive=derive, where=source.where)


def _refuse_options(source: Source, kind: str, example: str) -> None:
    for option, kinds in APPLIES.items():
        if getattr(source, option) is not None and kind not in kinds:
            raise OptionError(f"{option}= (--{option}) does not apply to {kind} files, such as {example}.")


def _open_in_store(url: str, kind: str, source: Source, request: Request, notes: Notes) -> Opened:
    _refuse_options(source, kind, url)
    if kind == "text":
        folder = paths.TemporaryFolder()
        opened = open_delimited([stores.copy_text(url, folder.name)], None, source, request, notes)
        return replace(opened, held=(*opened.held, folder))
    if source.engine == "duckdb":
        raise OptionError(
            "engine='duckdb' (--engine) does not apply to Parquet or Delta in an object store, which polars reads. "
            "Drop it, or pass a relation from a DuckDB connection that can reach the store."
        )
    return stores.open_in_store(url, notes)


def _open(
    files: Sequence[Path], root: Path | None, kind: str, source: Source, request: Request, notes: Notes
) -> Opened:
    if kind == "Delta":
        return open_delta(files[0], notes)
    if kind == "text":
        return open_delimited(files, root, source, request, notes)
    if kind == "Parquet":
        return open_parquet(files, root, source, request, notes)
    if kind == "SQLite":
        if len(files) > 1:
            raise OptionError("A SQLite database is read alone. Name one file.")
        return open_sqlite(files[0], source)
    if kind == "DuckDB":
        if len(files) > 1 or source.engine == "polars":
            raise OptionError("A DuckDB database is read alone, and by DuckDB. Name one file, and drop engine=.")
        return open_database(files[0], source)
    parts = [_open_one(file, kind, source, request, notes) for file in files]
    frames = []
    for file, part in zip(files, parts):
        constants = {key: value for key, value in paths.partitions(file, root).items() if key not in part.columns}
        frame = part.native.with_columns(pl.lit(value, pl.String).alias(key) for key, value in constants.items())
        if part.in_memory and ORIGIN not in part.columns:
            row = pl.format("row {} of {}", pl.int_range(pl.len()) + 1, pl.lit(paths.shown(file, root)))
            frame = frame.with_columns(row.alias(ORIGIN))
        frames.append(frame)
    shown = [paths.shown(file, root) for file in files]
    native = combine(frames, shown, request, notes)
    return replace(
        parts[0],
        native=native,
        value_labels=_labels_of(dict(zip(shown, parts)), native.collect_schema().names(), notes),
        units=_units_of(dict(zip(shown, parts)), native.collect_schema().names(), notes),
        in_memory=all(part.in_memory for part in parts),
        repeated=frozenset().union(*(part.repeated for part in parts)),
        held=tuple(folder for part in parts for folder in part.held),
    )


def _with_declared_numerals(opened: Opened, request: Request) -> Opened:
    """DuckDB has no unordered factors, so one with levels such as "1" and "7" would become a quantity there."""
    frame, schema = opened.native, opened.native.collect_schema()
    for name in needs_by_column(request, opened.columns):
        if schema[name] == pl.Categorical:
            column = pl.nth(schema.names().index(name)).cast(pl.String)
            levels = frame.select(column.drop_nulls().unique()).collect().to_series()
            numbers = levels.cast(pl.Float64, strict=False)
            if not numbers.has_nulls():
                frame = frame.with_columns(column.cast(pl.Enum(levels.gather(numbers.arg_sort()))))
    return replace(opened, native=frame)


def _labels_of(parts: Mapping[str, Opened], columns: Sequence[str], notes: Notes) -> dict[str, Labels]:
    """Under the names of the combined table, which one file may spell in another case."""
    by_column: dict[str, dict[str, Labels]] = {}
    for file, part in parts.items():
        for name, codes in part.value_labels.items():
            by_column.setdefault(columns[matches(name, columns)[0]], {})[file] = codes
    return {name: merged_labels(by_file, name, notes) for name, by_file in by_column.items()}


def _units_of(parts: Mapping[str, Opened], columns: Sequence[str], notes: Notes) -> dict[str, str]:
    by_column: dict[str, dict[str, str]] = {}
    for file, part in parts.items():
        for name, unit in part.units.items():
            by_column.setdefault(columns[matches(name, columns)[0]], {})[file] = unit
    return {name: merged_unit(by_file, name, notes) for name, by_file in by_column.items()}


def _open_one(file: Path, kind: str, source: Source, request: Request, notes: Notes) -> Opened:
    if kind == "Arrow":
        return read_arrow(file)
    if kind == "JSON":
        return read_json(file, source, notes)
    if kind == "Excel":
        return read_workbook(file, source, request, notes)
    if kind == "R":
        return read_r(file, source, request, notes)
    return read_statistical(file, kind, source, request, notes)
