"""Prints the speed and memory targets with the ratios measured in this run, as a Markdown table.

    python tests/benchmarks/run.py                    # the targets; needs 16 GB of disk
    python tests/benchmarks/run.py growth from_sums   # any of the parts that --help lists

Run it on an idle Linux machine. The peer needs pyfixest, which may be in another environment (--peer-python).
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import registries

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
MILLION = 1_000_000
ENGINES = ("polars", "duckdb")
TERMS = "0 + factor(period) + trt + x1 + x2 + x3 + x4"
NESTED = " + (1|cluster) + (1|cluster:period)"
WIDE = " + ".join(["0 + factor(period) + trt", *(f"x{k}" for k in range(1, 21)), "diagnosis"])
# Each model's family, random terms and target in floors.
MODELS = {
    "linear": ("gaussian", "", 1.5),
    "nested linear mixed": ("gaussian", NESTED, 2),
    "logistic": ("binomial", "", 4),
    "Poisson": ("poisson", "", 4),
    "nested logistic mixed": ("binomial", NESTED, 6),
}
MIXED = [name for name, (_, random, _) in MODELS.items() if random]
PYTHONS = {}


def measure_anew(kind, path, **task):
    given = json.dumps({"kind": kind, "path": str(path)} | task)
    command = [PYTHONS.get(kind) or sys.executable, HERE / "measure.py", given]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


measure = functools.cache(measure_anew)


def outcome_of(model):
    return "y" if MODELS[model][0] == "gaussian" else "event"


def fit(path, model, engine="polars", terms=TERMS):
    family, random, _ = MODELS[model]
    return measure("fit", path, formula=f"{outcome_of(model)} ~ {terms}{random}", family=family, engine=engine)


def facts(found):
    scanning = f", {found['scanning'] / found['seconds']:.0%} in scans" if "scanning" in found else ""
    return f"peak {found['megabytes']:.0f} MB{scanning}"


def in_floors(work, target, found, floor):
    at_most(f"{work} ({facts(found)})", target, found["seconds"], floor["seconds"], " the floor")


def show(work, target, measured, met, detail):
    print(
        f"| {work} | {target} | {measured} | {'' if met is None else 'yes' if met else '**no**'} | {detail} |",
        flush=True,
    )


def at_most(work, target, seconds, baseline, unit=""):
    ratio = seconds / baseline
    wanted, met = (f"{target}x{unit}", ratio <= target) if target else ("", None)
    show(work, wanted, f"{ratio:.1f}x", met, f"{seconds:.3g} s against {baseline:.3g} s")


def against_floor(folder):
    for order, is_sorted in (("random", False), ("sorted", True)):
        path = registries.registry(folder, 100 * MILLION, is_sorted=is_sorted)
        for model, (_, _, target) in MODELS.items():
            # Next to the fits, since a machine's speed drifts.
            floor = measure_anew("floor", path, outcome=outcome_of(model))
            for engine, allowance in zip(ENGINES, (1, 1.5)):
                in_floors(f"100M {order} rows, {model}, {engine}", target * allowance, fit(path, model, engine), floor)
        for engine in ENGINES:
            found = measure("reading", path, columns="cluster period x1 x2 x3 x4 event", engine=engine)
            in_floors(f"100M {order} rows, only handed over, {engine}", None, found, floor)


def memory(folder):
    paths = [registries.registry(folder, rows * MILLION) for rows in (30, 100)]
    for engine in ENGINES:
        small, large = (fit(path, "nested logistic mixed", engine)["megabytes"] for path in paths)
        met = large <= 1024 and large <= 1.25 * small
        work = f"peak memory at 100M rows, nested logistic mixed, {engine}"
        show(work, "1 GB, flat", f"{large:.0f} MB", met, f"{small:.0f} MB at 30M rows")


def wide(folder):
    path, covariates = registries.wide(folder, 100 * MILLION), " ".join(f"x{k}" for k in range(5, 21))
    floor = measure("floor", path, extra=covariates, text="diagnosis")
    for model, target in (("linear", 5), ("logistic", 12)):
        in_floors(f"100M wide rows, {model}", target, fit(path, model, terms=WIDE), floor)
    found = measure(
        "reading", path, columns=f"cluster period x1 x2 x3 x4 {covariates} diagnosis event", engine="polars"
    )
    in_floors("100M wide rows, only handed over", None, found, floor)


def peer(folder):
    path = registries.wide(folder, 2 * MILLION)
    for model in ("linear", "logistic"):
        theirs, ours = measure("peer", path, outcome=outcome_of(model)), fit(path, model, terms=WIDE)
        work = (
            f"2M wide rows, {model} (peak {ours['megabytes']:.0f} MB against pyfixest's {theirs['megabytes']:.0f} MB)"
        )
        at_most(work, None, ours["seconds"], theirs["seconds"])


def compiling(folder):
    with tempfile.TemporaryDirectory() as cache:
        first, later = (measure("first_call", run, cache=cache)["seconds"] for run in ("first", "later"))
    show("compiling the loops", "10 s", f"{first:.1f} s", first < 10, f"{later:.1f} s to load them in a later process")


def person_effect(folder):
    for people in (10_000, 30_000):
        path = registries.cohort(folder, people)
        formula = f"event ~ {TERMS} + (1|cluster) + (1|subject)"
        found = measure("person_effect", path, formula=formula)
        detail = f"{found['passes']} passes over the visits, peak {found['megabytes']:.0f} MB"
        show(
            f"logistic model with a person effect, {6 * people:,} visits", "", f"{found['seconds']:.0f} s", None, detail
        )


def growth(folder):
    pairs = {
        "10M to 100M rows": [registries.registry(folder, rows * MILLION) for rows in (10, 100)],
        "500 to 5,000 clusters of 6,000 rows": [registries.registry(folder, 6000 * k, k) for k in (500, 5000)],
    }
    for change, paths in pairs.items():
        for model in MODELS:
            small, large = (fit(path, model)["seconds"] for path in paths)
            at_most(f"{change}, {model}", 12, large, small)
        small, large = (measure("floor", path, outcome="y")["seconds"] for path in paths)
        at_most(f"{change}, the floor itself", None, large, small)


def periods(folder):
    paths = [registries.registry(folder, 30 * MILLION, periods=count) for count in (12, 60)]
    for model in MIXED:
        few, many = (fit(path, model, terms=TERMS.replace("trt", "factor(period):trt")) for path in paths)
        work = f"60 against 12 periods, period-specific effects, 30M rows, {model} ({facts(many)})"
        at_most(work, 3, many["seconds"], few["seconds"])


def cohort(folder):
    for people, order in [*((100 * MILLION // 6, order) for order in registries.COHORT_ORDERS), (MILLION, "by person")]:
        path = registries.cohort(folder, people, order=order)
        found = measure("fit", path, formula=f"y ~ {TERMS}{NESTED} + (1|subject)", subject="subject")
        work = f"cohort of {people / MILLION:.3g}M people by 6 visits, {order}, person effect"
        in_floors(work, 5, found, floor := measure("floor", path, extra="subject"))
        if order == "random":
            found = measure("reading", path, columns="cluster period subject x1 x2 x3 x4 y", engine="polars")
            in_floors("the same rows, only handed over", None, found, floor)


def pooling(folder):
    found = measure("pooled", registries.cohort(folder, 100_000, 0.25), formula=f"y ~ {TERMS}")
    at_most(
        "pooled linear fit of 20 imputations, 600,000 rows, 25% missing", 8, found["seconds"], found["one"], " one fit"
    )


def start_up(folder):
    def shortest(command):
        times = []
        for _ in range(8):
            start = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            times.append(time.perf_counter() - start)
        return min(times)

    program = Path(sys.executable).with_name("lcrt-std")
    ours = shortest([program, "fit", ROOT / "examples/trial.csv", "--formula", "y ~ factor(period) + trt + x1 + x2"])
    imports = shortest([sys.executable, "-c", "import polars, duckdb, numpy"])
    at_most("`lcrt-std fit` on the example, whole process", 3, ours, imports, " the imports")


def imputers(folder):
    for imputer in ("multilevel", "miceforest"):
        paths = [registries.cohort(folder, people, 0.25) for people in (100_000, MILLION)]
        small, large = (measure("impute", path, formula=f"y ~ {TERMS}", imputer=imputer)["seconds"] for path in paths)
        at_most(f"100,000 to 1M people, {imputer}, 2 imputations", 12, large, small)


def from_sums(folder, people=10 * MILLION, engines=ENGINES):
    formula = f"y ~ {TERMS.replace(' + x3', '')}{NESTED} + (1|subject)"
    path = registries.cohort(folder, people, 0.25)
    for engine in engines:
        ours = measure("from_sums", path, formula=formula, engine=engine)
        cases = measure("fit", path, formula=formula, subject="subject", engine=engine)
        work = (
            f"{people // MILLION}M people by 6 visits, 20 imputations from sums and their fit, {engine} "
            f"({ours['imputing']:.0f} s imputing, {ours['kept']:.0f} MB kept, peak {ours['megabytes']:.0f} MB against "
            f"{cases['megabytes']:.0f} MB)"
        )
        at_most(work, 5, ours["seconds"], cases["seconds"], " a complete-case fit")


def from_sums_on_spark(folder):
    from_sums(folder, MILLION, ["spark"])


def spark(folder):
    small, large = (
        fit(registries.registry(folder, rows * MILLION), "linear", "spark")["seconds"] for rows in (10, 100)
    )
    at_most("10M to 100M rows, linear, Spark", 12, large, small)


def billion(folder):
    path = registries.registry(folder, 100 * MILLION)
    small, large = fit(path, "linear"), fit(registries.repeated(path, 10), "linear")
    work = f"100M to 1,000M rows, linear (peak memory {large['megabytes']:.0f} MB)"
    at_most(work, 12, large["seconds"], small["seconds"])


TARGETS = (compiling, against_floor, memory, wide, periods, cohort, pooling, start_up)
OTHERS = (peer, person_effect, growth, imputers, from_sums, from_sums_on_spark, spark, billion)
PARTS = {part.__name__: part for part in (*TARGETS, *OTHERS)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, help="a folder in which to keep the generated files between runs")
    parser.add_argument("--peer-python", help="the Python that has pyfixest (default: this one)")
    arguments = parser.parse_args()
    PYTHONS["peer"] = arguments.peer_python
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part called {', '.join(unknown)}")
    print("| Work | Target | Measured | Met | Detail |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for part in [PARTS[name] for name in arguments.parts] or TARGETS:
            part(arguments.data or Path(scratch))
