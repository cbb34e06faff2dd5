"""Absolute beside relative effects."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, assert_agree, no_model, refit_loop, trial

import lcrt_std

SCALES = {"difference": "difference", "ratio": "log_ratio", "odds_ratio": "log_odds_ratio"}


def test_each_measure_has_the_jackknife_of_a_plain_loop():
    rows = trial(family="binomial", clusters=6, periods=3, size=(20, 30))
    table = lcrt_std.fit(rows, BASE, family="binomial").effect_measures().filter(estimator="unadjusted")
    for measure, scale in SCALES.items():
        estimate, se = table.filter(measure=measure).select("estimate", "se").to_numpy().T
        shown = np.column_stack([estimate if measure == "difference" else np.log(estimate), se])
        assert_agree(shown, refit_loop(rows, no_model, scale=scale))


def imputed():
    rows = trial(family="binomial", dropout=0.2, size=(20, 30))
    draws = np.random.default_rng(1).integers(0, 2, (3, len(rows)))
    return [rows.with_columns(pl.col("y").fill_null(pl.Series(draw))) for draw in draws]


@pytest.mark.parametrize(
    ("data", "options", "count"),
    [
        (imputed, {"family": "binomial", "weights": "days"}, 3),
        (lambda: trial(family="binomial"), {"family": "binomial", "trials": "days"}, 3),
        (lambda: trial(family="poisson", design="crossover"), {"family": "poisson", "person_time": "days"}, 2),
        (lambda: trial(control_mean=20.0, design="parallel"), {}, 2),
    ],
    ids=["imputed", "trials", "rate", "positive"],
)
def test_each_measure_is_what_a_fit_on_its_scale_gives(data, options, count):
    table = lcrt_std.fit(data(), BASE, **options).effect_measures()
    assert table["measure"].unique(maintain_order=True).to_list() == list(SCALES)[:count]
    for measure, scale in list(SCALES.items())[:count]:
        expected = lcrt_std.fit(data(), BASE, scale=scale, **options).tidy(exponentiate=measure != "difference")
        assert_frame_equal(table.filter(measure=measure).drop("measure", "omitted"), expected, rel_tol=1e-7)


def events_only_in(control_clusters):
    rows = trial(family="binomial", design="parallel", periods=1)
    chosen = rows.filter(trt=0)["cluster"].unique().sort()[:control_clusters].to_list()
    return rows.with_columns(pl.col("y") * ((pl.col("trt") == 1) | pl.col("cluster").is_in(chosen)))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (trial, "takes negative values"),
        (lambda: events_only_in(0), "An arm's mean is not above 0"),
        (lambda: events_only_in(1), "Without one of the clusters"),
    ],
)
def test_a_ratio_without_meaning_has_a_reason_and_no_numbers(data, reason):
    table = lcrt_std.fit(data(), "y ~ trt").effect_measures()
    ratios, differences = table.filter(measure="ratio"), table.filter(measure="difference")
    assert ratios["omitted"].str.contains(reason).all(ignore_nulls=False)
    assert set(ratios.select("estimate", "se", "df", "lower", "upper", "p_value").rows()) == {(None,) * 6}
    assert differences["omitted"].is_null().all() and not differences["se"].has_nulls()
