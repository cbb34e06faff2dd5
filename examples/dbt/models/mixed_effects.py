import polars as pl

import lcrt_std

FORMULA = "y ~ factor(period) + trt + x1 + x2 + (1|cluster) + (1|cluster:period)"


def model(dbt, session):
    # The reference is a DuckDB relation, so the rows are summed in the database.
    result = lcrt_std.fit(dbt.ref("visits"), FORMULA)
    table = result.tidy().with_columns(warnings=pl.lit(" ".join(result.warnings) or None, pl.String))
    # A relation is written in dbt's own transaction; a data frame would not be.
    return session.from_arrow(table.to_arrow())
