"""A stand-in for each cell's rows: features that are normal, with the cell's exact means and covariances.

The linear predictor is then normal too, so every sum is an integral in one dimension, however many features there
are. See "The expansion" in docs/mathematics.md.
"""

from collections.abc import Sequence

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.families import ETA_LIMIT, Family

NODES = 10
# Work on this many numbers at a time stays in the processor's cache.
CACHE_ENTRIES = 16_384


class NormalRows:
    """Only for the kernels of the mean. The others involve the outcome, which is far from normal."""

    def __init__(self, matrix: ModelMatrix, family: Family) -> None:
        self.family, self.people = family, matrix.cells.people.ravel()
        self.totals = {"mean": self.people, "weighted_mean": self.people if matrix.weight is None else matrix.weight}
        self.scatter = matrix.scatter[:, :-1, :-1]  # (cell, feature - 1, feature - 1)
        self.per_person = ratio(np.ones(1), self.people)
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        self.at_nodes = np.column_stack([np.ones(NODES), nodes])
        self.last: tuple[Array, Array, Array] | None = None
        # (power of the node, node)
        self.moments = weights / weights.sum() * nodes ** np.arange(3)[:, None]
        self.size = len(self.people) * max(NODES, 2 * matrix.scatter.shape[1])

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        deviation, direction = self._spread(gamma[:, :, 1:])
        degrees = {order: max(x.degree for x in terms if x.order == order) for _, order, _ in terms}
        expected = self._expected(gamma[:, :, 0].ravel(), deviation.ravel(), degrees)
        return [
            self._of_degree(degree, expected[order].reshape(-1, *deviation.shape) * self.totals[kernel], direction)
            for kernel, order, degree in terms
        ]

    def _spread(self, slopes: Array) -> tuple[Array, Array]:
        """The predictor's standard deviation (fit, cell), and the features' regression on it when standardized."""
        # A search for the random effects changes only the constant.
        if self.last is None or not np.array_equal(self.last[0], slopes):
            by_cell = np.ascontiguousarray(slopes.swapaxes(0, 1))
            covariance = (by_cell @ self.scatter).swapaxes(0, 1) * self.per_person[:, None]
            deviation = np.sqrt(np.abs(np.einsum("rca,rca->rc", covariance, slopes)))
            self.last = slopes.copy(), deviation, covariance * ratio(np.ones(1), deviation)[..., None]
        return self.last[1:]

    def _expected(self, centre: Array, deviation: Array, degrees: dict[int, int]) -> dict[int, Array]:
        """For each order (power, fit and cell): the mean of that derivative times z to each power up to its degree."""
        found = {order: np.empty((degree + 1, len(centre))) for order, degree in degrees.items()}
        predictor, step = np.stack([centre, deviation]), CACHE_ENTRIES // NODES
        is_within_limit = (np.abs(centre) + self.at_nodes[-1, 1] * deviation).max() < ETA_LIMIT
        for part in (slice(at, at + step) for at in range(0, len(centre), step)):
            eta = self.at_nodes @ predictor[:, part]
            exp_eta = np.exp(eta if is_within_limit else eta.clip(-ETA_LIMIT, ETA_LIMIT))
            mean = exp_eta / (1 + exp_eta) if self.family.is_binary else exp_eta
            for order, result in found.items():
                if order >= 0 or not self.family.is_binary:
                    values = self.family.mean_derivative(mean, max(order, 0))
                else:
                    # Beyond the limit the logistic cumulant is eta itself.
                    values = np.log1p(exp_eta) if is_within_limit else np.maximum(np.log1p(exp_eta), eta)
                result[:, part] = self.moments[: len(result)] @ values
        return found

    def _of_degree(self, degree: int, expected: Array, direction: Array) -> Array:
        if degree == 0:
            return expected[0]
        first = np.concatenate([expected[0][..., None], expected[1][..., None] * direction], axis=2)
        if degree == 1:
            return first
        second = np.empty((*first.shape, first.shape[2]))
        second[:, :, 0], second[:, :, :, 0] = first, first
        along, step = (expected[2] - expected[0])[..., None] * direction, max(1, 4 * CACHE_ENTRIES // second[:, 0].size)
        for part in (slice(at, at + step) for at in range(0, len(self.people), step)):
            across = (expected[0][:, part] * self.per_person[part])[..., None, None] * self.scatter[part]
            second[:, part, 1:, 1:] = across + along[:, part, :, None] * direction[:, part, None, :]
        return second
