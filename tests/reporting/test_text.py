"""What print(result) shows."""

import re
from dataclasses import replace
from datetime import datetime

import polars as pl
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std.reporting import wording

ESTIMATE = re.compile(r"^ +(?:\S+ATE +)?(\w+) +(\S+) +(\S+) +(\S+) to (\S+) +(\S+) +(\S+) +(\S+) +(\S+)$", re.M)


def flat(result):
    return " ".join(str(result).split())


def assert_readable(result):
    """Every printed number is the true one to within a hundredth of its own standard error."""
    ratio = result.spec.scale != "difference"
    printed = ESTIMATE.findall(str(result))
    assert len(printed) == len(result.tidy())
    for shown, row in zip(printed, result.tidy(exponentiate=ratio).iter_rows(named=True)):
        assert shown[0] == row["estimator"]
        slack = row["se"] / 100
        of_effect, of_mean = (slack * row["estimate"], slack * max(row["mu1"], row["mu0"])) if ratio else (slack, slack)
        expected = [("estimate", of_effect), ("se", slack), ("lower", of_effect), ("upper", of_effect)]
        expected += [("df", 0.05), ("p_value", 1e-4), ("mu1", of_mean), ("mu0", of_mean)]
        for text, (column, within) in zip(shown[1:], expected):
            assert float(text.lstrip("<")) == pytest.approx(row[column], abs=within), column
            assert len(text) <= 18


def test_the_design_and_counts():
    frame = trial()
    sizes = frame.filter(pl.col("period").is_in([2, 3])).group_by("cluster", "period").len()["len"]
    text = flat(lcrt_std.fit(frame, BASE))
    assert "Design stepped wedge; 9 clusters, 4 periods" in text
    assert "Kept periods 2, 3 (those with both arms)" in text
    assert f"Rows {len(frame)} rows used, none dropped" in text
    assert f"Cells 18 kept, 18 in other periods; {sizes.min()} to {sizes.max()} people in a kept cell" in text
    assert f"Formula {BASE}" in text
    assert "10 exact fits, all converged" in text
    assert "Coding" not in text
    assert "Warnings" not in text


def test_dropped_rows_are_counted_and_warned_of():
    frame = trial()
    text = flat(lcrt_std.fit(frame.with_columns(frame["x2"].clone().scatter([0, 1, 2], None)), BASE))
    assert f"{len(frame) - 3} rows used, 3 dropped for missing values" in text
    assert "Warnings - Dropped 3 of" in text


def test_implementation_and_absent_cells():
    frame = trial(periods=5, implementation=1).filter((pl.col("cluster") != 1) | (pl.col("period") != 1))
    text = flat(lcrt_std.fit(frame, BASE, implementation="implementation"))
    assert "9 implementation, 1 absent" in text
    assert (
        f"{len(frame.filter(implementation=0))} rows used, none dropped; rows in implementation cells are set" in text
    )


def test_the_coding_of_treatment_and_event():
    frame = trial(family="binomial").with_columns(
        trt=pl.col("trt") + 1, y=pl.col("y").replace_strict({0: "alive", 1: "dead"})
    )
    text = flat(lcrt_std.fit(frame, BASE, family="binomial", treated=2, event="dead"))
    assert "Coding trt: 2 = 1, 1 = 0; y: dead = 1, alive = 0" in text
    assert "Treatment effect: risk difference" in text


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e-4, 1, 1e5, 1e12, 1e30])
def test_digits_suit_the_size_of_the_effect(unit):
    assert_readable(lcrt_std.fit(trial().with_columns(pl.col("y") * unit), BASE))


def test_a_small_effect_beside_a_huge_mean():
    assert_readable(lcrt_std.fit(trial().with_columns(pl.col("y") + 1e9), BASE))


@pytest.mark.parametrize("factor", [1e-5, 1, 1e5])
def test_ratios_are_printed_as_ratios(factor):
    y = pl.col("y").exp() * 1e-4 * pl.when(pl.col("trt") == 1).then(factor).otherwise(1)
    result = lcrt_std.fit(trial().with_columns(y), "y ~ factor(period) * trt", scale="log_ratio", confidence=0.9)
    assert_readable(result)
    assert re.search(r"mean ratio\n.*SE of log +90% CI", str(result))


def test_the_size_tests():
    result = lcrt_std.fit(trial(), BASE)
    lines = str(result).split("Tests for informative sizes\n")[1].split("\n\n")[0].splitlines()[1:]
    assert len(lines) == 10
    for line, row in zip(lines, result.size_tests().iter_rows()):
        assert line.split()[-5] == row[1]
        assert [float(text) for text in line.split()[-4:]] == pytest.approx(row[2:], abs=5e-4)
    assert flat(lcrt_std.fit(trial(size=10), BASE)).count("equal by design") == 10


def test_failures_and_shortcuts_show():
    result = lcrt_std.fit(trial(), BASE)
    record = replace(result.working_model.convergence, failed=["3"], exact=4, method="one step", error=2e-5)
    text = flat(replace(result, working_model=replace(result.working_model, convergence=record)))
    assert "4 of 10 fits exact, NOT all converged; the others by one step" in text
    assert "an unknown error" in text
    assert "2.0e-05" not in text
    converged = replace(result.working_model, convergence=replace(record, failed=[]))
    assert "2.0e-05 standard errors" in flat(replace(result, working_model=converged))


def test_a_label_cannot_steer_the_terminal_or_forge_a_line():
    names = ["a", "b\x1b[2J\u202e", "c\nWarnings", "d"]
    frame = trial().with_columns(pl.col("period").replace_strict([1, 2, 3, 4], names))
    assert r"b\x1b[2J\u202e, c\nWarnings (those" in str(lcrt_std.fit(frame, BASE, period_order=names))
    assert wording.visible("東京\u3000病院 می\u200cرود") == "東京\u3000病院 می\u200cرود"


def test_a_midnight_is_shown_as_its_day():
    assert wording.name(datetime(2021, 3, 1)) == "2021-03-01"
    assert wording.name(datetime(2021, 3, 1, 8)) == "2021-03-01 08:00:00"


def test_rounding_does_not_mislead():
    assert wording.fixed(-0.0001, 2) == "0.00"
    assert [wording.percent(share) for share in (0, 0.001, 0.5, 0.999, 1)] == ["0%", "<1%", "50%", ">99%", "100%"]
