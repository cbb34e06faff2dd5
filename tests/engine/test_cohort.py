"""Attendance in cohorts, and what complete follow-up does to the estimands."""

import numpy as np
import polars as pl
import pytest
from support import BASE, assert_agree, numbers, trial

import lcrt_std


def test_complete_follow_up_leaves_two_estimands():
    result = lcrt_std.fit(trial(cohort=True), BASE, subject="subject")
    np.testing.assert_allclose(numbers(result)[:4], numbers(result)[4:])
    assert result.size_tests().filter(estimator="adjusted")["df1"].to_list() == [1, 1, 1, 0, 0]
    assert any("collapse to two" in note for note in result.notes)


@pytest.mark.parametrize("absent", [False, True])
def test_attendance_patterns(on_engine, absent):
    missed = {1: [3, 4], 2: [4], 3: [2], 4: [1, 2, 3, 4], 5: [1]}
    gone = pl.any_horizontal((pl.col("subject") == k) & pl.col("period").is_in(v) for k, v in missed.items())
    data = trial(cohort=True, size=10)
    data = data.filter(~gone) if absent else data.with_columns(y=pl.when(~gone).then("y"))
    result = lcrt_std.fit(on_engine(data), BASE, subject="subject")
    found = result.design.attendance
    assert (found.people, found.complete, found.monotone, found.intermittent) == (90 - absent, 85, 2, 2)
    assert (found.never_seen, found.late_entries) == (1 - absent, absent)
    assert any("open cohort" in warning for warning in result.warnings) == absent
    expected = data.drop_nulls().group_by("period", "trt").len().sort("period", "trt")
    assert found.by_period["observed"].to_list() == expected["len"].to_list()


def test_cell_where_nobody_was_observed_keeps_its_arm():
    data = trial(cohort=True, size=10).with_columns(y=pl.when(pl.col("cluster") * pl.col("period") != 4 * 4).then("y"))
    last = lcrt_std.fit(data, BASE, subject="subject").design.attendance.by_period.row(-1)
    assert last[:4] == (4, True, 90, 80)


def test_ids_that_repeat_across_clusters(on_engine):
    data = trial(cohort=True, dropout=0.2)
    formula = BASE + " + (1|cluster/subject)"
    unique = lcrt_std.fit(data, formula, subject="subject")
    renumbered = data.with_columns(pl.col("subject").rank("dense").over("cluster"))
    repeating = lcrt_std.fit(on_engine(renumbered), formula, subject="subject")
    assert (unique.design.attendance.ids_repeat, repeating.design.attendance.ids_repeat) == (False, True)
    assert_agree(repeating, unique, 1e-5)


def test_more_periods_than_one_word_of_visits(on_engine):
    import statsmodels.formula.api as smf

    data = trial(cohort=True, design="crossover", clusters=6, periods=45, size=4, dropout=0.2)
    result = lcrt_std.fit(on_engine(data), "y ~ trt + x2 + (1|subject)", subject="subject")
    rows = data.drop_nulls().to_pandas()
    theirs = smf.mixedlm("y ~ trt + x2", rows, groups=rows.subject).fit()
    assert list(result.working_model.coefficients.values()) == pytest.approx(theirs.fe_params.tolist(), abs=1e-4)
    assert result.design.attendance.complete == (rows.groupby("subject").size() == 45).sum()
