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
        self.nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        # (power of the node, node)
        self.moments = weights / weights.sum() * self.nodes ** np.arange(3)[:, None]
        self.size = len(self.people) * max(NODES, 2 * matrix.scatter.shape[1])

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        slopes = np.ascontiguousarray(gamma[:, :, 1:].swapaxes(0, 1))
        covariance = (slopes @ self.scatter).swapaxes(0, 1) * self.per_person[:, None]
        deviation = np.sqrt(np.abs(np.einsum("rca,rca->rc", covariance, gamma[:, :, 1:])))
        # The features' regression on the standardized predictor.
        direction = covariance * ratio(np.ones(1), deviation)[..., None]
        expected = self._expected(gamma[:, :, 0].ravel(), deviation.ravel(), {term.order for term in terms})
        return [
            self._of_degree(
                term.degree, expected[term.order].reshape(3, len(gamma), -1) * self.totals[term.kernel], direction
            )
            for term in terms
        ]

    def _expected(self, centre: Array, deviation: Array, orders: set[int]) -> dict[int, Array]:
        """For each order (3, fit and cell): the mean of that derivative times 1, z and z squared."""
        found = {order: np.empty((3, len(centre))) for order in orders}
        for part in (slice(at, at + CACHE_ENTRIES // NODES) for at in range(0, len(centre), CACHE_ENTRIES // NODES)):
            eta = centre[part] + self.nodes[:, None] * deviation[part]
            exp_eta = np.exp(eta.clip(-ETA_LIMIT, ETA_LIMIT))
            mean = exp_eta / (1 + exp_eta) if self.family.is_binary else exp_eta
            for order, result in found.items():
                if order >= 0:
                    result[:, part] = self.moments @ self.family.mean_derivative(mean, order)
                else:
                    # Beyond the limit the logistic cumulant is eta itself.
                    result[:, part] = self.moments @ (
                        np.maximum(np.log1p(exp_eta), eta) if self.family.is_binary else mean
                    )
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
