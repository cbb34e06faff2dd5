"""The SQL macros, the polars stages and `fit` give the same numbers, and refuse the same tables."""

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import assert_agree, no_model, numbers, refit_loop, trial

import lcrt_std
from lcrt_std.spec import ESTIMANDS

CLUSTER, PERIOD, TRT, Y = (pl.col(name) for name in ("cluster", "period", "trt", "y"))
ROW = pl.int_range(pl.len())
ROLES = "'cluster', 'period', 'trt', 'y'"


@pytest.fixture(scope="module")
def sql():
    connection = duckdb.connect()
    lcrt_std.register(connection)

    def run(query, frame, **options):
        connection.register("t", frame.to_arrow())
        extra = "".join(f", {name} := {value!r}" for name, value in options.items())
        return connection.sql(query.format(options=extra)).pl()

    return run


def with_gaps():
    return trial(2, clusters=12, periods=5).filter((CLUSTER * 3 + PERIOD) % 7 != 0)


def with_missing_outcomes():
    blank = pl.when(ROW % 11 == 0).then(None).when(ROW % 13 == 0).then(np.nan).otherwise(Y)
    return trial(3).with_columns(y=pl.when((CLUSTER != 4) & ((CLUSTER != 2) | (PERIOD != 2))).then(blank))


def as_counts():
    return trial(4, family="binomial").group_by("cluster", "period", "trt", "x1").agg(Y.sum(), n=pl.len())


def mixed_while_implementing():
    frame = trial(5, clusters=12, periods=6, implementation=1)
    return frame.with_columns(trt=pl.when(pl.col("implementation") == 1).then(ROW % 2).otherwise(TRT))


CASES = {
    "wedge": (trial, {}),
    "one cluster per sequence": (lambda: trial(clusters=5, periods=6), {}),
    "one per sequence, by period": (lambda: trial(clusters=5, periods=6), {"v_cate": "period"}),
    "parallel": (lambda: trial(design="parallel_baseline"), {}),
    "crossover": (lambda: trial(design="crossover", periods=5), {"implementation": 0}),
    "gaps": (with_gaps, {}),
    "gaps, by period": (with_gaps, {"v_cate": "period"}),
    "gaps, counted implementation": (with_gaps, {"implementation": 1}),
    "two implementation periods": (lambda: trial(clusters=14, periods=8), {"implementation": 2}),
    "implementation column": (mixed_while_implementing, {"implementation": "implementation"}),
    "null and NaN outcomes": (with_missing_outcomes, {}),
    "events and trials": (as_counts, {"trials": "n", "scale": "log_odds_ratio"}),
    "ratio": (lambda: trial(family="poisson"), {"scale": "log_ratio"}),
    "text, dates and booleans": (
        lambda: trial().with_columns(CLUSTER.cast(pl.String), (PERIOD * 30).cast(pl.Date), TRT == 1),
        {},
    ),
}


def pick(options, *names):
    return {name: options[name] for name in names if name in options}


def arm_means(weights, estimand):
    """mu(0) and mu(1) from a table of weights, the plain way."""
    w, kept = pl.col(estimand), weights.filter("eligible")
    arms = [((w * pl.col("mean")).filter(a == TRT).sum() / w.filter(a == TRT).sum()).alias(str(a)) for a in (0, 1)]
    by_period = kept.group_by("period").agg(w.sum(), *arms)
    return [np.average(by_period[arm], weights=by_period[estimand]) for arm in "01"]


@pytest.mark.parametrize("case", CASES)
def test_sql_polars_and_fit_agree(sql, case):
    make, options = CASES[case]
    frame = make()
    result = lcrt_std.fit(frame, "y ~ trt", **options)
    expected = result.tidy().filter(estimator="unadjusted")

    found = sql(f"FROM lcrt_unadjusted('t', {ROLES}{{options}})", frame, **options)
    assert found.columns == ["estimand", "estimate", "se", "df"]
    assert found["estimand"].to_list() == list(ESTIMANDS)
    assert found["df"].to_list() == expected["df"].to_list()
    assert_agree(found.select("estimate", "se").to_numpy(), numbers(result, "unadjusted"), 1e-10)

    covariates = [name for name in ("x1", "x2") if name in frame.columns]
    adjusted = lcrt_std.fit(frame, " + ".join(["y ~ factor(period) + trt", *covariates]), **options)
    found = sql(f"FROM lcrt_adjusted('t', {ROLES}, {covariates}{{options}})", frame, **options)
    assert_agree(found.select("estimate", "se").to_numpy(), numbers(adjusted, "adjusted"), 1e-10)
    assert found["dropped_rows"][0] == frame["y"].cast(pl.Float64).fill_nan(None).null_count()

    of_cells, v_cate = pick(options, "implementation", "trials"), options.get("v_cate", "cell")
    weights = frame.lazy().lcrt.cells("y", **of_cells).lcrt.weights(v_cate=v_cate).collect()
    query = f"WITH c AS (FROM lcrt_cells('t', {ROLES}{{options}})) FROM lcrt_weights('c', v_cate := '{v_cate}')"
    assert_frame_equal(sql(query, frame, **of_cells).drop("m0", "m1"), weights, check_dtypes=False, rel_tol=1e-12)
    means = [arm_means(weights, estimand) for estimand in ESTIMANDS]
    np.testing.assert_allclose(means, expected.select("mu0", "mu1").to_numpy(), rtol=1e-10)
    assert weights["dropped_rows"].sum() == frame["y"].cast(pl.Float64).fill_nan(None).null_count()

    query = f"WITH c AS (FROM lcrt_cells('t', {ROLES}{{options}})) FROM lcrt_periods('c') WHERE eligible"
    assert sql(query, frame, **of_cells)["period"].to_list() == result.design.kept_periods


@pytest.mark.parametrize("v_cate", ["cell", "period"])
@pytest.mark.parametrize("make", [with_gaps, lambda: trial(clusters=5, periods=6)])
def test_sql_matches_a_plain_loop(sql, make, v_cate):
    frame = make().with_columns(m0=pl.col("x2") * 0.8, m1=pl.col("x2") * 1.1 + pl.col("x1") + 0.3)
    found = sql(f"FROM lcrt_unadjusted('t', {ROLES}{{options}})", frame, v_cate=v_cate)
    assert_agree(found.select("estimate", "se").to_numpy(), refit_loop(frame, no_model, v_cate=v_cate), 1e-10)

    found = sql(f"FROM lcrt_augmented('t', {ROLES}, 'm0', 'm1'{{options}})", frame, v_cate=v_cate)
    expected = refit_loop(frame, lambda _: lambda new: np.where(new.trt == 1, new.m1, new.m0), v_cate=v_cate)
    assert_agree(found.select("estimate", "se").to_numpy(), expected, 1e-10)


def test_sql_augmented_by_the_fitted_model_is_the_adjusted_estimate(sql):
    result = lcrt_std.fit(trial(), "y ~ trt + x2")
    slopes = result.working_model.coefficients
    frame = trial().with_columns(m0=pl.col("x2") * slopes["x2"], m1=pl.col("x2") * slopes["x2"] + slopes["trt"])
    found = sql(f"FROM lcrt_augmented('t', {ROLES}, 'm0', 'm1')", frame)
    np.testing.assert_allclose(found["estimate"], numbers(result, "adjusted")[:, 0], rtol=1e-10)


def test_sql_replicates_of_many_clusters(sql):
    frame = lcrt_std.simulate(clusters=1000, periods=12, size=(2, 4), seed=1)
    found = sql(f"WITH c AS (FROM lcrt_cells('t', {ROLES})) FROM lcrt_replicates('c') WHERE left_out > 0", frame)
    expected = lcrt_std.fit(frame, "y ~ trt").replicates().filter(estimator="unadjusted").drop("estimator")
    assert_frame_equal(found, expected, check_dtypes=False, rel_tol=1e-11)


def test_sql_rubin_matches_pooled_fit(sql):
    frame, rng = trial(), np.random.default_rng(0)
    copies = [frame.with_columns(Y + rng.normal(size=len(frame)), copy=k) for k in (1, 2, 3, 4)]
    each = pl.concat(sql(f"FROM lcrt_unadjusted('t', {ROLES})", copy) for copy in copies)
    found = sql("FROM lcrt_rubin('t')", each)
    expected = lcrt_std.fit(pl.concat(copies), "y ~ trt", imputation="copy").tidy().filter(estimator="unadjusted")
    assert_frame_equal(found, expected.select(found.columns), rel_tol=1e-9)
    with pytest.raises(duckdb.Error, match="at least two imputations"):
        sql("FROM lcrt_rubin('t')", each.head(4))


def first_row(column, value):
    return lambda frame: frame.with_columns(pl.when(ROW == 0).then(value).otherwise(column).alias(column))


BAD_ROWS = {
    "mixed": (first_row("trt", 1 - TRT), "not constant in cluster"),
    "two": (first_row("trt", 2), "must be 0 or 1"),
    "half": (first_row("trt", 0.5), "is 0.5 in cluster"),
    "no treatment": (first_row("trt", None), "is missing in cluster"),
    "no cluster": (first_row("cluster", None), "cluster. is missing"),
    "NaN cluster": (first_row("cluster", np.nan), "cluster. is missing"),
    "no period": (first_row("period", None), "period. is missing"),
    "infinite": (first_row("y", np.inf), "is infinite in cluster"),
}


@pytest.mark.parametrize("case", BAD_ROWS)
def test_bad_rows_are_refused_whatever_is_selected(sql, case):
    spoil, message = BAD_ROWS[case]
    frame = spoil(trial())
    elsewhere = trial()["cluster"][0] % 9 + 1
    for query in (
        f"SELECT df FROM lcrt_unadjusted('t', {ROLES})",
        f"SELECT count(*) FROM lcrt_cells('t', {ROLES})",
        f"SELECT people FROM lcrt_cells('t', {ROLES}) WHERE cluster = {elsewhere} LIMIT 1",
    ):
        with pytest.raises(duckdb.Error, match=message):
            sql(query, frame)
    if case != "no treatment":
        with pytest.raises(duckdb.Error, match=message):
            sql(f"SELECT count(*) FROM lcrt_adjusted('t', {ROLES}, ['x2'])", frame)
    cells = frame.lazy().lcrt.cells("y")
    for query in (cells.select(pl.len()), cells.filter(cluster=elsewhere).select("people").head(1)):
        with pytest.raises(lcrt_std.DataError, match=message):
            query.collect(engine="streaming")


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: trial().with_columns(trt=PERIOD > 2), {}, "No period holds both arms"),
        (lambda: trial().clear(), {}, "No period holds both arms"),
        (lambda: trial().with_columns(trt=CLUSTER == 3), {}, "Cluster 3 is the only one in its arm"),
        (lambda: trial().with_columns(trt=pl.lit("Yes")), {}, 'must be 0 or 1, but "trt" is Yes'),
        (lambda: trial().with_columns(y=Y.abs() * TRT), {"scale": "log_ratio"}, "needs means above 0"),
        (trial, {"v_cate": "both"}, "v_cate must be"),
        (
            lambda: trial().with_columns(y=Y.abs() * ((CLUSTER > 4) | (CLUSTER == 2)), trt=CLUSTER > 4),
            {"scale": "log_ratio"},
            "without cluster 2",
        ),
        (trial, {"scale": "ratio"}, "scale must be"),
        (trial, {"implementation": -1}, "whole number of periods"),
        (trial, {"implementation": "days"}, "must be 0 or 1"),
        (trial, {"trials": "x2"}, "whole number of people"),
        (trial, {"trials": "dayz"}, "dayz"),
        (lambda: trial().with_columns(PERIOD.cast(pl.String)), {"implementation": 1}, "needs their order"),
    ],
)
def test_sql_refuses(sql, make, options, message):
    for call in (f"lcrt_unadjusted('t', {ROLES}{{options}})", f"lcrt_adjusted('t', {ROLES}, []{{options}})"):
        with pytest.raises(duckdb.Error, match=message):
            sql(f"SELECT estimand FROM {call}", make(), **options)


def test_sql_refuses_a_missing_prediction_or_replicate(sql):
    frame = first_row("x2", None)(trial())
    with pytest.raises(duckdb.Error, match="prediction"):
        sql(f"FROM lcrt_augmented('t', {ROLES}, 'x1', 'x2')", frame)
    replicates = pl.DataFrame({"left_out": [None, 1, 2, 3], "estimand": "mine", "estimate": [2.0, 1.0, 2.0, 6.0]})
    assert sql("FROM lcrt_jackknife('t')", replicates).row(0) == ("mine", 2, pytest.approx((2 / 3 * 14) ** 0.5), 2)
    for spoilt in (replicates[1:], replicates[[0, 1, 2, 2]], first_row("estimate", None)(replicates)):
        with pytest.raises(duckdb.Error, match="one finite estimate"):
            sql("FROM lcrt_jackknife('t')", spoilt)


ODD_NAMES = [
    ("study site", "it's", 'say "hi"', "a.b", "x y"),
    ("^a.*$", "*", "^.*$", "a+(b", "a"),
    ("select", "from", "group", "order", "null"),
    ("y", "cluster", "period", "trt", "tbl"),
    ("'); DROP TABLE t; --", "{}", "$1", "é\\", "x`y"),
]


@pytest.mark.parametrize("names", ODD_NAMES)
def test_odd_column_names_stay_text(names, on_engine):
    cluster, period, treatment, outcome, _ = names
    plain = trial().select("cluster", "period", "trt", "y", "x2")
    frame = pl.DataFrame(dict(zip(names, plain)))
    expected = lcrt_std.fit(plain, "y ~ factor(period) + trt + x2")
    roles = {"cluster": cluster, "period": period, "treatment": treatment}
    _, j, a, y, x = ("`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`" for name in names)
    right = f"~ factor({j}) + {a} + {x}"
    assert_agree(lcrt_std.fit(on_engine(frame), f"{y} {right}", **roles), expected)
    many = frame.lcrt.fit(right, outcomes=[outcome], **roles)
    assert_agree(many.select("estimate", "se").to_numpy(), expected)

    weights = frame.lazy().lcrt.cells(outcome, **roles, implementation=1).lcrt.weights(**roles).collect()
    assert weights.columns[:3] == [cluster, period, treatment]
    assert weights.rows() == [pytest.approx(row) for row in plain.lcrt.weights(implementation=1).rows()]

    connection = duckdb.connect()
    lcrt_std.register(connection)
    connection.register("my table", frame.to_arrow())
    literals = ", ".join("'" + name.replace("'", "''") + "'" for name in (cluster, period, treatment, outcome))
    found = connection.sql(f"FROM lcrt_unadjusted('my table', {literals})").pl()
    assert_agree(found.select("estimate", "se").to_numpy(), numbers(expected, "unadjusted"))
    covariate = names[-1].replace("'", "''")
    found = connection.sql(f"FROM lcrt_adjusted('my table', {literals}, ['{covariate}'])").pl()
    assert_agree(found.select("estimate", "se").to_numpy(), numbers(expected, "adjusted"))
