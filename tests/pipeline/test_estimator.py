"""Independence working models against a plain statsmodels refit loop."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import BASE, assert_agree, jackknife, no_model, numbers, refit_loop, standardize, statsmodels_glm, trial

import lcrt_std

PLAIN = "y ~ 0 + C(period) + trt + x1 + x2"


@pytest.mark.parametrize("design", ["stepped_wedge", "parallel", "parallel_baseline", "crossover"])
@pytest.mark.parametrize(
    ("family", "scale"),
    [("gaussian", "difference"), ("binomial", "log_odds_ratio"), ("poisson", "log_ratio")],
)
def test_matches_refit_loop(design, family, scale):
    data = trial(design=design, family=family)
    result = lcrt_std.fit(data, BASE, family=family, scale=scale)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm(PLAIN, family), scale=scale))
    assert_agree(numbers(result, "unadjusted"), refit_loop(data, no_model, scale=scale))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("factor(period) + factor(period):trt + x2", "C(period) + C(period):trt + x2"),
        ("factor(period) + trt*(x2 + grade) + log(days)", "C(period) + trt*(x2 + grade) + np.log(days)"),
        ("factor(period)*x2 + I(trt*x2^2) + trt", "C(period)*x2 + I(trt*x2**2) + trt"),
        ("period + factor(trt) + x1:x2 + I(days > 40) - 1", "period + trt + x1:x2 + I(days > 40)"),
    ],
)
def test_formulas(on_engine, family, ours, theirs):
    data = trial(family=family, size=(20, 40))
    result = lcrt_std.fit(on_engine(data), f"y ~ {ours}", family=family)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm(f"y ~ {theirs}", family)), 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_offset(on_engine, family):
    data = trial(family=family)
    result = lcrt_std.fit(on_engine(data), BASE + " + offset(log(days))", family=family)
    model = statsmodels_glm(PLAIN, family, offset=lambda rows: np.log(rows.days))
    assert_agree(numbers(result, "adjusted"), refit_loop(data, model))


def test_cell_functions(on_engine):
    data = trial(clusters=12)
    by_hand = data.with_columns(
        n=pl.len().over("cluster", "period").cast(float),
        m=pl.col("x2").mean().over("cluster", "period"),
        b=pl.col("y").filter(pl.col("period") == 1).mean().over("cluster"),
    )
    formula = BASE + " + log(cell_size()) + baseline_mean(y) + I((x2 - cell_mean(x2))^2)"
    expected = refit_loop(by_hand, statsmodels_glm(PLAIN + " + np.log(n) + b + I((x2 - m)**2)"))
    assert_agree(numbers(lcrt_std.fit(on_engine(data), formula), "adjusted"), expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_cluster_per_sequence(family):
    data = trial(clusters=6, periods=7, family=family, size=(30, 50))
    result = lcrt_std.fit(data, "y ~ 0 + factor(period) + factor(period):trt + x2", family=family)
    expected = refit_loop(data, statsmodels_glm("y ~ 0 + C(period) + C(period):trt + x2", family))
    assert_agree(numbers(result, "adjusted"), expected, 1e-6)
    lone = result.period_effects().filter(pl.col("se").is_null())
    assert set(lone["period"]) == {2, 6}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("level", ["aaa", "zzz"])
def test_level_that_only_one_cluster_has(on_engine, family, level):
    rare = (pl.col("cluster") == 3) & (pl.col("x1") == 1)
    data = trial(family=family).with_columns(grade=pl.when(rare).then(pl.lit(level)).otherwise("grade"))
    result = lcrt_std.fit(on_engine(data), BASE + " + grade", family=family)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm(PLAIN + " + grade", family)), 1e-6)
    assert any("cluster(s) 3 " in note for note in result.notes)


@pytest.mark.parametrize("v_cate", ["cell", "period"])
def test_absent_cells(v_cate):
    data = trial(clusters=12).filter(
        (pl.col("cluster") * 3 + pl.col("period")) % 7 != 0,
        (pl.col("cluster") != 2) | (pl.col("period") != 2),
    )
    result = lcrt_std.fit(data, BASE, v_cate=v_cate)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm(PLAIN), v_cate=v_cate))
    assert result.design.name == "incomplete stepped wedge"
    assert any("v-cATE depends" in note for note in result.notes)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_user_weights(on_engine, family):
    data = trial(family=family)
    result = lcrt_std.fit(on_engine(data), BASE, family=family, weights="days")
    assert result.tidy()["estimand"][-1] == "w-ATE"
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm(PLAIN, family), weights="days"))


def test_implementation_by_column_and_by_count(on_engine):
    data = trial(clusters=15, periods=6, implementation=2)
    expected = refit_loop(data.filter(implementation=0), statsmodels_glm(PLAIN))
    for implementation in ("implementation", 2):
        result = lcrt_std.fit(on_engine(data), BASE, implementation=implementation)
        assert_agree(numbers(result, "adjusted"), expected)
        assert result.design.name == "stepped wedge"


def test_a_stray_code_of_treatment_is_no_switch(on_engine):
    data = trial(clusters=15, periods=6, implementation=1).sort("cluster", "period")
    late = data.filter(implementation=1, period=4)["cluster"][0]
    at = data.with_row_index().filter(cluster=late, period=3)["index"][0]
    expected = refit_loop(data.with_row_index().remove(index=at).filter(implementation=0), statsmodels_glm(PLAIN))
    data[at, "trt"] = 9
    with pytest.raises(lcrt_std.DataError, match=f"'trt' is 9 in cluster {late}, period 3"):
        lcrt_std.fit(on_engine(data), BASE, implementation=1)
    data[at, "y"] = None
    for source in (on_engine(data), lcrt_std.summarize(on_engine(data), BASE, implementation=1)):
        assert_agree(numbers(lcrt_std.fit(source, BASE, implementation=1), "adjusted"), expected)


def test_implementation_cells_can_stay_in_the_fit():
    data = trial(clusters=15, periods=6, implementation=1)
    model = statsmodels_glm(PLAIN)
    expected = jackknife(data.to_pandas(), lambda rows: standardize(rows[rows.implementation == 0], model(rows)))
    assert_agree(numbers(lcrt_std.fit(data, BASE, implementation=1, fit_implementation=True), "adjusted"), expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_rows_that_stand_for_many_people(on_engine, family):
    data = trial(family=family)
    counts = data.group_by("cluster", "period", "trt", "x1").agg(pl.col("y").sum(), n=pl.len())
    formula = "y ~ factor(period) + trt + x1 + cell_size()"
    got = lcrt_std.fit(on_engine(counts), formula, family=family, trials="n")
    assert_agree(got, lcrt_std.fit(data, formula, family=family))
    assert got.design.people == len(data)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_no_covariates_is_unadjusted(family):
    result = lcrt_std.fit(trial(family=family), "y ~ factor(period) + trt", family=family)
    assert_agree(numbers(result, "adjusted"), numbers(result, "unadjusted"), 1e-10)


def test_single_period():
    data = trial(design="parallel", periods=1)
    result = lcrt_std.fit(data.drop("period"), "y ~ trt + x2", period=None)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, statsmodels_glm("y ~ trt + x2")))
    assert result.design.name == "parallel, single period"
    assert result.size_tests().filter(test="global")["df1"].to_list() == [1, 1]


def test_period_effects():
    data = trial()
    got = lcrt_std.fit(data, BASE).period_effects().filter(estimator="unadjusted", estimand="h-iATE")

    def differences(rows):
        means = rows[rows.period.isin([2, 3])].groupby(["trt", "period"]).y.mean()
        return (means[1] - means[0]).to_numpy()

    assert got["period"].to_list() == [2, 3]
    assert_agree(got.select("estimate", "se").to_numpy(), jackknife(data.to_pandas(), differences))


def test_intervals_ratios_and_arm_means():
    result = lcrt_std.fit(trial(family="binomial"), BASE, family="binomial", scale="log_ratio", confidence=0.9)
    table = result.tidy()
    np.testing.assert_allclose(table["upper"], table["estimate"] + stats.t.ppf(0.95, 8) * table["se"])
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf((table["estimate"] / table["se"]).abs(), 8))
    np.testing.assert_allclose(result.tidy(exponentiate=True)["estimate"], table["mu1"] / table["mu0"])
    arms = result.arm_means().filter(estimand="v-cATE", estimator="adjusted")
    assert arms["estimate"].to_list() == [table["mu0"][-1], table["mu1"][-1]]
    np.testing.assert_allclose(np.diag(result.covariance(arms_of="v-cATE"))[::-1], arms["se"] ** 2)


def test_replicates_are_fits_without_the_cluster():
    data = trial()
    replicate = lcrt_std.fit(data, BASE).replicates().filter(left_out=4).sort("estimand", "estimator")
    without = lcrt_std.fit(data.filter(pl.col("cluster") != 4), BASE).tidy().sort("estimand", "estimator")
    np.testing.assert_allclose(replicate.select("estimate", "mu1", "mu0"), without.select("estimate", "mu1", "mu0"))


def test_size_tests():
    result = lcrt_std.fit(trial(clusters=12), BASE)
    estimates, covariance = numbers(result, "adjusted")[:, 0], result.covariance()

    def statistic(rows):
        c = np.array(rows)
        return c @ estimates @ np.linalg.solve(c @ covariance @ c.T, c @ estimates) / len(c)

    tests = {row["test"]: row for row in result.size_tests().filter(estimator="adjusted").to_dicts()}
    overall = statistic([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]])
    assert tests["global"]["statistic"] == pytest.approx(overall)
    assert tests["global"]["p_value"] == pytest.approx(stats.f.sf(overall, 3, 11))
    assert tests["h-cATE = v-cATE"]["statistic"] == pytest.approx(statistic([[0, 1, 0, -1]]))
    own = result.size_tests([[1, 0, 0, -1], [2, 0, 0, -2]]).row(1, named=True)
    assert (own["df1"], own["statistic"]) == (1, pytest.approx(statistic([[1, 0, 0, -1]])))


def test_equal_sizes_leave_nothing_to_test():
    tests = lcrt_std.fit(trial(size=10), BASE).size_tests()
    assert set(tests["df1"]) == {0}
    assert tests["p_value"].null_count() == len(tests)
