"""One timing in a process of its own, so that its peak memory is its own. Reads a JSON task, prints JSON."""

import functools
import json
import logging
import os
import pickle
import sys
import time
import warnings
from pathlib import Path


def best_of(work, seconds=6.0, most=15):
    """The shortest of as many runs as fit in `seconds`, and its value. A run under a minute is repeated."""
    times, best = [], None
    while len(times) < most and sum(times) < (60 if len(times) == 1 else seconds):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
        best = value if times[-1] == min(times) else best
    return min(times), best


def floor(path, outcome="y", extra="", text=None):
    import duckdb

    sums = ", ".join(f"sum({name})" for name in f"trt x1 x2 x3 x4 {outcome} {extra}".split())
    sums += f", sum(strlen({text}))" if text else ""
    query = f"SELECT cluster, period, count(*), {sums} FROM read_parquet(?) GROUP BY cluster, period"
    # Once untimed, which also brings the file into the page cache for every later run.
    duckdb.execute(query, [path]).fetchnumpy()
    return {"seconds": best_of(lambda: duckdb.execute(query, [path]).fetchnumpy())[0]}


def reading(path, columns, engine):
    """Only the engine's batches of some columns, which the loops could not do without."""
    import duckdb
    import narwhals as nw
    import polars as pl

    from lcrt_std.sources.engines.backends import DuckDB, Polars

    load_loops()
    backend, table = (DuckDB(), duckdb.read_parquet(path)) if engine == "duckdb" else (Polars(), pl.scan_parquet(path))
    # Renamed, since polars keeps more batches ready once a query has any step, as an analysis's has.
    frame = nw.from_native(table).select(nw.col(*columns.split()).name.prefix("c"))
    return {"seconds": best_of(lambda: backend.stream(frame, lambda batches, _: sum(map(len, batches))))[0]}


def load_loops():
    """A small analysis that uses every compiled loop, so that no later run pays for them or for an import."""
    import lcrt_std

    before, os.environ["LCRT_STD_EXECUTOR"] = os.environ.get("LCRT_STD_EXECUTOR", "auto"), "compiled"
    rows = lcrt_std.simulate(clusters=6, periods=3, size=20, family="binomial", cohort=True, seed=1)
    lcrt_std.fit(rows, "y ~ trt + x2", family="binomial", subject="subject", refits="expansion").tidy()
    os.environ["LCRT_STD_EXECUTOR"] = before


def first_call(path, cache):
    """What the first compiled analysis of a process takes beyond the second, with the loops cached in `cache`."""
    os.environ["NUMBA_CACHE_DIR"] = cache
    import lcrt_std

    lcrt_std.fit(lcrt_std.simulate(seed=1), "y ~ trt").tidy()
    first, second = (best_of(load_loops, most=1)[0] for _ in range(2))
    return {"seconds": first - second}


def peer(path, outcome):
    """One fit with cluster-robust standard errors, from reading the file on."""
    import pandas as pd
    import pyfixest as pf

    formula = f"{outcome} ~ trt + {' + '.join(f'x{k}' for k in range(1, 21))} | period + diagnosis"
    estimate = pf.feols if outcome == "y" else functools.partial(pf.feglm, family="logit")

    def work(rows=None):
        return estimate(formula, pd.read_parquet(path)[:rows], vcov={"CRV1": "cluster"})

    work(5000)
    return {"seconds": best_of(work)[0]}


def person_effect(path, formula):
    import lcrt_std
    from lcrt_std.models import glmm

    passes, evaluate = [], glmm.person_laplace
    glmm.person_laplace = lambda *given: passes.append(len(given[3])) or evaluate(*given)
    seconds = best_of(lambda: lcrt_std.fit(path, formula, family="binomial", subject="subject"), most=1)[0]
    return {"seconds": seconds, "passes": sum(passes)}


def fit(path, formula, engine="polars", **options):
    import duckdb

    import lcrt_std

    if engine == "spark":
        data = spark_session().read.parquet(path)
        lcrt_std.fit(data.filter("cluster < 20"), formula, **options)
    else:
        data = duckdb.read_parquet(path) if engine == "duckdb" else path
        load_loops()

    def work():
        scans.clear()
        result = lcrt_std.fit(data, formula, **options)
        result.tidy()
        return result.working_model.convergence, sum(scans)

    scans, logger = [], logging.getLogger("lcrt_std")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda entry: hasattr(entry, "scan") and scans.append(entry.seconds))
    seconds, (record, scanning) = best_of(work)
    if not record.converged:
        raise RuntimeError(f"{formula} did not converge on {path}")
    return {"seconds": seconds, "exact": record.exact, "error": record.error, "scanning": scanning}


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
    found = {
        work.__name__: work
        for work in (floor, reading, fit, first_call, peer, person_effect, pooled, impute, from_sums)
    }[task.pop("kind")](**task)
    print(json.dumps(found | {"megabytes": peak_megabytes()}))
