"""What expressions mean: R's operators, numbers, dates and period names, from each kind of source."""

import datetime
from datetime import date

import duckdb
import polars as pl
import pytest
from support import BASE, assert_agree, read_all, trial

import lcrt_std
from lcrt_std import LcrtError, read
from lcrt_std.cli import main
from lcrt_std.errors import Notes
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import Request
from lcrt_std.sources.values.expressions import apply_expressions, parse_expressions

T, F = True, False


@pytest.fixture(params=["csv polars", "large.csv duckdb", "duckdb duckdb"])
def computed(request, tmp_path, monkeypatch):
    """The values of an expression on some columns, of which `period` is the period."""
    kind, engine = request.param.split()
    if "large" in kind:
        monkeypatch.setattr(decoding, "SMALL", 10)

    def compute(sql, notes=None, **columns):
        frame, path = pl.DataFrame(columns).with_row_index("id"), tmp_path / f"{len(list(tmp_path.iterdir()))}x.{kind}"
        if kind == "duckdb":
            with duckdb.connect(path) as connection:
                connection.from_arrow(frame.to_arrow()).create("rows")
        else:
            frame.write_csv(path)
        needs = {"period": "label"} if "period" in columns else {}
        source = read(path, derive={"new": sql}, engine=engine)
        return read_all(source, notes or Notes(), needs).sort("id")["new"].to_list()

    return compute


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("age >= 18 & age < 65", [F, T, F, None]),
        ("age < 18 | age > 65 & sex == 'M'", [T, F, F, None]),
        ("sex == 'M' || age < 18", [T, T, F, T]),
        ("smoker & age > 18", [F, F, T, F]),
        ("smoker | !smoker", [T, T, T, T]),
        ("~missing(age) && age ~= 40", [T, F, T, F]),
        ("!age %in% c(10, 70)", [F, T, F, T]),
        ('sex %in% c("F", "X")', [T, F, T, F]),
        ("2 * smoker %in% 1:3", [2, 0, 2, 0]),
        ("ifelse(age > 18, 1, 0)", [0, 1, 1, None]),
        ("sex || '-' || age = 'M-40' || smoker = 1", [T, T, T, None]),
        ("age & 8 = 8", [T, T, F, None]),
        ("-smoker^2", [-1, 0, -1, 0]),
        ("age - avg(age)", [-30, 0, 30, None]),
        ("lag(age IGNORE NULLS) OVER (ORDER BY id DESC)", [40, 70, None, None]),
        ("printf('%s%03d', sex, age)", ["F010", "M040", "F070", None]),
        ("CAST(age / 25 AS TINYINT) * 200", [0, 200, 400, None]),
        ("round(age / 4)", [2, 10, 18, None]),
        ("(age + 9) / 49 = 1", [F, T, F, None]),
        ("smoker / smoker > 0", [T, None, T, None]),
        ("ln(age - 40)", [None, -float("inf"), pytest.approx(3.4011973816621555), None]),
    ],
)
def test_logic_and_numbers(computed, sql, expected):
    assert computed(sql, age=[10, 40, 70, None], sex=["F", "M", "F", "M"], smoker=[1, 0, 1, 0]) == expected


def test_narrow_types_neither_wrap_nor_round(computed):
    small, unsigned = pl.Series([100, -128], dtype=pl.Int8), pl.Series([0, 3], dtype=pl.UInt8)
    assert computed("a * 30 + (b - 4)", a=small, b=unsigned) == [2996, -3841]
    assert computed("a * a * a", a=[10**17, 2]) == [pytest.approx(1e51), 8]
    assert computed("a * 1000 + 1 > a * 1000", a=[10**17, 2]) == [T, T]
    lowest = pl.Series([-(2**63), 1])
    assert computed("-a > 0 & abs(a) > 0 & a * -1 > 0 & a // -1 > 0", a=lowest) == [T, F]
    assert computed("dose <= 0.1", dose=pl.Series([0.1, 0.2], dtype=pl.Float32)) == [T, F]


@pytest.mark.parametrize(
    ("sql", "expected", "words"),
    [
        ("log(a)", [2, 1], "ln()"),
        ("a & b", [4, 2], "bits"),
        ("a || b", ["1004", "103"], "write OR"),
        ("b == 3 | 5", [T, T], "write IN"),
        ("word < 'm'", [T, F], "by its characters"),
        ("day >= 'Mar 2021'", [F, T], "first day"),
    ],
)
def test_a_doubtful_meaning_warns(computed, sql, expected, words):
    notes = Notes()
    found = computed(sql, notes, a=[100, 10], b=[4, 3], word=["ash", "oak"], day=["2021-02-28", "2021-03-01"])
    assert [str(value) for value in found] == [str(value) for value in expected] or found == expected
    assert words in " ".join(notes.warnings)


@pytest.mark.parametrize(
    "case",
    [
        "15/12/2023|01/02/2024|13/02/2024",
        "12/15/2023|1/20/2024|2/1/2024",
        "01/12/2023|01/01/2024|01/02/2024",
        "01DEC2023|01JAN2024|01FEB2024",
        "Dec 1, 2023|Jan 2nd, 2024|Apr 3rd, 2024",
        "2021-12-01T23:00:00+02:00|2021-12-01T22:00:00Z|2021-12-01T18:00:00-05:00",
        "13/12/2023 9:30 AM|13/12/2023 12:15 PM|13/12/2023 1:00 PM",
        "2023-12-13 9:30 AM|2023-12-13 12:15|2023-12-13 01:00 PM",
        "Nov-21|Dec-21|Jan-22",
        "11.2021|12.2021|1.2022",
        "2021-9|2021-10|2022-1",
        "Q4 2015|Q1 2016|Q2 2016",
        "2021-W9|2021-W10|2022-W1",
        "Nov|Dec|Jan",
        "period 9|period 10|period 11",
        "baseline|6 weeks|3 months",
    ],
)
def test_periods_compare_in_time(computed, case):
    first, second, third = names = case.split("|")
    tests = [
        "period >= start",
        f"period > '{second}'",
        f"period BETWEEN '{first}' AND start",
        f"greatest(period, start) IN ('{third}')",
        "min(period) OVER () = period",
        "dense_rank() OVER (ORDER BY period) = 2",
    ]
    sql = " || ".join(f"CASE WHEN {test} THEN 'y' ELSE 'n' END" for test in tests)
    assert computed(sql, period=names, start=[second] * 3) == ["nnynyn", "ynynny", "yynynn"]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("date_trunc('quarter', visit)", [date(2020, 10, 1), date(2021, 1, 1)]),
        ("date_trunc('month', live)", [date(2021, 2, 1), None]),
        ("year(visit) * 100 + month(visit) + quarter(visit) / 10", [202012.4, 202103.1]),
        ("CAST(visit AS DATE) + INTERVAL 2 MONTH", [date(2021, 2, 28), date(2021, 5, 2)]),
        ("visit - live", [-32, None]),
        ("date_diff('month', live, visit)", [-2, None]),
        ("visit + 30 >= coalesce(live, '2099-01-01')", [F, F]),
        ("visit IN ('2021-03-02', '5 May 2021')", [F, T]),
        ("visit >= DATE '2021-01-01'", [F, T]),
        ("strftime(visit, '%Y-%m')", ["2020-12", "2021-03"]),
        ("CASE WHEN stop = 'never' THEN FALSE ELSE visit > stop END", [F, T]),
        ("stop <> 'never' & visit > stop", [F, T]),
        ("TRY_CAST(stop AS DATE)", [None, date(2021, 1, 15)]),
    ],
)
def test_text_dates_are_dates(computed, sql, expected):
    columns = {"visit": ["31/12/2020", "02/03/2021"], "live": ["01/02/2021", None], "stop": ["never", "15 Jan 2021"]}
    # The visits show that the day comes first.
    assert computed(sql, period=columns["visit"], **columns) == expected


@pytest.mark.parametrize(
    ("sql", "period", "words"),
    [
        ("period >= start", ["01/02/2024", "02/01/2024"], "could be 2024-02-01 or 2024-01-02"),
        ("month(period)", ["01/02/2024", "01/03/2024"], "strptime"),
        ("period > '2024-01-15'", ["01/02/2024", "01/03/2024"], "could be"),
        ("year(period)", ["13/02/2024", "02/13/2024"], "different orders"),
        ("period >= start", ["2024-01-01", "never"], "'never', which is not a date"),
        ("period >= start", ["Jan", "Apr", "Jul", "Oct"], "order in time"),
        ("period >= 'Summer'", ["Spring", "Summer", "Autumn"], "order in time"),
        ("period > 1", ["P1", "P2"], "'P.', which is not a number"),
        ("date(period) > 2021-03-01", ["2021-01-01", "2021-06-01"], "single quotes"),
        ("period - start", ["2021Q1", "2021Q2"], "date_diff"),
        ("period > 11.2021", ["11.2021", "1.2022"], "may be a month"),
        ("period > 2021.9", ["2021.9", "2021.10"], "may be a month"),
        ("1 < period < 3", [1, 2], "chains comparisons"),
    ],
)
def test_what_is_ambiguous_is_an_error(computed, sql, period, words):
    with pytest.raises(LcrtError, match=words):
        computed(sql, period=period, start=period[::-1])


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("kind", ["parquet", "arrow"])
@pytest.mark.parametrize(
    ("levels", "where"),
    [(["1", "2", "3", "10"], "period > 1"), (["thaw", "bloom", "heat", "frost"], "period >= 'bloom'")],
)
def test_factors_compare_by_their_numerals_or_levels(tmp_path, engine, kind, levels, where):
    rows, path = trial(periods=4), tmp_path / f"trial.{kind}"
    frame = rows.with_columns(pl.col("period").replace_strict(range(1, 5), levels, return_dtype=pl.Enum(levels)))
    (frame.write_parquet if kind == "parquet" else frame.write_ipc)(path)
    expected = lcrt_std.fit(rows.filter(pl.col("period") > 1), BASE)
    assert_agree(lcrt_std.fit(read(path, where=where, engine=engine), BASE), expected)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_a_time_with_a_zone_is_cut_by_its_own_clock(tmp_path, engine, kind):
    times = pl.Series([datetime.datetime(2021, 4, 1, 0, 30)]).dt.replace_time_zone("Asia/Tokyo")
    frame, path = pl.DataFrame({"seen": times}), tmp_path / f"times.{kind}"
    (frame.write_parquet if kind == "parquet" else frame.write_ipc)(path)
    derive = {"month": "month(seen)", "before": "seen < '2021-03-31T16:00:00Z'"}
    assert read_all(read(path, derive=derive, engine=engine), Notes()).select(*derive).row(0) == (4, True)


@pytest.mark.parametrize("order", [[11, 12, 1], ["thaw", "bloom", "heat"]])
def test_a_given_order_of_periods_decides(order):
    def treated(start):
        request, notes = Request({"period": "label"}, orders={"period": order}), Notes()
        opened = open_any(pl.DataFrame({"period": order, "start": [start] * 3}), request, notes)
        expressions = parse_expressions(read("trial.csv", derive={"trt": "period >= start"}))
        return apply_expressions(opened, expressions, request, notes).native.collect()["trt"]

    assert treated(order[1]).to_list() == [F, T, T]
    with pytest.raises(LcrtError, match="not in period_order"):
        treated(order[1] * 2)


def test_a_replaced_column_still_shows_that_the_day_is_first(tmp_path):
    (tmp_path / "t.csv").write_text("visit,live\n25/01/2021,01/02/2021\n")
    notes, derive = Notes(), {"visit": "CAST(visit AS DATE)", "live": "CAST(live AS DATE)"}
    assert read_all(read(tmp_path / "t.csv", derive=derive), notes)["live"].item() == date(2021, 2, 1)
    assert "day first, like the dates in column 'visit'" in " ".join(notes.remarks)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %I:%M %p"])
def test_more_times_than_can_be_listed(computed, form):
    times = pl.Series([datetime.datetime(2020, 12, 25) + datetime.timedelta(minutes=7 * k) for k in range(10_100)])
    assert computed("CAST(seen AS TIMESTAMP)", seen=times.dt.strftime(form)) == times.to_list()


def test_a_collation_does_not_change_a_comparison(tmp_path):
    with duckdb.connect(tmp_path / "sites.duckdb") as connection:
        connection.execute("CREATE TABLE t (site VARCHAR COLLATE NOCASE); INSERT INTO t VALUES ('a'), ('A')")
    assert read_all(read(tmp_path / "sites.duckdb", where="site = 'a'"), Notes())["site"].to_list() == ["a"]


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize(("unit", "months"), [("month", 1), ("quarter", 3)])
def test_from_visit_dates_to_periods_on_the_command_line(tmp_path, capsys, engine, unit, months):
    """Clusters go live on a period's first day, part-way through one, or never."""

    def day(period, number):
        year, month = divmod(10 + (period - 1) * months - 1, 12)
        return f"{number:02}/{month + 1:02}/{2020 + year}"

    rows = trial(periods=5, clusters=12).with_row_index("id")
    starts = {cluster: (2 + at % 4, 1 + 9 * (at % 2)) for at, cluster in enumerate(rows["cluster"].unique().sort()[2:])}
    visits = [day(period, 1 + at % 28) for at, period in enumerate(rows["period"])]
    live = [f"{day(*starts[cluster])} 08:00" if cluster in starts else None for cluster in rows["cluster"]]
    registry = rows.drop("period", "trt").with_columns(visit=pl.Series(visits), go_live=pl.Series(live))
    registry.write_csv(tmp_path / "registry.csv")
    cells = [(period, *starts.get(cluster, (99, 1))) for cluster, period in rows.select("cluster", "period").rows()]
    clean = rows.with_columns(trt=pl.Series([period >= start for period, start, _ in cells]))
    clean = clean.filter(pl.Series([period != start or number == 1 for period, start, number in cells]))
    flags = [
        f"--derive=period=date_trunc('{unit}', visit)",
        "--derive=trt=go_live IS NOT NULL AND period >= date(go_live)",
        f"--where=go_live IS NULL OR trt OR period < date_trunc('{unit}', go_live)",
    ]
    command = ["fit", str(tmp_path / "registry.csv"), "--formula", BASE, "--engine", engine, "--format", "csv"]
    assert main([*command, *flags]) == 0
    found = pl.read_csv(capsys.readouterr().out.encode())
    expected = lcrt_std.fit(clean, BASE).tidy()
    assert len(clean) < len(rows)
    for column in ("estimate", "se"):
        assert found[column].to_list() == pytest.approx(expected[column].to_list())
