"""CSV and its relatives. Columns of plainly written numbers are typed here, and the others stay text."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import DuckDB, Polars, quoted
from lcrt_std.sources.engines.scan_log import logged
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.formats.database import connect, same_but_for_case, stacked
from lcrt_std.sources.formats.layout import LINE, TextLayout, find_layout, parse, too_many_fields
from lcrt_std.sources.formats.paths import partitions, shown
from lcrt_std.sources.formats.spaced import with_fields_quoted
from lcrt_std.sources.opened import ORIGIN, Opened, Reading, Request, Source, Style
from lcrt_std.sources.values.headers import align, needs_by_column
from lcrt_std.sources.values.spelling import SPACES, decimal_shown

# A field beyond the header's last, which a scan of some columns would otherwise pass over.
EXCESS = "__lcrt_excess"
Types = Mapping[str, pl.DataType]


@dataclass(frozen=True)
class _File:
    """`rows` are all of a small file, and the first of a large one."""

    name: str
    decoded: decoding.Decoded
    layout: TextLayout
    rows: pl.DataFrame
    constants: Mapping[str, str | None]

    def scan(self, types: Types) -> pl.LazyFrame:
        layout, line = self.layout, pl.col(LINE)
        if self.decoded.path is None:
            frame = self.rows.lazy().with_columns(pl.lit(None, pl.String).alias(EXCESS))
            pending = dict(types)
        else:
            frame = pl.scan_csv(
                self.decoded.path,
                glob=False,
                has_header=False,
                separator=layout.separator,
                skip_lines=layout.skip,
                schema={name: types.get(name, pl.String()) for name in [*layout.names, EXCESS]},
                null_values={name: "NA" for name in layout.names if name in types} or None,
                missing_columns="insert",
                truncate_ragged_lines=True,
            ).with_row_index(LINE, layout.skip + 1)
            pending = {name: dtype for name, dtype in types.items() if name in self.constants}
        frame = frame.with_columns(pl.lit(value, pl.String).alias(key) for key, value in self.constants.items())
        own = [*layout.names, *self.constants]
        origin = pl.format("row {} (line {} of {})", line - layout.skip, line, pl.lit(self.name))
        # Not strict, since NA is the one value that the check for plain numbers lets through.
        casts = [_column(name).cast(dtype, strict=False) for name, dtype in pending.items() if name in own]
        return frame.with_columns(*casts, origin.alias(ORIGIN))

    def relation(self, connection: Any, types: Types, has_blanks: bool) -> Any:
        layout = self.layout
        fields = [f"f{at}" for at in range(len(layout.names))]
        relation = connection.read_csv(
            glob.escape(str(self.decoded.path)),
            auto_detect=False,
            header=False,
            sep=layout.separator,
            quotechar='"',
            escapechar='"',
            skiprows=layout.skip,
            columns=dict.fromkeys(fields, "VARCHAR"),
            null_padding=has_blanks,
            hive_partitioning=False,
        )
        if has_blanks:
            relation = relation.filter(f"trim(concat({', '.join(fields)}), {_literal(SPACES)}) <> ''")
        values = dict(zip(layout.names, fields)) | {key: _literal(value) for key, value in self.constants.items()}
        for name in types.keys() & values.keys():
            kind = "BIGINT" if types[name] == pl.Int64 else "DOUBLE"
            values[name] = f"CAST(NULLIF({values[name]}, 'NA') AS {kind})"
        return relation.project(", ".join(f"{value} AS {quoted(name)}" for name, value in values.items()))


def open_delimited(paths: Sequence[Path], root: Path | None, source: Source, request: Request, notes: Notes) -> Opened:
    files = _load(paths, root, source, request, notes)
    small = all(file.decoded.path is None for file in files)
    top = pl.concat([file.rows.drop(LINE) for file in files], how="diagonal")
    separator = files[0].layout.separator
    may_differ = separator != "," or any(top.select(pl.all().str.contains(",", literal=True).any()).row(0))
    style = Style(True, separator, source.decimal, decimal_shown(top) if may_differ else None)

    def scan(types: Types) -> pl.LazyFrame:
        return pl.concat([file.scan(types) for file in files], how="diagonal")

    names = [name for name in scan({}).collect_schema() if name not in (LINE, EXCESS, ORIGIN)]
    needs = needs_by_column(request, names)
    # Elsewhere 1.234 might be a thousand and more.
    points = (source.decimal or style.seen_decimal or ("," if separator == ";" else ".")) == "."
    candidates = {name: need for name, need in needs.items() if need != "text"}
    likely: Types = {}
    if not small:
        likely, _ = _plain_types(top.lazy(), {n: need for n, need in candidates.items() if n in top}, points, {}, {})
        candidates = {name: need for name, need in candidates.items() if name in likely or name not in top}
    watched = [name for name in needs if name in top.columns][:1] or names[:1]
    checks = {"blank": _is_blank(watched).any(), "excess": (~_is_blank([EXCESS])).any()}
    try:
        types, found = _plain_types(scan({}), candidates, points, likely, checks)
    except pl.exceptions.ComputeError as error:
        raise _unreadable(files, error) from error
    if found["excess"]:
        _refuse_excess(files)
    opened = Opened(None, Polars(), style, small, frozenset().union(*(file.layout.repeated for file in files)))
    readings = {
        name: Reading(is_numerals=dtype == pl.Int64, missing=["NA"] if found[f"marked {name}"] else [])
        for name, dtype in types.items()
    }
    held = tuple(file.decoded.folder for file in files if file.decoded.folder)
    opened = replace(opened, held=held, readings=readings)
    if source.engine == "duckdb" and all(file.decoded.path for file in files):
        connection = connect()
        relations = [file.relation(connection, types, found["blank"]) for file in files]
        repeated = opened.repeated | same_but_for_case(names)
        return replace(opened, native=stacked(connection, relations), backend=DuckDB(), repeated=repeated)
    frame = scan(types)
    if found["blank"]:
        frame = frame.filter(~_is_blank([name for name in names if name in top.columns]))
    return replace(opened, native=frame.drop(LINE, EXCESS))


def _load(paths: Sequence[Path], root: Path | None, source: Source, request: Request, notes: Notes) -> list[_File]:
    budget = decoding.SMALL if sum(path.stat().st_size for path in paths) <= decoding.SMALL else 0
    files = []
    for path in paths:
        name = shown(path, root)
        decoded = decoding.decode(path, source.encoding, budget, notes)
        text = decoded.text
        if source.separator in (None, " "):
            text = with_fields_quoted(text, decoded.path is None, name, notes)
        layout = find_layout(text, source.separator, request.needs, name, notes)
        if decoded.path is None:
            budget = max(0, budget - len(text))
        else:
            text = _whole_rows(text, layout, name, 2**18 // len(paths))
        constants = {key: value for key, value in partitions(path, root).items() if key not in layout.names}
        files.append(_File(name, replace(decoded, text=""), layout, parse(text, layout, name, notes), constants))
    headers = align([[*f.layout.names, *f.constants] for f in files], [f.name for f in files], request, notes)
    for at, (file, names) in enumerate(zip(files, headers)):
        own = names[: len(file.layout.names)]
        rows = file.rows.rename(dict(zip(file.layout.names, own)))
        constants = dict(zip(names[len(own) :], file.constants.values()))
        files[at] = replace(file, layout=replace(file.layout, names=own), rows=rows, constants=constants)
    return files


def _whole_rows(top: str, layout: TextLayout, name: str, size: int) -> str:
    """The header of a large file and about `size` characters after it, not ending inside quotes."""
    *above, body = top.split("\n", layout.skip)
    body = body[: body.rfind("\n", 0, max(size, 2**13)) + 1]
    while body.count('"') % 2:
        body = body[: body.rfind("\n", 0, body.rfind('"')) + 1]
    if (layout.separator == " " and "  " in body) or _spaced_quote(body, layout.separator):
        raise DataError(
            f"{name} has spaces before its quoted or aligned fields, and is too large to mend. Remove them."
        )
    return "\n".join([*above, body])


def _spaced_quote(body: str, separator: str) -> bool:
    return any(outside.endswith(separator + " ") for outside in body.split('"')[:-1:2])


def _plain_types(
    text: pl.LazyFrame, needs: Mapping[str, str], points: bool, likely: Types, checks: Mapping[str, pl.Expr]
) -> tuple[dict[str, pl.DataType], dict[str, Any]]:
    """In one pass: the columns that the parser can type by itself without loss, and the values of `checks`."""
    tests = dict(checks)
    positions = {name: at for at, name in enumerate(text.collect_schema())}
    for name, need in needs.items():
        value = pl.nth(positions[name])
        absent = value.is_null() | (value == "NA")
        whole, real = value.cast(pl.Int64, strict=False), value.cast(pl.Float64, strict=False)
        is_whole, is_real = whole.is_not_null(), real.is_not_null()
        if need in ("label", "any", "spare"):
            is_whole &= (value >= "1") | (value == "0") | ((whole < 0) & ~value.str.starts_with("-0"))
            is_real &= ~value.str.contains("^[+-]?0[0-9]") & (real.abs() < 1e15)
        tests[f"marked {name}"] = (value == "NA").any()
        if likely.get(name) != pl.Float64:
            tests[f"whole {positions[name]}"] = (absent | is_whole).all()
        if points and need != "label":
            tests[f"real {positions[name]}"] = (absent | is_real).all()
    # Not through the backend, since the caller explains polars' own errors.
    answers = logged(Polars.name, text.select(**tests), lambda query: query.collect(engine="streaming"))
    found = answers.row(0, named=True) if tests else {}
    types: dict[str, pl.DataType] = {}
    for name in needs:
        if found.get(f"whole {positions[name]}"):
            types[name] = pl.Int64()
        elif found.get(f"real {positions[name]}"):
            types[name] = pl.Float64()
    return types, found


def _column(name: str) -> pl.Expr:
    """pl.col would take a name like * for a pattern."""
    return pl.selectors.matches(f"^(?:{pl.escape_regex(name)})$").as_expr()


def _is_blank(names: Sequence[str]) -> pl.Expr:
    values = [_column(name).cast(pl.String).str.strip_chars(SPACES).fill_null("") for name in names]
    return pl.all_horizontal(value == "" for value in values)


def _refuse_excess(files: Sequence[_File]) -> None:
    for file in files:
        lines = file.scan({}).filter(~_is_blank([EXCESS])).select(LINE).head(1).collect(engine="streaming")
        if len(lines):
            raise too_many_fields(file.name, lines.item(), file.layout)


def _unreadable(files: Sequence[_File], error: Exception) -> DataError:
    name = files[0].name if len(files) == 1 else "One of the files"
    if "utf-8" in str(error).lower():
        return DataError(f"{name} is not UTF-8 throughout. Name its encoding with encoding= (--encoding).")
    return DataError(f"{name} cannot be read: {str(error).splitlines()[0]}. Check that its quotes are closed.")


def _literal(text: str | None) -> str:
    return "CAST(NULL AS VARCHAR)" if text is None else "'" + text.replace("'", "''") + "'"
