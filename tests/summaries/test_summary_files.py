"""Summaries as files, from Python and from the command line."""

import json

import polars as pl
import pytest
from support import BASE, ROOT, assert_agree, trial

import lcrt_std
from lcrt_std.cli import main
from lcrt_std.summaries import storage

COHORT = "y ~ factor(period) + trt + x1 + x2 + cell_size() + (1|cluster) + (1|subject)"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BASE + " + grade + I(days > 50) + site + day", {"weights": "days", "period_order": [1, 2, 3, 4]}),
        (BASE + " + ns(x2, knots = 0, Boundary.knots = c(-2, 2))", {"treated": 1}),
        (COHORT, {"subject": "subject"}),
    ],
)
def test_files_add_up_like_the_summaries(tmp_path, formula, options):
    data = trial(cohort=True, dropout=0.1).with_columns(
        site=pl.format("site '{}'", pl.col("cluster") % 2), day=pl.date(2025, 1, 1 + pl.col("days") % 2)
    )
    for at, piece in enumerate(data.partition_by("cluster")):
        lcrt_std.summarize(piece, formula, **options).save(tmp_path / f"{at}.parquet")
    expected = lcrt_std.fit(data, formula, **options)
    for total in (sum(map(lcrt_std.load_summary, tmp_path.iterdir())), tmp_path, tmp_path / "*.parquet"):
        assert_agree(lcrt_std.fit(total, formula), expected, 1e-7)
    with pytest.raises(lcrt_std.DataError, match="count twice"):
        lcrt_std.load_summary(tmp_path / "0.parquet") + lcrt_std.load_summary(tmp_path / "0.parquet")


def test_a_file_of_format_1_opens():
    stored = lcrt_std.load_summary(ROOT / "tests/summaries/summary_format_1.parquet")
    rest = lcrt_std.read(ROOT / "examples/cohort.csv", where="cluster > 3")
    total = stored + lcrt_std.summarize(rest, COHORT, subject="subject")
    assert_agree(lcrt_std.fit(total, COHORT), lcrt_std.fit(ROOT / "examples/cohort.csv", COHORT, subject="subject"))


def test_small_groups_are_not_written(tmp_path):
    data, path = trial(cohort=True, size=12, informative=0), tmp_path / "part.parquet"
    lcrt_std.summarize(data, BASE).save(path, min_cell_size=12)
    before = path.read_bytes()
    with pytest.raises(lcrt_std.OutputError, match=r"36 cells would describe under 13 people.*holds 12"):
        lcrt_std.summarize(data, BASE).save(path, overwrite=True, min_cell_size=13)
    with pytest.raises(
        lcrt_std.OutputError,
        match=r"1 attendance pattern would.*8, the group seen in just period\(s\) 1, 2, 4 holds 1\. Drop",
    ):
        lcrt_std.summarize(data[1:], COHORT, subject="subject").save(path, overwrite=True, min_cell_size=5)
    with pytest.raises(lcrt_std.OutputError, match="already exists"):
        lcrt_std.summarize(data, BASE).save(path)
    assert [*tmp_path.iterdir()] == [path]
    assert path.read_bytes() == before


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "part.parquet"
    lcrt_std.summarize(trial(), BASE).save(path)
    table, header = pl.read_parquet(path), json.loads(pl.read_parquet_metadata(path)[storage.KEY])
    for changed, about, message in [
        (table.with_columns(pl.col("lcrt_std.sums") * 1.001), header, "damaged"),
        (table[1:], header, "damaged"),
        (table, header | {"format": 2}, "Upgrade"),
    ]:
        changed.write_parquet(path, metadata={storage.KEY: json.dumps(about)})
        with pytest.raises(lcrt_std.DataError, match=message):
            lcrt_std.load_summary(path)
    trial().write_parquet(path)
    with pytest.raises(lcrt_std.DataError, match="not a whole summary"):
        lcrt_std.load_summary(path)


def test_a_nightly_job_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = trial().rename({"cluster": "ward"})
    data.write_csv("rows.csv")

    def night(period, *more):
        flags = ["--cluster", "ward", "--where", f"period = {period}", "-o", "total.parquet", "--overwrite"]
        return main(["summarize", "rows.csv", "--formula", BASE, *flags, *more])

    assert [night(1), *(night(period, "--add", "total.parquet") for period in (2, 3, 4))] == [0] * 4
    assert night(4, "--add", "total.parquet") == 1
    assert night(4, "--min-cell-size", "99") == 4
    assert main(["check", "total.parquet", "--formula", BASE]) == 0
    assert main(["fit", "total.parquet", "--formula", BASE, "--output", "result.json"]) == 0
    assert_agree(lcrt_std.load("result.json"), lcrt_std.fit(data, BASE, cluster="ward"), 1e-8)
    assert main(["fit", "total.parquet", "--formula", BASE, "--where", "period > 1"]) == 2
    assert "holds summaries" in capsys.readouterr().err
