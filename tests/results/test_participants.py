"""The baseline and flow tables, against plain computations on the rows."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, trial

import lcrt_std
from lcrt_std.cli import main
from lcrt_std.sources.engines.scan_log import observed

col = pl.col
GRADES = f"{BASE} + grade"
LEVELS = {("grade", k): col("grade") == k for k in ("high", "low", "mid")}
PLAIN = {("x1", "1"): col("x1"), ("x2", None): col("x2")}


def with_sequence(rows, design="stepped_wedge"):
    start = col("period").filter(col("trt") == 1).min().over("cluster")
    if design == "stepped_wedge":
        return rows.with_columns(sequence=pl.format("from {}", start))
    if design == "crossover":
        arms = rows.group_by("cluster", "period").agg(col("trt").max().replace_strict({0: "C", 1: "T"})).sort("period")
        return rows.join(arms.group_by("cluster").agg(sequence=col("trt").str.join()), on="cluster")
    return rows.with_columns(sequence=pl.when(start.is_null()).then(pl.lit("control")).otherwise(pl.lit("treated")))


def mean_and_variance(rows, weight="w"):
    mean = np.average(rows["value"], weights=rows[weight])
    return mean, np.average((rows["value"] - mean) ** 2, weights=rows[weight])


def statistics(rows):
    known = rows.drop_nulls("value")
    people, (mean, variance) = known["heads"].sum(), mean_and_variance(known)
    return [people, rows["heads"].sum() - people, mean, np.sqrt(variance * people / (people - 1))]


def differences(rows):
    rows = rows.drop_nulls("value").filter(col("trt").n_unique().over("period") == 2)
    difference = variance = 0
    for period in rows.partition_by("period"):
        control, treated = (mean_and_variance(period.filter(trt=arm), "by_chance") for arm in (0, 1))
        share = period["w"].sum() / rows["w"].sum()
        difference += share * (treated[0] - control[0])
        variance += share * (treated[1] + control[1]) / 2
    return [difference, difference / np.sqrt(variance)]


def by_hand(rows, values, heads=1, weight=1, chance=0.5, is_cohort=False):
    """The numbers of both tables, by their keys."""
    rows = rows.with_columns(heads=heads, w=weight, chance=chance)
    rows = rows.with_columns(by_chance=col("w") / pl.when(trt=1).then("chance").otherwise(1 - col("chance")))
    by_condition, by_sequence = {}, {}
    for key, value in values.items():
        own = rows.with_columns(value=value.cast(pl.Float64))
        by_condition[key] = [*statistics(own.filter(trt=0)), *statistics(own.filter(trt=1)), *differences(own)]
        own = own.filter(col("period") == col("period").min().over("cluster")) if is_cohort else own
        by_sequence |= {(*key, name): statistics(part) for (name,), part in own.group_by("sequence")}
    return by_condition, by_sequence


def assert_tables(result, expected, tolerance=1e-9):
    tables = result.baseline(), result.baseline("sequence").filter(~col("characteristic").str.ends_with("baseline"))
    for table, keys, numbers in zip(tables, (2, 3), expected):
        shown = {row[:keys]: row[keys:] for row in table.rows()}
        assert shown.keys() == numbers.keys()
        for key in numbers:
            assert shown[key] == pytest.approx(numbers[key], rel=tolerance, abs=tolerance), key


@pytest.mark.parametrize("design", ["stepped_wedge", "parallel", "crossover"])
def test_baseline_by_design(design, on_engine):
    rows = with_sequence(trial(design=design, dropout=0.1), design)
    assert_tables(lcrt_std.fit(on_engine(rows), GRADES), by_hand(rows.drop_nulls("y"), PLAIN | LEVELS))


def test_transformed_covariates_and_those_without_a_main_effect():
    rows = with_sequence(trial()).with_columns(far=col("x2") + 1e8, site=col("cluster") % 2 * 5, z=col("days") % 7)
    formula = (
        "y ~ factor(period) + trt + log(days) + I(x2 > 0) + far + site + I(x1 - cell_mean(x1)) + trt:days + "
        "factor(period):z + cell_size()"
    )
    values = {(name, None): col(name) for name in ("far", "site", "days", "z")} | {
        ("log(days)", None): col("days").log(),
        ("I(x2 > 0)", "FALSE"): col("x2") <= 0,
        ("I(x2 > 0)", "TRUE"): col("x2") > 0,
        ("I(x1 - cell_mean(x1))", None): col("x1") - col("x1").mean().over("cluster", "period"),
        ("cell_size()", None): pl.len().over("cluster", "period"),
    }
    assert_tables(lcrt_std.fit(rows, formula), by_hand(rows, values), 1e-6)


@pytest.mark.parametrize(
    ("options", "weighting"),
    [
        ({"trials": "days"}, {"heads": col("days"), "weight": col("days")}),
        ({"person_time": "days", "family": "poisson"}, {"weight": col("days")}),
        ({"person_time": "days", "family": "poisson", "corstr": "exchangeable"}, {}),
        ({"weights": "days"}, {}),
        ({"probability": "p"}, {"chance": col("p")}),
    ],
    ids=["trials", "time", "time as offset", "weights", "chances"],
)
def test_rows_of_many_sizes(options, weighting):
    rows = with_sequence(trial(family="poisson")).with_columns(p=0.3 + col("cluster") % 3 * 0.2)
    expected = by_hand(rows, PLAIN, **weighting)
    assert_tables(lcrt_std.fit(rows, BASE, **options), expected)
    assert_tables(lcrt_std.fit(rows, "y ~ trt", **options).with_characteristics(rows, ["x1", "x2"]), expected)


def test_a_trend_in_time_is_no_imbalance():
    rows = trial().with_columns(age=col("period") * 10 + col("x2"), year=col("period") + 2000.1)
    result = lcrt_std.fit(rows, "y ~ factor(period) + trt + age + x2").with_characteristics(rows, ["year"])
    age, x2, year = result.baseline().to_dicts()
    assert age["mean1"] - age["mean0"] > 10
    assert (age["difference"], age["smd"]) == pytest.approx((x2["difference"], x2["smd"]))
    assert (year["difference"], year["smd"]) == (pytest.approx(0, abs=1e-9), None)


def test_the_outcome_at_baseline():
    rows = with_sequence(trial(family="binomial")).with_columns(value=col("y"), heads=1, w=1)
    for family in ("gaussian", "binomial"):
        table = lcrt_std.fit(rows, "y ~ trt", family=family).baseline("sequence")
        assert table["characteristic"].to_list() == ["y at baseline"] * 3
        for _, _, name, *shown in table.rows():
            assert shown == pytest.approx(statistics(rows.filter(sequence=name, period=1)))
    assert lcrt_std.fit(rows, "y ~ trt", trials="days").baseline("sequence")["sd"].is_null().all()
    assert lcrt_std.fit(trial(design="crossover"), "y ~ trt").baseline("sequence").is_empty()


def test_a_cohort_counts_once_by_sequence_and_implementation_not_at_all():
    rows = with_sequence(trial(cohort=True, dropout=0.2, periods=6))
    result = lcrt_std.fit(rows, BASE, subject="subject", implementation=1)
    used = rows.drop_nulls("y").filter(pl.format("from {}", "period") != col("sequence"))
    assert_tables(result, by_hand(used, PLAIN, is_cohort=True))


def test_what_the_sums_cannot_describe_is_said_and_can_be_added():
    rows = with_sequence(trial())
    result = lcrt_std.fit(rows, "y ~ factor(period) + trt + x1 + ns(x2, 3)")
    with pytest.warns(lcrt_std.LcrtWarning, match=r"leave out ns\(x2, 3\).*with_characteristics"):
        assert result.baseline()["characteristic"].to_list() == ["x1"]
    completed = result.with_characteristics(rows, ["x2"])
    assert not completed._described.omissions()
    assert_tables(completed, by_hand(rows, PLAIN))
    of_cells = lcrt_std.fit(rows, "y ~ factor(period) + trt + x2 + log(days)", level="cell")
    with pytest.warns(lcrt_std.LcrtWarning, match=r"leave out log\(days\)"):
        (row,) = of_cells.baseline().to_dicts()
    assert (row["mean0"], row["sd0"], row["smd"]) == (pytest.approx(rows.filter(trt=0)["x2"].mean()), None, None)


def test_added_columns_keep_rows_with_gaps_and_bring_out_only_sums(on_engine):
    rows = with_sequence(trial(dropout=0.1)).with_columns(
        bmi=pl.when(col("days") > 20).then(col("days") + 1e9),
        grade=pl.when(col("days") % 5 > 0).then("grade"),
        code=col("days") % 3,
        smokes=col("x2") > 1,
    )
    result, scans = lcrt_std.fit(rows, BASE), []
    with observed(scans.append):
        added = result.with_characteristics(on_engine(rows), ["bmi", "grade", "factor(code)", "smokes"])
    values = PLAIN | {("bmi", None): col("bmi"), ("smokes", "FALSE"): ~col("smokes"), ("smokes", "TRUE"): col("smokes")}
    values |= {("grade", k): col("grade") == k for k in ("high", "low", "mid")}
    values |= {("code", str(k)): col("code") == k for k in range(3)}
    assert_tables(added, by_hand(rows.drop_nulls("y"), values), 1e-6)
    assert added.tidy().equals(result.tidy()) and len(result.baseline()) == 2
    assert max(int(re.search(r"(\d+) rows? of", scan.outcome)[1]) for scan in scans) <= 9 * 4


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        (lambda rows: rows, ["dayz"], "'dayz'.*days"),
        (lambda rows: rows, [], "list of column names"),
        (lambda rows: rows, ["cluster"], "given as cluster="),
        (lambda rows: rows, ["factor(days)"], "over 50 values"),
        (lambda rows: rows.with_columns(days=np.inf), ["days"], "infinite"),
        (lambda rows: rows.with_columns(days=pl.lit(None, pl.Float64)), ["days"], "no value"),
        (lambda rows: rows[1:], ["days"], "not the one that was analysed"),
        (lambda rows: rows.with_columns(col("y") + 0.01), ["days"], "not the one that was analysed"),
        (lambda rows: rows.with_columns(col("cluster") + 1), ["days"], "cluster 10 in period .*the result lacks"),
    ],
)
def test_columns_that_cannot_be_added(change, columns, message):
    with pytest.raises(lcrt_std.LcrtError, match=message):
        lcrt_std.fit(trial(), BASE).with_characteristics(change(trial()), columns)


def test_imputations_are_averaged_and_added_columns_are_as_observed():
    rows = with_sequence(trial(dropout=0.2)).with_columns(x2=pl.when(col("days") > 25).then("x2"))
    rng = np.random.default_rng(1)
    copies = [
        rows.with_columns(col(name).fill_null(pl.Series(rng.normal(size=len(rows)))) for name in ("x2", "y"))
        for _ in range(3)
    ]
    each = [by_hand(copy, PLAIN) for copy in copies]
    expected = [{key: np.mean([one[k][key] for one in each], axis=0) for key in each[0][k]} for k in (0, 1)]
    stack = pl.concat(part.with_columns(copy=k) for k, part in enumerate([rows, *copies]))
    stacked, listed = lcrt_std.fit(stack, BASE, imputation="copy"), lcrt_std.fit(copies, BASE)
    for result, original in ((stacked, stack), (stacked, rows), (listed, rows)):
        assert_tables(result, expected)
        assert_tables(result.with_characteristics(original, ["x2"]), by_hand(rows, PLAIN))
    with pytest.raises(lcrt_std.DataError, match="before imputation"):
        listed.with_characteristics(stack, ["x2"])


def test_summaries_and_saved_results_give_the_same_tables(tmp_path):
    rows, options = with_sequence(trial(cohort=True, dropout=0.2)), {"subject": "subject"}
    whole = lcrt_std.fit(rows, GRADES, **options).with_characteristics(rows, ["days"])
    parts = [lcrt_std.summarize(part, GRADES, **options) for part in rows.partition_by("sequence")]
    whole.save(tmp_path / "result.json")
    added = lcrt_std.fit(parts, GRADES).with_characteristics(rows, ["days"])
    for other in (added, lcrt_std.load(tmp_path / "result.json")):
        assert_frame_equal(other.baseline(), whole.baseline())
        assert_frame_equal(other.baseline("sequence"), whole.baseline("sequence"))
        assert_frame_equal(other.flow(), whole.flow())


def test_a_result_of_format_1_says_what_it_lacks():
    old = lcrt_std.load(Path(__file__).with_name("result_format_1.json"))
    for ask in (old.baseline, old.flow, lambda: old.with_characteristics(trial(), ["days"])):
        with pytest.raises(lcrt_std.OptionError, match=r"no baseline or flow table\. Fit it again"):
            ask()
    assert "no baseline or flow table" in old.report()
    assert old.effect_measures().filter(measure="difference")["se"].to_list() == pytest.approx(old.tidy()["se"])


def test_flow_counts_the_rows(on_engine):
    rows = with_sequence(trial(periods=6, clusters=10, implementation=1, dropout=0.15, family="poisson"))
    rows = rows.filter((col("cluster") != 3) | (col("period") != 1))
    result = lcrt_std.fit(on_engine(rows), BASE, implementation="implementation", person_time="days", family="poisson")
    assert len(result.flow()) == 5 * 6
    for row in result.flow().to_dicts():
        own = rows.filter(sequence=row["sequence"], period=row["period"])
        aside, due = own.filter(implementation=1), own.filter(implementation=0)
        used, arms = due.drop_nulls("y"), rows.filter(period=row["period"], implementation=0)["trt"].n_unique()
        assert list(row.values())[2:] == [
            "implementation" if len(aside) else ("control", "treated")[own["trt"][0]],
            arms == 2 and not len(aside),
            used["cluster"].n_unique(),
            aside["cluster"].n_unique(),
            2 - own["cluster"].n_unique(),
            len(used),
            len(aside),
            len(due) - len(used),
            pytest.approx(used["days"].sum()),
        ]


def follow_up(rows):
    """Enrolled and observed, by sequence and period."""
    people = rows.group_by("sequence", "cluster", "subject").agg(joined=col("period").min())
    return {
        (name, period): (people.filter(col("joined") <= period, sequence=name).height, own["y"].count())
        for (name, period), own in rows.group_by("sequence", "period")
    }


def shown_follow_up(result):
    return {row[:2]: row[2:] for row in result.flow().select("sequence", "period", "enrolled", "observed").rows()}


def test_flow_of_a_closed_cohort_whether_or_not_missed_visits_have_rows():
    rows = with_sequence(trial(cohort=True, dropout=0.2))
    for given in (rows, rows.drop_nulls("y")):
        assert shown_follow_up(lcrt_std.fit(given, BASE, subject="subject")) == follow_up(rows)


@pytest.mark.parametrize("design", ["stepped_wedge", "crossover"])
def test_flow_of_an_open_or_imputed_cohort(design):
    rows = with_sequence(trial(cohort=True, dropout=0.2, design=design), design)
    opened = rows.drop_nulls("y").filter(col("period") > col("subject") % 3)
    stack = pl.concat(rows.with_columns(col("y").fill_null(k) if k else "y", copy=k) for k in range(3))
    imputing = {"subject": "subject", "m": 2, "seed": 1}
    for original, result in (
        (opened, lcrt_std.fit(opened, BASE, subject="subject")),
        (rows, lcrt_std.fit(lcrt_std.impute(rows, BASE, imputer="summaries", **imputing), BASE, subject="subject")),
        (rows, lcrt_std.fit(stack, BASE, subject="subject", imputation="copy")),
    ):
        assert shown_follow_up(result) == follow_up(original)


def test_a_hidden_sequence_is_owned_up_to_and_can_be_named():
    rows = with_sequence(trial(clusters=12, periods=5))
    late, lost = (rows.filter(sequence=name)["cluster"][0] for name in ("from 3", "from 5"))
    rows = rows.filter((col("cluster") != late) | (col("period") != 3), (col("cluster") != lost) | (col("period") < 4))
    with pytest.warns(lcrt_std.LcrtWarning, match="hide the sequence of 2 clusters"):
        first = lcrt_std.fit(rows, BASE).flow().filter(period=1)
    assert dict(first.select("sequence", "clusters").rows()) == {
        "from 2": 3, "from 3": 2, "from 4": 4, "from 5": 2, "unknown": 1
    }  # fmt: skip
    named = lcrt_std.fit(rows, BASE, sequence="sequence")
    assert named.flow().filter(period=1).select("sequence", "clusters").rows() == [
        (f"from {k}", 3) for k in range(2, 6)
    ]
    assert not named._described.doubts()


def test_the_command_line_writes_each_table(tmp_path, capsys):
    rows = trial().with_columns(grade="=" + col("grade"))
    rows.write_csv(path := tmp_path / "trial.csv")
    result, line = lcrt_std.fit(rows, BASE), ["fit", str(path), "--formula", BASE, "--format", "csv"]
    added, flag = result.with_characteristics(rows, ["days", "grade"]), ["--characteristics", "days,grade"]
    tables = {"baseline": added.baseline(), "baseline_by_sequence": added.baseline("sequence")}
    tables |= {"flow": result.flow(), "effect_measures": result.effect_measures()}
    for show, table in tables.items():
        assert main([*line, "--show", show, *flag * show.startswith("baseline")]) == 0
        table = table.with_columns(col("level").str.replace("^=", "'=")) if "level" in table.columns else table
        assert_frame_equal(pl.read_csv(capsys.readouterr().out.encode(), schema=table.schema), table)
    assert main([*line, *flag]) == 2
    assert "No output would hold" in capsys.readouterr().err

    plan = f'[data]\npath = "trial.csv"\n[analysis]\nformula = "{BASE}"\ncharacteristics = ["days", "%s"]\n'
    (tmp_path / "plan.toml").write_text(plan % "grad")
    assert main(["run", str(tmp_path / "plan.toml"), "--check"]) == 1
    assert "'grad'" in capsys.readouterr().err
    (tmp_path / "plan.toml").write_text(plan % "grade" + '[output]\nfiles = ["result.json"]')
    assert main(["run", str(tmp_path / "plan.toml")]) == 0
    assert_frame_equal(lcrt_std.load(tmp_path / "result.json").baseline(), added.baseline())


def test_a_missed_visit_without_a_row_is_missing_from_an_added_column():
    rows = trial(cohort=True, dropout=0.3).drop_nulls("y")
    imputed = lcrt_std.impute(rows, BASE, subject="subject", m=2, seed=1, imputer="multilevel")
    table = lcrt_std.fit(imputed, BASE, subject="subject").with_characteristics(rows, ["days"]).baseline()
    modelled, added = (table.filter(characteristic=name).row(0, named=True) for name in ("x2", "days"))
    assert added["n1"] == rows["trt"].sum() < modelled["n1"] == added["n1"] + added["missing1"]
