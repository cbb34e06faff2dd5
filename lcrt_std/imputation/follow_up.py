"""Which of a person's visits are due, which jump to reference, and what the user is told of them."""

import datetime as dt
from bisect import bisect_right
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import DataError, Notes, label, listing, plural


def last_positions(values: Sequence[Any], periods: Sequence[Any], column: str) -> Array:
    """Where in `periods` each of the `values` of until= lies. A null is the end, and -1 is before the first."""
    by_name = {label(period): at for at, period in enumerate(periods)}

    def position(value: Any) -> int:
        if value is None:
            return len(periods) - 1
        if isinstance(value, bool):
            raise DataError(
                f"Column {column!r} holds true and false. It must hold each person's last period alive, or be "
                "missing for those alive at the end."
            )
        if label(value) in by_name:
            return by_name[label(value)]
        is_like = all(isinstance(one, Real) for one in (value, *periods)) or (
            isinstance(value, dt.date) and all(type(period) is type(value) for period in periods)
        )
        if not is_like or list(periods) != sorted(periods):
            raise DataError(
                f"Column {column!r} holds {label(value)}, which is none of the periods {listing(periods)}. It must "
                "hold each person's last period alive, or be missing for those alive at the end."
            )
        return bisect_right(periods, value) - 1

    found = {value: position(value) for value in dict.fromkeys(values)}
    return np.array([found[value] for value in values], np.int64)


def changing_last_period(column: str, where: str) -> DataError:
    return DataError(f"Column {column!r} has two values for {where}. Give each person one last period.")


def seen_after_last_period(column: str, outcome: str, where: str) -> DataError:
    return DataError(
        f"{outcome!r} is observed for {where}, which is after the last period alive that column {column!r} gives. "
        "Correct one of them."
    )


def not_a_mark(column: str, value: Any) -> DataError:
    return DataError(f"Column {column!r} holds {label(value)}. Mark who jumps to reference with 1, and others with 0.")


def endings(period: Array, last: Array, periods: int) -> list[Array]:
    """Predictors: that the person does not live to the end, and that this visit is then the last."""
    is_early = np.broadcast_to(last < periods - 1, np.broadcast_shapes(period.shape, last.shape))
    return [is_early, is_early & (period == last)]


def after_last_seen(seen: Array) -> Array:
    """(person, period): the visits with none seen at or after them."""
    return ~np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]


def warn_of_unobserved_arms(periods: Sequence[Any], outcome: str, rows: int, notes: Notes) -> None:
    notes.warn(
        f"In period(s) {listing(periods)} one arm or both have no observed {outcome!r}, so {plural(rows, 'row')} "
        "there cannot be imputed and stay missing."
    )


def warn_of_empty_cells(count: int, notes: Notes) -> None:
    if count:
        notes.warn(
            f"Nobody is imputed in the {plural(count, 'cluster-period')} without any row. If visits were due "
            "there, add one person's row that states the treatment."
        )


def since_joining(listed: Array, held: Array, people: Array, closed: bool, notes: Notes) -> Array:
    """(person, period): the visits from enrolment on. `held` marks the cells of the person's cluster that have rows."""
    late = int(people @ (listed.argmax(axis=1) > held.argmax(axis=1)))
    if closed or not late:
        return np.ones(listed.shape, bool)
    notes.warn(
        f"The cohort looks open: for {plural(late, 'person', 'people')} the first row comes after the cluster's "
        "first period, and nothing is imputed before it. If everyone was enrolled from the start, pass "
        "closed=True (--closed)."
    )
    return np.logical_or.accumulate(listed, axis=1)
