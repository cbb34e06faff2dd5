"""Generates trials, refits each model in R without each cluster, and prints how far lcrt_std is from R.

    python tests/r/compare.py             # needs Rscript, with lme4, geepack, glmmTMB, mice and jsonlite
    python tests/r/compare.py --seed 11   # the same analyses of other trials
    python tests/r/compare.py --stored    # without R, from the trials and values kept here
    python tests/r/compare.py --update    # replaces those, after a change to expected.R or make_data.py

The exit status is 1 if a difference is beyond what the test suite allows.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import lcrt_std

HERE = Path(__file__).resolve().parent
# Each kind's title, what fits it in R, and the difference allowed. That of mixed models is R's optimisers' own.
KINDS = {
    "independence": ("Independence GEE", "`glm`", 1e-9),
    "correlated GEE": ("GEE with a working correlation", "geepack", 1e-6),
    "linear mixed": ("Linear mixed", "lme4, glmmTMB", 1e-4),
    "generalized mixed": ("Logistic or Poisson mixed", "lme4, glmmTMB", 1e-4),
    "pooled": ("Pooled over imputations", "`glm`, lme4, mice", 1e-6),
}


def rows_of(case, folder=HERE):
    rows = pl.read_csv(folder / f"{case['trial']}.csv")
    return rows.filter(pl.col("subject") % case["every"] == 0) if case["every"] > 1 else rows


def in_order_of_r(result):
    """The unadjusted rows, and then the adjusted ones."""
    return result.tidy().sort("estimator", descending=True, maintain_order=True)


def difference(result, case):
    """The largest in an estimate or a standard error, adjusted or not, in R's standard errors."""
    ours = in_order_of_r(result).select("estimate", "se").to_numpy()
    theirs = np.column_stack([case["estimate"], case["se"]])
    return np.max(np.abs(ours - theirs) / theirs[:, 1:])


def run_r(folder, seed):
    from make_data import SEED, write_trials

    if not shutil.which("Rscript"):
        sys.exit("Rscript was not found. Install R, or use --stored to compare with the values kept from it.")
    write_trials(folder, SEED if seed is None else seed)
    if subprocess.run(["Rscript", "expected.R", folder], cwd=HERE).returncode:
        sys.exit("R stopped with the error above. It needs lme4, geepack, glmmTMB, mice and jsonlite.")


def report(folder):
    """Prints the table, and returns the analyses that differ by more than is allowed."""
    expected, connection = json.loads((folder / "expected.json").read_text()), duckdb.connect()
    found, beyond = {kind: [] for kind in KINDS}, []
    for name, case in expected["models"].items():
        rows = rows_of(case, folder)
        tables = rows, connection.from_arrow(rows.to_arrow())
        largest = np.max([difference(lcrt_std.fit(each, case["formula"], **case["options"]), case) for each in tables])
        found[case["kind"]].append(largest)
        if not largest < KINDS[case["kind"]][2]:
            beyond.append(f"{name} ({largest:.1e})")
    print("| Working model | Fitted in R by | Analyses | Largest difference, in standard errors |\n|---|---|---|---|")
    for kind, (title, packages, _) in KINDS.items():
        print(f"| {title} | {packages} | {len(found[kind])} | {np.max(found[kind]):.0e} |")
    versions = ", ".join(f"{name} {version}" for name, version in expected["versions"].items())
    print(f"\n{len(expected['models'])} analyses, each on polars and DuckDB, against {versions}.")
    return beyond


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--seed", type=int, help="of the trials (default: that of the kept ones)")
    choice.add_argument("--stored", action="store_true", help="use the kept trials and values in place of R")
    choice.add_argument("--update", action="store_true", help="replace the kept trials and values")
    arguments = parser.parse_args()
    if arguments.seed is not None and arguments.seed < 0:
        parser.error(f"--seed {arguments.seed} must be 0 or more")
    # The small trials draw warnings about their few clusters, which do not bear on the comparison.
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folder = HERE if arguments.stored else Path(scratch)
        if not arguments.stored:
            run_r(folder, arguments.seed)
        if arguments.update:
            for path in folder.iterdir():
                shutil.copy(path, HERE)
        if beyond := report(folder):
            sys.exit(f"Further from R than is allowed: {', '.join(beyond)}.")


if __name__ == "__main__":
    main()
