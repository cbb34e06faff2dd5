"""Imputations as plain data: the incomplete table once, and only the values that each imputation fills in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import plural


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


@dataclass(frozen=True)
class Record:
    """How a table was imputed, as plain data. `variables` maps each modelled column to its kind and level."""

    formula: str
    options: dict[str, Any]
    imputer: str
    m: int
    iterations: int
    seed: int
    outcome: str
    outcome_labels: list[Any]
    variables: dict[str, list[str]]
    added_rows: int
    warnings: list[str]
    notes: list[str]
    version: str
    delta: Sequence[float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Imputations:
    """What an `ImputedData` holds, which documents `original` and `trace`."""

    original: pl.DataFrame
    trace: pl.DataFrame
    filled: dict[str, Filled]
    cells: Array  # (imputed outcome,): twice its period, plus its arm
    ranks: Array  # (imputed outcome,): its place in the order that imputation used
    record: Record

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

    def remarks(self) -> list[str]:
        record = self.record
        counts = ", ".join(f"{name} {len(filled.rows):,}" for name, filled in self.filled.items())
        lines = [f"{record.m} imputations by {record.imputer}, seed {record.seed}; rows filled: {counts or 'none'}."]
        if record.added_rows:
            lines.append(f"Added {plural(record.added_rows, 'row')} for missed visits.")
        if any(record.delta):
            lines.append(
                f"Imputed outcomes are shifted by {record.delta[0]:g} under treatment and {record.delta[1]:g} "
                "under control."
            )
        return lines + record.notes
