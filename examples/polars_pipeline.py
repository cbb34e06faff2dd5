"""From raw visits and a rollout table to weights and estimates, in one lazy polars pipeline."""

from pathlib import Path

import polars as pl

import lcrt_std  # noqa: F401 (registers .lcrt)

trial = pl.scan_csv(Path(__file__).with_name("trial.csv"))

# A registry usually records visits in one table, and when each site adopted the intervention in another.
visits = trial.drop("trt")
rollout = trial.filter(trt=1).group_by("cluster").agg(adopted=pl.col("period").min())

rows = visits.join(rollout, on="cluster", how="left").with_columns(trt=pl.col("adopted").lcrt.treatment("period"))

# Nothing has been read yet. Cells and weights are further steps of the same query.
weights = rows.lcrt.cells("y").lcrt.weights()
print(weights.filter("eligible").select("cluster", "period", "people", "mean", "h-cATE", "v-iATE").collect())

result = rows.lcrt.fit("y ~ 0 + factor(period) + trt + x1 + x2")
print(result)

subgroups = rows.lcrt.fit("y ~ 0 + factor(period) + trt + x2", by="x1")
print(subgroups.filter(estimator="adjusted").select("x1", "estimand", "estimate", "lower", "upper"))
