"""The example trial on Spark: rows stay on the executors, and the driver receives cell summaries."""

from pathlib import Path

from pyspark.sql import SparkSession

import lcrt_std


def analyse(spark: SparkSession) -> lcrt_std.Result:
    rows = spark.read.csv(str(Path(__file__).with_name("trial.csv")), header=True, inferSchema=True)
    plausible = rows.where("abs(x2) < 3")
    return lcrt_std.fit(plausible, "y ~ factor(period) + trt + x1 + x2 + (1|cluster) + (1|cluster:period)")


if __name__ == "__main__":
    print(analyse(SparkSession.builder.getOrCreate()))
