"""The Laplace approximation to each cluster's likelihood, with its exact gradient.

A cluster's random effects enter only as a shift b of each cell, with covariance G between its periods.
See "The Laplace approximation" in docs/mathematics.md, whose symbols the comments use.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.patterns import CUMULANT, MEAN, VARIANCE, RowSums
from lcrt_std.models.numerics.posterior import Posterior, posterior_of
from lcrt_std.models.numerics.random_effects import RandomEffects

# Which block for the coefficients the Hessians should have, if any are wanted.
Block = Literal["fisher", "exact"] | None
MOST_STEPS = 100
# Newton's method squares this in the step that follows.
MODE_TOLERANCE = 1e-4
# A cluster whose last step was longer than this has no mode that can be used.
MODE_NOT_FOUND = 0.01


@dataclass
class Evaluation:
    values: Array  # (fit, cluster): minus the log-likelihood; infinite where the mode was not found
    gradients: Array  # (fit, cluster, parameter)
    # What restarts the next evaluation. For cells, the working response and its weight, (fit, cluster, period) each;
    # for people, the modes b (fit, cluster, period) and u (fit, history, 1).
    modes: list[Array]
    # (cluster, parameter, parameter): of one fit, the Hessian's block for the coefficients, and zeros for the rest.
    hessians: Array | None = None


def damping(longest: Array) -> Array:
    """A step length that is sure to go uphill for both links."""
    return np.where(longest > 0.5, np.log1p(longest) / np.maximum(longest, 0.5), 1)


def cell_laplace(
    basis: Basis,
    random: RandomEffects,
    rows: RowSums,
    outcome_sums: Array,
    parameters: Array,
    modes: list[Array] | None,
    block: Block,
) -> Evaluation:
    """For a model whose random effects all belong to the cluster."""
    grid = (len(parameters), basis.clusters, basis.periods)
    t, gamma = parameters[:, basis.size :], basis.predictor(parameters[:, : basis.size])
    fixed, events = gamma[:, :, 0].reshape(grid).copy(), outcome_sums[:, 0].reshape(grid[1:])
    shift, found_mode = _move_to_modes(random, rows, t, gamma, events, _first_shift(random, t, fixed, modes))

    terms = [CUMULANT, MEAN, KernelSum("mean", 1, 1), KernelSum("mean", 2, 1)]
    if block:
        terms += [VARIANCE, KernelSum("mean", 2, 2), KernelSum("mean", 3, 2)] if block == "exact" else [VARIANCE]
    # The plural names have an axis of features, of which the singular ones are the constant's.
    cumulant, means, weights, weight_slopes, *products = rows.sums("fit", gamma, terms)
    mean, weight, weight_slope = (x[:, :, 0].reshape(grid) for x in (means, weights, weight_slopes))

    # One more Newton step is taken to first order, without summing the rows again.
    posterior = posterior_of(random, t, weight)  # K
    working = weight * shift + events - mean
    mode = posterior.times(working)
    last_step = mode - shift
    mode_score = working - weight * mode  # a
    posterior_variance = posterior.diagonal
    log_det_slope = -posterior_variance * weight_slope / 2  # d
    likelihood = ((gamma * outcome_sums).sum(axis=2) - cumulant).reshape(grid) + (events - mean) * last_step
    values = posterior.log_det / 2 + (mode_score * mode / 2 - likelihood - log_det_slope * last_step).sum(axis=2)

    by_cell = (len(t), -1, 1)
    adjoint = posterior.times(log_det_slope)  # K d
    score = outcome_sums - means - weight_slopes * (posterior_variance / 2).reshape(by_cell)
    score -= weights * (adjoint + last_step).reshape(by_cell)
    net_slope = log_det_slope - weight * adjoint  # e
    in_t = posterior.gradient(mode_score, net_slope)
    gradients = -np.concatenate([basis.cluster_columns(score), in_t], axis=2)

    found = Evaluation(np.where(found_mode, values, np.inf), gradients, [working + weight * fixed, weight])
    if block:
        information, *higher = (x[0] for x in products)
        bend = None
        if higher:
            bend = higher[0] * adjoint.reshape(-1, 1, 1) + higher[1] * posterior_variance.reshape(-1, 1, 1) / 2  # Q
        found.hessians = _hessians(basis, posterior, information, bend, weight_slopes[0], parameters.shape[1])
    return found


def _hessians(
    basis: Basis, posterior: Posterior, information: Array, bend: Array | None, weight_slopes: Array, width: int
) -> Array:
    """From sums in each cell of one fit. Without `bend` it is Fisher's, which leaves out the log determinant."""
    hessians = np.zeros((basis.clusters, width, width))
    for part, some in basis.in_parts():
        cells, covariance = slice(part.start * basis.periods, part.stop * basis.periods), posterior.matrices(part)
        own, cross = information[None, cells], some.by_cluster(some.cell_columns(information[None, cells, 0]))[0]
        mode_slopes = -covariance @ cross  # B
        if bend is None:
            found = some.cluster_products(own)[0] + mode_slopes.mT @ cross
        else:
            moved = some.with_shifts(weight_slopes[cells], mode_slopes)  # V
            cross += 2 * some.with_shifts(bend[cells, 0], mode_slopes / 2)
            found = some.cluster_products(own + bend[cells])[0] + mode_slopes.mT @ cross
            found -= moved.mT @ (covariance**2 / 2 @ moved)
        hessians[part, : basis.size, : basis.size] = (found + found.mT) / 2
    return hessians


def _first_shift(random: RandomEffects, t: Array, fixed: Array, modes: list[Array] | None) -> Array:
    """From the last evaluation's working response, which is exact for a normal likelihood."""
    if modes is None:
        return np.zeros(fixed.shape)
    working, weight = modes
    return posterior_of(random, t, weight).times(working - weight * fixed)


def _move_to_modes(
    random: RandomEffects, rows: RowSums, t: Array, gamma: Array, events: Array, shift: Array
) -> tuple[Array, Array]:
    """Newton's method from `shift` (fit, cluster, period), which leaves `gamma` with the modes added.

    Returns the modes, and whether each (fit, cluster) was found.
    """
    fixed = gamma[:, :, 0].copy()
    terms = [KernelSum("mean", 0, 0), KernelSum("mean", 1, 0)]
    for _ in range(MOST_STEPS):
        gamma[:, :, 0] = fixed + shift.reshape(fixed.shape)
        mean, weight = (x.reshape(shift.shape) for x in rows.sums("fit", gamma, terms))
        step = posterior_of(random, t, weight).times(weight * shift + events - mean) - shift
        longest = np.abs(step).max(axis=2, keepdims=True)
        shift += step * damping(longest)
        if longest.max() < MODE_TOLERANCE:
            break
    gamma[:, :, 0] = fixed + shift.reshape(fixed.shape)
    return shift, longest[..., 0] < MODE_NOT_FOUND
