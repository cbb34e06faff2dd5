"""Formulas with no covariate that varies within a cell leave some scans with nothing to sum."""

import numpy as np
import polars as pl
import pytest
from support import assert_agree, numbers, trial

import lcrt_std
from lcrt_std.engine import executors

# One process compiles the loops.
pytestmark = pytest.mark.xdist_group("compiled")
BARE = "y ~ factor(period) + trt"


@pytest.mark.parametrize("executor", ["expressions", "compiled"])
@pytest.mark.parametrize(
    ("family", "random", "corstr"),
    [
        ("gaussian", " + (1|subject)", "independence"),
        ("gaussian", " + (1|cluster) + (1|cluster:period) + (1|subject)", "independence"),
        ("gaussian", "", "block"),
        ("binomial", " + (1|cluster) + (1|subject)", "independence"),
        ("poisson", " + (1|cluster)", "independence"),
        ("binomial", "", "block"),
    ],
)
def test_without_covariates_adjusting_changes_nothing(on_engine, monkeypatch, executor, family, random, corstr):
    monkeypatch.setenv(executors.VARIABLE, executor)
    rows = trial(family=family, cohort=True, dropout=0.2, clusters=6, size=(6, 12))
    result = lcrt_std.fit(on_engine(rows), BARE + random, family=family, corstr=corstr, subject="subject")
    assert_agree(numbers(result, "adjusted"), numbers(lcrt_std.fit(rows, BARE), "unadjusted"))


def test_a_person_effect_without_covariates_matches_statsmodels(on_engine):
    import statsmodels.formula.api as smf

    rows = trial(cohort=True, dropout=0.2).with_columns(beds=pl.col("cluster") % 4 * 1.0)
    result = lcrt_std.fit(on_engine(rows), "y ~ trt + beds + (1|subject)", subject="subject")
    complete = rows.drop_nulls().to_pandas()
    theirs = smf.mixedlm("y ~ trt + beds", complete, groups=complete.subject).fit()
    np.testing.assert_allclose(list(result.working_model.coefficients.values()), theirs.fe_params, atol=1e-4)
