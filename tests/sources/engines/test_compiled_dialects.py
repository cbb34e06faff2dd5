"""Every kind of scan, compiled for the warehouses that no test can reach.

Each query is then read back as that dialect, translated, and run on DuckDB. That checks its logic, such as its joins,
and not that the warehouse accepts it.
"""

import functools
import importlib

import duckdb
import numpy as np
import polars as pl
import pytest
import sqlglot
from sqlglot import exp
from support import assert_agree, trial
from warehouses import as_arrow, kernel_sums

import lcrt_std
from lcrt_std.sources.engines.tsql import for_sql_server

ibis = pytest.importorskip("ibis")
DIALECTS = ["bigquery", "snowflake", "trino", "databricks", "mssql"]
HASHES = {"farm_fingerprint", "checksum", "hash"}


class Warehouse:
    """Stands for an Ibis connection."""

    def __init__(self, name, rows):
        self.name = name
        self.compiler = importlib.import_module(f"ibis.backends.sql.compilers.{name}").compiler
        self.dialect = self.compiler.dialect
        self.engine = duckdb.connect(config={"threads": 1})
        self.engine.from_arrow(as_arrow(rows)).create("trial")
        self.engine.execute("CREATE MACRO ieee_divide(a, b) AS a / b; CREATE MACRO nan() AS 'nan'::DOUBLE")
        self.engine.execute("CREATE MACRO infinity() AS 'inf'::DOUBLE; CREATE MACRO is_infinite(x) AS isinf(x)")
        self.table = ibis.expr.operations.DatabaseTable("trial", ibis.Schema.from_polars(rows.schema), self).to_expr()

    def to_pyarrow(self, table, **_):
        query = sqlglot.parse_one(self.compiler.to_sqlglot(table).sql(self.dialect, copy=False), self.dialect)
        for node in reversed(list(query.walk())):
            if (other := for_duckdb(node)) is not node:
                node.replace(other)
        found = self.engine.sql(query.sql("duckdb", copy=False))
        return found.to_arrow_table().rename_columns(table.columns).cast(table.schema().to_pyarrow())


def for_duckdb(node):
    if isinstance(node, exp.Add) and any(
        isinstance(side, exp.National | exp.DPipe) for side in (node.left, node.right)
    ):
        return exp.DPipe(this=node.left, expression=node.right)
    if isinstance(node, exp.Collate):
        node.set("expression", exp.to_identifier("binary", quoted=True))
    if isinstance(node, exp.DataType) and node.is_type("float"):
        return exp.DataType.build("double")
    if (
        isinstance(node, exp.Func)
        and (node.name if isinstance(node, exp.Anonymous) else node.sql_name()).lower() in HASHES
    ):
        return exp.cast(exp.Anonymous(this="hash", expressions=list(node.iter_expressions())) % 2**31, "bigint")
    return node


SHORT, COHORT = "y ~ period + trt + x2", {"subject": "subject"}
SCANS = {
    "text in the engine": ("gaussian", " + grade + I(!(x2 / log(days) > 0))", {"aggregates_only": True}),
    "derived values": ("gaussian", " + abs(x2 - baseline_mean(x2))", {}),
    "knots": ("gaussian", " + ns(days, 2)", {}),
    "patterns": ("binomial", "", {"implementation": 1}),
    "person totals": ("gaussian", " + trt:x2 + (1|subject)", COHORT),
    "summarized histories": ("gaussian", "", COHORT | {"corstr": "block"}),
    "distinct histories": ("binomial", "", COHORT | {"corstr": "block"}),
}


@functools.cache
def in_polars(scan):
    family, terms, options = SCANS[scan]
    rows = trial(family=family, cohort=True, periods=4 if "implementation" in options else 3)
    return rows, lcrt_std.fit(rows, SHORT + terms, family=family, **options)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("scan", SCANS)
def test_scans_compile(dialect, scan):
    (family, terms, options), (rows, expected) = SCANS[scan], in_polars(scan)
    assert_agree(lcrt_std.fit(Warehouse(dialect, rows).table, SHORT + terms, family=family, **options), expected, 1e-6)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_kernel_sums_compile(dialect):
    rows = trial(family="binomial").with_columns(
        pl.col("x1") == 1, cluster=pl.format("St. Mary's, \\wärd {}", "cluster"), period=pl.date(2021, "period", 1)
    )
    np.testing.assert_allclose(kernel_sums(Warehouse(dialect, rows).table), kernel_sums(rows), rtol=1e-10)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_imputing_from_sums_compiles(dialect):
    rows = trial(cohort=True, dropout=0.1, periods=3)
    options = COHORT | {"m": 2, "seed": 1, "iterations": 1, "imputer": "summaries"}
    found, expected = (lcrt_std.impute(data, SHORT, **options) for data in (Warehouse(dialect, rows).table, rows))
    assert_agree(lcrt_std.fit(found, SHORT), lcrt_std.fit(expected, SHORT), 1e-6)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_search_for_a_bad_value_compiles(dialect):
    table = Warehouse(dialect, trial().with_columns(pl.col("days") - 11)).table
    with pytest.raises(lcrt_std.DataError, match=r"sqrt\(days\) is nan where days = -1"):
        lcrt_std.fit(table, SHORT + " + sqrt(days)")


@pytest.mark.parametrize("collation", ["NOCASE", "NOACCENT"])
def test_a_collation_that_cannot_be_set_is_refused(collation):
    warehouse = Warehouse("trino", trial())
    warehouse.engine.execute(f"ALTER TABLE trial ALTER grade TYPE VARCHAR COLLATE {collation}")
    with pytest.raises(lcrt_std.DataError, match="collation of column 'grade' ignores case or accents"):
        lcrt_std.fit(warehouse.table, SHORT + " + grade")


def test_sql_server_gets_bits_and_conditions_in_their_places():
    query = sqlglot.parse_one("SELECT CAST(a > 1 AS INT) FROM t WHERE IIF(b, c, d) AND e = 'é'", "tsql")
    assert for_sql_server(query).sql("tsql") == (
        "SELECT CAST(CASE WHEN a > 1 THEN 1 WHEN NOT (a > 1) THEN 0 END AS INTEGER) FROM t "
        "WHERE (IIF((b) = 1, c, d)) = 1 AND e = N'é'"
    )
