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
from lcrt_std.models.numerics.parts import sums_in_parts
from lcrt_std.models.numerics.patterns import CUMULANT, MEAN, VARIANCE, RowSums
from lcrt_std.models.numerics.posterior import Posterior, posterior_of
from lcrt_std.models.numerics.random_effects import RandomEffects

# Which block for the coefficients the Hessians should have, if any are wanted. "total" is Fisher's of the whole trial.
Block = Literal["total", "fisher", "exact"] | None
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
    # (cluster or 1, parameter, parameter): of one fit, the Hessian's block for the coefficients, and zeros elsewhere.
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
    # The plural names have an axis of features, of which the singular ones are the constant's.
    cumulant, means, weights, weight_slopes = rows.sums("fit", gamma, terms)
    mean, weight, weight_slope = (x[:, :, 0].reshape(grid) for x in (means, weights, weight_slopes))

    # One more Newton step is taken to first order, without summing the rows again.
    posterior = posterior_of(random, t, weight)  # K
    working = weight * shift + events - mean
    mode = posterior.times(working)
    last_step = mode - shift
    mode_score = working - weight * mode  # a
    posterior_variance = posterior.diagonal
    log_det_slope = -posterior_variance * weight_slope / 2  # d
    likelihood = (np.einsum("rca,ca->rc", gamma, outcome_sums) - cumulant).reshape(grid) + (events - mean) * last_step
    values = posterior.log_det / 2 + (mode_score * mode / 2 - likelihood - log_det_slope * last_step).sum(axis=2)

    by_cell = (len(t), -1, 1)
    adjoint = posterior.times(log_det_slope)  # K d
    score = outcome_sums - means - weight_slopes * (posterior_variance / 2).reshape(by_cell)
    score -= weights * (adjoint + last_step).reshape(by_cell)
    net_slope = log_det_slope - weight * adjoint  # e
    in_t = posterior.gradient(mode_score, net_slope)
    gradients = -np.concatenate([basis.cluster_columns(score), in_t], axis=2)

    found = Evaluation(np.where(found_mode, values, np.inf), gradients, [working + weight * fixed, weight])
    if block == "total":
        found.hessians = np.pad(_total_information(basis, rows, gamma, posterior), (0, t.shape[1]))[None]
    elif block:
        found.hessians = _hessians(basis, rows, gamma, posterior, adjoint if block == "exact" else None, t.shape[1])
    return found


def _total_information(basis: Basis, rows: RowSums, gamma: Array, posterior: Posterior) -> Array:
    """Fisher's `_hessians` added up, at a fraction of their cost."""
    found = np.zeros((basis.size, basis.size))
    for part, (information,) in sums_in_parts(rows, basis, "fit", gamma, [VARIANCE], basis.periods * basis.size):
        cross = part.cell_columns(information[:, :, 0])[0]
        explained = cross.T @ (posterior.matrices(part.members) @ part.by_cluster(cross)).reshape(cross.shape)
        found += part.total_products(information)[0] - explained
    return (found + found.T) / 2


def _hessians(
    basis: Basis, rows: RowSums, gamma: Array, posterior: Posterior, adjoint: Array | None, others: int
) -> Array:
    """Of one fit, with room for so many `others`. Without the `adjoint` it is Fisher's, which leaves out the log
    determinant."""
    size = basis.size
    hessians = np.zeros((basis.clusters, size + others, size + others))
    terms = [VARIANCE] if adjoint is None else [VARIANCE, KernelSum("mean", 2, 2), KernelSum("mean", 3, 2)]
    parts = sums_in_parts(rows, basis, "fit", gamma, terms, 4 * (size + basis.periods) ** 2)
    for part, (information, *higher) in parts:
        covariance, cross = (
            posterior.matrices(part.members),
            part.by_cluster(part.cell_columns(information[:, :, 0]))[0],
        )
        mode_slopes = -covariance @ cross  # B
        if adjoint is None:
            found = part.cluster_products(information)[0] + mode_slopes.mT @ cross
        else:
            slope, variance = (x[0, part.members].reshape(-1, 1, 1) for x in (adjoint, posterior.diagonal))
            bend = higher[0] * slope + higher[1] * (variance / 2)  # Q
            moved = part.with_shifts(higher[0][0, :, 0], mode_slopes)  # V
            cross += 2 * part.with_shifts(bend[0, :, 0], mode_slopes / 2)
            found = part.cluster_products(information + bend)[0] + mode_slopes.mT @ cross
            found -= moved.mT @ (covariance**2 / 2 @ moved)
        hessians[part.members, :size, :size] = (found + found.mT) / 2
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
