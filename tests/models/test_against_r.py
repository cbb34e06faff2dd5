"""Working models and formulas against values from glm, lme4, glmmTMB, geepack and mice (see r/compare.py)."""

import json
import shutil

import polars as pl
import pytest
from r import compare
from support import ROOT

import lcrt_std

EXPECTED = json.loads((compare.HERE / "expected.json").read_text())
TRIAL = pl.read_csv(compare.HERE / "trial.csv")


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_working_model(on_engine, name):
    case = EXPECTED["models"][name]
    result = lcrt_std.fit(on_engine(compare.rows_of(case)), case["formula"], **case["options"])
    tolerance = compare.KINDS[case["kind"]][2]
    assert compare.difference(result, case) < tolerance
    assert compare.in_order_of_r(result)["df"].to_list() == pytest.approx(case["df"], rel=1e-5)
    model = result.working_model
    assert model.convergence.converged
    assert model.convergence.method == "exact"
    if case["kind"] == "pooled":
        return
    assert dict(model.coefficients) == pytest.approx(case["coefficients"], abs=tolerance)
    assert model.random_variance == pytest.approx(case["random_variance"], rel=10 * tolerance)
    if case["alpha"]:
        assert list(model.correlations.values()) == pytest.approx(case["alpha"], abs=tolerance)


def test_the_comparison_names_an_analysis_that_differs(tmp_path, capsys):
    cases = {case["kind"]: case for case in reversed(EXPECTED["models"].values())}
    cases["pooled"] = cases["pooled"] | {"se": [1.01 * se for se in cases["pooled"]["se"]]}
    shutil.copytree(compare.HERE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "expected.json").write_text(json.dumps(EXPECTED | {"models": cases}))
    assert compare.report(tmp_path) == ["pooled (9.9e-03)"]
    assert "mice | 1 | 1e-02 |" in capsys.readouterr().out


def test_the_page_counts_the_analyses():
    page, kinds = (ROOT / "docs/validation.md").read_text(), [case["kind"] for case in EXPECTED["models"].values()]
    assert f"{len(kinds)} analyses" in page
    for kind, (title, packages, _) in compare.KINDS.items():
        assert f"| {title} | {packages} | {kinds.count(kind)} |" in page


@pytest.mark.parametrize("formula", EXPECTED["formulas"])
def test_formula_gives_the_columns_of_r(on_engine, formula):
    got = lcrt_std.fit(on_engine(TRIAL), formula).working_model.coefficients
    assert list(got) == list(EXPECTED["formulas"][formula])
    assert dict(got) == pytest.approx(EXPECTED["formulas"][formula], rel=1e-7, abs=1e-9)
