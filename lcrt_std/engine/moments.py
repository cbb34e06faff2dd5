"""What a scan returns: plain arrays that add up over any division of the rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.monomials import Primitive, add, multiply, primitive, scalar
from lcrt_std.engine.plan import FeatureSet, Measure, far_centre, require_room

GROUP = [*CELL, "state"]


def column_of(key: str) -> str:
    """Where `Moments.cells` holds a measure that is constant in a cell. No such name is a pattern to polars."""
    return f"value of {key}"


@dataclass(frozen=True)
class Moments:
    """`cells` has a row for each cell with rows that are used: cluster, period, state, rows, and the measures that are
    constant in it. `unused` counts the other rows: cluster, period, state, rows, and their highest arm if it is known.
    """

    features: FeatureSet
    cells: pl.DataFrame
    products: Array  # (cell, width, width): the sum over people of u u'
    weighted: Array | None  # (cell, width): the sum over people of u times the user's weight
    unused: pl.DataFrame

    def __add__(self, other: "Moments") -> "Moments":
        unused = pl.concat([self.unused, other.unused], how="vertical_relaxed")
        unused = unused.group_by(GROUP, maintain_order=True).agg(pl.col("rows").sum(), pl.col("arm").max())
        if other.cells.is_empty() or self.cells.is_empty():
            return replace(self if other.cells.is_empty() else other, unused=unused)
        features = common_features(self, other)
        parts = [self.expressed_in(features), other.expressed_in(features)]
        stacked = pl.concat([part.cells for part in parts], how="vertical_relaxed").with_row_index("at")
        constants = pl.exclude("rows", "at").drop_nulls().first()
        cells = stacked.group_by(GROUP).agg(constants, pl.col("rows").sum(), "at").sort(GROUP)
        require_room(len(cells), features)
        members = cells["at"].explode().to_numpy()
        place = np.repeat(np.arange(len(cells)), cells["at"].list.len().to_numpy())[np.argsort(members)]

        def total(first: Array, second: Array) -> Array:
            result = np.zeros((len(cells), *first.shape[1:]))
            result[place[: len(first)]] = first
            result[place[len(first) :]] += second
            return result

        weighted = [part.weighted for part in parts if part.weighted is not None]
        products = total(parts[0].products, parts[1].products)
        return Moments(
            features, cells.select(parts[0].cells.columns), products, total(*weighted) if weighted else None, unused
        )

    def expressed_in(self, features: FeatureSet) -> "Moments":
        """The same rows' moments of `features`, in which every measure that varies here must vary too."""
        if features == self.features:
            return self
        change = self.change_to(features)
        return Moments(
            features,
            self.cells.select(*GROUP, "rows", *(column_of(measure.key) for measure in features.constants)),
            change @ self.products @ change.mT,
            None if self.weighted is None else (change @ self.weighted[..., None])[..., 0],
            self.unused,
        )

    def change_to(self, features: FeatureSet) -> Array:
        """(cell, new width, width): the matrix that turns a row's u into its u of other `features`."""
        own = self.features

        def recentred(part: Primitive) -> Any:
            measure = own.by_key[part.measure]
            shift = measure.centre - features.by_key[part.measure].centre if measure.varies else 0.0
            return add([primitive(*part), scalar(shift)])

        require_room(len(self.cells), features)
        change = np.zeros((len(self.cells), features.width, own.width))
        for feature, at in features.position.items():
            polynomial = multiply(map(recentred, feature))
            change[:, at] = own.coefficients(polynomial, partial(self._constant, features), len(self.cells))
        change[:, -1, 0], change[:, -1, -1] = own.outcome_centre - features.outcome_centre, 1.0
        return change

    def _constant(self, features: FeatureSet, part: Primitive) -> Array:
        values = self.cells[column_of(part.measure)]
        if part.level is None:
            return values.to_numpy() - features.by_key[part.measure].centre
        return np.array([value == part.level for value in values], float)

    def values_of(self, key: str) -> list[Any]:
        """A label's levels; or a number's mean in each cell."""
        measure = self.features.by_key[key]
        if not measure.varies:
            return self.cells[column_of(key)].drop_nulls().unique().to_list()
        if measure.is_label:
            return list(measure.levels)
        return self._means(self.features.position[(Primitive(key),)], measure.centre)

    def _means(self, position: int, centre: float) -> list[float]:
        return (self.products[:, 0, position] / self.products[:, 0, 0] + centre).tolist()

    @property
    def outcome_means(self) -> list[float]:
        return self._means(-1, self.features.outcome_centre)


def common_features(first: Moments, second: Moments) -> FeatureSet:
    """Features that both can be expressed in. A measure also varies if they disagree on its value in some cell."""
    both = [column_of(m.key) for m in first.features.constants if not second.features.by_key[m.key].varies]
    stacked = pl.concat([part.cells.select(*CELL, *both) for part in (first, second)], how="vertical_relaxed")
    most = stacked.group_by(CELL).agg(pl.all().drop_nulls().n_unique()).select(both).max() if both else pl.DataFrame()
    constant = {column.name for column in most if column[0] <= 1}

    def common(own: Measure) -> Measure:
        if column_of(own.key) in constant or (own.varies and own == second.features.by_key[own.key]):
            return own
        values = [*first.values_of(own.key), *second.values_of(own.key)]
        if own.is_label:
            return replace(own, varies=True, levels=tuple(sorted(set(values))))
        return replace(own, varies=True, centre=far_centre(min(values), max(values)))

    centre = first.features.outcome_centre
    if centre != second.features.outcome_centre:
        means = [*first.outcome_means, *second.outcome_means]
        centre = far_centre(min(means), max(means))
    return replace(first.features, measures=tuple(map(common, first.features.measures)), outcome_centre=centre)
