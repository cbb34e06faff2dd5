"""A Delta table gives the rows that its log says it holds."""

import json
import struct
import sys
import zlib

import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import DataError, read

deltalake = pytest.importorskip("deltalake")

ROWS = trial().with_columns(cluster=pl.format("St Mary/{}%", "cluster"), period=pl.date(2021, "period", 1))
STALE = ROWS.with_columns(pl.col("y") + 2 * pl.col("trt"))
CLEAN = lcrt_std.fit(ROWS, BASE)
engines = pytest.mark.parametrize("engine", ["polars", "duckdb"])


def overwritten(folder, **options):
    deltalake.write_deltalake(folder, STALE.to_arrow(), **options)
    deltalake.write_deltalake(folder, ROWS.to_arrow(), mode="overwrite")
    return folder


@engines
@pytest.mark.parametrize("partitions", [None, ["cluster", "period"]])
@pytest.mark.parametrize("mapping", [None, "name", "id"])
def test_removed_files_are_not_read(tmp_path, engine, partitions, mapping):
    settings = mapping and {"delta.columnMapping.mode": mapping}
    folder = overwritten(tmp_path / "t", partition_by=partitions, configuration=settings).rename(tmp_path / "a [1] 5%")
    result = lcrt_std.fit(read(folder, engine=engine), BASE)
    assert_agree(result, CLEAN)
    assert (result.engine, result.design.periods) == (engine, CLEAN.design.periods)
    assert f"Version 1 of the Delta table is read, from {'36 files' if partitions else '1 file'}." in result.notes
    chosen = lcrt_std.fit(read(folder, where="days > 20", engine=engine), BASE)
    assert_agree(chosen, lcrt_std.fit(ROWS.filter(pl.col("days") > 20), BASE))


@engines
def test_deletion_vectors_are_applied(tmp_path, engine):
    gone = 40
    rows = pl.concat([STALE.head(gone), ROWS]).rechunk()
    deltalake.write_deltalake(tmp_path, rows.to_arrow(), configuration={"delta.enableDeletionVectors": "true"})
    # The library deletes by rewriting files, so the vector is written here: one roaring bitmap of row numbers.
    bitmap = struct.pack(f"<IQIIIHHI{gone}H", 1681511377, 1, 0, 12346, 1, 0, gone - 1, 16, *range(gone))
    file = tmp_path / "vector.bin"
    file.write_bytes(b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1, "sizeInBytes": len(bitmap)}
    first = (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    add = next(action["add"] for action in map(json.loads, first) if "add" in action)
    actions = [
        {"remove": {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}},
        {"add": add | {"deletionVector": vector | {"cardinality": gone}}},
    ]
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    result = lcrt_std.fit(read(tmp_path, engine=engine), BASE)
    assert result.design.rows == len(ROWS)
    assert_agree(result, CLEAN)


def test_a_write_during_the_analysis_is_not_seen(tmp_path, monkeypatch):
    from lcrt_std.sources.engines.backends import Backend

    def write_then_collect(*arguments, collect=Backend.collect):
        deltalake.write_deltalake(tmp_path, STALE.to_arrow(), mode="overwrite")
        return collect(*arguments)

    overwritten(tmp_path)
    monkeypatch.setattr(Backend, "collect", write_then_collect)
    assert_agree(lcrt_std.fit(tmp_path, BASE), CLEAN)


@pytest.mark.parametrize("part", ["", "t/**/*.parquet", "t/trt=1", "t/_delta_log", "*/*/*", "link"])
def test_its_files_are_not_read_as_plain_files(tmp_path, part):
    overwritten(tmp_path / "t", partition_by=["trt"])
    if part == "link":
        (tmp_path / part).symlink_to("t/trt=1")
    with pytest.raises(DataError, match="/t' is a Delta table"):
        lcrt_std.fit(tmp_path / part, BASE)


def test_a_csv_file_in_its_folder_is_a_plain_file(tmp_path):
    ROWS.write_csv(overwritten(tmp_path) / "export.csv")
    assert_agree(lcrt_std.fit(tmp_path / "export.csv", BASE), CLEAN)


def test_a_missing_file_is_named(tmp_path):
    for file in overwritten(tmp_path).glob("*.parquet"):
        file.unlink()
    with pytest.raises(DataError, match=r"parquet', which is missing"):
        lcrt_std.fit(tmp_path, BASE)


def test_without_the_library_the_remedy_is_given(tmp_path, monkeypatch):
    overwritten(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DataError, match=r"is a Delta table.*lcrt-std\[delta\]"):
        lcrt_std.fit(tmp_path, BASE)


def test_a_name_that_reads_as_another_is_refused(tmp_path):
    folder = overwritten(tmp_path / "t").rename(tmp_path / "a%20b")
    with pytest.raises(DataError, match="with %20 in its path"):
        lcrt_std.fit(folder, BASE)
