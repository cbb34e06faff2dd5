"""What one scan computes. A plan is fixed before the scan starts, and any executor of it gives the same moments."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import upper_pairs
from lcrt_std.engine.monomials import Monomial, Polynomial, Primitive, multiply, primitive, simplified
from lcrt_std.errors import LimitError
from lcrt_std.formula.syntax import Node

# The keys of the measures that are multiplied together, a key being repeated for a power.
Interaction = tuple[str, ...]


@dataclass(frozen=True)
class Measure:
    """One value that the engine evaluates in each row.

    One that `varies` within cells is summed: a number less its `centre`, and a label as the indicators of its `levels`
    after the first. Of any other, only each cell's one value is kept.
    """

    key: str
    is_label: bool
    varies: bool = False
    centre: float = 0.0
    levels: tuple[Any, ...] = ()

    @property
    def primitives(self) -> list[Primitive]:
        return [Primitive(self.key, level) for level in self.levels[1:]] if self.is_label else [Primitive(self.key)]


@dataclass(frozen=True)
class FeatureSet:
    """The vector u of a row: 1, the features, and last the outcome less its centre.

    A feature is a product of measures that vary within cells. The interactions include all their own parts, so the
    features can be rewritten for other centres and more levels. Of those only `averaged`, no products are summed.
    """

    measures: tuple[Measure, ...]
    crossed: tuple[Interaction, ...]
    averaged: tuple[Interaction, ...]
    outcome_centre: float = 0.0

    @cached_property
    def by_key(self) -> dict[str, Measure]:
        return {measure.key: measure for measure in self.measures}

    @property
    def constants(self) -> list[Measure]:
        return [measure for measure in self.measures if not measure.varies]

    @cached_property
    def crossed_features(self) -> list[Monomial]:
        """The constant first."""
        features = self._features_of(((), *self.crossed))
        if len(features) > limits.WITHIN_CELL_COLUMNS + 1:
            raise _too_many_features(len(features) - 1)
        return features

    @cached_property
    def position(self) -> dict[Monomial, int]:
        """Of each feature in u."""
        features = dict.fromkeys([*self.crossed_features, *self._features_of(self.averaged)])
        return {feature: at for at, feature in enumerate(features)}

    @property
    def width(self) -> int:
        return len(self.position) + 1

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of u u' that are summed: the first row, then the products that are needed and not always 0."""
        features, outcome = self.crossed_features, self.width - 1
        inner = [(a, b) for a, b in upper_pairs(len(features)) if a and simplified(features[a] + features[b])]
        with_outcome = [(a, outcome) for a in (*range(1, len(features)), outcome)]
        return [(0, b) for b in range(self.width)] + inner + with_outcome

    def _features_of(self, interactions: tuple[Interaction, ...]) -> list[Monomial]:
        features: dict[Monomial | None, None] = {}
        for interaction in interactions:
            measures = [self.by_key[key] for key in interaction]
            if all(measure.varies for measure in measures):
                choices = [measure.primitives for measure in measures]
                if (count := math.prod(map(len, choices))) > limits.MODEL_COLUMNS:
                    raise _too_many_features(count)
                features |= dict.fromkeys(map(simplified, itertools.product(*choices)))
        return [feature for feature in features if feature is not None]

    def split(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        """Into its multiplier, which is constant in a cell, and its feature."""
        feature = tuple(part for part in monomial if part.measure in self.by_key and self.by_key[part.measure].varies)
        return tuple(part for part in monomial if part not in feature), feature

    def coefficients(self, polynomial: Polynomial, constant: Callable[[Primitive], Array], cells: int) -> Array:
        """(cell, width): the polynomial as a combination of u. `constant` gives the other primitives in each cell."""
        result = np.zeros((cells, self.width))
        for monomial, weight in polynomial.items():
            multiplier, feature = self.split(monomial)
            factor = weight * math.prod(map(constant, multiplier))
            for part, share in multiply(map(self._in_features, feature)).items():
                result[:, self.position[part]] += share * factor
        return result

    def _in_features(self, part: Primitive) -> Polynomial:
        measure = self.by_key[part.measure]
        if part in measure.primitives:
            return primitive(*part)
        if part.level in measure.levels:
            return {(): 1.0, **{(other,): -1.0 for other in measure.primitives}}
        return {}


@dataclass(frozen=True)
class ScanPlan:
    """A scan groups the rows by cell and state, and sums each row's people times u u'."""

    features: FeatureSet
    # The value of each measure, by its key.
    nodes: Mapping[str, Node]
    # Values that may be NaN where no sum would show it: in a comparison, or as a factor's level.
    must_be_defined: tuple[Node, ...]
    # An upper bound on a cell's distinct covariate patterns; infinite with a continuous covariate.
    patterns_per_cell: float
    # A part of a trial may have no usable row, and must tell the arm of the cells that have none.
    is_part: bool = False


def far_centre(low: float, high: float) -> float:
    """What to subtract from values in this range. Near zero, subtracting would only cost time."""
    middle = float(low) / 2 + float(high) / 2
    return middle if math.isfinite(middle) and abs(middle) > 2 * (high - low) else 0.0


def require_room(cells: int, features: FeatureSet) -> None:
    if cells * (features.width - 1) ** 2 > limits.ARRAY_ENTRIES:
        raise LimitError(
            f"{cells:,} cells with {features.width - 1} columns that vary within them need over "
            f"{limits.ARRAY_ENTRIES:,} cross-products, the limit. Use fewer covariates or levels."
        )


def _too_many_features(count: int) -> LimitError:
    return LimitError(
        f"{count:,} model columns vary within cells; the limit is {limits.WITHIN_CELL_COLUMNS}. "
        "Merge rare levels, or drop interactions."
    )
