"""The Laplace approximation with an intercept u for each person, which is eliminated before the cells' shifts b.

See "The gradient with person effects" in docs/mathematics.md, whose symbols the comments use. Unless a comment
says otherwise, an array is (fit, history, period), or (fit, history, 1) if it belongs to the person.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.families import Family
from lcrt_std.models.numerics.laplace import (
    MODE_NOT_FOUND,
    MODE_TOLERANCE,
    MOST_STEPS,
    Evaluation,
    damping,
)
from lcrt_std.models.numerics.persons import PersonHistories
from lcrt_std.models.numerics.posterior import covariance_gradient, times
from lcrt_std.models.numerics.random_effects import RandomEffects


def _over_visits(values: Array) -> Array:
    return values.sum(axis=2, keepdims=True)


class _JointPosterior:
    """The normal approximation to the posterior of b and u, given each visit's `weight`."""

    def __init__(self, people: PersonHistories, random: RandomEffects, t: Array, weight: Array) -> None:
        self.people = people
        self.count = (people.root**2)[:, None]  # (history, 1): its number of people
        self.weight = weight  # (fit, history, period): v
        self.person_weight = _over_visits(weight)  # (fit, history, 1): 1'v
        variance = random.of_person[0].variance(t)[:, None, None]
        self.shrinkage = 1 / (1 + variance * self.person_weight)  # (fit, history, 1): rho
        self.conditional_variance = variance * self.shrinkage  # (fit, history, 1): kappa, of u given b
        self.regression = self.conditional_variance * weight  # (fit, history, period): minus the slope of u on b
        counted_weight = weight * self.count
        self.information = -people.products(counted_weight, self.regression)  # (fit, cluster, period, period): A
        np.einsum("...jj->...j", self.information)[...] += people.by_cluster(counted_weight)
        covariance, log_det = random.posterior(t, self.information)
        self.covariance = covariance  # (fit, cluster, period, period): K
        self.log_det = log_det  # (fit, cluster): of I + G A

    def over_people(self, values: Array) -> Array:
        """Sum the second axis, of histories, over each cluster's people."""
        return self.people.by_cluster(self.count * values)

    def solve(self, by_visit: Array) -> tuple[Array, Array]:
        """The b (fit, cluster, period) and u that solve Newton's equations for a right side given by visit."""
        by_person = _over_visits(by_visit)
        shift = times(self.covariance, self.over_people(by_visit - self.regression * by_person))
        through_cells = _over_visits(self.regression * shift[:, self.people.cluster])
        return shift, self.conditional_variance * by_person - through_cells

    def variances(self) -> tuple[Array, Array]:
        """The posterior variance h of each visit's b + u, and v'K v, that of a person's weighted sum of b."""
        cluster, conditional = self.people.cluster, self.conditional_variance
        covariance_with_sum = times(self.covariance[:, cluster], self.weight)
        of_sum = _over_visits(covariance_with_sum * self.weight)
        of_cell = self.covariance.diagonal(0, 2, 3)[:, cluster]
        return conditional + of_cell - 2 * conditional * covariance_with_sum + conditional**2 * of_sum, of_sum

    def fisher_information(self, columns: Array) -> Array:
        """(fit, cluster, column, column): the coefficients', with both kinds of effect eliminated."""
        people = self.people
        weighted = self.weight[..., None] * (columns - _over_visits(self.regression[..., None] * columns))
        cross = people.by_cluster(weighted * people.root[:, None, None])
        return people.products(columns, weighted) - cross.mT @ self.covariance @ cross


@dataclass(frozen=True)
class _Modes:
    """Where Newton's method stopped, and one step further, which is taken to first order."""

    stopped_at: list[Array]  # b (fit, cluster, period) and u (fit, history, 1)
    eta: Array  # (fit, history, period), there
    mean: Array  # (fit, history, period), there; 0 at a visit not made
    posterior: _JointPosterior
    last_step: Array  # (fit, history, period): in eta
    shift: Array  # (fit, cluster, period): b after that step
    intercept: Array  # (fit, history, 1): u after that step
    found: Array  # (fit, cluster)


def _find_modes(
    people: PersonHistories,
    random: RandomEffects,
    family: Family,
    parameters: Array,
    y: Array,
    start: list[Array] | None,
) -> _Modes:
    basis, cluster = people.basis, people.cluster
    t, fixed = parameters[:, basis.size :], people.predictor(parameters[:, : basis.size])
    shift, intercept = start or (np.zeros((len(t), basis.clusters, basis.periods)), np.zeros((*fixed.shape[:2], 1)))
    settled = False
    for _ in range(MOST_STEPS):
        eta = fixed + shift[:, cluster] + intercept
        mean = family.inverse_link(eta) * people.present
        posterior = _JointPosterior(people, random, t, family.variance(mean))
        new_shift, new_intercept = posterior.solve(posterior.weight * (eta - fixed) + y - mean)
        step = new_shift[:, cluster] + new_intercept + fixed - eta
        if settled:
            break
        longest = np.maximum.reduceat(np.abs(step).max(axis=2), people.starts, axis=1)[..., None]
        length = damping(longest)
        shift = shift + (new_shift - shift) * length
        intercept = intercept + (new_intercept - intercept) * length[:, cluster]
        settled = longest.max() < MODE_TOLERANCE / 10
    found = longest[..., 0] < MODE_NOT_FOUND
    return _Modes([shift, intercept], eta, mean, posterior, step, new_shift, new_intercept, found)


def person_laplace(
    people: PersonHistories,
    random: RandomEffects,
    family: Family,
    parameters: Array,
    modes: list[Array] | None,
    with_information: bool,
) -> Evaluation:
    t, y = parameters[:, people.basis.size :], people.outcomes()
    at = _find_modes(people, random, family, parameters, y, modes)
    posterior = at.posterior

    residual = y - at.mean - posterior.weight * at.last_step
    cell_score, person_score = posterior.over_people(residual), _over_visits(residual)  # a, for b and for u
    cumulant = family.cumulant(at.eta) * people.present
    likelihood = _over_visits(y * at.eta - cumulant + (y - at.mean) * at.last_step)
    by_person = (person_score * at.intercept - np.log(posterior.shrinkage)) / 2 - likelihood
    values = posterior.over_people(by_person)[..., 0] + (posterior.log_det + (cell_score * at.shift).sum(axis=2)) / 2

    visit_variance, sum_variance = posterior.variances()
    net_slope = _net_slope(posterior, -visit_variance * family.mean_derivative(at.mean, 2) / 2)
    columns = people.rows[None, ..., :-1]
    score = people.products(((residual + net_slope) * people.root[:, None])[..., None], columns)[:, :, 0]
    precision = posterior.information - posterior.information @ posterior.covariance @ posterior.information  # M
    in_t = covariance_gradient(random, t, cell_score, posterior.over_people(net_slope), precision)
    person = random.of_person[0]
    in_variance = _person_variance_gradient(posterior, person_score, net_slope, sum_variance)
    in_t[:, :, person.first] = in_variance * person.variance_derivative(t)[:, None]

    found = Evaluation(np.where(at.found, values, np.inf), -np.concatenate([score, in_t], axis=2), at.stopped_at)
    if with_information:
        found.hessians = np.pad(posterior.fisher_information(columns)[0], [(0, 0), *[(0, t.shape[1])] * 2])
    return found


def _net_slope(posterior: _JointPosterior, log_det_slope: Array) -> Array:
    """e: the slope d of the determinant's term in each visit's eta, less what the modes' response takes back."""
    of_cells, of_people = posterior.solve(log_det_slope)
    return log_det_slope - posterior.weight * (of_cells[:, posterior.people.cluster] + of_people)


def _person_variance_gradient(
    posterior: _JointPosterior, person_score: Array, net_slope: Array, sum_variance: Array
) -> Array:
    """(fit, cluster): the log-likelihood's derivative in tau^2."""
    marginal_precision = posterior.shrinkage * (posterior.person_weight - posterior.shrinkage * sum_variance)
    by_person = person_score * (person_score / 2 + _over_visits(net_slope)) - marginal_precision / 2
    return posterior.over_people(by_person)[..., 0]
