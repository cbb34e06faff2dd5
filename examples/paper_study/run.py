"""Reruns the simulation study of Fang et al. (arXiv:2507.17190), and prints it beside their figures.

    python examples/paper_study/run.py                          # everything
    python examples/paper_study/run.py --scenarios B2-inferred  # one scenario; the others' results stay
    python examples/paper_study/run.py --tables                 # only print, from the results kept here

published.csv holds the figures of the paper's tables. Each trial's seed is its number, so the results do not
depend on the number of workers.
"""

import argparse
import contextlib
import functools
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
SCENARIOS = ("C1", "C2", "C3", "B1", "B2", "B3", "C3-inferred", "B2-inferred", "B3-inferred")
# The paper's clusters and periods, for continuous and for binary outcomes.
LAYOUTS = {
    "main": {"C": (30, 6), "B": (30, 4)},
    "few clusters": {"C": (10, 6), "B": (9, 4)},
    "one per sequence": {"C": (10, 11), "B": (9, 10)},
}
# An inferred scenario is run only in the layouts whose tabled true effects it fits.
INFERRED = {"C3-inferred": ["main", "few clusters"], "B2-inferred": ["main", "few clusters"], "B3-inferred": ["main"]}
MIXED_TRIALS = 300  # The generalized mixed models are slow, so they get only the first trials.
BATCH = 50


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


def estimators(run, trials, path, scenarios, models):
    """Replaces the rows of these scenarios and models in `path` as it goes, so a run cut short keeps its trials."""
    for study in LAYOUTS:
        chosen = [name for name in scenarios if study in INFERRED.get(name, LAYOUTS)]
        if not chosen:
            continue
        truths = pl.DataFrame([row for scenario in chosen for row in true_rows(study, scenario)])
        fits = []
        for start in range(0, trials, BATCH):
            seeds = range(start, min(start + BATCH, trials))
            tasks = [(study, name, models_of(study, name, seed, models), seed) for name in chosen for seed in seeds]
            fits += [pl.DataFrame(rows) for rows in run(estimate, tasks) if rows]
            if fits:
                save(summarize(pl.concat(fits), truths), path)


def true_rows(study, scenario):
    clusters, periods = LAYOUTS[study][scenario[0]]
    truth = lcrt_std.true_effects(scenario, scale=options_of(scenario)["scale"], clusters=clusters, periods=periods)
    return [{"study": study, "scenario": scenario, "estimand": name, "truth": value} for name, value in truth.items()]


def models_of(study, scenario, seed, wanted):
    numbers = range(1, 7) if scenario[0] == "C" else range(7, 13 if seed < MIXED_TRIALS else 9)
    return [f"W{k}" for k in numbers if f"W{k}" in wanted and (study == "main" or k in (1, 6, 7, 11))]


def save(table, path):
    if path.exists():
        kept = pl.read_csv(path, schema=table.schema)
        table = pl.concat([kept.join(table, ["study", "scenario", "model"], "anti", maintain_order="left"), table])
    # The estimators that have no working model go with the first one, W1 or W7.
    model = (pl.col("model").str.slice(1).cast(int, strict=False).fill_null(1) - 1) % 6
    order = pl.col("study").cast(pl.Enum(list(LAYOUTS))), pl.col("scenario").cast(pl.Enum(SCENARIOS)), model
    table.sort(order, maintain_order=True).write_csv(partial := path.with_suffix(".partial"), float_precision=4)
    partial.replace(path)


def summarize(fits, truths):
    by_model = pl.col("estimator").is_in(["adjusted", "coef"])
    fits = fits.filter(by_model | pl.col("model").is_in(["W1", "W7"]), pl.col("estimator") != "ancova1")
    error = pl.col("estimate") / pl.col("truth") - 1
    return (
        fits.with_columns(model=pl.when(by_model).then("model").otherwise(pl.lit("")))
        .join(truths, ["study", "scenario", "estimand"], maintain_order="left")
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


def size_tests(run, trials):
    tasks = [(s, delta, seed) for s in ("C1", "B1") for delta in (0.0, 0.1, 0.25, 0.75) for seed in range(trials)]
    tests = pl.DataFrame([row for rows in run(test_sizes, tasks) for row in rows])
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


def randomization(run, trials):
    tasks = [(clusters, periods, seed) for clusters, periods in ((6, 4), (10, 6)) for seed in range(trials)]
    tests = pl.DataFrame([row for rows in run(randomize, tasks) for row in rows])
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


def more_clusters(run, trials):
    """Whether the bias that remains with 30 clusters is the kind that shrinks with their number."""
    parts = []
    for scenario in ("C2", "B2"):
        truth = lcrt_std.true_effects(scenario, scale=options_of(scenario)["scale"])
        tasks = [(scenario, clusters, seed) for clusters in (30, 120) for seed in range(trials)]
        fits = pl.DataFrame([row for rows in run(estimate_with, tasks) for row in rows])
        error = pl.col("estimate") / pl.col("estimand").replace_strict(truth) - 1
        groups = fits.with_columns(error=error).group_by("scenario", "clusters", "estimand", maintain_order=True)
        parts.append(groups.agg(bias=pl.col("error").mean(), bias_error=pl.col("error").std() / pl.len().sqrt()))
    return pl.concat(parts)


@contextlib.contextmanager
def mapper(workers):
    if workers == 1:
        yield map
        return
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        yield functools.partial(pool.imap, chunksize=5)


OTHER_PARTS = {"more_clusters": more_clusters, "size_tests": size_tests, "randomization": randomization}
PARTS = ["estimators", *OTHER_PARTS]

if __name__ == "__main__":
    from tables import print_tables

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--scenarios", choices=SCENARIOS, nargs="+", help="rerun only the estimators, in these")
    parser.add_argument("--models", choices=MODELS, nargs="+", help="rerun only the estimators, under these")
    parser.add_argument("--output", type=Path, default=HERE, help="the folder for the results")
    parser.add_argument("--tables", action="store_true", help="print the tables without simulating")
    arguments = parser.parse_args()
    if not arguments.tables:
        with mapper(arguments.workers) as run:
            for name in arguments.only or (["estimators"] if arguments.scenarios or arguments.models else PARTS):
                path = arguments.output / f"{name}.csv"
                if name == "estimators":
                    estimators(
                        run, arguments.trials, path, arguments.scenarios or SCENARIOS, arguments.models or MODELS
                    )
                else:
                    OTHER_PARTS[name](run, arguments.trials).write_csv(path, float_precision=4)
    print_tables(arguments.output, HERE / "published.csv")
