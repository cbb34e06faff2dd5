"""Coverage of exposure effects, strata, rates and joint inference at 30 clusters, and of randomization intervals at 8.

No working model is right: the errors are skewed, a covariate acts through its square, and the effect grows with the
cluster's size. Each row is for the h-iATE. For a test, the coverage is the share of true hypotheses not rejected.

    python examples/design_study.py --trials 1000 --randomization-trials 300
"""

import argparse
import warnings

import numpy as np
import polars as pl

import lcrt_std

PERIODS = 4
FORMULA = "y ~ factor(period) + trt + x"
NEVER = PERIODS + 1
SIZES = np.arange(10, 41)
# A cluster's effect is in proportion to its size, and this makes the mean over people 1.
PER_PERSON = SIZES.mean() / (SIZES**2).mean()
EVEN = [(2, 3, 4) * 10]
UNEVEN = [(2,) * 7 + (3,) * 5 + (4,) * 3, (2,) * 3 + (3,) * 5 + (4,) * 7]


def trial(rng, strata=EVEN, by_time=(0.5,) * 3, varies=True):
    """`strata` lists each stratum's first treated periods, and `by_time` the effect at each exposure time."""
    start = np.concatenate([rng.permutation(own) for own in strata])
    stratum = np.repeat(np.arange(len(strata)), [len(own) for own in strata])
    sizes = rng.choice(SIZES, len(start))
    cell = np.repeat(np.arange(len(start) * PERIODS), np.repeat(sizes, PERIODS))
    cluster, period, count = cell // PERIODS, cell % PERIODS + 1, len(cell)
    time, x = (period - start[cluster] + 1).clip(0), rng.normal(size=count)
    level = 0.3 * rng.normal(size=len(start))[cluster] + 0.2 * rng.normal(size=len(start) * PERIODS)[cell]
    level += 0.1 * period + 0.6 * stratum[cluster] / len(strata) + 0.4 * x + 0.1 * x**2
    effect = np.append(0, by_time)[time] * (sizes[cluster] * PER_PERSON if varies else 1)
    years = rng.uniform(0.2, 2, count)
    columns = {"cluster": cluster, "period": period, "trt": (time > 0) * 1, "stratum": stratum[cluster], "x": x}
    columns |= {"y": level + effect + rng.exponential(size=count), "years": years}
    columns |= {"events": rng.poisson(years * np.exp(level) * rng.gamma(2, 0.5, count) * (1 + effect))}
    return pl.DataFrame(columns | {"sex": rng.integers(2, size=count), "band": rng.integers(4, size=count)})


def covers(table, truth, prefix=""):
    return ((table[prefix + "lower"] <= truth) & (table[prefix + "upper"] >= truth)).all()


def design_checks(rng):
    """Each question's name, estimator, and whether the truth was covered."""
    rising, constant = trial(rng, by_time=(0.2, 0.8, 1.0)), trial(rng)
    by_time = lcrt_std.fit(rising, "y ~ factor(period) + factor(exposure_time()) + x")
    flat = lcrt_std.fit(constant, FORMULA, by_exposure=True)
    strata = lcrt_std.fit(trial(rng, UNEVEN), FORMULA + " + stratum", strata="stratum")
    pairs = lcrt_std.fit(trial(rng, [(2, NEVER)] * 15), FORMULA, strata="stratum")
    options = {"family": "poisson", "scale": "log_ratio", "person_time": "years"}
    rates = lcrt_std.fit(constant, FORMULA.replace("y ~", "events ~"), **options)
    people = lcrt_std.fit(constant, FORMULA, subgroup="band")
    clusters = lcrt_std.fit(trial(rng, [(2, 3, 4) * 5] * 2), FORMULA, subgroup="stratum")
    for estimator in ("unadjusted", "adjusted"):
        keys = {"estimand": "h-iATE", "estimator": estimator}
        bands = people.subgroups(**keys)
        found = {
            "exposure time 1": covers(by_time.exposure_effects().filter(exposure=1, **keys), 0.2),
            "exposure time 2": covers(by_time.exposure_effects().filter(exposure=2, **keys), 0.8),
            "average over exposure times": covers(by_time.exposure_average().filter(**keys), 0.5),
            "test of a constant effect": flat.exposure_test().filter(**keys)["p_value"].item() > 0.05,
            "two unequal strata": covers(strata.tidy().filter(**keys), 0.5),
            "matched pairs": covers(pairs.tidy().filter(**keys), 0.5),
            "rate ratio": covers(rates.tidy().filter(**keys), np.log(1.5)),
            "difference between subgroups of people": covers(bands.contrast([-1, 1, 0, 0]), 0),
            "difference between subgroups of clusters": covers(clusters.subgroups(**keys).contrast([-1, 1]), 0),
            "four simultaneous intervals": covers(bands.tidy(), 0.5, "simultaneous_"),
            "test that four subgroups are equal": bands.equality_test()["p_value"].item() > 0.05,
        }
        yield from ((name, estimator, covered) for name, covered in found.items())


def randomization_checks(rng):
    for name, varies in (("a constant effect", False), ("an effect that grows with size", True)):
        data = trial(rng, [(2, 2, 2, 3, 3, 4, 4, 4)], varies=varies)
        tables = {
            "randomization": lcrt_std.randomization_test(
                data, FORMULA, interval=True, permutations=39, seed=rng.integers(2**31)
            ),
            "jackknife": lcrt_std.fit(data, FORMULA).tidy(),
        }
        for method, table in tables.items():
            for estimator in ("unadjusted", "adjusted"):
                covered = covers(table.filter(estimand="h-iATE", estimator=estimator), 0.5)
                yield f"{method} interval at 8 clusters, {name}", estimator, covered


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--randomization-trials", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    for checks, count in ((design_checks, arguments.trials), (randomization_checks, arguments.randomization_trials)):
        rows = [row for seed in range(count) for row in checks(np.random.default_rng(seed))]
        table = pl.DataFrame(rows, ["question", "estimator", "covered"], orient="row")
        if count:
            print(table.pivot("estimator", index="question", aggregate_function="mean").write_csv(float_precision=3))


if __name__ == "__main__":
    main()
