"""The trials that expected.R analyses. Those of `SEED` are kept, so the values do not depend on NumPy's streams."""

import numpy as np
import polars as pl

import lcrt_std

SEED = 5


def cohort(seed):
    """A stepped wedge with missed visits, an absent cell, and every kind of random effect."""
    layout = lcrt_std.simulate(clusters=9, periods=4, size=(12, 30), cohort=True, seed=seed).drop("y")
    rng = np.random.default_rng(seed)
    cluster, period, subject = (layout[name].to_numpy() - 1 for name in ("cluster", "period", "subject"))

    def drifting(count, decay):
        lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
        return rng.multivariate_normal(np.zeros(4), decay**lags, count)

    signal = 0.4 * layout["x1"] + 0.4 * layout["x2"] + layout["trt"] * rng.normal(0.4, 0.5, 9)[cluster]
    signal += rng.normal(0, 0.4, 9)[cluster] + 0.5 * drifting(9, 0.5)[cluster, period]
    signal = (signal + 0.8 * drifting(subject.max() + 1, 0.7)[subject, period]).to_numpy()
    return layout.with_columns(
        y=signal + rng.normal(0, 0.7, len(signal)),
        event=rng.binomial(1, 1 / (1 + np.exp(0.5 - signal))),
        visits=rng.poisson(np.exp(signal / 2)),
        grade=rng.choice(["low", "Mid", "high"], len(signal)),
        days=rng.integers(10, 90, len(signal)),
    ).filter(rng.random(len(signal)) > 0.12, (cluster != 4) | (period != 1))


def cross_section(seed, **plan):
    """With informative sizes, so that the four estimands differ."""
    trial = lcrt_std.simulate(size=(4, 16), informative=0.5, icc=0.3, seed=seed, **plan).drop("subject")
    rng, y = np.random.default_rng([seed, 1]), trial["y"].to_numpy()
    return trial.with_columns(event=rng.binomial(1, 1 / (1 + np.exp(0.5 - 1.5 * y))), visits=rng.poisson(np.exp(y / 2)))


def with_gaps(trial, seed):
    rng = np.random.default_rng([seed, 2])
    gaps = {name: pl.when(pl.Series(rng.random(len(trial)) > 0.15)).then(name) for name in ("y", "event", "x2")}
    return trial.drop("visits").with_columns(**gaps)


def write_trials(folder, seed=SEED):
    wedge = cross_section(seed, clusters=12, periods=4)
    patterns = wedge.group_by("cluster", "period", "trt", "x1", maintain_order=True)
    trials = {
        "trial": cohort(seed),
        "wedge": wedge,
        "counts": patterns.agg(pl.col("event").sum(), people=pl.len()),
        "one_per_step": cross_section(seed + 1, clusters=5, periods=6),
        "crossover": cross_section(seed + 2, design="crossover", clusters=8, periods=4),
        "parallel": cross_section(seed + 3, design="parallel_baseline", clusters=10, periods=3),
        "incomplete": with_gaps(cross_section(seed + 4, design="parallel", clusters=8, periods=2), seed),
    }
    for name, trial in trials.items():
        trial.write_csv(folder / f"{name}.csv", float_precision=3)
