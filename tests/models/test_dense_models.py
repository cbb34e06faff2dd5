"""Structures that R's packages lack, against the textbook version with a matrix row for each observation."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, optimize, special, stats
from support import BASE, ROOT, SHARED, assert_agree, needs_shared, numbers, refit_loop, standardize, trial

import lcrt_std

FAMILIES = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def design(rows):
    return np.column_stack([rows.period.to_numpy()[:, None] == [1, 2, 3, 4], rows.trt, rows.x1, rows.x2]).astype(float)


def decaying(family):
    """The kept trial, whose correlations do decay."""
    outcome = {"gaussian": "y", "binomial": "event", "poisson": "visits"}[family]
    return pl.read_csv(ROOT / "tests/r/trial.csv").with_columns(y=outcome)


def cell_means(rows):
    return rows.groupby(["cluster", "period"], as_index=False).agg(
        trt=("trt", "mean"), x1=("x1", "mean"), x2=("x2", "mean"), y=("y", "mean"), n=("y", "size")
    )


def on_cell_means(predict):
    return lambda new: predict(new.assign(**new.groupby(["cluster", "period"])[["x1", "x2"]].transform("mean")))


def dense_gee(rows, family, covariance, start, weighted):
    """`covariance(part)(alpha)` is that of a cluster's Pearson residuals; alpha fits it by least squares."""
    kind = FAMILIES[family]
    parts = [(design(part), part.y.to_numpy(), covariance(part)) for _, part in rows.groupby("cluster")]
    beta, alpha = sm.GLM(rows.y.to_numpy(), design(rows), kind).fit().params, start
    for _ in range(300):
        means = [kind.link.inverse(x @ beta) for x, _, _ in parts]
        sds = [np.sqrt(kind.variance(mean)) for mean in means]
        residuals = [(y - mean) / sd for (_, y, _), mean, sd in zip(parts, means, sds)]
        scale = 1 if weighted else np.mean(np.concatenate(residuals) ** 2)
        seen = np.concatenate([np.outer(e, e).ravel() / scale for e in residuals])
        weights = np.concatenate([np.triu(np.outer(sd, sd) ** weighted).ravel() for sd in sds])

        def misfit(a, seen=seen, weights=weights):
            return (seen - np.concatenate([shape(a).ravel() for _, _, shape in parts])) * weights

        alpha = optimize.least_squares(misfit, alpha, "cs", (-1, 1), "dogbox", ftol=None, xtol=1e-10, gtol=1e-12).x
        slopes = [x * sd[:, None] for (x, _, _), sd in zip(parts, sds)]
        solved = [np.linalg.solve(shape(alpha), d).T for (_, _, shape), d in zip(parts, slopes)]
        step = np.linalg.solve(
            sum(s @ d for s, d in zip(solved, slopes)), sum(s @ e for s, e in zip(solved, residuals))
        )
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            break
    return lambda new: kind.link.inverse(design(new) @ beta)


def lags(part):
    return np.abs(np.subtract.outer(part.period.to_numpy(), part.period.to_numpy()))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("corstr", ["decay", "proportional_decay"])
def test_gee_with_decay(family, corstr):
    data = decaying(family).filter(pl.col("subject") % 2 == 0)

    def covariance(part):
        lag, same = lags(part), np.equal.outer(part.subject.to_numpy(), part.subject.to_numpy())
        same = same & ((lag == 0) | (corstr == "proportional_decay"))
        return lambda a: np.where(same, 1, a[0]) * a[1] ** lag

    expected = refit_loop(data, lambda rows: dense_gee(rows, family, covariance, [0.2, 0.5], False))
    result = lcrt_std.fit(data, BASE, family=family, corstr=corstr, subject="subject")
    assert_agree(numbers(result, "adjusted"), expected, 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("corstr", ["nested", "decay"])
def test_cluster_period_gee(family, corstr):
    data = decaying(family)

    def covariance(part):
        lag, own = lags(part), np.diag(1 / part.n.to_numpy())
        return lambda a: (1 - a[0]) * own + (a[0] * a[1] ** lag if corstr == "decay" else np.where(lag, a[1], a[0]))

    expected = refit_loop(
        data, lambda rows: on_cell_means(dense_gee(cell_means(rows), family, covariance, [0.1, 0.1], True))
    )
    result = lcrt_std.fit(data, BASE, family=family, corstr=corstr, level="cell")
    assert_agree(numbers(result, "adjusted"), expected, 1e-6)


@pytest.mark.parametrize("corstr", ["nested", "decay"])
def test_linear_cluster_period_gee_solves_its_equations(corstr):
    data = trial(4, clusters=15, icc=0.2)
    model = lcrt_std.fit(data, BASE, corstr=corstr, level="cell").working_model
    beta, (within, second) = np.array(list(model.coefficients.values())), model.correlations.values()
    rows, score = data.to_pandas(), 0
    for _, part in cell_means(rows).groupby("cluster"):
        between = within * second ** lags(part) if corstr == "decay" else np.where(lags(part), second, within)
        score += design(part).T @ np.linalg.solve(
            between + np.diag((1 - within) / part.n), part.y - design(part) @ beta
        )
    assert np.abs(score).max() < 1e-6
    fitted = on_cell_means(lambda new: design(new) @ beta)(rows)
    assert model.variances["dispersion"] == pytest.approx(np.mean((rows.y - fitted) ** 2))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cell_means_as_observations(family):
    data = trial(family=family, icc=0.3)

    def independence(rows):
        cells = cell_means(rows)
        return on_cell_means(
            smf.glm("y ~ C(period) + trt + x1 + I(x2**2)", cells, family=FAMILIES[family]).fit().predict
        )

    result = lcrt_std.fit(data, "y ~ factor(period) + trt + x1 + I(x2^2)", family=family, level="cell")
    assert_agree(numbers(result, "adjusted"), refit_loop(data, independence), 1e-6)

    def exchangeable(rows):
        def shape(part):
            lag = lags(part)
            return lambda a: np.where(lag, a[0], 1)

        return on_cell_means(dense_gee(cell_means(rows), family, shape, [0.1], False))

    result = lcrt_std.fit(data, BASE, family=family, level="cell", corstr="exchangeable")
    assert_agree(numbers(result, "adjusted"), refit_loop(data, exchangeable), 1e-6)


def test_generalized_mixed_model_on_cells_is_that_of_their_totals():
    data = trial(family="binomial", clusters=12)
    totals = data.group_by("cluster", "period", "trt").agg(pl.col("x1", "x2").mean(), pl.col("y").sum(), n=pl.len())
    formula = BASE + " + (1|cluster/period)"
    on_cells = lcrt_std.fit(data, formula, family="binomial", level="cell")
    assert_agree(on_cells, lcrt_std.fit(totals, formula, family="binomial", trials="n"), 1e-5)


def test_gauss_hermite_marginal_mean():
    data = trial(family="binomial", icc=0.4)
    result = lcrt_std.fit(data, BASE + " + (1|cluster)", family="binomial", marginal="gauss_hermite")
    beta, sd = np.array(list(result.working_model.coefficients.values())), result.working_model.random_variance**0.5

    def predict(new):
        return integrate.quad_vec(lambda b: special.expit(design(new) @ beta + b) * stats.norm.pdf(b, 0, sd), -12, 12)[
            0
        ]

    np.testing.assert_allclose(numbers(result, "adjusted")[:, 0], standardize(data.to_pandas(), predict), atol=1e-9)


@needs_shared
@pytest.mark.parametrize(
    ("corstr", "expected"), [("nested", [0.236335, 0.469916, 0.391448]), ("decay", [0.064489, 0.486984, 0.939423])]
)
def test_heart_health_now_as_published(corstr, expected):
    # geeCRT measures a lag by position among a practice's observed quarters, closing any gap.
    data = pl.read_csv(SHARED / "reference/data/hhn.csv").with_columns(
        position=pl.col("quarter").rank().over("site_id")
    )
    model = lcrt_std.fit(
        data,
        "screened ~ 0 + factor(quarter) + trt + early",
        cluster="site_id",
        period="position",
        trials="patients",
        family="binomial",
        level="cell",
        corstr=corstr,
    ).working_model
    assert [model.coefficients["trt"], *model.correlations.values()] == pytest.approx(expected, abs=1e-6)
