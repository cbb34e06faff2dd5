"""Putting periods in order of time."""

import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

from lcrt_std.errors import DataError, label, listing
from lcrt_std.sources.values.period_names import months_alone, readings
from lcrt_std.sources.values.spelling import folded


def order_periods(
    values: Sequence[Any], column: str, given: Sequence[Any] | None, declared: Sequence[str] | None = None
) -> tuple[list[Any], bool]:
    """The distinct `values`, earliest first, and whether that order is known rather than a guess.

    `given` is the user's period_order; `declared` the levels of an Enum column.
    """
    if given is not None:
        return _as_given(values, column, given), True
    if len(values) < 2 or not all(isinstance(value, str) for value in values):
        return sorted(values), True
    values = sorted(values, key=_natural)
    names = [folded(value) for value in values]
    months = months_alone(names)
    found = [months[0]] if months else readings(names)
    orders = [[value for _, value in sorted(zip(keys, values))] for keys in found]
    agreed = all(order == orders[0] for order in orders) and all(len(set(keys)) == len(values) for keys in found)
    if orders and agreed and (not months or months[1]):
        return orders[0], True
    if declared:
        return sorted(values, key=declared.index), True
    return orders[0] if orders else values, False


def time_ranks(groups: Sequence[Sequence[str]], declared: Sequence[Sequence[str]]) -> dict[str, int] | None:
    """Each name's place in time, by the rules of `order_periods`, or None if that is not known.

    `groups` are the values of the columns that are compared. Only across them may two names mean one period.
    """
    values = sorted({value for group in groups for value in group})
    names = [folded(value) for value in values]
    if len(values) < 2:
        return dict.fromkeys(values, 0)
    months = months_alone(names)
    rankings = []
    for keys in [months[0]] if months else readings(names):
        places = {key: at for at, key in enumerate(sorted(set(keys)))}
        rankings.append({value: places[key] for value, key in zip(values, keys)})
    if rankings and all(ranks == rankings[0] for ranks in rankings) and (not months or months[1]):
        ranks = rankings[0]
        if all(len({ranks[value] for value in group}) == len(group) for group in groups):
            return ranks
    orders = [[level for level in levels if level in values] for levels in declared if set(values) <= set(levels)]
    if orders and all(order == orders[0] for order in orders):
        return {value: at for at, value in enumerate(orders[0])}
    return None


def _natural(text: str) -> tuple[list[Any], str]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", text.casefold()))], text


def _as_given(values: Sequence[Any], column: str, given: Sequence[Any]) -> list[Any]:
    rank = {}
    for value in values:
        places = places_in(given, value)
        if len(places) > 1:
            raise DataError(f"period_order lists {label(value)} more than once; list each period of {column!r} once.")
        if places:
            rank[value] = places[0]
    absent = [value for value in values if value not in rank]
    absent = absent or [value for value in values if list(rank.values()).count(rank[value]) > 1]
    if absent:
        raise DataError(f"period_order leaves out {listing(sorted(absent))} of column {column!r}; list them all.")
    return sorted(values, key=rank.__getitem__)


def places_in(given: Sequence[Any], value: Any) -> list[int]:
    """Where the user's period_order names the period `value`."""
    exact = [at for at, period in enumerate(given) if label(period).strip() == label(value)]
    return exact or [at for at, period in enumerate(given) if _means(period, value)]


def _means(period: Any, value: Any) -> bool:
    """Whether an entry of period_order, which from the command line is text, is the period `value`."""
    text = label(period).strip()
    try:
        if isinstance(value, date):
            moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
            return datetime.fromisoformat(text) == moment
        if isinstance(value, int | float) and not isinstance(value, bool):
            # A period stored in single precision is not exactly the number typed.
            tolerance = 0 if float(value).is_integer() else 1e-7
            return math.isclose(float(text.replace(",", ".")), value, rel_tol=tolerance)
    except ValueError:
        return False
    return folded(text) == folded(label(value))


def require_order(known: bool, periods: Sequence[Any], column: str | None, purpose: str) -> None:
    if not known:
        raise DataError(
            f"{purpose} needs the order of the periods in column {column!r}, which cannot be told from "
            f"{listing(periods)}. List them, earliest first, in period_order= (--period-order)."
        )
