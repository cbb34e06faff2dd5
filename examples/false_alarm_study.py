"""How often honest baseline covariates are taken for the treatment. docs/covariates.md reports the result."""

import argparse
import itertools
import warnings

import numpy as np
import polars as pl

import lcrt_std

FORMULA = "y ~ factor(period) + trt + age + rare + grade + urban + beds + staffing + cell_size()"
DESIGNS = ("stepped wedge", "parallel with baseline", "parallel", "crossover")


def sequences(design: str, clusters: int) -> np.ndarray:
    order, period = np.arange(clusters)[:, None], np.arange(4)
    return {
        "stepped wedge": period > order % 3,
        "parallel with baseline": (order % 2 == 1) & (period[:2] > 0),
        "parallel": (order % 2 == 1) & (period[:2] >= 0),
        "crossover": (order + period) % 2 == 1,
    }[design]


def honest_trial(design: str, clusters: int, rng: np.random.Generator) -> pl.DataFrame:
    """Covariates of people, cells and clusters: clustered, skewed, rare, and drifting, but blind to the allocation."""
    treated = rng.permutation(sequences(design, clusters))
    sizes = 2 + rng.poisson(rng.lognormal(2.5, 0.6, (clusters, 1)), treated.shape)
    cluster, period = (np.repeat(axis.ravel(), sizes.ravel()) for axis in np.indices(treated.shape))
    count, drift = len(cluster), rng.normal(0, 1, clusters)
    columns = {
        "cluster": cluster,
        "period": period,
        "trt": treated[cluster, period] * 1,
        "age": rng.normal(60, 8, clusters)[cluster] + drift[cluster] * period + rng.normal(0, 10, count),
        "rare": (rng.random(count) < rng.beta(0.5, 20, clusters)[cluster]) * 1,
        "grade": rng.choice(["low", "mid", "high"], count, p=[0.7, 0.27, 0.03]),
        "urban": rng.integers(0, 2, clusters)[cluster],
        "beds": rng.lognormal(5, 1, clusters)[cluster],
        "staffing": rng.integers(0, 2, treated.shape)[cluster, period],
    }
    return pl.DataFrame(columns).with_columns(y=pl.col("trt") + pl.col("age") / 20 + rng.normal(size=count))


def alarm(trial: pl.DataFrame) -> bool:
    try:
        return any("not protected by randomization" in text for text in lcrt_std.fit(trial, FORMULA).warnings)
    except lcrt_std.ModelError:
        return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    print("design,clusters,trials,alarms")
    for seed, (design, clusters) in enumerate(itertools.product(DESIGNS, (6, 10, 30))):
        alarms = sum(alarm(honest_trial(design, clusters, rng)) for rng in np.random.default_rng(seed).spawn(trials))
        print(f"{design},{clusters},{trials},{alarms}", flush=True)
