import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, ROOT, trial

import lcrt_std
from lcrt_std import cli
from lcrt_std.cli import job
from lcrt_std.spec import Spec

FIT = f"fit trial.csv --formula '{BASE}'"
CLUSTER, PERIOD, TRT, Y = (pl.col(name) for name in ("cluster", "period", "trt", "y"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial().write_csv("trial.csv")
    return tmp_path


@pytest.fixture
def run(capsys):
    """Runs a command line, checks its exit code, and gives stdout and stderr."""

    def run_line(line, code=0):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        assert status == code, printed.err
        assert "Traceback" not in printed.err or code == cli.DEFECT
        assert not (code and printed.out)
        return printed

    return run_line


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(job, "fit", lambda *_, **__: pytest.fail("the fit started"))


def strict(text):
    return json.loads(text, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))


def assert_table(found, expected):
    assert_frame_equal(pl.DataFrame(found), expected, check_dtypes=False, rel_tol=1e-8)


def make_database():
    with duckdb.connect("trial.duckdb") as connection:
        connection.execute("CREATE TABLE visits AS FROM 'trial.csv'; CREATE VIEW recent AS FROM visits")


def read_table(path, name):
    with duckdb.connect(path, read_only=True) as connection:
        return connection.sql(f"FROM {name}").pl()


def test_formats(run):
    result = lcrt_std.fit(trial(), BASE)
    assert run(FIT) == (f"{result}\n", "")
    assert_table(strict(run(f"{FIT} --format json").out)["estimates"], result.tidy())
    assert_table(pl.read_csv(run(f"{FIT} --format csv").out.encode()), result.tidy())
    assert_table(pl.read_csv(run(f"{FIT} --format csv --show periods").out.encode()), result.period_effects())


def test_every_option_of_fit_has_a_flag(run):
    flags = set(re.findall(r"--[a-z-]+", run("fit --help").out))
    assert {"--" + field.name.replace("_", "-") for field in fields(Spec)} <= flags


def test_options_reach_the_fit(run):
    frame = trial(family="binomial", clusters=12, periods=5, size=(30, 40)).select(
        "days",
        "x1",
        site=CLUSTER,
        season=PERIOD.replace_strict([1, 2, 3, 4, 5], ["z", "a, b", "m", "c", "k"]),
        arm=TRT + 1,
        y=Y.replace_strict([0, 1], ["well", "ill"]),
    )
    frame.write_parquet("coded.parquet")
    options = {"cluster": "site", "period": "season", "treatment": "arm", "treated": "2", "event": "ill"}
    options |= {"family": "binomial", "scale": "log_ratio", "implementation": 1, "weights": "days"}
    options |= {"v_cate": "period", "confidence": 0.9}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    flags += " --period-order 'z,\"a, b\",m,c,k' --fit-implementation --exponentiate"
    flags += " --contrast -1,1,0,0 --contrast '0 0 1 -1'"
    printed = strict(run(f"fit coded.parquet --formula 'y ~ arm + x1' {flags} --format json").out)
    order = ["z", "a, b", "m", "c", "k"]
    result = lcrt_std.fit(frame, "y ~ arm + x1", **options, period_order=order, fit_implementation=True)
    assert_table(printed["estimates"], result.tidy(exponentiate=True))
    assert_table(printed["size_tests"][-2:], result.size_tests([[-1, 1, 0, 0], [0, 0, 1, -1]]))


def test_reading_flags_and_no_period(run):
    frame = trial(design="parallel", periods=1).drop("period")
    frame.rename({"trt": "arm"}).write_csv("one.txt", separator="\t")
    flags = "--separator tab --derive 'trt=arm = 1' --where 'x1 = 1 OR days > 30' --where 'days < 80'"
    printed = strict(run(f"fit one.txt --formula 'y ~ trt' --no-period {flags} --format json").out)
    kept = frame.filter((pl.col("x1") == 1) | (pl.col("days") > 30), pl.col("days") < 80)
    assert_table(printed["estimates"], lcrt_std.fit(kept, "y ~ trt", period=None).tidy())


def test_impute(run):
    trial(dropout=0.2).write_parquet("gaps.parquet")
    flags = "--impute 3 --seed 4 --imputer multilevel --auxiliary days --format json"
    printed = strict(run(f"fit gaps.parquet --formula '{BASE}' {flags}").out)
    imputed = lcrt_std.impute("gaps.parquet", BASE, m=3, seed=4, imputer="multilevel", auxiliary=["days"])
    assert_table(printed["estimates"], lcrt_std.fit(imputed, BASE).tidy())


def test_warnings_go_to_stderr_and_json_stays_strict(run):
    trial(clusters=4, periods=5).with_columns((PERIOD * 30).cast(pl.Date)).write_parquet("few.parquet")
    out, err = run("fit few.parquet --formula 'y ~ trt' --format json")
    printed = strict(out)
    assert err.splitlines() == [f"warning: {text}" for text in printed["warnings"]] != []
    assert printed["design"]["periods"][0] == "1970-01-31"
    assert printed["period_effects"][0]["se"] is None


def test_outputs(run):
    out, _ = run(f"{FIT} -o a.parquet -o a.csv -o a.json -o a.txt -o a.duckdb --report a.html")
    result = lcrt_std.fit(trial(), BASE)
    assert out == ""
    tables = [pl.read_parquet("a.parquet"), pl.read_csv("a.csv"), read_table("a.duckdb", "lcrt_results")]
    for table in (*tables, lcrt_std.load("a.json").tidy(), strict(Path("a.json").read_text())["estimates"]):
        assert_table(table, result.tidy())
    assert Path("a.txt").read_text() == f"{result}\n"
    assert "</html>" in Path("a.html").read_text("utf-8")
    assert len(os.listdir()) == 7


def test_a_site_named_like_a_formula_stays_text(run):
    trial().with_columns(pl.format("={}+1", CLUSTER).alias("cluster"), -Y.abs()).write_parquet("sites.parquet")
    run("fit sites.parquet --formula 'y ~ trt' --show cells -o cells.csv -o cells.parquet")
    assert pl.read_csv("cells.csv")["cluster"][0] == "'=1+1"
    assert pl.read_parquet("cells.parquet")["cluster"][0] == "=1+1"
    assert pl.read_csv("cells.csv")["mean"].max() < 0


@pytest.mark.parametrize("reading", ["--table visits", "--query 'FROM recent'"])
def test_results_into_the_database_being_read(run, reading):
    make_database()
    line = f"fit trial.duckdb {reading} --formula '{BASE}' --output-table"
    run(f"""{line} 'analysis."a.b; --"'""")
    assert_table(read_table("trial.duckdb", 'analysis."a.b; --"'), lcrt_std.fit(trial(), BASE).tidy())
    run(f"{line} effects")
    assert "--overwrite" in run(f"{line} EFFECTS --show tests", 4).err
    run(f"{line} effects --show tests --overwrite")
    assert "statistic" in read_table("trial.duckdb", "effects").columns
    assert "does not hold results" in run(f"{line} visits --overwrite", 4).err
    assert "is a view" in run(f"{line} recent --overwrite", 4).err
    assert len(read_table("trial.duckdb", "recent")) == len(trial())


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("-o new.csv -o old.csv", 4, "already exists"),
        ("--report old.csv", 4, "already exists"),
        ("-o trial.csv --overwrite", 4, "is the data being read"),
        ("--report ./trial.csv --overwrite", 4, "is the data being read"),
        ("-o nowhere/a.csv", 4, "does not exist"),
        ("--report .", 4, "is a folder"),
        ("-o old.db --overwrite", 4, "not a DuckDB database"),
        ("-o a.xlsx", 2, "Cannot tell the format"),
        ("-o a.csv -o ./a.csv", 2, "same name"),
        ("--output-table t", 2, "needs a database"),
        ("-o a.duckdb --output-table a.b.c", 2, "must be a name"),
        ("--exponentiate", 2, "needs a ratio"),
        ("--contrast 1,-1", 2, "rows of 4 numbers"),
        ("--contrast one", 2, "not a list of numbers"),
        ("--contrast 1,-1,0,0 --format csv", 2, "--show tests"),
        ("--show periods", 2, "--format csv"),
        ("--estimand w-ATE", 2, "not one of"),
        ("--seed 1", 2, "only applies with --impute"),
        ("--derive 'days > 3'", 2, "needs a name"),
        ("--derive 'days >= 3'", 2, "needs a name"),
        ("--confidence 95", 2, "between 0 and 1"),
        ("--implementation -1", 2, "at least 0"),
        ("--period p --no-period", 2, "not allowed"),
        ("--famly poisson", 2, "Did you mean '--family'"),
        ("-o \udcff.duckdb", 2, "not valid text"),
        ("+ x1", 2, "quotes"),
        ("--formula 'y ~ ('", 2, "error: "),
    ],
)
def test_mistakes_are_refused_before_the_fit(run, no_fit, folder, flags, code, message):
    for name in ("old.csv", "old.db"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(f"{FIT} {flags}", code).err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("command", ["fit", "check"])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.csv --formula 'y ~ trt'", "absent.csv"),
        ("trial.csv --formula 'y ~ dayz'", "Did you mean 'days'"),
        ("trial.csv --formula 'y ~ x2' --treatment x1", "x1"),
        ("trial.csv --formula 'y ~ trt' --where 'period = 1'", "No period holds both arms"),
        ("trial.csv --formula 'I(y - 9) ~ trt' --scale log_ratio", "needs means above 0"),
        ("trial.csv --formula 'y ~ trt' --subject x1", "x1"),
    ],
)
def test_bad_data(run, command, words, message):
    assert message in run(f"{command} {words}", 1).err


def test_one_failed_output_leaves_none(run, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_parquet", full_disk)
    assert "No space left" in run(f"{FIT} -o a.duckdb -o a.csv -o a.parquet", 4).err
    assert os.listdir() == ["trial.csv"]


@pytest.mark.parametrize(
    ("error", "code"),
    [(lcrt_std.ModelError, 3), (lcrt_std.SourceChangedError, 5), (MemoryError, 6), (ZeroDivisionError, 70)],
)
def test_exit_codes(run, monkeypatch, error, code):
    def fail(*_, **__):
        raise error("\x1b[2J")

    monkeypatch.setattr(job, "fit", fail)
    assert "\x1b" not in run(FIT, code).err.splitlines()[-1]


def test_check_shows_the_design_and_no_estimate(run):
    trial(cohort=True, dropout=0.2).write_parquet("cohort.parquet")
    words = f"cohort.parquet --formula '{BASE}' --subject subject"
    checked, fitted = (strict(run(f"{command} {words} --format json").out) for command in ("check", "fit"))
    assert checked.keys() == {"design", "warnings", "notes"}
    assert (checked["design"], checked["warnings"]) == (fitted["design"], fitted["warnings"])
    text = run(f"check {words}").out
    assert "stepped wedge" in text and "Cohort" in text and "h-iATE" not in text


PLAN = """
[data]
path = "part*.csv"
where = "days > 12"
derive = { high = "y > 0" }
[analysis]
formula = "high ~ factor(period) + trt + x2"
family = "binomial"
scale = "log_odds_ratio"
estimand = "v-cATE"
contrast = [1, 0, 0, -1]
[output]
files = ["out.parquet", "out.json"]
exponentiate = true
"""


def test_plan(run):
    home = Path("plans [v1]")
    home.mkdir()
    (home / "plan.toml").write_text(PLAN, "utf-8-sig")
    for (part,), rows in trial().group_by("x1"):
        rows.write_csv(home / f"part{part}.csv")
    line = f"run '{home}/plan.toml'"
    assert "No model was fitted" in run(f"{line} --check").out
    assert not (home / "out.json").exists()
    run(line)
    frame = trial().filter(pl.col("days") > 12).with_columns(high=Y > 0)
    result = lcrt_std.fit(frame, "high ~ factor(period) + trt + x2", family="binomial", scale="log_odds_ratio")
    expected = result.tidy(exponentiate=True).with_columns(prespecified=pl.col("estimand") == "v-cATE")
    assert_table(pl.read_parquet(home / "out.parquet", glob=False), expected)
    assert "pre-specified estimand is v-cATE" in str(lcrt_std.load(home / "out.json"))
    run(line, 4)
    assert_table(pl.read_csv(run(f"{line} --overwrite --data trial.csv --format csv").out.encode()), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("family", "famly", "Did you mean 'family'"),
        ("where", "cluster", "belongs under [analysis]"),
        ("[output]", "[outputs]", "Did you mean 'output'"),
        ("[data]", "version = 2\n[data]", "version = 2"),
        ("[data]", "[data", "not a TOML file"),
        ('["out.parquet", "out.json"]', '"out.json"', "a list of texts"),
        ("= true", '= "no"', "true or false"),
        ('"y > 0"', "1", "a table of texts"),
        ('"binomial"', "[1]", "not one of"),
        ("[1, 0, 0, -1]", '["a"]', "rows of 4 numbers"),
        ("formula", "# formula", "needs a formula"),
        ("path", "# path", "needs a path"),
    ],
)
def test_mistakes_in_a_plan(run, no_fit, old, new, message):
    Path("plan.toml").write_text(PLAN.replace(old, new))
    assert message in run("run plan.toml", 2).err


@pytest.mark.parametrize(
    "command",
    ["", *(module.__name__.split(".")[-1].removesuffix("_command").replace("_", "-") for module in cli.COMMANDS)],
)
def test_the_examples_in_help_work(run, command):
    shutil.copytree(ROOT / "examples", "examples")
    examples = re.findall(r"(?m)^ +lcrt-std (.+)$", run(f"{command} --help").out.replace("\\\n", ""))
    assert examples
    for example in examples:
        run(example)


def start(*prelude, **streams):
    script = "\n".join(["import sys", "from lcrt_std.cli import main", *prelude])
    return subprocess.Popen([sys.executable, "-c", script, *shlex.split(FIT)], stderr=subprocess.PIPE, **streams)


def test_a_small_fit_imports_nothing_heavy():
    heavy = {"pandas", "duckdb", "matplotlib", "statsmodels", "miceforest", "pyarrow", "scipy.stats"}
    process = start("main()", f"sys.stderr.write(' '.join({heavy} & set(sys.modules)))", stdout=subprocess.DEVNULL)
    assert process.communicate()[1] == b""


@pytest.mark.skipif(os.name == "nt", reason="POSIX pipes")
def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    process = start("sys.exit(main())", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == (b"", 141)


def test_ctrl_c_while_writing_leaves_nothing(run, monkeypatch):
    monkeypatch.setattr(pl.DataFrame, "write_parquet", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    assert run(f"{FIT} -o a.csv -o a.parquet", 130).err == "error: Interrupted.\n"
    assert os.listdir() == ["trial.csv"]
