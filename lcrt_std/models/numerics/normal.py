"""A stand-in for each cell's rows: features that are normal, with the cell's exact means and covariances.

The linear predictor is then normal too, so every sum is an integral in one dimension, however many features there
are. See "The expansion" in docs/mathematics.md.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.models.numerics.by_cell import empty_by_cell, laid_out, times_matrices

# The nodes come in pairs of opposite sign and equal weight. The second half are the negative ones.
PAIRS = 5
# Work on this many numbers at a time stays in the processor's cache.
CACHE_ENTRIES = 16_384


class _Spread(NamedTuple):
    """What follows from the slopes alone."""

    slopes: Array  # (fit, cell, feature - 1)
    deviation: Array  # (fit and cell,): the predictor's standard deviation
    direction: Array  # (fit, cell, feature - 1): the features' regression on the standardized predictor
    factors: Array  # (node, fit and cell): exp(node * deviation), where that is within ETA_LIMIT


class NormalRows:
    """Only for the kernels of the mean. The others involve the outcome, which is far from normal."""

    def __init__(self, matrix: ModelMatrix, family: Family) -> None:
        self.family, people = family, matrix.cells.people.ravel()
        self.totals = {"mean": people, "weighted_mean": people if matrix.weight is None else matrix.weight}
        self.scatter = laid_out(matrix.scatter[:, :-1, :-1])  # (cell, feature - 1, feature - 1)
        self.per_person = ratio(np.ones(1), people)
        nodes, weights = (x[PAIRS:] for x in np.polynomial.hermite_e.hermegauss(2 * PAIRS))
        self.nodes = np.append(nodes, -nodes)
        # (power of the node, node)
        self.moments = np.tile(weights / weights.sum() / 2, 2) * self.nodes ** np.arange(3)[:, None]
        self.last: _Spread | None = None
        self.size = len(people) * 2 * max(PAIRS, matrix.scatter.shape[1])

    def of_cells(self, cells: slice) -> Self:
        part = copy.copy(self)
        part.totals = {kernel: total[cells] for kernel, total in self.totals.items()}
        part.scatter, part.per_person, part.last = self.scatter[cells], self.per_person[cells], None
        return part

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        spread = self._spread(gamma[:, :, 1:])
        degrees = {order: max(x.degree for x in terms if x.order == order) for _, order, _ in terms}
        expected = self._expected(gamma[:, :, 0].ravel(), spread, degrees)
        return [
            self._of_degree(degree, expected[order].reshape(-1, *gamma.shape[:2]) * self.totals[kernel], spread)
            for kernel, order, degree in terms
        ]

    def _spread(self, slopes: Array) -> _Spread:
        # A search for the random effects changes only the constant.
        if self.last is None or not np.array_equal(self.last.slopes, slopes):
            covariance = times_matrices(slopes, self.scatter)
            deviation = np.sqrt(np.abs(np.einsum("rca,rca->rc", covariance, slopes) * self.per_person))
            covariance *= ratio(self.per_person, deviation)[..., None]
            factors, rising = np.empty((2 * PAIRS, deviation.size)), self.nodes[:PAIRS, None]
            np.exp(rising * np.minimum(deviation.ravel(), ETA_LIMIT / rising.max()), out=factors[:PAIRS])
            np.reciprocal(factors[:PAIRS], out=factors[PAIRS:])
            self.last = _Spread(slopes.copy(order="K"), deviation.ravel(), covariance, factors)
        return self.last

    def _expected(self, centre: Array, spread: _Spread, degrees: dict[int, int]) -> dict[int, Array]:
        """For each order (power, fit and cell): the mean of that derivative times z to each power up to its degree."""
        found = {order: np.empty((degree + 1, len(centre))) for order, degree in degrees.items()}
        step, is_binary = CACHE_ENTRIES // len(self.nodes), self.family.is_binary
        is_within_limit = (np.abs(centre) + self.nodes.max() * spread.deviation).max() < ETA_LIMIT
        for part in (slice(at, at + step) for at in range(0, len(centre), step)):
            if is_within_limit:
                exp_eta = spread.factors[:, part] * np.exp(centre[part])
            else:
                eta = centre[part] + self.nodes[:, None] * spread.deviation[part]
                exp_eta = np.exp(eta.clip(-ETA_LIMIT, ETA_LIMIT))
            mean = exp_eta / (1 + exp_eta) if is_binary else exp_eta
            for order, result in found.items():
                if order >= 0 or not is_binary:
                    values = self.family.mean_derivative(mean, max(order, 0))
                elif is_within_limit:
                    # One logarithm serves a pair of nodes, since the cumulant is only ever summed by itself.
                    above, below = exp_eta[:PAIRS], exp_eta[PAIRS:]
                    values = np.log1p(above + below + above * below)
                else:
                    # Beyond the limit the logistic cumulant is eta itself.
                    values = np.maximum(np.log1p(exp_eta), eta)
                result[:, part] = self.moments[: len(result), : len(values)] @ values
        return found

    def _of_degree(self, degree: int, expected: Array, spread: _Spread) -> Array:
        if degree == 0:
            return expected[0]
        direction = spread.direction
        fits, cells, slopes = direction.shape
        first = empty_by_cell(fits, cells, 1 + slopes)
        first[:, :, 0] = expected[0]
        np.multiply(expected[1][..., None], direction, out=first[:, :, 1:])
        if degree == 1:
            return first
        second = empty_by_cell(fits, cells, 1 + slopes, 1 + slopes)
        second[:, :, 0], second[:, :, :, 0] = first, first
        inner, along = second[:, :, 1:, 1:], (expected[2] - expected[0])[..., None] * direction
        np.multiply(along[..., None], direction[:, :, None], out=inner)
        inner += (expected[0] * self.per_person)[..., None, None] * self.scatter
        return second
