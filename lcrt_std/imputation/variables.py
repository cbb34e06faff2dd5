"""The columns of the imputation model, each held once for every unit it belongs to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import DataError, Notes, label
from lcrt_std.imputation.visits import Unit, Visits, is_constant, is_personal, known_rows, taken

# "continuous" may take any value; "ordered" and "count" only values that were observed.
Kind = Literal["continuous", "ordered", "count", "binary", "categorical"]
MOST_DUMMIES = 50


@dataclass(frozen=True)
class LatentScale:
    """A latent normal scale. Value k of `support` stands for the interval between `cuts` k - 1 and k."""

    support: Array  # (distinct value,)
    centres: Array  # (distinct value,)
    cuts: Array  # (distinct value - 1,)
    tied: Array  # (distinct value,): whether it was observed more than once

    @classmethod
    def of(cls, observed: Array, by_rank: bool) -> "LatentScale":
        from scipy.special import ndtri

        support, counts = np.unique(observed, return_counts=True)
        centre, spread = observed.mean(), observed.std() or 1.0
        if by_rank:
            below = np.cumsum(counts) / len(observed)
            return cls(support, ndtri(below - counts / 2 / len(observed)), ndtri(below[:-1]), counts > 1)
        centres = (support - centre) / spread
        return cls(support, centres, (centres[1:] + centres[:-1]) / 2, counts > 1)


@dataclass
class ModelledColumn:
    """`values` has one entry for each unit: a number, or a position in `labels`. Imputation overwrites `missing`.

    `scores` are the same values on the scale where they are modelled.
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
    scale: LatentScale | None = None
    # The levels that get a model of their own, in the order in which they are split off.
    levels: tuple[int, ...] = ()

    @property
    def incomplete(self) -> bool:
        return bool(self.missing.any())

    def by_row(self, values: Array) -> Array:
        return values if self.units is None else values[self.units]

    def decoded(self, values: Array) -> pl.Series:
        if self.labels is not None:
            return self.labels.gather(values.astype(np.int64))
        return pl.Series(self.name, values).cast(self.dtype)

    def columns(self) -> list[Array]:
        """The variable as predictors, by unit."""
        return dummies(self.values.astype(np.int64))[1:] if self.kind == "categorical" else [self.scores]

    def fill(self, units: Array, values: Array, scores: Array) -> None:
        self.values[units], self.scores[units] = values, scores

    def rescale(self, by_rank: bool) -> None:
        """After `start`: impute only observed values, modelled as they are or `by_rank` as normal scores."""
        self.scale = LatentScale.of(self.values[~self.missing], by_rank)
        if by_rank:
            self.scores = self.scale.centres[np.unique(self.values, return_inverse=True)[1]]

    def start(self, rng: np.random.Generator) -> None:
        """Fill with observed values taken at random."""
        donors = rng.choice(np.flatnonzero(~self.missing), int(self.missing.sum()))
        self.fill(self.missing, self.values[donors], self.scores[donors])


def dummies(codes: Array) -> list[Array]:
    """Indicators of the commonest levels, commonest first. The rest share the absence of any."""
    counts = np.bincount(codes)
    common = np.argsort(-counts, kind="stable")[:MOST_DUMMIES]
    return [codes == level for level in common if counts[level]]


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
