"""The separator and header of delimited text, and the rows of a small file as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

import polars as pl

from lcrt_std.errors import DataError, Notes, listing
from lcrt_std.sources.formats.spaced import CAUSES
from lcrt_std.sources.values.headers import TOP_ROWS, header_row, names_found, note_title, unique_names
from lcrt_std.sources.values.spelling import SPACES

SEPARATORS = (",", ";", "\t", "|", " ")
LINE = "__lcrt_line"
ROW_NAMES = "row.names"


@dataclass(frozen=True)
class TextLayout:
    """`skip` counts the lines up to and including the header."""

    separator: str
    skip: int
    names: list[str]
    repeated: frozenset[str]


def find_layout(text: str, separator: str | None, wanted: Collection[str], file: str, notes: Notes) -> TextLayout:
    lines = [line + "\n" for line in text[: 2**20].split("\n", 3 * TOP_ROWS)[: 3 * TOP_ROWS]]
    if declared := re.match(r'"?sep=(.)"?[,;\t]*$', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], "\n"
    best = None
    for candidate in [separator] if separator else SEPARATORS:
        reader = csv.reader(lines, delimiter=candidate, skipinitialspace=candidate != "\t")
        records = [(row, reader.line_num) for row in islice(reader, TOP_ROWS)]
        rows = [row for row, _ in records]
        if (at := header_row(rows, wanted)) is None:
            raise DataError(f"{file} is empty. Export it again.")
        width = len(rows[at])
        below = Counter(len(row) for row in rows[at + 1 :] if row)
        has_row_names = _has_row_names(lines[records[at][1] - 1 :], candidate, width)
        regular = width > 1 and (has_row_names or below[width] * 2 >= below.total())
        score = (names_found(rows[at], wanted), regular, candidate != " " and width)
        if best is None or score > best[0]:
            best = score, candidate, rows[:at], records[at], has_row_names
    _, found, above, (header, skip), has_row_names = best  # type: ignore[misc]
    note_title(above, file, notes)
    if found != "," and not separator:
        notes.remark(f"Fields are separated by {found!r}.")
    if has_row_names:
        header = [ROW_NAMES, *header]
        tell = notes.remark if lines[skip].startswith('"') else notes.warn
        tell(f"The header of {file} is one field short, so each row's first field is taken for its name, as in R.")
    return TextLayout(found, skip, *unique_names(header))


def _has_row_names(lines: list[str], separator: str, width: int) -> bool:
    """Whether the header, which is the first of `lines`, lacks a field for the row names that write.table adds."""
    # The last line may be cut short.
    body = [_with_doubled_quotes(line) for line in lines[1:-1] or lines[1:]]
    reader = csv.reader(body, delimiter=separator, skipinitialspace=separator != "\t")
    rows = [row for row in islice(reader, TOP_ROWS) if row]
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1].strip(SPACES) for row in rows):
        return False
    # Without R's quotes, a decimal comma in each row would look the same.
    is_quoted = lines[0].startswith('"') and body[0].startswith('"')
    return len({row[0] for row in rows}) == len(rows) and (is_quoted or separator != ",")


def _with_doubled_quotes(text: str) -> str:
    """write.table puts a backslash before a quote in a value."""
    return text.replace('\\"', '""')


def parse(text: str, layout: TextLayout, file: str, notes: Notes) -> pl.DataFrame:
    """Every field as text, and each row's LINE."""
    body = "".join(text.split("\n", layout.skip)[layout.skip :]).rstrip("\n")
    frame = _parse_regular(body, layout)
    return _parse_by_record(body, layout, file, notes) if frame is None else frame


def _parse_regular(body: str, layout: TextLayout) -> pl.DataFrame | None:
    """Quickly, if each line is one row with every field."""
    separator, width = layout.separator, len(layout.names)
    if not body or separator == " " or f'{separator} "' in body:
        return None
    schema = dict.fromkeys(layout.names, pl.String)
    try:
        frame = pl.read_csv((body + "\n").encode(), has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    inside = 0
    if '"' in body:
        inside = sum(frame.select(pl.all().str.count_matches(separator, literal=True).sum()).row(0))
    if len(frame) != body.count("\n") + 1 or body.count(separator) - inside != len(frame) * (width - 1):
        return None
    return frame.with_row_index(LINE, layout.skip + 1).select(pl.exclude(LINE), LINE)


def _parse_by_record(body: str, layout: TextLayout, file: str, notes: Notes) -> pl.DataFrame:
    width = len(layout.names)
    separator = layout.separator
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=separator != "\t", strict=True)
    rows, short, end = [], [], layout.skip
    try:
        for row in reader:
            line, end = end + 1, layout.skip + reader.line_num
            if not "".join(row).strip(SPACES):
                continue
            if "".join(row[width:]).strip(SPACES):
                raise too_many_fields(file, line, layout)
            if len(row) == 1 < width or (len(row) < width and separator == " "):
                raise DataError(
                    f"Line {line:,} of {file} holds only {separator.join(row)[:60]!r}, but the header has {width} "
                    f"fields. Complete the line or remove it.{_hint(layout)}"
                )
            if len(row) < width:
                short.append(line)
            rows.append([field or None for field in row[:width]] + [None] * (width - len(row)) + [line])
    except csv.Error as error:
        if '\\"' in body:
            return _parse_by_record(_with_doubled_quotes(body), layout, file, notes)
        raise DataError(
            f"The row at line {end + 1:,} of {file} cannot be read ({error}). Check that its quotes are closed, "
            "and that quotes inside a quoted field are doubled."
        ) from None
    if short:
        notes.warn(
            f"Line(s) {listing(short)} of {file} have fewer fields than the header. The last columns are taken "
            "as missing there; check that the file is complete."
        )
    schema = dict.fromkeys(layout.names, pl.String()) | {LINE: pl.get_index_type()}
    return pl.DataFrame(rows, schema=schema, orient="row")


def too_many_fields(file: str, line: int, layout: TextLayout) -> DataError:
    return DataError(
        f"Line {line:,} of {file} has more fields than the {len(layout.names)} of its header (line {layout.skip}). "
        f"Name every column, and put quotes around values that contain {layout.separator!r}.{_hint(layout)}"
    )


def _hint(layout: TextLayout) -> str:
    return f" {CAUSES}" if layout.separator == " " else ""
