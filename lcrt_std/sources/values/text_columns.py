"""Text columns as the numbers, truth values or labels they hold. The rules are the same for every source."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import narwhals as nw

from lcrt_std.errors import DataError, Notes, listing, plural
from lcrt_std.sources.engines.backends import Frame
from lcrt_std.sources.opened import Opened, Reading, Request
from lcrt_std.sources.values import spelling, typeset
from lcrt_std.sources.values.census import Census, CensusInEngine, Test, trimmed
from lcrt_std.sources.values.spelling import FALSE, MARKERS, MISSING, TRUE

# Labels that are not plain integers are compared one by one, up to this many. More are ids, and stay text.
MOST_COMPARED = 100_000
MOST_DOSES = 10


@dataclass(frozen=True)
class TextColumn:
    name: str
    alias: str
    need: str
    # Trimmed and in plain characters, if some of its numbers are typeset.
    respelled: nw.Expr | None = None


class _UnclearError(Exception):
    """The mark in its argument could be a decimal mark or a thousands separator."""


def _among(words: Sequence[str]) -> Test:
    return lambda text: text.is_in(list(words))


def _spelled(words: Sequence[str]) -> Test:
    return lambda text: text.str.to_lowercase().is_in(list(words))


def _matching(pattern: str) -> Test:
    return lambda text: text.str.contains(pattern)


def _present(text: nw.Expr) -> nw.Expr:
    return ~text.is_in(list(MISSING))


ANY_TEXT: dict[str, Test] = {"blank": _among([""]), "marked": _among(MISSING[1:]), "present": _present}
ANY_VALUE: dict[str, Test] = {
    "point": _matching(spelling.POINT_NUMBER),
    "whole": _matching(spelling.WHOLE),
    "code": _matching(spelling.CODE),
    "like": _matching(spelling.NUMBER_LIKE),
    "true_false": _spelled(["true", "false"]),
    "yes_no": _spelled(TRUE + FALSE),
    "arm": _spelled(spelling.TREATED + spelling.CONTROL),
    "typeset": typeset.is_typeset,
}


def read_text(
    opened: Opened, frame: Frame, columns: Sequence[TextColumn], request: Request, notes: Notes
) -> tuple[dict[str, nw.Expr], dict[str, str], dict[str, Reading]]:
    """Each column's value, by alias. By name, the stray words that kept one of need "any" as text, and its reading."""
    census, counts = _counted(opened, frame, columns, request)
    respelled = {
        alias: _respelled(alias, census, opened) for alias, count in counts.items() if count.get("typeset", 0) > 0
    }
    if respelled:
        columns = [replace(column, respelled=respelled.get(column.alias)) for column in columns]
        census, counts = _counted(opened, frame.with_columns(**respelled), columns, request)
    commas = {
        alias
        for alias, count in counts.items()
        if count.get("like", 0) > count.get("point", 0) and census.shows_decimal_comma(alias)
    }
    # Beside a column with decimal commas, 1.234 may be a thousand and more.
    foreign = replace(opened, style=replace(opened.style, seen_decimal=","))
    readers = [
        _Reader(column, counts[column.alias], census, foreign if commas - {column.alias} else opened, notes)
        for column in columns
    ]
    values = {reader.column.alias: reader.value() for reader in readers}
    strays = {reader.column.name: reader.stray for reader in readers if reader.stray}
    return values, strays, {reader.column.name: reader.reading for reader in readers}


def _counted(
    opened: Opened, frame: Frame, columns: Sequence[TextColumn], request: Request
) -> tuple[Census, dict[str, dict[str, int]]]:
    aliases = [column.alias for column in columns]
    if request.aggregates_only:
        ids = [column.alias for column in columns if column.name in request.ids]
        census: Census = CensusInEngine(opened.backend, frame, aliases, ids)
    else:
        census = Census(opened.backend, frame, aliases, opened.in_memory)
    tests = {column.alias: ANY_TEXT | ({} if _surely_text(column, census) else ANY_VALUE) for column in columns}
    return census, census.count(tests)


def _respelled(alias: str, census: Census, opened: Opened) -> nw.Expr:
    """Only the replacements that the column needs, since every later scan pays for them."""
    rules = list(typeset.replacements(opened.style.stated_decimal or ".").items())
    found = census.count({alias: {f"rule{at}": _matching(pattern) for at, (pattern, _) in enumerate(rules)}})[alias]
    text = plain = trimmed(alias, opened.backend)
    for at, (pattern, replacement) in enumerate(rules):
        if found[f"rule{at}"]:
            plain = plain.str.replace_all(pattern, replacement)
    return nw.when(text.str.contains(typeset.NUMBER)).then(plain).otherwise(text)


def _surely_text(column: TextColumn, census: Census) -> bool:
    if column.need != "label":
        return column.need == "text"
    text = census.sample[column.alias].str.strip_chars(spelling.SPACES)
    is_number = text.str.contains(spelling.NUMBER_LIKE) | text.str.contains(typeset.NUMBER)
    return bool((~text.is_in(MISSING) & ~is_number).any())


@dataclass
class _Reader:
    column: TextColumn
    counts: Mapping[str, int]
    census: Census
    opened: Opened
    notes: Notes
    stray: str | None = None
    reading: Reading = field(default_factory=Reading)

    def value(self) -> nw.Expr:
        need, counts = self.column.need, self.counts
        present = counts["present"]
        if "point" not in counts or (need == "label" and counts["like"] < present):
            return self._words()
        if present and present == counts["true_false" if need != "number" else "yes_no"]:
            if counts["true_false"] < present:
                self.notes.remark(f"In column {self.column.name!r}, yes is read as 1 and no as 0.")
            text = self._without(MISSING)
            return nw.when(~text.is_null()).then(_spelled(TRUE)(text))
        if counts["yes_no"] + counts["arm"] == present > 0 and need != "number":
            return self._merged(self._without(MISSING), spelling.folded)
        if need != "number" and present and not counts["like"]:
            return self._words()
        if need == "spare" and counts["code"] and counts["whole"] < present:
            return self._without(MISSING)
        try:
            decimal, pattern, readable = self._notation()
        except _UnclearError as unclear:
            if need in ("label", "spare"):
                return self._without(MISSING)
            raise self._unclear(unclear.args[0]) from None
        if readable < present:
            return self._not_all_numbers(pattern)
        is_code = need == "label" or (need == "any" and counts["code"] > 0)
        if is_code and counts["whole"] < present:
            return self._label(decimal)
        if need == "value" and not self.opened.style.untyped and present:
            self.notes.remark(f"Column {self.column.name!r} is text that holds numbers, and is read as numbers.")
        return self._numbers(decimal, counts["whole"] == present)

    def _without(self, missing: Sequence[str]) -> nw.Expr:
        """Trimmed, with the words in `missing` as null. Tidy columns are left alone, and cost nothing later."""
        alias, counts = self.column.alias, self.counts
        text = trimmed(alias, self.opened.backend) if counts["spaced"] else nw.col(alias).cast(nw.String)
        if self.column.respelled is not None:
            text = self.column.respelled
        found = [word for word in self._marks() if word in missing]
        sure = [word for word in found if word in MARKERS and self.opened.style.untyped]
        self.reading = replace(self.reading, missing=sure, doubtful=[word for word in found if word not in sure])
        if found and found != ["NA"]:
            self.notes.remark(f"In column {self.column.name!r}, {_shown(found)} is read as missing.")
        return nw.when(~text.is_in(["", *found])).then(text) if found or counts["blank"] else text

    def _marks(self) -> list[str]:
        marked = self.counts["marked"]
        return self.census.distinct(self.column.alias, ANY_TEXT["marked"], len(MISSING)) if marked else []

    def _words(self) -> nw.Expr:
        name, marks = self.column.name, self._marks()
        missing = MARKERS if self.opened.style.untyped else ()
        if lost := [word for word in marks if word in missing]:
            self.notes.warn(missing_among_words(name, lost))
        self.reading = replace(self.reading, is_words=True)
        if kept := [word for word in marks if word not in missing]:
            self.notes.warn(
                f"In the text column {name!r}, {_shown(kept)} is kept as a value. If it means missing, make it blank."
            )
        values = set(map(spelling.composed, self.census.values(self.column.alias)))
        if self.column.need == "value":
            self._check_units(values.difference(MISSING))
        if self.column.need == "label" and spelling.are_answers(values.difference(["", *missing])):
            return self._merged(self._without(missing), spelling.folded)
        if alike := _alike(sorted(values), lambda text: spelling.folded(text).rstrip(".,;") or text):
            self.notes.warn(
                f"Column {name!r} holds {_shown(alike[0])}, which look alike but count as different values. "
                "If they are the same, spell them the same."
            )
        return self._merged(self._without(missing), spelling.composed)

    def _check_units(self, values: set[str]) -> None:
        """A few values like 10 mg are doses; many are measurements."""
        found = [re.fullmatch(spelling.WITH_UNIT, value) for value in values]
        if len(values) < 2 or len({match and match["unit"] for match in found}) > 1 or not found[0]:
            return
        name = self.column.name
        held = f"Column {name!r} holds numbers with a unit, such as {min(values)!r}"
        remedy = f"Remove the unit if it is a quantity, or write factor({name})."
        if len(values) > MOST_DOSES:
            raise DataError(f"{held}. {remedy}")
        self.notes.warn(f"{held}, and is read as a factor. {remedy}")

    def _merged(self, value: nw.Expr, key: Callable[[str], str]) -> nw.Expr:
        """With one spelling for the values that have the same `key`."""
        result = value
        spellings: dict[str, str] = {}
        for same in _alike(self.census.values(self.column.alias), key):
            if same[0] not in MISSING:
                self.notes.remark(f"In column {self.column.name!r}, {_shown(same)} are read as one value.")
                result = nw.when(value.is_in(same)).then(nw.lit(spelling.composed(same[0]))).otherwise(result)
                spellings |= dict.fromkeys(same, spelling.composed(same[0]))
        self.reading = replace(self.reading, spellings=spellings)
        return result

    def _notation(self) -> tuple[str, str, int]:
        """The decimal mark, the pattern of a number, and how many values are one."""
        style, counts, alias = self.opened.style, self.counts, self.column.alias
        if mark := style.stated_decimal:
            pattern = f"{spelling.NUMBER[mark]}|{spelling.grouped(mark)}"
            return mark, pattern, self.census.count({alias: {"all": _matching(pattern)}})[alias]["all"]
        points_are_clear = style.seen_decimal == "." or (style.seen_decimal is None and style.separator != ";")
        if counts["whole"] == counts["like"] or (counts["point"] >= counts["like"] and points_are_clear):
            return ".", spelling.POINT_NUMBER, counts["point"]
        tests = {"comma": _matching(spelling.COMMA_NUMBER)}
        for word, mark in (("points", "."), ("commas", ",")):
            tests[word] = _matching(spelling.with_mark(mark))
            tests[f"unclear_{word}"] = _matching(spelling.maybe_thousands(mark))
        found = self.census.count({alias: tests})[alias]
        if found["commas"] <= found["points"]:
            if 0 < found["points"] == found["unclear_points"] and not points_are_clear:
                raise _UnclearError(".")
            return ".", spelling.POINT_NUMBER, counts["point"]
        if style.seen_decimal != ",":
            if found["commas"] == found["unclear_commas"]:
                raise _UnclearError(",")
            if found["commas"] * 2 < counts["present"] and (style.seen_decimal or style.separator != ";"):
                return ".", spelling.POINT_NUMBER, counts["point"]
        return ",", spelling.COMMA_NUMBER, found["comma"]

    def _unclear(self, mark: str) -> DataError:
        value, place = self.census.first(self.column.alias, _matching(spelling.maybe_thousands(mark)))
        remedy = (
            "Give the decimal mark with decimal= (--decimal)."
            if self.opened.style.separator
            else "Store the column as numbers."
        )
        return DataError(
            f"Column {self.column.name!r} holds {value!r} in {place}, which could be {value.replace(mark, '')} or a "
            f"fraction. {remedy}"
        )

    def _not_all_numbers(self, pattern: str) -> nw.Expr:
        column, counts = self.column, self.counts
        if column.need == "label" or (column.need != "number" and not self._mostly_numbers()):
            return self._words()

        def is_stray(text: nw.Expr) -> nw.Expr:
            return _present(text) & ~text.str.contains(pattern)

        value, place = self.census.first(column.alias, is_stray)
        count = self.census.count({column.alias: {"stray": is_stray}})[column.alias]["stray"]
        self.stray = f"Column {column.name!r} holds {value[:60]!r} in {place}, which is not a number"
        self.stray += f" ({plural(count, 'such row')} of {counts['present']:,})."
        if column.need in ("any", "spare"):
            return self._without(MISSING)
        remedy = "Correct it, or leave it blank if it is missing."
        if self.opened.style.separator and re.fullmatch(r"[-+0-9]+([., '\xa0][0-9]+)+", value):
            remedy += " For decimal commas or thousands separators, give the decimal mark with decimal= (--decimal)."
        elif column.need == "value":
            remedy += f" If the values are categories, write factor({column.name})."
        raise DataError(f"{self.stray} {remedy}")

    def _mostly_numbers(self) -> bool:
        """By rows, or by distinct values: a laboratory result may be below its limit in most rows."""
        if self.counts["like"] * 2 >= self.counts["present"]:
            return True
        alias, like = self.column.alias, ANY_VALUE["like"]
        numbers = self.census.distinct(alias, like, 1_000)
        return len(numbers) > len(self.census.distinct(alias, lambda text: _present(text) & ~like(text), 1_000))

    def _label(self, decimal: str) -> nw.Expr:
        """Numbers if that merges no two labels and keeps their order, since a period may be used as a number."""
        if self.column.alias in self.census.withheld:
            return self._without(MISSING)
        found = self.census.distinct(self.column.alias, _present, MOST_COMPARED)
        plain = all(re.match(spelling.NUMBER[decimal], text) for text in found)
        if len(found) == MOST_COMPARED or not plain or not spelling.are_distinct_numbers(found):
            return self._without(MISSING)
        numbers = {text: float(text.replace(",", ".")) for text in found}
        self.reading = replace(self.reading, spellings=numbers)
        if self.counts["code"]:
            self.notes.remark(zeros_dropped(self.column.name))
        value = self._numbers(decimal, False)
        return value.cast(nw.Int64) if all(number.is_integer() for number in numbers.values()) else value

    def _numbers(self, decimal: str, whole: bool) -> nw.Expr:
        text = self._without(MISSING)
        self.reading = replace(self.reading, is_numerals=whole or bool(self.reading.spellings))
        if whole:
            return text.cast(nw.Int64)
        if self.opened.style.stated_decimal:
            text = text.str.replace_all(spelling.GROUP_MARKS[decimal], "")
        elif decimal == "," and self.opened.style.separator in (";", "\t"):
            self.notes.remark("Numbers are read with a decimal comma.")
        elif decimal == ",":
            self.notes.warn(f"Column {self.column.name!r} is read as numbers with a decimal comma.")
        return (text.str.replace_all(",", ".", literal=True) if decimal == "," else text).cast(nw.Float64)


def zeros_dropped(name: str) -> str:
    return f"Column {name!r} is read as numbers, without its leading zeros."


def missing_among_words(name: str, marks: Sequence[str]) -> str:
    return f"In the text column {name!r}, {_shown(marks)} is read as missing. If it is a real value, rename it."


def _shown(words: Sequence[str]) -> str:
    return listing([repr(word) for word in words])


def _alike(values: Sequence[str], key: Callable[[str], str]) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for value in values:
        groups.setdefault(key(value), []).append(value)
    return [same for same in groups.values() if len(same) > 1]
