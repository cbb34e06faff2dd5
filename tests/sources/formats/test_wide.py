"""A cohort with a column for each visit gives the result of its long table."""

import duckdb
import polars as pl
import pyreadstat
import pytest
from support import ROOT, assert_agree, read_all
from test_formats import cells, write_workbook

import lcrt_std
from lcrt_std import DataError, OptionError, read
from lcrt_std.cli import main
from lcrt_std.errors import Notes
from lcrt_std.sources.formats import decoding
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table

LONG = pl.read_csv(ROOT / "examples" / "cohort.csv").select("cluster", "subject", "period", "trt", "x1", "y")
PEOPLE = LONG.group_by("cluster", "subject", maintain_order=True).agg(pl.col("x1").drop_nulls().first()).drop_nulls()
CELLS = LONG.group_by("cluster", "period").agg(pl.col("trt").max())
KEYS = ["cluster", "subject", "period"]
LONG = PEOPLE.join(CELLS, on="cluster").join(LONG.select(*KEYS, "y"), on=KEYS, how="left").sort(KEYS)
WIDE = LONG.pivot("period", index=["cluster", "subject", "x1"], values=["trt", "y"])
STACK = {"y": "y_*", "trt": "trt_*"}
FORMULA = "y ~ factor(period) + trt + x1"
CLEAN = lcrt_std.fit(LONG, FORMULA, subject="subject")
each_engine = pytest.mark.parametrize("engine", ["polars", "duckdb"])


def write_database(frame, path):
    with duckdb.connect(path) as connection:
        connection.from_arrow(frame.to_arrow()).create("people")


WRITERS = {
    "csv": pl.DataFrame.write_csv,
    "large.csv": pl.DataFrame.write_csv,
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "jsonl": pl.DataFrame.write_ndjson,
    "xlsx": lambda frame, path: write_workbook(path, data=cells(frame)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.to_pandas(), path),
    "dta": lambda frame, path: frame.to_pandas().to_stata(path, write_index=False),
    "duckdb": write_database,
}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def save(frame, extension="csv"):
        if extension == "large.csv":
            monkeypatch.setattr(decoding, "SMALL", 100)
            monkeypatch.setattr(decoding, "TOP", 1000)
        WRITERS[extension](frame, path := tmp_path / f"wide.{extension}")
        return path

    return save


@pytest.mark.parametrize("extension", WRITERS)
def test_each_format_without_an_id(saved, extension):
    path = saved(WIDE.drop("subject"), extension)
    for engine in (None, "duckdb"):
        result = lcrt_std.fit(read(path, wide=STACK, engine=engine), FORMULA, subject="subject")
        assert_agree(result, CLEAN)
        assert (result.design.periods, result.design.dropped_rows) == (CLEAN.design.periods, LONG["y"].null_count())


@each_engine
def test_expressions_see_the_long_table_and_a_visits_own_column(saved, engine):
    starts = CELLS.filter(trt=1).group_by("cluster").agg(start=pl.col("period").min())
    path = saved(WIDE.join(starts, on="cluster").drop("^trt_.*$"), "parquet")
    source = read(path, wide={"y": "y_*"}, derive={"trt": "period >= start"}, where="period > 1", engine=engine)
    later = LONG.filter(pl.col("period") > 1).join(WIDE.select("cluster", "subject", "y_1"), on=KEYS[:2])
    assert_agree(lcrt_std.fit(source, FORMULA + " + y_1"), lcrt_std.fit(later, FORMULA + " + y_1"))


@each_engine
@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_listed_visits_keep_their_order(saved, engine, extension):
    names = dict(zip(["thaw", "heat's end", "frost", "dark", "again", "last"], CLEAN.design.periods))
    wide = {name: {visit: f"{name}_{period}" for visit, period in names.items()} for name in STACK}
    source = read(saved(WIDE.with_columns(period=0), extension), wide=wide, wide_period="season", engine=engine)
    result = lcrt_std.fit(source, FORMULA.replace("period", "season"), period="season", subject="subject")
    assert_agree(result, CLEAN)
    assert (list(result.design.periods), result.design.name) == (list(names), CLEAN.design.name)


@each_engine
@pytest.mark.parametrize("extension", ["large.csv", "parquet"])
def test_visits_of_different_types_and_a_variable_with_fewer_visits(saved, engine, extension):
    columns = {"bp01": [1, 2], "bp02": [1.5, None], "bp10": ["3", "."], "bp_sd_1": [7, 8], "BP_SD_10": [9, 9]}
    source = read(saved(pl.DataFrame(columns), extension), wide={"bp": "bp*", "sd": "bp_sd_*"}, engine=engine)
    table = read_all(source, notes := Notes())
    assert table.columns == ["subject", "period", "bp", "sd"]
    assert table.sort("subject", "period").rows() == [
        *[(1, 1, 1.0, 7), (1, 2, 1.5, None), (1, 10, 3.0, 9)],
        *[(2, 1, 2.0, 8), (2, 2, None, None), (2, 10, None, 9)],
    ]
    assert "no column for 'sd' in period(s) 02" in notes.warnings[0]


@each_engine
@pytest.mark.parametrize("extension", ["csv", "large.csv", "parquet"])
def test_a_stray_word_is_placed_in_the_wide_file(saved, engine, extension):
    path = saved(WIDE.with_columns(WIDE["y_2"].cast(pl.String).scatter(6, "<5")), extension)
    with pytest.raises(DataError, match=r"'<5' in row 7\b.*, period 2"):
        lcrt_std.fit(read(path, wide=STACK, engine=engine), FORMULA)


def test_a_large_file_is_scanned_lazily_and_once(saved):
    table = open_table(read(saved(WIDE, "parquet"), wide=STACK), Request({"y": "number", "period": "label"}), Notes())
    plan = table.frame.to_native().explain()
    assert plan.count("Parquet SCAN") == 1
    assert f"PROJECT {len(CLEAN.design.periods)}/" in plan


def test_labels_of_the_visits_hold_for_the_variable(tmp_path):
    rows = WIDE.with_columns(pl.col("y_2").fill_null(-9)).to_pandas()
    pyreadstat.write_sav(rows, path := tmp_path / "a.sav", variable_value_labels={"y_2": {-9: "Refused"}})
    assert_agree(lcrt_std.fit(read(path, wide=STACK), FORMULA), CLEAN)
    pyreadstat.write_sav(rows, path, variable_value_labels={"trt_3": {1: "Control"}})
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.fit(read(path, wide=STACK), FORMULA)


@each_engine
@pytest.mark.parametrize("keep", [None, ()])
def test_imputation(saved, engine, keep):
    options = {"m": 2, "seed": 1, "imputer": "multilevel", "iterations": 1, "keep": keep}

    def fitted(data, **more):
        return lcrt_std.fit(lcrt_std.impute(data, FORMULA, **options, **more), FORMULA, **more)

    source = read(saved(WIDE.drop("subject"), "parquet"), wide=STACK, engine=engine)
    assert_agree(fitted(source, subject="subject"), fitted(LONG, subject="subject"))
    assert any("Without subject=" in warning for warning in fitted(source).warnings)


@pytest.mark.parametrize(
    ("extra", "wide", "words"),
    [
        ({}, {"y": "score_*"}, r"No column matches 'score_\*'"),
        ({}, {"y": {1: "y_1", 2: "y_22"}}, "no column 'y_22'. Did you mean"),
        ({"y_change": 1}, STACK, "y_change, which do not read as one series"),
        ({"y_01": 1}, STACK, "'y_1' and 'y_01' are both 'y' in period"),
        ({"y": 1}, STACK, "has a column 'y' already"),
        ({"Period": 1}, STACK, "another name with wide_period="),
    ],
)
def test_columns_that_do_not_fit(saved, extra, wide, words):
    with pytest.raises(DataError, match=words):
        lcrt_std.fit(read(saved(WIDE.with_columns(**extra)), wide=wide), FORMULA)


@pytest.mark.parametrize(
    "wide", ["y_*", {"y": "y_1"}, {"y": "*_*"}, {"y": ["a"]}, {"y": {}}, {"period": "p*"}, {"y": {1: "a", "1": "b"}}]
)
def test_arguments_that_are_not_understood(wide):
    with pytest.raises(OptionError, match="wide"):
        read("any.csv", wide=wide)


def test_flags_and_plan_keys(saved, tmp_path, capsys):
    def estimates(*arguments):
        assert main([*map(str, arguments), "--format", "csv"]) == 0
        return pl.read_csv(capsys.readouterr().out.encode()).select("estimate", "se").to_numpy()

    periods, fit = CLEAN.design.periods, ["fit", saved(WIDE), "--formula", FORMULA]
    listed = ",".join(f"{period}:trt_{period}" for period in periods)
    assert_agree(estimates(*fit, "--wide", "y=y_*", "--wide", f"trt={listed}"), CLEAN)
    for wrong in ("y_*", "y=y_1,y_2", "y=1:y_1,1:y_2"):
        assert main([*map(str, fit), "--wide", wrong]) == 2
    table = ", ".join(f'{period} = "trt_{period}"' for period in periods)
    (plan := tmp_path / "plan.toml").write_text(
        f'[data]\npath = "wide.csv"\nwide = {{ y = "y_*", trt = {{ {table} }} }}\nwide_period = "visit"\n'
        '[analysis]\nformula = "y ~ factor(visit) + trt + x1"\nperiod = "visit"\n'
    )
    assert_agree(estimates("run", plan), CLEAN)
