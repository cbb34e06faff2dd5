import tempfile
from pathlib import Path

import polars as pl

import lcrt_std

# That of period_summaries. With any other, `fit` refuses the summaries.
FORMULA = "y ~ factor(period) + trt + x1 + x2 + (1|cluster)"


def model(dbt, session):
    stored = dbt.ref("period_summaries").select("period, summary").fetchall()
    with tempfile.TemporaryDirectory() as folder:
        for period, summary in stored:
            (Path(folder) / f"{period}.parquet").write_bytes(summary)
        result = lcrt_std.fit(sorted(Path(folder).iterdir()), FORMULA)
    table = result.tidy().with_columns(warnings=pl.lit(" ".join(result.warnings) or None, pl.String))
    return session.from_arrow(table.to_arrow())
