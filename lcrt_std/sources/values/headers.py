"""Finding the row of column names, and the column that a name means."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from lcrt_std.errors import DataError, Notes, listing, plural, suggestion
from lcrt_std.sources.opened import ORIGIN, Request
from lcrt_std.sources.values.spelling import SPACES, folded

# A header is looked for in this many rows.
TOP_ROWS = 100
Row = Sequence[str | None]


def matches(name: str, available: Sequence[str]) -> list[int]:
    """Positions of the columns called `name`, or failing that, of those that differ only in case or spaces."""
    exact = [at for at, other in enumerate(available) if other == name]
    return exact or [at for at, other in enumerate(available) if folded(other) == folded(name)]


def exact_position(name: str, available: Sequence[str]) -> int:
    """For a caller that goes on to use the name in its own expressions."""
    if name not in available:
        raise no_such_column(name, available)
    return position_of(name, available, Notes())


def no_such_column(name: str, available: Sequence[str]) -> DataError:
    shown = [other for other in available if other != ORIGIN]
    return DataError(f"There is no column {name!r}.{suggestion(name, shown)} The columns are {listing(shown, 30)}.")


def position_of(name: str, available: Sequence[str], notes: Notes, repeated: Collection[str] = ()) -> int:
    found = matches(name, available)
    if not found:
        raise no_such_column(name, available)
    actual = available[found[0]]
    if len(spellings := list(dict.fromkeys(repr(available[at]) for at in found))) > 1:
        raise DataError(f"Column {name!r} could be {' or '.join(spellings)}; spell it as the one you mean.")
    if len(found) > 1 or actual in repeated:
        raise DataError(f"More than one column is called {actual!r}; rename one.")
    if actual != name:
        notes.remark(f"Column {actual!r} is taken for {name!r}.")
    return found[0]


def needs_by_column(request: Request, available: Sequence[str]) -> dict[str, str]:
    """The request under the table's own names, without those it lacks."""
    needs = {name: request.others for name in available if request.others and name != ORIGIN}
    for pattern, need in request.patterns.items():
        needs |= {name: need for name in available if in_place_of_star(pattern, name)}
    for name, need in reversed(list(request.needs.items())):
        needs |= {available[at]: need for at in matches(name, available)}
    return needs


def in_place_of_star(pattern: str, name: str) -> str | None:
    """The part of `name` that the * of `pattern` stands for, if it matches in any letter case."""
    before, _, after = pattern.partition("*")
    found = re.fullmatch(f"{re.escape(before)}(.+){re.escape(after)}", name, re.IGNORECASE)
    return found[1] if found and name != ORIGIN else None


def names_found(row: Row, wanted: Iterable[str]) -> int:
    return len({folded(cell) for cell in row if cell} & set(map(folded, wanted)))


def header_row(rows: Sequence[Row], wanted: Collection[str]) -> int | None:
    """The row with most of the `wanted` names, or else the first that is about as full as the rows of data."""
    filled = [sum(bool(cell and cell.strip(SPACES)) for cell in row) for row in rows]
    if not any(filled):
        return None
    found = [names_found(row, wanted) if count else 0 for row, count in zip(rows, filled)]
    if max(found) > 1:
        return found.index(max(found))
    usual = Counter(count for count in filled if count).most_common(1)[0][0]
    return next(at for at, count in enumerate(filled) if count >= 0.75 * usual)


def note_title(rows: Sequence[Row], place: str, notes: Notes) -> None:
    """`rows` are those above the header."""
    if titles := [text for row in rows if (text := " ".join(filter(None, row)).strip(SPACES))]:
        notes.remark(f"Skipped {plural(len(titles), 'line')} above the header of {place}, from {titles[0][:60]!r}.")


def unique_names(header: Row) -> tuple[list[str], frozenset[str]]:
    """A distinct name for each column, and the names that were repeated."""
    given = [(cell or "").strip(SPACES) for cell in header]
    names: dict[str, None] = {}
    for number, name in enumerate(given, 1):
        if not name or name in names:
            name = f"{name or 'column'}_{number}"
            while name in names or name in given:
                name += "_"
        names[name] = None
    return list(names), frozenset(name for name, count in Counter(given).items() if name and count > 1)


def align(headers: Sequence[Sequence[str]], files: Sequence[str], request: Request, notes: Notes) -> list[list[str]]:
    """Each file's names, spelled as the first file to have them does. A column in use must be in all."""
    known: list[str] = []
    aligned = []
    for header in headers:
        spare = [name for name in known if name not in header]
        names = []
        for name in header:
            if name not in known and len(found := matches(name, spare)) == 1:
                name = spare.pop(found[0])
            names.append(name)
        known += [name for name in names if name not in known]
        aligned.append(names)
    used = needs_by_column(request.without_others(), known)
    for names, file in zip(aligned, files):
        if lacking := [name for name in used if name not in names]:
            raise DataError(
                f"{file} has no column {lacking[0]!r}, which other files have. Add it, or leave that file out."
            )
        if request.others and (lacking := [name for name in known if name not in names]):
            notes.warn(f"Column(s) {listing(lacking)} are not in every file, and are missing in the others' rows.")
    return aligned
