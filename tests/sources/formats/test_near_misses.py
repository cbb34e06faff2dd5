"""Files that are nearly what they seem: loose labels, names in another case, and write.table's bare fields."""

import polars as pl
import pyreadstat
import pytest
from support import ROOT, read_all

import lcrt_std
from lcrt_std import DataError, read
from lcrt_std.common.redaction import redacted
from lcrt_std.errors import Notes

ROWS = pl.read_csv(ROOT / "tests/sources/formats/packages/clean.csv")


@pytest.fixture
def label_warnings(tmp_path):
    def fit(zero, one):
        pyreadstat.write_sav(ROWS.to_pandas(), tmp_path / "a.sav", variable_value_labels={"trt": {0: zero, 1: one}})
        return [text for text in lcrt_std.fit(tmp_path / "a.sav", "y ~ trt").warnings if "is labelled" in text]

    return fit


@pytest.mark.parametrize(
    ("control", "treated"),
    [
        ("Current treatment", "Checklist"),
        ("Existing treatment", "Care bundle"),
        ("Traditional treatment", "Laser"),
        ("Old treatment", "New drug"),
        ("Prior to intervention", "Roll-out"),
        ("Before roll-out", "After roll-out"),
        ("Placebo", "Vector control"),
        ("Nets only", "Nets + spraying"),
        ("No screening", "Screening"),
        ("Old form", "New form"),
    ],
)
def test_labels_that_show_the_arms(label_warnings, control, treated):
    assert not label_warnings(control, treated)
    with pytest.raises(DataError, match="reverse of the usual"):
        label_warnings(treated, control)


@pytest.mark.parametrize(
    "labels",
    [
        ("Nets only", "Vector control"),
        ("Drug treatment", "Infection control"),
        ("Surgery", "Standard dose"),
        ("Leaflet", "No co-payment"),
        ("Old", "Young"),
        ("Treatment: leaflet", "Coaching"),
        ("Intervention", "Intervention plus texts"),
    ],
)
def test_one_keyword_neither_confirms_nor_refuses(label_warnings, labels):
    assert label_warnings(*labels)
    assert label_warnings(*reversed(labels))


@pytest.mark.parametrize("other", ["site1/b.CSV", "site1/b.csv.gz", "SITE2/b.csv"])
def test_a_glob_names_what_it_nearly_matches(tmp_path, other):
    for name in ("site1/a.csv", other):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        ROWS.write_csv(tmp_path / "rows")
        (tmp_path / "rows").rename(tmp_path / name)
    notes = Notes()
    assert len(read_all(tmp_path / "site*/*.csv", notes)) == len(ROWS)
    assert f"{other.removesuffix('/b.csv')} is not read" in " ".join(notes.warnings)


@pytest.mark.parametrize("has_row_names", [True, False])
@pytest.mark.parametrize("columns", ["tuy", "uty", "ytu"])
def test_write_table_with_times_and_empty_fields(tmp_path, columns, has_row_names):
    values = {"t": ["2021-01-02 10:00:00", "", "2021-01-03 11:30:00"], "u": ["", '"a  b"', ""], "y": ["1", "2", "3"]}
    lines = [" ".join(f'"{name}"' for name in columns)]
    for at in range(3):
        fields = [values[name][at] for name in columns]
        lines.append(" ".join([f'"{at + 1}"', *fields] if has_row_names else fields))
    (tmp_path / "a.txt").write_text("\n".join(lines) + "\n")
    table = read_all(tmp_path / "a.txt", Notes())
    assert table.select("t", "u", "y").rows() == [
        (values["t"][0], None, 1),
        (None, "a  b", 2),
        (values["t"][2], None, 3),
    ]


def test_a_time_that_may_be_a_column_of_its_own(tmp_path):
    rows = '"a" 2021-01-02 10:00:00 1\n"b" 2021-01-02 11:00:00 2\n'
    (tmp_path / "a.txt").write_text('"id" "day" "time" "y"\n' + rows)
    assert read_all(tmp_path / "a.txt", Notes())["time"].to_list() == ["10:00:00", "11:00:00"]
    (tmp_path / "a.txt").write_text('"a" "b" "y"\n' + rows)
    with pytest.raises(DataError, match="either a date with a time in one column, or row names"):
        read_all(tmp_path / "a.txt", Notes())


def test_a_password_after_any_user_name():
    for user in ("u", "_u", "7u"):
        assert redacted(f"{user}:XYZ@host.invalid/db") == f"{user}:***@host.invalid/db"
    assert redacted(r"C:\data\a@b.csv") == r"C:\data\a@b.csv"


def test_a_baseline_that_would_be_imputed_twice(tmp_path):
    wide = pl.read_csv(ROOT / "examples/cohort.csv").pivot("period", index=["cluster", "subject"], values=["y", "trt"])
    wide.with_columns(wide["y_1"].scatter(0, None)).write_csv(tmp_path / "a.csv")

    def warnings(baseline, **options):
        source = read(tmp_path / "a.csv", wide={"y": "y_*", "trt": "trt_*"}, **options)
        formula = f"y ~ factor(period) + trt + {baseline}"
        return " ".join(lcrt_std.impute(source, formula, subject="subject", m=2, seed=1, imputer="multilevel").warnings)

    assert "period <> '1'" in warnings("y_1")
    assert "imputed separately" in warnings("base", derive={"base": "y_1"})
    assert "imputed separately" not in warnings("y_1", where="period <> '1'")
