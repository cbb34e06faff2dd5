"""`lcrt_adjusted` against `fit` and a refit loop, and `lcrt_intervals` against scipy."""

import itertools

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from support import assert_agree, numbers, refit_loop, statsmodels_glm, trial

import lcrt_std

CLUSTER, PERIOD, TRT, Y, X1, X2, DAYS = (pl.col(name) for name in ("cluster", "period", "trt", "y", "x1", "x2", "days"))
ROW = pl.int_range(pl.len())
CALL = "lcrt_adjusted('t', 'cluster', 'period', 'trt', 'y', {})"


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        lcrt_std.register(connection)
        yield connection


@pytest.fixture
def adjusted(connection):
    def run(frame, covariates, select="*", **options):
        connection.register("t", frame.to_arrow())
        arguments = ", ".join([str(covariates), *(f"{name} := {value!r}" for name, value in options.items())])
        return connection.sql(f"SELECT {select} FROM {CALL.format(arguments)}").pl()

    return run


def fitted(frame, covariates, **options):
    return lcrt_std.fit(frame, " + ".join(["y ~ factor(period) + trt", *covariates]), **options)


def estimates(table):
    return table.select("estimate", "se").to_numpy()


def test_matches_a_refit_loop(adjusted):
    frame = trial(2, clusters=7, periods=5).filter((CLUSTER * 3 + PERIOD) % 7 != 0)
    expected = refit_loop(frame, statsmodels_glm("y ~ C(period) + trt + x1 + x2"))
    assert_agree(estimates(adjusted(frame, ["x1", "x2"])), expected, 1e-9)


def test_columns_and_intervals_are_those_of_fit(adjusted):
    found = adjusted(trial(), ["x1", "x2"], confidence=0.9)
    expected = fitted(trial(), ["x1", "x2"], confidence=0.9).tidy().filter(estimator="adjusted")
    shared = ["estimate", "se", "df", "lower", "upper", "p_value"]
    assert found.columns == ["estimand", *shared, "dropped_rows", "warnings"]
    assert found["estimand"].equals(expected["estimand"])
    np.testing.assert_allclose(found.select(shared), expected.select(shared), rtol=1e-10)
    assert found.select("dropped_rows", "warnings").unique().rows() == [(0, None)]


# Columns to add, which are the covariates in their order, and what the warnings must say.
COVARIATES = {
    "none": ({}, None),
    "types": ({"a": X1 == 1, "b": X2.cast(pl.Float32), "c": DAYS.cast(pl.Decimal(9, 2))}, None),
    "of cells and clusters": ({"a": X2.mean().over("cluster", "period"), "b": (CLUSTER * 7) % 5}, None),
    "far from zero": ({"a": X1 - 1e9, "b": X2 + 1e9, "c": DAYS + 10**12}, None),
    "far and strong": ({"a": X2 + 30 * Y + 1e9}, None),
    "far, of cells": ({"a": X2.mean().over("cluster", "period") + 1e9, "b": X1}, None),
    "scales": ({"a": X1 * 1e-12, "b": X2 * 1e12, "c": DAYS}, None),
    "one huge cluster": ({"a": pl.when(CLUSTER == 3).then(X2 * 1e3).otherwise(X2)}, None),
    "sum": ({"a": X1, "b": X2, "c": X1 - 0.3 * X2, "d": DAYS}, 'determine them: "c".'),
    "sum, far": ({"a": X1 + 1e9, "b": X2 + 1e9, "c": X1 + X2}, 'determine them: "c".'),
    "constant": ({"a": pl.lit(0.1), "b": pl.lit(0), "c": pl.lit(1e9 + 0.1), "d": X2}, 'them: "a", "b", "c".'),
    "of the period": ({"a": PERIOD * 0.1, "b": (PERIOD * 0.1 + X2) - X2, "c": X2}, 'them: "a", "b".'),
    "copy of the treatment": ({"a": 2 - TRT * 0.1, "b": X2}, 'determine them: "a".'),
    "in one cluster": ({"a": (CLUSTER == 3) * X2, "b": CLUSTER == 5, "c": X1}, "Without cluster(s) 3, 5 some"),
    "alike but in one cluster": ({"a": X2, "b": X2 + (CLUSTER == 4) * DAYS, "c": X1}, "Without cluster(s) 4 some"),
    "interaction": ({"a": X2, "b": X2 * TRT}, 'Tied to the treatment, with one value throughout an arm: "b".'),
}


@pytest.mark.parametrize("case", COVARIATES)
def test_hard_covariates(adjusted, case):
    columns, warning = COVARIATES[case]
    frame = trial(1).with_columns(**columns)
    found = adjusted(frame, list(columns))
    assert_agree(estimates(found), numbers(fitted(frame, columns), "adjusted"), 1e-8)
    assert warning in found["warnings"][0] if warning else found["warnings"][0] is None


@pytest.mark.parametrize("seed", range(8))
def test_random_trials(adjusted, seed):
    rng = np.random.default_rng(seed)
    design = ["stepped_wedge", "parallel_baseline", "crossover"][seed % 3]
    frame = trial(seed, design=design, clusters=int(rng.integers(8, 16)), periods=int(rng.integers(3, 7)))
    frame = frame.filter((CLUSTER * 5 + PERIOD + seed) % 9 != 0).with_columns(n=1 + DAYS % 3)
    frame = frame.with_columns(Y * pl.col("n"), X2 * 10 ** rng.uniform(0, 6) + 10 ** rng.uniform(0, 10))
    options = {"trials": "n", "v_cate": ["cell", "period"][seed % 2]}
    covariates = ["x1", "x2", "days"]
    expected = numbers(fitted(frame, covariates, **options), "adjusted")
    assert_agree(estimates(adjusted(frame, covariates, **options)), expected, 1e-8)


def test_incomplete_rows_are_left_out_and_counted(adjusted):
    frame = trial().with_columns(
        pl.when(ROW % 7 == 0).then(None).when(ROW % 11 == 0).then(np.nan).otherwise(X2).alias("x2"),
        pl.when(ROW % 13 == 0).then(None).when(ROW % 19 == 0).then(np.nan).otherwise(TRT).alias("trt"),
        pl.when((ROW % 17 != 0) & ((CLUSTER != 2) | (PERIOD != 3))).then(X1).alias("x1"),
    )
    found, expected = adjusted(frame, ["x1", "x2"]), fitted(frame, ["x1", "x2"])
    assert_agree(estimates(found), numbers(expected, "adjusted"), 1e-10)
    assert found["dropped_rows"][0] == expected.design.dropped_rows
    assert f"{expected.design.dropped_rows} row(s) with a missing value" in found["warnings"][0]


@pytest.mark.parametrize("outcome", [pl.lit(0.1), 0.1 * PERIOD + 0.3 * X2 + TRT], ids=["constant", "explained"])
def test_rounding_gets_no_p_value(adjusted, outcome):
    found = adjusted(trial().with_columns(y=outcome), ["x2"])
    assert found.select("se", "p_value").unique().rows() == [(0, None)]
    assert "same in every replicate" in found["warnings"][0]


DETERMINED = 'treatment "trt" is determined by "a"'
REFUSED = {
    "together": ({"a": X2, "b": X1, "c": TRT - X2}, DETERMINED + ', "c"'),
    "together, far": ({"a": X2 + 1e9, "b": TRT - X2}, DETERMINED + ', "b"'),
    "dose": ({"a": TRT * PERIOD}, DETERMINED),
    "time since the switch": ({"a": TRT * (PERIOD + 1 - PERIOD.filter(TRT == 1).min().over("cluster"))}, DETERMINED),
    "infinite": ({"a": X1, "b": pl.when(ROW == 5).then(np.inf).otherwise(X2)}, '"b" is infinite'),
    "always missing": ({"a": pl.lit(None, pl.Float64)}, "No period holds both arms"),
    "outcome": ({"y": Y}, "cannot also be a covariate"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refuses_what_fit_refuses(adjusted, case):
    columns, message = REFUSED[case]
    frame = trial().with_columns(**columns)
    with pytest.raises(lcrt_std.LcrtError):
        fitted(frame, columns)
    with pytest.raises(duckdb.Error, match=message):
        adjusted(frame, list(columns), select="count(*)")


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (["grade"], {}, '"grade" is VARCHAR, but a covariate must be a number'),
        (["x1", "dayz"], {}, "dayz"),
        (["narrow"], {}, '"narrow" varies too little'),
        (["huge"], {}, '"huge" is infinite or too large'),
        ("'x1'", {}, "as a list"),
        ("NULL", {}, "as a list"),
        ("['x1', NULL]", {}, "as a list"),
        (["x2"], {"confidence": 95}, "confidence must be"),
        (["x2"], {"implementation": "x1"}, "is both 0 and 1 in cluster"),
        (["x2"], {"scale": "log_ratio"}, "needs means above 0"),
    ],
)
def test_refuses(adjusted, covariates, options, message):
    # No control has an event, though the adjusted mean under control need not be 0.
    frame = trial().with_columns(y=Y.abs() * TRT, narrow=1 + X2 * 1e-12, huge=X2 * 1e200)
    with pytest.raises(duckdb.Error, match=message):
        adjusted(frame, covariates, select="df", **options)


def test_a_stream_is_read_once(connection):
    rows = trial().to_arrow()
    connection.register("t", pa.RecordBatchReader.from_batches(rows.schema, rows.to_batches(50)))
    found = connection.sql(f"FROM {CALL.format(['x1', 'x2'])}").pl()
    assert_agree(estimates(found), numbers(fitted(trial(), ["x1", "x2"]), "adjusted"), 1e-10)


@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.95, 1 - 2**-30])
def test_intervals_match_scipy(connection, confidence):
    grid = itertools.product([0, 1e-6, -0.3, 2, -7, 30, 1e3, 1e12], [0.6, 1, 2, 3.7, 19, 999, 1e6, 1e12, np.inf])
    t, df = np.array(list(grid)).T
    # The extra columns are named like the macro's own variables.
    given = pl.DataFrame({"estimate": t / 4, "se": 0.25, "df": df, "s": "a", "v": 1, "step": 2, "lower": 3})
    connection.register("t", given.to_arrow())
    found = connection.sql(f"FROM lcrt_intervals('t', confidence := {confidence:.17e})").pl()
    assert found.columns == [*given.columns, "upper", "p_value"]
    np.testing.assert_allclose(found["p_value"], 2 * stats.t.sf(abs(t), df), rtol=1e-10, atol=1e-300)
    margin = stats.t.isf((1 - confidence) / 2, df) / 4
    np.testing.assert_allclose(found["upper"], t / 4 + margin, rtol=1e-10)
    np.testing.assert_allclose(found["lower"], t / 4 - margin, rtol=1e-10)


@pytest.mark.parametrize("values", ["1, -1, 5", "1, 1, 0", "NULL, 1, 5", "1, 'nan'::DOUBLE, 5", "1, 1, NULL"])
def test_intervals_refuse(connection, values):
    with pytest.raises(duckdb.Error, match="An interval needs"):
        connection.sql(f"WITH r (estimate, se, df) AS (SELECT {values}) SELECT df FROM lcrt_intervals('r')").fetchall()


@pytest.mark.parametrize(("label", "message"), [("''", "is missing"), ("cluster || ' '", "with and without spaces")])
def test_blank_and_padded_labels_are_refused(label, message):
    connection = duckdb.connect()
    lcrt_std.register(connection)
    connection.from_arrow(lcrt_std.simulate(clusters=8, periods=3, size=5, seed=1).to_arrow()).create("whole")
    connection.execute(
        f"CREATE VIEW odd AS SELECT * REPLACE (if(period = 2, {label}, cluster::VARCHAR) AS cluster) FROM whole"
    )
    with pytest.raises(duckdb.Error, match=message):
        connection.execute("FROM lcrt_unadjusted('odd', 'cluster', 'period', 'trt', 'y')").fetchall()
