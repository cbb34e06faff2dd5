"""Formulas whose predictions would carry the treatment, or a cluster's own outcomes."""

import itertools
import runpy

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit
from support import ROOT, SHARED, assert_agree, needs_shared, numbers, refit_loop, trial

import lcrt_std
from lcrt_std.cli import main
from lcrt_std.inference.ties import _chance_of_function

PLAIN = "y ~ factor(period) + trt + x2"
trt, period, cluster = pl.col("trt"), pl.col("period"), pl.col("cluster")
start = period.filter(trt == 1).min().over("cluster")
noise = (pl.col("days") - 50) / 25


def wedge(clusters=12, **options):
    return trial(clusters=clusters, periods=4, **options)


def parallel(clusters=8, baseline=True):
    return wedge(clusters).with_columns(arm=cluster % 2).with_columns(trt=pl.col("arm") * (period > int(baseline)))


def unprotected(result):
    return [text for text in result.warnings if "not protected by randomization" in text]


def meant(data, formula, **options):
    with pytest.raises(lcrt_std.ModelError, match=r"determines? the treatment") as refusal:
        lcrt_std.fit(data, formula, **options)
    return str(refusal.value).splitlines()[-1].strip()


@pytest.mark.parametrize("clusters", [6, 12])
@pytest.mark.parametrize(
    ("column", "terms"),
    [
        (trt, "z"),
        (trt, "z + trt"),
        (pl.when(trt == 1).then(pl.lit("live")).otherwise(pl.lit("usual")), "z"),
        (trt * (1 + (period > start)), "z"),
        (trt * (1 + (period > start)), "trt + factor(z)"),
        (trt * (period - start + 1), "trt + z"),
        (trt * (1 + cluster / 7), "trt + z"),
        (trt * (1 + cluster / 7), "trt:z"),
        (trt * (1 + cluster / 7), "trt + ns(z, df = 1)"),
        (period - start + 1e9, "trt + z"),
        (trt * pl.col("days"), "z"),
    ],
)
def test_a_column_that_determines_the_treatment(clusters, column, terms):
    formula = meant(wedge(clusters).with_columns(z=column), f"y ~ factor(period) + {terms} + x2")
    assert sorted(formula.split()) == sorted(PLAIN.split())


@pytest.mark.parametrize(
    "terms", ["factor(period)*arm", "trt + factor(period)*arm", "factor(period) + arm", "period*arm"]
)
@pytest.mark.parametrize("clusters", [6, 20])
def test_arm_by_time(on_engine, terms, clusters):
    data = parallel(clusters)
    result = lcrt_std.fit(data, meant(on_engine(data), f"y ~ {terms} + (1|cluster)"))
    assert_agree(numbers(result, "adjusted"), numbers(result, "unadjusted"))


def test_columns_that_determine_it_only_together():
    data = wedge().with_columns(men=trt * pl.col("x1"), women=trt * (1 - pl.col("x1")))
    assert meant(data, "y ~ factor(period) + x2 + men + women") == "y ~ factor(period) + x2 + trt"


def test_the_formula_meant_can_be_pasted():
    data = parallel().rename({"arm": "study arm", "x2": "blood `pressure`", "trt": "on it"})
    formula = r"y ~ 0 + factor(period)*`study arm` + I(`blood \`pressure\``^2) + offset(x1) + (1 + `study arm`|cluster)"
    corrected = meant(data, formula, treatment="on it")
    assert corrected == (
        r"y ~ 0 + factor(period) + `on it` + I(`blood \`pressure\``^2) + factor(period):`on it` + offset(x1) "
        "+ (1 + `on it` | cluster)"
    )
    assert not unprotected(lcrt_std.fit(data, corrected, treatment="on it"))


@pytest.mark.parametrize("data", [wedge(6), wedge(30), parallel(6), parallel(6, baseline=False)], ids=len)
@pytest.mark.parametrize(
    "column",
    [
        trt * pl.col("days"),
        trt * pl.col("x2"),
        (1 - trt) * pl.col("days") + 1e6,
        pl.when((trt == 1) & (pl.col("days") > 30)).then(pl.lit("adherent")).otherwise(pl.lit("no")),
    ],
)
def test_a_column_of_one_arm_warns(data, column):
    (warning,) = unprotected(lcrt_std.fit(data.with_columns(z=column), PLAIN + " + z"))
    assert warning.startswith("z is tied to the treatment")


@pytest.mark.parametrize(
    ("clusters", "column", "terms", "pattern"),
    [
        (6, trt * (period - start), "z", "time since the switch"),
        (12, start < 3, "z", "assigned sequence"),
        (12, start, "factor(z)", "assigned sequence"),
        (12, 3 * trt + noise, "z", "far more than chance"),
        (60, (start < 3) ^ (cluster == 1), "z", "far more than chance"),
        (12, trt * pl.col("days"), "offset(z)", "every control cell"),
    ],
)
def test_other_ties_warn(clusters, column, terms, pattern):
    (warning,) = unprotected(lcrt_std.fit(wedge(clusters).with_columns(z=column), f"{PLAIN} + {terms}"))
    assert pattern in warning


def test_a_formula_without_the_treatment():
    uptake = parallel(10, baseline=False).with_columns(z=(pl.col("days") > 85 - 70 * trt) * 1)
    early = wedge(9).with_columns(z=start < 3)
    for data, terms in ((uptake, "z"), (early, "factor(period)*z")):
        assert "no term for the treatment" in unprotected(lcrt_std.fit(data, f"y ~ x2 + {terms}"))[0]
    assert not lcrt_std.fit(wedge(30), "y ~ factor(period) + x2").warnings
    dose = parallel(16, baseline=False).with_columns(z=trt + cluster / 50)
    assert meant(dose, "y ~ x2 + z") == "y ~ x2 + trt"
    assert meant(parallel().with_columns(post=(period > 1) * 1), "y ~ post*arm") == "y ~ post + trt + post:trt"


def test_what_does_no_harm_is_left_alone():
    data = parallel(6).with_columns(twin=trt, late=(period == 4) * 1)
    expected = lcrt_std.fit(data, PLAIN)
    copied = lcrt_std.fit(data, PLAIN + " + twin + late")
    assert_agree(copied, expected)
    assert not unprotected(copied)
    by_chance = lcrt_std.fit(data, PLAIN + " + arm")
    assert not by_chance.warnings
    assert any("can be chance" in note for note in by_chance.notes)


def test_honest_covariates_raise_no_alarm():
    study = runpy.run_path(ROOT / "examples/false_alarm_study.py")
    rng = np.random.default_rng(0)
    cases = [*itertools.product(study["DESIGNS"], (6, 10, 30))] * 5
    assert not any(study["alarm"](study["honest_trial"](*case, rng)) for case in cases)


@pytest.mark.parametrize(("sequences", "values"), [([2, 2, 2], [4, 2]), ([3, 2, 1, 1], [3, 2, 2]), ([1] * 5, [3, 2])])
def test_the_chance_of_following_the_sequence_is_exact(sequences, values):
    sequence, value = (np.repeat(np.arange(len(counts)), counts).tolist() for counts in (sequences, values))
    follows = [len(set(zip(sequence, dealt))) == len(sequences) for dealt in itertools.permutations(value)]
    assert _chance_of_function(sequences, values) == pytest.approx(np.mean(follows))


def test_every_entry_point_says_the_same(tmp_path, capsys):
    data = wedge(9).with_columns(z=trt * pl.col("days"), dose=trt * cluster)
    data = data.with_columns(y=pl.when(pl.col("days") > 15).then("y"))
    data.write_csv(tmp_path / "trial.csv")
    calls = [
        lambda formula: lcrt_std.fit(data, formula, model=lcrt_std.StatsmodelsModel(sm.OLS)),
        lambda formula: lcrt_std.impute(data, formula, m=2, seed=1, imputer="multilevel"),
        lambda formula: lcrt_std.randomization_test(data, formula, permutations=2, seed=1),
    ]
    for call in calls:
        with pytest.warns(lcrt_std.LcrtWarning, match="z is tied to the treatment"):
            call(PLAIN + " + z")
        with pytest.raises(lcrt_std.ModelError, match="dose determines the treatment"):
            call(PLAIN + " + dose")
    check = ["check", str(tmp_path / "trial.csv"), "--formula"]
    assert (main([*check, PLAIN + " + z"]), main([*check, PLAIN + " + dose"])) == (0, 3)
    said = capsys.readouterr().err
    assert "z is tied to the treatment" in said
    assert "dose determines the treatment" in said


@needs_shared
def test_the_textbook_formula_on_ppact_leads_to_the_answer():
    path = SHARED / "native/ppact_public_bpi_062623.sas7bdat"
    formula = "PEGS ~ factor(TIMEPOINT)*INTERVENTION + (1|CLUST) + (1|SID)"
    roles = {"cluster": "CLUST", "period": "TIMEPOINT", "subject": "SID"}
    recipe = "INTERVENTION = 1 AND TIMEPOINT <> 0"
    assert any(f"trt={recipe}" in note for note in lcrt_std.fit(path, formula, treatment="INTERVENTION", **roles).notes)
    data = lcrt_std.read(path, derive={"trt": recipe})
    result = lcrt_std.fit(data, meant(data, formula, **roles), **roles)
    assert numbers(result, "adjusted")[0] == pytest.approx([-0.685, 0.147], abs=5e-4)


@needs_shared
def test_early_in_heart_health_now_fits_with_a_warning():
    options = {"cluster": "site_id", "period": "quarter", "trials": "patients", "family": "binomial"}
    result = lcrt_std.fit(SHARED / "reference/data/hhn.csv", "screened ~ factor(quarter) + trt + early", **options)
    assert unprotected(result)[0].startswith("early is tied")


def without_own_effects(family, slopes=False):
    """Least squares or a GLM with a dummy for each cluster, whose predictions give every cluster the same effect."""
    inverse = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}[family]

    def fit_model(rows):
        def dummies(part):
            return (part.cluster.to_numpy()[:, None] == np.unique(rows.cluster)) * 1.0

        def design(part, own):
            slope = own * part[["x2"]].to_numpy() if slopes else part.x2
            return np.column_stack([own, slope, part.trt, *(part.period == j for j in (2, 3, 4))])

        def averaged(part):
            return design(part, np.full_like(dummies(part), 1 / rows.cluster.nunique())) @ beta

        kind = getattr(sm.families, family.capitalize())()
        beta = sm.GLM(rows.y, design(rows, dummies(rows)), family=kind).fit(tol=1e-12).params.to_numpy()
        cells = rows.assign(own=design(rows, dummies(rows)) @ beta, shared=averaged(rows))
        cells = cells.groupby(["cluster", "period"])[["own", "shared"]].transform("mean")
        shift = brentq(lambda by: (inverse(cells.shared + by) - inverse(cells.own)).sum(), -30, 30, xtol=1e-13)
        return lambda new: inverse(averaged(new) + shift)

    return fit_model


@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("gaussian", "factor(cluster)"),
        ("gaussian", "site"),
        ("gaussian", "urban + factor(cluster)"),
        ("gaussian", "factor(cluster)*x2"),
        ("binomial", "factor(cluster)"),
        ("poisson", "site"),
    ],
)
def test_fixed_cluster_effects_are_averaged_out(on_engine, family, terms):
    data = wedge(9, family=family, size=(20, 60)).with_columns(site=pl.format("s{}", 20 - cluster), urban=cluster % 2)
    result = lcrt_std.fit(on_engine(data), f"{PLAIN} + {terms}", family=family, weights="days")
    expected = refit_loop(data, without_own_effects(family, "*" in terms), weights="days")
    assert_agree(numbers(result, "adjusted"), expected, 1e-6)
    assert not unprotected(result)


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("gaussian", " + (1|cluster:period)", {}),
        ("gaussian", "", {"level": "cell"}),
        ("gaussian", "", {"model": lcrt_std.StatsmodelsModel(sm.OLS)}),
        ("binomial", "", {"refits": "expansion"}),
        ("poisson", " + (1|cluster:period)", {}),
    ],
)
def test_fixed_cluster_effects_in_every_kind_of_model(family, terms, options):
    """Without covariates, predictions that are the same for all clusters leave the unadjusted estimates."""
    data = wedge(9, family=family).with_columns(y=pl.col("y") * (cluster != 4))
    result = lcrt_std.fit(data, "y ~ factor(period) + trt + factor(cluster)" + terms, family=family, **options)
    assert_agree(numbers(result, "adjusted"), numbers(result, "unadjusted"), 1e-6)


def test_a_cluster_without_events_under_other_labels_and_by_expansion():
    data = wedge(9, family="binomial", size=(20, 60)).with_columns(y=pl.col("y") * (cluster != 1))
    formula = PLAIN + " + factor(cluster)"
    expected = lcrt_std.fit(data, formula, family="binomial")
    assert_agree(lcrt_std.fit(data.with_columns(cluster=-cluster), formula, family="binomial"), expected, 1e-5)
    assert_agree(lcrt_std.fit(data, formula, family="binomial", refits="expansion"), expected, 1e-4)


@pytest.mark.parametrize("column", [cluster * 10 + pl.col("x1"), (cluster + 1) // 2, cluster * 10 + period // 3])
def test_other_terms_that_follow_a_clusters_outcomes(column):
    result = lcrt_std.fit(wedge(24).with_columns(z=column), PLAIN + " + factor(z)")
    assert any("follow its own outcomes" in warning for warning in unprotected(result))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ trt + cell_mean(y)",
        "y ~ trt + I(y > 0)",
        "y ~ trt + trt:y",
        "exp(y) ~ trt + y",
        "y ~ trt + offset(y/2)",
        "I(y - x2) ~ trt + x2 + cell_mean(y)",
    ],
)
def test_the_outcome_on_both_sides(formula):
    with pytest.raises(lcrt_std.FormulaError, match="both sides"):
        lcrt_std.fit(wedge(), formula)


def test_a_change_score_may_be_adjusted_for_its_baseline():
    data = wedge()
    changed = lcrt_std.fit(data, "I(y - x2) ~ factor(period) + trt + x2")
    assert_agree(numbers(changed, "adjusted"), numbers(lcrt_std.fit(data, PLAIN), "adjusted"))
    assert not changed.warnings


@pytest.mark.parametrize(
    "column",
    [
        pl.col("y").mean().over("cluster", "period"),
        pl.col("y").mean().over("cluster"),
        pl.col("y").mean().over("cluster").round(2),
        (pl.col("y").mean().over("cluster") + 5).log(),
        pl.when(period == 3).then(pl.col("y").filter(period == 2).mean().over("cluster")).otherwise(noise),
        3 - 2 * pl.col("y") + 0 * noise,
        pl.col("y").filter(period == 2).mean().over("cluster"),
    ],
)
def test_a_column_computed_from_the_outcomes(column):
    result = lcrt_std.fit(wedge(21).with_columns(z=column), PLAIN + " + z")
    assert any(warning.startswith("z repeats") for warning in unprotected(result))


def test_baseline_mean_needs_an_untouched_first_period():
    data = parallel(baseline=False)
    for term in ("baseline_mean(y)", "trt:baseline_mean(I(y > 1))"):
        with pytest.raises(lcrt_std.FormulaError, match="first period, 1, but that period holds both arms"):
            lcrt_std.fit(data, f"{PLAIN} + {term}")
    assert not lcrt_std.fit(data, PLAIN + " + baseline_mean(x2)").warnings
    assert not lcrt_std.fit(parallel(), PLAIN + " + baseline_mean(y)").warnings


class ClusterMeans:
    def fit_rows(self, rows):
        means = np.bincount(rows.cluster, rows.y, 99) / np.bincount(rows.cluster, minlength=99).clip(1)
        return lcrt_std.RowFit(lambda new: means[new.cluster])


class NearestNeighbour:
    def fit(self, x, y):
        order = np.argsort(x[:, -1])
        self.x, self.y = x[order, -1], y[order]

    def predict(self, x):
        return self.y[np.searchsorted(self.x, x[:, -1] - 1e-12).clip(max=len(self.y) - 1)]


@pytest.mark.parametrize(("model", "words"), [(ClusterMeans(), "its cluster"), (NearestNeighbour(), "own outcomes")])
def test_a_model_of_your_own_that_remembers_outcomes(model, words):
    (warning,) = unprotected(lcrt_std.fit(wedge(effect=3.0), PLAIN, model=model))
    assert words in warning


@pytest.mark.parametrize(("code", "is_warned"), [(1e4, False), (999_999_999.0, True)])
def test_a_value_that_swamps_a_replicate_warns(code, is_warned):
    data = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
    data = data.with_columns(x2=pl.when(pl.int_range(pl.len()) == 7).then(code).otherwise("x2"))
    warnings = lcrt_std.fit(data, "y ~ factor(period) + trt + x2 + x1").warnings
    assert any("Cluster 1 has a value of x2 so extreme" in text for text in warnings) == is_warned
