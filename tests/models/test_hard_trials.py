"""Trials that strain a fit give a correct one or a clear message, never NaN."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import BASE, assert_agree, numbers, refit_loop, statsmodels_glm, trial

import lcrt_std

RANDOM = ["(1|cluster)", "(1|cluster/period)", "ar1(period|cluster)", "(1 + trt|cluster)"]
MODELS = [(f" + {terms}", {}) for terms in RANDOM] + [
    ("", {"corstr": corstr, "level": level})
    for corstr in ("independence", "exchangeable", "nested", "decay")
    for level in ("individual", "cell")
]


def lopsided(family):
    data = trial(family=family, design="crossover", clusters=4, size=500).sort("subject")
    size = pl.col("cluster").replace_strict({1: 2, 2: 2, 3: 3, 4: 500})
    return data.filter(pl.int_range(pl.len()).over("cluster", "period") < size)


def identical_means(family):
    data = trial(family=family, size=12).sort("subject")
    first = data.head(12).select("x1", "x2", "y")
    return data.with_columns(pl.concat([first] * 36))


def empty_cells(family):
    return trial(family=family).with_columns(pl.col("y") * ((pl.col("cluster") > 2) & (pl.col("period") > 1)))


@pytest.mark.parametrize("make", [lopsided, identical_means, empty_cells])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(("terms", "options"), MODELS)
def test_finite_or_refused(make, family, terms, options):
    try:
        result = lcrt_std.fit(make(family), BASE + terms, family=family, **options)
    except lcrt_std.ModelError as error:
        assert make is identical_means
        assert "explains it exactly" in str(error)
        return
    model = result.working_model
    assert np.isfinite(numbers(result)).all()
    assert np.isfinite([*model.coefficients.values(), *model.variances.values(), *model.icc.values()]).all()
    assert model.convergence.converged or any("did not converge" in warning for warning in result.warnings)
    assert None not in model.convergence.failed or model.convergence.separated or "corstr" in options


def test_lopsided_mixed_model_is_right():
    data = lopsided("gaussian")
    rows = data.to_pandas()
    theirs = smf.mixedlm("y ~ 0 + C(period) + trt + x1 + x2", rows, groups=rows.cluster).fit(method="nm", ftol=1e-12)
    ours = lcrt_std.fit(data, BASE + " + (1|cluster)").working_model
    assert list(ours.coefficients.values()) == pytest.approx(theirs.fe_params.tolist(), abs=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("terms", RANDOM)
def test_zero_variance_is_a_normal_outcome(family, terms):
    result = lcrt_std.fit(identical_means(family), f"{BASE} + {terms}", family=family)
    assert result.working_model.random_variance == 0
    assert any("normal outcome" in note for note in result.notes)
    assert result.working_model.convergence.converged


@pytest.mark.parametrize("refits", ["auto", "expansion"])
def test_separation_is_taken_at_the_limit(refits):
    data = empty_cells("binomial")
    result = lcrt_std.fit(data, BASE, family="binomial", refits=refits)
    assert result.working_model.convergence.separated[0] is None
    assert any("Separation" in warning for warning in result.warnings)
    expected = refit_loop(
        data.filter(pl.col("period") > 1), statsmodels_glm("y ~ C(period) + trt + x1 + x2", "binomial")
    )
    assert_agree(numbers(result, "adjusted"), expected, 1e-4 if refits == "expansion" else 1e-6)


@pytest.mark.parametrize(
    ("family", "clusters", "size", "code"),
    [("poisson", 6, 500, -99999), ("poisson", 9, 500, -9999), ("poisson", 24, 8, -9999), ("binomial", 9, 30, -9999)],
)
def test_an_extreme_covariate_without_an_event_does_not_stall_the_expansion(family, clusters, size, code):
    data, is_first = trial(family=family, clusters=clusters, size=size), pl.int_range(pl.len()) == 0

    def coded(value):
        return data.with_columns(x2=pl.when(is_first).then(value).otherwise("x2"), y=pl.col("y") * ~is_first)

    # The row's mean is 0 at either value, and statsmodels can fit the milder.
    expected = refit_loop(coded(-100), statsmodels_glm("y ~ C(period) + trt + x1 + x2", family))
    result = lcrt_std.fit(coded(code), BASE, family=family, refits="expansion")
    assert_agree(numbers(result, "adjusted"), expected, 1e-4)


def test_complete_separation():
    result = lcrt_std.fit(trial().with_columns(y=pl.col("x2") > 0), BASE, family="binomial")
    assert result.working_model.convergence.separated
    assert np.abs(numbers(result, "adjusted")).max() < 0.02


def test_invalid_working_correlation_is_constrained():
    centred = trial(size=(5, 60)).with_columns(y=pl.col("y") - pl.col("y").mean().over("cluster"))
    result = lcrt_std.fit(centred, "y ~ 1", corstr="exchangeable")
    assert result.working_model.correlations == {"within-cluster": 0}
    assert any("not positive definite" in warning for warning in result.warnings)


def test_gee_that_runs_away_falls_back_to_independence():
    data, formula = trial(family="poisson", clusters=12, cohort=True, dropout=0.1), BASE + " + offset(log(days))"
    result = lcrt_std.fit(data, formula, family="poisson", corstr="exchangeable")
    independent = lcrt_std.fit(data, formula, family="poisson")
    assert result.working_model.convergence.failed[0] is None
    assert any("independence fit was used" in warning for warning in result.warnings)
    assert "last iterate" not in result.report()
    np.testing.assert_allclose(numbers(result)[:, 0], numbers(independent)[:, 0])
    assert_agree(lcrt_std.fit(data.reverse(), formula, family="poisson", corstr="exchangeable"), result)
