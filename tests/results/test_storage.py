import datetime as dt
import json
import os
from dataclasses import dataclass, field, fields, is_dataclass
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, trial

import lcrt_std
from lcrt_std.common.atomic import atomic_path
from lcrt_std.common.encoding import decode, encode
from lcrt_std.reporting.tables import csv_text

CLUSTER, PERIOD, Y = (pl.col(name) for name in ("cluster", "period", "y"))
# Never regenerate this file: it stands for the results that users have already saved.
FORMAT_1 = Path(__file__).with_name("result_format_1.json")


def strict(text):
    return json.loads(text, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))


def assert_same(got, expected):
    assert type(got) is type(expected) or isinstance(expected, np.generic)
    if is_dataclass(expected):
        for one in fields(expected):
            assert_same(getattr(got, one.name), getattr(expected, one.name))
    elif isinstance(expected, list):
        for own, other in zip(got, expected, strict=True):
            assert_same(own, other)
    elif isinstance(expected, pl.DataFrame):
        assert_frame_equal(got, expected, check_exact=True)
    else:
        np.testing.assert_equal(got, expected)


def imputed():
    frame, rng = trial(), np.random.default_rng(1)
    return pl.concat(frame.with_columns(Y + rng.normal(size=len(frame)), copy=k) for k in (1, 2, 3))


DAYS = (PERIOD * 30).cast(pl.Date)
ANALYSES = {
    "one cluster per sequence": lambda: lcrt_std.fit(trial(clusters=4, periods=5), BASE, comparators=True),
    "mixed cohort": lambda: lcrt_std.fit(trial(cohort=True, dropout=0.2), f"{BASE} + (1|cluster)", subject="subject"),
    "pooled and weighted": lambda: lcrt_std.fit(imputed(), BASE, imputation="copy", weights="days"),
    "ratio": lambda: lcrt_std.fit(trial(family="binomial"), BASE, family="binomial", scale="log_odds_ratio"),
    "dates": lambda: lcrt_std.fit(
        trial().with_columns(DAYS, CLUSTER / 2),
        BASE,
        period_order=[dt.date(1970, 1, 1) + dt.timedelta(30 * k) for k in range(5)],
    ),
    "times and text": lambda: lcrt_std.fit(
        trial().with_columns(DAYS.cast(pl.Datetime("ns")), '=é"$' + CLUSTER.cast(pl.String)).rename({"literal": "$"}),
        BASE,
        cluster="$",
        treated=np.int64(1),
    ),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_loaded_result_answers_identically(analysis, tmp_path):
    result = ANALYSES[analysis]()
    result.save(tmp_path / "result.json")
    loaded = lcrt_std.load(tmp_path / "result.json")
    assert_same(loaded, result)
    for method in ("tidy", "arm_means", "period_effects", "replicates", "covariance", "size_tests", "__str__"):
        assert_same(getattr(loaded, method)(), getattr(result, method)())
    assert loaded._repr_html_() == result._repr_html_()

    document = strict((tmp_path / "result.json").read_text())
    assert (document["format"], document["package_version"]) == (1, lcrt_std.__version__)
    assert document["specification"]["formula"] == result.spec.formula
    assert document["design"]["rows"] == result.design.rows
    assert document["warnings"] == result.warnings
    assert document["estimates"] == result.tidy().to_dicts()


def test_every_kind_of_label_survives():
    moment = dt.datetime(2021, 11, 7, 1, 30, fold=1, tzinfo=ZoneInfo("America/New_York"))
    labels = [moment, dt.date(2020, 2, 29), dt.time(8), dt.timedelta(-1, 5), Decimal("1.10"), 2**63 - 1, -np.inf, True]
    table = pl.DataFrame([pl.Series(str(k), [value, None]) for k, value in enumerate(labels)]).with_columns(
        enum=pl.Series(["b", None], dtype=pl.Enum(["b", "a"])),
        category=pl.Series(["b", None], dtype=pl.Categorical),
        nanoseconds=pl.Series([1, 2]).cast(pl.Datetime("ns")),
        single=pl.Series([0.1, np.nan], dtype=pl.Float32),
    )
    for value in (labels, table, {"$": 1, 2: (3, "nan")}, np.array([[np.nan, np.inf], [0.1, -np.inf]])):
        assert_same(decode(strict(json.dumps(encode(value)))), value)


def test_fields_may_be_added_within_a_format():
    @dataclass
    class Later:
        kept: int
        added: list[str] = field(default_factory=list)

    assert decode({"kept": 1, "unknown": 2}, Later) == Later(1)


def test_format_1_still_loads():
    result, printed = lcrt_std.load(FORMAT_1), strict(FORMAT_1.read_text())
    assert result.design.periods[0] == dt.date(1970, 1, 31)
    assert result.design.attendance.people == printed["design"]["attendance"]["people"]
    for name, table in (("estimates", result.tidy()), ("size_tests", result.size_tests())):
        expected = pl.DataFrame(printed[name])
        assert_frame_equal(table.select(expected.columns), expected, check_dtypes=False, rel_tol=1e-9)
    assert printed["warnings"][0][:20] in str(result)


def edited(change):
    document = json.loads(FORMAT_1.read_text())
    change(document)
    return json.dumps(document).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: edited(lambda d: d.update(format=2)), "format 2.*Upgrade"),
        (lambda: edited(lambda d: d.pop("findings")), "--output result.json"),
        (lambda: edited(lambda d: d["findings"].pop("design")), "damaged"),
        (lambda: edited(lambda d: d["findings"]["design"]["clusters"].pop()), "damaged"),
        (lambda: edited(lambda d: d["findings"]["estimates"]["effects"].update(type="object")), "damaged"),
        (lambda: FORMAT_1.read_bytes()[:500], "cut short"),
        (lambda: b"[1]", "not a saved result"),
        (lambda: b"PAR1\xff\x00\x80", "not a saved result"),
    ],
)
def test_files_that_cannot_be_loaded(content, message, tmp_path):
    (tmp_path / "file.json").write_bytes(content())
    with pytest.raises(lcrt_std.DataError, match=message):
        lcrt_std.load(tmp_path / "file.json")


def test_save_replaces_only_when_asked(tmp_path):
    result, path = lcrt_std.load(FORMAT_1), tmp_path / "result.json"
    path.write_text("mine")
    path.chmod(0o600)
    with pytest.raises(lcrt_std.OutputError, match="already exists"):
        result.save(path)
    assert path.read_text() == "mine"
    result.save(path, overwrite=True)
    assert_same(lcrt_std.load(path), result)
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path, True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "file"
    with pytest.raises(lcrt_std.OutputError, match="already exists"), atomic_path(path, False) as temporary:
        temporary.write_text("ours")
        path.write_text("theirs")
    assert [one.read_text() for one in tmp_path.iterdir()] == ["theirs"]


def test_csv_keeps_text_as_text_and_numbers_as_numbers():
    texts = ["=1+1", "+A1", "-2+3", "@x", " =1", "\tx", "-1.5", "a=b", None]
    table = pl.DataFrame({"=name": texts, "number": -1.5}).with_columns(kind=pl.nth(0).cast(pl.Categorical))
    found = pl.read_csv(csv_text(table).encode())
    assert found.columns == ["'=name", "number", "kind"]
    assert found["'=name"].to_list() == found["kind"].to_list() == [f"'{text}" for text in texts[:6]] + texts[6:]
    assert found["number"].to_list() == [-1.5] * 9
