"""Two-valued columns as 0 and 1, however they are spelled."""

from dataclasses import dataclass
from typing import Any

import narwhals as nw

from lcrt_std.errors import DataError, label, listing
from lcrt_std.sources.table import Table

YES = frozenset({"1", "1.0", "yes", "y", "true", "t", "intervention", "treatment", "treated"})
NO = frozenset({"0", "0.0", "no", "n", "false", "f", "control", "untreated"})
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
    if positive is None and kind == "number":
        return Coding(column.cast(nw.Float64))
    if positive is None and kind == "boolean":
        return Coding(column.cast(nw.Int32).cast(nw.Float64), (True,), (False,))
    values = table.distinct(name, MOST_SPELLINGS + 1)
    held = f"Column {name!r} holds {listing([repr(value) for value in values])}."
    if positive is None:
        ones = [value for value in values if _folded(value) in YES]
        if not {_folded(value) for value in values} <= YES | NO or len(values) > MOST_SPELLINGS:
            remedy = f"Say which value is 1 with {option}= (--{option})." if option else "Recode it as 0 and 1."
            raise DataError(f"{held} {remedy}")
    else:
        ones = [value for value in values if _folded(value) == _folded(positive)]
        if not ones and values:
            raise DataError(f"{held} None is {option}={positive!r}; name one of them.")
        if len({_folded(value) for value in values}) > 2 or len(values) > MOST_SPELLINGS:
            raise DataError(f"{held} It must have two values; recode it, or keep two with a filter.")
    is_one = nw.any_horizontal(*(column == nw.lit(one) for one in ones), ignore_nulls=False) if ones else None
    value = (column != column if is_one is None else is_one).cast(nw.Int32).cast(nw.Float64)
    return Coding(value, tuple(ones), tuple(value for value in values if value not in ones))


def _folded(value: Any) -> str:
    return label(value).strip().casefold()
