"""One timing in a process of its own, so that its peak memory is its own. Reads a JSON task, prints JSON."""

import json
import os
import pickle
import sys
import time
import warnings
from pathlib import Path


def best_of(work, seconds=6.0, most=15):
    """The shortest of as many runs as fit in `seconds`, and the last run's value."""
    times = []
    while len(times) < most and sum(times) < seconds:
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


def floor(path, outcome="y", extra=""):
    import duckdb

    sums = ", ".join(f"sum({name})" for name in f"trt x1 x2 x3 x4 {outcome} {extra}".split())
    query = f"SELECT cluster, period, count(*), {sums} FROM read_parquet(?) GROUP BY cluster, period"
    # Once untimed, which also brings the file into the page cache for every later run.
    duckdb.execute(query, [path]).fetchnumpy()
    return {"seconds": best_of(lambda: duckdb.execute(query, [path]).fetchnumpy())[0]}


def fit(path, formula, engine="polars", in_memory=False, **options):
    import polars as pl

    import lcrt_std

    if engine == "spark":
        data = spark_session().read.parquet(path)
        lcrt_std.fit(data.filter("cluster < 20"), formula, **options)
    else:
        data = pl.read_csv(path) if in_memory else lcrt_std.read(path, engine=engine)
    import scipy.special  # noqa: F401  (so that no run pays for the import)

    def work():
        result = lcrt_std.fit(data, formula, **options)
        result.tidy()
        return result.working_model.convergence

    seconds, record = best_of(work)
    if not record.converged:
        raise RuntimeError(f"{formula} did not converge on {path}")
    return {"seconds": seconds, "exact": record.exact, "error": record.error}


def spark_session():
    import pyspark

    os.environ |= {"SPARK_HOME": pyspark.__path__[0], "SPARK_SCALA_VERSION": "2.13", "SPARK_LOCAL_IP": "127.0.0.1"}
    settings = {"spark.sql.shuffle.partitions": "4", "spark.ui.enabled": "false"}
    return pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()


def pooled(path, formula):
    import lcrt_std

    imputed = lcrt_std.impute(path, formula, subject="subject", m=20, seed=1, imputer="multilevel")
    one = imputed.complete(1)
    timed = {"one": one, "seconds": imputed}
    return {
        name: best_of(lambda d=d: lcrt_std.fit(d, formula, subject="subject").tidy())[0] for name, d in timed.items()
    }


def impute(path, formula, imputer):
    import lcrt_std

    return {
        "seconds": best_of(lambda: lcrt_std.impute(path, formula, subject="subject", m=2, seed=1, imputer=imputer))[0]
    }


def from_sums(path, formula, engine="polars"):
    """Imputation and the pooled fit, once."""
    import lcrt_std

    data = spark_session().read.parquet(path) if engine == "spark" else lcrt_std.read(path, engine=engine)
    start = time.perf_counter()
    imputed = lcrt_std.impute(data, formula, subject="subject", m=20, seed=1, imputer="summaries")
    imputing = time.perf_counter() - start
    lcrt_std.fit(imputed, formula, subject="subject").tidy()
    return {"seconds": time.perf_counter() - start, "imputing": imputing, "kept": len(pickle.dumps(imputed)) / 2**20}


def peak_megabytes():
    """Linux's high-water mark, which unlike getrusage's does not inherit the parent's."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) / 1024


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task = json.loads(sys.argv[1])
    found = {work.__name__: work for work in (floor, fit, pooled, impute, from_sums)}[task.pop("kind")](**task)
    print(json.dumps(found | {"megabytes": peak_megabytes()}))
