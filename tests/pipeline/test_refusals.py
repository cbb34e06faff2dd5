"""Bad input gets an error that names the place; doubtful input gets a warning that is also kept."""

import duckdb
import numpy as np
import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import DataError, DesignError, FormulaError, LimitError, ModelError, OptionError, limits

ONE_ROW = pl.int_range(pl.len()) == pl.arg_where((pl.col("cluster") == 3) & (pl.col("period") == 2)).first()


def spoiled(column, value, **options):
    return trial(**options).with_columns(pl.when(ONE_ROW).then(value).otherwise(column).alias(column))


@pytest.mark.parametrize(
    ("data", "formula", "options", "error", "message"),
    [
        (trial(), BASE + " + dayz", {}, DataError, "no column 'dayz'. Did you mean 'days'"),
        (trial(), BASE, {"cluster": "clustr"}, DataError, "Did you mean 'cluster'"),
        (trial().head(0), BASE, {}, DataError, "no rows"),
        (trial().head(0), BASE + " + cell_size()", {}, DataError, "no rows"),
        (trial().head(0), BASE + " + ns(days, 3) + grade", {}, DataError, "no rows"),
        (trial().with_columns(x2=pl.lit(None, float)), BASE, {}, DataError, r"No row is complete \(x2: "),
        (spoiled("trt", 1 - pl.col("trt")), BASE, {}, DesignError, "both 0 and 1 in cluster 3, period 2"),
        (spoiled("trt", 2), BASE, {}, DataError, "'trt' is 2 in cluster 3, period 2.*treated="),
        (spoiled("trt", 1e30), BASE, {}, DataError, "'trt' is 1e"),
        (trial().with_columns(trt=pl.col("period") > 2), BASE, {}, DesignError, "No period holds both arms"),
        (trial().with_columns(trt=pl.col("cluster") == 4), BASE, {}, DesignError, "Cluster 4 is the only one"),
        (spoiled("y", 2, family="binomial"), BASE, {"family": "binomial"}, DataError, "'y' is 2 in cluster 3"),
        (spoiled("y", -1, family="poisson"), BASE, {"family": "poisson"}, DataError, "'y' is -1 in cluster 3"),
        (spoiled("y", np.inf), BASE, {}, DataError, "'y' is inf in cluster 3, period 2"),
        (spoiled("x2", -np.inf), BASE + " + cell_mean(x2)", {}, DataError, "'x2' is -inf in cluster 3"),
        (spoiled("days", 0), BASE + " + log(days)", {}, DataError, r"log\(days\) is -inf where days = 0, in cluster 3"),
        (spoiled("days", -4), BASE + " + sqrt(days)", {}, DataError, "is nan where days = -4"),
        (spoiled("days", 0), BASE + " + I(x2/days)", {}, DataError, "days = 0"),
        (spoiled("days", 0), BASE + " + I(1/days > 0.1)", {}, DataError, "days = 0"),
        (spoiled("days", -1), BASE + " + pmax(log(days), 3)", {}, DataError, "days = -1"),
        (spoiled("days", 0), BASE, {"weights": "days"}, DataError, "'days' is 0 in cluster 3"),
        (spoiled("days", 1.5), BASE, {"trials": "days"}, DataError, "'days' is 1.5 in cluster 3"),
        (spoiled("y", 99, family="binomial"), BASE, {"trials": "days", "family": "binomial"}, DataError, "is 99"),
        (spoiled("cluster", None), BASE, {}, DataError, "'cluster' is missing in 1 row"),
        (spoiled("subject", None), BASE, {"subject": "subject"}, DataError, "'subject' is missing in 1 row"),
        (
            trial().with_columns(subject=1),
            BASE,
            {"subject": "subject"},
            DataError,
            "Person 1 .* in cluster 1, period 1",
        ),
        (trial(), BASE, {"implementation": "x1"}, DesignError, "'x1' is both 0 and 1 in cluster 1, period 1"),
        (trial().with_columns(pl.col("y") - 9), BASE, {"scale": "log_ratio"}, DataError, "mean under control is -"),
        (
            trial(family="poisson").with_columns(pl.col("y") * pl.col("trt")),
            BASE,
            {"scale": "log_ratio"},
            DataError,
            "is 0,",
        ),
        (trial(size=(30, 40)), BASE + " + factor(x2)", {}, LimitError, "x2 has over 500 distinct values"),
        (
            trial().filter(pl.col("cluster") * pl.col("period") != 1),
            BASE + " + baseline_mean(y)",
            {},
            DataError,
            "s. 1 have",
        ),
    ],
)
def test_bad_data(on_engine, data, formula, options, error, message):
    with pytest.raises(error, match=message):
        lcrt_std.fit(on_engine(data), formula, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + trt", "needs an outcome"),
        ("~ trt", "Expected a column"),
        ("y ~ trt +", "Expected a column"),
        ("y ~ (trt", r"Expected \)"),
        ("y ~ my age", "backticks"),
        ("y ~ trt + __import__('os')", "Expected an operator"),
        ("y ~ trt; x1", "Unexpected character"),
        ("y ~ trt + eval('1')", "'eval' cannot be used"),
        ("y ~ trt + lg(days)", "Did you mean 'log'"),
        ("y ~ trt + x2^2", r"write I\(x2\^2\)"),
        ("y ~ trt + (x2 > 1)", "inside I"),
        ("y ~ trt + y", "both sides"),
        ("y ~ trt + cell_mean(y)", "from itself"),
        ("y ~ .", "name each covariate"),
        ("y ~ 0", "no usable column"),
        ("cbind(y, days) ~ trt", "trials="),
        ("y ~ trt + log(factor(x1))", "term of its own"),
        ("y ~ trt:(1|cluster)", "interaction"),
        ("y ~ trt + ns(x1, df = 4)", "knots"),
        ("y ~ trt + bs(x2, spline = 2)", "takes df"),
        ("y ~ " + "(" * 500 + "trt" + ")" * 500, "nested"),
        ("y ~ trt" + " - x1" * 3000, "too long"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formula(formula, message):
    with pytest.raises(FormulaError, match=message):
        lcrt_std.fit(trial(), formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"weigths": "days"}, "Did you mean 'weights'"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"implementation": -1}, "whole number"),
        ({"period": "cluster"}, "both cluster and period"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(OptionError, match=message):
        lcrt_std.fit(trial(), BASE, **options)


@pytest.mark.parametrize(
    ("terms", "options", "nearest"),
    [
        (" + (1|cluster)", {"corstr": "nested"}, "drop one"),
        ("", {"corstr": "block"}, "corstr='nested'"),
        (" + (1|grade)", {}, r"nearest is \(1\|cluster\)"),
        (" + (1|subject)", {}, "subject="),
        (" + (1|subject)", {"subject": "subject"}, "one visit"),
        (" + (1 + x2|cluster)", {}, "StatsmodelsModel"),
        (" + (1|cluster) + (1 + trt|cluster)", {}, "repeats"),
        (" + (1|cluster:period)", {"level": "cell"}, "cannot be told from the residual"),
        (" + ar1(days|cluster)", {}, r"nearest is ar1\(period\|cluster\)"),
        (" + ar1(period|subject)", {"subject": "subject", "family": "poisson"}, r"nearest is \(1\|subject\)"),
        ("", {"corstr": "exchangeable", "trials": "days"}, "nearest is a mixed model"),
        ("", {"model": "forest"}, "fit_rows"),
    ],
)
def test_unsupported_model(terms, options, nearest):
    with pytest.raises(ModelError, match=nearest):
        lcrt_std.fit(trial(), BASE + terms, **options)


def test_too_many_clusters_or_periods(on_engine, monkeypatch):
    monkeypatch.setattr(limits, "CLUSTERS", 100)
    with pytest.raises(LimitError, match="pass it as subject="):
        lcrt_std.fit(on_engine(trial()), BASE, cluster="subject")
    with pytest.raises(LimitError, match="limit on periods"):
        lcrt_std.fit(on_engine(trial(size=(30, 40))), "y ~ trt", period="x2")


def test_source_that_changes_between_scans():
    connection = duckdb.connect()
    connection.register("trial", trial(family="binomial").to_arrow())
    # Seeded, since an analysis of one scan notices only a change in the count, and two samples may be equally large.
    connection.execute("SET threads = 1; SELECT setseed(0.5)").fetchall()
    unstable = connection.sql("SELECT * FROM trial WHERE random() < 0.9")
    with pytest.raises(lcrt_std.SourceChangedError):
        lcrt_std.fit(unstable, BASE, family="binomial")
    for terms in ("cell_size()", "ns(x2, 2)"):
        with pytest.raises(lcrt_std.SourceChangedError):
            lcrt_std.fit(unstable, f"{BASE} + {terms}")


def warned(data, formula, message, **options):
    with pytest.warns(lcrt_std.LcrtWarning) as raised:
        result = lcrt_std.fit(data, formula, **options)
    assert [str(warning.message) for warning in raised] == result.warnings
    assert any(message in warning for warning in result.warnings), result.warnings
    return result


def test_missing_values_are_dropped_and_counted(on_engine):
    data = trial().with_columns(
        y=pl.when(pl.col("subject") % 50 != 0).then("y"),
        x2=pl.when(pl.col("subject") == 1).then(np.nan).otherwise("x2"),
    )
    complete = data.fill_nan(None).drop_nulls()
    formula = BASE + " + cell_size() + ns(x2, 2)"
    result = warned(on_engine(data), formula, f"(y: {data['y'].null_count()}, x2: 1)")
    assert result.design.dropped_rows == len(data) - len(complete)
    assert_agree(result, lcrt_std.fit(complete, formula))


def test_few_clusters():
    warned(trial(clusters=4, design="parallel"), BASE, "Only 4 clusters")


def test_aliased_covariate():
    result = warned(trial().with_columns(twin=1 - pl.col("x1")), BASE + " + twin", "determine them: twin")
    assert result.working_model.aliased == ["twin"]
    assert_agree(result, lcrt_std.fit(trial(), BASE))


def test_constant_outcome_has_no_p_value():
    result = warned(trial().with_columns(y=2.1), BASE, "standard error is zero", scale="log_ratio")
    assert result.tidy()["p_value"].null_count() == 8


def test_non_convergence_is_recorded(monkeypatch):
    monkeypatch.setattr("lcrt_std.models.numerics.optimize.MOST_EVALUATIONS", 1)
    result = warned(trial(), BASE + " + (1|cluster)", "did not converge in the full fit")
    assert result.working_model.convergence.failed[0] is None
