"""The closed form, against textbook formulas, a plain jackknife and simulated trials."""

import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import lcrt_std
from lcrt_std.cli import main

PLAIN = "y ~ factor(period) + trt"
BASELINE = f"{PLAIN} + factor(period):baseline_mean(y)"
WEDGE = {"clusters": 20, "periods": 6, "size": 50, "icc": 0.1, "cluster_autocorrelation": 0.8, "covariate_effect": 0.0}


def solved(*formula, **options):
    return lcrt_std.sample_size(*formula, **options).row(0, named=True)


def test_a_mixed_models_coefficient_is_twice_as_precise():
    # A residual variance of 1 is a total of 1 / 0.9.
    covariance = (0.08 + np.eye(6) * (0.02 + 0.9 / 50)) / 0.9
    designs = [np.column_stack([np.eye(6), np.arange(6) > step]) for step in range(5)]
    information = 4 * sum(x.T @ np.linalg.solve(covariance, x) for x in designs)
    assert np.linalg.inv(information)[-1, -1] ** 0.5 == pytest.approx(0.066, abs=5e-4)
    assert solved(PLAIN, **WEDGE)["sd"] / 0.9**0.5 == pytest.approx(0.129, abs=5e-4)


def test_one_period_is_the_t_test_of_cluster_means():
    found = solved("y ~ trt + x1 + x2", design="parallel", periods=1, clusters=20, size=10, effect=0.5)
    sd = np.sqrt(4 * (0.1 + 0.9 / 10) / 20)
    # The jackknife's variance is 19/20 * 10/9 times the t test's.
    critical = stats.t.ppf(0.975, 19) * (19 / 18) ** 0.5
    power = stats.nct.sf(critical, 18, 0.5 / sd) + stats.nct.sf(critical, 18, -0.5 / sd)
    assert (found["sd"], found["power"]) == pytest.approx((sd, power))


@pytest.mark.parametrize(
    ("formula", "options", "variance"),
    [
        (PLAIN, {}, 4 * (0.1 + (0.9 + 1.25 * 0.5**2) / 10)),
        (f"{PLAIN} + x2", {}, 4 * (0.1 + (0.9 + 0.25 * 0.5**2) / 10)),
        (None, {"treated_share": 0.25}, (4 + 4 / 3) * (0.1 + 0.9 / 10)),
        # Sizes from 3 to 17 have a mean of 10 and a variance of 56 / 3.
        (None, {"size": (3, 17)}, 4 * (0.1 * (1 + 56 / 300) + 0.9 / 10)),
        (None, {"size": (3, 17), "estimand": "v-cATE"}, 4 * (0.1 + 0.9 * np.mean(1 / np.arange(3, 18)))),
        (None, {"periods": 3, "cohort": True}, 4 * (0.05 + 0.05 / 3 + (0.45 + 0.45 / 3) / 10)),
        (None, {"design": "crossover", "periods": 2}, 2 * (0.05 + 0.9 / 10)),
        (PLAIN, {"design": "crossover", "periods": 2, "cohort": True}, 2 * (0.05 + 0.45 / 10)),
        (PLAIN, {"family": "binomial", "icc": 0, "covariate_effect": 0.0, "effect": 0.0}, 4 * 0.3 * 0.7 / 10),
    ],
)
def test_textbook_design_effects(formula, options, variance):
    plan = {"design": "parallel", "periods": 1, "clusters": 20, "size": 10, "effect": 0.5} | options
    assert solved(formula or f"{PLAIN} + x1 + x2", **plan)["sd"] ** 2 == pytest.approx(variance / 20, rel=1e-3)


@pytest.mark.parametrize("clusters", [7, 12])
def test_power_agrees_with_a_plain_jackknife(clusters):
    """With 7 clusters on 5 steps, leaving one out can lose a period."""
    found = solved(PLAIN, **WEDGE | {"clusters": clusters})
    treated = np.arange(6) > (np.arange(clusters) * 5 // clusters)[:, None]
    covariance = 0.08 + np.eye(6) * (0.02 + 0.9 / 50)
    y = np.random.default_rng(1).multivariate_normal(np.zeros(6), covariance, (20_000, clusters))
    y += found["effect"] * treated

    def estimate(kept):
        arms = [(j, kept & treated[:, j], kept & ~treated[:, j]) for j in range(6)]
        return np.mean([y[:, a, j].mean(1) - y[:, b, j].mean(1) for j, a, b in arms if a.any() and b.any()], axis=0)

    whole = estimate(np.ones(clusters, bool))
    se = np.sqrt(np.var([estimate(np.arange(clusters) != i) for i in range(clusters)], axis=0) * (clusters - 1))
    assert found["sd"] == pytest.approx(whole.std(), rel=0.015)
    assert np.mean(np.abs(whole) > stats.t.ppf(0.975, clusters - 1) * se) == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize(
    ("formula", "plan"),
    [
        (BASELINE, {"periods": 4, "size": 15, "effect": 0.3, "cluster_autocorrelation": 0.9}),
        (
            f"{PLAIN} + baseline_mean(y)",
            {"design": "parallel_baseline", "periods": 2, "clusters": 40, "effect": 0.4, "icc": 0.02},
        ),
        (f"{PLAIN} + x2", {"clusters": 40, "size": (1, 15), "cohort": True, "implementation": 1, "estimand": "h-cATE"}),
        (
            f"{PLAIN} + x1 + x2",
            {
                "design": "crossover",
                "periods": 2,
                "clusters": 30,
                "size": 20,
                "family": "binomial",
                "scale": "log_ratio",
            },
        ),
    ],
)
def test_simulation_confirms_the_answer(formula, plan):
    found = solved(formula, **plan)
    answer = {name: found[name] for name in ("clusters", "size", "effect", "estimand")} | plan
    simulated = lcrt_std.power(formula, simulations=120, seed=1, **answer).filter(estimator="adjusted")
    assert simulated["power"].item() == pytest.approx(found["power"], abs=3 * simulated["mc_error"].item())
    assert simulated["true_effect"].item() == pytest.approx(found["true_effect"], rel=1e-6)
    # Much sharper than the power. With 30 clusters or more the jackknife errs upwards by a few percent.
    assert 0.97 < simulated["mean_se"].item() / found["sd"] < 1.08


@pytest.mark.parametrize("design", ["stepped_wedge", "parallel", "crossover"])
def test_each_answer_is_the_least_that_will_do(design):
    plan = {"design": design, "periods": 4, "icc": 0.05, "alpha": 0.02}
    clusters = solved(size=20, effect=0.3, power=0.9, **plan)["clusters"]
    powers = [solved(clusters=count, size=20, effect=0.3, **plan)["power"] for count in range(6, clusters + 1)]
    assert max(powers[:-1]) < 0.9 <= powers[-1]
    size = solved(clusters=clusters, effect=0.3, power=0.9, **plan)["size"]
    less, enough = (solved(clusters=clusters, size=n, effect=0.3, **plan)["power"] for n in (size - 1, size))
    assert less < 0.9 <= enough
    assert solved(clusters=clusters, size=20, power=powers[-1], **plan)["effect"] == pytest.approx(0.3)


def test_a_fall_in_risk_must_be_larger_than_a_rise():
    plan = {"family": "binomial", "control_mean": 0.1, "clusters": 20, "size": 30}
    rise, fall = solved(**plan), solved(decrease=True, **plan)
    assert -fall["effect"] > rise["effect"] > 0
    assert (rise["power"], fall["power"]) == pytest.approx((0.8, 0.8))


def test_an_unreachable_power_gives_the_limit():
    # With endless cells only the clusters' own variance is left.
    critical, shift = stats.t.ppf(0.975, 19) * (19 / 18) ** 0.5, 0.3 / np.sqrt(4 * 0.1 / 20)
    plan = {"design": "parallel", "periods": 1, "effect": 0.3}
    limit = stats.nct.sf(critical, 18, shift) + stats.nct.sf(critical, 18, -shift)
    with pytest.raises(lcrt_std.OptionError, match=f"No cell size gives .* nears {limit:.3f}. It takes at least 38 "):
        lcrt_std.sample_size(clusters=20, **plan)
    assert solved(clusters=38, **plan)["power"] >= 0.8
    with pytest.raises(lcrt_std.OptionError, match="No cell size"):
        lcrt_std.sample_size(clusters=37, **plan)
    with pytest.raises(lcrt_std.OptionError, match=r"No number of clusters .* give 0\.050"):
        lcrt_std.sample_size(size=10, effect=0)
    with pytest.raises(lcrt_std.OptionError, match=r"No decrease gives .* the most is about 0\.\d\d"):
        lcrt_std.sample_size(family="binomial", control_mean=0.01, clusters=10, size=5, decrease=True)


def test_a_rough_answer_warns():
    with pytest.warns(lcrt_std.LcrtWarning, match="only 7 clusters"):
        lcrt_std.sample_size(clusters=7, size=10)
    with pytest.warns(lcrt_std.LcrtWarning, match="events"):
        lcrt_std.sample_size(family="binomial", control_mean=0.01, clusters=20, size=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "Give two of"),
        ({"effect": 0.3, "power": 0.9}, "leave out one of"),
        ({"power": 80}, "between 0 and 1"),
        ({"power": 0.01}, "above alpha"),
        ({"effect": 0.3, "decrease": True}, "only when effect is left out"),
        ({"clusters": 4}, "at least 6"),
        ({"dropout": 0.1}, "no closed form for dropout"),
        ({"informative": 0.1}, "no closed form for informative"),
        ({"strata": 2}, "no closed form for strata"),
        ({"family": "poisson"}, "no closed form for family"),
        ({"effect": [0.1, 0.2]}, "changes with exposure time"),
        ({"scale": "log_ratio"}, "no closed form for scale"),
        ({"family": "binomial", "effect": 50, "scale": "log_odds_ratio"}, "out of range"),
        ({"implementation": 5}, "no period with both arms"),
        ({"formula": f"{PLAIN} + (1|cluster)"}, "no closed form for 'y"),
        ({"formula": f"{PLAIN} + age"}, "no closed form for 'y"),
        ({"formula": "y ~ trt + x1"}, "no closed form for 'y"),
        ({"formula": BASELINE, "design": "crossover"}, "first period under control"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((lcrt_std.OptionError, lcrt_std.FormulaError), match=message):
        lcrt_std.sample_size(**{"clusters": 20, "size": 10} | options)


def test_command_line(capsys):
    assert main(["sample-size", "--size", "10", "30", "--effect", "-0.3", "--power", "0.9", "--cohort"]) == 0
    printed = pl.read_csv(io.StringIO(capsys.readouterr().out))
    assert_frame_equal(printed, lcrt_std.sample_size(size=(10, 30), effect=-0.3, power=0.9, cohort=True))
    assert main(["sample-size", "--clusters", "10", "--effect", "0.1"]) == 2
    assert "No cell size" in capsys.readouterr().err
