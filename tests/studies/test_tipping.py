"""Shifted imputations and the tipping-point table."""

import numpy as np
import polars as pl
import pytest
from scipy.special import logit
from support import BASE

import lcrt_std
from lcrt_std import DataError, OptionError


def imputations(family="gaussian", size=30, **plan):
    plan = {"clusters": 10, "periods": 2, "design": "parallel", "dropout": 0.3, "effect": 1.5} | plan
    data = lcrt_std.simulate(seed=1, size=size, family=family, **plan).sample(fraction=1, shuffle=True, seed=1)
    return lcrt_std.impute(data, BASE, family=family, m=4, seed=1, imputer="multilevel", iterations=1, confidence=0.9)


def imputed_means(imputed):
    """(arm, period)"""
    filled = pl.concat(table.filter(imputed.original["y"].is_null()) for table in imputed)
    return filled.group_by("trt", "period").agg(pl.mean("y")).sort("trt", "period")["y"].to_numpy().reshape(2, 2)


def by_hand(imputed, treated, control):
    delta = pl.when(pl.col("trt") == 1).then(treated).otherwise(control) * pl.lit(imputed.original["y"].is_null())
    return [table.with_columns(pl.col("y") + delta) for table in imputed]


def test_a_continuous_shift_moves_only_imputed_outcomes():
    imputed = imputations()
    expected = by_hand(imputed, -1.5, 0.25)
    assert all(a.equals(b) for a, b in zip(imputed.shift(-1.5, 0.25), expected, strict=True))
    assert any("shifted by -1.5" in note for note in lcrt_std.fit(imputed.shift(-1.5), BASE).notes)


@pytest.mark.parametrize("family, link, tolerance", [("binomial", logit, 0.15), ("poisson", np.log, 0.02)])
def test_a_discrete_shift_moves_the_odds_or_the_rate(family, link, tolerance):
    imputed = imputations(family, size=500, effect=0.5)
    shifted = imputed.shift(treated=-0.7, control=0.4)
    moved = link(imputed_means(shifted)) - link(imputed_means(imputed))
    assert moved == pytest.approx(np.array([[0.4, 0.4], [-0.7, -0.7]]), abs=tolerance)
    assert shifted.complete(1)["y"].dtype == pl.Int64
    seen = imputed.original["y"].is_not_null()
    assert shifted.complete(1).filter(seen).equals(imputed.original.filter(seen))
    assert (imputed.shift(-0.6, 0.5).complete(2)["y"] >= shifted.complete(2)["y"]).all()


def test_the_table_matches_fits_of_tables_shifted_by_hand():
    imputed = imputations()
    table = lcrt_std.tipping_point(imputed, delta_treated=[0, -5, -20], delta_control=[0, 0.5])
    assert len(table) == 6 * 8
    for (treated, control), part in table.group_by("delta_treated", "delta_control"):
        expected = lcrt_std.fit(by_hand(imputed, treated, control), BASE, confidence=0.9).tidy()
        for name in ("estimate", "se", "lower", "upper", "p_value"):
            assert part[name].to_numpy() == pytest.approx(expected[name].to_numpy())
    assert table["significant"].equals(table["p_value"] < 0.1)
    path = table.filter(estimand="h-iATE", estimator="adjusted", delta_control=0)
    assert path.select("significant", "tipped").rows() == [(True, False), (False, True), (True, True)]


def test_default_shifts_span_two_standard_deviations_and_a_file_will_do(tmp_path):
    imputed = imputations()
    imputed.save(tmp_path / "a.parquet")
    table = lcrt_std.tipping_point(tmp_path / "a.parquet", "y ~ trt")
    assert table["delta_treated"].n_unique() == 9
    assert table["delta_treated"].max() == pytest.approx(2 * imputed.original["y"].std(), rel=0.05)


def test_bad_requests_are_refused():
    imputed = imputations()
    for call, message in [
        (lambda: lcrt_std.tipping_point(imputed.original), "result of lcrt_std.impute"),
        (lambda: lcrt_std.tipping_point(imputed, delta_treated=[]), "list of numbers"),
        (lambda: lcrt_std.tipping_point(imputed, delta_control=[np.nan]), "list of numbers"),
        (lambda: lcrt_std.tipping_point(imputed, "x2 ~ trt"), "Only the imputed outcome"),
        (lambda: imputed.shift("1"), "finite number"),
        (lambda: imputed.shift(1).shift(1), "shifted already"),
    ]:
        with pytest.raises(OptionError, match=message):
            call()
    with pytest.raises(DataError, match="nothing to shift"):
        lcrt_std.tipping_point(imputations(dropout=0))
