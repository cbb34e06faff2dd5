"""Two-valued columns as 0 and 1, however they are spelled."""

import re
from dataclasses import dataclass
from typing import Any

import narwhals as nw

from lcrt_std.errors import DataError, label, listing
from lcrt_std.sources import spelling
from lcrt_std.sources.table import Table

YES = frozenset({"1", *spelling.TRUE, *spelling.TREATED})
NO = frozenset({"0", *spelling.FALSE, *spelling.CONTROL})
MOST_SPELLINGS = 12


@dataclass(frozen=True)
class Coding:
    """`value` is a double. Numbers pass through unchecked, for the scan to refuse any but 0 and 1."""

    value: nw.Expr
    ones: tuple[Any, ...] = (1,)
    zeros: tuple[Any, ...] = (0,)

    def describe(self) -> str:
        return f"{listing(self.ones)} = 1, {listing(self.zeros)} = 0"


def binary_coding(table: Table, name: str, positive: Any, option: str | None) -> Coding:
    """`positive` is the value the user named as 1, with the argument `option`, or None."""
    column, kind = table.column(name), table.kinds[name]
    meanings = table.value_labels.get(name, {})

    def shown(value: Any) -> Any:
        return f"{label(value)} ({meanings[value]})" if value in meanings else value

    if positive is None and kind == "number":
        if _folded(meanings.get(0)) in YES and _folded(meanings.get(1)) in NO:
            remedy = f"Say which is meant as 1 with {option}= (--{option})." if option else "Recode it."
            raise DataError(f"Column {name!r} is labelled {shown(0)}, {shown(1)}, the reverse of the usual. {remedy}")
        return Coding(column.cast(nw.Float64), (shown(1),), (shown(0),))
    if positive is None and kind == "boolean":
        return Coding(column.cast(nw.Int32).cast(nw.Float64), (True,), (False,))
    values = table.distinct(name, MOST_SPELLINGS + 1)
    spellings = {_folded(value) for value in values}
    held = f"Column {name!r} holds {listing([repr(v) if isinstance(v, str) else shown(v) for v in values])}."
    if positive is None:
        ones = [value for value in values if _folded(value) in YES]
        # "Intervention" beside "Treatment" may be two arms.
        arms = max(len(spellings.intersection(words)) for words in (spelling.TREATED, spelling.CONTROL))
        if not spellings <= YES | NO or arms > 1 or len(values) > MOST_SPELLINGS:
            remedy = f"Say which value is 1 with {option}= (--{option})." if option else "Recode it as 0 and 1."
            raise DataError(f"{held} {remedy}")
    else:
        wanted = _folded(positive)
        ones = [value for value in values if _folded(value) == wanted]
        ones = ones or [value for value in values if value in meanings and _folded(meanings[value]) == wanted]
        if kind == "boolean" and wanted in YES | NO:
            ones = [value for value in values if value == (wanted in YES)]
        if not ones and values:
            raise DataError(f"{held} None is {option}={positive!r}; name one of them.")
        if len(spellings) > 2 or len(values) > MOST_SPELLINGS:
            raise DataError(f"{held} It must have two values; recode it, or keep two with a filter.")
    is_one = nw.any_horizontal(*(column == nw.lit(one) for one in ones), ignore_nulls=False) if ones else None
    value = (column != column if is_one is None else is_one).cast(nw.Int32).cast(nw.Float64)
    return Coding(value, tuple(map(shown, ones)), tuple(shown(value) for value in values if value not in ones))


def _folded(value: Any) -> str:
    return re.sub(r"^(-?\d+)\.0+$", r"\1", spelling.folded(label(value)))
