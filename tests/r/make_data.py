"""Writes the trial that expected.R analyses. It is kept, so the values do not depend on NumPy's streams."""

from pathlib import Path

import numpy as np

import lcrt_std

layout = lcrt_std.simulate(clusters=9, periods=4, size=(12, 30), cohort=True, seed=5).drop("y")
rng = np.random.default_rng(5)
cluster, period, subject = (layout[name].to_numpy() - 1 for name in ("cluster", "period", "subject"))


def drifting(count, decay):
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    return rng.multivariate_normal(np.zeros(4), decay**lags, count)


signal = 0.4 * layout["x1"] + 0.4 * layout["x2"] + layout["trt"] * rng.normal(0.4, 0.5, 9)[cluster]
signal += rng.normal(0, 0.4, 9)[cluster] + 0.5 * drifting(9, 0.5)[cluster, period]
signal = (signal + 0.8 * drifting(subject.max() + 1, 0.7)[subject, period]).to_numpy()
layout.with_columns(
    y=signal + rng.normal(0, 0.7, len(signal)),
    event=rng.binomial(1, 1 / (1 + np.exp(0.5 - signal))),
    visits=rng.poisson(np.exp(signal / 2)),
    grade=rng.choice(["low", "Mid", "high"], len(signal)),
    days=rng.integers(10, 90, len(signal)),
).filter(rng.random(len(signal)) > 0.12, (cluster != 4) | (period != 1)).write_csv(
    Path(__file__).with_name("trial.csv"), float_precision=3
)
