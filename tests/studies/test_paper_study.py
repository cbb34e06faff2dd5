"""The study runs, and the validation page shows the results that are kept with it."""

import runpy
import shutil
import subprocess
import sys

import polars as pl
import pytest
from support import ROOT

STUDY = ROOT / "examples/paper_study"
TABLES = runpy.run_path(STUDY / "tables.py")


def run_study(folder, *options):
    command = [sys.executable, STUDY / "run.py", "--trials", "2", "--workers", "1", "--output", folder, *options]
    return subprocess.check_output(command, text=True)


def test_the_page_holds_the_kept_results():
    tables = TABLES["tables"](STUDY, STUDY / "published.csv")
    page = (ROOT / "docs/validation.md").read_text()
    assert len(tables) == 9
    # The figure stands in for these.
    assert [title for title in tables if tables[title] not in page] == ["main", "few clusters", "one per sequence"]


def test_the_figure_shows_the_kept_results(monkeypatch):
    monkeypatch.syspath_prepend(STUDY)
    results = TABLES["beside_the_paper"](STUDY / "estimators.csv", STUDY / "published.csv")
    ours, papers = runpy.run_path(STUDY / "figure.py")["draw"](results).axes[3].lines[4:6]
    for bar, file in ((ours, "estimators.csv"), (papers, "published.csv")):
        coverage = pl.read_csv(STUDY / file).filter(study="main", scenario="C2", estimator="adjusted")["coverage"]
        assert list(bar.get_xdata()) == pytest.approx([coverage.min(), coverage.max()])


def test_a_short_run_gives_every_row(tmp_path):
    parts = [f"--only={name}" for name in ("estimators", "more_clusters", "size_tests", "randomization")]
    scenarios = ["C3", "B2-inferred"]
    assert "one per sequence" in run_study(tmp_path, *parts, "--scenarios", *scenarios)
    # With few clusters a trial may have no odds ratio, so two trials need not fill those rows.
    short, kept = (pl.read_csv(folder / "estimators.csv").filter(study="main") for folder in (tmp_path, STUDY))
    assert short[:, :6].equals(kept.filter(pl.col("scenario").is_in(scenarios))[:, :6])
    for name in ("more_clusters.csv", "size_tests.csv", "randomization.csv"):
        assert pl.read_csv(tmp_path / name).shape == pl.read_csv(STUDY / name).shape


def test_a_partial_run_replaces_only_its_own_rows(tmp_path):
    shutil.copy(STUDY / "estimators.csv", tmp_path)
    run_study(tmp_path, "--scenarios", "C3-inferred", "--models", "W2")
    new, kept = (pl.read_csv(folder / "estimators.csv") for folder in (tmp_path, STUDY))
    rerun = (pl.col("scenario") == "C3-inferred") & (pl.col("model") == "W2")
    assert new.filter(rerun)["trials"].to_list() == [2] * 8
    assert new.filter(~rerun).equals(kept.filter(~rerun))
