"""Rates."""

import numpy as np
import polars as pl
import pytest
from as_run import glm, loop, pairs, prepared, wedge
from support import assert_agree, no_model, numbers

import lcrt_std
from lcrt_std import DataError, FormulaError, LcrtWarning, ModelError, OptionError

FORMULA = "visits ~ factor(period) + trt + x"
RATES = {"person_time": "years", "family": "poisson"}
DATA = wedge(cohort=True)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_against_a_refit_loop(on_engine, family):
    options = {"scale": "log_ratio", "weights": "omega"}
    result = lcrt_std.fit(on_engine(DATA), FORMULA + " + cell_size()", person_time="years", family=family, **options)
    rows = prepared(DATA.with_columns(heads=pl.len().over("cluster", "period")), "visits", size="years")
    assert_agree(pairs(result.tidy()), loop(rows, glm("y ~ C(period) + trt + x + heads", family), **options)[0])
    assert_agree(pairs(result.tidy(), "unadjusted"), loop(rows, no_model, **options)[0])
    assert (result.design.people, result.design.cells["person_time"].sum()) == (len(DATA), pytest.approx(rows.n.sum()))


def test_a_working_correlation_is_that_of_counts_with_an_offset():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def gee(rows):
        model = smf.gee(
            "visits ~ C(period) + trt + x",
            "cluster",
            rows,
            offset=np.log(rows.years),
            family=sm.families.Poisson(),
            cov_struct=sm.cov_struct.Exchangeable(),
        )
        fitted = model.fit()
        return lambda new: fitted.predict(new, offset=np.zeros(len(new)))

    result = lcrt_std.fit(DATA, FORMULA, corstr="exchangeable", weights="omega", **RATES)
    rows = prepared(DATA, "visits", size="years")
    # statsmodels corrects its moments for the number of coefficients.
    assert_agree(pairs(result.tidy()), loop(rows, gee, weights="omega")[0], 0.01)
    assert_agree(pairs(result.tidy(), "unadjusted"), loop(rows, no_model, weights="omega")[0])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("+ baseline_mean(visits)", {}),
        ("+ (1|cluster) + (1|cluster:period)", {"refits": "expansion"}),
        ("+ (1|cluster)", {"family": "gaussian"}),
        ("+ (1|cluster) + (1|subject)", {"subject": "subject"}),
        ("+ log(baseline_mean(visits))", {"corstr": "block", "subject": "subject"}),
        ("", {"corstr": "nested", "level": "cell"}),
        ("", {"level": "cell"}),
    ],
)
@pytest.mark.parametrize("unit", [365.25, 0.001])
def test_the_unit_of_time_only_rescales_the_rates(terms, options, unit):
    years, other = (
        lcrt_std.fit(DATA.with_columns(years=pl.col("years") * k), FORMULA + terms, **RATES | options)
        for k in (1, unit)
    )
    assert_agree(numbers(other) * unit, years, 1e-3)
    assert other.warnings == years.warnings == []


def test_the_usual_offset_counts_once_and_any_other_is_refused():
    written = lcrt_std.fit(DATA, FORMULA + " + offset(log(years))", **RATES)
    assert_agree(written, lcrt_std.fit(DATA, FORMULA, **RATES))
    with pytest.raises(FormulaError, match="already allows for 'years'"):
        lcrt_std.fit(DATA, FORMULA + " + offset(log(years / 1000))", **RATES)
    with pytest.raises(FormulaError, match="already divided by 'years'"):
        lcrt_std.fit(DATA, "I(visits / years) ~ trt", **RATES)


@pytest.mark.parametrize("corstr", ["independence", "nested"])
def test_no_time(on_engine, corstr):
    first = pl.col("subject") == 0
    none = DATA.with_columns(pl.when(first).then(0).otherwise(name).alias(name) for name in ("years", "visits"))
    result = lcrt_std.fit(on_engine(none), FORMULA, corstr=corstr, **RATES)
    assert_agree(result, lcrt_std.fit(DATA.filter(~first), FORMULA, corstr=corstr, **RATES))
    assert result.warnings == []
    assert "Left out 60 rows with no time at risk and no events (years is 0)." in result.notes
    for time, message in ((0, "No event can happen in no time"), (-1, "is -1 in cluster 1")):
        wrong = DATA.with_columns(years=pl.when(first).then(time).otherwise("years"))
        with pytest.raises(DataError, match=message):
            lcrt_std.fit(on_engine(wrong), FORMULA, corstr=corstr, **RATES)


def test_rows_add_up_to_cells_and_to_summaries():
    formula = "visits ~ factor(period) + trt + (1|cluster)"
    expected = lcrt_std.fit(DATA, formula, **RATES)
    cells = DATA.group_by("cluster", "period", "trt").agg(pl.col("visits", "years").sum())
    assert_agree(lcrt_std.fit(cells, formula, **RATES), expected, 1e-4)
    parts = [lcrt_std.summarize(part, formula, **RATES) for part in DATA.partition_by("sex")]
    assert_agree(lcrt_std.fit(parts, formula), expected, 1e-4)


def test_imputation_fills_in_events_and_time():
    left, idle = (pl.col("subject") < 2) & (pl.col("period") > 3), pl.col("subject") == 3
    whole = DATA.with_columns(pl.when(idle).then(0).otherwise(name).alias(name) for name in ("years", "visits"))
    imputed = lcrt_std.impute(whole.filter(~left), FORMULA, subject="subject", m=3, seed=1, **RATES)
    completed = imputed.complete(1)
    assert len(completed) == len(DATA)
    assert (completed.filter(left)["years"] > 0).all()
    pooled = lcrt_std.fit(imputed, FORMULA, **RATES)
    each = [numbers(lcrt_std.fit(imputed.complete(k), FORMULA, **RATES))[:, 0] for k in (1, 2, 3)]
    np.testing.assert_allclose(pooled.tidy()["estimate"], np.mean(each, axis=0))
    blind = lcrt_std.impute(DATA.with_columns(visits=pl.when(~left).then("visits")), FORMULA, family="poisson", m=2)
    with pytest.warns(LcrtWarning, match="'years' were not in the imputation model"):
        lcrt_std.fit(blind, FORMULA, **RATES)


def test_pairs_without_meaning():
    for options in ({"family": "binomial"}, {"scale": "log_odds_ratio"}, {"trials": "subject"}):
        with pytest.raises(OptionError, match="person_time="):
            lcrt_std.fit(DATA, FORMULA, **RATES | options)
    with pytest.raises(ModelError, match="needs family='poisson'"):
        lcrt_std.fit(DATA, FORMULA, person_time="years", corstr="nested")


def test_time_that_may_count_twice_warns():
    for options in ({}, {"corstr": "exchangeable"}):
        quiet = lcrt_std.fit(DATA, FORMULA + " + offset(log(years))", **RATES, **options)
        assert not any("person_time=" in text for text in quiet.warnings)
        with pytest.warns(LcrtWarning, match="offset is added to that"):
            lcrt_std.fit(
                DATA.with_columns(logged=pl.col("years").log()), FORMULA + " + offset(logged)", **RATES, **options
            )
        with pytest.warns(LcrtWarning, match="if it is a rate already"):
            lcrt_std.fit(DATA.with_columns(pl.col("visits") / pl.col("years")), FORMULA, **RATES, **options)
