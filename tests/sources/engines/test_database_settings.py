"""Neither a collation nor a connection's settings change what `fit` or a macro returns."""

import duckdb
import polars as pl
import pytest
from collations import assert_same_outcome, awkward_text
from polars.testing import assert_frame_equal
from support import BASE, trial

import lcrt_std
from lcrt_std.sources.engines.dialects import dialect_of

SETTINGS = [
    "default_collation = 'nocase.noaccent'",
    "default_collation = 'de'",
    "integer_division = true",
    "ieee_floating_point_ops = false",
    "default_order = 'desc'",
    "default_null_order = 'nulls_first'",
    "preserve_insertion_order = false",
    "TimeZone = 'America/Los_Angeles'",
    "Calendar = 'japanese'",
    "preserve_identifier_case = 'lowercase'",
    "preserve_identifier_case = 'uppercase'",
    "scalar_subquery_error_on_multiple_rows = false",
    "arrow_lossless_conversion = true",
    "arrow_output_version = '1.5'",
    "disable_timestamptz_casts = true",
    "dialect_compatibility_mode = 'spark'",
    "errors_as_json = true",
]
CASES = awkward_text()
ROWS = trial(cohort=True, dropout=0.1)
ZONED = pl.datetime(2021, 11, 7, pl.col("period") + 6, time_zone="UTC")
ONE_ZERO = trial().with_columns(pl.col("days") * (pl.int_range(pl.len()) != 7))
OTHER_CASES = {
    "cohort": (ROWS, BASE + " + I(days/x2 > 9) + ns(days, 2) + (1|cluster) + (1|subject)", {"subject": "subject"}),
    "counts": (trial(family="binomial"), BASE + " + cell_mean(days)", {"family": "binomial", "implementation": 1}),
    "zoned": (ROWS.with_columns(period=ZONED), BASE, {"implementation": 1}),
    "log of zero": (ONE_ZERO, BASE + " + log(days)", {}),
    "over zero": (ONE_ZERO, BASE + " + I(1/days)", {}),
    "booleans": (ROWS.with_columns(pl.col("trt", "x1") == 1), BASE + " + factor(x2 > 0)", {}),
    "enum": (
        CASES["factor"][0].cast({"grade": pl.Enum(sorted(set(CASES["factor"][0]["grade"]), reverse=True))}),
        BASE + ' + grade + I(grade == "low"):x2',
        {},
    ),
}


def loaded(rows, collation=None, setting=None):
    connection = duckdb.connect()
    connection.register("incoming", rows.to_arrow())
    connection.execute("CREATE TABLE trial AS FROM incoming")
    for name, dtype in rows.schema.items():
        if dtype == pl.Enum:
            levels = ", ".join(f"'{level}'" for level in dtype.categories)
            connection.execute(f"ALTER TABLE trial ALTER {name} TYPE ENUM({levels})")
        elif dtype == pl.String and collation:
            connection.execute(f"ALTER TABLE trial ALTER {name} TYPE VARCHAR COLLATE {collation}")
    if setting:
        connection.execute(f"SET {setting}")
    return connection


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("collation", ["NOCASE", "NOACCENT.NOCASE", "de", None])
def test_fit_ignores_collations(case, collation):
    rows, formula, options = CASES[case]
    connection = loaded(rows, collation, None if collation else SETTINGS[0])
    assert_same_outcome(connection.table("trial"), rows, formula, **options)


@pytest.mark.parametrize("setting", SETTINGS)
def test_fit_ignores_settings(setting):
    for rows, formula, options in [*OTHER_CASES.values(), CASES["period"], CASES["treatment"]]:
        assert_same_outcome(loaded(rows, setting=setting).table("trial"), rows, formula, **options)


@pytest.mark.parametrize("case", ["cluster", "period", "comparison"])
@pytest.mark.parametrize("collation", ["NOCASE", None])
def test_fit_through_ibis_ignores_collations(case, collation):
    ibis = pytest.importorskip("ibis")
    rows, formula, options = CASES[case]
    connection = ibis.duckdb.from_connection(loaded(rows, collation, None if collation else SETTINGS[0]))
    assert_same_outcome(connection.table("trial"), rows, formula, **options)


def test_sqlite_text_loses_its_collation():
    connection = pytest.importorskip("ibis").sqlite.connect()
    connection.con.executescript("CREATE TABLE t (site TEXT COLLATE NOCASE); INSERT INTO t VALUES ('a'), ('A')")
    table = connection.table("t")
    assert [sites.site.nunique().execute() for sites in (table, dialect_of(table).neutral(table))] == [1, 2]


def test_a_condition_on_a_database_file_ignores_its_collation(tmp_path):
    rows = CASES["factor"][0]
    loaded(rows, "NOCASE").execute(f"ATTACH '{tmp_path}/t.duckdb'; COPY FROM DATABASE memory TO t; DETACH t")
    result = lcrt_std.fit(lcrt_std.read(tmp_path / "t.duckdb", table="trial", where="grade <> 'low'"), BASE)
    assert result.design.rows == (rows["grade"] != "low").sum()


CELLS = "WITH cells AS (FROM lcrt_cells('trial', 'cluster', 'period', 'trt', 'y', implementation := {})) "
QUERIES = [
    "FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y', v_cate := 'period')",
    "FROM lcrt_augmented('trial', 'cluster', 'period', 'trt', 'y', 'x1', 'x2', implementation := 1)",
    "FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y', scale := 'Difference')",
    "FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y', v_cate := 'Period')",
    "FROM lcrt_adjusted('trial', 'cluster', 'period', 'trt', 'y', ['x1', 'x2', 'period'])",
    CELLS.format(1) + "FROM cells",
    CELLS.format(0) + "FROM cells",
    CELLS.format(0) + "FROM lcrt_periods('cells')",
    CELLS.format(0) + "FROM lcrt_weights('cells', v_cate := 'period')",
    CELLS.format(0) + "FROM lcrt_replicates('cells')",
    "FROM lcrt_periods('own_cells')",
    "FROM lcrt_weights('own_cells')",
    "FROM lcrt_replicates('own_cells')",
    "FROM lcrt_jackknife('own_replicates')",
    "FROM lcrt_rubin('own_results')",
]
# Stages that a user has stored, with the collation of the trial's own columns.
STORED = """
    CREATE TABLE own_cells AS
        SELECT * REPLACE ({cluster} AS cluster, {period} AS period)
        FROM lcrt_cells('trial', 'cluster', 'period', 'trt', 'y');
    CREATE TABLE own_replicates AS
        SELECT left_out {collate} AS left_out, estimand {collate} AS estimand, estimate
        FROM (VALUES (NULL, 1), ('a', 2), ('A', 4), ('á', 9)) AS fits (left_out, estimate),
             (VALUES ('own'), ('Own'), ('h-cATE'), ('H-IATE')) AS names (estimand);
    CREATE TABLE own_results AS SELECT estimand, estimate, estimate AS se, 8 AS df FROM own_replicates;
"""


def macro_outcomes(rows, collation=None, setting=None):
    connection = loaded(rows, collation)
    lcrt_std.register(connection)
    collate = f"COLLATE {collation}" if collation else ""
    keys = {key: f"{key} {collate}" if rows.schema[key] == pl.String else key for key in ("cluster", "period")}
    connection.execute(STORED.format(collate=collate, **keys))
    if setting:
        connection.execute(f"SET {setting}")
        lcrt_std.register(connection)
    for query in QUERIES:
        try:
            found = connection.sql(query)
            yield pl.DataFrame(found.fetchall(), schema=[name.lower() for name in found.columns], orient="row")
        except duckdb.InvalidInputException as error:
            yield "refused" if "errors_as_json" in str(setting) else str(error)


def assert_macros_agree(rows, **options):
    for query, got, expected in zip(QUERIES, macro_outcomes(rows, **options), macro_outcomes(rows)):
        assert type(got) is type(expected), (query, got)
        if isinstance(expected, str):
            assert got in (expected, "refused"), query
        else:
            assert_frame_equal(got, expected, rel_tol=1e-10, abs_tol=1e-12)


@pytest.mark.parametrize("case", ["cluster", "period"])
@pytest.mark.parametrize("collation", ["NOACCENT.NOCASE", "de"])
def test_macros_ignore_collations(case, collation):
    assert_macros_agree(CASES[case][0], collation=collation)


@pytest.mark.parametrize("setting", SETTINGS)
def test_macros_ignore_settings(setting):
    lost = pl.when((pl.col("cluster") != "a") | (pl.col("period") != 2)).then("y")
    assert_macros_agree(CASES["cluster"][0].with_columns(y=lost), setting=setting)


def test_macros_keep_the_type_of_keys():
    connection = loaded(ROWS.with_columns(period=pl.date(2021, "period", 1)), setting=SETTINGS[0])
    lcrt_std.register(connection)
    assert (
        connection.sql(CELLS.format(1) + "FROM cells").types[:2]
        == connection.sql("SELECT cluster, period FROM trial").types
    )
