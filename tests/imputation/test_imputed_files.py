"""Saving imputations, reading them back, and `lcrt-std impute`."""

import json

import polars as pl
import pytest
from support import BASE, ROOT

import lcrt_std
from lcrt_std import DataError, OptionError, OutputError
from lcrt_std.cli import main
from lcrt_std.imputation.storage import KEY
from lcrt_std.pipeline.stack import is_imputed
from lcrt_std.spec import Spec

OPTIONS = {"subject": "subject", "family": "binomial"}


@pytest.fixture(scope="module")
def data():
    whole = lcrt_std.simulate(seed=1, cohort=True, clusters=6, periods=3, size=12, family="binomial", dropout=0.2)
    grade = pl.when(pl.col("x1") == 1).then(pl.lit("high")).otherwise(pl.lit("low")).cast(pl.Enum(["low", "high"]))
    return whole.with_columns(x1=pl.when(pl.col("subject") % 8 > 0).then(grade))


@pytest.fixture(scope="module")
def imputed(data):
    return lcrt_std.impute(data, BASE, m=3, seed=1, imputer="multilevel", **OPTIONS)


def test_a_saved_file_gives_everything_back(imputed, tmp_path):
    path = tmp_path / "imputed [1].parquet"
    imputed.save(path)
    loaded = lcrt_std.load_imputed(path)
    assert all(a.equals(b) and a.schema == b.schema for a, b in zip(loaded, imputed, strict=True))
    assert str(loaded) == str(imputed) and loaded.diagnostics().equals(imputed.diagnostics())
    assert loaded.shift(1, -1).complete(3).equals(imputed.shift(1, -1).complete(3))
    expected = lcrt_std.fit(imputed, BASE, **OPTIONS).tidy()
    for source in (path, str(path), lcrt_std.read(path)):
        assert lcrt_std.fit(source, BASE, **OPTIONS).tidy()["se"].to_list() == pytest.approx(expected["se"].to_list())
    with pytest.raises(OptionError, match="holds imputations"):
        lcrt_std.fit(lcrt_std.read(path, where="x2 > 0"), BASE, **OPTIONS)


def test_only_filled_values_are_stored_again(imputed, tmp_path):
    imputed.save(tmp_path / "a.parquet")
    stored = pl.read_parquet(tmp_path / "a.parquet")
    assert stored["x2"].count() == len(imputed.original)
    assert stored["y"].count() == imputed.original["y"].count() + 3 * imputed.original["y"].null_count()


def test_a_file_is_replaced_only_on_request(imputed, tmp_path):
    path = tmp_path / "a.parquet"
    path.write_text("precious")
    with pytest.raises(OutputError, match="already exists"):
        imputed.save(path)
    assert path.read_text() == "precious"
    imputed.save(path, overwrite=True)
    assert lcrt_std.load_imputed(path).m == 3 and list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(imputed, tmp_path):
    path = tmp_path / "a.parquet"
    with pytest.raises(DataError, match="does not exist"):
        lcrt_std.load_imputed(path)
    imputed.save(path)
    content, table, about = path.read_bytes(), pl.read_parquet(path), json.loads(pl.read_parquet_metadata(path)[KEY])
    for message, write in [
        ("not a whole file", lambda to: to.write_bytes(content[:-50])),
        ("not a whole file", table.write_parquet),
        ("format 3", lambda to: table.write_parquet(to, metadata={KEY: json.dumps(about | {"format": 3})})),
        ("damaged", lambda to: table[1:].write_parquet(to, metadata={KEY: json.dumps(about)})),
        ("damaged", lambda to: table.reverse().write_parquet(to, metadata={KEY: json.dumps(about)})),
    ]:
        write(tmp_path / "b.parquet")
        with pytest.raises(DataError, match=message):
            lcrt_std.load_imputed(tmp_path / "b.parquet")


def test_format_1_stays_readable():
    imputed = lcrt_std.load_imputed(ROOT / "tests/imputation/imputed_format_1.parquet")
    assert [table["y"].sum() for table in imputed] == [68, 73, 70]
    assert lcrt_std.fit(imputed, BASE, **OPTIONS).design.rows == 216
    assert imputed.shift(50, 50).complete(1)["y"].sum() == imputed.original["y"].fill_null(1).sum()
    assert "3 imputations by multilevel, seed 1" in str(imputed)


def test_the_command_imputes_once_for_many_fits(data, imputed, tmp_path, capsys):
    source, saved = str(tmp_path / "trial.parquet"), str(tmp_path / "imputed.parquet")
    data.write_parquet(source)
    shared = ["--formula", BASE, "--subject", "subject", "--family", "binomial"]
    command = ["impute", source, *shared, "--m", "3", "--seed", "1", "--imputer", "multilevel", "--output"]
    assert main([*command, saved]) == 0
    assert capsys.readouterr().out == f"{imputed}\n"
    assert main(["fit", saved, *shared, "--format", "json"]) == 0
    found = [row["estimate"] for row in json.loads(capsys.readouterr().out)["estimates"]]
    assert found == pytest.approx(lcrt_std.fit(imputed, BASE, **OPTIONS).tidy()["estimate"].to_list())
    for ending, message in [([saved], "exists"), ([source, "--overwrite"], "is the input"), (["a.csv"], ".parquet")]:
        assert main([*command, *ending]) != 0
        assert message in capsys.readouterr().err
    assert pl.read_parquet(source).equals(data)


def test_imputations_are_told_from_plain_tables(data, imputed, tmp_path):
    saved, plain = tmp_path / "imputed.parquet", tmp_path / "plain.parquet"
    imputed.save(saved)
    data.write_parquet(plain)
    assert all(is_imputed(form, Spec(BASE)) for form in (imputed, list(imputed), saved, lcrt_std.read(saved)))
    assert is_imputed(data, Spec(BASE, imputation="number"))
    assert not any(is_imputed(form, Spec(BASE)) for form in (data, plain, lcrt_std.read(plain), tmp_path / "absent"))
