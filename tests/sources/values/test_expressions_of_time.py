"""Order, units and spellings of time in expressions, and the habits of R and Stata."""

from datetime import date, timedelta

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet
from support import ROOT, read_all

from lcrt_std import LcrtError, read
from lcrt_std.errors import Notes

T, F = True, False
TIMES = ROOT / "tests/sources/formats/packages/times.rds"


@pytest.fixture(params=["polars", "duckdb"])
def computed(request, tmp_path):
    """An expression's values on a file or on some columns, and its warnings."""

    def compute(sql, path=None, before=None, **columns):
        if path is None:
            path = tmp_path / "rows.parquet"
            pl.DataFrame(columns).write_parquet(path)
        notes = Notes()
        source = read(path, derive={**(before or {}), "new": sql}, engine=request.param)
        return read_all(source, notes).sort("id")["new"].to_list(), " ".join(notes.warnings)

    return compute


@pytest.mark.parametrize("visits", [["28/01/2021", "21/02/2021", "07/04/2021"], ["Q4 2015", "Q2 2016", "Q1 2017"]])
@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        *((f"{name}(id, visit)", 1) for name in ("arg_min", "argmin", "min_by", "arg_min_null")),
        *((f"{name}(id, visit) OVER ()", 3) for name in ("arg_max", "argmax", "max_by", "arg_max_nulls_last")),
        ("arg_min(id, (visit, id))", 1),
        ("arg_min(id, visit ORDER BY id)", 1),
        ("arg_min(id, visit, 2)[1]", 1),
        ("arg_min(id, visit) FILTER (WHERE id > 1)", 2),
        ("first(id ORDER BY visit)", 1),
        ("first(id ORDER BY (visit, id))", 1),
        ("string_agg(id, '-' ORDER BY visit DESC)", "3-2-1"),
        ("min(DISTINCT visit) = first(visit ORDER BY id)", T),
        ("quantile_disc(visit, 0) = first(visit ORDER BY id)", T),
    ],
)
def test_aggregates_order_in_time(computed, visits, sql, expected):
    assert computed(sql, id=[1, 2, 3], visit=visits)[0] == [expected] * 3


def test_a_list_of_text_is_sorted_with_a_warning(computed):
    assert "by its characters" in computed("list_min([a, a])", id=[1], a=["28/01/2021"])[1]


@pytest.mark.parametrize("units", [["s"], ["ms"], ["us"], ["ns"], ["s", "ms"], ["ns", "s"]])
def test_parquet_durations(computed, tmp_path, units):
    for at, unit in enumerate(units):
        stays = pa.array([timedelta(days=3, hours=12), timedelta(days=40), None], pa.duration(unit))
        parquet.write_table(pa.table({"id": [3 * at, 3 * at + 1, 3 * at + 2], "stay": stays}), tmp_path / f"{at}.pq")
    assert computed("stay", tmp_path)[0] == [3.5, 40, None] * len(units)
    assert computed("stay >= INTERVAL 14 DAY", tmp_path)[0] == [F, T, None] * len(units)


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        # Visits are 7, 14 and 21 days after the start. weeks is 2, and hours is 336.
        *((f"visit >= start + {wash}", [F, T, T]) for wash in ("weeks", "hours", "copy", "coalesce(weeks, 0)")),
        *((f"{gap} >= {wash}", [F, T, T]) for gap in ("visit - start", "gap") for wash in ("weeks", "hours")),
        ("visit - weeks = start", [F, T, F]),
        ("visit - start - weeks", [-7, 0, 7]),
        ("(visit - start) / weeks", [0.5, 1, 1.5]),
        ("start + (weeks + 1) = visit", [F, F, T]),
        ("weeks = hours AND weeks = INTERVAL 14 DAY AND weeks = 2", [T, T, T]),
        ("date(month)", [date(2020, 12, 1), date(2021, 1, 1), date(2021, 2, 1)]),
        ("date(quarter)", [date(2020, 10, 1), date(2021, 1, 1), None]),
        ("quarter - 0.25", [2020.5, 2020.75, None]),
        ("month >= 2021 AND month < start", [F, T, F]),
    ],
)
def test_r_units(computed, sql, expected):
    assert computed(sql, TIMES, {"copy": "weeks", "gap": "visit - start"}) == (expected, "")


@pytest.mark.parametrize("sql", ["start + 2 * weeks", "(visit - start) * 2 > weeks"])
def test_a_unit_that_is_lost_brings_a_warning(computed, sql):
    assert "mixes times in days, weeks" in computed(sql, TIMES)[1]


def test_stata_calendars_and_labels(computed, tmp_path):
    formats = {"m": "%tmCCYY-NN", "q": "%tq", "h": "%th", "w": "%tw", "d": "%tdDD/NN/CCYY"}
    rows = pd.DataFrame({"id": [1, 2], "m": [733, -1], "q": [245, -1], "h": [123, -1], "w": [3173, -1], "d": [366, -1]})
    path, labels = tmp_path / "a.dta", {"id": {1: "Control", 2: "Intervention"}}
    pyreadstat.write_dta(rows, path, variable_format=formats, variable_value_labels=labels)
    assert {name: list(map(str, computed(f"date({name})", path)[0])) for name in formats} == {
        "m": ["2021-02-01", "1959-12-01"],
        "q": ["2021-04-01", "1959-10-01"],
        "h": ["2021-07-01", "1959-07-01"],
        "w": ["2021-01-08", "1959-12-24"],
        "d": ["1961-01-01", "1959-12-31"],
    }
    with pytest.raises(LcrtError, match="holds months, so - has no clear unit"):
        computed("date(d) - m", path)
    for sql, expected in {
        "m - 1": [732, -2],
        "m - 3 * q": [-2, 2],
        "d + 1": [367, 0],
        "m >= 733": [T, F],
        "m >= '733'": [T, F],
        "m >= max(m) OVER ()": [T, F],
        "m >= '2021-02-01'": [T, F],
        "m = '2021-02'": [T, F],
        "m < DATE '2021-02-01'": [F, T],
        "m > q": [F, T],
        "year(w)": [2021, 1959],
        "DATE '1961-01-03' - d": [2, 369],
    }.items():
        assert computed(sql, path)[0] == expected, sql
    assert computed("copy >= '2021-02-01'", path, {"copy": "m"})[0] == [T, F]
    for sql in ("m - 1 >= '2021-01-01'", "m - 1 >= DATE '2021-01-01'", "DATE '2021-01-01' - m"):
        with pytest.raises(LcrtError):
            computed(sql, path)
    for sql in ("id = 'Intervention'", "id IN ('intervention')"):
        with pytest.raises(LcrtError, match="is the label of 2"):
            computed(sql, path)


@pytest.mark.parametrize("kind", [int, float])
def test_dates_written_as_numbers(computed, kind):
    columns = {"id": [1, 2], "k": [kind(20210131), kind(20210301)], "g": [20210101] * 2, "n": [20210101, 20219999]}
    for sql in ("k >= '2021-03-01'", "k = '2021-03-01'", "k BETWEEN '2021-02-01' AND '2021-03-31'"):
        assert computed(sql, **columns) == ([F, T], "")
    assert "write date(k)" in computed("k - g", **columns)[1]
    assert computed("date(k) - date(g)", **columns) == ([30, 59], "")
    assert not computed("n - id", **columns)[1]


@pytest.mark.parametrize("sql", ["k >= 2021-03-01", "k - 2021-3-1", "k IN (2021 - 03 - 01)", "k > 15/03/2021"])
def test_a_date_without_quotes(sql):
    with pytest.raises(LcrtError, match="arithmetic and not a date"):
        read("any.csv", where=sql)


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("x^3^2", [512, None]),
        ("(x^3)^2", [64, None]),
        ("-x^-1^2", [-0.5, None]),
        ("x^2^1^3", [4, None]),
        ("x + 2021 - 30 - 40", [1953, None]),
        ("ifelse(id = 1, NA, id)", [None, 2]),
        ("x %in% c(1, NA)", [F, T]),
        ("inlist(x, 1)", [F, None]),
        ("mod(-7, x)", [-1, None]),
        ("round(x / 3, 1.0)", [0.7, None]),
    ],
)
def test_habits_of_r_and_stata(computed, sql, expected):
    assert computed(sql, id=[1, 2], x=[2, None]) == (expected, "")


def test_a_column_called_na(computed):
    assert computed("NA", id=[1], NA=[140]) == ([140], "")
    assert "write NULL" in computed("NA", id=[1], Na=[140])[1]


@pytest.mark.parametrize("digits", ["0.1", "1 / 10", "id / 10"])
def test_round_takes_no_step(computed, digits):
    with pytest.raises(LcrtError, match=r"round\(x / 0.1\) \* 0.1"):
        computed(f"round(id, {digits})", id=[1])
