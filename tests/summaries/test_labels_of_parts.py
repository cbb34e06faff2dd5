"""Parts that read or store a column in different ways come to what one table would, or are refused."""

from datetime import datetime

import polars as pl
import pytest
from support import assert_agree, trial

import lcrt_std

cluster, period = pl.col("cluster"), pl.col("period")
FORMULA = "y ~ factor(period) + trt + x2"
WITH_G = FORMULA + " + factor(g)"
DATA = trial(clusters=8)


@pytest.fixture
def total(tmp_path):
    """The sum of the pieces' summaries, which have been through files."""

    def add(pieces, formula=FORMULA, **options):
        paths = [tmp_path / f"{at}.parquet" for at in range(len(pieces))]
        for piece, path in zip(pieces, paths):
            lcrt_std.summarize(piece, formula, **options).save(path, overwrite=True)
        return lcrt_std.fit(paths, formula)

    return add


def assert_same(result, expected):
    assert_agree(result, expected, 1e-8)
    assert len(result.design.cells) == len(expected.design.cells)
    assert len(result.working_model.coefficients) == len(expected.working_model.coefficients)


def halves(data):
    return data.filter(cluster <= 4), data.filter(cluster > 4)


@pytest.mark.parametrize(
    "names",
    [
        "1.1 1.2 1.3 1.10 2.1 2.2 2.3 3",
        "01 2 3 001 5 6 7 8",
        "1 2 3 01 5 6 7 8",
        "01 02 03 04 05 06 07 7b",
        "1 2 3 4 5 6 7 7.5",
    ],
)
@pytest.mark.parametrize("as_files", [False, True])
def test_clusters_keep_their_spelling(total, tmp_path, names, as_files):
    data = DATA.with_columns(cluster.replace_strict(range(1, 9), names.split()))
    pieces = data.partition_by("cluster")
    if as_files:
        for at, piece in enumerate(pieces):
            piece.write_csv(tmp_path / f"{at}.csv")
        pieces = sorted(tmp_path.glob("*.csv"))
    result, expected = total(pieces), lcrt_std.fit(data, FORMULA)
    assert_same(result, expected)
    assert list(result.design.clusters) == list(expected.design.clusters)
    assert not any("leading zeros" in note for note in result.notes)


@pytest.mark.parametrize("options", [{"where": "cluster <> 9"}, {"derive": {"cluster": "site"}}, {"engine": "duckdb"}])
def test_spelling_survives_expressions(total, tmp_path, options):
    data = DATA.with_columns(
        cluster=pl.format("{}{}", pl.when(cluster > 4).then(pl.lit("00")).otherwise(0), cluster % 4)
    )
    for at, half in enumerate(data.with_columns(site=cluster).partition_by("cluster")):
        half.write_csv(tmp_path / f"{at}.csv")
    pieces = [lcrt_std.read(path, **options) for path in tmp_path.glob("*.csv")]
    assert_same(total(pieces), lcrt_std.fit(DATA, FORMULA))


@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "2.5"],
        ["250.0", "250.00", "401.1"],
        ["1.1", "1.10", "2"],
        ["true", "True", "false"],
        ["\u00e9", "e\u0301", "a"],
    ],
)
@pytest.mark.parametrize("varying", [cluster, pl.int_range(pl.len())], ids=["by cluster", "by row"])
def test_levels_keep_their_spelling(total, levels, varying):
    data = DATA.with_columns(g=(varying % 3).replace_strict(range(3), levels))
    assert_same(total(data.partition_by("g"), WITH_G), lcrt_std.fit(data, WITH_G))


def test_periods_that_count_months(total):
    data = DATA.with_columns(period.replace_strict(range(1, 5), ["2021.1", "2021.2", "2021.9", "2021.10"]))
    assert_same(total(data.partition_by("period")), lcrt_std.fit(data, FORMULA))


def test_accents_and_answers(total):
    data = DATA.with_columns(
        cluster=pl.when(period > 2).then(pl.format("e\u0301{}", cluster)).otherwise(pl.format("\u00e9{}", cluster)),
        g=(pl.col("x1") + 2 * (period > 2)).replace_strict(range(4), ["n", "y", "N", "Y"]),
    )
    expected = lcrt_std.fit(DATA, FORMULA + " + x1")
    assert_same(total(data.partition_by("period"), FORMULA + " + g"), expected)


@pytest.mark.parametrize(
    "other", [pl.col("g").cast(pl.Int8), pl.col("g").cast(pl.Float64), pl.col("g").cast(pl.String)]
)
def test_truth_in_other_types(total, other):
    data = DATA.with_columns(g=pl.col("x1") == 1)
    first, second = halves(data)
    assert_same(total([first, second.with_columns(other)], WITH_G), lcrt_std.fit(data, WITH_G))


def test_times_in_other_types(total):
    data = DATA.with_columns(period.replace_strict({k: datetime(2020, k, 1) for k in range(1, 5)}))
    first, second = halves(data)
    for other in (
        period.dt.date(),
        period.dt.cast_time_unit("ns"),
        period.dt.strftime("%FT%T%.6f"),
        period.dt.strftime("%F"),
    ):
        assert_same(total([first, second.with_columns(other)]), lcrt_std.fit(DATA, FORMULA))
    zoned = period.dt.replace_time_zone("UTC")
    for one, other, message in [
        (period, zoned, "time zone"),
        (zoned, zoned.dt.convert_time_zone("Asia/Tokyo"), "two ways"),
        (period.dt.strftime("%F"), period.dt.strftime("%F %T"), "two ways"),
        (period.dt.date(), period.dt.strftime("%d/%m/%Y"), "two ways"),
        (period, period.dt.month(), "another type"),
        (period.dt.month() / 10, (period.dt.month() / 10).cast(pl.Float32), "two ways"),
    ]:
        with pytest.raises(lcrt_std.DataError, match=message):
            total([first.with_columns(one), second.with_columns(other)])


def test_what_one_part_has_joined_or_dropped_is_refused(total):
    first, second = halves(DATA)
    words = second.with_columns(g=pl.format("g{}", "x1"))
    for levels, message in [
        (["1", "1.0"], "'1', '1.0', which were summed as one"),
        (["1", "N/A"], "'N/A', which is read"),
    ]:
        with pytest.raises(lcrt_std.DataError, match=message):
            total([first.with_columns(g=pl.col("x1").replace_strict([0, 1], levels)), words], WITH_G)


def test_a_part_that_is_all_na_keeps_the_warning(total, tmp_path):
    data = DATA.with_columns(g=(pl.int_range(pl.len()) % 3).replace_strict(range(3), ["EU", "NA", "AS"]))
    for at, piece in enumerate(data.partition_by("g")):
        piece.write_csv(tmp_path / f"{at}.csv")
    result = total(list(tmp_path.glob("*.csv")), WITH_G)
    assert any("'NA' is read as missing" in text for text in result.warnings)
    assert_same(result, lcrt_std.fit(data.filter(pl.col("g") != "NA"), WITH_G))


def test_the_same_part_under_a_name_or_in_other_types():
    formula = FORMULA + " + grade"
    part = lcrt_std.summarize(DATA, formula)
    retyped = (
        period * 1.0,
        cluster.cast(pl.String).str.zfill(2),
        pl.col("grade").cast(pl.String).cast(pl.Enum(["mid", "low", "high"])),
    )
    copies = [lcrt_std.summarize(DATA.with_columns(column), formula) for column in retyped]
    for copy in (*copies, lcrt_std.summarize(DATA, formula, name="January")):
        for pair in ((part, copy), (copy, part)):
            with pytest.raises(lcrt_std.DataError, match="count twice"):
                sum(pair)


@pytest.mark.parametrize("options", [{}, {"weights": "days"}, {"subject": "subject"}])
def test_empty_parts_add_nothing(total, tmp_path, on_engine, options):
    data, formula = trial(cohort=True), FORMULA + " + I(grade == 'low')"
    data.write_csv(tmp_path / "all.csv")
    data.clear().write_csv(tmp_path / "header.csv")
    empty = [data.clear(), tmp_path / "header.csv", lcrt_std.read(tmp_path / "all.csv", where="period > 9")]
    result = total([*empty, data, on_engine(data.clear())], formula, **options)
    assert_same(result, lcrt_std.fit(data, formula, **options))
    assert "A part has no rows, and adds nothing." in result.notes
    with pytest.raises(lcrt_std.DataError, match="No part of the summary has any rows"):
        total(empty, formula, **options)


@pytest.mark.parametrize("origin", [0, 32.9, 1e6])
def test_high_degrees_of_a_value_that_is_constant_in_cells(total, origin):
    data, formula = DATA.with_columns(q=(cluster * 7 + period**3) % 23 + origin), FORMULA + " + poly(q, 4)"
    assert_same(total(data.partition_by("period"), formula), lcrt_std.fit(data, formula))
    with pytest.raises(lcrt_std.ModelError, match="above degree 4"):
        total([data], FORMULA + " + poly(q, 6)")
    with pytest.raises(lcrt_std.ModelError, match="above degree 3"):
        total([data, data.with_columns(pl.col("q", "y") + 1)], formula)


def test_messages_name_the_fault(total, tmp_path):
    arms = DATA.with_columns(pl.col("trt").replace_strict([0, 1], ["B", "A"])).sort("trt").partition_by("trt")
    with pytest.raises(lcrt_std.DataError, match=r"holds A, B in these parts\. None is treated='C'"):
        total(arms, treated="C")
    with pytest.raises(lcrt_std.DataError, match=r"such as 'absent\.parquet'"):
        lcrt_std.fit([tmp_path / "0.parquet", "absent.parquet"], FORMULA)
    with pytest.raises(lcrt_std.DataError, match="A DataFrame cannot be added"):
        lcrt_std.summarize(DATA, FORMULA) + DATA
