"""Prints the speed and memory targets with the ratios measured in this run, as a Markdown table.

    python tests/benchmarks/run.py                        # the targets; needs 6 GB of disk
    python tests/benchmarks/run.py imputers spark billion # the longer runs; also from_sums, from_sums_on_spark

Run it on an idle Linux machine. The comparison with R needs Rscript and the shared reference folder.
"""

import argparse
import functools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import registries

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
REFERENCE = ROOT.parent / "shared/reference"
MILLION = 1_000_000
ENGINES = ("polars", "duckdb")
TERMS = "0 + factor(period) + trt + x1 + x2 + x3 + x4"
NESTED = " + (1|cluster) + (1|cluster:period)"
# Each model's outcome, random terms and target in floors.
MODELS = {
    "linear": ("y", "", 4),
    "nested linear mixed": ("y", NESTED, 6),
    "logistic": ("event", "", 25),
    "nested logistic mixed": ("event", NESTED, 60),
}


@functools.cache
def measure(kind, path, **task):
    command = [sys.executable, HERE / "measure.py", json.dumps({"kind": kind, "path": str(path)} | task)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def fit(path, model, engine="polars", terms=TERMS):
    outcome, random, _ = MODELS[model]
    family = "binomial" if outcome == "event" else "gaussian"
    return measure("fit", path, formula=f"{outcome} ~ {terms}{random}", family=family, engine=engine)


def show(work, target, measured, met, detail):
    print(
        f"| {work} | {target} | {measured} | {'' if met is None else 'yes' if met else '**no**'} | {detail} |",
        flush=True,
    )


def at_most(work, target, seconds, baseline, unit=""):
    ratio = seconds / baseline
    wanted, met = (f"{target}x{unit}", ratio <= target) if target else ("", None)
    show(work, wanted, f"{ratio:.1f}x", met, f"{seconds:.3g} s against {baseline:.3g} s")


def against_r(folder):
    if not (shutil.which("Rscript") and REFERENCE.is_dir()):
        print("Skipping the comparison with R: it needs Rscript and the reference folder.", file=sys.stderr)
        return
    cases = json.loads((REFERENCE / "cases.json").read_text())
    for name, target in {"sw_c_gee": 40, "sw_c_lmm_nested": 100, "sw_b_glmm_nested": 40}.items():
        printed = subprocess.check_output(["Rscript", REFERENCE / "refit.R", REFERENCE / "cases.json", name])
        theirs, case = json.loads(printed)[name]["cpu_seconds"], cases[name]
        ours = measure("fit", REFERENCE / case["data"], formula=case["formula"], in_memory=True, **case["args"])[
            "seconds"
        ]
        detail = f"{1000 * ours:.0f} ms against {theirs:.3g} s"
        show(
            f"{name}, in process",
            f"{target}x faster than refit.R",
            f"{theirs / ours:.0f}x",
            theirs / ours >= target,
            detail,
        )


def against_floor(folder):
    for rows in (100, 30):
        path = registries.registry(folder, rows * MILLION)
        for model, (outcome, _, target) in MODELS.items():
            floor = measure("floor", path, outcome=outcome)["seconds"]
            for engine in ENGINES:
                at_most(
                    f"{rows}M rows, {model}, {engine}", target, fit(path, model, engine)["seconds"], floor, " the floor"
                )


def memory(folder):
    paths = [registries.registry(folder, rows * MILLION) for rows in (10, 100)]
    for engine in ENGINES:
        for model in MODELS:
            small, large = (fit(path, model, engine)["megabytes"] for path in paths)
            met = large <= 1500 and large <= 1.25 * small
            show(
                f"peak memory, {model}, {engine}", "1.5 GB, flat", f"{large:.0f} MB", met, f"{small:.0f} MB at 10M rows"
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
    for model in MODELS:
        few, many = (fit(path, model, terms=TERMS.replace("trt", "factor(period):trt"))["seconds"] for path in paths)
        at_most(f"60 against 12 periods, period-specific effects, 30M rows, {model}", 3, many, few)


def cohort(folder):
    path = registries.cohort(folder, MILLION)
    floor = measure("floor", path, extra="subject")["seconds"]
    for engine in ENGINES:
        found = measure("fit", path, formula=f"y ~ {TERMS}{NESTED} + (1|subject)", subject="subject", engine=engine)
        at_most(f"cohort of 1M people by 6 visits, person effect, {engine}", 15, found["seconds"], floor, " the floor")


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


TARGETS = (against_r, against_floor, memory, growth, periods, cohort, pooling, start_up)
PARTS = {part.__name__: part for part in (*TARGETS, imputers, from_sums, from_sums_on_spark, spark, billion)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, help="a folder in which to keep the generated files between runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part called {', '.join(unknown)}")
    print("| Work | Target | Measured | Met | Detail |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for part in [PARTS[name] for name in arguments.parts] or TARGETS:
            part(arguments.data or Path(scratch))
