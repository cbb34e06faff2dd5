"""A table that is updated while it is analysed gives the result of one of its versions, or an error."""

import itertools
import logging

import duckdb
import polars as pl
import pytest
import statsmodels.api as sm
from support import BASE, assert_agree, numbers, trial

import lcrt_std
from lcrt_std.engine import planner
from lcrt_std.sources.engines.backends import Backend

ANALYSES = {
    "baseline": ("gaussian", " + I(x2 > baseline_mean(y))", {}),
    "one scan": ("gaussian", " + baseline_mean(y) + I(x2 - cell_mean(x2))", {}),
    "knots": ("gaussian", " + ns(days, df = 3)", {}),
    "levels": ("gaussian", " + grade", {}),
    "implementation": ("gaussian", "", {"implementation": 1}),
    "people": ("gaussian", " + (1|subject)", {"subject": "subject"}),
    "patterns": ("binomial", "", {}),
    "expansion": ("binomial", "", {"refits": "expansion"}),
    "own model": ("gaussian", "", {"model": lcrt_std.StatsmodelsModel(sm.OLS)}),
}
UPDATES = [
    "UPDATE t SET y = 1 - y WHERE period = 1 AND x1 = 1",
    "UPDATE t SET x2 = -x2, days = days + 20 * x1, grade = if(grade = 'low' AND cluster > 2, 'new', grade)",
    "UPDATE t SET subject = subject + if(subject % 2 = 0, -1, 1) * (period = 2)::INT, "
    "trt = if(cluster = 1 AND period > 1, 1, trt)",
]


@pytest.mark.parametrize("name", ANALYSES)
def test_an_update_before_any_scan(monkeypatch, name):
    family, terms, options = ANALYSES[name]
    rows = trial(family=family, clusters=8, periods=5, size=10, informative=0, cohort=True).to_arrow()
    connection, collect = duckdb.connect(), Backend.collect
    connection.register("rows", rows)

    def fit(update="SELECT 1", before_scan=0):
        connection.execute("CREATE OR REPLACE TABLE t AS FROM rows").fetchall()
        scans = itertools.count()

        def meddling(backend, frame):
            if backend.name == "duckdb" and next(scans) == before_scan:
                connection.execute(update).fetchall()
            return collect(backend, frame)

        monkeypatch.setattr(Backend, "collect", meddling)
        return numbers(lcrt_std.fit(connection.table("t"), BASE + terms, family=family, **options)), next(scans)

    old, scans = fit()
    noticed = 0
    for update in UPDATES:
        new, _ = fit(update)
        for scan in range(1, min(scans, 5)):
            try:
                found, _ = fit(update, scan)
            except lcrt_std.SourceChangedError:
                noticed += 1
            else:
                assert_agree(found, min(old, new, key=lambda version: abs(version - found).max()), 1e-5)
    assert noticed or scans == 2


# Each leaves every cell's count and its total of the outcome as they were.
SMALL_CHANGES = {
    "a covariate": "x2 = x2 + 0.001 * (rowid = 5)::INT",
    "a weight": "days = days + (rowid = 5)::INT",
    "a level": "grade = if(rowid = 5, if(grade = 'low', 'mid', 'low'), grade)",
    "outcomes that swap rows": "y = if(rowid < 2, 1 - y, y)",
}
CHANGES = SMALL_CHANGES | {
    "an outcome": "y = if(rowid = 5, 1 - y, y)",
    "a cluster": "cluster = if(rowid = 5, 99, cluster)",
}
ROUTES = {
    "patterns": ("expressions", "auto"),
    "engine": ("expressions", "expansion"),
    "loops": ("compiled", "expansion"),
}


@pytest.mark.xdist_group("compiled")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_after_the_main_scan(monkeypatch, route, change):
    rows = trial(family="binomial").sort("cluster", "period", "y")
    last_of_cell = len(rows.filter(cluster=1, period=1)) - 1
    rows = pl.concat([rows[last_of_cell], rows[:last_of_cell], rows[last_of_cell + 1 :]])
    assert rows["y"][:2].to_list() == [1, 0]
    connection, execute = duckdb.connect(), planner.execute
    connection.from_arrow(rows.to_arrow()).create("visits")
    monkeypatch.setenv("LCRT_STD_EXECUTOR", ROUTES[route][0])
    options = {"family": "binomial", "weights": "days", "refits": ROUTES[route][1]}

    def then_change(*given):
        found = execute(*given)
        connection.execute(f"UPDATE visits SET {CHANGES[change]}")
        return found

    monkeypatch.setattr(planner, "execute", then_change)
    with pytest.raises(lcrt_std.SourceChangedError):
        lcrt_std.fit(connection.table("visits"), BASE + " + grade", **options)


UPHEAVALS = {
    "a new period": "INSERT INTO visits SELECT * REPLACE (9 AS period) FROM visits LIMIT 1",
    "no rows": "DELETE FROM visits",
    "an infinite value": "UPDATE visits SET x2 = 'inf' WHERE rowid = 5",
}
WORK = {
    "people": lambda table: lcrt_std.fit(table, BASE + " + (1|subject)", subject="subject"),
    "subgroups": lambda table: lcrt_std.fit(table, BASE + " + grade", subgroup="grade"),
    "summary": lambda table: lcrt_std.summarize(table, BASE + " + (1|subject)", subject="subject"),
    "imputing": lambda table: lcrt_std.impute(table, BASE, subject="subject", m=2, seed=1, imputer="summaries"),
}


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize("change", UPHEAVALS)
def test_a_change_that_makes_a_later_step_fail(monkeypatch, work, change):
    connection, execute = duckdb.connect(), planner.execute
    connection.from_arrow(trial(cohort=True, dropout=0.1).to_arrow()).create("visits")

    def then_change(*given):
        found = execute(*given)
        connection.execute(UPHEAVALS[change])
        return found

    monkeypatch.setattr(planner, "execute", then_change)
    with pytest.raises(lcrt_std.SourceChangedError):
        WORK[work](connection.table("visits"))


@pytest.mark.xdist_group("compiled")
@pytest.mark.parametrize("route", ROUTES)
def test_a_steady_source_needs_no_checksum_whatever_its_scale(monkeypatch, caplog, on_engine, route):
    far, tiny = pl.col("x2") ** 2 + 1e9 * pl.col("cluster"), pl.col("x2") ** 3 * 1e-12
    rows = trial(family="poisson").with_columns(far=far, tiny=tiny, w=pl.col("days") ** 4, x1=pl.col("x1") * 1e12)
    monkeypatch.setenv("LCRT_STD_EXECUTOR", ROUTES[route][0])
    options = {"family": "poisson", "weights": "w", "person_time": "days", "refits": ROUTES[route][1]}
    with caplog.at_level(logging.DEBUG, "lcrt_std"):
        result = lcrt_std.fit(on_engine(rows), BASE + " + far + tiny", **options)
    assert "checksum" not in [record.scan for record in caplog.records if hasattr(record, "scan")]
    assert_agree(result, lcrt_std.fit(rows, BASE + " + far + tiny", **options), 1e-4)


def test_rounding_that_differs_between_scans_is_no_change():
    connection = duckdb.connect()
    connection.register("rows", trial(family="binomial").to_arrow())
    jittered = connection.sql("SELECT * REPLACE (x2 + 1e-15 * random() AS x2) FROM rows")
    formula = BASE + " + grade"
    assert_agree(*(lcrt_std.fit(data, formula, family="binomial") for data in (jittered, trial(family="binomial"))))


def test_the_order_of_periods_reaches_derived_columns(tmp_path):
    data, names = trial(), {1: 11, 2: 12, 3: 1, 4: 2}
    start = pl.col("period").filter(pl.col("trt") == 1).min().over("cluster")
    renamed = data.with_columns(start=start).with_columns(pl.col("period", "start").replace_strict(names))
    renamed.drop("trt").write_csv(tmp_path / "months.csv")
    source = lcrt_std.read(tmp_path / "months.csv", derive={"trt": "period >= start"})
    assert_agree(lcrt_std.fit(source, BASE, period_order=[11, 12, 1, 2]), lcrt_std.fit(data, BASE))


def test_a_coding_given_to_impute_holds_for_the_fit():
    data = trial(family="binomial", cohort=True, dropout=0.2).with_columns(trt=1 - pl.col("trt"), y=1 - pl.col("y"))
    options, codings = {"family": "binomial", "subject": "subject"}, {"treated": 0, "event": 0}
    imputed = lcrt_std.impute(data, BASE, m=2, seed=1, imputer="multilevel", **options, **codings)
    result = lcrt_std.fit(imputed, BASE, **options)
    assert (result.spec.treated, result.spec.event) == (0, 0)
    assert_agree(result, lcrt_std.fit(imputed, BASE, **options, **codings))
