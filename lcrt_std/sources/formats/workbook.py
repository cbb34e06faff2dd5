"""Excel and OpenDocument workbooks. Cells are read as text, since a column may hold any mixture of types."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, Notes
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.formats.database import choose
from lcrt_std.sources.opened import ORIGIN, Opened, Request, Source, Style
from lcrt_std.sources.values.headers import TOP_ROWS, header_row, names_found, note_title, unique_names
from lcrt_std.sources.values.spelling import SPACES

ERRORS = {"NA": "#N/A", "Div0": "#DIV/0!", "Name": "#NAME?"}


def read_workbook(path: Path, source: Source, request: Request, notes: Notes) -> Opened:
    import fastexcel

    book = fastexcel.read_excel(path.read_bytes())
    sheet = _sheet(book, path.name, source.sheet, request, notes)
    place = f"sheet {sheet!r} of {path.name}"
    cells = _cells(book, sheet)
    top = cells.head(TOP_ROWS).rows()
    if (at := header_row(top, request.needs)) is None:
        raise DataError(f"There is nothing in {place}. Choose another with sheet= (--sheet).")
    note_title(top[:at], place, notes)
    names, repeated = unique_names(top[at])
    origin = pl.format("row {} of {}", pl.int_range(pl.len()) + at + 2, pl.lit(place)).alias(ORIGIN)
    filled = pl.any_horizontal(pl.exclude(ORIGIN).str.strip_chars(SPACES).fill_null("") != "")
    rows = cells.slice(at + 1).rename(dict(zip(cells.columns, names))).with_columns(origin).filter(filled)
    # Cells that hold numbers always come with a decimal point.
    return Opened(rows.lazy(), Polars(), Style(untyped=True), True, repeated)


def _sheet(book: Any, file: str, wanted: str | int | None, request: Request, notes: Notes) -> str:
    names = book.sheet_names
    if wanted is not None:
        by_number = str(wanted).isdecimal() and (isinstance(wanted, int) or wanted not in names)
        if by_number and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        return choose(names, str(wanted), "sheet", file)
    if len(names) == 1:
        return names[0]
    scores = {}
    for name in names:
        top = book.load_sheet(name, header_row=None, n_rows=TOP_ROWS, dtypes="string").to_polars().rows()
        if top:
            scores[name] = max(names_found(row, request.needs) for row in top)
    chosen = choose([name for name in scores if scores[name] == max(scores.values())], None, "sheet", file)
    notes.remark(f"Sheet {chosen!r} of {file} is read, as the one with the columns in use.")
    return chosen


def _cells(book: Any, sheet: str) -> pl.DataFrame:
    def load(dtype: str) -> Any:
        return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)

    batch, errors = load("string").to_arrow_with_errors()
    if not batch.num_rows:
        return pl.DataFrame()
    columns = []
    for text, exact in zip(pl.DataFrame(batch), load("float").to_polars()):
        # The library rounds numbers to nine decimals when it writes them as text.
        rounded = (text.cast(pl.Float64, strict=False) != exact).fill_null(False)
        text = exact.cast(pl.String).zip_with(rounded, text)
        columns.append(text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "$1"))
    # It also blanks error cells, which would pass for missing values.
    for error in errors.errors if errors else ():
        row, column = error.offset_position
        kind = re.search(r"Error\((\w+)\)", error.detail)
        columns[column][row] = ERRORS.get(kind[1], f"#{kind[1].upper()}!") if kind else "#VALUE!"
    return pl.DataFrame(columns)
