"""Reruns the simulation study of Fang et al. (arXiv:2507.17190), and prints it beside their figures.

    python examples/paper_study/run.py                 # everything
    python examples/paper_study/run.py --tables        # only print, from the results kept here

published.csv holds the figures of the paper's tables. Each trial's seed is its number, so the results do not
depend on the number of workers.
"""

import argparse
import multiprocessing
import os
import warnings
from pathlib import Path

# One thread for each worker; this must precede the imports that start thread pools.
os.environ.setdefault("POLARS_MAX_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import polars as pl

import lcrt_std

HERE = Path(__file__).parent
TREATMENT = ("trt", "factor(period):trt")
RANDOM = ("", " + (1|cluster)", " + (1|cluster) + (1|cluster:period)")
FORMULAS = [f"y ~ 0 + factor(period) + {trt} + x1 + x2 + cell_size(){random}" for random in RANDOM for trt in TREATMENT]
MODELS = {f"W{number}": formula for number, formula in enumerate(FORMULAS * 2, 1)}
SCENARIOS = ("C1", "C2", "C3", "B1", "B2", "B3")
# The paper's clusters and periods, for continuous and for binary outcomes.
LAYOUTS = {
    "main": {"C": (30, 6), "B": (30, 4)},
    "few clusters": {"C": (10, 6), "B": (9, 4)},
    "one per sequence": {"C": (10, 11), "B": (9, 10)},
}


def options_of(scenario):
    return {"family": "binomial", "scale": "log_odds_ratio"} if scenario[0] == "B" else {"scale": "difference"}


def estimate(task):
    """One trial under each working model."""
    study, scenario, models, seed = task
    warnings.simplefilter("ignore")
    clusters, periods = LAYOUTS[study][scenario[0]]
    data = lcrt_std.simulate(scenario, clusters=clusters, periods=periods, seed=seed)
    rows = []
    for model in models:
        keys = {"study": study, "scenario": scenario, "model": model}
        try:
            result = lcrt_std.fit(data, MODELS[model], comparators=True, **options_of(scenario))
        except lcrt_std.DataError:
            # An arm without events, or with nothing else, has no odds ratio. `trials` shows how many remain.
            continue
        record = result.working_model.convergence
        flags = {"unconverged": bool(record.failed), "separated": bool(record.separated)}
        rows += [keys | flags | row for row in result.tidy().drop("mu1", "mu0").to_dicts()]
    return rows


def estimators(pool, trials):
    tasks, truths = [], []
    for study, layout in LAYOUTS.items():
        for scenario in SCENARIOS:
            clusters, periods = layout[scenario[0]]
            scale = options_of(scenario)["scale"]
            truth = lcrt_std.true_effects(scenario, scale=scale, clusters=clusters, periods=periods)
            truths += [{"study": study, "scenario": scenario, "estimand": k, "truth": v} for k, v in truth.items()]
            numbers = range(1, 7) if scenario[0] == "C" else range(7, 13)
            numbers = [k for k in numbers if study == "main" or k in (1, 6, 7, 11)]
            for seed in range(trials):
                # Generalized mixed models get three tenths of the trials.
                tasks.append((study, scenario, [f"W{k}" for k in numbers if k < 9 or seed < 0.3 * trials], seed))
    fits = pl.concat(pl.DataFrame(rows) for rows in pool.imap(estimate, tasks, 20) if rows)
    by_model = pl.col("estimator").is_in(["adjusted", "coef"])
    fits = fits.filter(by_model | pl.col("model").is_in(["W1", "W7"]), pl.col("estimator") != "ancova1")
    error = pl.col("estimate") / pl.col("truth") - 1
    return (
        fits.with_columns(model=pl.when(by_model).then("model").otherwise(pl.lit("")))
        .join(pl.DataFrame(truths), ["study", "scenario", "estimand"], maintain_order="left")
        .group_by("study", "scenario", "model", "estimator", "estimand", "truth", maintain_order=True)
        .agg(
            bias=100 * error.mean(),
            bias_error=100 * error.std() / pl.len().sqrt(),
            mean_se=pl.col("se").mean(),
            sd=pl.col("estimate").std(),
            coverage=pl.col("truth").is_between("lower", "upper").mean(),
            trials=pl.len(),
            unconverged=pl.col("unconverged").sum(),
            separated=pl.col("separated").sum(),
        )
    )


def test_sizes(task):
    scenario, informative, seed = task
    warnings.simplefilter("ignore")
    data = lcrt_std.simulate(scenario, informative=informative, seed=seed)
    tests = lcrt_std.fit(data, MODELS["W1"], **options_of(scenario)).size_tests()
    return [{"scenario": scenario, "informative": informative} | row for row in tests.to_dicts()]


def size_tests(pool, trials):
    tasks = [(s, delta, seed) for s in ("C1", "B1") for delta in (0.0, 0.1, 0.25, 0.75) for seed in range(trials)]
    tests = pl.DataFrame([row for rows in pool.imap(test_sizes, tasks, 20) for row in rows])
    groups = tests.group_by("scenario", "informative", "estimator", "test", maintain_order=True)
    return groups.agg(rejected=(pl.col("p_value") < 0.05).mean(), trials=pl.len())


def randomize(task):
    clusters, periods, seed = task
    warnings.simplefilter("ignore")
    data = lcrt_std.simulate(clusters=clusters, periods=periods, size=(5, 60), effect=0.0, seed=seed)
    formula = "y ~ factor(period) + trt + x1 + x2"
    tests = lcrt_std.randomization_test(data, formula, permutations=99, seed=seed + 10**6)
    tests = tests.with_columns(t_test=lcrt_std.fit(data, formula).tidy()["p_value"], clusters=clusters)
    return tests.to_dicts()


def randomization(pool, trials):
    tasks = [(clusters, periods, seed) for clusters, periods in ((6, 4), (10, 6)) for seed in range(trials)]
    tests = pl.DataFrame([row for rows in pool.imap(randomize, tasks, 10) for row in rows])
    groups = tests.group_by("clusters", "allocations", "exact", "estimator", "estimand", maintain_order=True)
    return groups.agg(
        rejected=(pl.col("p_value") <= 0.05).mean(), t_test=(pl.col("t_test") <= 0.05).mean(), trials=pl.len()
    )


def estimate_with(task):
    scenario, clusters, seed = task
    warnings.simplefilter("ignore")
    data = lcrt_std.simulate(scenario, clusters=clusters, seed=seed)
    table = lcrt_std.fit(data, MODELS["W1"], **options_of(scenario)).tidy().filter(estimator="adjusted")
    return table.with_columns(scenario=pl.lit(scenario), clusters=clusters).to_dicts()


def more_clusters(pool, trials):
    """Whether the bias that remains with 30 clusters is the kind that shrinks with their number."""
    parts = []
    for scenario in ("C2", "B2"):
        truth = lcrt_std.true_effects(scenario, scale=options_of(scenario)["scale"])
        tasks = [(scenario, clusters, seed) for clusters in (30, 120) for seed in range(trials)]
        fits = pl.DataFrame([row for rows in pool.imap(estimate_with, tasks, 20) for row in rows])
        error = pl.col("estimate") / pl.col("estimand").replace_strict(truth) - 1
        groups = fits.with_columns(error=error).group_by("scenario", "clusters", "estimand", maintain_order=True)
        parts.append(groups.agg(bias=pl.col("error").mean(), bias_error=pl.col("error").std() / pl.len().sqrt()))
    return pl.concat(parts)


PARTS = {
    "estimators": estimators,
    "more_clusters": more_clusters,
    "size_tests": size_tests,
    "randomization": randomization,
}

if __name__ == "__main__":
    from tables import print_tables

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--output", type=Path, default=HERE, help="the folder for the results")
    parser.add_argument("--tables", action="store_true", help="print the tables without simulating")
    arguments = parser.parse_args()
    if not arguments.tables:
        with multiprocessing.get_context("spawn").Pool(arguments.workers) as workers:
            for name in arguments.only or PARTS:
                PARTS[name](workers, arguments.trials).write_csv(arguments.output / f"{name}.csv", float_precision=4)
    print_tables(arguments.output, HERE / "published.csv")
