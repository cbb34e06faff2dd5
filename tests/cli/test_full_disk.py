"""With too little room, every output fails aloud and leaves the folder as it was."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std import cli

resource = pytest.importorskip("resource")

FIT = ["fit", "../trial.parquet", "--formula", BASE, "--overwrite"]
IMPUTE = ["impute", *FIT[1:], "--m", "2", "--seed", "1", "--imputer", "multilevel", "--output"]
SIMULATE = ["simulate", "--seed", "1", "--overwrite", "--output"]
COMMANDS = [
    *([*FIT, "--output", f"out.{suffix}"] for suffix in ("csv", "parquet", "json", "txt")),
    [*FIT, "--report", "out.html"],
    [*IMPUTE, "out.parquet"],
    [*SIMULATE, "out.csv"],
    [*SIMULATE, "out.parquet"],
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    trial(dropout=0.1).write_parquet(tmp_path / "trial.parquet")
    (tmp_path / "outputs").mkdir()
    monkeypatch.chdir(tmp_path / "outputs")


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def too_small(path):
    size = os.path.getsize(path)
    return [0, size // 2, size - 40]


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: f"{line[0]} {line[-1]}")
def test_commands(line, capsys):
    assert cli.main(line) == 0
    for size, exists in zip(too_small(line[-1]), (True, False, True)):
        Path(line[-1]).write_text("earlier") if exists else os.remove(line[-1])
        before = contents()
        with room_for(size):
            assert cli.main(line) == 4
        assert "error: Cannot write" in capsys.readouterr().err
        assert contents() == before


@pytest.mark.parametrize("method", ["save", "report", "imputed"])
def test_methods(method):
    rows = trial(dropout=0.1)
    if method == "imputed":
        write = lcrt_std.impute(rows, BASE, m=2, seed=1, imputer="multilevel").save
    else:
        write = getattr(lcrt_std.fit(rows, BASE), method)
    write("out")
    before = contents()
    for size in too_small("out"):
        with room_for(size), pytest.raises(lcrt_std.OutputError):
            write("out", overwrite=True)
        assert contents() == before


@pytest.mark.parametrize("size", [0, 5_000, 100_000, 300_000])
def test_a_new_database_and_the_files_beside_it(size, capsys):
    with room_for(size):
        assert cli.main([*FIT, "--output", "out.duckdb", "--output", "out.csv"]) == 4
    assert "File too large" in capsys.readouterr().err
    assert contents() == {}


@pytest.mark.parametrize("size", [0, 100, 100_000, 600_000])
def test_an_existing_database(size, capsys):
    with duckdb.connect("out.duckdb") as connection:
        connection.execute("CREATE TABLE visits AS FROM range(1000); CREATE TABLE lcrt_results AS SELECT 'earlier'")
    line = [*FIT, "--output", "out.duckdb", "--output", "new.duckdb", "--output", "out.csv"]
    with room_for(size):
        assert cli.main(line if size > 500_000 else line[:-4]) == 4
    assert "out.duckdb" in capsys.readouterr().err
    assert list(contents()) == ["out.duckdb"]
    with duckdb.connect("out.duckdb") as connection:
        assert connection.sql("FROM lcrt_results, (SELECT count(*) FROM visits)").fetchall() == [("earlier", 1000)]


@pytest.mark.parametrize(("flags", "line"), [([], ["sql"]), (["-u"], ["simulate"]), (["-u"], FIT)])
def test_standard_output(flags, line):
    Path("out").write_text("earlier")
    with open("out", "ab") as file, room_for(500):
        done = subprocess.run(
            [sys.executable, "-B", *flags, "-m", "lcrt_std", *line], stdout=file, stderr=subprocess.PIPE
        )
    assert done.returncode == 4
    assert b"Cannot write to standard output" in done.stderr
    assert contents() == {"out": b"earlier"}
