"""Rows that stand for several people, messages that name their cause, and the promise of aggregates only."""

import polars as pl
import pytest
import statsmodels.api as sm
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std.reporting.methods import methods_paragraph
from lcrt_std.sources.engines.backends import Backend

RIGHT = "~ factor(period) + trt + x1"


def cells(family="gaussian", **options):
    rows = trial(family=family, clusters=15, size=(6, 80), **options)
    grouped = rows.group_by("cluster", "period", "trt", "x1").agg(total=pl.col("y").sum(), n=pl.len())
    return rows, grouped.with_columns(mean=pl.col("total") / pl.col("n"))


@pytest.mark.parametrize("left", ["total/n", "I(100 * total / n)", "total * n^-1", "log((total + 1)/(n + 2))"])
def test_a_formula_that_divides_by_the_people_is_refused(left):
    with pytest.raises(lcrt_std.FormulaError, match=r"already divided by 'n'.*outcome_is='mean'"):
        lcrt_std.fit(cells("binomial")[1], f"{left} {RIGHT}", trials="n")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(("left", "outcome_is"), [("mean", "mean"), ("total/n", "mean"), ("total", "total")])
def test_means_can_be_given_as_means(on_engine, family, left, outcome_is):
    rows, grouped = cells(family)
    result = lcrt_std.fit(on_engine(grouped), f"{left} {RIGHT}", trials="n", family=family, outcome_is=outcome_is)
    assert_agree(result, lcrt_std.fit(rows, f"y {RIGHT}", family=family))
    assert not result.warnings


@pytest.mark.parametrize(
    ("made_as", "fitted_as", "column"),
    [
        ("binomial", "gaussian", pl.col("mean")),
        ("binomial", "gaussian", (100 * pl.col("mean")).round()),
        ("gaussian", "gaussian", pl.col("mean") + 120),
        ("poisson", "poisson", pl.col("mean")),
    ],
)
def test_values_that_look_like_means_warn(made_as, fitted_as, column):
    result = lcrt_std.fit(cells(made_as)[1].with_columns(z=column), f"z {RIGHT}", trials="n", family=fitted_as)
    assert any("looks like a mean" in warning for warning in result.warnings)


def test_a_total_that_is_computed_in_the_formula():
    rows, grouped = cells("binomial")
    result = lcrt_std.fit(grouped, f"I(mean * n) {RIGHT}", trials="n", family="binomial")
    assert_agree(result, lcrt_std.fit(rows, f"y {RIGHT}", family="binomial"))


def test_totals_given_as_means_and_proportions_as_events():
    result = lcrt_std.fit(cells("poisson")[1], f"total {RIGHT}", trials="n", outcome_is="mean")
    assert any("as a total would" in warning for warning in result.warnings)
    options = {"trials": "n", "family": "binomial"}
    with pytest.raises(lcrt_std.DataError, match="If it is a proportion, say outcome_is='mean'"):
        lcrt_std.fit(cells("binomial")[1], f"mean {RIGHT}", **options)
    with pytest.raises(lcrt_std.DataError, match="a proportion from 0 to 1"):
        lcrt_std.fit(cells("binomial")[1], f"total {RIGHT}", outcome_is="mean", **options)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ trt + offset(log(days))", "some time at risk.*'days > 0'"),
        ("y ~ trt + offset(log(days/365))", "some time at risk.*'days > 0'"),
        ("y/days ~ trt", "divides by zero"),
        ("y ~ trt + log(days)", r"log\(days \+ 1\) allows zeros"),
        ("y ~ trt + sqrt(days - 5)", "Change the transformation, or correct"),
    ],
)
def test_an_undefined_value_gets_its_own_remedy(formula, remedy):
    data = trial(family="poisson").with_columns(days=pl.col("days") * (pl.int_range(pl.len()) != 3))
    with pytest.raises(lcrt_std.DataError, match=remedy):
        lcrt_std.fit(data, formula, family="poisson")


@pytest.mark.parametrize("period", ["period", None])
@pytest.mark.parametrize("term", ["(1|room)", "(1|cluster/room)", "(1|cluster) + (1|room:trt)"])
def test_an_unsupported_level_is_named_as_such(period, term):
    data = trial().filter(period=2).with_columns(room=pl.col("cluster") * 10 + pl.col("x1"))
    with pytest.raises(lcrt_std.ModelError, match=r"is not supported: effects may be grouped by.*If 'room'") as refusal:
        lcrt_std.fit(data, f"y ~ trt + {term}", period=period)
    assert "None" not in str(refusal.value)


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("binomial", "", {}),
        ("poisson", " + grade + (1|cluster)", {"refits": "exact"}),
        ("gaussian", " + grade + (1|cluster) + (1|subject)", {}),
    ],
)
def test_aggregates_only_brings_no_more_rows_than_cells(on_engine, monkeypatch, family, terms, options):
    data = trial(family=family, cohort=True, clusters=6, size=150)
    data = data.with_columns(pl.format("person {}", "subject").alias("subject"), pl.col("x2").cast(pl.String))
    options = options | {"family": family, "subject": "subject"}
    expected = lcrt_std.fit(data, BASE + terms, **options)
    collected, collect = [], Backend.collect
    monkeypatch.setattr(Backend, "collect", lambda *given: collected.append(collect(*given)) or collected[-1])
    assert_agree(lcrt_std.fit(on_engine(data), BASE + terms, aggregates_only=True, **options), expected, 1e-4)
    assert max(map(len, collected)) <= 6 * 4


def test_aggregates_only_refuses_what_needs_rows():
    data, options = trial(family="binomial", cohort=True), {"family": "binomial", "subject": "subject"}
    for call in (
        lambda **only: lcrt_std.fit(data, BASE + " + (1|subject)", **only),
        lambda **only: lcrt_std.fit(data, BASE, corstr="block", **only),
        lambda **only: lcrt_std.fit(data, BASE, model=lcrt_std.StatsmodelsModel(sm.Logit), **only),
        lambda **only: lcrt_std.fit(data, BASE + " + factor(subject)", **only),
        lambda **only: lcrt_std.impute(data, BASE, **only),
    ):
        with pytest.raises(lcrt_std.OptionError, match="aggregates_only=True forbids"):
            call(aggregates_only=True, **options)


@pytest.mark.parametrize(
    ("family", "scale"), [("gaussian", "in the units of “y”"), ("binomial", "log odds"), ("poisson", "log rate")]
)
def test_the_methods_say_how_values_were_imputed(tmp_path, family, scale):
    data = trial(family=family, cohort=True, dropout=0.2)
    options = {"family": family, "subject": "subject"}
    imputed = lcrt_std.impute(data, BASE, m=2, seed=1, imputer="multilevel", auxiliary=["days"], **options)
    lcrt_std.fit(imputed.shift(treated=-0.5), BASE, **options).save(tmp_path / "result.json")
    paragraph = methods_paragraph(lcrt_std.load(tmp_path / "result.json"))
    for words in ("missing at random", "Bayesian mixed model", "“days”", "by -0.5 under treatment", scale):
        assert words in paragraph
    assert "shifted" not in methods_paragraph(lcrt_std.fit(imputed, BASE, **options))
    supplied = methods_paragraph(lcrt_std.fit(list(imputed), BASE, **options))
    assert "missing at random" in supplied
    assert "supplied by the analyst" in supplied
