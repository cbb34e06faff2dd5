"""Prints a Markdown table of small trials' times, and the command's, against an earlier commit of this repository.

    python tests/benchmarks/small_trials.py            # against the first release
    python tests/benchmarks/small_trials.py HEAD~3

Each version runs in a process of its own. They take turns, so that both meet the same state of the machine.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from against_r import FIXED, LINEAR, LOGISTIC, NESTED

import lcrt_std

ROOT = Path(__file__).resolve().parent.parent.parent
FIRST_RELEASE = "c9c7d66"
TURNS = 41
# The paper's scenario, the formula, the options and the engine.
CASES = {
    "Linear": ("C1", FIXED, LINEAR, "polars"),
    "Linear, on DuckDB": ("C1", FIXED, LINEAR, "duckdb"),
    "Logistic": ("B1", FIXED, LOGISTIC, "polars"),
    "Nested linear mixed": ("C1", NESTED, LINEAR, "polars"),
    "Nested logistic mixed": ("B1", NESTED, LOGISTIC, "polars"),
}
WORKER = """
import json, sys, time, warnings
import duckdb, polars as pl
import lcrt_std
warnings.simplefilter("ignore")
for line in sys.stdin:
    path, formula, options, engine = json.loads(line)
    trial, start = (pl if engine == "polars" else duckdb).read_parquet(path), time.perf_counter()
    lcrt_std.fit(trial, formula, **options).tidy()
    seconds = time.perf_counter() - start
    # BLAS's threads go on spinning for a while, and would slow the other version down.
    time.sleep(0.15)
    print(seconds, flush=True)
"""


def show(title, timers):
    """The first turn loads libraries."""
    before, now = zip(*[[timer() for timer in timers] for _ in range(TURNS)][1:])
    ratio = statistics.median(ours / theirs for ours, theirs in zip(now, before))
    times = " | ".join(f"{1000 * statistics.median(x):.0f} ms" for x in (before, now))
    print(f"| {title} | {times} | {ratio:.2f} |", flush=True)


def fit_in(worker, job):
    print(json.dumps(job), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def command_in(folder):
    arguments = ["fit", ROOT / "examples/trial.csv", "--formula", "y ~ factor(period) + trt + x1 + x2"]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "lcrt_std", *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main(commit, scratch):
    archive = subprocess.check_output(["git", "archive", commit, "lcrt_std", "sql"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
    # Python imports first from the folder that it starts in.
    folders, pipes = (scratch, ROOT), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    subprocess.run([sys.executable, "-m", "compileall", "-q", *(folder / "lcrt_std" for folder in folders)], check=True)
    workers = [subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **pipes) for folder in folders]
    print(f"| Work | At {commit} | Now | Ratio |\n|---|---|---|---|")
    for title, (scenario, *analysis) in CASES.items():
        lcrt_std.simulate(scenario, seed=1).write_parquet(path := scratch / "trial.parquet")
        show(title, [lambda w=worker, job=(str(path), *analysis): fit_in(w, job) for worker in workers])
    for worker in workers:
        worker.communicate()
    show("The command", [lambda folder=folder: command_in(folder) for folder in folders])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1] if sys.argv[1:] else FIRST_RELEASE, Path(folder))
