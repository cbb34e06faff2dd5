"""R's write.table separates fields with spaces, yet leaves date-times unquoted and, with na = "", fields empty."""

import re

from lcrt_std.errors import DataError, Notes

QUOTED = r'"(?:[^"\\]|\\.|"")*"'
DATE_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d(?::\d\d(?:[.,]\d+)?)?"
FIELD = re.compile(rf" ({QUOTED}(?= |$)|{DATE_TIME}(?= |$)|[^ ]*)")
CAUSES = "With spaces between fields, a date with a time needs quotes, and a missing value must be written as NA."
REMEDY = "In R, save the table with write.csv."


def with_fields_quoted(text: str, is_whole: bool, file: str, notes: Notes) -> str:
    """`text` with quotes around such fields, if every line then fits the header. Other text is left as it is."""
    header, _, body = text.partition("\n")
    names = _fields(header)
    if len(names) < 2 or "" in names or re.search(r"[,;|\t]", re.sub(QUOTED, "", header)):
        return text
    if not re.search(f"{DATE_TIME}|  |^ | $", body, re.MULTILINE):
        return text
    lines = body.split("\n") if is_whole else body[: 2**18].split("\n")[:-1]
    fields = [_fields(line) for line in lines]
    rows = [row for row in fields if row]
    if not any(_needs_quotes(field) for row in rows for field in row):
        return text
    widths = {len(row) for row in rows}
    are_named = len({row[0] for row in rows}) == len(rows) and all(row[0] for row in rows)
    if widths != {len(names)} and not (widths == {len(names) + 1} and are_named and any(row[-1] for row in rows)):
        return text
    if not is_whole:
        raise DataError(f"{file} is too large to mend. {CAUSES} {REMEDY}")
    if widths == {len(names)} and are_named and all(sum(map(_is_date_time, row[1:])) == 1 for row in rows):
        raise DataError(
            f"{file} has either a date with a time in one column, or row names and a column for each. {CAUSES} {REMEDY}"
        )
    notes.remark(f"In {file}, a date and the time after it are one field, and an extra space marks a missing value.")
    mended = (" ".join(f'"{field}"' if _needs_quotes(field) else field for field in row) for row in fields)
    return "\n".join([header, *mended])


def _fields(line: str) -> list[str]:
    return FIELD.findall(" " + line) if line else []


def _is_date_time(field: str) -> bool:
    return bool(re.fullmatch(DATE_TIME, field))


def _needs_quotes(field: str) -> bool:
    return not field or _is_date_time(field)
