"""What the package does, and does not do, to a user's connection."""

import duckdb
import polars as pl
import pytest
from support import BASE, assert_agree, numbers, trial

import lcrt_std

QUERY = "FROM lcrt_unadjusted('study.visits', 'cluster', 'period', 'trt', 'y')"


@pytest.fixture
def database(tmp_path):
    path = tmp_path / "trial.duckdb"
    with duckdb.connect(path) as connection:
        connection.register("incoming", trial(cohort=True).to_arrow())
        connection.execute("CREATE SCHEMA study; CREATE TABLE study.visits AS FROM incoming")
    return path


def state(connection):
    return [
        connection.execute(query).fetchall()
        for query in (
            "SELECT table_catalog, table_name FROM information_schema.tables ORDER BY ALL",
            "SELECT name, value FROM duckdb_settings() ORDER BY ALL",
            "SELECT function_name FROM duckdb_functions() WHERE NOT internal ORDER BY ALL",
            "FROM duckdb_variables()",
        )
    ]


@pytest.mark.parametrize("read_only", [True, False])
def test_register_leaves_the_file_as_it_was(database, read_only):
    before = database.read_bytes()
    with duckdb.connect(database, read_only=read_only) as connection:
        lcrt_std.register(connection)
        lcrt_std.register(connection)
        found = connection.sql(QUERY).pl().select("estimate", "se").to_numpy()
    assert_agree(found, numbers(lcrt_std.fit(trial(cohort=True), "y ~ trt"), "unadjusted"))
    assert database.read_bytes() == before


def test_register_needs_an_open_connection():
    closed = duckdb.connect()
    closed.close()
    for wrong in ("trial.duckdb", closed, duckdb.connect().sql("SELECT 1")):
        with pytest.raises(lcrt_std.OptionError, match="connection"):
            lcrt_std.register(wrong)


@pytest.mark.parametrize("read_only", [True, False])
def test_fit_leaves_nothing_on_the_connection(database, read_only):
    with duckdb.connect(database, read_only=read_only) as connection:
        before = state(connection)
        visits = connection.sql("FROM study.visits")
        lcrt_std.fit(visits, f"{BASE} + cell_mean(x2) + grade", implementation=1)
        lcrt_std.fit(visits, "I(y > 0) ~ factor(period) + trt + x2", family="binomial")
        lcrt_std.fit(visits, f"{BASE} + (1|cluster) + (1|cluster:subject)", subject="subject")
        with pytest.raises(lcrt_std.DataError):
            lcrt_std.fit(visits, "y ~ x2", treatment="x1")
        assert state(connection) == before


def test_nan_is_missing_although_the_parquet_statistics_leave_it_out(tmp_path):
    row, path = pl.int_range(pl.len()), str(tmp_path / "trial.parquet")
    gaps = {"y": 3, "x2": 7}
    rows = trial().with_columns(pl.when(row != at).then(name).alias(name) for name, at in gaps.items())
    rows.with_columns(pl.col(*gaps).fill_null(float("nan"))).write_parquet(path)
    connection = duckdb.connect()
    relation = connection.read_parquet(path)
    for formula in (BASE, "y ~ factor(period) + trt + I(x2 > 0)"):
        assert_agree(lcrt_std.fit(relation, formula), lcrt_std.fit(rows, formula))
    chosen = lcrt_std.read(path, where="x2 > -1", engine="duckdb")
    assert_agree(lcrt_std.fit(chosen, "y ~ trt"), lcrt_std.fit(rows.filter(pl.col("x2") > -1), "y ~ trt"))
    lcrt_std.register(connection)
    relation.create_view("t")
    for estimator, formula, more in (("unadjusted", "y ~ trt", ""), ("adjusted", BASE, ", ['x1', 'x2']")):
        found = connection.sql(f"SELECT estimate, se FROM lcrt_{estimator}('t', 'cluster', 'period', 'trt', 'y'{more})")
        assert_agree(found.pl().to_numpy(), numbers(lcrt_std.fit(rows, formula), estimator))
    through_ibis = pytest.importorskip("ibis").duckdb.connect().read_parquet(path)
    assert_agree(lcrt_std.fit(through_ibis, BASE), lcrt_std.fit(rows, BASE))
