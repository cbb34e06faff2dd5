"""Bias and coverage of complete cases and both imputers when a quarter of a cohort's outcomes are missing.

People drop out according to their last outcome and their treatment. The estimate is the adjusted h-iATE.

    python examples/imputation_study.py --trials 400 --output examples/imputation_study.csv
"""

import argparse
import warnings

import polars as pl

import lcrt_std

FORMULA = "y ~ 0 + factor(period) + trt + x1 + x2"
TRIAL = {"cohort": True, "clusters": 24, "periods": 4, "size": (10, 30), "person_correlation": 0.6}
FAMILIES = {"continuous": "gaussian", "binary": "binomial", "count": "poisson"}
IMPUTERS = ("multilevel", "miceforest")


def one_trial(family, seed, m):
    """Every method's result on one trial. The same seed without dropout gives the same outcomes."""
    options = {"subject": "subject", "family": family}
    incomplete = lcrt_std.simulate(seed=seed, family=family, dropout=0.25, **TRIAL)
    data = {"before dropout": lcrt_std.simulate(seed=seed, family=family, **TRIAL), "complete cases": incomplete}
    for imputer in IMPUTERS:
        data[imputer] = lcrt_std.impute(incomplete, FORMULA, m=m, seed=seed, imputer=imputer, **options)
    for method, table in data.items():
        row = lcrt_std.fit(table, FORMULA, **options).tidy().filter(estimand="h-iATE", estimator="adjusted")
        yield row.select("estimate", "se", "lower", "upper", method=pl.lit(method))


def study(outcome, seeds, m):
    family = FAMILIES[outcome]
    truth = lcrt_std.true_effects(family=family, **TRIAL)["h-iATE"]
    results = pl.concat(row for seed in seeds for row in one_trial(family, seed, m))
    estimate, bias = pl.col("estimate"), pl.col("bias")
    summary = results.group_by("method", maintain_order=True).agg(
        trials=pl.len(),
        truth=pl.lit(truth),
        bias=estimate.mean() - truth,
        bias_mc_error=estimate.std() / pl.len().sqrt(),
        mean_se=pl.col("se").mean(),
        monte_carlo_sd=estimate.std(),
        coverage=((pl.col("lower") <= truth) & (pl.col("upper") >= truth)).mean(),
    )
    share = bias.abs() / bias.filter(pl.col("method") == "complete cases").first().abs()
    return summary.select(pl.lit(outcome).alias("outcome"), pl.all(), share.alias("share_of_bias"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--m", type=int, default=5, help="imputations of each trial")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--outcomes", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--output", help="a CSV file for the table")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.trials)
    tables = []
    for outcome in arguments.outcomes:
        tables.append(study(outcome, seeds, arguments.m))
        with pl.Config(tbl_cols=-1, tbl_width_chars=160, float_precision=4):
            print(tables[-1], flush=True)
        if arguments.output:
            pl.concat(tables).write_csv(arguments.output, float_precision=4)


if __name__ == "__main__":
    main()
