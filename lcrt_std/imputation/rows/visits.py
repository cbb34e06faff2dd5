"""The visits that take part in an imputation, and the units that they belong to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array

Unit = Literal["cluster", "cell", "person", "row"]


@dataclass(frozen=True)
class Ended:
    """What until= left out. `counts` has the people who did not live to the end, and their later visits."""

    rows: Array  # (row after a person's last period,): its place in the table
    counts: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Visits:
    """One entry for each row that takes part, sorted so that the input's order cannot matter.

    `row` is its place in the table. `group` numbers the combinations of period, arm and implementation.
    """

    row: Array  # (visit,)
    cluster: Array  # (visit,)
    period: Array  # (visit,)
    arm: Array  # (visit,)
    group: Array  # (visit,)
    person: Array | None  # (visit,)
    periods: list[Any]
    group_codes: Array  # (group,): its `mean_code`
    endings: list[Array]  # each (visit,): the predictors that until= gives
    ended: Ended
    strata: list[Array]  # each (visit,): the predictors that strata= or probability= gives
    exposure: Array  # (visit,): 0 throughout, unless effects are wanted by exposure time

    @cached_property
    def cell(self) -> Array:
        return renumbered(self.cluster * (int(self.period.max()) + 1) + self.period)

    @cached_property
    def log_size(self) -> Array:
        sizes = np.bincount(self.cell)
        return np.log(sizes / sizes.mean())[self.cell]

    def units(self, level: Unit) -> Array | None:
        """Each row's unit at a level; None for rows themselves."""
        return None if level == "row" else getattr(self, level)


def renumbered(codes: Array) -> Array:
    """The same groups as 0, 1, ... without gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def group_means(values: Array, groups: Array) -> Array:
    return np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)


def known_rows(known: Array, units: Array, count: int) -> Array:
    """For each unit a row where `known` holds, or -1."""
    found = np.full(count, -1)
    found[units[known]] = np.flatnonzero(known)
    return found


def taken(column: pl.Series, rows: Array) -> pl.Series:
    """The values at `rows`, with a null for -1."""
    return column.alias("").gather(pl.Series(rows).replace(-1, None)).alias(column.name)


def is_constant(column: pl.Series, units: Array) -> bool:
    """Whether a value repeats within some unit, and none changes within any."""
    column = column.alias("")
    known = column.is_not_null().to_numpy()
    example = known_rows(known, units, int(units.max()) + 1)
    return bool(known.sum() > (example >= 0).sum() and (taken(column, example[units]) == column).all())


def is_personal(column: pl.Series, person: Array, period: Array) -> bool:
    """Whether it is a baseline value: the same at all of a person's visits, or recorded in one period only."""
    recorded = period[column.is_not_null().to_numpy()]
    return bool(len(recorded)) and (recorded.min() == recorded.max() or is_constant(column, person))
