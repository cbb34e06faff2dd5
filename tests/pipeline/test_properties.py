"""What must not change a result: row order, labels, units, the engine, and how the scan was planned."""

import duckdb
import numpy as np
import polars as pl
import pytest
from support import BASE, assert_agree, numbers, trial

import lcrt_std
from lcrt_std.engine import aggregate, planner, rows

MODELS = {
    "linear": ("gaussian", " + trt:x2 + grade", {}),
    "logistic": ("binomial", " + trt:x2", {}),
    "gee": ("gaussian", "", {"corstr": "nested"}),
    "poisson gee": ("poisson", "", {"corstr": "exchangeable"}),
    "lmm": ("gaussian", " + (1|cluster/period)", {}),
    "glmm": ("binomial", " + (1|cluster)", {}),
    "person": ("gaussian", " + trt:x2 + (1|cluster) + (1|subject)", {"subject": "subject"}),
    "block": ("gaussian", "", {"subject": "subject", "corstr": "block"}),
}


@pytest.fixture(params=MODELS)
def case(request):
    family, terms, options = MODELS[request.param]
    data = trial(7, family=family, icc=0.2, cohort=True, dropout=0.15).drop_nulls()

    def fit(frame):
        return lcrt_std.fit(frame, BASE + terms, family=family, **options)

    return data, fit, fit(data)


def test_row_order_labels_and_engine(case):
    data, fit, expected = case
    changed = data.reverse().with_columns(
        cluster=pl.format("site {}", (pl.col("cluster") * 7) % 11),
        period=pl.date(2020, pl.col("period") * 2, 1),
        subject=pl.col("subject").rank("dense").over("cluster"),
        trt=pl.col("trt") == 1,
    )
    assert_agree(fit(changed), expected, 1e-5)
    assert_agree(fit(duckdb.connect().from_arrow(changed.to_arrow())), expected, 1e-5)


def test_covariate_units(case):
    data, fit, expected = case
    assert_agree(fit(data.with_columns(x2=pl.col("x2") * 1e-7, x1=pl.col("x1") + 1e9)), expected, 1e-5)
    assert_agree(fit(data.with_columns(x2=pl.col("x2") * 1e3 + 1e9)), expected, 1e-5)


def test_swapping_the_arms_flips_the_sign(case):
    data, fit, expected = case
    assert_agree(numbers(fit(data.with_columns(trt=1 - pl.col("trt")))) * [-1, 1], numbers(expected), 1e-5)


@pytest.mark.parametrize("name", ["linear", "gee", "lmm", "person", "block"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e3, 1e9)])
def test_outcome_units(name, factor, shift):
    _, terms, options = MODELS[name]
    data = trial(cohort=True, dropout=0.1)
    scaled = lcrt_std.fit(data.with_columns(y=pl.col("y") * factor + shift), BASE + terms, **options)
    assert_agree(numbers(scaled) / factor, numbers(lcrt_std.fit(data, BASE + terms, **options)), 1e-5)
    assert scaled.working_model.convergence.converged


def test_large_covariates_keep_their_coefficients():
    data = trial().with_columns(opened=pl.col("cluster") % 4)
    formula = BASE + " + opened + days*x1"
    moved = data.with_columns(pl.col("opened", "days") + 10**9)
    got, expected = (lcrt_std.fit(frame, formula) for frame in (moved, data))
    assert_agree(got, expected, 1e-6)
    for term in ("opened", "days", "x1:days", "trt"):
        assert got.working_model.coefficients[term] == pytest.approx(expected.working_model.coefficients[term], 1e-5)


def test_other_containers(tmp_path):
    data = trial()
    expected = lcrt_std.fit(data, BASE)
    data.write_csv(tmp_path / "trial.csv")
    for (period,), part in data.group_by("period"):
        part.write_parquet(tmp_path / f"part{period}.parquet")
    for source in (data.to_pandas(), data.to_arrow(), tmp_path / "trial.csv", str(tmp_path / "part*.parquet")):
        assert_agree(lcrt_std.fit(source, BASE), expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_first_rows_that_mislead_the_plan(on_engine, monkeypatch, family):
    data = trial(family=family).with_columns(pl.col("days") + 10**9).sort("x1", "grade", "days")
    formula = BASE + " + grade + days"
    expected = lcrt_std.fit(data, formula, family=family)
    for module in (rows, planner):
        monkeypatch.setattr(module, "PILOT_ROWS", 2)
    assert_agree(lcrt_std.fit(on_engine(data), formula, family=family), expected)


@pytest.mark.parametrize("unusable", [30, 70, 400])
def test_first_rows_that_are_incomplete(on_engine, monkeypatch, unusable):
    """A covariate near 1e9 loses its digits unless the rows that are used give it a centre."""
    data = trial().with_columns(days=pl.when(pl.int_range(pl.len()) >= unusable).then(pl.col("days") + 10**9))
    expected = lcrt_std.fit(data.drop_nulls(), BASE + " + grade + days")
    for module in (rows, planner):
        monkeypatch.setattr(module, "PILOT_ROWS", 100)
    assert_agree(lcrt_std.fit(on_engine(data), BASE + " + grade + days"), expected)


@pytest.mark.parametrize(("column", "value"), [("trt", 2), ("trt", -1), ("y", 2), ("y", -1)])
def test_an_integer_that_is_neither_0_nor_1(on_engine, column, value):
    data = trial(family="binomial").cast({column: pl.Int8})
    data[5, column] = value
    with pytest.raises(lcrt_std.DataError, match=f"'{column}' is {value} in"):
        lcrt_std.fit(on_engine(data), BASE, family="binomial")


def test_sums_split_over_several_queries(on_engine, monkeypatch):
    expected = lcrt_std.fit(trial(), BASE + " + grade")
    monkeypatch.setattr(aggregate, "SUMS_PER_QUERY", 4)
    assert_agree(lcrt_std.fit(on_engine(trial()), BASE + " + grade"), expected)


@pytest.mark.parametrize("name", ["linear", "gee", "lmm", "person"])
def test_only_summaries_leave_the_engine(on_engine, monkeypatch, name):
    assert largest_collected(on_engine, monkeypatch, *MODELS[name]) < 200


@pytest.mark.parametrize("name", ["logistic", "glmm", "poisson gee"])
def test_only_summaries_leave_the_engine_in_an_expansion(on_engine, monkeypatch, name):
    family, terms, options = MODELS[name]
    assert largest_collected(on_engine, monkeypatch, family, terms, options | {"refits": "expansion"}) < 200


def largest_collected(on_engine, monkeypatch, family, terms, options):
    from lcrt_std.sources.engines.backends import Backend

    lengths, collect = [], Backend.collect
    monkeypatch.setattr(Backend, "collect", lambda *args: lengths.append(len(got := collect(*args))) or got)
    data = trial(family=family, size=(200, 300), cohort=True, dropout=0.1)
    lcrt_std.fit(on_engine(data), BASE + terms, family=family, **options)
    return np.max(lengths)
