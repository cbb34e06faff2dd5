"""Each format, written by another library than reads it where there is one, against the frame it came from."""

import datetime
import gzip
import json
import shutil
import subprocess

import duckdb
import polars as pl
import pyarrow.feather
import pyreadstat
import pytest
from support import BASE, SHARED, assert_agree, needs_shared, trial

import lcrt_std
from lcrt_std import DataError, OptionError, read
from lcrt_std.cli import main
from lcrt_std.sources.formats import decoding

ROWS = trial().select("cluster", "period", "trt", "x1", "x2", "y", "grade")
FORMULA = BASE + " + grade"
CLEAN = lcrt_std.fit(ROWS, FORMULA)


def write_workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells(frame):
    return [frame.columns, *map(list, frame.rows())]


def write_database(path):
    with duckdb.connect(path) as connection:
        connection.from_arrow(ROWS.to_arrow()).create("visits")


WRITERS = {
    "parquet": ROWS.write_parquet,
    "arrow": ROWS.write_ipc,
    "arrows": ROWS.write_ipc_stream,
    "feather": lambda path: pyarrow.feather.write_feather(ROWS.to_pandas(), path),
    "jsonl": ROWS.write_ndjson,
    "jsonl.gz": lambda path: path.write_bytes(gzip.compress(ROWS.write_ndjson().encode())),
    "json": ROWS.write_json,
    "xlsx": lambda path: write_workbook(path, data=cells(ROWS)),
    "dta": lambda path: ROWS.to_pandas().to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(ROWS.to_pandas(), path),
    "xpt": lambda path: pyreadstat.write_xport(ROWS.rename(str.upper).to_pandas(), path, file_format_version=5),
    "duckdb": write_database,
}


@pytest.mark.parametrize("extension", WRITERS)
def test_each_format_whole_and_cut_short(tmp_path, extension):
    WRITERS[extension](path := tmp_path / f"trial [1].{extension}")
    assert_agree(lcrt_std.fit(path, FORMULA), CLEAN)
    result = lcrt_std.fit(read(path, engine="duckdb", where="period > 0"), FORMULA)
    assert_agree(result, CLEAN)
    assert result.engine == "duckdb"
    (cut := tmp_path / f"cut.{extension}").write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.raises(DataError, match=r"cut\."):
        lcrt_std.fit(cut, FORMULA)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_partitioned_parquet(tmp_path, engine):
    names = {site: str(site) for site in range(1, 7)} | {7: "01", 8: "001", 9: "St%20Mary"}
    root = tmp_path / "run=3" / "trial"
    for (site, period), part in ROWS.group_by("cluster", "period"):
        (folder := root / f"cluster={names[site]}" / f"period={period}").mkdir(parents=True)
        part.drop("cluster", "period").write_parquet(folder / "0.parquet")
    (root / "_SUCCESS").touch()
    for path in (root, root / "**" / "*.parquet"):
        result = lcrt_std.fit(read(path, engine=engine), FORMULA)
        assert_agree(result, CLEAN)
        assert {"01", "001", "St Mary"} < set(result.design.clusters)
    ROWS.write_parquet(tmp_path / "own", partition_by="period")
    assert_agree(lcrt_std.fit(read(tmp_path / "own", engine=engine), FORMULA), CLEAN)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_parquet_files_with_other_orders_and_types(tmp_path, engine):
    ROWS[:100].with_columns(note=pl.lit([1])).write_parquet(tmp_path / "a.parquet")
    other = ROWS[100:200].cast({"cluster": pl.String, "x1": pl.Float32, "trt": pl.Boolean, "grade": pl.Categorical})
    other.select(ROWS.columns[::-1], note=1.5).rename({"y": "Y"}).write_parquet(tmp_path / "b.parquet")
    ROWS[200:].cast({"cluster": pl.Float64, "period": pl.UInt8}).write_parquet(tmp_path / "c.parquet")
    assert_agree(lcrt_std.fit(read(tmp_path / "*.parquet", engine=engine), FORMULA), CLEAN)
    ROWS.drop("x2").write_parquet(tmp_path / "d.parquet")
    with pytest.raises(DataError, match=r"d\.parquet has no column 'x2'"):
        lcrt_std.fit(read(tmp_path, engine=engine), FORMULA)


@pytest.mark.parametrize("small", [2**20, 100])
def test_json_lines_whose_types_change(tmp_path, monkeypatch, small):
    monkeypatch.setattr(decoding, "SMALL", small)
    monkeypatch.setattr(decoding, "TOP", 1000)
    records = [ROWS.row(0, named=True) | {"y": None, "x2": 1}] * 150 + ROWS.to_dicts()
    (path := tmp_path / "trial.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert_agree(lcrt_std.fit(path, FORMULA), CLEAN)
    records[399] = records[399] | {"x2": "<5"}
    path.write_text("\n".join(map(json.dumps, records)))
    with pytest.raises(DataError, match=r"'<5' in (line|row) 400 of"):
        lcrt_std.fit(path, FORMULA)


def test_a_choice_of_sheet(tmp_path):
    notes = [["Read me"], ["cluster", "the site"]]
    path = write_workbook(tmp_path / "a.xlsx", notes=notes, empty=[], data=cells(ROWS))
    assert_agree(lcrt_std.fit(path, FORMULA), CLEAN)
    path = write_workbook(tmp_path / "b.xlsx", pilot=cells(ROWS[:300]), Main=cells(ROWS))
    for sheet in ("main", 2, "2"):
        assert_agree(lcrt_std.fit(read(path, sheet=sheet), FORMULA), CLEAN)
    for sheet in (None, "mian", 0):
        with pytest.raises(DataError, match="Choose from pilot, Main with sheet="):
            lcrt_std.fit(read(path, sheet=sheet), FORMULA)


def test_a_sheet_as_typed(tmp_path):
    months = {k: datetime.date(2024, k, 1) for k in range(1, 5)}
    frame = ROWS.with_columns(pl.col("period").replace_strict(months), pl.col("x2") * 1e-9, pl.col("trt") == 1)
    header, *rows = cells(frame)
    absent = [[*rows[0][:5], word, "low"] for word in ("NA", "#N/A", None)]
    table = [["Trial export"], [], header, *rows[:9], [], *absent, *rows[9:]]
    result = lcrt_std.fit(write_workbook(tmp_path / "a.xlsx", data=[[None, *row] for row in table]), FORMULA)
    assert_agree(result, CLEAN)
    assert (result.design.dropped_rows, result.design.periods[0]) == (3, "2024-01-01")
    table[5][4] = "#DIV/0!"
    with pytest.raises(DataError, match="'x2' holds '#DIV/0!' in row 7 of sheet 'data'"):
        lcrt_std.fit(write_workbook(tmp_path / "b.xlsx", data=[[], *([None, *row] for row in table)]), FORMULA)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_with_latin_1_labels(tmp_path, version):
    rows = ROWS.with_columns(pl.col("trt") + 1, cluster=pl.format("Z_rich {}", "cluster")).to_pandas()
    labels = {"value_labels": {"trt": {1: "T_moin", 2: "Trait_"}}, "variable_labels": {"y": "Z_rich score"}}
    rows.to_stata(path := tmp_path / "trial.dta", write_index=False, version=version, **labels)
    content = path.read_bytes().replace(b"Z_rich", b"Z\xfcrich").replace(b"T_moin", b"T\xe9moin")
    path.write_bytes(content.replace(b"Trait_", b"Trait\xe9"))
    for treated in (2, "Traité"):
        result = lcrt_std.fit(path, FORMULA, treated=treated)
        assert_agree(result, CLEAN)
        assert result.design.coding["trt"] == "2 (Traité) = 1, 1 (Témoin) = 0"
    assert result.design.clusters[0] == "Zürich 1"


def test_spss_missing_codes_and_labelled_covariates(tmp_path):
    rows = pl.concat([ROWS, ROWS[:3].with_columns(y=-99.0)]).to_pandas()
    rows["grade"] = rows.grade.map({"low": 1, "mid": 2, "high": 3})
    labels = {"grade": {1: "low", 2: "mid", 3: "high"}}
    pyreadstat.write_sav(rows, path := tmp_path / "a.sav", missing_ranges={"y": [-99]}, variable_value_labels=labels)
    assert_agree(lcrt_std.fit(path, BASE + " + factor(grade)"), CLEAN)
    assert any("write factor(grade)" in warning for warning in lcrt_std.fit(path, FORMULA).warnings)
    pyreadstat.write_sav(rows, path, variable_value_labels={"trt": {0: "Intervention", 1: "Control"}})
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.fit(path, BASE)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
def test_files_saved_by_r(tmp_path):
    ROWS.write_csv(tmp_path / "trial.csv")
    script = """
        d <- read.csv("trial.csv", stringsAsFactors = TRUE); d <- rbind(d, d[1:3, ]); n <- nrow(d)
        d$grade[n] <- NA; d$x1[n - 1] <- NA; d$trt <- d$trt == 1; d$y[n - 2] <- NA
        dated <- transform(d, period = as.Date("2024-01-01") + 31 * (period - 1))
        class(dated) <- c("tbl_df", "tbl", "data.frame"); saveRDS(dated, "trial.rds")
        seasons <- c("thaw", "heat", "harvest", "frost")
        named <- transform(d, period = factor(seasons[period], seasons))
        plain <- transform(d, period = factor(seasons[period])); k <- 1
        save(named, plain, k, file = "trial.RData", compress = "xz"); write.csv(d, "back.csv")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    assert_agree(lcrt_std.fit(tmp_path / "back.csv", FORMULA), CLEAN)
    dated = lcrt_std.fit(tmp_path / "trial.rds", FORMULA)
    assert_agree(dated, CLEAN)
    assert str(dated.design.periods[1]) == "2024-02-01"
    named = lcrt_std.fit(read(tmp_path / "trial.RData", table="named"), FORMULA)
    assert_agree(named, CLEAN)
    assert named.design.name == "stepped wedge"
    assert "order unknown" in lcrt_std.fit(read(tmp_path / "trial.RData", table="plain"), FORMULA).design.name
    with pytest.raises(DataError, match="Choose from named, plain with table="):
        lcrt_std.fit(tmp_path / "trial.RData", FORMULA)


def test_a_factor_of_numerals_stays_one_on_both_engines(tmp_path):
    grade = pl.col("grade").replace({"low": "1", "mid": "2", "high": "7"}).cast(pl.Categorical)
    ROWS.with_columns(grade).write_ipc(path := tmp_path / "trial.arrow")
    for engine in ("polars", "duckdb"):
        assert_agree(lcrt_std.fit(read(path, engine=engine), FORMULA), CLEAN)


def test_a_database_is_queried_and_never_written(tmp_path):
    write_database(path := tmp_path / "trial.db")
    with duckdb.connect(path) as connection:
        connection.execute('CREATE SCHEMA s; CREATE VIEW s."a ""b" AS FROM main.visits')
    before = path.read_bytes()
    for options in ({"table": "VISITS"}, {"table": 's.a "b'}, {"query": "SELECT * FROM visits;"}):
        assert_agree(lcrt_std.fit(read(path, **options), FORMULA), CLEAN)
    with pytest.raises(DataError, match="several tables"):
        lcrt_std.fit(path, FORMULA)
    for query in ("DELETE FROM visits", "FROM visits; DROP TABLE visits", "SELEC 1", "FROM absent"):
        with pytest.raises(OptionError, match="query="):
            lcrt_std.fit(read(path, query=query), FORMULA)
    assert path.read_bytes() == before


def estimates(capsys, *arguments):
    assert main(["fit", *map(str, arguments), "--format", "csv"]) == 0
    return pl.read_csv(capsys.readouterr().out.encode()).select("estimate", "se").to_numpy()


NATIVE = {
    "HHN_smoking_screened_c.xlsx": (
        "hhn.csv",
        "screened ~ 0 + factor(quarter) + trt + early",
        "--cluster site_id --period quarter --trials patients --family binomial",
        ["trt=phase > 0", "early=cohort < 4", "screened=smoking_screened_num", "patients=smoking_screened_denom"],
    ),
    "hivtesting.sas7bdat": (
        "hiv.csv",
        "hivt ~ 0 + factor(time) + intervention + Shandong",
        "--period time --treatment intervention --subject ID --family binomial",
        [],
    ),
    "ppact_public_bpi_062623.sas7bdat": (
        "ppact.csv",
        "PEGS ~ factor(TIMEPOINT) + trt + AGE + FEMALE + BMI",
        "--cluster CLUST --period TIMEPOINT --subject SID",
        ["trt=INTERVENTION = 1 AND TIMEPOINT > 0"],
    ),
    "sw_b.rda": ("sw_b.csv", BASE, "--family binomial", []),
}


@needs_shared
@pytest.mark.parametrize("file", NATIVE)
def test_published_files_equal_their_csv_twins(capsys, file):
    twin, formula, options, derived = NATIVE[file]
    common = ["--formula", formula, *options.split()]
    got = estimates(capsys, SHARED / "native" / file, *common, *(f"--derive={each}" for each in derived))
    assert_agree(got, estimates(capsys, SHARED / "reference" / "data" / twin, *common))


@needs_shared
def test_the_published_workbook_of_two_trials(capsys):
    path, formula = SHARED / "native" / "pmed.1002412.s001.xlsx", "los_greater_elos ~ factor(block) + no_we_exposure"
    options = "--cluster ward --period block --treatment no_we_exposure".split()  # noqa: SIM905
    header, *rows = pytest.importorskip("openpyxl").load_workbook(path).active.values
    frame = pl.DataFrame(rows, header, orient="row", infer_schema_length=None).filter(study1=1)
    expected = lcrt_std.fit(frame, formula, cluster="ward", period="block", treatment="no_we_exposure")
    assert_agree(estimates(capsys, path, "--formula", formula, "--where", "study1 = 1", *options), expected)
