"""The augmented estimator, for the whole trial and for every left-out cluster at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.arrays import Array, ratio
from lcrt_std.engine.cells import Summary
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
        return (self.means * self.shares[:, :, None]).sum(axis=3)


class Standardizer:
    """Holds what does not depend on the working model. Row NOBODY, the last, is the whole trial."""

    def __init__(self, summary: Summary, v_cate: str) -> None:
        cells = summary.cells
        self.clusters, self.periods = cells.shape
        self.everyone = np.append(np.arange(self.clusters), NOBODY)
        self.in_arm = np.stack([cells.counted & ~cells.treated, cells.counted & cells.treated])
        remaining = self._without(self.in_arm.transpose(1, 0, 2).astype(int), self.everyone)
        self.eligible: Array = remaining.min(axis=1) > 0
        # Few replicates lose a period, so few sets of weights need building.
        lost = np.flatnonzero((self.eligible != self.eligible[NOBODY]).any(axis=1))
        self.variant = np.zeros(self.clusters + 1, int)
        period_sets = [self.eligible[NOBODY]]
        if len(lost):
            distinct, index = np.unique(self.eligible[lost], axis=0, return_inverse=True)
            self.variant[lost] = index + 1
            period_sets += list(distinct)
        self.weights = [cells.weights(periods, v_cate) for periods in period_sets]
        self.outcomes = np.stack([cells.outcome] * len(ESTIMANDS))
        self.weighting = [0] * len(ESTIMANDS)
        self.periods_equal = [False, False, True, v_cate == "period"]
        if summary.weight is not None and summary.weighted_means is not None:
            weight = summary.weight.reshape(1, *cells.shape) * cells.counted
            self.weights = [np.concatenate([w, weight * kept]) for w, kept in zip(self.weights, period_sets)]
            outcome = summary.weighted_means[:, -1] + summary.outcome_centre
            self.outcomes = np.concatenate([self.outcomes, outcome.reshape(weight.shape)])
            self.weighting.append(1)
            self.periods_equal.append(False)

        shape = (self.clusters + 1, len(self.weighting), 2, self.periods)
        self.arm_weights, sums = np.empty(shape), np.empty(shape)
        for fits, weights in self.variants(self.everyone):
            self.arm_weights[fits] = self._without(weights, self.everyone[fits])
            sums[fits] = self._without(weights * self.outcomes.transpose(1, 0, 2)[:, :, None], self.everyone[fits])
        self.arm_weights *= self.eligible[:, None, None]
        totals = self.arm_weights.sum(axis=2)
        totals[:, self.periods_equal] = self.eligible[:, None]
        self.unadjusted = PeriodMeans(ratio(sums, self.arm_weights), ratio(totals, totals.sum(axis=2, keepdims=True)))

    @staticmethod
    def _without(by_cluster: Array, left_out: Array) -> Array:
        """Totals over clusters less one. Running sums, since subtracting a dominant cluster loses digits."""
        zero = np.zeros_like(by_cluster[:1])
        before = np.concatenate([zero, np.cumsum(by_cluster, axis=0)])
        after = np.concatenate([np.cumsum(by_cluster[:0:-1], axis=0)[::-1], zero, zero])
        return before[left_out] + after[left_out]

    def variants(self, left_out: Array) -> Iterator[tuple[Array, Array]]:
        """The fits that share a set of weights, and those weights as (cluster, estimand, arm, period)."""
        for variant in np.unique(self.variant[left_out]):
            weights = self.weights[variant][:, None] * self.in_arm
            yield np.flatnonzero(self.variant[left_out] == variant), weights.transpose(2, 0, 1, 3)

    def _by_estimand(self, predictions: Array) -> Array:
        """(..., weighting, arm, cell) to (..., estimand, arm, cluster, period)."""
        grid = predictions.reshape(*predictions.shape[:-1], self.clusters, self.periods)
        return grid[..., self.weighting, :, :, :]

    def _augment(self, sums: Array, left_out: Array) -> Array:
        """`sums` of weighted predictions is (fit, estimand, arm predicted, arm observed, period)."""
        weights = self.arm_weights[left_out]
        overall = ratio(sums.sum(axis=3), weights.sum(axis=2, keepdims=True))
        own = ratio(sums[:, :, [0, 1], [0, 1]], weights)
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
