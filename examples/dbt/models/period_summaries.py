import tempfile
from pathlib import Path

import polars as pl

import lcrt_std

FORMULA = "y ~ factor(period) + trt + x1 + x2 + (1|cluster)"
SCHEMA = {"period": pl.Int64, "visits": pl.Int64, "summary": pl.Binary}


def summary_file(visits, name):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "summary.parquet"
        lcrt_std.summarize(visits, FORMULA, name=name).save(path)
        return path.read_bytes()


def model(dbt, session):
    dbt.config(materialized="incremental", incremental_strategy="delete+insert", unique_key="period")
    visits = dbt.ref("visits")
    if dbt.is_incremental:
        # The latest stored period may have been incomplete, so it is summarized again.
        visits = visits.filter(f"coalesce(period >= (SELECT max(period) FROM {dbt.this}), true)")
    rows = []
    for period, count in visits.aggregate("period, count(*)").fetchall():
        if period is None:
            raise ValueError('Column "period" is missing in some visits. Fill it in, or filter them out.')
        rows.append((period, count, summary_file(visits.filter(f"period = {period:d}"), f"period {period}")))
    return session.from_arrow(pl.DataFrame(rows, schema=SCHEMA, orient="row").to_arrow())
