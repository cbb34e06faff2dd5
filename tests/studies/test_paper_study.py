"""The study runs, and the validation page shows the results that are kept with it."""

import runpy
import subprocess
import sys

import polars as pl
from support import ROOT

STUDY = ROOT / "examples/paper_study"


def test_the_page_holds_the_kept_results():
    tables = runpy.run_path(STUDY / "tables.py")["tables"](STUDY, STUDY / "published.csv")
    page = (ROOT / "docs/validation.md").read_text()
    assert len(tables) == 7
    assert [title for title, table in tables.items() if table not in page] == []


def test_a_short_run_gives_every_row(tmp_path):
    command = [sys.executable, STUDY / "run.py", "--trials", "2", "--workers", "1", "--output", tmp_path]
    assert "one per sequence" in subprocess.check_output(command, text=True)
    # With few clusters a trial may have no odds ratio, so two trials need not fill those rows.
    short, kept = (pl.read_csv(folder / "estimators.csv").filter(study="main") for folder in (tmp_path, STUDY))
    assert short[:, :6].equals(kept[:, :6])
    for name in ("more_clusters.csv", "size_tests.csv", "randomization.csv"):
        assert pl.read_csv(tmp_path / name).shape == pl.read_csv(STUDY / name).shape
