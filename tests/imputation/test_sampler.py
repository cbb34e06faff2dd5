"""The Gibbs sampler against dense linear algebra and quadrature."""

import numpy as np
import pytest
from scipy import stats

from lcrt_std.imputation import gibbs
from lcrt_std.imputation.diagnostics import TRACE, convergence
from lcrt_std.imputation.gibbs import Sampler, truncated_normal
from lcrt_std.imputation.nesting import Nesting

CLUSTERS, PEOPLE, PERIODS = 5, 4, 3


def cohort(rng):
    cluster, within, period = np.indices((CLUSTERS, PEOPLE, PERIODS)).reshape(3, -1)
    person, cell = cluster * PEOPLE + within, cluster * PERIODS + period
    x = rng.normal(size=(len(person), 2))
    y = x @ [0.5, -0.3] + sum(rng.normal(0, 0.5, len(x))[unit] for unit in (cluster, cell, person, np.arange(len(x))))
    seen = rng.random(len(y)) < 0.75
    shared = [unit[:, None] == unit for unit in (cluster, cell, person, np.arange(len(y)))]
    fixed = gibbs.MEAN_SD**2 * (period[:, None] == period) + gibbs.SLOPE_SD**2 * x @ x.T
    return Nesting(cluster, period, period, person), x, y, seen, np.array(shared, float), fixed


def test_draws_follow_the_posterior_found_by_importance_sampling():
    rng = np.random.default_rng(1)
    nesting, x, y, seen, shared, fixed = cohort(rng)
    sds = rng.uniform([0, 0, 0, 0.2], [2.5, 1.4, 1.4, 1.0], (20_000, 4))
    covariances = fixed[np.ix_(seen, seen)] + np.tensordot(sds**2, shared[:, seen][:, :, seen], 1)
    solved = np.linalg.solve(covariances, y[seen])
    log_weight = -(np.linalg.slogdet(covariances)[1] + solved @ y[seen]) / 2
    log_weight -= (sds[:, :3] ** 2).sum(axis=1) / 2 / gibbs.EFFECT_SD**2
    log_weight -= 2 * np.log(sds[:, 3]) + gibbs.RESIDUAL_VARIANCE / 2 / sds[:, 3] ** 2
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    across = fixed[np.ix_(~seen, seen)] + np.tensordot(sds**2, shared[:, ~seen][:, :, seen], 1)

    sampler = Sampler(nesting, np.flatnonzero(seen), np.flatnonzero(~seen), y[seen])
    sampler.set_predictors(x)
    draws = []
    for _ in range(3000):
        sampler.step(rng)
        draws.append([*sampler.chain.sd.values(), *sampler.predicted()])
    draws = np.array(draws)[50:]
    mean = weight @ sds
    assert draws[:, :4].mean(axis=0) == pytest.approx(mean, abs=0.03)
    assert draws[:, :4].std(axis=0) == pytest.approx(np.sqrt(weight @ (sds - mean) ** 2), rel=0.12)
    assert draws[:, 4:].mean(axis=0) == pytest.approx(weight @ np.matvec(across, solved), abs=0.06)
    twenty_apart = [np.corrcoef(column[:-20], column[20:])[0, 1] for column in draws.T]
    assert np.max(twenty_apart) < 0.1


def test_best_estimates_are_the_linear_mixed_model_predictions():
    nesting, x, y, seen, shared, fixed = cohort(np.random.default_rng(2))
    sampler = Sampler(nesting, np.flatnonzero(seen), np.flatnonzero(~seen), y[seen])
    sampler.set_predictors(x)
    sampler.chain.sd = {"cluster": 0.4, "cell": 0.2, "person": 0.8, "residual": 0.6}
    variances = np.array(list(sampler.chain.sd.values())) ** 2
    total = fixed + np.tensordot(variances, shared, 1)
    wanted = (fixed + np.tensordot(variances[:2], shared[:2], 1))[:, seen]
    expected = wanted @ np.linalg.solve(total[np.ix_(seen, seen)], y[seen])
    assert np.concatenate(sampler.expected()) == pytest.approx(np.r_[expected[seen], expected[~seen]], abs=1e-9)


def test_probit_follows_the_posterior_found_by_quadrature():
    rng = np.random.default_rng(3)
    cluster, events = np.repeat(np.arange(4), 10), np.array([1, 3, 6, 8])
    signs = np.where(np.tile(np.arange(10), 4) < events[cluster], 1.0, -1.0)
    mean, sd, z = np.meshgrid(np.linspace(-5, 5, 101), np.arange(0.02, 4, 0.04), np.linspace(-5, 5, 81), indexing="ij")
    chance = stats.norm.cdf(mean + sd * z)
    density = np.prod([(chance**k * (1 - chance) ** (10 - k) * stats.norm.pdf(z)).sum(axis=2) for k in events], axis=0)
    mean, sd = mean[..., 0], sd[..., 0]
    density *= stats.norm.pdf(mean, 0, gibbs.MEAN_SD) * stats.norm.pdf(sd, 0, gibbs.EFFECT_SD)
    density /= density.sum()

    zeros = np.zeros(40, int)
    sampler = Sampler(Nesting(cluster, zeros, zeros), np.arange(40), np.arange(0), signs, signs=signs)
    sampler.set_predictors(np.zeros((40, 0)))
    draws = []
    for _ in range(4000):
        sampler.step(rng)
        draws.append([sampler.chain.coefficients[0], sampler.chain.sd["cluster"]])
    assert np.mean(draws, axis=0) == pytest.approx([(density * mean).sum(), (density * sd).sum()], abs=0.04)


@pytest.mark.parametrize("low, high", [(-1, 2), (0.5, np.inf), (-np.inf, -9), (12, 13)])
def test_truncated_normal_matches_scipy_far_into_the_tails(low, high):
    draws = truncated_normal(np.full(4000, low, float), np.full(4000, high, float), np.random.default_rng(4))
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001


def settled(chains):
    import polars as pl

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
