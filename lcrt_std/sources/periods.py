"""Putting periods in order of time."""

import re
from collections.abc import Sequence
from typing import Any

from lcrt_std.errors import DataError, label, listing


def order_periods(
    values: Sequence[Any], column: str, given: Sequence[Any] | None, declared: Sequence[str] | None = None
) -> tuple[list[Any], bool]:
    """The distinct `values`, earliest first, and whether that order is known rather than alphabetical.

    `given` is the user's period_order; `declared` the levels of an Enum column.
    """
    if given is not None:
        rank = {label(period): index for index, period in enumerate(given)}
        if absent := [value for value in values if label(value) not in rank]:
            raise DataError(f"period_order leaves out {listing(absent)} of column {column!r}; list them all.")
        return sorted(values, key=lambda value: rank[label(value)]), True
    if not all(isinstance(value, str) for value in values):
        return sorted(values), True
    if len({re.sub(r"\d+", "0", value) for value in values}) == 1:
        return sorted(values, key=lambda value: [int(n) for n in re.findall(r"\d+", value)]), True
    if declared:
        return sorted(values, key=declared.index), True
    return sorted(values), False


def require_order(known: bool, periods: Sequence[Any], column: str | None, purpose: str) -> None:
    if not known:
        raise DataError(
            f"{purpose} needs the order of the periods in column {column!r}, which cannot be told from "
            f"{listing(periods)}. List them, earliest first, in period_order= (--period-order)."
        )
