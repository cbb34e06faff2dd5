"""Imputations as plain data: the incomplete table once, and only the values that each imputation fills in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.record import Record, describe_values


def replacing(count: int, rows: Array) -> pl.Series:
    """Positions in a column of `count` values followed by new ones, which put the new ones at `rows`."""
    source = np.arange(count, dtype=np.uint32)
    source[rows] = count + np.arange(len(rows))
    return pl.Series(source)


@dataclass(frozen=True)
class Filled:
    """One column's imputed `rows`, ascending. `values` holds them for the first imputation, then the second..."""

    rows: Array  # (imputed row,)
    values: pl.Series  # (imputation x imputed row,)

    def of(self, number: int) -> pl.Series:
        return self.values.slice((number - 1) * len(self.rows), len(self.rows))


@dataclass(frozen=True, eq=False)
class Imputations:
    """What an `ImputedData` holds, which documents `original` and `trace`."""

    original: pl.DataFrame
    trace: pl.DataFrame
    filled: dict[str, Filled]
    cells: Array  # (imputed outcome,): twice its period, plus its arm
    ranks: Array  # (imputed outcome,): its place in the order that imputation used
    record: Record
    ended: Array  # (row after a person's last period,)

    def completed(self, part: pl.DataFrame, rows: Array | None, numbers: Iterable[int]) -> Iterator[pl.DataFrame]:
        """`part` holds some columns of the original at `rows`, which include all that those columns lack."""
        sources: dict[str, pl.Series | None] = {}
        for name in self.filled.keys() & part.columns:
            at = self.filled[name].rows
            sources[name] = None
            if len(at) < len(part):
                sources[name] = replacing(len(part), at if rows is None else np.searchsorted(rows, at))
        for number in numbers:
            columns = []
            for name, source in sources.items():
                values = self.filled[name].of(number)
                columns.append(values if source is None else pl.concat([part[name], values], rechunk=True)[source])
            yield part.with_columns(columns)

    @property
    def counts(self) -> dict[str, int]:
        """The rows filled in each column."""
        return {name: len(filled.rows) for name, filled in self.filled.items()}

    @property
    def rows(self) -> int:
        return len(self.original) - len(self.ended)

    def described(self) -> Array:
        """The imputed outcomes by period and arm, as `describe` gives them."""
        record = self.record
        if record.outcome not in self.filled:
            return np.zeros((0, 3))
        values = self.filled[record.outcome].values
        if record.outcome_labels:
            values = values == pl.Series(record.outcome_labels[1:]).cast(values.dtype)
        numbers = values.cast(pl.Float64).to_numpy().reshape(record.m, -1)
        return describe_values(self.cells, len(record.periods), numbers)
