"""Large stepped-wedge registries, written straight to Parquet by DuckDB and kept between runs."""

from pathlib import Path

import duckdb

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


def _written(path: Path, query: str) -> Path:
    if not path.exists():
        with duckdb.connect() as connection:
            connection.execute(MACROS)
            connection.sql(query).write_parquet(str(partial := path.with_suffix(".partial")))
        partial.rename(path)
    return path


def registry(folder: Path, rows: int, clusters: int = 1000, periods: int = 12) -> Path:
    """Rows in random order; the largest clusters are about three times the smallest."""
    keys = f"""SELECT i, i AS who, floor({clusters} * (uniform(i, 1) + uniform(i, 1) ** 2) / 2)::INT AS cluster,
                      floor({periods} * uniform(i, 2))::INT AS period FROM range({rows}) AS t(i)"""
    query = OUTCOMES.format(keys=keys, periods=periods, subject="", person=0)
    return _written(folder / f"registry_{rows}_{clusters}_{periods}.parquet", query)


def cohort(folder: Path, people: int, missing: float = 0.0) -> Path:
    """Six visits for each person, in 1,000 clusters, with a share of the later outcomes missing."""
    keys = f"""SELECT i, i // 6 AS who, (i // 6 % 1000)::INT AS cluster, (i % 6)::INT AS period
               FROM range({6 * people}) AS t(i)"""
    query = OUTCOMES.format(keys=keys, periods=6, subject="who::INT AS subject,", person="0.7 * normal(who, 11)")
    gone = f"period > 0 AND uniform(subject::BIGINT * 6 + period, 12) < {missing} * 6 / 5"
    query = f"SELECT * REPLACE (CASE WHEN NOT ({gone}) THEN y END AS y) FROM ({query})"
    return _written(folder / f"cohort_{people}_{missing}.parquet", query)


def repeated(path: Path, times: int) -> Path:
    """A glob of links to one file, which are read as that many files."""
    for copy in range(times):
        if not (link := path.with_name(f"{path.stem}_copy{copy}_of{times}.parquet")).exists():
            link.hardlink_to(path)
    return path.with_name(f"{path.stem}_copy*_of{times}.parquet")
