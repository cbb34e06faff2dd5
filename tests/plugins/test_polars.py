import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std.plugins import expressions
from lcrt_std.spec import ESTIMANDS

CLUSTER, PERIOD, TRT, Y = (pl.col(name) for name in ("cluster", "period", "trt", "y"))
ROW = pl.int_range(pl.len())


def two_trials():
    """They share cluster ids, and one has periods that the other lacks."""
    second = trial(2, periods=5, clusters=12).with_columns(PERIOD * 2)
    return pl.concat([trial().with_columns(study=pl.lit("a")), second.with_columns(study=pl.lit("b"))])


def test_stages_read_nothing_until_collected_and_compose():
    reads = []
    source = trial().lazy().map_batches(lambda rows: reads.append(1) or rows)
    regions = pl.LazyFrame({"cluster": range(1, 10), "region": ["north", "south", "east"] * 3})
    query = source.filter(x1=1).lcrt.cells("y").join(regions, on="cluster").filter(CLUSTER != 2).lcrt.weights()
    assert isinstance(query, pl.LazyFrame)
    assert query.collect_schema()["h-cATE"] == pl.Float64
    assert not reads
    found = query.filter(region="north").drop("region").collect()
    expected = trial().filter(CLUSTER != 2, x1=1).lcrt.weights().filter(CLUSTER % 3 == 1)
    assert_frame_equal(found, expected, check_row_order=False)


def test_stages_by_trial():
    both = two_trials().lcrt.weights("y", by="study", implementation=1)
    for (study,), rows in two_trials().group_by("study"):
        assert_frame_equal(both.filter(study=study).drop("study"), rows.lcrt.weights("y", implementation=1))


def test_cells_are_not_taken_for_people_once_their_mean_is_renamed():
    weights = trial().lcrt.cells("y").rename({"mean": "y"}).lcrt.weights()
    assert_frame_equal(weights.rename({"y": "mean"}), trial().lcrt.weights())


def test_a_single_period_needs_no_column():
    frame = trial(design="parallel", periods=1).drop("period")
    weights = frame.lcrt.weights(period=None)
    assert weights["v-iATE"].to_list() == pytest.approx((weights["people"] / len(frame)).to_list())


def test_cells_doubled_by_a_join_are_refused():
    cells = trial().lazy().lcrt.cells("y").join(pl.LazyFrame({"cluster": [1, 1, 2]}), on="cluster")
    with pytest.raises(lcrt_std.DataError, match="more than one row of cells in cluster 1"):
        cells.lcrt.weights().collect()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.lcrt.cells("x_2"), "Did you mean 'x2'"),
        (lambda t: t.lcrt.cells("grade"), "type String"),
        (lambda t: t.lcrt.cells("y", trials="x2"), "whole number of people"),
        (lambda t: t.lcrt.cells("y", implementation="days"), "not 0 or 1"),
        (lambda t: t.lcrt.cells("y", by="cluster"), "two columns"),
        (lambda t: t.with_columns(PERIOD.cast(pl.String)).lcrt.cells("y", implementation=1), "order of time"),
        (lambda t: t.drop("y").lcrt.weights(), "Name it"),
        (lambda t: t.lcrt.cells("y").lcrt.weights(implementation=1), "cells already"),
        (lambda t: t.lcrt.weights(v_cate="both"), "not one of"),
        (lambda t: t.select(expressions.weight("ATE")), "not one of"),
        (lambda t: t.select(pl.col("x1").lcrt.weight("h-iATE")), "'x1' is not constant"),
        (lambda t: t.select(pl.col("days").lcrt.eligible()), "must be 0 or 1"),
        (lambda t: t.select(expressions.treatment_from("grade")), "order of time"),
        (lambda t: t.select(expressions.treatment_from(pl.col("days").cast(pl.Date))), "same type"),
        (lambda t: t.lcrt.fit(BASE, by="gradee"), "Did you mean 'grade'"),
        (lambda t: t.lcrt.fit(BASE, by="grade", famly="poisson"), "Did you mean 'family'"),
        (lambda t: t.lcrt.fit("y ~ (", by="grade"), "formula|Expected"),
        (lambda t: t.clear().lcrt.fit(BASE, by="grade"), "no rows"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(lcrt_std.LcrtError, match=message):
        call(trial())


@pytest.mark.parametrize("v_cate", ["cell", "period"])
def test_weights_of_people_follow_the_papers_definitions(v_cate):
    frame = trial().filter((CLUSTER + PERIOD) % 5 != 0)
    frame = frame.with_columns(y=pl.when(ROW % 9 == 0).then(np.nan).when(ROW % 7 != 0).then(Y))
    found = frame.lazy().select(TRT.lcrt.weight(name, outcome="y", v_cate=v_cate) for name in ESTIMANDS)
    rows = frame.to_pandas().dropna(subset="y")
    rows = rows[rows.groupby("period").trt.transform("nunique") == 2]
    cells = rows.groupby("period").cluster.transform("nunique") if v_cate == "period" else 1
    sizes = [rows.groupby(keys).y.transform("size") for keys in ("cluster", "period", ["cluster", "period"])]
    expected = np.zeros((len(frame), 4))
    expected[rows.index] = np.column_stack([np.ones(len(rows)), 1 / sizes[0], 1 / sizes[1], 1 / sizes[2] / cells])
    np.testing.assert_allclose(found.collect(engine="streaming").to_numpy(), expected)
    assert frame.select(TRT.lcrt.eligible(outcome="y"))["eligible"].to_list() == (expected[:, 0] > 0).tolist()


def test_implementation_flag_on_people():
    frame = trial(implementation=2, periods=7).with_columns((PERIOD * 30).cast(pl.Date))
    flag = frame.select(TRT.lcrt.implementation_flag(2)).to_series()
    assert flag.to_list() == (frame["implementation"] == 1).to_list()


def test_treatment_from_an_adoption_date():
    days = [dt.date(2021, month, 1) for month in (1, 2, 3)]
    frame = pl.LazyFrame({"period": [*days, days[2], None], "adopted": [days[1]] * 3 + [None, days[1]]})
    for adopted in (pl.col("adopted"), pl.col("adopted").cast(pl.Datetime)):
        assert frame.select(adopted.lcrt.treatment()).collect()["trt"].to_list() == [0, 1, 1, 0, None]
    numeric = pl.DataFrame({"time": [1.0, 2.0, np.nan, 2.0], "step": [2, 2, 2, np.nan]}, strict=False)
    assert numeric.select(expressions.treatment_from("step", "time"))["trt"].to_list() == [0, 1, None, 0]


def test_fit_delegates():
    assert_agree(trial().lazy().lcrt.fit(BASE, implementation=1), lcrt_std.fit(trial(), BASE, implementation=1))


def test_impute_delegates():
    frame, options = trial(dropout=0.2), {"m": 2, "seed": 1, "imputer": "multilevel"}
    assert_agree(
        lcrt_std.fit(frame.lcrt.impute(BASE, **options), BASE),
        lcrt_std.fit(lcrt_std.impute(frame, BASE, **options), BASE),
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_failed_group_does_not_lose_the_others(lazy):
    broken = trial().with_columns(study=pl.lit(None, pl.String), trt=pl.lit(0, trial()["trt"].dtype))
    frame = pl.concat([broken, two_trials()]).with_columns(pl.col("study").cast(pl.Categorical))
    frame = frame.with_columns(y=pl.when(len(frame) - 1 != ROW).then(Y))
    with pytest.warns(lcrt_std.LcrtWarning) as caught:
        found = (frame.lazy() if lazy else frame).lcrt.fit(BASE, by="study")
    assert [str(one.message)[:22] for one in caught] == ["1 of 3 analyses failed", "1 of 3 analyses gave w"]
    assert found["study"].to_list() == ["a"] * 8 + ["b"] * 8 + [None]
    assert "No period holds both arms" in found["error"][-1]
    assert found["estimate"][-1] is None
    assert found["warnings"][0] is None
    assert "Dropped 1 of" in found["warnings"][8]
    for study in "ab":
        expected = lcrt_std.fit(frame.filter(study=study), BASE).tidy()
        assert_frame_equal(found.filter(study=study).select(expected.columns), expected)


def test_outcomes_formulas_and_groups_together():
    frame = trial(size=(30, 40)).with_columns(Y.exp(), (pl.col("x1") == 1).alias("^x.*$"))
    formulas = ["~ trt", "y ~ trt + x2"]
    options = {"scale": "log_ratio", "exponentiate": True}
    found = frame.lcrt.fit(formulas, outcomes=["y", "days", "absent"], by=["^x.*$"], **options)
    assert found.columns[:4] == ["^x.*$", "formula", "outcome", "estimand"]
    assert len(found) == 2 * 2 * (8 + 8 + 1)
    assert found.filter(pl.col("error").is_not_null())["outcome"].to_list() == ["absent"] * 4
    expected = lcrt_std.fit(frame.filter(x1=1), "days ~ trt + x2", scale="log_ratio").tidy(exponentiate=True)
    chosen = found.filter(pl.nth(0), formula=formulas[1], outcome="days")
    assert_frame_equal(chosen.select(expected.columns), expected)
