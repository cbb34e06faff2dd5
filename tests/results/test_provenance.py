"""What a result records of its data, and what does and does not change the fingerprint."""

import json
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std.engine import planner

Y, X2, CLUSTER = pl.col("y"), pl.col("x2"), pl.col("cluster")
RICH = f"{BASE} + grade*days + beds + region + cell_mean(age)"


def rich(seed):
    """With covariates of every kind, one far from zero, and rounded values, whose sums end in round digits."""
    frame = trial(seed)
    age = pl.Series(np.random.default_rng(seed).normal(50, 9, len(frame)))
    region = pl.format("r{}", CLUSTER % 2)
    return frame.with_columns(Y.round(2), X2.round(1) + 2000, beds=CLUSTER**2 * 1.5, region=region, age=age, w=age / 50)


def fingerprint(data, formula=RICH, **options):
    return lcrt_std.fit(data, formula, **options).provenance.fingerprint


def test_a_file_is_recorded_everywhere(tmp_path):
    frame = trial().with_columns(pl.when(pl.int_range(pl.len()) > 2).then(Y))
    frame.write_parquet(tmp_path / "<b>", partition_by="cluster")
    result = lcrt_std.fit(lcrt_std.read(tmp_path / "<b>", derive={"z": "x1 + 1"}, where="cluster < 9"), BASE)
    result.save(tmp_path / "r.json")
    found = result.provenance
    assert lcrt_std.load(tmp_path / "r.json").provenance == found
    assert found.rows == len(frame.filter(CLUSTER < 9)) > result.design.rows
    assert (found.versions["polars"], found.versions["numpy"]) == (pl.__version__, np.__version__)
    printed = json.loads((tmp_path / "r.json").read_text())["provenance"]
    (read,) = printed["inputs"]
    assert (read["kind"], read["location"], read["file_count"]) == ("Parquet", str(tmp_path / "<b>"), 9)
    assert (read["derive"], read["where"]) == ({"z": "x1 + 1"}, "cluster < 9")
    assert all((tmp_path / "<b>" / name).is_file() for name in read["files"])
    page = result.report()
    assert printed["fingerprint"] == found.fingerprint
    assert found.fingerprint in page and "&lt;b&gt;; Parquet; 9 files" in page


def test_an_older_result_has_none():
    assert lcrt_std.load(Path(__file__).with_name("result_format_1.json")).provenance is None


@pytest.mark.parametrize("seed", range(6))
def test_order_engine_format_and_parts_leave_the_fingerprint(seed, tmp_path, monkeypatch):
    frame, options = rich(seed), {"weights": "w"} if seed % 2 else {}
    expected = fingerprint(frame, **options)
    frame.write_csv(tmp_path / "t.csv")
    retyped = frame.with_columns(CLUSTER.cast(pl.Float64), pl.col("grade").cast(pl.Enum(["mid", "low", "high"])))
    parts = [lcrt_std.summarize(part, RICH, **options) for part in (frame[:99], frame[99:])]
    for same in (duckdb.connect().from_arrow(frame.reverse().to_arrow()), tmp_path / "t.csv", retyped, sum(parts)):
        assert fingerprint(same, **options) == expected
    # Other first rows give the scan other centres.
    monkeypatch.setattr(planner, "PILOT_ROWS", 40)
    assert {fingerprint(frame.sort(name), **options) for name in ("x2", "y")} == {expected}


def test_every_change_in_the_data_used_changes_it():
    frame, first = rich(1), pl.int_range(pl.len()) == 0

    def one(name, value):
        return frame.with_columns(pl.when(first).then(value).otherwise(name).alias(name))

    changed = [
        frame,
        *(one(name, pl.col(name) + 1e-4) for name in ("y", "x2", "days", "age", "w")),
        one("grade", pl.col("grade").replace({"low": "mid", "mid": "high", "high": "low"})),
        one("y", None),
        frame[1:],
        frame.with_columns(-Y),
        frame.with_columns(Y * 2),
        frame.with_columns(Y + 1024),
        frame.with_columns(pl.col("w") * 2),
        frame.with_columns(Y.reverse().over("cluster", "period")),
        frame.with_columns(pl.col("beds").replace(6.0, 6.001)),
        frame.with_columns(pl.col("region").replace("r1", "r2")),
        frame.with_columns(pl.col("grade").replace("mid", "middle")),
        frame.with_columns(trt=1 - pl.col("trt")),
        frame.with_columns(CLUSTER.replace(9, 10)),
    ]
    prints = [fingerprint(data, weights="w") for data in changed]
    assert [at for at, text in enumerate(prints) if prints.count(text) > 1] == []
    assert fingerprint(frame.with_columns(unused=1), weights="w") == prints[0]


def test_summaries_remember_their_sources(tmp_path):
    frame = trial()
    for name, part in (("a", frame[:99]), ("b", frame[99:])):
        part.write_csv(tmp_path / f"{name}.csv")
        lcrt_std.summarize(tmp_path / f"{name}.csv", BASE).save(tmp_path / f"{name}.parquet")
    found = lcrt_std.fit(tmp_path / "*.parquet", BASE).provenance
    assert [Path(one.location).name for one in found.inputs] == ["*.parquet", "a.csv", "b.csv"]
    assert (found.inputs[0].files, found.rows) == (["a.parquet", "b.parquet"], len(frame))


@pytest.mark.parametrize("imputer", ["multilevel", "summaries"])
def test_imputations_remember_their_source(imputer, tmp_path):
    trial(cohort=True, dropout=0.2).write_parquet(tmp_path / "t.parquet")
    options = {"subject": "subject", "m": 2, "imputer": imputer, "iterations": 1}
    imputed, other = (lcrt_std.impute(tmp_path / "t.parquet", BASE, seed=seed, **options) for seed in (1, 2))
    imputed.save(tmp_path / "i.parquet")
    results = [lcrt_std.fit(data, BASE, subject="subject") for data in (imputed, tmp_path / "i.parquet", other)]
    fresh, stored, reseeded = (result.provenance for result in results)
    assert [Path(one.location).name for one in fresh.inputs] == ["t.parquet"]
    assert [Path(one.location).name for one in stored.inputs] == ["i.parquet", "t.parquet"]
    assert fresh.fingerprint == stored.fingerprint != reseeded.fingerprint
    assert fresh.rows == results[0].design.rows


@pytest.mark.parametrize("option", ["subgroup", "strata"])
def test_the_columns_of_subgroups_and_strata_count(option):
    frame = trial(clusters=24)
    options = {option: "half"}
    first, second = (frame.with_columns(half=half) for half in (CLUSTER % 2, CLUSTER.replace({1: 2, 2: 1}) % 2))
    assert fingerprint(first, BASE, **options) == fingerprint(first.reverse(), BASE, **options)
    assert fingerprint(first, BASE, **options) != fingerprint(second, BASE, **options)
