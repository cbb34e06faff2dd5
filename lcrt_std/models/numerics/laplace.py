"""The Laplace approximation to each cluster's likelihood, with its exact gradient.

A cluster's random effects enter only as a shift of each cell, with covariance G between its periods. The
modes come from Newton steps in those shifts, and K is their posterior covariance.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.families import Family
from lcrt_std.models.glm import CUMULANT, MEAN, VARIANCE
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.patterns import RowSums
from lcrt_std.models.numerics.persons import PersonHistories
from lcrt_std.models.numerics.random_effects import RandomEffects

MOST_STEPS = 100
# Newton's method squares this in the step that follows.
MODE_TOLERANCE = 1e-4
DERIVATIVE_STEP = 1e-5


@dataclass
class Evaluation:
    """By fit and cluster: minus the log-likelihood, its gradient, and on request the coefficients' Fisher
    information. `modes` restarts the next evaluation."""

    values: Array
    gradients: Array
    modes: list[Array]
    information: Array | None = None


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...jl,...l->...j", matrices, vectors)


def _damping(longest: Array) -> Array:
    """A step length that is sure to go uphill for both links."""
    return np.where(longest > 0.5, np.log1p(longest) / np.maximum(longest, 0.5), 1)


def _covariance_gradient(random: RandomEffects, t: Array, pull: Array, indirect: Array, reduced: Array) -> Array:
    """The log-likelihood's gradient in t. `pull` is G^-1 times the modes; `reduced` is (G + W^-1)^-1."""
    by_entry = (pull / 2 + indirect)[..., None] * pull[..., None, :] - reduced / 2
    nudges = DERIVATIVE_STEP * np.eye(random.size)
    changes = (random.covariance(t + nudge) - random.covariance(t - nudge) for nudge in nudges)
    return np.stack([np.einsum("rijl,rijl->ri", by_entry, change) for change in changes], axis=2) / (
        2 * DERIVATIVE_STEP
    )


def cell_laplace(
    basis: Basis,
    random: RandomEffects,
    rows: RowSums,
    outcomes: Array,
    parameters: Array,
    modes: list[Array] | None,
    informed: bool,
) -> Evaluation:
    grid = (len(parameters), basis.clusters, basis.periods)
    t, gamma = parameters[:, basis.size :], basis.predictor(parameters[:, : basis.size])
    fixed, events = gamma[:, :, 0].reshape(grid).copy(), outcomes[:, 0].reshape(grid[1:])
    # From the last evaluation's working response, which is exact for a normal likelihood.
    shift = np.zeros(grid) if modes is None else _times(random.posterior(t, modes[1])[0], modes[0] - modes[1] * fixed)
    for _ in range(MOST_STEPS):
        gamma[:, :, 0] = (fixed + shift).reshape(len(t), -1)
        mean, weight = (
            x.reshape(grid) for x in rows.sums("fit", gamma, [KernelSum("mean", 0, 0), KernelSum("mean", 1, 0)])
        )
        step = _times(random.posterior(t, weight)[0], weight * shift + events - mean) - shift
        longest = np.abs(step).max(axis=2, keepdims=True)
        shift += step * _damping(longest)
        if longest.max() < MODE_TOLERANCE:
            break
    gamma[:, :, 0] = (fixed + shift).reshape(len(t), -1)
    terms = [CUMULANT, MEAN, KernelSum("mean", 1, 1), KernelSum("mean", 2, 1), *[VARIANCE] * informed]
    cumulant, means, weights, skews, *variance = rows.sums("fit", gamma, terms)
    mean, weight, skew = (x[:, :, 0].reshape(grid) for x in (means, weights, skews))
    posterior, log_det = random.posterior(t, weight)
    working = weight * shift + events - mean
    mode = _times(posterior, working)
    pull, rest = working - weight * mode, mode - shift
    spread = posterior.diagonal(0, 2, 3)
    direct = -spread * skew / 2
    through_modes = _times(posterior, direct)
    likelihood = ((gamma * outcomes).sum(axis=2) - cumulant).reshape(grid) + (events - mean) * rest
    values = log_det / 2 + (pull * mode / 2 - likelihood - direct * rest).sum(axis=2)

    def by_cell(x: Array) -> Array:
        return x.reshape(len(t), -1, 1)

    score = outcomes - means - skews * by_cell(spread / 2) - weights * by_cell(through_modes + rest)
    reduced = -weight[..., None] * posterior * weight[..., None, :]
    np.einsum("...jj->...j", reduced)[...] += weight
    in_t = _covariance_gradient(random, t, pull, direct - weight * through_modes, reduced)
    gradients = -np.concatenate([basis.cluster_columns(score), in_t], axis=2)
    found = Evaluation(np.where(longest[..., 0] < 0.01, values, np.inf), gradients, [working + weight * fixed, weight])
    if informed:
        cross = basis.by_cluster(basis.cell_columns(weights))
        found.information = basis.cluster_products(variance[0]) - cross.mT @ posterior @ cross
    return found


def person_laplace(
    people: PersonHistories,
    random: RandomEffects,
    family: Family,
    parameters: Array,
    modes: list[Array] | None,
    informed: bool,
) -> Evaluation:
    """The same with an intercept for each person, which is eliminated first."""
    basis, cluster = people.basis, people.cluster
    t, fixed, y = parameters[:, basis.size :], people.predictor(parameters[:, : basis.size]), people.outcomes()
    count, person = (people.root**2)[:, None], random.of_person[0]
    variance = person.variance(t)[:, None, None]
    shift, own = modes or (np.zeros((len(t), basis.clusters, basis.periods)), np.zeros((*fixed.shape[:2], 1)))
    settled = False
    for _ in range(MOST_STEPS):
        eta = fixed + shift[:, cluster] + own
        mean = family.inverse_link(eta) * people.present
        weight = mean * (1 - mean) if family.is_binary else mean
        own_weight = weight.sum(axis=2, keepdims=True)
        ease = 1 / (1 + variance * own_weight)
        shared = variance * ease * weight
        information = -people.products(weight * count, shared)
        np.einsum("...jj->...j", information)[...] += people.by_cluster(weight * count)
        posterior, log_det = random.posterior(t, information)

        def respond(
            force: Array, shared: Array = shared, posterior: Array = posterior, give: Array = variance * ease
        ) -> tuple[Array, Array]:
            """The move of the cells' and the people's modes under a force on each visit."""
            on_person = force.sum(axis=2, keepdims=True)
            of_cells = _times(posterior, people.by_cluster(count * (force - shared * on_person)))
            return of_cells, give * on_person - (shared * of_cells[:, cluster]).sum(axis=2, keepdims=True)

        new_shift, new_own = respond(weight * (eta - fixed) + y - mean)
        step = new_shift[:, cluster] + new_own + fixed - eta
        if settled:
            break
        longest = np.maximum.reduceat(np.abs(step).max(axis=2), people.starts, axis=1)[..., None]
        shift = shift + (new_shift - shift) * _damping(longest)
        own = own + (new_own - own) * _damping(longest)[:, cluster]
        settled = longest.max() < MODE_TOLERANCE / 10

    residual = y - mean - weight * step
    pull, own_pull = people.by_cluster(count * residual), residual.sum(axis=2, keepdims=True)
    leaning = _times(posterior[:, cluster], weight)
    leaned = (leaning * weight).sum(axis=2, keepdims=True)
    give = variance * ease
    spread = give + posterior.diagonal(0, 2, 3)[:, cluster] - 2 * give * leaning + give**2 * leaned
    direct = -spread * (weight * (1 - 2 * mean) if family.is_binary else weight) / 2
    of_cells, of_people = respond(direct)
    indirect = direct - weight * (of_cells[:, cluster] + of_people)
    cumulant = np.logaddexp(0, eta) * people.present if family.is_binary else mean
    likelihood = (y * eta - cumulant + (y - mean) * step).sum(axis=2, keepdims=True)
    by_person = (own_pull * new_own - np.log(ease)) / 2 - likelihood
    values = people.by_cluster(count * by_person)[..., 0] + (log_det + (pull * new_shift).sum(axis=2)) / 2

    columns = people.rows[None, ..., :-1]
    score = people.products(((residual + indirect) * people.root[:, None])[..., None], columns)[:, :, 0]
    reduced = information - information @ posterior @ information
    in_t = _covariance_gradient(random, t, pull, people.by_cluster(count * indirect), reduced)
    in_variance = (
        own_pull * (own_pull / 2 + indirect.sum(axis=2, keepdims=True)) - ease * (own_weight - ease * leaned) / 2
    )
    slope = person.unit**2 * np.sinh(2 * t[:, person.first])
    in_t[:, :, person.first] = people.by_cluster(count * in_variance)[..., 0] * slope[:, None]
    found = Evaluation(
        np.where(longest[..., 0] < 0.01, values, np.inf), -np.concatenate([score, in_t], axis=2), [shift, own]
    )
    if informed:
        freed = weight[..., None] * (columns - (shared[..., None] * columns).sum(axis=2, keepdims=True))
        cross = people.by_cluster(freed * people.root[:, None, None])
        found.information = people.products(columns, freed) - cross.mT @ posterior @ cross
    return found
