"""Databases, standard input, explain and the log of scans. PostgreSQL runs when LCRT_TEST_POSTGRES holds a URL."""

import gzip
import importlib
import io
import json
import logging
import os
import re
import socket
import sqlite3
import subprocess
import sys
import traceback
import uuid
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, urlsplit

import duckdb
import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import cli
from lcrt_std.sources.engines.backends import DuckDB
from lcrt_std.sources.engines.purposes import PURPOSES, UNKNOWN
from lcrt_std.sources.engines.scan_log import observed
from lcrt_std.sources.formats.addresses import with_secrets

FRAME = trial()
EXPECTED = lcrt_std.fit(FRAME, BASE)
PASSWORD = "XYZ p@/:+#%41'XYZ"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TRIAL_PASSWORD", PASSWORD)


@pytest.fixture
def run(capsys):
    def run_command(command, source, *flags, formula=BASE, code=0):
        status = cli.main([command, source, *(["--formula", formula] if command != "run" else []), *flags])
        printed = capsys.readouterr()
        assert status == code, printed.err
        assert "XYZ" not in printed.out + printed.err
        return printed

    return run_command


def write_plan(data, output="files = ['r.json']"):
    Path("plans").mkdir()
    entries = "\n".join(f"{key} = {json.dumps(value)}" for key, value in data.items())
    Path("plans/plan.toml").write_text(f"[data]\n{entries}\n[analysis]\nformula = '{BASE}'\n[output]\n{output}")
    return "plans/plan.toml"


@pytest.fixture(scope="module")
def postgres():
    """The URL of a user who may select from one table and create nothing, not even a temporary view."""
    if not (url := os.environ.get("LCRT_TEST_POSTGRES")):
        pytest.skip("LCRT_TEST_POSTGRES is not set")
    import psycopg
    from psycopg import sql

    name, server = f"reader_{uuid.uuid4().hex}", urlsplit(url)
    with psycopg.connect(url, autocommit=True) as admin:
        admin.execute(sql.SQL(f"CREATE ROLE {name} LOGIN PASSWORD {{}}").format(PASSWORD))
        admin.execute(f"ALTER ROLE {name} SET default_transaction_read_only = on")
        admin.execute(f"CREATE DATABASE {name}")
        admin.execute(f"REVOKE TEMPORARY ON DATABASE {name} FROM PUBLIC")
        with psycopg.connect(url, dbname=name) as owner:
            owner.execute(
                "CREATE SCHEMA trial; CREATE TYPE grade AS ENUM ('low', 'mid', 'high'); CREATE TABLE trial.closed (); "
                "CREATE TABLE trial.visits (cluster int, period int2, trt int, y float8, x1 numeric(4, 1), x2 float8, "
                f"grade grade); GRANT USAGE ON SCHEMA trial TO {name}; GRANT SELECT ON trial.visits TO {name}"
            )
            with owner.cursor().copy("COPY trial.visits FROM STDIN (FORMAT csv)") as copy:
                rows = FRAME.select("cluster", "period", "trt", "y", "x1", "x2", "grade")
                copy.write(rows.write_csv(include_header=False))
        yield f"postgresql://{name}:${{TRIAL_PASSWORD}}@{server.hostname}:{server.port}/{name}"
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
        admin.execute(f"DROP ROLE {name}")


def test_a_plan_runs_on_postgres_as_a_read_only_user(postgres):
    plan = write_plan({"path": postgres, "table": "trial.visits"}, "files = ['r.json', 'r.csv', 'r.txt']")
    done = subprocess.run([sys.executable, "-m", "lcrt_std", "run", plan, "-vv"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = lcrt_std.load("plans/r.json")
    assert_agree(result, EXPECTED)
    assert result.provenance.fingerprint == EXPECTED.provenance.fingerprint
    (found,) = result.provenance.inputs
    assert (found.location, found.table) == (postgres.replace("${TRIAL_PASSWORD}", "***"), "trial.visits")
    assert f"main scan on ibis: {len(FRAME)} rows grouped" in done.stderr
    assert 'FROM "trial"."visits"' in done.stderr
    assert "XYZ" not in done.stdout + done.stderr + "".join(file.read_text() for file in Path("plans").iterdir())


def test_a_query_on_postgres_from_a_url_in_a_variable(postgres, run, monkeypatch):
    monkeypatch.setenv("TRIAL_URL", postgres.replace("${TRIAL_PASSWORD}", quote(PASSWORD, safe="")))
    query = "SELECT * FROM trial.visits WHERE grade::text NOT LIKE 'l%'; -- no low grades"
    run("fit", "${TRIAL_URL}", "--query", query, "-o", "r.json", formula=f"{BASE} + grade")
    assert_agree(lcrt_std.load("r.json"), lcrt_std.fit(FRAME.filter(pl.col("grade") != "low"), f"{BASE} + grade"))
    assert "XYZ" not in Path("r.json").read_text()
    assert "SUM(" in run("explain", "${TRIAL_URL}", "--table", "trial.visits").out


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--table", "trial.visit"], 1, "Did you mean 'visits'"),
        (["--query", "SELECT * FROM trial.closed"], 1, "permission denied"),
        (["--query", "SELECT nothing FROM trial.visits"], 1, '"nothing" does not exist'),
        (["--query", "SELECT y, y FROM trial.visits"], 2, "two columns the name 'y'"),
        (["--query", "SELECT (1"], 2, "not valid SQL"),
        (["--query", "DELETE FROM trial.visits"], 2, "single SELECT"),
        (["--query", "SELECT 1; SELECT 2"], 2, "single SELECT"),
        (["--query", "WITH gone AS (DELETE FROM trial.visits RETURNING *) SELECT * FROM gone"], 2, "single SELECT"),
        (["--table", "trial.visits", "--where", "y > 0"], 2, "where= (--where) does not apply"),
        (["--table", "trial.visits", "--derive", "z=y"], 2, "derive= (--derive) does not apply"),
        (["--table", "trial.visits", "--output-table", "effects"], 2, "--output-table needs a database"),
        ([], 1, "say what to read"),
    ],
)
def test_postgres_refusals(postgres, run, flags, code, words):
    assert words in run("fit", postgres, *flags, code=code).err


def test_a_driver_that_quotes_the_secret_on_postgres(postgres):
    with pytest.raises(lcrt_std.DataError, match=r"sslmode.*\*\*\*") as caught:
        lcrt_std.fit(lcrt_std.read(postgres + "?sslmode=${TRIAL_PASSWORD}", table="trial.visits"), BASE)
    assert "XYZ" not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None


def test_secrets_come_from_the_environment_alone(run, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        server = f"127.0.0.1:{unused.getsockname()[1]}/db"
        url, _ = with_secrets(f"postgres://me:${{TRIAL_PASSWORD}}@{server}")
        assert urlsplit(url).password == quote(PASSWORD, safe="")
        monkeypatch.setenv("TRIAL_URL", f"postgres://me:XYZ/XYZ@{server}")
        for address, code, words in [
            (f"postgres://me:XYZ@{server}", 2, "environment variable"),
            (f"postgres://me@{server}?password=XYZ", 2, "environment variable"),
            (f"postgres://me:${{TRIAL_UNSET}}@{server}", 2, "TRIAL_UNSET is not set"),
            ("${TRIAL_URL}", 2, "Percent-encode"),
            (f"postgres://me:${{TRIAL_PASSWORD}}@{server}", 1, "Check the URL|pip install"),
        ]:
            assert re.search(words, run("fit", address, "--table", "t", code=code).err)


def test_sqlite_beside_a_plan(run):
    pytest.importorskip("ibis")
    plan = write_plan({"path": "sqlite://study.db", "query": "SELECT * FROM visits WHERE days > 20"})
    assert "No file matches" in run("run", plan, code=1).err
    assert not Path("plans/study.db").exists()
    with closing(sqlite3.connect("plans/study.db")) as connection:
        FRAME.to_pandas().to_sql("visits", connection, index=False)
    before = Path("plans/study.db").read_bytes()
    run("run", plan)
    assert_agree(lcrt_std.load("plans/r.json"), lcrt_std.fit(FRAME.filter(pl.col("days") > 20), BASE))
    assert lcrt_std.fit("plans/study.db", BASE).provenance.fingerprint == EXPECTED.provenance.fingerprint
    assert "does not apply to a SQLite" in run("fit", "plans/study.db", "--where", "y > 0", code=2).err
    assert "not a DuckDB" in run("fit", "plans/study.db", "--output-table", "effects", code=4).err
    assert Path("plans/study.db").read_bytes() == before


def pipe(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))


@pytest.mark.parametrize("form", ["csv", "gzip", "ndjson", "parquet", "ipc_stream"])
def test_standard_input(form, run, monkeypatch):
    content = io.BytesIO()
    getattr(FRAME.rename({"trt": "phase"}), f"write_{form.replace('gzip', 'csv')}")(content)
    pipe(monkeypatch, gzip.compress(content.getvalue()) if form == "gzip" else content.getvalue())
    run("fit", "-", "--derive", "trt=phase > 0", "-o", "r.json")
    result = lcrt_std.load("r.json")
    assert_agree(result, EXPECTED)
    assert result.provenance.inputs[0].location == "standard input"


def test_a_real_pipe_into_a_plan_leaves_no_copy(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    command = [sys.executable, "-m", "lcrt_std", "run", write_plan({"path": "-"})]
    subprocess.run(command, input=FRAME.write_csv().encode(), env=os.environ | {"TMPDIR": str(temporary)}, check=True)
    assert_agree(lcrt_std.load("plans/r.json"), EXPECTED)
    assert list(temporary.iterdir()) == []


def test_other_commands_on_standard_input(run, monkeypatch):
    pipe(monkeypatch, b"")
    assert "Standard input is empty" in run("check", "-", code=1).err
    pipe(monkeypatch, FRAME.write_csv().encode())
    run("summarize", "-", "-o", "sums.parquet")
    pipe(monkeypatch, Path("sums.parquet").read_bytes())
    assert json.loads(run("fit", "-", "--format", "json").out)["provenance"]["rows"] == len(FRAME)


@pytest.fixture
def sent_to_duckdb(monkeypatch):
    """Each query that DuckDB runs, on a cohort in study.duckdb."""
    frame = trial(cohort=True, family="binomial", dropout=0.1)
    with duckdb.connect("study.duckdb") as connection:
        connection.from_arrow(frame.to_arrow()).create("visits")
    queries, collect = [], DuckDB._collect

    def recorded(backend, native):
        queries.append(native.sql_query())
        return collect(backend, native)

    monkeypatch.setattr(DuckDB, "_collect", recorded)
    return queries


def test_explain_stops_at_the_main_scan_and_foresees_the_rest(sent_to_duckdb, run):
    flags = ["duckdb://study.duckdb", "--family", "binomial"]
    shown = run("explain", *flags).out
    prepared = sent_to_duckdb.copy()
    assert re.findall(r"^Query \d+: (.*)", shown, re.MULTILINE) == ["first rows", "main scan"]
    assert len(prepared) == 1 and "ONE ROW A PERSON" in shown
    assert "ONE ROW A PERSON" not in run("explain", *flags, "--aggregates-only").out

    sent_to_duckdb.clear()
    run("fit", *flags)
    by_fit, whole = sent_to_duckdb.copy(), run("explain", *flags, "--all").out
    assert f"takes {len(by_fit)} queries" in whole and "covariate patterns" in whole
    assert "h-iATE" not in whole

    def plain(text):
        return re.sub(r"\s|_[0-9a-f]{8,}", "", text)

    assert plain(by_fit[1]) in plain(shown)
    assert all(plain(query) in plain(whole) for query in by_fit)


def test_explain_brings_no_rows_to_impute(sent_to_duckdb, run):
    shown = run("explain", "study.duckdb", "--family", "binomial", "--subject", "subject", "--impute", "2").out
    assert re.search(r"Brings +EVERY ROW\nRan +no", shown)
    assert len(sent_to_duckdb) == shown.count(" returned, ") > 0


def test_explaining_a_plan_writes_nothing(run):
    FRAME.write_parquet("t.parquet")
    assert "main scan" in run("run", write_plan({"path": "../t.parquet"}), "--explain", "--all").out
    assert os.listdir("plans") == ["plan.toml"]


def test_each_scan_is_logged_with_its_purpose(sent_to_duckdb, caplog):
    lcrt_std.fit("study.duckdb", BASE)
    assert caplog.records == []
    sent_to_duckdb.clear()
    caplog.set_level(logging.INFO, "lcrt_std")
    result = lcrt_std.fit("study.duckdb", f"{BASE} + grade + (1|subject)", subject="subject")
    (main,) = [record for record in caplog.records if record.scan == "main scan"]
    assert (main.name, main.rows_grouped) == ("lcrt_std", result.provenance.rows)
    assert 0 < main.seconds < 60 and main.rows_returned < main.rows_grouped
    lcrt_std.fit("study.duckdb", "y ~ trt + ns(x2, 2)", family="binomial", refits="expansion", implementation=1)
    lcrt_std.impute(
        "study.duckdb", "x2 ~ factor(period) + trt", subject="subject", m=2, imputer="summaries", iterations=1
    )
    lcrt_std.fit("study.duckdb", "y ~ trt", subgroup="x1")
    assert sum(record.engine == "duckdb" for record in caplog.records) == len(sent_to_duckdb)
    assert UNKNOWN.name not in {record.scan for record in caplog.records}


def test_every_purpose_names_code_that_exists():
    for key in PURPOSES:
        module, _, name = f"lcrt_std.{key}".rpartition(".")
        assert hasattr(importlib.import_module(module), name) or importlib.import_module(f"{module}.{name}")


def test_a_query_runs_as_it_was_typed(postgres):
    with closing(sqlite3.connect("trial.sqlite")) as connection:
        FRAME.to_pandas().to_sql("visits", connection, index=False)
    # A round trip through a parser makes SQLite's NUMERIC a REAL, and mod an integer's remainder.
    query = (
        "SELECT cluster, period, trt, y, CAST(cluster AS NUMERIC) / 4 AS x1, mod(x2 + 9, 1) AS x2 FROM visits; -- end"
    )
    expected = FRAME.with_columns(x1=pl.col("cluster") // 4, x2=(pl.col("x2") + 9) % 1)
    assert_agree(lcrt_std.fit(lcrt_std.read("trial.sqlite", query=query), BASE), lcrt_std.fit(expected, BASE))
    typed = "select   cluster,period,trt,y,x1,x2::FLOAT8 from trial.visits"
    scans = []
    with observed(scans.append):
        lcrt_std.fit(lcrt_std.read(postgres, query=typed), BASE)
    assert typed in scans[-1].query


def test_a_port_may_be_a_variable(monkeypatch):
    monkeypatch.setenv("PORT", "5432")
    assert with_secrets("postgres://me:${TRIAL_PASSWORD}@localhost:${PORT}/trial")[0].endswith("@localhost:5432/trial")
