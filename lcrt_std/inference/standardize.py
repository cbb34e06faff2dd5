"""The augmented estimator, for the whole trial and for every left-out cluster at once.

In each period, the mean under a state is the weighted mean of its predictions over all cells, plus the weighted mean
residual of the cells observed in it. An arm's mean mixes its states in the shares in which they were observed.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.estimands import holds_both_arms
from lcrt_std.models.base import NOBODY, included
from lcrt_std.spec import ESTIMANDS

# The two sets of cells that a state's predictions are summed over.
ALL_CELLS, OWN_CELLS = range(2)


@dataclass(frozen=True)
class PeriodMeans:
    means: Array  # (fit, estimand, arm, period)
    shares: Array  # (fit, estimand, period), 0 where the period does not count

    @property
    def overall(self) -> Array:
        """(fit, estimand, arm)"""
        return np.einsum("fezj,fej->fez", self.means, self.shares)


class Standardizer:
    """Holds what does not depend on the working model. The last fit, NOBODY, is the whole trial."""

    def __init__(self, matrix: ModelMatrix, v_cate: str) -> None:
        cells = matrix.cells
        self.matrix, self.v_cate = matrix, v_cate
        self.clusters, self.periods = cells.shape
        self.everyone = np.append(np.arange(self.clusters), NOBODY)
        # (arm, state): the states that make up each arm.
        self.arm_states = np.stack([np.arange(matrix.states) == 0, np.arange(matrix.states) > 0]) * 1.0
        # (cluster, state, period)
        in_state = (cells.state[:, None] == np.arange(matrix.states)[:, None]) & cells.counted[:, None]
        remaining = self.arm_states @ _without(in_state * 1.0, self.everyone)
        # (fit, period)
        self.eligible: Array = holds_both_arms(remaining[:, 0], remaining[:, 1])
        # Few replicates lose a period, so few sets of weights need building. `variant` (fit,) says whose are which.
        period_sets, self.variant = _distinct_rows(self.eligible)
        # Each is (cluster, estimand, state, ALL_CELLS or OWN_CELLS, period).
        self.weights = [self._weights(periods, in_state) for periods in period_sets]
        # Which of a model's predictions each estimand takes: by person, or by the user's weights.
        self.weighting = [0] * len(ESTIMANDS) if matrix.weight is None else [0] * len(ESTIMANDS) + [1]

        # (fit, estimand, state, period)
        self.state_weights = self._totals(np.ones(1)) * self.eligible[:, None, None]
        # (fit, estimand, arm, period)
        self.arm_weights = self.arm_states @ self.state_weights
        self.per_arm = ratio(np.ones(1), self.arm_weights)
        totals = self.arm_weights.sum(axis=2)
        self.per_period = ratio(np.ones(1), totals)[:, :, None]
        equal = ["v-iATE", "v-cATE"] if v_cate == "period" else ["v-iATE"]
        totals[:, [ESTIMANDS.index(name) for name in equal]] = self.eligible[:, None]
        self.unadjusted = PeriodMeans(self._arm_means(matrix), ratio(totals, totals.sum(axis=2, keepdims=True)))

    def _weights(self, periods: Array, in_state: Array) -> Array:
        cells, user_weights = self.matrix.cells, self.matrix.weight
        weights = cells.weights(periods, self.v_cate)
        if user_weights is not None:
            weights = np.concatenate([weights, user_weights.reshape(1, *cells.shape) * (cells.counted & periods)])
        chosen = np.stack([np.ones(in_state.shape), in_state], axis=2)
        return weights.swapaxes(0, 1)[:, :, None, None] * chosen[:, None]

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
        return self.arm_states @ self._totals(np.stack(outcomes, axis=1)[:, self.weighting, None]) * self.per_arm

    def _totals(self, values: Array) -> Array:
        """(fit, estimand, state, period): the weighted sum of `values` over each state's cells in each fit."""
        totals = np.empty((self.clusters + 1, len(self.weighting), self.matrix.states, self.periods))
        for fits, weights in self.variants(self.everyone):
            totals[fits] = _without(weights[:, :, :, OWN_CELLS] * values, self.everyone[fits])
        return totals

    def variants(self, left_out: Array) -> Iterator[tuple[Array, Array]]:
        """The fits that share a set of weights, and those weights."""
        for variant in np.unique(self.variant[left_out]):
            yield np.flatnonzero(self.variant[left_out] == variant), self.weights[variant]

    def _augment(self, sums: Array, left_out: Array) -> Array:
        """`sums` of weighted predictions is (fit, estimand, state, ALL_CELLS or OWN_CELLS, period)."""
        overall = sums[:, :, :, ALL_CELLS] * self.per_period[left_out]
        imbalance = overall * self.state_weights[left_out] - sums[:, :, :, OWN_CELLS]
        return self.unadjusted.means[left_out] + self.arm_states @ imbalance * self.per_arm[left_out]

    def from_predictions(self, predictions: Array, left_out: Array) -> Array:
        """Period means, given each fit's own predictions (fit, weighting, state, cell)."""
        sums = np.empty((len(left_out), *self.weights[0].shape[1:]))
        grid = predictions.reshape(*predictions.shape[:-1], self.clusters, self.periods)
        grid = np.where(included(left_out, self.clusters)[:, None, None, :, None] > 0, grid, 0)
        for fits, weights in self.variants(left_out):
            # (weighting, state, period, fit, cluster)
            by_period = np.ascontiguousarray(grid[fits].transpose(1, 2, 4, 0, 3))
            for estimand, weighting in enumerate(self.weighting):
                product = by_period[weighting] @ np.ascontiguousarray(weights[:, estimand].transpose(1, 3, 0, 2))
                sums[fits, estimand] = product.transpose(2, 0, 3, 1)
        return self._augment(sums, left_out)

    def from_tangent(self, centre: Array, gradient: Array, steps: Array, left_out: Array) -> Array:
        """Period means when a fit's predictions are `centre + gradient @ step`.

        The gradient is summed over clusters first, so the cost grows with the clusters, not their square.
        """
        states = self.matrix.states
        sums = np.empty((len(left_out), *self.weights[0].shape[1:]))
        grid = gradient.reshape(-1, states, self.clusters, self.periods, gradient.shape[-1])
        centres = centre.reshape(-1, states, self.clusters, self.periods)[self.weighting]
        for fits, weights in self.variants(left_out):
            cluster = left_out[fits]
            own_steps = np.zeros((self.clusters + 1, steps.shape[1]))
            own_steps[cluster] = steps[fits]
            moved = (grid @ own_steps[:-1, :, None])[..., 0][self.weighting]
            # (fit, estimand, state, period): the left-out cluster's predictions, which must not count.
            own = (centres + moved)[:, :, cluster].transpose(2, 0, 1, 3)
            own[cluster == NOBODY] = 0
            sums[fits] = np.einsum("iezkj,ezij->ezkj", weights, centres) - own[:, :, :, None] * weights[cluster]
            for weighting in set(self.weighting):
                mine = np.flatnonzero(np.equal(self.weighting, weighting))
                flat = weights[:, mine].transpose(2, 4, 1, 3, 0).reshape(states, self.periods, -1, self.clusters)
                slopes = flat @ grid[weighting].transpose(0, 2, 1, 3)
                change = slopes.reshape(-1, steps.shape[1]) @ steps[fits].T
                change = change.reshape(states, self.periods, len(mine), -1, len(fits))
                sums[np.ix_(fits, mine)] += change.transpose(4, 2, 0, 3, 1)
        return self._augment(sums, left_out)


def _without(by_cluster: Array, left_out: Array) -> Array:
    """Totals over clusters less one. Running sums, since subtracting a dominant cluster loses digits."""
    totals = np.zeros((len(by_cluster) + 1, *by_cluster.shape[1:]))
    np.cumsum(by_cluster, axis=0, out=totals[1:])
    totals[:-2] += np.cumsum(by_cluster[:0:-1], axis=0)[::-1]
    return totals[left_out]


def _distinct_rows(eligible: Array) -> tuple[list[Array], Array]:
    """The distinct sets of periods, the whole trial's first, and each fit's position among them."""
    lost = np.flatnonzero((eligible != eligible[NOBODY]).any(axis=1))
    variant = np.zeros(len(eligible), int)
    if not len(lost):
        return [eligible[NOBODY]], variant
    distinct, index = np.unique(eligible[lost], axis=0, return_inverse=True)
    variant[lost] = index + 1
    return [eligible[NOBODY], *distinct], variant
