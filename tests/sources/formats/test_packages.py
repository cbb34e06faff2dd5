"""Files of R, SPSS, Stata and SAS mean the same. The scripts in packages/ wrote those that are there."""

import datetime
import gzip
import lzma
import shutil

import polars as pl
import pyreadstat
import pytest
from support import ROOT, assert_agree, read_all

import lcrt_std
from lcrt_std import DataError, read
from lcrt_std.errors import Notes

FILES = ROOT / "tests/sources/formats/packages"
ROWS = pl.read_csv(FILES / "clean.csv")
FORMULA = "y ~ factor(period) + trt + age"
CLEAN = lcrt_std.fit(ROWS, FORMULA)
AT = pl.int_range(pl.len())
ANSWERED = lcrt_std.fit(ROWS.filter(~AT.is_in([4, 29])), FORMULA)
BINARY = ROWS.with_columns(y=(pl.col("y") > pl.col("y").median()).cast(pl.Int64))
IMPUTING = {"m": 2, "seed": 1, "imputer": "multilevel"}
each_engine = pytest.mark.parametrize("engine", ["polars", "duckdb"])


def new_warnings(result, clean=CLEAN):
    return " ".join(warning for warning in result.warnings if warning not in clean.warnings)


@pytest.fixture(params=["coded.rds", "tagged.rds", "coded.sav", "coded.dta", "coded.xpt", "coded.sas7bdat"])
def coded(request, tmp_path):
    (tmp_path / "formats.sas7bcat").write_bytes(gzip.decompress((FILES / "formats.sas7bcat.gz").read_bytes()))
    return shutil.copy(FILES / request.param, tmp_path)


@pytest.fixture
def labelled(tmp_path):
    def save(frame, name="trial.sav", **labels):
        pyreadstat.write_sav(frame.to_pandas(), tmp_path / name, variable_value_labels=labels)
        return tmp_path / name

    return save


def test_declared_missing_values(coded):
    result = lcrt_std.fit(coded, FORMULA.replace("y", "declared"))
    assert_agree(result, ANSWERED)
    assert result.design.dropped_rows == 2


def test_labelled_non_answers_are_missing_with_a_warning(coded):
    result = lcrt_std.fit(coded, FORMULA.replace("y", "refused"))
    assert_agree(result, ANSWERED)
    assert "-9 (Refused) in 1 row, which is read as missing" in new_warnings(result)
    assert "99 (Don't know) in 1 row" in new_warnings(result)


def test_reversed_labels_are_refused_until_the_arm_is_named(coded):
    formula, options = FORMULA.replace("trt", "reversed"), {"treatment": "reversed"}
    with pytest.raises(DataError, match=r"0 \(Intervention group\), 1 \(Usual care\), the reverse"):
        lcrt_std.fit(coded, formula, **options)
    for treated in (0, "intervention group"):
        result = lcrt_std.fit(coded, formula, treated=treated, **options)
        assert_agree(result, CLEAN)
        assert not new_warnings(result)
    assert "labels suggest the reverse" in new_warnings(lcrt_std.fit(coded, formula, treated=1, **options))


def test_dates_and_lengths_of_time(coded):
    table = read_all(coded, Notes())
    assert table["day"].unique().sort().to_list() == [datetime.date(2024, *day) for day in ((1, 1), (2, 1), (3, 3))]
    assert table["stay"].to_list() == (ROWS["age"] * 3600).to_list()


def test_a_sas_format_without_its_catalog(tmp_path):
    path = shutil.copy(FILES / "coded.sas7bdat", tmp_path)
    assert not new_warnings(lcrt_std.fit(path, FORMULA))
    assert "format ANSWERS, which is in no catalog" in new_warnings(lcrt_std.fit(path, "refused ~ trt"))
    (tmp_path / "coded.sas7bcat").write_bytes(b"damaged")
    assert "coded.sas7bcat cannot be read" in new_warnings(lcrt_std.fit(path, "refused ~ trt"))


@pytest.mark.parametrize("column", ["age", "scaled", "as_is", "weeks"])
def test_r_classes_that_hold_numbers(column):
    assert_agree(lcrt_std.fit(FILES / "classes.rds", FORMULA.replace("age", column)), CLEAN)


@pytest.mark.parametrize("column", ["big", "numerals", "town"])
def test_r_classes_that_hold_ids(column):
    result = lcrt_std.fit(FILES / "classes.rds", FORMULA, cluster=column)
    assert_agree(result, CLEAN)
    assert str(result.design.clusters[0]) == {"big": str(2**53 + 1), "numerals": "1", "town": "Zürich 1"}[column]


def test_r_classes_that_hold_periods():
    def fitted(period):
        return lcrt_std.fit(FILES / "classes.rds", FORMULA.replace("period", period), period=period)

    for period in ("berlin", "parts"):
        assert list(map(str, fitted(period).design.periods)) == ["2024-01-01", "2024-02-01", "2024-03-01"]
    assert list(fitted("season").design.periods) == ["thaw", "heat", "frost"]
    assert "read in UTC" in new_warnings(fitted("no_zone"))


@pytest.mark.parametrize("column", ["hmisc", "sjlabelled", "stata"])
def test_each_r_package_has_its_own_place_for_labels(column):
    formula = FORMULA.replace("trt", column)
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.fit(FILES / "classes.rds", formula, treatment=column)
    assert_agree(lcrt_std.fit(FILES / "classes.rds", formula, treatment=column, treated="Intervention"), CLEAN)


def test_r_columns_that_are_not_vectors_matter_only_if_used():
    shapes = {"matrix": "a matrix", "list": "a list", "frame": "a data frame", "raw": "of a type", "complex": "of a"}
    for column, shape in shapes.items():
        with pytest.raises(DataError, match=f"'{column}' of classes.rds is {shape}"):
            lcrt_std.fit(FILES / "classes.rds", f"y ~ trt + {column}")
    table = read_all(read(FILES / "classes.rds", engine="duckdb"), Notes())
    assert not shapes.keys() & table.columns
    assert table["big_missing"].to_list() == (-ROWS["age"]).scatter(4, None).to_list()


@pytest.mark.parametrize("file", ["workspace.RData", "ascii.RData"])
def test_a_workspace_with_functions_models_and_another_table(tmp_path, file):
    result = lcrt_std.fit(FILES / file, FORMULA)
    assert_agree(result, CLEAN)
    assert "'trial' of" in " ".join(result.notes)
    (tmp_path / file).write_bytes(lzma.decompress((FILES / file).read_bytes())[:-30])
    with pytest.raises(DataError, match="cut short"):
        lcrt_std.fit(tmp_path / file, FORMULA)


def test_write_table_with_its_defaults():
    result = lcrt_std.fit(FILES / "write_table.txt", FORMULA)
    assert_agree(result, CLEAN)
    assert not new_warnings(result)
    assert read_all(FILES / "write_table.txt", Notes())["note"][:2].to_list() == ['said "no, thanks"', None]


ARMS = [
    ("Usual care", "Intervention group"),
    ("1. Control", "2. Treatment"),
    ("No intervention", "Intervention"),
    ("Treatment as usual (TAU)", "CBT"),
    ("Active control", "Experimental arm"),
    ("Wait-list", "Exercise"),
    ("Standard care", "Standard care + coaching"),
    ("Pre-intervention", "Post-intervention"),
    ("Not exposed", "Exposed"),
    ("Placebo", "Vitamin D"),
    ("Leaflet", "Intervention (no co-payment)"),
    ("Kontrollgruppe", "Interventionsgruppe"),
    ("No", "Yes"),
    ("ControlArm", None),
    (None, "intervention_arm"),
]


def pair(zero, one):
    return {code: text for code, text in enumerate((zero, one)) if text}


@pytest.mark.parametrize(("control", "treated"), ARMS)
def test_wordings_of_the_arms(labelled, control, treated):
    assert not new_warnings(lcrt_std.fit(labelled(ROWS, trt=pair(control, treated)), FORMULA))
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.fit(labelled(ROWS, trt=pair(treated, control)), FORMULA)


def test_arms_that_cannot_be_told_are_pointed_out(labelled):
    path = labelled(ROWS, trt=pair("Blue", "Green"))
    assert "does not show that 1 is the treated arm" in new_warnings(lcrt_std.fit(path, FORMULA))
    assert not new_warnings(lcrt_std.fit(path, FORMULA, treated=1))


def test_labels_of_codes_stored_as_text(labelled):
    path = labelled(ROWS.cast({"trt": pl.String}), trt={"0": "1. Intervention", "1": "2. Control"})
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.fit(path, FORMULA)
    assert lcrt_std.fit(path, FORMULA, treated="Intervention").design.coding["trt"].startswith("0 (1. Int")


@pytest.mark.parametrize(
    ("absent", "event", "is_clear"),
    [
        ("No", "Yes, admitted", True),
        ("No event", "Event", True),
        ("Censored", "Stroke", True),
        ("No response", "Response", True),
        ("Alive", "Dead", False),
        ("Not screened", "Screened", False),
    ],
)
def test_wordings_of_the_event(labelled, absent, event, is_clear):
    def fitted(data, **options):
        return lcrt_std.fit(data, "y ~ trt", family="binomial", **options)

    clean = fitted(BINARY)
    assert not new_warnings(fitted(labelled(BINARY, y=pair(absent, event))), clean)
    path = labelled(BINARY.with_columns(y=1 - pl.col("y")), y=pair(event, absent))
    assert_agree(fitted(path, event=event), clean)
    if is_clear:
        with pytest.raises(DataError, match="reverse of the usual"):
            fitted(path)
        assert "fewer events" in new_warnings(lcrt_std.fit(path, "y ~ trt"))
    else:
        assert "may be the reverse" in new_warnings(fitted(path), clean)


@each_engine
def test_labels_are_followed_through_derived_columns(labelled, engine):
    rows = ROWS.with_columns(arm=1 - pl.col("trt"), trt=1 - pl.col("trt"))
    path = labelled(rows, **dict.fromkeys(("arm", "trt"), pair("Intervention", "Control")))

    def fitted(derive, **options):
        return lcrt_std.fit(read(path, derive=derive, engine=engine), FORMULA, **options)

    for sql in ("arm", "trt", "ARM = 1", "arm = 1 AND period > 1", "CASE WHEN trt = 0 THEN 0 ELSE 1 END"):
        with pytest.raises(DataError, match="reverse of the usual"):
            fitted({"trt": sql})
    with pytest.raises(DataError, match="reverse of the usual"):
        fitted({"step": "arm + 1", "trt": "step = 2"})
    for sql in ("1 - trt", "arm = 0", "arm = 0 AND period > 1"):
        result = fitted({"trt": sql})
        assert_agree(result, CLEAN)
        assert not new_warnings(result)
    assert_agree(fitted({"trt": "arm"}, treated="Intervention"), CLEAN)


def test_an_event_reversed_on_purpose_is_no_error(labelled):
    source = read(labelled(BINARY, y=pair("No", "Yes")), derive={"well": "1 - y"})
    assert "may be the reverse" in new_warnings(lcrt_std.fit(source, "well ~ trt", family="binomial"))


@each_engine
def test_non_answers_and_expressions(labelled, engine):
    rows = ROWS.with_columns(y=pl.when(AT.is_in([4, 29])).then(-9).otherwise("y"))
    path = labelled(rows, y={-9: "Not applicable"})

    def fitted(**options):
        return lcrt_std.fit(read(path, engine=engine, **options), FORMULA)

    assert_agree(fitted(derive={"y": "y + 5"}), ANSWERED)
    for handled in (fitted(derive={"y": "NULLIF(y, -9)"}), fitted(where="y <> -9")):
        assert_agree(handled, ANSWERED)
        assert "Not applicable" not in new_warnings(handled)
    zeros = lcrt_std.fit(rows.with_columns(pl.col("y").replace(-9, 0)), FORMULA)
    assert_agree(fitted(derive={"y": "CASE WHEN y = -9 THEN 0 ELSE y END"}), zeros)
    assert "used as a number" in new_warnings(fitted(derive={"flag": "y = -9"}))


def test_non_answers_that_may_be_answers_are_kept(labelled):
    rows = ROWS.with_columns(view=pl.col("person"))
    for text, term, words in [("Not sure", "view", "used as a number"), ("Refused", "factor(view)", "as a category")]:
        result = lcrt_std.fit(labelled(rows, view={4: text}), f"{FORMULA} + {term}")
        assert_agree(result, lcrt_std.fit(rows, f"{FORMULA} + {term}"))
        assert words in new_warnings(result)
    assert not new_warnings(lcrt_std.fit(labelled(ROWS, age={999: "Missing"}), FORMULA))


def test_files_that_label_a_code_differently(labelled, tmp_path):
    labelled(ROWS[:36], "a.sav", trt=pair("Control", "Intervention"))
    labelled(ROWS[36:], "b.sav", trt=pair("Intervention", "Control"))
    assert "'Control' in a.sav but 'Intervention' in b.sav" in new_warnings(lcrt_std.fit(tmp_path, FORMULA))


@pytest.mark.parametrize("keep", [None, ()])
def test_imputation_heeds_labels(keep):
    source = read(FILES / "coded.rds", derive={"trt": "reversed", "y": "refused"})
    with pytest.raises(DataError, match="reverse of the usual"):
        lcrt_std.impute(source, FORMULA, keep=keep, **IMPUTING)
    lacking = ROWS.with_columns(y=pl.when(~AT.is_in([4, 29])).then("y"))
    expected = lcrt_std.fit(lcrt_std.impute(lacking, FORMULA, **IMPUTING), FORMULA)
    for treated in ("Intervention group", 0):
        imputed = lcrt_std.impute(source, FORMULA, keep=keep, treated=treated, **IMPUTING)
        assert_agree(lcrt_std.fit(imputed, FORMULA, treated=treated), expected)
        assert_agree(lcrt_std.fit(imputed, FORMULA), expected)
