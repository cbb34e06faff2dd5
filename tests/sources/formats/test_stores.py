"""Object stores, against a server on this machine; and the tables of deltalake and pyarrow."""

import gzip
import json
import uuid

import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from deltalake import DeltaTable, write_deltalake
from object_store import SECRET, serving
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import DataError, OptionError, SourceChangedError, cli
from lcrt_std.sources.engines.backends import Backend

FRAME = trial()
EXPECTED = lcrt_std.fit(FRAME, BASE)


@pytest.fixture(scope="module", autouse=True)
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("store")
    with serving(root):
        yield root


@pytest.fixture
def place(store):
    """A new folder, and its URL."""
    folder = store / "lake" / uuid.uuid4().hex
    folder.mkdir(parents=True)
    return folder, f"s3://lake/{folder.name}"


def with_deleted_rows(folder):
    write_deltalake(folder, pl.concat([FRAME, FRAME.with_columns(y=99.0)]).to_arrow(), partition_by=["period"])
    DeltaTable(folder).delete("y = 99")


@pytest.mark.parametrize("name", ["t.parquet", "parts", "parts/", "parts/*/*.parquet", "t.csv", "t.csv.gz", "delta"])
def test_each_layout_gives_the_local_result(place, name):
    folder, url = place
    FRAME.write_parquet(folder / "t.parquet")
    for (cluster,), part in FRAME.group_by("cluster"):
        part.drop("cluster").write_parquet(folder / f"parts/cluster={cluster}/_0.parquet", mkdir=True)
    (folder / "parts/_SUCCESS").write_text("{}")
    FRAME.with_columns(note=pl.lit('a "b";\n\nc')).write_csv(folder / "t.csv", separator=";", decimal_comma=True)
    (folder / "t.csv.gz").write_bytes(gzip.compress(FRAME.write_csv().encode()))
    if name == "delta":
        with_deleted_rows(folder / "delta")
    result = lcrt_std.fit(f"{url}/{name}", BASE)
    assert_agree(result, EXPECTED)
    (found,) = result.provenance.inputs
    assert found.location == f"{url}/{name}"
    assert name == "delta" or found.file_count == (9 if name.startswith("parts") else 1)


def test_a_plan_derives_and_filters(place, tmp_path, capsys):
    folder, url = place
    FRAME.rename({"trt": "phase"}).write_parquet(folder / "t.parquet")
    data = f"path = '{url}/t.parquet'\nwhere = 'days > 20'\nderive = {{ trt = 'phase > 0' }}"
    output = "format = 'json'\nfiles = ['r.json']\noverwrite = true"
    (tmp_path / "plan.toml").write_text(f"[data]\n{data}\n[analysis]\nformula = '{BASE}'\n[output]\n{output}")
    (tmp_path / "r.json").write_text("old")
    assert cli.main(["run", str(tmp_path / "plan.toml"), "-vv"]) == 0
    assert_agree(lcrt_std.load(tmp_path / "r.json"), lcrt_std.fit(FRAME.filter(pl.col("days") > 20), BASE))
    printed = capsys.readouterr()
    assert json.loads(printed.out)["provenance"]["inputs"][0]["where"] == "days > 20"
    assert SECRET not in printed.out + printed.err


@pytest.mark.parametrize("name", ["delta/**/*.parquet", "delta/period=2", "*/period=*/*.parquet"])
def test_the_files_of_a_delta_table_are_refused(place, name):
    with_deleted_rows(place[0] / "delta")
    with pytest.raises(DataError, match="is a Delta table"):
        lcrt_std.fit(f"{place[1]}/{name}", BASE)


@pytest.mark.parametrize(
    ("stray", "words"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_temporary/0/1.parquet", "unfinished"),
        ("more.csv", "more.csv"),
    ],
)
def test_a_folder_with_other_files_is_refused(place, stray, words):
    folder, url = place
    FRAME.write_parquet(folder / "0.parquet")
    FRAME.write_parquet(folder / stray, mkdir=True)
    if not stray.endswith("parquet"):
        (folder / stray).write_text("{}")
    with pytest.raises(DataError, match=words):
        lcrt_std.fit(url, BASE)


def test_access_to_one_prefix_is_enough(store):
    FRAME.write_parquet(store / "fenced/mine/0.parquet", mkdir=True)
    assert_agree(lcrt_std.fit("s3://fenced/mine/", BASE), EXPECTED)
    with pytest.raises(DataError, match="403"):
        lcrt_std.fit("s3://fenced/theirs/", BASE)


def test_refusals(place):
    folder, url = place
    lcrt_std.summarize(FRAME, BASE).save(folder / "sums.parquet")
    (folder / "old.csv").write_bytes("a,b\né,1\n".encode("cp1252"))
    for name, options, words in [
        ("none.parquet", {}, "none.parquet.*cannot be read"),
        ("none/", {}, "none/.*cannot be read"),
        ("none.csv", {}, "none.csv.*cannot be read"),
        ("sums.parquet", {}, "holds summaries"),
        ("old.csv", {}, "not UTF-8"),
        ("t.xlsx", {}, "Excel files are not read"),
        ("*.csv", {}, "one file at a time"),
        ("t.parquet?token=XYZ", {}, "environment variables"),
        ("t.parquet", {"table": "t"}, "table="),
        ("t.parquet", {"engine": "duckdb"}, "engine="),
    ]:
        with pytest.raises((DataError, OptionError), match=words):
            lcrt_std.fit(lcrt_std.read(f"{url}/{name}", **options), BASE)


def test_an_object_that_is_replaced_between_scans(place, monkeypatch):
    folder, url = place
    cohort = trial(cohort=True)
    cohort.write_parquet(folder / "t.parquet", compression="uncompressed")
    collect = Backend.collect

    def collect_and_replace(backend, frame):
        found = collect(backend, frame)
        if "s0" in found.columns:
            cohort.with_columns(pl.col("y").reverse()).write_parquet(folder / "t.parquet", compression="uncompressed")
        return found

    monkeypatch.setattr(Backend, "collect", collect_and_replace)
    with pytest.raises(SourceChangedError):
        lcrt_std.fit(f"{url}/t.parquet", BASE, subject="subject")


def test_a_delta_table_is_read_at_its_own_version(tmp_path):
    with_deleted_rows(tmp_path)
    current = DeltaTable(tmp_path)
    write_deltalake(tmp_path, FRAME.to_arrow(), mode="append", partition_by=["period"])
    result = lcrt_std.fit(current, BASE)
    assert_agree(result, EXPECTED)
    assert (result.design.rows, result.provenance.inputs[0].version) == (len(FRAME), 1)
    assert lcrt_std.fit(DeltaTable(tmp_path, version=0), BASE).design.rows == 2 * len(FRAME)


def test_a_pyarrow_dataset_keeps_its_partitions_and_its_filter(tmp_path):
    FRAME.with_columns(pl.col("grade").cast(pl.Categorical)).write_parquet(tmp_path, partition_by="cluster")
    dataset = ds.dataset(tmp_path, partitioning=ds.partitioning(pa.schema([("cluster", pa.int64())]), flavor="hive"))
    formula = f"{BASE} + grade"
    result = lcrt_std.fit(dataset.filter(ds.field("days") > 20), formula)
    assert_agree(result, lcrt_std.fit(FRAME.filter(pl.col("days") > 20), formula))
    assert result.provenance.inputs[0].file_count == 9
    assert_agree(lcrt_std.fit(ds.dataset(FRAME.to_arrow()), BASE), EXPECTED)
