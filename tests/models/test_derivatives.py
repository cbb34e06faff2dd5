"""Quantities that the estimates barely feel, each against a direct computation."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import BASE, trial

import lcrt_std
from lcrt_std.engine.kernels import KernelSum, Totals, kernel
from lcrt_std.errors import Notes
from lcrt_std.families import FAMILIES
from lcrt_std.inference.jackknife import leave_one_out
from lcrt_std.models.choose import choose_model
from lcrt_std.models.numerics.normal import NormalRows
from lcrt_std.models.numerics.random_effects import general_posterior, nested_posterior_of_matrices
from lcrt_std.pipeline.trial import open_trial
from lcrt_std.spec import Spec


def working_model(data, spec):
    opened = open_trial(data, spec, Notes())
    first = opened.data_sets.first
    return choose_model(first.matrix, first.rows, opened.formula, spec, None, Notes()), opened.standardizer


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("name", ["mean", "weighted_mean", "root", "residual", "square"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_kernel_is_the_derivative_of_the_one_before(family, name, order):
    def value(order, eta):
        mean = 1 / (1 + np.exp(-eta)) if family == "binomial" else np.exp(eta)
        return kernel(FAMILIES[family], KernelSum(name, order, 0), mean, np.exp(eta / 2), Totals(5.0, 2.0, 3.0, 7.0))

    eta = np.linspace(-3, 2, 12)
    # A step along the imaginary axis gives the derivative without cancellation.
    np.testing.assert_allclose(value(order, eta), value(order - 1, eta + 1e-20j).imag / 1e-20, rtol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_icc_on_the_latent_scale(family):
    data = trial(family=family, clusters=15, icc=0.2)
    model = lcrt_std.fit(data, BASE + " + (1|cluster) + (1|cluster:period)", family=family).working_model
    cluster, cell = model.variances["cluster"], model.variances["cluster:period"]
    total = cluster + cell + (np.pi**2 / 3 if family == "binomial" else np.log(1 + 1 / data["y"].mean()))
    assert cluster > 0.01
    assert model.icc == pytest.approx({"within-period": (cluster + cell) / total, "between-period": cluster / total})


@pytest.mark.filterwarnings("ignore")
def test_reml_counts_only_the_columns_that_a_replicate_keeps():
    data = trial(clusters=6, size=(3, 5), icc=0.4).with_columns(
        (pl.col(name) * (pl.col("cluster") == 2)).alias(f"own_{name}") for name in ("x1", "x2", "days")
    )
    spec = Spec("y ~ factor(period) + trt + own_x1 + own_x2 + own_days + (1|cluster)")
    model, standardizer = working_model(data, spec)
    replicates = leave_one_out(model, standardizer, spec.scale, spec.refits)
    rest = data.filter(pl.col("cluster") != 2).to_pandas()
    expected = smf.mixedlm("y ~ C(period) + trt", rest, groups="cluster").fit(method="powell", xtol=1e-12, ftol=1e-14)
    assert expected.cov_re.iloc[0, 0] > 0.05
    assert model.coefficients(replicates.parameters)[1, :5] == pytest.approx(expected.fe_params.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("terms", ["(1|cluster/period)", "(1 + trt|cluster)", "ar1(period|cluster) + (1|subject)"])
def test_the_laplace_gradient_is_that_of_its_values(family, terms):
    spec = Spec(f"{BASE} + {terms}", family=family, subject="subject")
    model, _ = working_model(trial(family=family, cohort=True, icc=0.2), spec)
    point = model.start()[:1]
    steps = 1e-4 * np.eye(point.size)
    differences = (model.evaluate(point + steps).values - model.evaluate(point - steps).values) / 2e-4
    np.testing.assert_allclose(model.evaluate(point).gradients[0], differences.T, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("terms", ["(1|cluster/period)", "trt:x2 + (1 + trt|cluster)", "ar1(period|cluster)"])
def test_the_laplace_hessian_is_the_derivative_of_its_gradient(monkeypatch, family, terms):
    monkeypatch.setattr("lcrt_std.common.arrays.BATCH_ENTRIES", 10_000)
    data = trial(family=family, size=(3, 8), icc=0.2).filter((pl.col("cluster") != 2) | (pl.col("period") != 3))
    model, _ = working_model(data, Spec(f"{BASE} + {terms}", family=family))
    point, size = model.start()[0], model.basis.size
    steps = 1e-4 * np.eye(point.size)
    differences = (model.evaluate(point + steps).gradients - model.evaluate(point - steps).gradients) / 2e-4
    found, expected = model.hessians(point, "exact")[0], differences.swapaxes(0, 1)
    np.testing.assert_allclose(found[:, :size, :size], expected[:, :size, :size], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    fisher = model.hessians(point, "fisher")[0]
    assert not np.allclose(fisher, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(model.hessians(point, "total")[0, 0], fisher.sum(axis=0), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("refits", ["exact", "expansion"])
@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("binomial", " + trt:x2 + offset(x2 / 3)", {"weights": "days"}),
        ("binomial", " + (1 + trt|cluster)", {}),
        ("binomial", " + (1|cluster)", {"marginal": "gauss_hermite", "weights": "days"}),
        ("poisson", " + trt:grade + (1|cluster/period)", {}),
        ("poisson", "", {"corstr": "exchangeable"}),
    ],
)
def test_the_tangent_is_the_derivative_of_the_predictions(family, terms, options, refits):
    data = trial(family=family, icc=0.2).filter((pl.col("cluster") != 2) | (pl.col("period") != 3))
    model, _ = working_model(data, Spec(BASE + terms, family=family, refits=refits, **options))
    full = model.fit()
    centre, gradient, quantities = model.tangent(point := full.parameters[0])
    gradient = np.einsum("wzck,ckp->wzcp", gradient, np.tile(quantities, (model.basis.clusters, 1, 1)))
    steps, nobody = 1e-5 * np.eye(len(point)), np.full(len(point), -1)
    predict = (model.model if model.expanded else model).predict
    differences = (predict(point + steps, nobody) - predict(point - steps, nobody)) / 2e-5
    np.testing.assert_allclose(centre, full.predictions[0], rtol=1e-12)
    np.testing.assert_allclose(gradient, np.moveaxis(differences, 0, -1), atol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("extra", ["", " + factor(days %in% c(20, 30)) + poly(days, 5) + poly(x2, 4):x1"])
@pytest.mark.parametrize("highest", [2.0, 150.0])
def test_the_normal_stand_in_against_plain_quadrature(family, extra, highest):
    matrix = open_trial(trial(family=family), Spec(BASE + extra, family=family), Notes()).data_sets.first.matrix
    people, scatter, family = matrix.cells.people.ravel(), matrix.scatter[:, :-1, :-1], FAMILIES[family]
    gamma = np.random.default_rng(1).normal(size=(2, len(people), scatter.shape[1] + 1))
    gamma[:, :, 1:] *= 0.3 / np.sqrt(np.einsum("cff->f", scatter) / people.sum())
    gamma[0, 0, 0] = highest
    terms = [KernelSum("mean", -1, 0), KernelSum("mean", 0, 1), KernelSum("mean", 1, 2)]
    found = NormalRows(matrix, family).sums("fit", gamma, terms)
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    for fit, cell in np.ndindex(gamma.shape[:2]):
        covariance, slopes = scatter[cell] / people[cell], gamma[fit, cell, 1:]
        along = covariance @ slopes / (deviation := np.sqrt(slopes @ covariance @ slopes))
        eta, counts = gamma[fit, cell, 0] + deviation * nodes, people[cell] * weights / weights.sum()
        features, mean = np.column_stack([np.ones(10), np.outer(nodes, along)]), family.inverse_link(eta)
        variance, across = counts * family.variance(mean), np.pad(covariance - np.outer(along, along), (1, 0))
        information = features.T * variance @ features + variance.sum() * across
        for ours, plain in zip(found, (counts @ family.cumulant(eta), counts * mean @ features, information)):
            np.testing.assert_allclose(ours[fit, cell], plain, atol=1e-11 * (1 + np.abs(plain).max()), rtol=0)


@pytest.mark.parametrize("periods", [1, 2, 7])
def test_the_nested_posterior_of_full_matrices(periods):
    roots = np.random.default_rng(periods).normal(size=(1, 5, periods, periods)) * 30
    roots[0, 0, 0] = 0
    cluster, cell = np.array([[0.0, 0.4, 0.0, 0.4, 1e3], [0.0, 0.0, 0.2, 0.2, 1e2]])
    covariance = (cluster[:, None, None] + cell[:, None, None] * np.eye(periods))[:, None]
    found = nested_posterior_of_matrices(cluster, cell, roots @ roots.mT)
    for ours, plain in zip(found, general_posterior(covariance, roots @ roots.mT)):
        np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9)
