"""Working models and formulas against values from lme4, glmmTMB, geepack and lm (see r/expected.R)."""

import json

import numpy as np
import polars as pl
import pytest
from support import ROOT, assert_agree, numbers

import lcrt_std

FOLDER = ROOT / "tests/r"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
TRIAL = pl.read_csv(FOLDER / "trial.csv")


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_working_model(on_engine, name):
    case = EXPECTED["models"][name]
    result = lcrt_std.fit(
        on_engine(TRIAL.filter(pl.col("subject") % case["every"] == 0)), case["formula"], **case["options"]
    )
    model = result.working_model
    # The mixed models' tolerance is that of R's own optimisers.
    tolerance = 1e-6 if name.startswith("gee") else 2e-4
    assert_agree(numbers(result, "adjusted"), np.column_stack([case["estimate"], case["se"]]), tolerance)
    assert dict(model.coefficients) == pytest.approx(case["coefficients"], abs=tolerance)
    assert model.random_variance == pytest.approx(case["random_variance"], rel=10 * tolerance)
    if case["alpha"]:
        assert list(model.correlations.values()) == pytest.approx(case["alpha"], abs=tolerance)
    assert model.convergence.converged
    assert model.convergence.method == "exact"


@pytest.mark.parametrize("formula", EXPECTED["formulas"])
def test_formula_gives_the_columns_of_r(on_engine, formula):
    got = lcrt_std.fit(on_engine(TRIAL), formula).working_model.coefficients
    assert list(got) == list(EXPECTED["formulas"][formula])
    assert dict(got) == pytest.approx(EXPECTED["formulas"][formula], rel=1e-7, abs=1e-9)
