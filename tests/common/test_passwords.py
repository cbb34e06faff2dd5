"""A password reaches no message, traceback or result. Nothing here opens a connection."""

import json
import traceback
from pathlib import Path

import duckdb
import polars as pl
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std import cli
from lcrt_std.cli import job
from lcrt_std.common.redaction import redacted

# Every piece of each password holds XYZ.
ODD = ["XYZ", "XYZ@XYZ", "XYZ/XYZ", "12/XYZ", "XYZ:XYZ#XYZ?XYZ", "XYZ XYZ", "XYZ'XYZ\"XYZ", "XYZ%40é\\XYZ", "XYZ*[XYZ"]
ADDRESSES = [
    *(f"postgres://me:{password}@host.invalid/db" for password in ODD),
    "postgresql+psycopg://me@corp:XYZ@host.invalid:5432/db",
    "redis://:XYZ@host.invalid",
    "https://XYZ@host.invalid/t.csv",
    "me:XYZ@tcp(host.invalid)/db",
    "jdbc:oracle:thin:me/XYZ@host.invalid:1521/db",
    "jdbc:postgresql://host.invalid/db?user=me&password=XYZ&ssl=true",
    "jdbc:sqlserver://host.invalid;user=me;password={XYZ;a=XYZ};encrypt=true",
    "https://host.invalid/t.csv?token=XYZ",
    "https://host.invalid/t.csv?sv=1&sig=XYZ%2FXYZ",
    "s3://bucket/t.parquet?X-Amz-Credential=XYZ&X-Amz-Signature=XYZ&s3_secret_access_key=XYZ/XYZ",
    "md:study?motherduck_token=XYZ.XYZ",
    "host=host.invalid password=XYZ dbname=db",
    "host=host.invalid password = 'XYZ \\' a=XYZ' dbname=db",
    "Driver={ODBC Driver};Server=host.invalid;UID=me;PWD=XYZ XYZ/XYZ;Database=db",
    "AccountName=me;AccountKey=XYZ+XYZ/XYZ==",
]
addresses = pytest.mark.parametrize("address", ADDRESSES)
RESULT = lcrt_std.fit(trial(), BASE)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial().write_csv("trial.csv")


def assert_hidden(action):
    with pytest.raises(lcrt_std.LcrtError) as caught:
        action()
    printed = "".join(traceback.format_exception(caught.value)) + repr(caught.value)
    assert "XYZ" not in printed
    assert "***" in printed


@addresses
@pytest.mark.parametrize("kind", [str, Path])
def test_as_a_path_in_python(address, kind):
    path = kind(address)
    assert_hidden(lambda: lcrt_std.fit(path, BASE))
    assert_hidden(lambda: lcrt_std.impute(lcrt_std.read(path, engine="duckdb"), BASE))
    assert_hidden(lambda: lcrt_std.load(path))
    assert_hidden(lambda: lcrt_std.load_imputed(path))
    assert_hidden(lambda: RESULT.save(kind(f"{address}/r.json")))


@addresses
def test_on_the_command_line(address, capsys):
    fit = ["fit", "trial.csv", "--formula", BASE]
    Path("plans").mkdir()
    Path("plans/in.toml").write_text(f"[data]\npath = {json.dumps(address)}\n[analysis]\nformula = '{BASE}'")
    lines = [
        [address],
        ["fit", address, "--formula", BASE],
        ["run", address],
        ["run", "plans/in.toml"],
        ["simulate", "--output", address + "/t.csv"],
        [*fit, address],
        [*fit, f"--url={address}"],
        [*fit, "--password", "XYZ"],
        [*fit, "--token=XYZ"],
        [*fit, "--family", address],
        [*fit, "--cluster", address],
        [*fit, "--output", address + "/r"],
        [*fit, "--output", address + "/r.duckdb"],
        [*fit, "--report", address + "/r.html"],
    ]
    for line in lines:
        assert cli.main(line) not in (0, cli.DEFECT), line
        assert "XYZ" not in "".join(capsys.readouterr()), line


@addresses
@pytest.mark.parametrize("padding", [0, 555])
def test_in_an_engines_error(address, padding):
    class Failing:
        def __arrow_c_stream__(self, requested_schema=None):
            raise OSError(f"{'.' * padding} Unable to connect to {address}")

    with pytest.raises(lcrt_std.DataError, match="Unable to") as caught:
        lcrt_std.fit(Failing(), BASE)
    assert "XYZ" not in "".join(traceback.format_exception(caught.value))


def test_in_a_query():
    duckdb.connect("study.duckdb").close()
    query = f"SELECT '{ADDRESSES[0]}' FROM FROM"
    assert_hidden(lambda: lcrt_std.fit(lcrt_std.read("study.duckdb", query=query), BASE))


def test_in_a_defect(monkeypatch, capsys):
    monkeypatch.setattr(job, "fit", lambda *_, **__: {}[ADDRESSES[0]])
    assert cli.main(["fit", "trial.csv", "--formula", BASE]) == cli.DEFECT
    assert "KeyError: 'postgres://me:***@host.invalid/db'" in capsys.readouterr().err


def test_in_a_result():
    trial().with_columns(origin=pl.lit("clinic")).write_csv("trial.csv")
    result = lcrt_std.fit(lcrt_std.read("trial.csv", where=f"origin <> '{ADDRESSES[0]}'"), BASE)
    result.save("result.json")
    for text in (str(result), result.report(), Path("result.json").read_text()):
        assert "XYZ" not in text
        assert "me:***@host.invalid" in text


@pytest.mark.parametrize(
    "text",
    [
        "Only rows where pwd=1 AND pass = 0 AND token=2 are used.",
        "log(sig) is -inf where sig = 0, in cluster 1.",
        "No file is read from the partition key=3.",
        "'postgres://me@host.invalid:5432/db?sslmode=require' is not a local file.",
        r"C:\Users\me@corp\trial.csv and C:/Users/me@corp/t.csv",
        "y ~ trt:x1 + (1|cluster:period) at 2021-01-01 10:30:00",
        "There is no column 'password'. The columns are a, b.",
    ],
)
def test_other_text_is_unchanged(text):
    assert redacted(text) == text
