"""Values as people write them give the clean result or a message, wherever the table is held."""

import re
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import BASE, assert_agree, no_model, numbers, read_all, refit_loop, statsmodels_glm, trial

import lcrt_std
from lcrt_std import DataError
from lcrt_std.errors import Notes
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values import census

ROWS = trial().with_columns(pl.col("x2", "y").round(4))
BINARY = trial(family="binomial")
CLEAN = lcrt_std.fit(ROWS, BASE)
AT = pl.int_range(pl.len())


@pytest.fixture(params=["csv", "large csv", "large csv in duckdb", "polars", "duckdb", "pandas"])
def held(request, tmp_path, monkeypatch):
    """Hands a frame over in each way that text can arrive."""
    if "large" in request.param:
        monkeypatch.setattr(decoding, "SMALL", 100)
        monkeypatch.setattr(decoding, "TOP", 1000)
        monkeypatch.setattr(census, "SAMPLE_ROWS", 300)

    def hand(frame):
        if "csv" in request.param:
            frame.write_csv(tmp_path / "trial.csv")
            return lcrt_std.read(tmp_path / "trial.csv", engine="duckdb" if "duckdb" in request.param else None)
        if request.param == "pandas":
            return frame.to_pandas().astype(dict.fromkeys(frame.select(pl.selectors.string()).columns, object))
        return frame if request.param == "polars" else duckdb.connect().from_arrow(frame.to_arrow())

    return hand


def respelled(column, spellings, frame=ROWS):
    """`column` as text, with the rows in `spellings` written as it says."""
    text = frame[column].cast(pl.String).clone()
    return frame.with_columns(text.scatter(list(spellings), list(spellings.values())))


def recoded(column, names, frame=ROWS):
    return frame.with_columns(pl.col(column).replace_strict(names))


def said(result):
    return " ".join([*result.warnings, *result.notes])


def test_an_outcome_with_numbers_na_dots_and_blanks(held):
    spellings = {3: "NA", 50: ".", 200: "", 201: "  ", 300: "NaN", 400: " n/a", 401: ".a"}
    result = lcrt_std.fit(held(respelled("y", spellings | {410: f" {ROWS['y'][410]}\u00a0"})), BASE)
    assert_agree(result, lcrt_std.fit(ROWS.filter(~AT.is_in(list(spellings))), BASE))
    assert result.design.dropped_rows == len(spellings)


def test_an_outcome_blank_in_its_first_thousands_of_rows(held):
    blank = pl.concat([ROWS] * 8).with_columns(y=pl.lit(None, pl.String))
    result = lcrt_std.fit(held(pl.concat([blank, ROWS.cast({"y": pl.String})])), BASE)
    assert_agree(result, CLEAN)
    assert result.design.dropped_rows == len(blank) > 3000


def test_numbers_in_other_characters(held):
    spellings = {
        "\u22121.5": -1.5,
        "\u2013.25": -0.25,
        "\uff0d\uff11\uff12\uff0e\uff15": -12.5,
        "\u200e\u2212\u06f3\u066b\u06f5": -3.5,
        "\u0967\u0966": 10,
        "12\u202f345.5": 12345.5,
        "2e\u22123": 0.002,
        "1.5 \u00d7 10\u207b\u00b2": 0.015,
        "NA": None,
    }
    frame = pl.DataFrame({"y": ["1"] * 400 + list(spellings), "period": ["\u22121"] * 400 + ["\uff12"] * 9})
    table = open_table(held(frame), Request({"y": "number", "period": "label"}), Notes())
    found = table.backend.collect(table.frame.select(*table.aliases.values()))
    assert found.rows()[400:] == [(value, 2) for value in spellings.values()]
    assert table.distinct("period", 3) == [-1, 2]


@pytest.mark.parametrize("spelling", ["5\u201310", "10\u00b2", "\u00bd", "\u2013", "1\u202f5"])
def test_characters_that_do_not_spell_one_number(spelling):
    with pytest.raises(DataError, match=f"holds {re.escape(repr(spelling))} in row 8"):
        lcrt_std.fit(respelled("y", {3: "\u22121", 7: spelling}), BASE)


def test_nan_is_missing_as_null_is(held):
    frame = ROWS.with_columns(y=pl.when(AT == 1).then(np.nan).when(AT != 2).then("y"))
    assert_agree(lcrt_std.fit(held(frame), BASE), lcrt_std.fit(ROWS.filter(~AT.is_in([1, 2])), BASE))


@pytest.mark.parametrize("column", ["y", "x1"])
def test_a_stray_word_among_numbers_is_an_error_with_its_row(held, column):
    with pytest.raises(DataError, match=f"'{column}' holds '<5' in row 451\\b"):
        lcrt_std.fit(held(respelled(column, {450: "<5"})), BASE)


@pytest.mark.parametrize(
    "spellings",
    [dict.fromkeys(range(400), "<5"), {row: f"{row}%" for row in range(len(ROWS))}, {7: "1,5"}, {7: "#DIV/0!"}],
    ids=["mostly below a limit", "percentages", "one comma", "formula error"],
)
def test_spoilt_numbers_never_become_a_factor(spellings):
    with pytest.raises(DataError, match=r"'x2' holds .* not a number"):
        lcrt_std.fit(respelled("x2", spellings), BASE)


def test_numbers_with_a_unit_are_not_silently_a_factor():
    with pytest.raises(DataError, match="'days' holds numbers with a unit"):
        lcrt_std.fit(ROWS.with_columns(days=pl.format("{} kg/m2", "days")), "y ~ trt + days")
    doses = lcrt_std.fit(recoded("grade", {"low": "5 mg", "mid": "10 mg", "high": "40 mg"}), "y ~ trt + grade")
    assert_agree(doses, lcrt_std.fit(ROWS, "y ~ trt + grade"))
    assert "is read as a factor" in said(doses)


def test_factor_keeps_a_word_among_numbers():
    doses = recoded("grade", {"low": "None", "mid": "1", "high": "2"})
    with pytest.raises(DataError, match=r"write factor\(grade\)"):
        lcrt_std.fit(doses, "y ~ trt + grade")
    assert_agree(lcrt_std.fit(doses, "y ~ trt + factor(grade)"), lcrt_std.fit(ROWS, "y ~ trt + grade"))


def test_levels_that_look_missing_are_kept(held):
    result = lcrt_std.fit(held(recoded("grade", {"low": "None", "mid": "N/A", "high": " Some"})), "y ~ trt + grade")
    assert_agree(result, lcrt_std.fit(ROWS, "y ~ trt + grade"))
    assert "'N/A' is kept as a value" in said(result)


def test_na_among_words_is_missing_only_in_a_file_without_types(tmp_path):
    frame = recoded("grade", {"low": "NA", "mid": "EU", "high": "AS"})
    frame.write_csv(tmp_path / "trial.csv")
    from_frame, from_file = (lcrt_std.fit(data, "y ~ trt + grade") for data in (frame, tmp_path / "trial.csv"))
    assert from_frame.design.dropped_rows == 0
    assert any("'NA' is kept" in warning for warning in from_frame.warnings)
    assert from_file.design.dropped_rows == (ROWS["grade"] == "low").sum()
    assert any("'NA' is read as missing" in warning for warning in from_file.warnings)


def test_labels_that_differ_only_in_case_are_pointed_out():
    assert "'LOW.', 'low', which look alike" in said(lcrt_std.fit(respelled("grade", {0: "LOW."}), "y ~ trt + grade"))


def test_one_value_typed_in_two_ways_is_one_value(held):
    late = AT > 400
    frame = ROWS.with_columns(
        cluster=pl.when(late).then(pl.format("Ste\u00a0Ce\u0301cile {}", "cluster")),
        x1=pl.when(pl.col("x1") == 0).then(pl.lit("No")).when(late).then(pl.lit("yes")).otherwise(pl.lit("Yes")),
    ).with_columns(pl.col("cluster").fill_null("Ste C\u00e9cile " + ROWS["cluster"].cast(pl.String)))
    assert_agree(lcrt_std.fit(held(frame), BASE), CLEAN)


def test_points_beside_decimal_commas_are_not_guessed(held):
    frame = pl.DataFrame({"cost": ["2.169", "12", "31.000"], "y": ["0,5", "1,25", "3"]})
    with pytest.raises(DataError, match=r"'cost' holds '2\.169' in row 1.* could be 2169"):
        open_table(held(frame), Request({"cost": "value", "y": "number"}), Notes())


def test_sites_01_and_001_differ_even_late_in_a_file(held):
    sites = {site: str(site) for site in range(1, 8)} | {8: "01", 9: "001"}
    result = lcrt_std.fit(held(recoded("cluster", sites, ROWS.sort("cluster"))), BASE)
    assert_agree(result, CLEAN)
    assert {"1", "01", "001"} <= set(result.design.clusters)


@pytest.mark.parametrize(
    "name", [float, "{}.0".format, lambda k: str(2**53 + k), lambda k: str(10**25 + k), lambda k: "1." + "0" * k + "1"]
)
def test_ids_stay_apart_however_they_are_stored(tmp_path, name):
    frame = recoded("cluster", {site: name(site) for site in range(1, 10)})
    frame.write_csv(tmp_path / "trial.csv")
    assert_agree(lcrt_std.fit(frame, BASE), CLEAN)
    assert_agree(lcrt_std.fit(tmp_path / "trial.csv", BASE), CLEAN)


def test_a_period_written_01_is_still_a_number(held):
    frame = ROWS.with_columns(pl.col("period").cast(pl.String).str.zfill(2))
    assert_agree(lcrt_std.fit(held(frame), "y ~ period + trt"), lcrt_std.fit(ROWS, "y ~ period + trt"))


@pytest.mark.parametrize(("column", "spelling"), [("cluster", None), ("period", " ")])
def test_a_missing_cluster_or_period_is_refused(held, column, spelling):
    with pytest.raises(DataError, match=f"'{column}' is missing in 1 row"):
        lcrt_std.fit(held(respelled(column, {300: spelling})), BASE)


@pytest.mark.parametrize("words", [("No", "Yes"), ("FALSE", "TRUE"), ("Control", "Intervention"), (False, True)])
def test_usual_pairs_need_no_option(words, on_engine):
    frame = recoded("y", dict(enumerate(words)), recoded("trt", dict(enumerate(words)), BINARY))
    result = lcrt_std.fit(on_engine(frame), BASE, family="binomial")
    assert_agree(result, lcrt_std.fit(BINARY, BASE, family="binomial"))
    assert f"trt: {words[1]} = 1, {words[0]} = 0".lower() in str(result).lower()


def test_yes_and_no_in_any_case_with_missing_answers(held):
    frame = respelled("y", {0: "NA", 1: "n/a"}, recoded("y", {0: "no ", 1: "YES"}, BINARY))
    for family in ("binomial", "gaussian"):
        expected = lcrt_std.fit(BINARY[2:], BASE, family=family)
        assert_agree(lcrt_std.fit(held(frame), BASE, family=family), expected)


@pytest.mark.parametrize(("pair", "named"), [((1, 2), 2), ((1.0, 2.0), "2"), (("A", "B"), "b"), ((True, False), "0")])
def test_other_pairs_need_treated_or_event(pair, named):
    frame = recoded("y", dict(enumerate(pair)), recoded("trt", dict(enumerate(pair)), BINARY))
    if pair[0] is not True:
        with pytest.raises(DataError, match="treated="):
            lcrt_std.fit(frame, BASE, family="binomial", event=named)
        with pytest.raises(DataError, match="event="):
            lcrt_std.fit(frame, BASE, family="binomial", treated=named)
    result = lcrt_std.fit(frame, BASE, family="binomial", treated=named, event=named)
    assert_agree(result, lcrt_std.fit(BINARY, BASE, family="binomial"))
    assert result.design.coding["trt"] in ("2 = 1, 1 = 0", "B = 1, A = 0", "FALSE = 1, TRUE = 0")


def test_a_third_arm_is_not_merged():
    frame = respelled("trt", {0: "Treatment"}, recoded("trt", {0: "Control", 1: "Intervention"}))
    with pytest.raises(DataError, match="'Control', 'Intervention', 'Treatment'"):
        lcrt_std.fit(frame, BASE)
    with pytest.raises(DataError, match="must have two values"):
        lcrt_std.fit(frame, BASE, treated="Treatment")


def test_one_missing_value_under_a_spline(on_engine):
    frame = ROWS.with_columns(x2=pl.when(AT > 0).then("x2"))
    result = lcrt_std.fit(on_engine(frame), "y ~ trt + ns(x2, df = 3)")
    assert_agree(result, lcrt_std.fit(ROWS[1:], "y ~ trt + ns(x2, df = 3)"))
    assert result.design.dropped_rows == 1


def test_a_zero_under_log_is_named(on_engine):
    with pytest.raises(DataError, match=r"log\(days\) is -inf where days = 0"):
        lcrt_std.fit(on_engine(ROWS.with_columns(days=pl.col("days") * (AT != 5))), "y ~ trt + log(days)")


def test_a_covariate_near_a_billion(held):
    result = lcrt_std.fit(held(ROWS.with_columns(pl.col("days") + 1e9)), "y ~ trt + days")
    assert_agree(numbers(result, "adjusted"), numbers(lcrt_std.fit(ROWS, "y ~ trt + days"), "adjusted"))


def test_decimal_float32_categorical_and_enum_columns(on_engine):
    narrow = ROWS.with_columns(
        pl.col("y").cast(pl.Float32),
        pl.col("x2").cast(pl.Decimal(12, 4)),
        pl.col("period").cast(pl.Decimal(38, 0)),
        pl.col("cluster").cast(pl.String).cast(pl.Categorical),
        pl.col("trt").cast(pl.String).cast(pl.Enum(["1", "0"])),
        pl.col("grade").cast(pl.Enum(["low", "mid", "high", "unused"])),
    )
    formula = "y ~ period + trt + x2 + grade"
    expected = refit_loop(ROWS.with_columns(narrow["y"].cast(pl.Float64)), statsmodels_glm(formula))
    assert_agree(numbers(lcrt_std.fit(on_engine(narrow), formula), "adjusted"), expected)


def test_a_categorical_of_numerals_stays_a_factor():
    frame = recoded("grade", {"low": "1", "mid": "2", "high": "7"}).cast({"grade": pl.Categorical})
    assert_agree(lcrt_std.fit(frame, "y ~ trt + grade"), lcrt_std.fit(ROWS, "y ~ trt + grade"))


def test_pandas_objects_of_mixed_types_and_an_index():
    rows = ROWS.to_pandas().astype({"y": object, "cluster": object})
    rows.loc[:3, "y"] = ["NA", None, np.nan, str(rows.y[3])]
    rows.loc[:99, "cluster"] = rows.cluster[:100].map(str)
    rows["x2"] = [Decimal(str(x)) for x in rows.x2]
    rows["period"] = pd.period_range("2015Q3", periods=4, freq="Q")[rows.period - 1]
    rows["unused"] = [[k] for k in range(len(rows))]
    result = lcrt_std.fit(rows.set_index("cluster"), BASE)
    assert_agree(numbers(result, "unadjusted"), refit_loop(ROWS[3:], no_model))
    assert_agree(result, lcrt_std.fit(ROWS[3:], BASE))


def test_an_arm_that_is_1_at_baseline_shows_in_the_design():
    result = lcrt_std.fit(ROWS.with_columns(trt=pl.col("cluster") % 2), BASE)
    assert "parallel, no baseline" in str(result)
    assert "If 1 is a baseline" in " ".join(str(result).split())


def test_treatment_that_reverts_shows_in_the_design():
    early = ROWS.filter(period=2, trt=1)["cluster"].min()
    reverts = (pl.col("cluster") == early) & (pl.col("period") == 3)
    result = lcrt_std.fit(ROWS.with_columns(trt=pl.when(reverts).then(0).otherwise("trt")), BASE)
    assert "stepped wedge with reversals" in str(result)
    assert f"reverts to control in cluster(s) {early} " in said(result)


def test_numeric_columns_are_not_scanned_to_open_them():
    seen = []
    frame = ROWS.lazy().map_batches(lambda batch: seen.append(len(batch)) or batch)
    table = open_table(frame, Request({"cluster": "label", "y": "number", "x1": "value"}), Notes())
    assert not seen
    assert table.distinct("x1", 3) == [0, 1]
    assert seen


def test_read_all_has_every_column_and_spoils_none(held):
    frame = pl.DataFrame({"Y": ["1.5", "NA", "."], "zip": ["01234", "20500", None], "lab": ["1", "2", "<5"]})
    expected = {"y": [1.5, None, None], "zip": ["01234", "20500", None], "lab": ["1", "2", "<5"], "n": [1, 2, 3]}
    data = held(frame.with_columns(n=AT + 1))
    assert read_all(data, Notes(), {"y": "number"}).to_dict(as_series=False) == expected
    assert read_all(data, Notes())["Y"].to_list() == expected["y"]
    with pytest.raises(DataError, match="'<5' in row 3"):
        read_all(data, Notes(), {"lab": "value"})
