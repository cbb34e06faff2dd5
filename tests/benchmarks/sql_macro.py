"""Times `lcrt_adjusted` against `fit` on one Parquet file, and prints a Markdown table. Run it on an idle machine.

python tests/benchmarks/sql_macro.py
"""

import argparse
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import registries

import lcrt_std

COVARIATES = ["x1", "x2", "x3", "x4"]
FORMULA = " + ".join(["y ~ factor(period) + trt", *COVARIATES])
ENGINES = ("duckdb", "polars")
ROUNDS = 2


def timed(work):
    """Elapsed and processor seconds, and the estimates with their standard errors."""
    start = time.perf_counter(), time.process_time()
    table = work()
    return (time.perf_counter() - start[0], time.process_time() - start[1]), table.select("estimate", "se").to_numpy()


def fitting(path, engine):
    data = lcrt_std.read(path, engine=engine)
    return lambda: lcrt_std.fit(data, FORMULA).tidy().filter(estimator="adjusted")


def compare(path):
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    lcrt_std.register(connection)
    connection.read_parquet(str(path)).create_view("registry")
    query = f"FROM lcrt_adjusted('registry', 'cluster', 'period', 'trt', 'y', {COVARIATES})"
    works = [lambda: connection.sql(query).pl(), *(fitting(path, engine) for engine in ENGINES)]
    # In turns, so that a change in the machine's load falls on all three alike.
    rounds = [[timed(work) for work in works] for _ in range(ROUNDS)]
    macro, *fits = np.min([[seconds for seconds, _ in one] for one in rounds], axis=0)
    found, *wanted = (numbers for _, numbers in rounds[-1])
    print("| `fit` on | Elapsed | Processor time | Largest difference |\n|---|---|---|---|")
    for engine, fit, expected in zip(ENGINES, fits, wanted):
        ratios = " | ".join(f"{a / b:.1f}x ({a:.2f} s against {b:.2f} s)" for a, b in zip(macro, fit))
        print(f"| {engine} | {ratios} | {np.max(np.abs(found - expected) / expected[:, 1:]):.0e} SE |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--folder", type=Path, help="where to keep the file between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(registries.registry(arguments.folder or Path(scratch), arguments.rows))
