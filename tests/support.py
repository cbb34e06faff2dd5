"""Trials for tests, and the estimator written the slow, plain way to compare with."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import lcrt_std
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import Request
from lcrt_std.sources.values.whole import typed_whole

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared reference data is absent")
BASE = "y ~ 0 + factor(period) + trt + x1 + x2"
LINKS = {"difference": lambda m: m, "log_ratio": np.log, "log_odds_ratio": lambda m: np.log(m / (1 - m))}


def trial(seed=1, **options):
    """A small shuffled trial, with a text covariate `grade` and a positive one, `days`."""
    options = {"clusters": 9, "periods": 4, "size": (6, 24), "informative": 0.4} | options
    frame = lcrt_std.simulate(seed=seed, **options)
    rng = np.random.default_rng(seed + 1000)
    extra = {
        "grade": rng.choice(["low", "mid", "high"], len(frame)),
        "days": rng.integers(10, 90, len(frame)),
    }
    return frame.with_columns(pl.Series(name, x) for name, x in extra.items())[rng.permutation(len(frame))]


def numbers(result, estimator=None):
    """Estimates and standard errors, one row for each row of tidy()."""
    table = result.tidy()
    table = table.filter(pl.col("estimator") == estimator) if estimator else table
    return table.select("estimate", "se").to_numpy()


def assert_agree(got, expected, tolerance=1e-7):
    """Both columns within `tolerance` standard errors."""
    got, expected = (x if isinstance(x, np.ndarray) else numbers(x) for x in (got, expected))
    assert got.shape == expected.shape
    error = np.max(np.abs(got - expected) / expected[:, 1:])
    assert error < tolerance, f"off by {error:.2g} standard errors"


def standardize(rows, predict, scale="difference", v_cate="cell", weights=None):
    """The estimands from pandas `rows`, given `predict(rows)`, a mean for each row."""
    rows = rows[rows.groupby("period").trt.transform("nunique") == 2].assign(one=1.0)
    rows = rows.assign(m0=predict(rows.assign(trt=0)), m1=predict(rows.assign(trt=1)))
    in_cell = rows.groupby(["cluster", "period"]).one.transform("sum")
    omegas = [
        rows.one,
        1 / rows.groupby("cluster").one.transform("sum"),
        1 / rows.groupby("period").one.transform("sum"),
        1 / in_cell / (rows.groupby("period").cluster.transform("nunique") if v_cate == "period" else 1),
        *([rows[weights]] if weights else []),
    ]

    def mean(omega, arm):
        total = 0.0
        for _, period in rows.assign(w=omega, m=rows[f"m{arm}"]).groupby("period"):
            own = period[period.trt == arm]
            total += period.w @ period.m + period.w.sum() * np.average(own.y - own.m, weights=own.w)
        return LINKS[scale](total / omega.sum())

    return np.array([mean(omega, 1) - mean(omega, 0) for omega in omegas])


def jackknife(rows, statistic):
    """Columns: the statistic of `rows`, and its leave-one-cluster-out standard error."""
    left_out = np.array([statistic(rows[rows.cluster != g]) for g in rows.cluster.unique()])
    return np.column_stack([statistic(rows), np.sqrt(left_out.var(axis=0) * (len(left_out) - 1))])


def refit_loop(frame, fit_model, **options):
    """`fit_model(rows)` returns a function from rows to their predicted means."""
    return jackknife(frame.to_pandas(), lambda rows: standardize(rows, fit_model(rows), **options))


def no_model(rows):
    return lambda new: np.zeros(len(new))


def independent_columns(x):
    """As in R, a column is dropped if the earlier ones determine it."""
    x, kept = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), []
    for column in range(x.shape[1]):
        if abs(np.linalg.qr(x[:, [*kept, column]], mode="r")[-1, -1]) > 1e-11:
            kept.append(column)
    return kept


def statsmodels_glm(formula, family="gaussian", offset=None):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def fit_model(rows):
        shift = offset or (lambda part: np.zeros(len(part)))
        kind = getattr(sm.families, family.capitalize())()
        model = smf.glm(formula, rows, family=kind, offset=shift(rows))
        # With aliased columns, statsmodels' iterations depend on rounding and can end at a wrong fit.
        kept = independent_columns(model.exog)
        coefficients = np.zeros(model.exog.shape[1])
        coefficients[kept] = sm.GLM(model.endog, model.exog[:, kept], kind, model.offset).fit(tol=1e-12).params
        fitted = model.fit(start_params=coefficients, maxiter=0)
        return lambda new: np.asarray(fitted.predict(new, offset=shift(new)))

    return fit_model


def read_all(data, notes, needs=None):
    """Every column of an input, as imputation reads it."""
    opened = open_any(data, Request(needs or {}, others="spare"), notes)
    with Polars().reading():
        return typed_whole(opened, needs or {}, notes).collect()
