"""Stepped-wedge cohorts as arrays (person, period), for tests that need to know what dropout hid."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

import lcrt_std

FORMULA = "y ~ factor(period) + trt + x"
IMPUTERS = ["multilevel", "miceforest", "summaries"]


@dataclass
class Cohort:
    rng: np.random.Generator
    cluster: np.ndarray
    treated: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, size, clusters=12, periods=4, seed=1):
        rng = np.random.default_rng(seed)
        cluster = np.repeat(np.arange(clusters), rng.integers(size // 2, size * 3 // 2, clusters))
        treated = np.arange(periods) > (cluster % (periods - 1))[:, None]
        return cls(rng, cluster, treated, rng.normal(size=(len(cluster), 1)))

    def noise(self, covariance=None):
        people, periods = self.treated.shape
        covariance = 0.6 + 0.4 * np.eye(periods) if covariance is None else covariance
        cells = 0.2 * self.rng.normal(size=(self.cluster.max() + 1, periods))[self.cluster]
        return cells + self.rng.normal(size=(people, periods)) @ np.linalg.cholesky(covariance).T

    def after_dropout(self, y, log_odds):
        leaves = self.rng.random(y.shape) < expit(log_odds)
        leaves[:, 0] = False
        return np.where(np.logical_or.accumulate(leaves, axis=1), np.nan, y)

    def table(self, y, **columns):
        person, period = np.indices(y.shape).reshape(2, -1)
        columns = {name: np.broadcast_to(x, y.shape).ravel() for name, x in ({"x": self.x, "y": y} | columns).items()}
        keys = {"cluster": self.cluster[person], "period": period, "subject": person, "trt": self.treated.ravel() * 1}
        return pl.DataFrame(keys | columns, nan_to_null=True)


def impute(data, imputer, formula=FORMULA, **options):
    quick = {"subject": "subject", "m": 2, "seed": 1, "iterations": 2}
    return lcrt_std.impute(data, formula, imputer=imputer, **quick | options)


def effect(data, formula=FORMULA):
    return lcrt_std.fit(data, formula).tidy().filter(estimand="h-iATE", estimator="adjusted")["estimate"].item()
