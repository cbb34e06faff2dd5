"""How the mean residuals of one cluster's cells vary together."""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.studies.simulation.scenarios import Plan, outcomes_of
from lcrt_std.studies.sizing.adjustment import Adjustment

# The axes of the quadrature.
X1, X2, PERSON, CELL, CLUSTER = range(-5, 0)


@dataclass(frozen=True)
class Residuals:
    """In cells of n people the variables have the covariance `shared + personal / n`.

    They are each period's mean residual under control, then under treatment, and last the baseline's mean outcome.
    """

    means: Array  # (arm, period), of the outcome
    shared: Array  # (variable, variable)
    personal: Array  # (variable, variable)


def residuals_of(plan: Plan, adjustment: Adjustment) -> Residuals:
    """By quadrature, which is exact for a continuous outcome. The working model is taken to predict E(y | x)."""
    model, family = outcomes_of(plan), plan.distribution
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 if family.is_linear else 16)
    spreads = np.sqrt([model.x2_sd**2, model.person_variance, model.cell_variance, model.cluster_variance])
    x1, x2, *effects = np.ix_(np.arange(2.0), *(spread * nodes if spread else np.zeros(1) for spread in spreads))
    chances = np.ix_(
        np.array([1 - model.x1_share, model.x1_share]),
        *(weights / weights.sum() if spread else np.ones(1) for spread in spreads),
    )

    def average(values: Array, *axes: int) -> Array:
        for axis in axes:
            values = (values * chances[axis]).sum(axis=axis, keepdims=True)
        return values

    arm = np.append(np.repeat([0, 1], plan.periods), 0)
    period = np.append(np.tile(np.arange(plan.periods), 2), 0)
    same_cell = period[:, None] == period

    def products(values: Array, *axes: int) -> Array:
        """Expected products, for variables that share `axes`, and share the cell's effect if they are of one period."""

        def over(values: Array, *axes: int) -> Array:
            for axis in axes:
                values = values * np.sqrt(chances[axis])
            return (flat := values.reshape(len(values), -1)) @ flat.T

        return np.where(same_cell, over(values, CELL, *axes), over(average(values, CELL), *axes))

    z, j = (index.reshape(-1, 1, 1, 1, 1, 1) for index in (arm, period + 1))
    eta = model.control(x1, x2, j) + z * model.effect(x1, x2, j, model.sizes.mean(), 1) + sum(effects)
    expected = family.inverse_link(eta)
    given_x = average(expected, PERSON, CELL, CLUSTER)
    means = average(given_x, X1, X2)
    ignored = [axis for axis, is_used in ((X1, adjustment.x1), (X2, adjustment.x2)) if not is_used]
    residual = expected - average(given_x, *ignored)
    residual[-1] = expected[-1] - means[-1]

    of_cell = average(residual, X1, X2, PERSON)
    personal = products(residual - of_cell, X1, X2, PERSON, CLUSTER) * (same_cell | plan.cohort)
    if family.is_linear:
        personal += same_cell * model.residual_variance
    else:
        personal += same_cell * average(family.variance(expected), X1, X2, PERSON, CELL, CLUSTER).ravel()
    return Residuals(means.ravel()[:-1].reshape(2, -1), products(of_cell, CLUSTER), personal)
