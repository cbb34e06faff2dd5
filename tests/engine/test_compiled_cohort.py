"""The compiled scan of a cohort, whose route depends on the order of the rows, against the engine's own."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std.engine.compiled import attendance

# One process compiles the loops.
pytestmark = pytest.mark.xdist_group("compiled")
MODEL = BASE + " + (1|cluster) + (1|subject)"
PERSON, AT = ["cluster", "subject"], pl.int_range(pl.len())


def cohort(**options):
    rows = trial(cohort=True, dropout=0.15, **{"size": (40, 80), "clusters": 6} | options)
    return rows.filter(AT % 11 > 0).with_columns(subject=pl.struct(PERSON).rank("dense").cast(pl.Int64))


@pytest.fixture
def ways_tried(monkeypatch):
    tried, start = [], attendance._Scan.__init__
    monkeypatch.setattr(attendance._Scan, "__init__", lambda *given: tried.append(type(given[0])) or start(*given))
    return tried


def assert_same(found, expected, rows):
    assert_agree(found, expected, 1e-6)
    assert (found.warnings, found.notes) == (expected.warnings, expected.notes)
    ours, theirs = (dataclasses.asdict(result.design.attendance) for result in (found, expected))
    assert ours.pop("by_period").equals(theirs.pop("by_period"))
    np.testing.assert_equal(ours, theirs)
    assert ours["people"] == rows.n_unique(PERSON)
    assert ours["ids_repeat"] == (rows.n_unique("subject") < rows.n_unique(PERSON))


def with_a_row_moved(rows, at):
    rows = rows.sort(PERSON)
    return pl.concat([rows[:at], rows[at + 1 : -100], rows[at], rows[-100:]])


# Each order, and the way that suits it.
ORDERS = {
    "by person": (lambda rows: rows.sort(PERSON), attendance._ByPerson),
    "by id": (lambda rows: rows.sort("subject", "cluster", descending=True), attendance._ByPerson),
    "by cell": (lambda rows: rows.sort("cluster", "period"), attendance._ByCluster),
    "two halves": (lambda rows: rows.sort(pl.col("period") > 2, *PERSON), attendance._ByCluster),
    "one row astray": (lambda rows: with_a_row_moved(rows, 150), attendance._ByCluster),
    "the first row astray": (lambda rows: with_a_row_moved(rows, 0), attendance._ByCluster),
    "shuffled": (lambda rows: rows, attendance._AnyOrder),
}
IDS = {
    "numbers": pl.col("subject"),
    "numbers that restart": pl.col("subject").rank("dense").over("cluster").cast(pl.UInt8),
    "text": pl.format("patient number {}", "subject"),
    "text that restarts": pl.col("subject").rank("dense").over("cluster").cast(str).cast(pl.Categorical),
    "singles": (pl.col("subject") - 9.5).cast(pl.Float32),
    "long": pl.col("subject").cast(pl.UInt64) * 2**54,
}


@pytest.mark.parametrize(
    ("order", "ids"),
    [
        (order, ids)
        for order in ORDERS
        for ids in IDS
        if order in ("by person", "by cell", "shuffled") or "numbers" in ids
    ],
)
def test_any_order_of_rows(both, ways_tried, order, ids):
    arrange, way = ORDERS[order]
    rows = arrange(cohort().with_columns(subject=IDS[ids]))
    expected, found = both(lambda: lcrt_std.fit(rows, MODEL, subject="subject"))
    assert_same(found, expected, rows)
    assert ways_tried[-1] is way


def test_several_whole_clusters_in_a_batch(both, ways_tried, on_engine):
    rows = cohort(clusters=30, size=(3, 40)).sort("cluster", "period")
    expected, found = both(lambda: lcrt_std.fit(on_engine(rows), MODEL + " + trt:x2", subject="subject"))
    assert_same(found, expected, rows)
    assert ways_tried[-1] is attendance._ByCluster


def test_more_periods_than_one_word_holds(both, on_engine):
    rows = cohort(periods=56, size=5, design="parallel").sort(PERSON)
    expected, found = both(lambda: lcrt_std.fit(on_engine(rows), "y ~ trt + x2 + (1|subject)", subject="subject"))
    assert_same(found, expected, rows)


@pytest.mark.parametrize("order", ["by person", "by cell", "shuffled"])
def test_a_period_and_a_cluster_in_which_nobody_was_seen(both, order):
    rows = ORDERS[order][0](cohort().with_columns(y=pl.when(pl.col("period") < 4, pl.col("cluster") != 2).then("y")))
    expected, found = both(lambda: lcrt_std.fit(rows, MODEL + " + trt:x2", subject="subject"))
    assert_same(found, expected, rows.remove(cluster=2))


@pytest.mark.parametrize("at", [0, 150, 332])
def test_a_repeated_visit_far_from_its_twin(both, at):
    rows = cohort().sort(PERSON)
    rows = pl.concat([rows[:-100], rows[at], rows[-100:]])
    expected, found = both(lambda: lcrt_std.fit(rows, MODEL, subject="subject"))
    assert found == expected and "has 2 rows in" in found


@pytest.fixture
def most_held(monkeypatch):
    """Leaves room for about a hundred people, and records how many each finished scan held."""
    held, merge = [], attendance._AnyOrder.merge
    monkeypatch.setattr(attendance.Register, "bytes_each", lambda *_: attendance.BYTES_OF_PEOPLE // 100)
    monkeypatch.setattr(attendance._AnyOrder, "merge", lambda *x: held.append(x[0].register.groups.count) or merge(*x))
    return held


SIGNED_ZERO = pl.when(subject=1, period=2).then(-0.0).otherwise(pl.col("subject") - 1.0)
MORE_IDS = {"of either sign": (pl.col("subject") - 200) * 1000, "with both zeros": SIGNED_ZERO}


@pytest.mark.parametrize("ids", IDS | MORE_IDS)
def test_people_in_no_order_are_taken_in_shares(both, on_engine, most_held, ids):
    rows = cohort().with_columns(subject=(IDS | MORE_IDS)[ids])
    expected, found = both(lambda: lcrt_std.fit(on_engine(rows), MODEL, subject="subject"))
    assert_same(found, expected, rows)
    assert len(most_held) > 2 and sum(most_held) == rows.n_unique(PERSON)


def test_an_open_cohort_has_its_shares_divided_again(both, most_held):
    rows = cohort().with_columns(subject=pl.col("subject") * 2 + pl.col("period") // 3)
    expected, found = both(lambda: lcrt_std.fit(rows, MODEL, subject="subject"))
    assert_same(found, expected, rows)
    assert max(most_held) <= 100


@pytest.mark.parametrize("ids", ["numbers", "text"])
def test_a_missing_id_is_found_among_the_shares(both, on_engine, most_held, ids):
    rows = cohort().with_columns(subject=pl.when(AT != 500).then(IDS[ids]))
    expected, found = both(lambda: lcrt_std.fit(on_engine(rows), MODEL, subject="subject"))
    assert found == expected and "'subject' is missing in 1 row" in found
