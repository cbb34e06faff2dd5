"""The augmented estimator, for the whole trial and for every left-out cluster at once."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import ModelMatrix
from lcrt_std.models.base import NOBODY, included
from lcrt_std.spec import ESTIMANDS


@dataclass(frozen=True)
class PeriodMeans:
    """`means` is (fit, estimand, arm, period); `shares` (fit, estimand, period) is 0 where it does not count."""

    means: Array
    shares: Array

    @property
    def overall(self) -> Array:
        """(fit, estimand, arm)"""
        return np.einsum("fezj,fej->fez", self.means, self.shares)


class Standardizer:
    """Holds what does not depend on the working model. Row NOBODY, the last, is the whole trial."""

    def __init__(self, matrix: ModelMatrix, v_cate: str) -> None:
        cells = matrix.cells
        self.clusters, self.periods = cells.shape
        self.everyone = np.append(np.arange(self.clusters), NOBODY)
        in_arm = np.stack([cells.counted & ~cells.treated, cells.counted & cells.treated])
        remaining = self._without(in_arm.transpose(1, 0, 2).astype(int), self.everyone)
        self.eligible: Array = remaining.min(axis=1) > 0
        # Few replicates lose a period, so few sets of weights need building.
        lost = np.flatnonzero((self.eligible != self.eligible[NOBODY]).any(axis=1))
        self.variant = np.zeros(self.clusters + 1, int)
        period_sets = [self.eligible[NOBODY]]
        if len(lost):
            distinct, index = np.unique(self.eligible[lost], axis=0, return_inverse=True)
            self.variant[lost] = index + 1
            period_sets += list(distinct)
        self.matrix, self.v_cate, self.weights = matrix, v_cate, []
        for periods in period_sets:
            weights = cells.weights(periods, v_cate)
            if matrix.weight is not None:
                weights = np.concatenate([weights, matrix.weight.reshape(1, *cells.shape) * periods])
            self.weights.append(np.ascontiguousarray((weights[:, None] * in_arm).transpose(2, 0, 1, 3)))
        # Which of a model's predictions each estimand takes: by person, or by the user's weights.
        self.weighting = [0] * len(ESTIMANDS) + [1] * (matrix.weight is not None)

        self.arm_weights = self._totals(np.ones(1)) * self.eligible[:, None, None]
        totals = self.arm_weights.sum(axis=2)
        self.per_arm, self.per_period = ratio(np.ones(1), self.arm_weights), ratio(np.ones(1), totals)[:, :, None]
        equal = ["v-iATE", "v-cATE"] if v_cate == "period" else ["v-iATE"]
        totals[:, [ESTIMANDS.index(name) for name in equal]] = self.eligible[:, None]
        self.unadjusted = PeriodMeans(self._arm_means(matrix), ratio(totals, totals.sum(axis=2, keepdims=True)))

    def for_imputation(self, matrix: ModelMatrix) -> "Standardizer":
        """For another imputation of the same trial, which nearly always has the same weights."""
        if matrix.weight is not None or not np.array_equal(matrix.cells.people, self.matrix.cells.people):
            return Standardizer(matrix, self.v_cate)
        other = copy.copy(self)
        other.unadjusted = PeriodMeans(self._arm_means(matrix), self.unadjusted.shares)
        return other

    def _arm_means(self, matrix: ModelMatrix) -> Array:
        outcomes = [matrix.cells.outcome]
        if matrix.weighted_means is not None:
            outcomes.append(matrix.weighted_means[:, -1].reshape(matrix.cells.shape) + matrix.outcome_centre)
        return self._totals(np.stack(outcomes, axis=1)[:, self.weighting, None]) * self.per_arm

    def _totals(self, values: Array) -> Array:
        """(fit, estimand, arm, period): the weighted sum of `values` over each fit's clusters."""
        totals = np.empty((self.clusters + 1, len(self.weighting), 2, self.periods))
        for fits, weights in self.variants(self.everyone):
            totals[fits] = self._without(weights * values, self.everyone[fits])
        return totals

    @staticmethod
    def _without(by_cluster: Array, left_out: Array) -> Array:
        """Totals over clusters less one. Running sums, since subtracting a dominant cluster loses digits."""
        totals = np.zeros((len(by_cluster) + 1, *by_cluster.shape[1:]))
        np.cumsum(by_cluster, axis=0, out=totals[1:])
        totals[:-2] += np.cumsum(by_cluster[:0:-1], axis=0)[::-1]
        return totals[left_out]

    def variants(self, left_out: Array) -> Iterator[tuple[Array, Array]]:
        """The fits that share a set of weights, and those weights as (cluster, estimand, arm, period)."""
        for variant in np.unique(self.variant[left_out]):
            yield np.flatnonzero(self.variant[left_out] == variant), self.weights[variant]

    def _by_estimand(self, predictions: Array) -> Array:
        """(..., weighting, arm, cell) to (..., estimand, arm, cluster, period)."""
        grid = predictions.reshape(*predictions.shape[:-1], self.clusters, self.periods)
        return grid[..., self.weighting, :, :, :]

    def _augment(self, sums: Array, left_out: Array) -> Array:
        """`sums` of weighted predictions is (fit, estimand, arm predicted, arm observed, period)."""
        overall = (sums[:, :, :, 0] + sums[:, :, :, 1]) * self.per_period[left_out]
        own = np.einsum("fezzj->fezj", sums) * self.per_arm[left_out]
        return self.unadjusted.means[left_out] + (overall - own)

    def from_predictions(self, predictions: Array, left_out: Array) -> Array:
        """Period means, given each fit's own predictions (fit, weighting, arm, cell)."""
        sums = np.empty((len(left_out), len(self.weighting), 2, 2, self.periods))
        grid = predictions.reshape(*predictions.shape[:-1], self.clusters, self.periods)
        grid = np.where(included(left_out, self.clusters)[:, None, None, :, None] > 0, grid, 0)
        for fits, weights in self.variants(left_out):
            by_period = grid[fits].transpose(1, 4, 0, 2, 3).reshape(grid.shape[1], self.periods, -1, self.clusters)
            for estimand, weighting in enumerate(self.weighting):
                product = by_period[weighting] @ weights[:, estimand].transpose(2, 0, 1)
                sums[fits, estimand] = product.reshape(self.periods, -1, 2, 2).transpose(1, 2, 3, 0)
        return self._augment(sums, left_out)

    def from_tangent(self, centre: Array, gradient: Array, steps: Array, left_out: Array) -> Array:
        """Period means when a fit's predictions are `centre + gradient @ step`.

        The gradient is summed over clusters first, so the cost grows with the clusters, not their square.
        """
        sums = np.empty((len(left_out), len(self.weighting), 2, 2, self.periods))
        grid = gradient.reshape(-1, 2, self.clusters, self.periods, gradient.shape[-1])
        centres = self._by_estimand(centre)
        for fits, weights in self.variants(left_out):
            cluster = left_out[fits]
            own_steps = np.zeros((self.clusters + 1, steps.shape[1]))
            own_steps[cluster] = steps[fits]
            moved = (grid @ own_steps[:-1, :, None])[..., 0][self.weighting]
            own = (centres + moved)[:, :, cluster].transpose(2, 0, 1, 3) * (cluster != NOBODY)[:, None, None, None]
            sums[fits] = (
                np.einsum("ieaj,ezij->ezaj", weights, centres) - own[:, :, :, None] * weights[cluster][:, :, None]
            )
            for weighting in set(self.weighting):
                mine = np.flatnonzero(np.equal(self.weighting, weighting))
                flat = weights[:, mine].transpose(3, 1, 2, 0).reshape(self.periods, -1, self.clusters)
                slopes = flat @ grid[weighting].transpose(0, 2, 1, 3)
                change = (slopes.reshape(-1, steps.shape[1]) @ steps[fits].T).reshape(2, self.periods, len(mine), 2, -1)
                sums[np.ix_(fits, mine)] += change.transpose(4, 2, 0, 3, 1)
        return self._augment(sums, left_out)
