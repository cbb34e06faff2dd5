"""The jackknife's shortcuts at scale, forced on small trials and compared with exact refits."""

import numpy as np
import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import limits
from lcrt_std.inference import jackknife

NESTED = " + (1|cluster) + (1|cluster:period)"
MODELS = [
    ("binomial", "", {}),
    ("binomial", " + trt:x2 + grade", {"weights": "days"}),
    ("poisson", " + offset(log(days))", {}),
    ("binomial", "", {"corstr": "nested"}),
    ("poisson", "", {"corstr": "exchangeable"}),
    ("binomial", NESTED, {}),
    ("binomial", " + (1|cluster)", {"marginal": "gauss_hermite"}),
    ("poisson", " + ar1(period|cluster)", {}),
    ("gaussian", NESTED, {}),
    ("gaussian", " + (1 + trt|cluster)", {}),
    ("gaussian", "", {"corstr": "decay"}),
]


def compare(data, formula, tolerance=1e-4, **options):
    exact = lcrt_std.fit(data, formula, refits="exact", **options)
    quick = lcrt_std.fit(data, formula, refits="expansion", **options)
    assert exact.working_model.convergence.method == "exact"
    assert quick.working_model.convergence.converged
    assert_agree(quick, exact, tolerance)
    return quick.working_model.convergence


@pytest.mark.parametrize(("family", "terms", "options"), MODELS)
def test_shortcuts_agree_with_exact_refits(family, terms, options):
    compare(trial(family=family, clusters=24, size=(40, 120)), BASE + terms, family=family, **options)


def test_expansion_on_each_engine(on_engine):
    data = trial(family="binomial", size=(200, 400)).with_columns(pl.format("site '{}'", "cluster").alias("cluster"))
    compare(on_engine(data), BASE + NESTED, family="binomial")


@pytest.mark.parametrize("terms", ["", NESTED])
def test_dominant_cluster_and_rare_outcome(terms):
    options = {"family": "binomial", "control_mean": 0.01, "clusters": 60}
    giant = trial(2, **options | {"clusters": 3, "size": 3000, "covariate_effect": 0.9}).filter(cluster=1)
    data = pl.concat([trial(size=(20, 380), **options), giant.with_columns(cluster=pl.lit(99, pl.Int64))])
    record = compare(data, BASE + terms, family="binomial", scale="log_odds_ratio")
    assert "Taylor" in record.method
    assert 1 < record.exact < record.fits
    assert record.error < 1e-4


def test_skewed_covariate_and_a_level_of_one_cluster():
    data = trial(family="binomial", clusters=30, size=(100, 300)).with_columns(
        x2=pl.col("x2").exp(), lone=(pl.col("cluster") == 7) & (pl.col("x1") == 1)
    )
    compare(data, BASE + " + lone", family="binomial")


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [("binomial", "", {}), ("gaussian", NESTED, {}), ("binomial", NESTED, {}), ("binomial", "", {"corstr": "nested"})],
)
def test_one_step_needs_few_exact_refits(family, terms, options):
    data = trial(family=family, clusters=240, size=(30, 90))
    record = compare(data, "y ~ factor(period) + trt + x1 + cell_size()" + terms, family=family, **options)
    assert "Newton" in record.method
    assert record.exact < record.fits / 2


@pytest.mark.parametrize("reml", [True, False])
def test_a_linear_mixed_model_with_clusters_of_high_leverage(reml):
    data = trial(clusters=150, size=(10, 30))
    remote = pl.col("cluster").replace_strict({3: 400.0, 9: -25.0}, default=pl.col("cluster").sin())
    nearly_own = pl.col("x2") ** 2 * pl.when(cluster=20).then(1).otherwise(1e-4)
    data = data.with_columns(remote=remote, nearly_own=nearly_own, own=(pl.col("cluster") == 7) & (pl.col("x1") == 1))
    record = compare(data, BASE + " + remote + nearly_own + own" + NESTED, reml=reml)
    assert "Newton" in record.method


def test_the_check_is_what_makes_a_shortcut_safe(monkeypatch):
    monkeypatch.setattr(jackknife, "TOLERANCE", np.inf)
    with pytest.raises(AssertionError, match="off by"):
        compare(trial(family="binomial", clusters=12), BASE + NESTED, family="binomial")


def test_exact_refits_without_collecting_patterns(monkeypatch):
    data = trial(family="binomial")
    expected = lcrt_std.fit(data, BASE, family="binomial")
    monkeypatch.setattr(limits, "COLLECTED_ROWS", 10)
    result = lcrt_std.fit(data, BASE, family="binomial", refits="exact")
    assert result.working_model.convergence.method == "exact"
    assert_agree(result, expected, 1e-5)


@pytest.mark.parametrize(
    ("family", "terms"),
    [("binomial", " + lone"), ("poisson", " + factor(band) * x2 + grade"), ("binomial", " + trt:x2" + NESTED)],
)
def test_clusters_taken_a_few_at_a_time(monkeypatch, family, terms):
    data = trial(family=family, clusters=11, periods=3, size=(150, 300))
    data = data.with_columns(band=pl.col("days") % 5, lone=(pl.col("cluster") == 7) * pl.col("x2") ** 2)
    options = {"family": family, "weights": "days"}
    exact = lcrt_std.fit(data, BASE + terms, refits="exact", **options)
    monkeypatch.setattr("lcrt_std.common.arrays.BATCH_ENTRIES", 500)
    assert_agree(lcrt_std.fit(data, BASE + terms, refits="exact", **options), exact, 1e-6)
    assert_agree(lcrt_std.fit(data, BASE + terms, refits="expansion", **options), exact, 1e-4)
