"""Simulated trials with strata, unequal allocation, and effects that change with exposure time."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import numbers

import lcrt_std
from lcrt_std.cli import main

EXPOSURE = pl.col("trt").cum_sum().over("cluster", order_by="period")


def sequences(data):
    """One row a cluster, with its number of treated periods and its first period's arm."""
    cells = data.unique(["cluster", "period"]).sort("period")
    return cells.group_by("cluster", "stratum").agg(treated=pl.col("trt").sum(), first=pl.col("trt").first())


def test_each_exposure_time_gets_its_effect():
    plan = {"size": 1, "implementation": 1, "seed": 1}
    none, some = lcrt_std.simulate(effect=0, **plan), lcrt_std.simulate(effect=[0.2, -0.4, 1.0], **plan)
    expected = np.array([0, 0.1, -0.4, 1, 1, 1])[some.select(EXPOSURE).to_series().to_numpy()]
    assert (some["y"] - none["y"]).to_numpy() == pytest.approx(expected)
    assert_frame_equal(lcrt_std.simulate(effect=[0.5], seed=1), lcrt_std.simulate(seed=1))


def test_true_effects_mix_the_exposure_times():
    plan = {"clusters": 9, "periods": 4, "effect": [1, 3, 10]}
    # Period 2 holds time 1, and period 3 times 1 and 2. Time 3 comes when nobody is under control.
    assert list(lcrt_std.true_effects(**plan).values()) == pytest.approx([(1 + (1 + 3) / 2) / 2] * 4)
    assert list(lcrt_std.true_effects(exposure=2, **plan).values()) == pytest.approx([3] * 4)
    with pytest.raises(lcrt_std.OptionError, match=r"never seen beside control\. This plan has 1, 2"):
        lcrt_std.true_effects(exposure=3, **plan)


@pytest.mark.parametrize("design", ["parallel", "parallel_baseline", "crossover", "stepped_wedge"])
def test_each_stratum_gets_its_share(design):
    plan = {"design": design, "clusters": 24, "periods": 3, "size": 1, "strata": 2, "treated_share": (0.25, 0.75)}
    trials = [sequences(lcrt_std.simulate(seed=seed, **plan)).sort("cluster") for seed in (1, 2)]
    for trial in trials:
        early = (pl.col("treated") == pl.col("treated").max()).sum()
        assert trial.group_by("stratum").agg(early).sort("stratum")["treated"].to_list() == [3, 9]
    assert not trials[0].equals(trials[1])


@pytest.mark.parametrize("design", ["parallel", "crossover", "stepped_wedge"])
def test_a_pair_gets_two_sequences_and_the_trial_stays_balanced(design):
    trial = sequences(lcrt_std.simulate(design=design, clusters=20, size=1, strata="pairs", seed=1))
    pairs = trial.group_by("stratum").agg(pl.len(), distinct=pl.struct("treated", "first").n_unique())
    assert pairs.select("len", "distinct").rows() == [(2, 2)] * 10
    assert set(trial.group_by("treated", "first").len()["len"]) == {4 if design == "stepped_wedge" else 10}


def test_strata_shift_the_outcome_in_even_steps():
    flat, shifted = (lcrt_std.simulate(size=1, strata=3, stratum_effect=effect, seed=1) for effect in (0, 2))
    assert (shifted["y"] - flat["y"]).to_numpy() == pytest.approx(shifted["stratum"].to_numpy() - 2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ factor(period) + trt", {"periods": 5, "implementation": 1, "effect": [0.1, 0.3, 2], "strata": "pairs"}),
        (
            "y ~ factor(period) + factor(exposure_time()) + factor(stratum)",
            {"periods": 4, "effect": [0.2, 2], "strata": 2, "treated_share": (0.8, 0.3), "family": "binomial"},
        ),
    ],
)
def test_a_huge_trial_finds_the_true_effects(formula, options):
    plan = {"clusters": 1200, "size": (2, 12), "informative": 0.5, "stratum_effect": 1.0} | options
    analysis = {name: options[name] for name in ("implementation", "family") if name in options}
    result = lcrt_std.fit(lcrt_std.simulate(seed=1, **plan), formula, strata="stratum", by_exposure=True, **analysis)
    estimate, se = numbers(result, "adjusted").T
    assert np.all(np.abs(estimate - list(lcrt_std.true_effects(**plan).values())) < 3.5 * se)
    for (time,), found in result.exposure_effects().filter(estimator="adjusted").group_by("exposure"):
        truth = pl.Series(list(lcrt_std.true_effects(exposure=time, **plan).values()))
        assert ((found["estimate"] - truth).abs() < 3.5 * found["se"]).all()


def test_power_analyses_a_stratified_trial_with_its_strata():
    plan = {"design": "parallel", "periods": 1, "clusters": 40, "size": 5, "strata": 2, "stratum_effect": 3.0}
    plan["treated_share"] = (0.25, 0.75)
    found = lcrt_std.power("y ~ trt", estimand="h-iATE", simulations=20, seed=1, **plan)
    assert found["mean_estimate"].to_list() == pytest.approx([0.5, 0.5], abs=0.15)
    # Without the strata, half of their difference passes for an effect.
    assert numbers(lcrt_std.fit(lcrt_std.simulate(seed=1, **plan), "y ~ trt"))[0, 0] > 1.5


def test_power_by_exposure_time():
    plan = {"clusters": 30, "periods": 4, "size": 10, "effect": [0.0, 1.5], "estimand": "h-iATE", "seed": 1}
    found = lcrt_std.power("y ~ factor(period) + factor(exposure_time())", simulations=20, **plan)
    found = found.filter(estimator="adjusted")
    assert found["exposure"].to_list() == ["overall", "1", "2", "average"]
    assert found["true_effect"].to_list() == pytest.approx([0.375, 0, 1.5, 0.75])
    assert found["mean_estimate"].to_list() == pytest.approx([0.375, 0, 1.5, 0.75], abs=0.15)
    assert found["power"][1] < 0.25 and found["power"][2] == 1
    with pytest.warns(lcrt_std.LcrtWarning, match="no standard error at exposure"):
        few = lcrt_std.power(by_exposure=True, simulations=2, **plan | {"clusters": 4})
    assert few.filter(exposure="2").select("power", "failed").rows() == [(0, 2)] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": []}, "list of numbers"),
        ({"effect": "large"}, "list of numbers"),
        ({"effect": [1, np.nan]}, "list of numbers"),
        ({"effect": [1] * 6}, "longest exposure time is 5"),
        ({"effect": [1, 2], "design": "crossover"}, "no exposure time"),
        ({"strata": "region"}, "not one of pairs"),
        ({"strata": 0}, "at least 2"),
        ({"strata": 16}, "at least 32"),
        ({"strata": "pairs", "clusters": 9}, "even number"),
        ({"stratum_effect": 1}, "needs strata"),
        ({"treated_share": 1}, "between 0 and 1"),
        ({"strata": 3, "treated_share": [0.3, 0.6]}, "each of the 3 strata"),
        ({"strata": 2, "treated_share": [0.5, 0.01], "design": "parallel"}, "stratum 2 would get the same sequence"),
        ({"scenario": "C1", "strata": 2}, "fixes strata"),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises(lcrt_std.OptionError, match=message):
        lcrt_std.simulate(**options)


def test_command_line(tmp_path, capsys):
    target = str(tmp_path / "trial.parquet")
    flags = ["simulate", "--size", "2", "--effect", "-0.1", "-0.4", "--strata", "pairs", "--stratum-effect", "1"]
    assert main([*flags, "--seed", "2", "-o", target]) == 0
    expected = lcrt_std.simulate(size=2, effect=[-0.1, -0.4], strata="pairs", stratum_effect=1, seed=2)
    assert_frame_equal(pl.read_parquet(target), expected)
    assert main([*flags, "--truth", "difference", "--exposure", "2"]) == 0
    assert pl.read_csv(capsys.readouterr().out.encode())["true_effect"].to_list() == pytest.approx([-0.4] * 4)
    assert main([*flags, "--exposure", "2"]) == 2
