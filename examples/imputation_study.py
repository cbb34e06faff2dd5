"""Bias and coverage of each imputer, in the scenarios of dropout_trials.py. The estimate is the adjusted h-iATE.

Bias is measured against the same trial before any value went missing, so that few trials are needed.

    python examples/imputation_study.py --trials 200 --output examples/imputation_study.csv
"""

import argparse
import warnings

import polars as pl
from dropout_trials import SCENARIOS, trial, truth

import lcrt_std

IMPUTERS = ("multilevel", "miceforest", "summaries")
BEFORE, COMPLETE_CASES = "before dropout", "complete cases"


def one_trial(name, seed, m, imputers):
    """Each method's estimate and interval. An imputer that refuses the trial has none."""
    scenario, (whole, incomplete) = SCENARIOS[name], trial(name, seed)
    for method in (BEFORE, COMPLETE_CASES, *imputers):
        # The working model is linear in every scenario, so that all the methods estimate alike.
        data, family = whole if method == BEFORE else incomplete, scenario.family
        if method in IMPUTERS:
            options = {
                "m": m,
                "seed": seed,
                "imputer": method,
                "family": "gaussian" if method == "summaries" else family,
            }
            try:
                data = lcrt_std.impute(incomplete, scenario.formula, subject="subject", **options)
            except lcrt_std.LcrtError:
                if method != "summaries":
                    raise
                continue
        row = lcrt_std.fit(data, scenario.formula).tidy().filter(estimand="h-iATE", estimator="adjusted")
        yield row.select("estimate", "se", "lower", "upper", method=pl.lit(method), seed=seed)


def summary(name, results):
    change = pl.col("estimate") - pl.col("estimate").filter(pl.col("method") == BEFORE).first().over("seed")
    true = truth(name)
    return (
        results.with_columns(change=change)
        .group_by("method", maintain_order=True)
        .agg(
            trials=pl.len(),
            truth=pl.lit(true),
            bias=pl.col("change").mean(),
            bias_mc_error=pl.col("change").std() / pl.len().sqrt(),
            mean_se=pl.col("se").mean(),
            monte_carlo_sd=pl.col("estimate").std(),
            coverage=((pl.col("lower") <= true) & (pl.col("upper") >= true)).mean(),
        )
        .select(pl.lit(name).alias("scenario"), pl.all())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--m", type=int, default=5, help="imputations of each trial")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--imputers", nargs="+", choices=IMPUTERS, default=list(IMPUTERS))
    parser.add_argument("--output", help="a CSV file for the table")
    parser.add_argument("--unguarded", action="store_true", help="let summaries impute the outcomes that it refuses")
    arguments = parser.parse_args()
    if arguments.unguarded:
        from lcrt_std.imputation.sums import refusals

        refusals.check_shape = lambda *arguments: None
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.trials)
    tables = []
    for name in arguments.scenarios:
        rows = (row for seed in seeds for row in one_trial(name, seed, arguments.m, arguments.imputers))
        tables.append(summary(name, pl.concat(rows)))
        with pl.Config(tbl_cols=-1, tbl_width_chars=160, float_precision=4):
            print(tables[-1], flush=True)
        if arguments.output:
            pl.concat(tables).write_csv(arguments.output, float_precision=4)


if __name__ == "__main__":
    main()
