"""The augmented estimator, for the whole trial and for every left-out cluster at once.

In each period, the mean under a state is the weighted mean of its predictions over all cells, plus the weighted mean
residual of the cells observed in it. An arm's mean mixes its states in the shares in which they were observed.
With unequal chances, a cell's residual and its share are weighted by the inverse of the chance of its own arm.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.estimands import holds_both_arms
from lcrt_std.models.base import NOBODY, Tangent, included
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
    """Holds what does not depend on the working model. The last fit, NOBODY, is the whole trial.

    With a `time`, the treated arm is that exposure time alone, and the periods are those that hold it and control.
    """

    def __init__(self, matrix: ModelMatrix, v_cate: str, time: int | None = None) -> None:
        self.matrix, self.v_cate = matrix, v_cate
        cells = self.cells = matrix.estimand_cells
        self.clusters, self.periods = cells.shape
        self.everyone = np.append(np.arange(self.clusters), NOBODY)
        # Which of the model's states are predicted, and (cluster, state, period) the cells observed in each.
        self.predicted: slice | list[int] = slice(None)
        if time is None or cells.allocation.exposure is None:
            in_state = cells.state[:, None] == np.arange(matrix.states)[:, None]
        else:
            self.predicted = [0, min(time, matrix.states - 1)]
            in_state = cells.allocation.exposure[:, None] == np.array([[0], [time]])
        in_state, self.states = in_state & cells.compared[:, None], in_state.shape[1]
        # (arm, state): the states that make up each arm.
        self.arm_states = np.stack([np.arange(self.states) == 0, np.arange(self.states) > 0]) * 1.0
        # (fit, arm, period)
        self.arm_cells = self.arm_states @ _without(in_state * 1.0, self.everyone)
        # (fit, period)
        self.eligible: Array = holds_both_arms(self.arm_cells[:, 0], self.arm_cells[:, 1])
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
        totals = self._totals(np.ones(1), ALL_CELLS)[:, :, 0] * self.eligible[:, None]
        self.per_period = ratio(np.ones(1), totals)[:, :, None]
        equal = ["v-iATE", "v-cATE"] if v_cate == "period" else ["v-iATE"]
        totals[:, [ESTIMANDS.index(name) for name in equal]] = self.eligible[:, None]
        self.unadjusted = PeriodMeans(self._arm_means(matrix), ratio(totals, totals.sum(axis=2, keepdims=True)))

    def _weights(self, periods: Array, in_state: Array) -> Array:
        cells, user_weights = self.cells, self.matrix.weight
        weights = cells.weights(periods, self.v_cate)
        if user_weights is not None:
            user_weights = user_weights if self.matrix.time is None else user_weights * self.matrix.time[1]
            weights = np.concatenate([weights, user_weights.reshape(1, *cells.shape) * (cells.compared & periods)])
        if (chance := cells.chance) is not None:
            in_state = ratio(in_state * 1.0, np.where(cells.treated, chance, 1 - chance)[:, None])
        chosen = np.stack([np.ones(in_state.shape), in_state], axis=2)
        return weights.swapaxes(0, 1)[:, :, None, None] * chosen[:, None]

    def for_imputation(self, matrix: ModelMatrix) -> "Standardizer":
        """For another imputation of the same trial, which nearly always has the same weights."""
        has_own_weights = matrix.weight is not None or matrix.time is not None
        if has_own_weights or not np.array_equal(matrix.cells.people, self.matrix.cells.people):
            return Standardizer(matrix, self.v_cate)
        other = copy.copy(self)
        other.matrix, other.cells = matrix, matrix.estimand_cells
        other.unadjusted = PeriodMeans(self._arm_means(matrix), self.unadjusted.shares)
        return other

    def _arm_means(self, matrix: ModelMatrix) -> Array:
        outcomes = [matrix.cells.outcome.ravel()]
        if matrix.weighted_means is not None:
            outcomes.append(matrix.weighted_means[:, -1] + matrix.outcome_centre)
        by_cell = np.stack(outcomes) if matrix.time is None else outcomes / matrix.time
        return self.means_of(by_cell.reshape(-1, *matrix.cells.shape).swapaxes(0, 1)[:, self.weighting])

    def means_of(self, values: Array) -> Array:
        """The unadjusted period means of `values` (cluster, estimand or 1, period)."""
        return self.arm_states @ self._totals(values[:, :, None]) * self.per_arm

    def _totals(self, values: Array, which: int = OWN_CELLS) -> Array:
        """(fit, estimand, state, period): the weighted sum of `values` over each state's cells in each fit."""
        totals = np.empty((self.clusters + 1, len(self.weighting), self.states, self.periods))
        for fits, weights in self.variants(self.everyone):
            totals[fits] = _without(weights[:, :, :, which] * values, self.everyone[fits])
        return totals

    def _needed(self, predictions: Array) -> Array:
        """From (..., weighting, state, cell), just the states that are used, and as rates if they were counts."""
        chosen = predictions[..., self.predicted, :]
        return chosen if self.matrix.time is None else chosen / self.matrix.time[:, None]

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
        predictions = self._needed(predictions)
        grid = predictions.reshape(*predictions.shape[:-1], self.clusters, self.periods)
        grid = np.where(included(left_out, self.clusters)[:, None, None, :, None] > 0, grid, 0)
        for fits, weights in self.variants(left_out):
            # (weighting, state, period, fit, cluster)
            by_period = np.ascontiguousarray(grid[fits].transpose(1, 2, 4, 0, 3))
            for estimand, weighting in enumerate(self.weighting):
                product = by_period[weighting] @ np.ascontiguousarray(weights[:, estimand].transpose(1, 3, 0, 2))
                sums[fits, estimand] = product.transpose(2, 0, 3, 1)
        return self._augment(sums, left_out)

    def from_tangent(self, tangent: Tangent, steps: Array, left_out: Array) -> Array:
        """Period means when a fit's predictions follow the `tangent` along its step in the parameters.

        The gradient is summed over clusters first, so the cost grows with the clusters, not their square.
        """
        states, centre = self.states, self._needed(tangent.centre)
        gradient = np.moveaxis(self._needed(np.moveaxis(tangent.gradient, -1, 0)), 0, -1)
        sums = np.empty((len(left_out), *self.weights[0].shape[1:]))
        grid = gradient.reshape(-1, states, self.clusters, self.periods, gradient.shape[-1])
        centres = centre.reshape(-1, states, self.clusters, self.periods)[self.weighting]
        for fits, weights in self.variants(left_out):
            cluster = left_out[fits]
            changes = tangent.quantities @ steps[fits].T  # (period, k, fit)
            own_changes = np.zeros((self.clusters + 1, *changes.shape[:2]))
            own_changes[cluster] = changes.transpose(2, 0, 1)
            moved = np.einsum("wzijk,ijk->wzij", grid, own_changes[:-1])[self.weighting]
            # (fit, estimand, state, period): the left-out cluster's predictions, which must not count.
            own = (centres + moved)[:, :, cluster].transpose(2, 0, 1, 3)
            own[cluster == NOBODY] = 0
            sums[fits] = np.einsum("iezkj,ezij->ezkj", weights, centres) - own[:, :, :, None] * weights[cluster]
            for weighting in set(self.weighting):
                mine = np.flatnonzero(np.equal(self.weighting, weighting))
                flat = weights[:, mine].transpose(2, 4, 1, 3, 0).reshape(states, self.periods, -1, self.clusters)
                slopes = flat @ grid[weighting].transpose(0, 2, 1, 3)
                change = (slopes @ changes).reshape(states, self.periods, len(mine), -1, len(fits))
                sums[np.ix_(fits, mine)] += change.transpose(4, 2, 0, 3, 1)
        return self._augment(sums, left_out)


class Stacked:
    """Several standardizers of one trial as one, with their estimands end to end."""

    def __init__(self, parts: list[Standardizer]) -> None:
        self.parts, self.clusters = parts, parts[0].clusters
        self.unadjusted = PeriodMeans(
            _joined([part.unadjusted.means for part in parts]), _joined([part.unadjusted.shares for part in parts])
        )

    def from_predictions(self, predictions: Array, left_out: Array) -> Array:
        return _joined([part.from_predictions(predictions, left_out) for part in self.parts])

    def from_tangent(self, tangent: Tangent, steps: Array, left_out: Array) -> Array:
        return _joined([part.from_tangent(tangent, steps, left_out) for part in self.parts])

    def apart(self, means: Array) -> list[Array]:
        return np.split(means, len(self.parts), axis=1)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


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
