"""Large stepped-wedge registries, written straight to Parquet and kept between runs."""

import itertools
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# DuckDB's own.
ROW_GROUP = 122_880
# Normal draws that depend only on their key, so that random effects need no join.
MACROS = """
SET enable_progress_bar = false;
CREATE MACRO uniform(key, stream) AS (hash(key * 64 + stream) % 1000000007 + 0.5) / 1000000007;
CREATE MACRO normal(key, stream) AS sqrt(-2 * ln(uniform(key, stream))) * cos(2 * pi() * uniform(key, stream + 32));
"""
OUTCOMES = """
SELECT cluster, period, {subject} trt, x1, x2, x3, x4, eta + normal(i, 7) AS y,
       (uniform(i, 8) < 1 / (1 + exp(1 - eta)))::INT AS event
FROM (SELECT *, 0.3 * trt + 0.02 * period + 0.4 * x1 + 0.5 * x2 - 0.3 * x3 + 0.2 * x4 + {person}
                + 0.3 * normal(cluster, 9) + 0.2 * normal(cluster * {periods} + period, 10) AS eta
      FROM (SELECT *, (period > cluster % ({periods} - 1))::INT AS trt, (uniform(who, 3) < 0.5)::INT AS x1,
                   normal(who, 4) AS x2, normal(i, 5) AS x3, (uniform(who, 6) < 0.3)::INT AS x4
            FROM ({keys})))
"""
COHORT_ORDERS = {"by person": "", "sorted": "ORDER BY cluster, period, i", "random": "ORDER BY hash(i)"}


def _written(path: Path, query: str) -> Path:
    if not path.exists():
        with duckdb.connect() as connection:
            connection.execute(MACROS)
            connection.sql(query).write_parquet(str(partial := path.with_suffix(".partial")))
        partial.rename(path)
    return path


def registry(folder: Path, rows: int, clusters: int = 1000, periods: int = 12, is_sorted: bool = False) -> Path:
    """Rows in random order, or by cluster and period. The largest clusters are about three times the smallest."""
    share, within = (f"(i + 0.5) / {rows}", "place % 1") if is_sorted else ("uniform(i, 1)", "uniform(i, 2)")
    keys = f"""SELECT i, i AS who, floor(place)::INT AS cluster, floor({periods} * ({within}))::INT AS period
               FROM (SELECT i, {clusters} * ({share} + ({share}) ** 2) / 2 AS place FROM range({rows}) AS t(i))"""
    query = OUTCOMES.format(keys=keys, periods=periods, subject="", person=0)
    return _written(folder / f"registry_{rows}_{clusters}_{periods}{'_sorted' * is_sorted}.parquet", query)


def wide(folder: Path, rows: int, clusters: int = 1000, periods: int = 12) -> Path:
    """Text cluster ids, a factor of 30 levels, and x1 to x20: ten flags, five counts and five continuous scores."""
    path = folder / f"wide_{rows}_{clusters}_{periods}.parquet"
    if path.exists():
        return path
    rng = np.random.default_rng(1)
    effects = 0.3 * rng.normal(size=(clusters, 1)) + 0.2 * rng.normal(size=(clusters, periods))
    slopes, shifts = rng.uniform(-0.25, 0.25, 20), 0.2 * rng.normal(size=30)
    names = pa.array([f"practice-{k:05}" for k in range(clusters)]), pa.array([f"chapter {k:02}" for k in range(30)])

    def part(count: int) -> pa.Table:
        place, period, level = rng.random(count), rng.integers(periods, size=count), rng.integers(30, size=count)
        cluster = (clusters * (place + place**2) / 2).astype(int)
        trt = period > cluster % (periods - 1)
        x = [(rng.random(count) < 0.05 * k).astype(np.int32) for k in range(1, 11)]
        x += [rng.integers(4, size=count, dtype=np.int32) for _ in range(5)] + list(rng.normal(size=(5, count)))
        eta = 0.3 * trt + 0.02 * period + effects[cluster, period] + shifts[level] + sum(map(np.multiply, slopes, x))
        keys = {"cluster": names[0].take(cluster), "period": period.astype(np.int32), "trt": trt.astype(np.int32)}
        outcomes = {"y": eta + rng.normal(size=count), "event": (rng.logistic(size=count) < eta - 1).astype(np.int32)}
        covariates = {f"x{k}": values for k, values in enumerate(x, 1)} | {"diagnosis": names[1].take(level)}
        return pa.table(keys | covariates | outcomes)

    parts = (part(min(ROW_GROUP, rows - start)) for start in range(0, rows, ROW_GROUP))
    first = next(parts)
    coded = [field.name for field in first.schema if field.type != pa.float64()]
    with pq.ParquetWriter(partial := path.with_suffix(".partial"), first.schema, use_dictionary=coded) as writer:
        for table in itertools.chain([first], parts):
            writer.write_table(table)
    return partial.rename(path)


def cohort(folder: Path, people: int, missing: float = 0.0, order: str = "by person") -> Path:
    """Six visits for each person, in 1,000 clusters, with a share of the later outcomes missing."""
    keys = f"""SELECT i, i // 6 AS who, (i // 6 % 1000)::INT AS cluster, (i % 6)::INT AS period
               FROM range({6 * people}) AS t(i) {COHORT_ORDERS[order]}"""
    query = OUTCOMES.format(keys=keys, periods=6, subject="who::INT AS subject,", person="0.7 * normal(who, 11)")
    gone = f"period > 0 AND uniform(subject::BIGINT * 6 + period, 12) < {missing} * 6 / 5"
    query = f"SELECT * REPLACE (CASE WHEN NOT ({gone}) THEN y END AS y) FROM ({query})"
    return _written(folder / f"cohort_{people}_{missing}_{order.split()[-1]}.parquet", query)


def repeated(path: Path, times: int) -> Path:
    """A glob of links to one file, which are read as that many files."""
    for copy in range(times):
        if not (link := path.with_name(f"{path.stem}_copy{copy}_of{times}.parquet")).exists():
            link.hardlink_to(path)
    return path.with_name(f"{path.stem}_copy*_of{times}.parquet")
