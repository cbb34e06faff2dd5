"""Trials whose text a collation would merge or reorder, and their comparison with polars."""

import polars as pl
from support import BASE, assert_agree, trial

import lcrt_std


def awkward_text():
    """By the role of the text: rows, formula and options."""
    rows = trial(cohort=True)

    def named(column, values, names):
        return rows.with_columns(pl.col(column).replace_strict(dict(zip(values, names)), return_dtype=pl.String))

    def respelled(frame, column):
        text = pl.col(column)
        return frame.with_columns(pl.when(pl.col("days") > 60).then(text.str.to_uppercase()).otherwise(text))

    clusters = named("cluster", range(1, 10), ["a", "A", "á", "b", "B", "Z", "e", "É", "f"])
    periods = named("period", range(1, 5), ["pre", "Pre", "pré", "Post"])
    letter = pl.when(pl.col("subject") % 2 == 0).then(pl.lit("p")).otherwise(pl.lit("P"))
    subjects = rows.with_columns(subject=pl.format("{}{}", letter, pl.col("subject") // 2))
    grades = respelled(rows, "grade")
    return {
        "cluster": (clusters, BASE + " + cell_mean(days) + (1|cluster)", {}),
        "split cluster": (respelled(rows.with_columns(cluster=pl.format("s{}", "cluster")), "cluster"), BASE, {}),
        "period": (periods, BASE + " + baseline_mean(x2)", {"period_order": ["pre", "Pre", "pré", "Post"]}),
        "subject": (subjects, BASE + " + (1|subject)", {"subject": "subject"}),
        "treatment": (respelled(named("trt", [0, 1], ["control", "intervention"]), "trt"), BASE, {}),
        "factor": (grades, BASE + " + grade", {}),
        "comparison": (grades, BASE + ' + I(grade == "low") + I(grade < "a") + I(grade %in% c("MID", "x"))', {}),
        "missing words": (named("grade", ["low", "mid", "high"], ["NA", "na", "Na"]), BASE + " + grade", {}),
        "spaces": (named("grade", ["low", "mid", "high"], ["a ", "A", " b"]), BASE + " + grade", {}),
    }


def assert_same_outcome(table, rows, formula, **options):
    """The numbers, labels and warnings of `rows` in polars, or its error."""

    def outcome(data):
        try:
            return lcrt_std.fit(data, formula, **options)
        except lcrt_std.DataError as error:
            return str(error)

    got, expected = outcome(table), outcome(rows)
    if isinstance(expected, str) or isinstance(got, str):
        assert got == expected
        return
    assert_agree(got, expected, 1e-5)
    assert (got.warnings, got.notes) == (expected.warnings, expected.notes)
    assert (got.design.clusters, got.design.periods) == (expected.design.clusters, expected.design.periods)
