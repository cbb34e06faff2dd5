"""Labels that are times, which two parts may hold in different types or spellings."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from lcrt_std.errors import DataError, label
from lcrt_std.sources.values.period_names import DAY_ORDERS, first_days, is_date, is_numeral
from lcrt_std.sources.values.spelling import folded


def moment_of(value: Any) -> datetime | None:
    """Of a date, a time, or text that spells one in the ISO manner."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if not isinstance(value, str) or is_numeral(value):
        return None
    try:
        return datetime.fromisoformat(value.replace(" UTC", "Z"))
    except ValueError:
        return None


def as_times(values: Sequence[Any]) -> dict[Any, date] | None:
    """Each as a date, or as a time if any has a clock. None unless they are all times without a zone."""
    moments = {value: moment for value in values if (moment := moment_of(value)) and not moment.tzinfo}
    if len(moments) < len(set(values)):
        return None
    if any(isinstance(value, datetime) or moment != moment_of(moment.date()) for value, moment in moments.items()):
        return dict(moments)
    return {value: moment.date() for value, moment in moments.items()}


def refuse_doubles(name: str, first: Sequence[Any], second: Sequence[Any], is_period: bool) -> None:
    """Refuse labels of two parts that differ, but may be one time or one number stored in two ways."""
    zoned = [{bool(moment.tzinfo): value for value in part if (moment := moment_of(value))} for part in (first, second)]
    if all(zoned) and not zoned[0].keys() & zoned[1].keys():
        one, other = (label(value) for part in zoned for value in part.values())
        raise DataError(
            f"Column {name!r} holds {one} in one part and {other} in the other. Only one has a time zone, so they "
            "cannot be matched. Store the column in one way in all parts, such as dates."
        )
    labels: dict[Any, list[Any]] = {}
    for value in dict.fromkeys([*first, *second]):
        for meaning in _meanings(value, is_period):
            labels.setdefault(meaning, []).append(value)
    parts = set(first), set(second)
    # Labels that one part holds side by side would be apart in the whole table too.
    for same in (same for same in labels.values() if not any(part.issuperset(same) for part in parts)):
        if is_period or isinstance(same[0], str) or float(np.float32(same[0])) in same:
            raise DataError(
                f"Column {name!r} holds {label(same[0])} in one part and {label(same[-1])} in the other, which look "
                "like one value stored in two ways. Give the column one type and spelling in all parts."
            )


def _meanings(value: Any, is_period: bool) -> list[Any]:
    """Two labels that share one of these may be the same."""
    if isinstance(value, float):
        # Above this, single precision does not even tell whole numbers apart.
        return [float(np.float32(value))] if abs(value) < 2**24 else []
    if not isinstance(value, str):
        return []
    if moment := moment_of(value):
        clock = moment.replace(tzinfo=None)
        return [*((order, clock) for order in DAY_ORDERS), *([moment.astimezone(UTC)] if moment.tzinfo else [])]
    days = first_days([folded(value)])[0] if is_period and is_date(value) else {}
    return [(order, moment_of(day)) for order, day in days.items()]
