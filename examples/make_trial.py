"""Writes the two example trials beside this script."""

from pathlib import Path

import polars as pl

import lcrt_std


def example_trials() -> dict[str, pl.DataFrame]:
    wedge = lcrt_std.simulate(clusters=20, periods=6, size=(5, 35), informative=0.6, seed=1)
    cohort = lcrt_std.simulate(clusters=12, periods=5, size=(10, 20), cohort=True, dropout=0.2, seed=2)
    return {"trial.csv": wedge.drop("subject"), "cohort.csv": cohort}


if __name__ == "__main__":
    for name, trial in example_trials().items():
        trial.write_csv(Path(__file__).with_name(name), float_precision=3)
