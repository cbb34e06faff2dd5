import json
import os
import re
import runpy
import shutil
import subprocess

import duckdb
import polars as pl
import pytest
from support import BASE, ROOT, assert_agree, numbers

import lcrt_std
from lcrt_std.cli import main

EXAMPLES = ROOT / "examples"
DBT = os.environ.get("LCRT_DBT") or shutil.which("dbt")
SHELL = os.environ.get("LCRT_DUCKDB") or shutil.which("duckdb")


@pytest.fixture(scope="module")
def expected():
    return lcrt_std.fit(EXAMPLES / "trial.csv", BASE)


def assert_unadjusted(table, expected):
    assert_agree(
        table.sort("estimand").select("estimate", "se").to_numpy(), numbers(expected, "unadjusted")[[1, 0, 3, 2]]
    )


def test_polars_pipeline(expected):
    made = runpy.run_path(str(EXAMPLES / "polars_pipeline.py"))
    assert_agree(made["result"], expected)
    assert made["subgroups"]["estimate"].count() == 16


def test_plan(expected, capsys):
    assert main(["run", str(EXAMPLES / "plan.toml"), "--format", "json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["prespecified_estimand"] == "h-iATE"
    assert_agree(pl.DataFrame(printed["estimates"]).select("estimate", "se").to_numpy(), expected)


def test_sql_script(expected, monkeypatch):
    monkeypatch.chdir(ROOT)
    script = (EXAMPLES / "analysis.sql").read_text()
    script = re.sub(r"(?m)^\.read (.+)$", lambda line: (ROOT / line[1]).read_text(), script)
    setup, _, last = script.rstrip(";\n").rpartition(";")
    connection = duckdb.connect()
    connection.execute(setup).fetchall()
    found = connection.sql(last).pl()
    assert_unadjusted(found.filter(estimator="unadjusted"), expected)
    adjusted = found.filter(estimator="adjusted").select("estimate", "se").to_numpy()
    assert_agree(adjusted, numbers(expected, "adjusted")[[1, 0, 3, 2]])
    assert found.filter(estimator="augmented")["se"].mean() < found.filter(estimator="unadjusted")["se"].mean()


@pytest.mark.skipif(not SHELL, reason="the DuckDB shell is neither on PATH nor in LCRT_DUCKDB")
def test_sql_script_in_the_duckdb_shell(expected):
    script = (EXAMPLES / "analysis.sql").read_text()
    done = subprocess.run([SHELL, "-bail", "-csv"], input=script, cwd=ROOT, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    found = pl.read_csv(done.stdout[done.stdout.index("estimator,") :].encode())
    assert_unadjusted(found.filter(estimator="unadjusted"), expected)


@pytest.mark.skipif(not DBT, reason="dbt is neither on PATH nor in LCRT_DBT")
def test_dbt_project(expected, tmp_path):
    for folder in ("examples", "sql"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("target", "*.duckdb"))
    project = tmp_path / "examples" / "dbt"
    rows = pl.read_csv(EXAMPLES / "trial.csv")
    period, last = pl.col("period"), rows["period"].max()

    def build(visits, *options):
        visits.write_csv(tmp_path / "examples" / "trial.csv")
        command, environment = [DBT, "build", "--profiles-dir", ".", *options], os.environ | {"DO_NOT_TRACK": "1"}
        done = subprocess.run(command, cwd=project, env=environment, text=True, capture_output=True)
        return done.returncode, done.stdout + done.stderr

    def table(name):
        with duckdb.connect(project / "trial.duckdb", read_only=True) as connection:
            return connection.table(name).pl()

    def assert_same(name, result, estimator=None):
        assert_agree(table(name).select("estimate", "se").to_numpy(), numbers(result, estimator))
        assert table(name)["warnings"].is_null().all()

    # The first run sees half of the last period but one, and nothing later.
    early = rows.filter((period < last - 1) | ((period == last - 1) & (pl.int_range(pl.len()) % 2 == 0)))
    failed, log = build(early, "--select", "+period_summaries")
    assert not failed, log
    failed, log = build(rows)
    assert not failed, log
    assert_unadjusted(table("effects"), expected)
    assert_same("adjusted_effects", expected, "adjusted")
    assert_same("mixed_effects", lcrt_std.fit(rows, f"{BASE} + (1|cluster) + (1|cluster:period)"))
    assert_same("incremental_effects", lcrt_std.fit(rows, f"{BASE} + (1|cluster)"))

    # An old period is not read again, so a late visit in it must stop the run.
    failed, log = build(pl.concat([rows, rows.filter(period == 1).head(1)]), "--select", "+incremental_effects")
    assert failed and "FAIL 1 summaries_count_every_visit" in log, log
    assert table("period_summaries")["visits"].sum() == len(rows)
