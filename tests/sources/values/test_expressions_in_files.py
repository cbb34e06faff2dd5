"""derive= and where=, in both engines."""

import polars as pl
import pytest
from support import BASE, assert_agree, read_all, trial

import lcrt_std
from lcrt_std import LcrtError, OptionError, read
from lcrt_std.errors import Notes
from lcrt_std.sources.formats import decoding

TEXT = """site;Phase;dose mg;lab;ok;day
01;0;0,5;3;TRUE;2024-01-01
02;2;NA;<5;FALSE;2024-02-01
10;10;10,25;7,5;TRUE;2024-03-01
"""


@pytest.fixture(params=["polars", "duckdb", "large polars", "large duckdb"])
def shaped(request, tmp_path, monkeypatch):
    if "large" in request.param:
        monkeypatch.setattr(decoding, "SMALL", 10)

    def describe(text=TEXT, **options):
        (tmp_path / "trial.csv").write_text(text)
        return read(tmp_path / "trial.csv", engine=request.param.split()[-1], **options)

    return describe


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("phase > 1", [False, True, True]),
        ('"dose mg" * 2', [1, None, 20.5]),
        ("`dose mg` IS NULL", [False, True, False]),
        ("Phase / 4", [0, 0.5, 2.5]),
        ("Phase * 1.0 / 3", [0, 2 / 3, 10 / 3]),
        ("site + 1", [2, 3, 11]),
        ("site IN ('01', '1')", [True, False, False]),
        ("ok AND day >= '2024-02-01'", [False, False, True]),
        ("CASE WHEN lab = '<5' THEN 'a;b' ELSE 'it''s' END", ["it's", "a;b", "it's"]),
        ("Phase - avg(Phase) OVER (PARTITION BY ok)", [-5, 0, 5]),
    ],
)
def test_expressions_see_numbers_as_numbers(shaped, sql, expected):
    found = read_all(shaped(derive={"new": sql}), Notes()).sort("day")
    assert found["new"].to_list() == pytest.approx(expected, abs=1e-14)


def test_a_stray_value_can_be_filtered_or_replaced(shaped):
    needs = {"lab": "number"}
    assert read_all(shaped(where="lab <> '<5'"), Notes(), needs)["lab"].to_list() == [3, 7.5]
    assert read_all(shaped(derive={"lab": "NULLIF(lab, '<5')"}), Notes(), needs)["lab"].to_list() == [3, None, 7.5]


def test_derived_columns_chain_replace_and_feed_the_filter(shaped):
    rows = trial()
    other = rows.with_columns(study=2, y=pl.col("y") + 9)
    both = pl.concat([rows.with_columns(study=1), other]).with_columns(pl.col("x2") * 2, phase=pl.col("trt") * 3)
    derive = {"trt": "phase > 0", "X2": "x2 / 2", "first": "study = 1", "keep": '"first" AND period > 0'}
    result = lcrt_std.fit(shaped(both.drop("trt").write_csv(), derive=derive, where="keep"), BASE + " + I(x2^2)")
    expected = lcrt_std.fit(rows, BASE + " + I(x2^2)")
    assert_agree(result, expected)
    assert result.working_model.coefficients["x2"] == pytest.approx(expected.working_model.coefficients["x2"])
    assert "Only rows where keep are used" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "phaze > 0"}, "no column 'phaze'. Did you mean 'Phase'"),
        ({"where": "Phase + 1"}, "true or false"),
        ({"where": "Phase >"}, "The filter 'Phase >'"),
        ({"derive": {"a": "Phase 2"}}, "derived column 'a'"),
        ({"derive": {"a": "nosuch(Phase)"}}, "nosuch"),
        ({"derive": {"a": "columns(*)"}}, "derived column 'a'"),
        ({"derive": {"a": "lab > 4"}}, "'lab' holds '<5' in row 2"),
    ],
)
def test_mistakes_are_named(shaped, options, words):
    with pytest.raises(LcrtError, match=words):
        read_all(shaped(**options), Notes())


def test_a_filter_that_keeps_nothing_says_so(shaped):
    with pytest.raises(LcrtError, match="filter"):
        lcrt_std.fit(shaped(trial().write_csv(), where="grade = 'LOW'"), BASE)


@pytest.mark.parametrize(
    "sql",
    ["", "1; SELECT 2", "a, b", "a) OR (b", "a -- b", "a /* b */", "a IN (SELECT 1)", "(FROM t)", "$$a$$", "a = 'b"],
)
def test_only_one_expression_is_accepted(sql):
    for options in ({"where": sql}, {"derive": {"new": sql}}):
        with pytest.raises(OptionError):
            read("trial.csv", **options)
