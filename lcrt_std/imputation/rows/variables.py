"""The columns of the imputation model, each held once for every unit it belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import DataError, Notes, label
from lcrt_std.imputation.rows.visits import Unit, Visits, is_constant, is_personal, known_rows, taken

# "continuous" may take any value; "ordered" and "count" only values that were observed.
Kind = Literal["continuous", "ordered", "count", "binary", "categorical"]
MOST_DUMMIES = 50


@dataclass
class ModelledColumn:
    """`values` has one entry for each unit: a number, or a position in `labels`. Imputation overwrites `missing`.

    `scores` are the same values on the scale where a covariate is modelled.
    """

    name: str
    kind: Kind
    level: Unit
    units: Array | None  # (visit,): the unit of each, or None if the units are the visits
    values: Array  # (unit,)
    scores: Array  # (unit,)
    missing: Array  # (unit,)
    labels: pl.Series | None
    dtype: pl.DataType

    @property
    def incomplete(self) -> bool:
        return bool(self.missing.any())

    def by_row(self, values: Array) -> Array:
        return values if self.units is None else values[self.units]

    def decoded(self, values: Array) -> pl.Series:
        if self.labels is not None:
            return self.labels.gather(values.astype(np.int64))
        return pl.Series(self.name, values).cast(self.dtype)

    @cached_property
    def levels(self) -> Array:
        return commonest(self.values[~self.missing].astype(np.int64))

    def columns(self, values: Array) -> list[Array]:
        """Some `values` or scores of the variable, as predictors."""
        return [values == level for level in self.levels[1:]] if self.kind == "categorical" else [values]

    def fill(self, units: Array, values: Array, scores: Array) -> None:
        self.values[units], self.scores[units] = values, scores

    def start(self, rng: np.random.Generator) -> None:
        """Fill with observed values taken at random."""
        donors = rng.choice(np.flatnonzero(~self.missing), int(self.missing.sum()))
        self.fill(self.missing, self.values[donors], self.scores[donors])


def commonest(codes: Array) -> Array:
    """The levels that are told apart as predictors, commonest first."""
    counts = np.bincount(codes)
    return np.argsort(-counts, kind="stable")[: min(MOST_DUMMIES, np.count_nonzero(counts))]


def covariate(column: pl.Series, visits: Visits, is_factor: bool, notes: Notes) -> ModelledColumn:
    """`column` is in the order of `visits`. Its level is the widest unit within which it never changes."""
    _check(column)
    level: Unit = "row"
    if is_constant(column, visits.cluster):
        level = "cluster"
    elif visits.person is not None and is_personal(column, visits.person, visits.period):
        level = "person"
    elif is_constant(column, visits.cell):
        level = "cell"
    units = visits.units(level)
    if units is not None:
        column = taken(column, known_rows(column.is_not_null().to_numpy(), units, int(units.max()) + 1))
    if column.dtype.is_numeric() and not is_factor and column.drop_nulls().n_unique() > 2:
        return _numeric(column, "ordered", level, units)
    labels = column.drop_nulls().unique().sort()
    if len(labels) > MOST_DUMMIES:
        notes.warn(
            f"Column {column.name!r} has {len(labels):,} levels; the imputation model tells apart only the "
            f"{MOST_DUMMIES} commonest."
        )
    codes = column.rank("dense").cast(pl.Float64).to_numpy() - 1
    return _coded(codes, labels, level, units)


def outcome(
    column: pl.Series, kind: Kind, events: tuple[object, ...] = (), others: tuple[object, ...] = ()
) -> ModelledColumn:
    """A binary outcome takes the spellings of 1 as `events` and those of 0 as `others`."""
    _check(column)
    if kind != "binary":
        return _numeric(column, kind, "row", None)
    labels = pl.Series(column.name, [(others or events)[0], (events or others)[0]]).cast(column.dtype)
    codes = column.is_in(pl.Series(events).cast(column.dtype).implode()).cast(pl.Float64).to_numpy(writable=True)
    return _coded(codes, labels, "row", None)


def _check(column: pl.Series) -> None:
    if column.null_count() == len(column):
        raise DataError(f"Column {column.name!r} has no observed value to impute from; leave it out.")
    if column.dtype.is_float() and column.is_infinite().any():
        value = label(column.filter(column.is_infinite())[0])
        raise DataError(f"Column {column.name!r} holds {value}. Correct it or set it to missing.")


def _coded(codes: Array, labels: pl.Series, level: Unit, units: Array | None) -> ModelledColumn:
    kind: Kind = "binary" if len(labels) <= 2 else "categorical"
    return ModelledColumn(labels.name, kind, level, units, codes, codes.copy(), np.isnan(codes), labels, labels.dtype)


def _numeric(column: pl.Series, kind: Kind, level: Unit, units: Array | None) -> ModelledColumn:
    values = column.cast(pl.Float64).to_numpy().copy()
    missing = np.isnan(values)
    observed = values[~missing]
    scores = (values - observed.mean()) / (observed.std() or 1.0)
    dtype = pl.Float64() if kind == "continuous" else column.dtype
    return ModelledColumn(column.name, kind, level, units, values, scores, missing, None, dtype)
