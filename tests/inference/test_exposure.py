"""Effects by exposure time."""

import numpy as np
import polars as pl
import pytest
from as_run import effects, glm, loop, pairs, prepared, wedge
from support import assert_agree, jackknife, no_model

import lcrt_std
from lcrt_std import DesignError, FormulaError, LcrtWarning, OptionError

BY_TIME = "y ~ factor(period) + factor(exposure_time()) + x"
DATA = wedge()


def by_time(result):
    return result.exposure_effects().select("estimate", "se").to_numpy()


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        ("trt + x", "trt + x", {"weights": "omega"}),
        ("factor(exposure_time()) + exposure_time():x + x", "C(time) + time:x + x", {"strata": "region"}),
        ("trt + log1p(exposure_time()) + x", "trt + np.log1p(time) + x", {"family": "binomial", "scale": "log_ratio"}),
        ("poly(exposure_time(), 2) + x", "time + I(time**2) + x", {}),
    ],
)
def test_against_a_refit_loop(ours, theirs, options):
    outcome = "event" if "family" in options else "y"
    result = lcrt_std.fit(DATA, f"{outcome} ~ factor(period) + {ours}", by_exposure=True, **options)
    rows = prepared(DATA, outcome, pl.col("chance") if "strata" in options else 0.5)
    model = glm(f"y ~ C(period) + {theirs}", options.get("family", "gaussian"))
    same = {key: options[key] for key in ("scale", "weights") if key in options}
    for estimator, fit_model in (("adjusted", model), ("unadjusted", no_model)):
        expected = loop(rows, fit_model, [None, [1], [2], [3]], **same)
        assert_agree(pairs(result.tidy(), estimator), expected[0])
        for time in (1, 2, 3):
            assert_agree(pairs(result.exposure_effects(), estimator, exposure=time), expected[time])


def test_the_average_and_the_test_of_a_constant_effect():
    from scipy import stats

    result, rows = lcrt_std.fit(DATA, BY_TIME), prepared(DATA)

    def each_time(part):
        return np.array([effects(part, no_model(part), [time]) for time in (1, 2, 3)])

    average = jackknife(rows, lambda part: each_time(part)[1:].mean(axis=0))
    assert_agree(pairs(result.exposure_average(2, 3), "unadjusted"), average)
    steps = np.diff(each_time(rows)[:, 0])
    left_out = np.array([np.diff(each_time(rows[rows.cluster != g])[:, 0]) for g in range(1, 13)])
    statistic = steps @ np.linalg.solve(np.cov(left_out.T) * 11**2 / 12, steps) * 10 / 11 / 2
    expected = statistic, 2, 10, stats.f.sf(statistic, 2, 10)
    np.testing.assert_allclose(result.exposure_test().row(0)[2:], expected)


def test_the_weights_average_effects_that_depend_on_exposure_alone():
    data = DATA.with_columns(y=pl.col("time") ** 2 + pl.col("period") * 0.3)
    result = lcrt_std.fit(data, "y ~ trt", by_exposure=True, strata="region")
    weights = result.exposure_weights()
    assert (weights["weight"] > 0).all()
    averages = weights.group_by("estimand", maintain_order=True).agg((pl.col("weight") * pl.col("exposure") ** 2).sum())
    np.testing.assert_allclose(averages["weight"], pairs(result.tidy(), "unadjusted")[:, 0])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("+ (1|cluster) + (1|cluster:period)", {}),
        ("+ (1 + exposure_time()|cluster)", {}),
        ("+ factor(cluster)", {}),
        ("", {"corstr": "nested", "level": "cell"}),
        ("", {"family": "poisson", "corstr": "exchangeable"}),
        ("+ (1|cluster)", {"family": "poisson", "person_time": "years"}),
    ],
)
def test_every_model_gives_the_same_by_shortcuts(terms, options):
    formula = f"{'visits' if 'family' in options else 'y'} ~ factor(period) + trt + exposure_time() + x {terms}"
    exact, quick = (lcrt_std.fit(DATA, formula, refits=refits, **options) for refits in ("exact", "expansion"))
    assert_agree(by_time(quick), by_time(exact), 1e-4)
    adjusted, unadjusted = (pairs(exact.exposure_effects(), estimator) for estimator in ("adjusted", "unadjusted"))
    assert 0 < np.abs((adjusted - unadjusted)[:, 0] / unadjusted[:, 1]).max() < 2


def test_engines_labels_and_summaries_agree(on_engine):
    expected = by_time(lcrt_std.fit(DATA, BY_TIME))
    renamed = DATA.reverse().with_columns(
        cluster=pl.format("site {}", 20 - pl.col("cluster")), period=pl.date(2020, pl.col("period") * 2, 1)
    )
    assert_agree(by_time(lcrt_std.fit(on_engine(renamed), BY_TIME)), expected)
    parts = [lcrt_std.summarize(on_engine(part), BY_TIME) for part in DATA.partition_by("period")]
    assert_agree(by_time(lcrt_std.fit(parts, BY_TIME)), expected)


def test_times_that_are_not_identified_or_rest_on_few_clusters():
    with pytest.warns(LcrtWarning) as caught:
        result = lcrt_std.fit(wedge(starts=[(2, 3, 4, 4, 5, 5, 5)]), BY_TIME)
    assert "time(s) 3 one arm has a single cluster" in str(caught[0].message)
    assert "time(s) 2 one arm has only two" in str(caught[1].message)
    assert result.exposure_times().rows() == [
        (1, True, [2, 3, 4], 4, 6),
        (2, True, [3, 4], 2, 5),
        (3, True, [4], 1, 3),
        (4, False, [], 0, 0),
    ]
    assert any("time(s) 4 are not identified" in note for note in result.notes)
    assert result.exposure_effects().filter(pl.col("se").is_null())["exposure"].unique().to_list() == [3]
    assert result.exposure_average()["se"].null_count() == 8
    assert result.exposure_average(last=2)["se"].null_count() == 0
    assert result.exposure_test()["df1"].unique().to_list() == [1]
    with pytest.raises(OptionError, match="identified exposure times, 1, 2, 3"):
        result.exposure_average(last=4)


@pytest.mark.parametrize("implementation", [1, "starting"])
def test_implementation_periods_count_as_exposure(implementation):
    data = DATA.with_columns(starting=pl.col("time") == 1)
    result = lcrt_std.fit(data, BY_TIME, implementation=implementation)
    expected = loop(prepared(data.filter(~pl.col("starting"))), no_model, [[2], [3]])
    assert_agree(pairs(result.exposure_effects(), "unadjusted"), expected.swapaxes(0, 1).reshape(-1, 2))
    with pytest.warns(LcrtWarning, match=r"time\(s\) 1 are not identified"):
        assert result.exposure_average().equals(result.exposure_average(2))


def test_an_absent_cell_that_hides_the_switch():
    is_hidden = (pl.col("cluster") == 3) & (pl.col("period") == 3)
    data = DATA.filter(~is_hidden)
    with pytest.raises(DesignError, match=r"Cluster\(s\) 3 have no recorded treatment just before.*sequence="):
        lcrt_std.fit(data, BY_TIME)
    result = lcrt_std.fit(data, BY_TIME, sequence="start")
    assert_agree(pairs(result.exposure_effects(), "unadjusted", exposure=2), loop(prepared(data), no_model, [[2]])[0])
    # A row without an outcome still tells its arm.
    unmeasured = DATA.with_columns(y=pl.when(~is_hidden).then("y"))
    assert_agree(by_time(lcrt_std.fit(unmeasured, BY_TIME)), by_time(result))
    with pytest.warns(LcrtWarning, match="nor has any other cluster of their sequence"):
        lcrt_std.fit(data, BY_TIME, sequence="cluster")
    with pytest.raises(DesignError, match="share the value n of 'region', but not their treatment in period 2"):
        lcrt_std.fit(data, BY_TIME, sequence="region")


def test_refusals():
    reverting = DATA.with_columns(trt=pl.col("trt") * ((pl.col("cluster") != 2) | (pl.col("period") != 5)))
    with pytest.raises(DesignError, match=r"reverts to control in cluster\(s\) 2"):
        lcrt_std.fit(reverting, "y ~ trt", by_exposure=True)
    for term in ("I(exposure_time() * x)", "cell_mean(exposure_time())"):
        with pytest.raises(FormulaError, match="Write an interaction"):
            lcrt_std.fit(DATA, f"y ~ trt + {term}")
    with pytest.raises(OptionError, match="by_exposure=True"):
        lcrt_std.fit(DATA, "y ~ trt").exposure_effects()
    with pytest.warns(LcrtWarning, match="no one coefficient"):
        assert "coef" not in lcrt_std.fit(DATA, BY_TIME, comparators=True).tidy()["estimator"]


@pytest.mark.parametrize("imputer", ["multilevel", "summaries"])
def test_imputation_keeps_the_times_apart(imputer):
    whole = wedge(people=(20, 30), cohort=True).with_columns(y=pl.col("y") + 6 * (pl.col("time") == 2))
    data = whole.with_columns(y=pl.when((pl.col("period") == 1) | (pl.col("subject") % 5 < 2)).then("y"))
    formula, options = BY_TIME + " + exposure_time():x", {"subject": "subject", "strata": "region"}
    imputed = lcrt_std.impute(data, formula, m=4, seed=1, imputer=imputer, **options)
    # The visits are missing completely at random, so imputing should add little to the complete cases.
    pooled, observed = (lcrt_std.fit(one, formula, **options).exposure_effects() for one in (imputed, data))
    assert (pooled["estimate"] - observed["estimate"]).abs().max() < 0.5
    assert (pooled["fmi"] > 0).all()
    blind = lcrt_std.impute(data, "y ~ trt + x", subject="subject", m=2, seed=1, imputer=imputer)
    with pytest.warns(LcrtWarning, match="Impute with by_exposure=True"):
        lcrt_std.fit(blind, "y ~ trt + x", by_exposure=True)


@pytest.mark.parametrize("options", [{}, {"weights": "omega"}, {"strata": "region"}])
def test_each_time_is_pooled_by_rubins_rules(options):
    rng = np.random.default_rng(1)
    tables = [DATA.with_columns(y=pl.col("y") + rng.normal(size=len(DATA))) for _ in range(3)]
    alone = np.stack([by_time(lcrt_std.fit(table, BY_TIME, **options)) for table in tables])
    pooled = by_time(lcrt_std.fit(tables, BY_TIME, **options))
    variance = (alone[..., 1] ** 2).mean(axis=0) + (1 + 1 / 3) * alone[..., 0].var(axis=0, ddof=1)
    np.testing.assert_allclose(pooled, np.column_stack([alone[..., 0].mean(axis=0), np.sqrt(variance)]), rtol=1e-9)
