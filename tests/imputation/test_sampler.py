"""The Gibbs sampler against dense linear algebra and importance sampling."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from lcrt_std.imputation.diagnostics import TRACE, convergence
from lcrt_std.imputation.sampler import covariance, locations
from lcrt_std.imputation.sampler.gibbs import Censoring, Sampler, truncated_normal
from lcrt_std.imputation.sampler.layout import Layout, distinct_rows

CLUSTERS, PERIODS, SLOPE_SD = 5, 3, np.array([2.5, 0.5])


class Cohort:
    """A sampler, and the same model as dense matrices over every visit."""

    def __init__(self, seed, people=4):
        rng = np.random.default_rng(seed)
        cluster, within, period = np.indices((CLUSTERS, people, PERIODS)).reshape(3, -1)
        person, cell = cluster * people + within, cluster * PERIODS + period
        self.x = rng.normal(size=(len(person), 2))
        units = cluster, cell, person, np.arange(len(person))
        self.y = self.x @ [0.5, -0.3] + sum(rng.normal(0, 0.5, len(person))[unit] for unit in units)
        self.seen, self.period = rng.random(len(person)) < 0.75, period
        self.same_cluster, self.same_cell, self.same_person = (unit[:, None] == unit for unit in units[:3])
        self.fixed = locations.MEAN_SD**2 * (period[:, None] == period) + self.x * SLOPE_SD**2 @ self.x.T
        seen, pattern = distinct_rows(self.seen.reshape(-1, PERIODS))
        mean, ones = np.tile(np.arange(PERIODS), (CLUSTERS, 1)), np.ones(len(pattern))
        layout = Layout(
            cluster[::PERIODS], 0 * pattern, pattern, ones, seen, np.zeros(len(seen), int), np.zeros(len(seen)), mean
        )
        response = (self.y * self.seen).reshape(-1, PERIODS)
        self.sampler = Sampler(layout, response, self.x.reshape(-1, PERIODS, 2), SLOPE_SD)

    def effects(self, cluster_sd, cell_sd):
        return np.multiply.outer(cluster_sd**2, self.same_cluster) + np.multiply.outer(cell_sd**2, self.same_cell)

    def residuals(self, matrices):
        return matrices[..., self.period[:, None], self.period] * self.same_person

    def fix(self, cluster_sd, cell_sd, matrix):
        layout = self.sampler.layout
        self.sampler.sd = {("cluster", 0): cluster_sd, ("cell", 0): cell_sd}
        self.sampler.conditionals = covariance.Conditionals.of(matrix[None], layout.sequence, layout.seen)


MATRIX = np.array([[1.0, 0.7, 0.2], [0.7, 1.5, 0.9], [0.2, 0.9, 2.0]])


@pytest.mark.parametrize("people", [4, 140])
def test_best_estimates_are_the_linear_mixed_model_predictions(people):
    cohort = Cohort(2, people)
    cohort.fix(0.4, 0.2, MATRIX)
    shared, seen = cohort.fixed + cohort.effects(np.array(0.4), np.array(0.2)), cohort.seen
    total = shared + cohort.residuals(MATRIX)
    expected = shared[:, seen] @ np.linalg.solve(total[np.ix_(seen, seen)], cohort.y[seen])
    assert cohort.sampler.best_fitted().ravel() == pytest.approx(expected, abs=1e-8)


def test_a_clusters_misfit_is_its_marginal_likelihood():
    cohort = Cohort(3)
    cohort.fix(0.4, 0.2, MATRIX)
    linear = np.random.default_rng(1).normal(size=(2, CLUSTERS * 4, PERIODS))
    found = cohort.sampler.misfits(np.arange(CLUSTERS * 4), linear, by_cluster=True)
    total = cohort.effects(np.array(0.4), np.array(0.2)) + cohort.residuals(MATRIX)
    for candidate, cluster in np.ndindex(2, CLUSTERS):
        own = cohort.seen & cohort.same_cluster[cluster * 4 * PERIODS]
        residual = (cohort.y - cohort.sampler.locations.means[cohort.period] - linear[candidate].ravel())[own]
        assert found[candidate, cluster] == pytest.approx(residual @ np.linalg.solve(total[np.ix_(own, own)], residual))


def prior_covariances(count, rng):
    """Drawn straight from the prior that the manual states."""
    person, residual, fading = np.exp(rng.normal(covariance.CENTRES, covariance.SPREADS, (count, 3))).T[..., None, None]
    lag = np.abs(np.arange(PERIODS)[:, None] - np.arange(PERIODS))
    worth = np.exp(rng.uniform(*np.log(covariance.WORTH), count))
    squares = worth[:, None, None] * (person + residual * (fading / (1 + fading)) ** lag)
    root = np.tril(rng.normal(size=(count, PERIODS, PERIODS)), -1)
    root[:, *np.diag_indices(PERIODS)] = np.sqrt(rng.chisquare(worth[:, None] + PERIODS + 1 - np.arange(PERIODS)))
    scale = np.linalg.cholesky(np.linalg.inv(squares + covariance.FLOOR * np.eye(PERIODS))) @ root
    return np.linalg.inv(scale @ scale.mT)


def test_draws_follow_the_posterior_found_by_importance_sampling():
    rng, cohort = np.random.default_rng(1), Cohort(1, people=2)
    seen, y, count = cohort.seen, cohort.y[cohort.seen], 60_000
    sds, matrices = np.abs(rng.normal(0, locations.EFFECT_SD, (2, count))), prior_covariances(count, rng)
    log_weight, values = [], []
    for part in np.array_split(np.arange(count), 20):
        total = (cohort.fixed + cohort.effects(*sds[:, part]) + cohort.residuals(matrices[part]))[:, :, seen]
        solved = np.linalg.solve(total[:, seen], y)
        log_weight.append(-(np.linalg.slogdet(total[:, seen])[1] + solved @ y) / 2)
        spreads = np.sqrt(matrices[part].diagonal(axis1=1, axis2=2))
        correlation = matrices[part, 0, 2] / spreads[:, 0] / spreads[:, 2]
        values.append(np.column_stack([*sds[:, part], spreads, correlation, np.matvec(total[:, ~seen], solved)]))
    weight = np.exp(np.concatenate(log_weight))
    expected = np.average(np.concatenate(values), axis=0, weights=weight)

    sampler, draws = cohort.sampler, []
    for _ in range(4000):
        sampler.step(rng)
        matrix = sampler.covariance.matrices[0]
        spreads = np.sqrt(matrix.diagonal())
        imputed = sampler.expected().ravel()[~seen]
        draws.append([*sampler.sd.values(), *spreads, matrix[0, 2] / spreads[0] / spreads[2], *imputed])
    found = np.mean(draws[50:], axis=0)
    assert found[:6] == pytest.approx(expected[:6], abs=0.04)
    assert found[6:] == pytest.approx(expected[6:], abs=0.06)


def test_probit_follows_the_posterior_found_by_importance_sampling():
    rng = np.random.default_rng(3)
    cluster, events = np.repeat(np.arange(4), 10), np.array([1, 3, 6, 8])
    is_event = np.tile(np.arange(10), 4) < events[cluster]
    count = 400_000
    worth = np.exp(rng.uniform(*np.log(covariance.PROBIT_WORTH), count))
    residual = np.sqrt((worth + covariance.FLOOR) / rng.chisquare(worth + 2))
    effects = np.abs(rng.normal(0, locations.EFFECT_SD, count)) * rng.normal(size=(4, count))
    chance = stats.norm.cdf((rng.normal(0, locations.MEAN_SD, count) + effects) / residual)
    weight = (chance.T**events * (1 - chance.T) ** (10 - events)).prod(axis=1)

    zeros, seen = np.zeros(40, int), np.ones((1, 1), bool)
    layout = Layout(cluster, zeros, zeros, np.ones(40), seen, zeros[:1], np.zeros(1), np.zeros((4, 1), int))
    signs = Censoring(0, np.arange(40), np.where(is_event, 0, -np.inf), np.where(is_event, np.inf, 0))
    sampler = Sampler(layout, is_event[:, None] - 0.5, np.zeros((40, 1, 0)), np.zeros(0), (signs,), (True,))
    draws = []
    for _ in range(3000):
        sampler.step(rng)
        draws.append(stats.norm.cdf(sampler.locations.cell_values / sampler.covariance.matrices[0, 0, 0] ** 0.5))
    assert np.mean(draws, axis=0) == pytest.approx(np.average(chance, axis=1, weights=weight), abs=0.02)


@pytest.mark.parametrize("df", [0, 2, 7])
def test_wishart_roots_have_the_moments_of_that_many_rows(df):
    rng = np.random.default_rng(6)
    roots, rows = covariance.wishart_roots(np.full(20_000, df), 3, rng), rng.normal(size=(20_000, df, 3))
    for statistic in (np.mean, np.std):
        assert statistic(roots.mT @ roots, axis=0) == pytest.approx(statistic(rows.mT @ rows, axis=0), abs=0.12)


@pytest.mark.parametrize("low, high", [(-1, 2), (0.5, np.inf), (-np.inf, -9), (12, 13)])
def test_truncated_normal_matches_scipy_far_into_the_tails(low, high):
    draws = truncated_normal(np.full(4000, low, float), np.full(4000, high, float), np.random.default_rng(4))
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001


def settled(chains):
    rows = [("y", "mean", c + 1, s + 1, value) for (c, s), value in np.ndenumerate(chains)]
    return convergence(pl.DataFrame(rows, schema=TRACE, orient="row"), 5)["settled"].item()


def test_diagnostics_tell_settled_chains_from_drifting_and_stuck_ones():
    rng = np.random.default_rng(5)
    long, parallel = rng.normal(size=(1, 100)), rng.normal(size=(20, 5))
    assert settled(long) and settled(parallel)
    assert settled(long + np.linspace(0, 5, 100)) is False
    assert settled(parallel + 3 * np.arange(5)) is False
    assert settled(parallel + 3 * rng.normal(size=(20, 1))) is False
    assert settled(parallel[:, :1]) is None
