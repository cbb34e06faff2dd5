"""Stepped-wedge cohorts whose dropout or outcome departs from a simple mixed model, for imputation_study.py.

Each scenario makes the same trial before and after values go missing. All of them are missing at random.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

PERIODS = 4
# Those with both arms, which the estimands cover.
KEPT = slice(1, PERIODS - 1)
MAIN_EFFECTS = "y ~ factor(period) + trt + x"


@dataclass(frozen=True)
class Scenario:
    description: str
    clusters: int = 24
    formula: str = MAIN_EFFECTS
    family: str = "gaussian"


SCENARIOS = {
    "effect modification": Scenario("x modifies the effect and predicts dropout."),
    "informative sizes": Scenario("The effect and dropout both grow with the cluster's size."),
    "AR(1)": Scenario("A person's correlation is 0.7 at one period's distance, and fades."),
    "person slopes": Scenario("Each person has a trend of their own."),
    "lognormal": Scenario("The outcome's logarithm follows the mixed model."),
    "zero-inflated": Scenario("A third of the outcomes are 0, and the others are lognormal."),
    "rare binary": Scenario("About 8% have the event under control.", family="binomial"),
    "missing modifier": Scenario("30% lack x, which modifies the effect.", formula="y ~ factor(period) + trt * x"),
    "8 clusters": Scenario("Effect modification and dropout by the last outcome, in a small trial.", clusters=8),
}


def potential_outcomes(name, clusters, rng):
    """Each person's cluster, x and relative cluster size, and the outcomes (arm, person, period)."""
    sizes = rng.integers(10, 41, clusters)
    cluster = np.repeat(np.arange(clusters), sizes)
    people, time = len(cluster), np.arange(PERIODS)
    x, size = rng.normal(size=(people, 1)), np.log(sizes / 25)[cluster, None]
    lag = np.abs(time[:, None] - time)
    covariance = {"AR(1)": 0.7**lag, "person slopes": 0.4 + 0.25 * np.outer(time, time) + 0.3 * (lag == 0)}
    own = rng.normal(size=(people, PERIODS)) @ np.linalg.cholesky(covariance.get(name, 0.6 + 0.4 * (lag == 0))).T
    shared = (0.25 * rng.normal(size=(clusters, 1)) + 0.2 * rng.normal(size=(clusters, PERIODS)))[cluster]
    effect = 0.5 + np.zeros((people, 1))
    if name in ("effect modification", "missing modifier", "8 clusters"):
        effect += 0.6 * x
    elif name == "informative sizes":
        effect += size
    latent = 0.5 * x + 0.1 * time + shared + own + np.arange(2)[:, None, None] * effect
    if name == "lognormal":
        latent = np.exp(latent)
    elif name == "zero-inflated":
        # The chance of any cost has a person effect of its own, and shares part of the amount's.
        spends = rng.random(own.shape) < expit(0.6 + 0.8 * latent + rng.normal(size=(people, 1)))
        latent = spends * np.exp(0.8 * latent)
    elif name == "rare binary":
        latent = 1.0 * (latent > 1.8)
    return cluster, x, size, latent


def truth(name):
    """The h-iATE, from 20,000 clusters."""
    control, treated = potential_outcomes(name, 20_000, np.random.default_rng(0))[3]
    return (treated - control)[:, KEPT].mean()


def dropout_odds(name, x, size, treated, y):
    """The log odds of leaving before each visit. Those doing well under treatment leave most."""
    last = np.roll(y, 1, axis=1)
    if name == "effect modification":
        return -1.7 + 1.2 * x + np.zeros(y.shape)
    if name == "rare binary":
        return -2.0 + treated * (3 * last + 0.8 * x)
    if name in ("lognormal", "zero-inflated"):
        last = np.log(last + 0.2)
    odds = -1.9 + last * (0.2 + treated)
    return odds + 1.5 * size if name == "informative sizes" else odds


def trial(name, seed):
    """The whole table, and the table with its missing values."""
    rng, clusters = np.random.default_rng(seed), SCENARIOS[name].clusters
    cluster, x, size, outcomes = potential_outcomes(name, clusters, rng)
    treated = (np.arange(PERIODS) >= rng.permutation(np.arange(clusters) % (PERIODS - 1) + 1)[:, None])[cluster]
    y = np.where(treated, outcomes[1], outcomes[0])

    def table(x, y):
        person, period = np.indices(y.shape).reshape(2, -1)
        columns = {"cluster": cluster[person], "period": period, "subject": person, "trt": treated.ravel() * 1}
        return pl.DataFrame(columns | {"x": x[person, 0], "y": y.ravel()}, nan_to_null=True)

    if name == "missing modifier":
        return table(x, y), table(np.where(rng.random(x.shape) < expit(-1 + 0.7 * y[:, :1]), np.nan, x), y)
    leaves = rng.random(y.shape) < expit(dropout_odds(name, x, size, treated, y))
    leaves[:, 0] = False
    return table(x, y), table(x, np.where(np.logical_or.accumulate(leaves, axis=1), np.nan, y))
