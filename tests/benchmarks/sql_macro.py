"""Times `lcrt_adjusted` against `fit` on one Parquet file, and prints a Markdown table. Run it on an idle machine.

python tests/benchmarks/sql_macro.py
"""

import argparse
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import registries
from measure import best_of

import lcrt_std

COVARIATES = ["x1", "x2", "x3", "x4"]
FORMULA = " + ".join(["y ~ factor(period) + trt", *COVARIATES])
TARGET = 3


def compare(path):
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    lcrt_std.register(connection)
    connection.read_parquet(str(path)).create_view("registry")
    query = f"SELECT estimate, se FROM lcrt_adjusted('registry', 'cluster', 'period', 'trt', 'y', {COVARIATES})"
    seconds, found = best_of(lambda: np.array(connection.execute(query).fetchall()), seconds=10)
    print("| `fit` on | `fit` | `lcrt_adjusted` | Ratio | Target | Largest difference |\n|---|---|---|---|---|---|")
    for engine in ("polars", "duckdb"):
        data = lcrt_std.read(path, engine=engine)
        baseline, table = best_of(lambda data=data: lcrt_std.fit(data, FORMULA).tidy())
        expected = table.filter(estimator="adjusted").select("estimate", "se").to_numpy()
        error = np.max(np.abs(found - expected) / expected[:, 1:])
        print(
            f"| {engine} | {baseline:.2f} s | {seconds:.2f} s | {seconds / baseline:.1f} | {TARGET} | {error:.0e} SE |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--folder", type=Path, help="where to keep the file between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(registries.registry(arguments.folder or Path(scratch), arguments.rows))
