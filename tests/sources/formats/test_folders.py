"""A folder or a glob gives every row once, or says what it leaves out."""

import os

import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import DataError, read

ROWS = trial()
CLEAN = lcrt_std.fit(ROWS, BASE)


@pytest.fixture(params=["parquet", "csv"])
def form(request):
    return request.param


@pytest.fixture
def root(tmp_path, form):
    for (cluster,), part in ROWS.group_by("cluster"):
        (folder := tmp_path / "trial" / f"cluster={cluster}").mkdir(parents=True)
        getattr(part.drop("cluster"), f"write_{form}")(folder / f"0.{form}")
    return tmp_path / "trial"


@pytest.fixture
def third(root, form):
    return root / "cluster=3" / f"0.{form}"


@pytest.fixture(params=["", "*/*.{}", "**/*.{}", "cluster=*", "**"])
def path(request, root, form):
    return root / request.param.format(form)


def assert_whole(path, engine=None):
    result = lcrt_std.fit(read(path, engine=engine), BASE)
    assert_agree(result, CLEAN)
    assert "9 files are read as one table." in result.notes
    return result


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_links_are_followed(path, root, third, tmp_path, engine):
    third.symlink_to(third.rename(tmp_path / "blob"))
    (root / "cluster=4").symlink_to((root / "cluster=4").rename(tmp_path / "cold"))
    assert assert_whole(path, engine).warnings == CLEAN.warnings


def test_a_file_with_two_names_is_read_once(root):
    (root / "latest").symlink_to("cluster=9")
    assert any("read once" in note for note in assert_whole(root).notes)
    (root / "cluster=10").symlink_to("cluster=9")
    with pytest.raises(DataError, match="same file, in different partitions"):
        lcrt_std.fit(root, BASE)


@pytest.mark.parametrize("linked", ["file", "folder"])
@pytest.mark.parametrize("target", ["nowhere", "itself"])
def test_a_broken_link_is_an_error(path, third, tmp_path, linked, target):
    link = third if linked == "file" else third.parent
    link.rename(tmp_path / "moved")
    link.symlink_to(link if target == "itself" else tmp_path / "nowhere")
    with pytest.raises(DataError, match=r"The link .*cluster=3.* cannot be found"):
        lcrt_std.fit(path, BASE)


@pytest.mark.parametrize("target", [".", ".."])
def test_a_loop_is_an_error(path, root, target):
    (root / "cluster=10").symlink_to(target)
    with pytest.raises(DataError, match="cluster=10' leads back"):
        lcrt_std.fit(path, BASE)


def test_an_unreadable_folder_is_an_error(path, third, monkeypatch):
    # Permissions do not hold for root, who may be running the tests.
    def listdir(folder, real=os.listdir):
        if folder == third.parent:
            raise PermissionError(13, "Permission denied")
        return real(folder)

    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(DataError, match="cluster=3' cannot be read: Permission denied"):
        lcrt_std.fit(path, BASE)


def test_an_empty_file_is_an_error(path, third):
    third.write_bytes(b"")
    with pytest.raises(DataError, match=r"cluster=3.* is empty"):
        lcrt_std.fit(path, BASE)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_files_without_an_extension_are_read(root, third, form, engine):
    third.rename(third.with_name("000000_0"))
    (root / "README").write_text("Exported from the registry.")
    assert_whole(root, engine)
    for file in root.glob(f"*/*.{form}"):
        file.rename(file.with_name("000000_0"))
    assert assert_whole(root, engine).warnings == CLEAN.warnings


@pytest.mark.parametrize("name", ["0.c000", "0.tmp", "0.bak", "0.orc"])
def test_data_under_another_extension_is_an_error(root, third, name):
    third.rename(third.with_name(name))
    with pytest.raises(DataError, match=f"cluster=3/{name} may hold rows"):
        lcrt_std.fit(root, BASE)


@pytest.mark.parametrize("name", ["cluster=3/0.{}.bak", "cluster=3/.1.{}", "_temporary/0/1.{}"])
def test_copies_and_unfinished_files_are_left_out_with_a_warning(root, third, form, name):
    (copy := root / name.format(form)).parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(third.read_bytes())
    assert any("is not read" in warning for warning in assert_whole(root).warnings)


def test_markers_and_documents_are_passed_over(root):
    for name in ("_SUCCESS", "cluster=3/.0.parquet.crc", "cluster=3/._0.csv", "notes.md", "cluster=3_$folder$"):
        (root / name).touch()
    assert assert_whole(root).warnings == CLEAN.warnings


def test_a_pattern_that_misses_data_warns(root, third, form):
    third.rename(third.with_name("000000_0"))
    warnings = " ".join(lcrt_std.fit(root / "*" / f"*.{form}", BASE).warnings)
    assert "No file is read from the partition cluster=3" in warnings
    assert "cluster=3/000000_0 looks like the files that are read" in warnings


def test_an_empty_partition_warns(path, third):
    third.unlink()
    assert any("partition cluster=3" in warning for warning in lcrt_std.fit(path, BASE).warnings)


def test_a_pipe_matters_only_where_it_would_be_read(root, form):
    os.mkfifo(root / "queue")
    assert_whole(root / "**" / f"*.{form}")
    with pytest.raises(DataError, match="queue' is a pipe"):
        lcrt_std.fit(root, BASE)


def test_a_pattern_may_choose_partitions(root):
    result = lcrt_std.fit(root / "cluster=[1-8]" / "*", BASE)
    expected = lcrt_std.fit(ROWS.filter(pl.col("cluster") < 9), BASE)
    assert_agree(result, expected)
    assert result.warnings == expected.warnings


@pytest.mark.parametrize(("name", "marker"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/a.commit")])
@pytest.mark.parametrize("part", ["", "table", "table/data", "table/data/0.parquet", "**/*.parquet"])
def test_other_table_formats_are_refused_by_name(tmp_path, name, marker, part):
    for file in (marker, "data/0.parquet"):
        (tmp_path / "table" / file).parent.mkdir(parents=True)
    (tmp_path / "table" / marker).write_text("{}")
    ROWS.write_parquet(tmp_path / "table/data/0.parquet")
    with pytest.raises(DataError, match=f"is an Apache {name} table"):
        lcrt_std.fit(tmp_path / part, BASE)
