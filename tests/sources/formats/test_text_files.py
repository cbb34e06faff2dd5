"""Delimited text as editors, spreadsheets and other countries save it."""

import bz2
import gc
import gzip
import lzma
import os
import re
import subprocess
import sys
import tempfile
import zipfile

import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from support import BASE, ROOT, assert_agree, trial

import lcrt_std
from lcrt_std import DataError, OptionError, SourceChangedError, read
from lcrt_std.errors import Notes
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table

ROWS = trial().select(
    pl.format("Zürich {}", "cluster").alias("cluster"), "period", "trt", "x1", pl.col("x2", "y").round(3)
)
TEXT = ROWS.write_csv()
NEEDS = {"cluster": "label", "period": "label", "trt": "value", "x1": "value", "x2": "value", "y": "number"}
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
HEADER, BODY = TEXT.split("\n", 1)


def rows_of(data, notes=None, needs=NEEDS):
    table = open_table(data, Request(needs), notes or Notes())
    return table.backend.collect(table.frame).rename({alias: name for name, alias in table.aliases.items()})


def assert_clean(data, notes=None):
    assert_frame_equal(rows_of(data, notes), ROWS, check_dtypes=False, check_exact=True)


def with_line(number, line):
    lines = TEXT.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


@pytest.fixture
def saved(tmp_path):
    def save(content, name="trial.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture(params=["small", "large", "large in duckdb"])
def engine(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr(decoding, "SMALL", 100)
        monkeypatch.setattr(decoding, "TOP", 1000)
    return "duckdb" if "duckdb" in request.param else None


def with_row_names(separator):
    """As R's write.table has them."""
    header, *lines = ROWS.write_csv(separator=separator, quote_style="non_numeric").splitlines(keepends=True)
    return header + "".join(f'"{number}"{separator}{line}' for number, line in enumerate(lines, 1))


SAME = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "windows-1252": TEXT.encode("cp1252"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Trial export, final; v2\n\n" + TEXT,
    "padded title": "Trial export,,,,,\nDate,2024-01-02,,,,\n,,,,,\n" + TEXT,
    "empty rows": with_line(300, "\n,,,,,\n   ") + "\n,,,,,\n",
    "spaces": TEXT.replace(",", " , "),
    "all quoted": ROWS.write_csv(quote_style="always"),
    "header case": HEADER.upper().replace(",", " ,") + "\n" + BODY,
    "trailing separator": TEXT.replace("\n", ",\n"),
    "repeated unused header": HEADER + ",note,note\n" + BODY.replace("\n", ',"a,\n""b""",c\n'),
    "typeset minus": TEXT.replace("-", "\u2212"),
    "typeset minus and decimal commas": EUROPEAN.replace("-", "\u2212"),
    "row names": with_row_names(" "),
    "row names and commas": with_row_names(","),
    "row names without quotes": with_row_names("\t").replace('"', ""),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_table_saved_in_another_way(saved, engine, case):
    assert_clean(read(saved(SAME[case]), engine=engine))


def test_a_decimal_comma_in_every_row_is_not_taken_for_row_names(saved):
    with pytest.raises(DataError, match="more fields"):
        rows_of(saved("id,x,y\n1,7,2,5\n2,7,3,5\n3,8,0,5\n"), needs={"x": "number", "y": "number"})


def test_compressed_files_by_their_usual_names(saved, engine):
    assert_clean(read(saved(SAME["gzip"], "trial.csv.gz"), engine=engine))
    assert_clean(read(saved(pa.compress(TEXT.encode(), "zstd", asbytes=True), "trial.csv.zst"), engine=engine))
    with zipfile.ZipFile(path := saved("", "trial.zip"), "w") as archive:
        archive.writestr("trial.csv", TEXT)
    assert_clean(read(path, engine=engine))


def test_text_named_xls_and_columns_named_like_patterns(saved, engine):
    assert_clean(read(saved(SAME["tabs"], "export.xls"), engine=engine))
    path = saved(ROWS.rename({"x1": "^x.*$", "x2": "*"}).write_csv())
    rows = open_table(read(path, engine=engine, where="y < 99"), Request({"*": "value", "^x.*$": "label"}), Notes())
    assert rows.backend.collect(rows.frame).rows() == ROWS.select("x2", "x1").rows()


def test_spaces_before_quotes_and_aligned_columns(saved):
    assert_clean(saved(ROWS.write_csv(quote_style="always").replace(",", ", ")))
    assert_clean(saved(ROWS.write_csv(separator="\t", quote_style="non_numeric").replace("\t", "   ")))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("windows-1252", "read as cp1252"),
        ("decimal commas", "decimal comma"),
        ("title", "above the header"),
        ("header case", "'TRT' is taken for 'trt'"),
    ],
)
def test_what_was_assumed_is_in_the_result(saved, case, words):
    result = lcrt_std.fit(saved(SAME[case]), BASE)
    assert_agree(result, lcrt_std.fit(ROWS, BASE))
    assert words in " ".join([*result.warnings, *result.notes])


def test_a_named_code_page_is_used_without_a_warning(saved, engine):
    notes = Notes()
    path = saved(TEXT.replace("Zürich", "Łódź").encode("cp1250"))
    assert rows_of(read(path, encoding="cp1250", engine=engine), notes)["cluster"].str.starts_with("Łódź").all()
    assert not notes.warnings


@pytest.mark.parametrize(("text", "decimal"), [("g;x\na;1.234\nb;12\n", ","), ('g,x\na,"1,234"\nb,12\n', ".")])
def test_a_number_that_reads_two_ways_is_not_guessed(saved, text, decimal):
    path, needs = saved(text), {"g": "label", "x": "value"}
    with pytest.raises(DataError, match=r"line 2 .*could be 1234 or a fraction.*--decimal"):
        rows_of(path, needs=needs)
    assert rows_of(read(path, decimal=decimal), needs=needs)["x"].to_list() == [1234, 12]
    assert rows_of(read(path, decimal={".": ",", ",": "."}[decimal]), needs=needs)["x"].to_list() == [1.234, 12]


def test_other_columns_tell_the_decimal_mark(saved):
    assert rows_of(saved("x;z\n1,234;0,5\n"), needs={"x": "number"})["x"].to_list() == [1.234]
    assert rows_of(saved("x;z\n1.234;0.5\n"), needs={"x": "number"})["x"].to_list() == [1.234]
    with pytest.raises(DataError, match="could be 1234"):
        rows_of(saved("x;z\n1.234;0,5\n"), needs={"x": "number"})


BROKEN = {
    "is empty": "",
    "Line 400 of trial.csv has more fields": with_line(400, "Zürich 1,1,0,0,0,5,2.5"),
    "More than one column is called 'y'": HEADER + ",y\n" + BODY.replace("\n", ",1\n"),
    "could be 'Trt' or 'TRT'": HEADER.replace("trt", "Trt") + ",TRT\n" + BODY.replace("\n", ",1\n"),
    "'kg' in row 1": with_line(2, ",,,,,kg"),
    "quotes are closed": with_line(400, '"Zürich 1,1,0,0,0.5,2.5'),
    "--encoding": TEXT.encode() + BODY.encode("cp1252"),
    "is not text": bytes(range(256)) * 9,
    "has no rows": HEADER,
}


@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_file_is_refused_with_its_cause(saved, engine, words):
    with pytest.raises(DataError, match=re.escape(words) + ("|More than one" if engine and "Trt" in words else "")):
        lcrt_std.fit(read(saved(BROKEN[words]), engine=engine), BASE)


def test_short_lines_are_reported(saved):
    with pytest.raises(DataError, match=r"Line 9 of trial\.csv holds only 'page 2'"):
        rows_of(saved(with_line(9, "page 2")))
    notes = Notes()
    assert rows_of(saved(with_line(9, "Zürich 1,1,0,0")), notes)["y"].null_count() == 1
    assert "Line(s) 9 of trial.csv have fewer fields" in notes.warnings[0]


@pytest.mark.parametrize("name", ["a [1]/trial [final].csv", 'it\'s "x" {1}/é*.CSV'])
def test_a_name_is_not_a_pattern_if_the_file_exists(saved, engine, name):
    saved("other\n1\n", "a 1/trial f.csv")
    path = saved(TEXT, name)
    assert_clean(read(path, engine=engine))
    assert_clean(read(path.parent / "*", engine=engine))


def test_files_of_a_glob_are_matched_by_name(saved, engine):
    saved(ROWS[:200].write_csv(), "parts/a.csv")
    saved(ROWS[200:].select(ROWS.columns[::-1]).rename(str.upper).write_csv(separator="\t"), "parts/b.csv")
    folder = saved("", "parts/_SUCCESS").parent
    assert_clean(read(folder / "*.csv", engine=engine))
    assert_clean(read(folder, engine=engine))
    saved(ROWS.drop("x1").write_csv(), "parts/c.csv")
    with pytest.raises(DataError, match=r"c\.csv has no column 'x1'"):
        rows_of(read(folder, engine=engine))


def test_folders_name_partitions(saved, engine, tmp_path):
    for (period,), part in ROWS.group_by("period"):
        saved(part.drop("period").write_csv(), f"period={period}/part.csv")
    assert_agree(lcrt_std.fit(read(tmp_path, engine=engine), BASE), lcrt_std.fit(ROWS, BASE))


@pytest.mark.parametrize(
    ("path", "words"), [("trail.csv", "Did you mean 'trial.csv'"), ("", "No file"), ("ftp://b/t.csv", "not a local")]
)
def test_paths_are_local_files(saved, monkeypatch, path, words):
    monkeypatch.chdir(saved(TEXT).parent)
    with pytest.raises(DataError, match=words):
        rows_of(path)


@pytest.mark.parametrize(
    "options",
    [{"engine": "spark"}, {"decimal": ";"}, {"separator": ";;"}, {"encoding": "hex"}, {"derive": "a=1"}, {"sheet": 1}],
)
def test_bad_options_are_named(saved, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        rows_of(read(saved(TEXT), **options))


def test_a_file_that_changes_is_noticed(saved, engine):
    path = saved(TEXT)
    table = open_table(read(path, engine=engine), Request(NEEDS), Notes())
    table.confirm_unchanged()
    os.utime(path, ns=(0, 0))
    with pytest.raises(SourceChangedError, match=r"trial\.csv changed"):
        table.confirm_unchanged()
    path.unlink()
    with pytest.raises(SourceChangedError):
        table.confirm_unchanged()


def test_a_large_clean_file_is_scanned_with_its_types_and_not_held(saved, monkeypatch):
    monkeypatch.setattr(decoding, "SMALL", 100)
    plan = open_table(saved(TEXT), Request(NEEDS), Notes()).frame.to_native().explain()
    assert "Csv SCAN" in plan
    assert "strip_chars" not in plan and "FILTER" not in plan and "strict_cast" not in plan


def test_a_temporary_copy_is_removed(saved, monkeypatch, tmp_path):
    monkeypatch.setattr(decoding, "SMALL", 100)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    table = open_table(saved(SAME["utf-16"]), Request(NEEDS), Notes())
    assert len(list(tmp_path.iterdir())) == 2
    del table
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["trial.csv"]


def test_clean_files_load_no_other_table_library(saved):
    ROWS.write_parquet(parquet := saved("", "trial.parquet"))
    script = (
        "import sys, lcrt_std\n"
        "for path in sys.argv[1:]: lcrt_std.fit(lcrt_std.read(path, where='period > 0'), 'y ~ trt + x1')\n"
        "print(sorted({'pandas', 'pyarrow', 'duckdb'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, saved(TEXT), parquet], capture_output=True, text=True, cwd=ROOT
    )
    assert done.stdout.strip() == "[]", done.stderr
