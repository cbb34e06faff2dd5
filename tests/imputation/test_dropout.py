"""Large trials that a simple imputation model gets wrong, against the same trials before values went missing."""

import numpy as np
import polars as pl
import pytest
from cohorts import FORMULA, IMPUTERS, Cohort, effect, impute
from scipy.special import expit

of_rows = pytest.mark.parametrize("imputer", IMPUTERS[:2])
LAG = np.abs(np.arange(4)[:, None] - np.arange(4))


def assert_bias_removed(whole, incomplete, imputer, share, formula=FORMULA, **options):
    before = effect(whole, formula)
    imputed = impute(incomplete, imputer, formula, **{"m": 4} | options)
    assert abs(effect(imputed, formula) - before) < share * abs(effect(incomplete, formula) - before)
    return imputed


@pytest.mark.parametrize("imputer", IMPUTERS)
def test_a_modifier_that_predicts_dropout_need_not_be_in_the_formula(imputer):
    cohort = Cohort.of(1200)
    y = 0.5 * cohort.x + (0.5 + cohort.x) * cohort.treated + cohort.noise()
    lost = cohort.after_dropout(y, -1.5 + 1.5 * cohort.x)
    assert_bias_removed(cohort.table(y), cohort.table(lost), imputer, 0.1)


@pytest.mark.parametrize("imputer", IMPUTERS)
@pytest.mark.parametrize("covariance", [0.7**LAG, 0.3 + 0.5 * np.outer(range(4), range(4)) + 0.2 * (LAG == 0)])
def test_visits_may_be_correlated_in_any_way(imputer, covariance):
    cohort = Cohort.of(1200)
    y = 0.5 * cohort.treated + cohort.noise(covariance)
    lost = cohort.after_dropout(y, -1.5 + 2 * np.roll(y, 1, axis=1) * cohort.treated)
    assert_bias_removed(cohort.table(y), cohort.table(lost), imputer, 0.1)


@pytest.mark.parametrize("imputer", IMPUTERS[::2])
@pytest.mark.parametrize("modifier", ["unmeasured", "growing"])
def test_the_effect_may_follow_something_unmeasured_or_grow_with_time(imputer, modifier):
    cohort = Cohort.of(1200)
    cohort.treated = (cohort.cluster % 2 == 0)[:, None] & (np.arange(4) > 0)
    frailty = cohort.rng.normal(size=cohort.x.shape)
    effects = {"unmeasured": 1.5 * frailty, "growing": cohort.x * np.arange(4)}[modifier]
    y = frailty + effects * cohort.treated + cohort.noise(np.eye(4))
    odds = np.roll(y, 1, axis=1) if modifier == "unmeasured" else 2 * cohort.x
    imputed = assert_bias_removed(cohort.table(y), cohort.table(cohort.after_dropout(y, odds - 1.5)), imputer, 0.1)
    assert not any("tied to the treatment" in text for text in imputed.warnings)


@of_rows
@pytest.mark.parametrize("share_of_zeros", [0, 0.4])
def test_costs_are_imputed_on_a_scale_that_suits_them(imputer, share_of_zeros):
    cohort = Cohort.of(1000)
    # Visits are close, or the chance in one trial's hidden costs would be a large part of the bias.
    log = 0.3 * cohort.x + 0.5 * cohort.treated + 0.8 * cohort.noise(0.85 + 0.15 * np.eye(4))
    y = np.exp(log) * (cohort.rng.random(log.shape) >= share_of_zeros)
    lost = cohort.after_dropout(y, -1.5 + np.log(np.roll(y, 1, axis=1) + 0.3) * 1.5 * cohort.treated)
    imputed = assert_bias_removed(cohort.table(y), cohort.table(lost), imputer, 0.2, iterations=3)
    filled = imputed.complete(1)["y"].filter(np.isnan(lost).ravel())
    assert filled.min() >= 0
    assert (filled == 0).mean() == pytest.approx(share_of_zeros, abs=0.03)


def test_skewed_noise_that_adds_is_not_put_on_a_log_scale():
    cohort = Cohort.of(400)
    y = 6 + cohort.x + 0.5 * cohort.treated + 0.5 * cohort.noise() + cohort.rng.exponential(size=cohort.treated.shape)
    lost = cohort.after_dropout(y, -1.5 + 2 * cohort.x)
    filled, missing = impute(cohort.table(lost), "multilevel").complete(1)["y"].to_numpy(), np.isnan(lost).ravel()
    assert filled[missing].mean() == pytest.approx(y.ravel()[missing].mean(), abs=0.1)
    assert filled[missing].std() == pytest.approx(y.ravel()[missing].std(), rel=0.08)


def interaction(table):
    """The least-squares coefficient of trt x x."""
    trt, x = table["trt"].to_numpy(), table["x"].to_numpy()
    columns = np.column_stack([trt * x, trt, x, table["period"].to_dummies()])
    return np.linalg.lstsq(columns, table["y"].to_numpy())[0][0]


@of_rows
@pytest.mark.parametrize("kind", ["of a person", "binary", "of a visit"])
def test_a_missing_modifier_keeps_its_interaction(imputer, kind):
    cohort = Cohort.of(300)
    x = {"binary": (cohort.x > 0.5) * 1.0, "of a visit": cohort.x + cohort.noise()}.get(kind, cohort.x)
    y = 0.5 * x + (0.5 + x) * cohort.treated + cohort.noise()
    lost = np.where(cohort.rng.random(x.shape) < expit(-0.5 + 0.7 * y[:, :1]), np.nan, x)
    formula = "y ~ factor(period) + trt * x"
    whole, imputed = cohort.table(y, x=x), impute(cohort.table(y, x=lost), imputer, formula, iterations=3)
    assert np.mean([interaction(table) for table in imputed]) == pytest.approx(interaction(whole), abs=0.06)
    assert effect(imputed, formula) == pytest.approx(effect(whole, formula), abs=0.03)


@pytest.mark.parametrize("level", ["cluster", "cell"])
def test_a_clusters_missing_covariate_is_read_from_its_outcomes(level):
    cohort = Cohort.of(20, clusters=60)
    own = cohort.rng.normal(size=(60, 1 if level == "cluster" else 4))
    x, lost = own[cohort.cluster], (cohort.rng.random(own.shape) < 0.25)[cohort.cluster]
    y = 2 * x + cohort.noise()
    table = cohort.table(y, x=np.where(lost, np.nan, x))
    imputed = impute(table, "multilevel", iterations=5)
    errors = (imputed.complete(2)["x"] - cohort.table(y, x=x)["x"]).filter(table["x"].is_null())
    assert imputed.summary().filter(pl.col("variable") == "x")["level"].item() == level
    assert errors.abs().mean() < 0.35
