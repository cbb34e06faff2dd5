"""Shortcuts against exact refits on awkward trials: the reported error must cover the real one."""

import itertools
import math

import numpy as np
import polars as pl
import pytest
from support import assert_agree, numbers, refit_loop, statsmodels_glm

import lcrt_std
from lcrt_std.inference import jackknife
from lcrt_std.models import expansion
from lcrt_std.models.numerics import optimize

MODELS = {
    "independence": ("", {}),
    "mixed": (" + (1|cluster)", {}),
    "nested": (" + (1|cluster) + (1|cluster:period)", {}),
    "gee": ("", {"corstr": "exchangeable"}),
}
HAZARDS = ("counts", "lognormal", "offset", "outlier", "rare events", "rare level", "eventless level", "giant")


def awkward(seed, family, hazard, clusters=12, size=60):
    """A trial, and the terms for its hazard. The outcome does not follow the model that is fitted to it."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(size // 2, 2 * size, clusters) * 4
    sizes[0] *= 12 if hazard == "giant" else 1
    cluster = np.repeat(np.arange(clusters), sizes)
    count = len(cluster)
    period, age, frailty = rng.integers(0, 4, count), rng.normal(size=count), rng.gamma(0.5, 2, count)
    trt = (period > cluster % 3) * 1
    x = {
        "counts": rng.poisson(2 * frailty) * 1.0,
        "lognormal": np.exp(1.5 * age + 0.5 * rng.normal(size=count)),
        "offset": np.exp(2 * rng.normal(size=count)),
        "outlier": np.where(np.arange(count) % 1500 == 7, 40.0, rng.normal(size=count)),
        "rare level": (rng.random(count) < 0.01) * 1.0,
        "eventless level": (rng.random(count) < 0.01) * 1.0,
    }.get(hazard, rng.normal(size=count))
    mean = frailty * np.exp(0.4 * age - 0.3 * trt + 0.4 * rng.normal(size=clusters)[cluster])
    mean *= {"offset": x, "rare events": 0.02, "rare level": 1 + 4 * x, "eventless level": 1 - x}.get(hazard, 1)
    y = rng.poisson(mean) if family == "poisson" else (rng.random(count) < mean / (1 + mean)) * 1
    data = pl.DataFrame({"cluster": cluster, "period": period, "trt": trt, "age": age, "x": x, "y": y})
    return data, "y ~ factor(period) + trt + age + " + ("offset(log(x))" if hazard == "offset" else "x")


def errors(seed, family, hazard, model, **sizes):
    """The real error in standard errors, and the record of the shortcut."""
    data, formula = awkward(seed, family, hazard, **sizes)
    terms, options = MODELS[model]
    exact, quick = (
        lcrt_std.fit(data, formula + terms, family=family, refits=refits, **options)
        for refits in ("exact", "expansion")
    )
    expected = numbers(exact, "adjusted")
    real = np.max(np.abs(numbers(quick, "adjusted") - expected) / expected[:, 1:])
    return real, quick.working_model.convergence


CASES = [
    (seed, family, hazard, list(MODELS)[(seed + seed // 4) % 4])
    for seed, (hazard, family) in enumerate(itertools.product(HAZARDS, ("poisson", "binomial")))
]


@pytest.mark.parametrize(("seed", "family", "hazard", "model"), CASES)
def test_reported_error_covers_the_real_one(seed, family, hazard, model):
    real, record = errors(seed, family, hazard, model, clusters=6 if hazard == "eventless level" else 30, size=60)
    assert real <= record.error
    assert real < 1e-4
    assert record.error < 1e-4 if record.converged else record.error == math.inf


def with_giants(seed, family, giants, clusters=80, periods=4):
    """The giants hold nine tenths of the rows, so that a term in the cell's size is theirs almost alone."""
    rng = np.random.default_rng(seed)
    sizes = 12 * rng.lognormal(0, 0.8, clusters)
    sizes[:giants] = 10 * sizes.sum() / giants
    counts = rng.poisson(sizes[:, None] * rng.lognormal(0, 0.3, (clusters, periods))) + 1
    cell = np.repeat(np.arange(counts.size), counts.ravel())
    cluster, period = np.divmod(cell, periods)
    trt, x = (period > cluster % (periods - 1)) * 1, rng.integers(2, size=len(cell))
    eta = 0.4 * rng.standard_t(5, clusters)[cluster] + 0.2 * rng.standard_t(5, counts.size)[cell] + 0.3 * (trt + x) - 1
    y = rng.poisson(np.exp(eta)) if family == "poisson" else (rng.logistic(size=len(cell)) < eta) * 1
    return pl.DataFrame({"cluster": cluster, "period": period, "trt": trt, "x": x, "y": y})


@pytest.mark.parametrize(
    ("seed", "family", "giants"), [(0, "poisson", 1), (2, "binomial", 1), (3, "poisson", 1), (1, "poisson", 4)]
)
def test_giants_do_not_hide_the_error_in_ordinary_clusters(monkeypatch, seed, family, giants):
    data, formula = with_giants(seed, family, giants), "y ~ factor(period) * trt + x + cell_size() + (1|cluster/period)"
    exact = lcrt_std.fit(data, formula, family=family, refits="exact")
    monkeypatch.setattr(jackknife, "AFFORDABLE_WORK", 0)
    quick = lcrt_std.fit(data, formula, family=family)
    reported = quick.working_model.convergence.error
    assert reported < 1e-4
    assert_agree(quick, exact, reported)
    assert_agree(*(x.period_effects().select("estimate", "se").to_numpy() for x in (quick, exact)), reported)


@pytest.mark.parametrize("model", MODELS)
def test_the_last_resort_is_exact(monkeypatch, model):
    monkeypatch.setattr(expansion, "LONGEST_STEP", 0)
    real, record = errors(1, "poisson", "rare level", model, clusters=6, size=30)
    assert record.converged
    assert real <= record.error


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("refits", ["exact", "expansion"])
def test_a_logistic_predictor_far_beyond_rounding(refits):
    data, formula = awkward(3, "binomial", "lognormal", clusters=6)
    data = data.with_columns(x=pl.col("x") ** 2, y=(pl.col("x") ** 2 > 30).cast(int) | pl.col("y"))
    result = lcrt_std.fit(data, formula, family="binomial", refits=refits)
    assert result.working_model.coefficients["x"] * data["x"].max() > 200
    assert result.working_model.convergence.converged
    expected = refit_loop(data, statsmodels_glm("y ~ C(period) + trt + age + x", "binomial"))
    assert_agree(numbers(result, "adjusted"), expected, 1e-4)


def test_an_unconverged_refit_is_not_exact_and_has_no_error_bound(monkeypatch):
    monkeypatch.setattr(optimize, "MOST_EVALUATIONS", 2)
    data, formula = awkward(1, "binomial", "counts", clusters=6, size=20)
    for refits in ("exact", "expansion"):
        result = lcrt_std.fit(data, formula, family="binomial", refits=refits)
        record = result.working_model.convergence
        assert record.failed
        assert record.exact <= record.fits - len(record.failed)
        assert record.error == math.inf
        assert "estimated error" not in str(result) + result.report()


def test_a_fit_that_ran_away_gives_no_estimate():
    class Runaway:
        def fit_rows(self, rows):
            return lcrt_std.RowFit(lambda new: np.exp(4 * new.x[:, -1]), converged=False)

    with pytest.raises(lcrt_std.ModelError, match="no adjusted estimate"):
        lcrt_std.fit(*awkward(1, "poisson", "counts"), family="poisson", model=Runaway())
