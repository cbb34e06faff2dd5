"""The generator, its true effects, and power."""

import doctest
import importlib.util

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import ROOT, numbers

import lcrt_std
from lcrt_std.cli import main


def test_a_seed_repeats_the_trial():
    assert_frame_equal(lcrt_std.simulate("B3", seed=4), lcrt_std.simulate("B3", seed=4))
    assert not lcrt_std.simulate(seed=4).equals(lcrt_std.simulate(seed=5))


@pytest.mark.parametrize(
    ("scenario", "scale", "printed"),
    [
        ("C1", "difference", [2.472] * 4),
        ("C2", "difference", [8.135, 7.617, 8.134, 6.011]),
        ("B1", "log_odds_ratio", [0.884] * 4),
    ],
)
def test_true_effects_that_the_paper_prints(scenario, scale, printed):
    # The paper's come from simulation, and differ in the fourth figure even where they are equal by design.
    assert list(lcrt_std.true_effects(scenario, scale=scale).values()) == pytest.approx(printed, rel=5e-4)


def tabled_and_true(study, scenario, **layout):
    published = pl.read_csv(ROOT / "examples/paper_study/published.csv")
    tabled = published.filter(study=study, scenario=scenario[:2], estimator="unadjusted")
    truth = lcrt_std.true_effects(scenario, scale="log_odds_ratio" if scenario[0] == "B" else "difference", **layout)
    return np.array([(value, truth[name]) for name, value in tabled.select("estimand", "truth").rows()]).T


@pytest.mark.parametrize(
    ("scenario", "within"),
    [("B2-inferred", 0.0015), ("B3-inferred", 0.003), ("C3-inferred", [0.002, 0.004, 0.06, 0.01])],
)
def test_inferred_scenarios_give_the_tabled_effects_and_the_printed_ones_do_not(scenario, within):
    tabled, inferred = tabled_and_true("main", scenario)
    assert np.all(np.abs(inferred - tabled) < within)
    assert np.all(np.abs(tabled_and_true("main", scenario[:2])[1] - tabled) > 0.5)


@pytest.mark.parametrize("scenario", ["B2-inferred", "B3-inferred"])
def test_inferred_scenarios_do_not_fit_the_ten_period_tables(scenario):
    tabled, inferred = tabled_and_true("one per sequence", scenario, clusters=9, periods=10)
    assert np.all(inferred > 1.25 * tabled)


def test_the_inferred_c3_ends_where_its_sizes_do():
    last = lcrt_std.simulate("C3-inferred", clusters=8, periods=9, seed=1).filter(period=9)
    assert last["cluster"].value_counts()["count"].to_list() == [100] * 8
    with pytest.raises(lcrt_std.OptionError, match="periods=11 is too many for scenario C3-inferred"):
        lcrt_std.true_effects("C3-inferred", periods=11)


@pytest.mark.parametrize("function", [lcrt_std.simulate, lcrt_std.true_effects])
def test_the_docstrings_examples(function):
    (examples,) = doctest.DocTestFinder().find(function)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": "C3"},
        {"scenario": "B2"},
        {"scenario": "B3"},
        {"design": "crossover", "family": "poisson", "periods": 2, "size": (2, 30), "informative": 1.0},
        {"design": "parallel_baseline", "cohort": True, "family": "binomial", "size": (2, 20), "informative": 2.0},
        {"implementation": 1, "size": (1, 15), "informative": 2.0},
    ],
)
def test_a_huge_trial_finds_the_true_effects(options):
    data = lcrt_std.simulate(clusters=3000, seed=1, **options)
    result = lcrt_std.fit(data, "y ~ factor(period) + trt", implementation=options.get("implementation"))
    estimate, se = numbers(result, "adjusted").T
    truth = np.array(list(lcrt_std.true_effects(clusters=3000, **options).values()))
    assert np.all(np.abs(estimate - truth) < 3.5 * se)
    assert np.ptp(truth) > 4 * se.max()


@pytest.mark.parametrize(
    ("design", "name"),
    [
        ("stepped_wedge", "stepped wedge"),
        ("parallel", "parallel, no baseline"),
        ("parallel_baseline", "parallel with baseline"),
        ("crossover", "crossover"),
    ],
)
def test_designs_are_recognised(design, name):
    assert lcrt_std.fit(lcrt_std.simulate(design=design, size=3, seed=1), "y ~ trt").design.name == name


def test_correlations_are_those_asked_for():
    data = lcrt_std.simulate(clusters=600, size=10, cohort=True, icc=0.2, cluster_autocorrelation=0.25, seed=1)
    formula = "y ~ factor(period) + trt + x1 + x2 + (1|cluster/period) + (1|subject)"
    icc = lcrt_std.fit(data, formula, subject="subject").working_model.icc
    assert list(icc.values()) == pytest.approx([0.2, 0.05, 0.45], abs=0.025)


def test_dropout_is_monotone_and_biases_complete_cases():
    data = lcrt_std.simulate(design="parallel_baseline", clusters=200, size=20, cohort=True, dropout=0.25, seed=1)
    result = lcrt_std.fit(data, "y ~ factor(period) + trt", subject="subject")
    assert data["y"].null_count() / len(data) == pytest.approx(0.25, abs=0.002)
    assert result.design.attendance.intermittent == 0
    estimate, se = numbers(result)[0]
    assert estimate > 0.5 + 4 * se


@pytest.mark.parametrize(
    "options", [{"scenario": "C9"}, {"scenario": "C1", "icc": 0.2}, {"icc": 2}, {"size": (9, 3)}, {"clustres": 3}]
)
def test_bad_plans(options):
    with pytest.raises(lcrt_std.OptionError):
        lcrt_std.simulate(**options)


def test_the_examples_come_from_their_script():
    spec = importlib.util.spec_from_file_location("make_trial", ROOT / "examples/make_trial.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    for name, made in script.example_trials().items():
        assert_frame_equal(pl.read_csv(ROOT / "examples" / name), made, abs_tol=1e-3)


def test_power_matches_the_t_test_of_cluster_means():
    plan = {"design": "parallel", "periods": 1, "clusters": 20, "size": 10, "covariate_effect": 0.0, "effect": 0.5}
    found = lcrt_std.power("y ~ trt", estimand="h-cATE", simulations=200, seed=1, **plan).row(0, named=True)
    # The jackknife's variance is 19/20 * 10/9 times the t test's.
    critical = stats.t.ppf(0.975, 19) * (19 / 18) ** 0.5
    expected = stats.nct.sf(critical, 18, 0.5 / np.sqrt(4 * (0.1 + 0.9 / 10) / 20))
    assert found["power"] == pytest.approx(expected, abs=3 * found["mc_error"])
    assert found["mc_error"] == pytest.approx(np.sqrt(expected * (1 - expected) / 200), rel=0.1)
    assert (found["true_effect"], found["failed"]) == (pytest.approx(0.5), 0)


def test_power_counts_trials_that_cannot_be_analysed():
    plan = {"family": "binomial", "control_mean": 0.03, "clusters": 6, "periods": 3, "size": 20}
    with pytest.warns(lcrt_std.LcrtWarning, match="count as not rejecting"):
        found = lcrt_std.power("y ~ trt", scale="log_ratio", simulations=20, seed=1, **plan)
    assert 0 < found["failed"][0] < 20
    with pytest.raises(lcrt_std.DataError, match="no column 'age'"):
        lcrt_std.power("y ~ age", simulations=3)


def test_command_line(tmp_path, capsys):
    target = str(tmp_path / "trial.parquet")
    assert main(["simulate", "--size", "3", "5", "--cohort", "--seed", "2", "-o", target]) == 0
    assert_frame_equal(pl.read_parquet(target), lcrt_std.simulate(size=(3, 5), cohort=True, seed=2))
    assert main(["simulate", "-o", target]) == 4
    assert main(["simulate", "--scenario", "C1", "--truth", "difference"]) == 0
    assert "h-iATE,2.472" in capsys.readouterr().out
