"""Stratified and unequal allocation."""

import numpy as np
import polars as pl
import pytest
from as_run import glm, loop, pairs, prepared, wedge
from support import assert_agree, no_model

import lcrt_std
from lcrt_std import DataError, DesignError, LcrtWarning, OptionError

FORMULA = "y ~ factor(period) + trt + region + x"
DATA = wedge()


@pytest.mark.parametrize("option", [{"strata": "region"}, {"probability": "chance"}])
def test_against_a_refit_loop(on_engine, option):
    result = lcrt_std.fit(on_engine(DATA), FORMULA, weights="omega", **option)
    rows = prepared(DATA, chance=pl.col("chance"))
    assert_agree(pairs(result.tidy()), loop(rows, glm("y ~ C(period) + trt + region + x"), weights="omega")[0])
    assert_agree(pairs(result.tidy(), "unadjusted"), loop(rows, no_model, weights="omega")[0])
    assert result.warnings == []


def test_a_stratum_that_confounds_is_taken_out_and_raises_no_alarm():
    data = wedge(starts=[(2,) * 27 + (9,) * 3, (2,) * 3 + (9,) * 27], periods=2, people=(3, 5))
    north = pl.col("region") == "n"
    data = data.with_columns(y=pl.col("trt") + 10 * north + pl.col("y") / 1000, x=pl.col("x") + 3 * north)
    assert lcrt_std.fit(data, FORMULA).warnings
    result = lcrt_std.fit(data, FORMULA, strata="region")
    assert result.warnings == []
    np.testing.assert_allclose(result.tidy().filter(estimand="v-cATE")["estimate"], 1, atol=2e-3)


def test_matched_pairs():
    data = wedge(starts=[(2, 9)] * 6, periods=3)
    formula = "y ~ factor(period) + trt + x + (1|cluster)"
    assert_agree(lcrt_std.fit(data, formula, strata="region"), lcrt_std.fit(data, formula))


def test_cells_with_one_possible_arm_leave_the_estimand_and_stay_in_the_fit():
    data = wedge(starts=[(2, 3), (2, 4), (3, 5), (4, 5), (2, 5), (3, 4)])
    with pytest.warns(LcrtWarning, match="16 cells in periods with both arms had a chance of treatment of 0 or 1"):
        result = lcrt_std.fit(data, "y ~ factor(period) + trt + x", strata="region")
    expected = loop(prepared(data, chance=pl.col("chance")), glm("y ~ C(period) + trt + x"))
    assert_agree(pairs(result.tidy()), expected[0])
    assert len(result.design.cells.filter(status="certain")) == 16


def test_summaries_keep_the_strata_however_they_are_spelled():
    data = DATA.with_columns(region=pl.col("region").replace_strict({"n": 1, "s": 2}))
    formula = FORMULA.replace("region", "factor(region)")
    early, late = data.filter(pl.col("period") < 3), data.filter(pl.col("period") >= 3).cast({"region": pl.Float64})
    parts = [lcrt_std.summarize(part, formula, strata="region") for part in (early, late)]
    assert_agree(lcrt_std.fit(parts, formula), lcrt_std.fit(data, formula, strata="region"))
    moved = late.with_columns(region=pl.when(cluster=1).then(2).otherwise("region"))
    with pytest.raises(DataError, match="'region' is both 1 and 2 in cluster 1"):
        lcrt_std.fit([parts[0], lcrt_std.summarize(moved, formula, strata="region")], formula)
    with pytest.raises(OptionError, match="made with strata='region'"):
        lcrt_std.fit(parts, formula, strata=None)


def test_one_row_may_state_the_stratum():
    sparse = DATA.with_columns(region=pl.when(period=2, subject=0).then("region"))
    assert_agree(*(lcrt_std.fit(data, "y ~ trt", strata="region") for data in (sparse, DATA)))


@pytest.mark.parametrize(
    ("column", "option", "message"),
    [
        (pl.col("sex"), "strata", "'given' is both f and m in cluster 1"),
        (pl.when(pl.col("cluster") != 4).then("region"), "strata", "'given' is missing in cluster 4"),
        (pl.col("chance") * 100, "probability", r"'given' is 33.3\d+ in cluster 1, period 2"),
        (pl.lit(1.0), "probability", "is 1 in cluster 1, period 1, which is under control"),
        (pl.when(pl.col("period") != 3).then("chance"), "probability", "missing in cluster 1, period 3"),
        (pl.col("subject") / 100, "probability", r"is both 0 and 0.\d+ in cluster 1, period 1"),
    ],
)
def test_bad_columns(on_engine, column, option, message):
    with pytest.raises(DataError, match=message):
        lcrt_std.fit(on_engine(DATA.with_columns(given=column)), FORMULA, **{option: "given"})


def test_refusals_and_a_chance_of_the_wrong_arm():
    with pytest.raises(DesignError, match="a stratum needs clusters of more than one sequence"):
        lcrt_std.fit(DATA, FORMULA, strata="start")
    with pytest.raises(OptionError, match="Use one of them"):
        lcrt_std.fit(DATA, FORMULA, strata="region", probability="chance")
    data = wedge(starts=[(2,) * 5 + (9,) * 20], periods=2, people=(3, 5))
    with pytest.warns(LcrtWarning, match="very unlikely under probability='own'"):
        lcrt_std.fit(data.with_columns(own=0.8 - 0.6 * pl.col("trt")), "y ~ trt", probability="own")


def test_strata_that_differ_in_exposure_are_warned_of():
    with pytest.warns(LcrtWarning, match="strata also differ in how long"):
        lcrt_std.fit(DATA, FORMULA, strata="region", by_exposure=True)
    balanced = wedge(starts=[(2, 2, 3, 3, 4, 4)] * 2, periods=4)
    assert lcrt_std.fit(balanced, FORMULA, strata="region", by_exposure=True).warnings == []


def test_the_chance_of_a_cells_own_arm_is_noticed_in_a_parallel_trial():
    data = wedge(starts=((1,) * 8 + (9,) * 2, (1,) * 2 + (9,) * 8), periods=2)
    assert not any("unlikely" in text for text in lcrt_std.fit(data, FORMULA, probability="chance").warnings)
    own = data.with_columns(chance=pl.when(trt=1).then("chance").otherwise(1 - pl.col("chance")))
    with pytest.warns(LcrtWarning, match="whichever arm the cell is in"):
        lcrt_std.fit(own, FORMULA, probability="chance")


def test_forgetting_the_strata_after_imputing_warns():
    data = DATA.with_columns(y=pl.when(pl.col("subject") != 1).then("y"))
    imputed = lcrt_std.impute(data, FORMULA, strata="region", m=2, seed=1, iterations=1, imputer="multilevel")
    assert not any("imputed with" in text for text in lcrt_std.fit(imputed, FORMULA, strata="region").warnings)
    with pytest.warns(LcrtWarning, match="imputed with strata='region', but this analysis is without it"):
        lcrt_std.fit(imputed, FORMULA)
