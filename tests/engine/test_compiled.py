"""The compiled executor against the engine's own expressions: numbers, warnings and errors."""

import logging
import os
import subprocess
import sys

import duckdb
import numpy as np
import polars as pl
import pytest
from support import BASE, ROOT, assert_agree, trial

import lcrt_std
from lcrt_std.engine import executors
from lcrt_std.engine.compiled import program, streaming
from lcrt_std.engine.compiled.groups import Groups
from lcrt_std.engine.compiled.layout import Layout, taken
from lcrt_std.sources.engines.backends import Backend

# One process compiles the loops.
pytestmark = pytest.mark.xdist_group("compiled")
EXPANSION = {"refits": "expansion"}


def registry(family="gaussian", **options):
    rows = trial(family=family, size=(20, 60), **options)
    return rows.with_columns(
        chapter=pl.format("chapter number {}", pl.col("days") % 7),
        band=(pl.col("days") // 3 % 5).cast(pl.Int8),
        region=pl.format("r{}", pl.col("cluster") % 2),
        beds=pl.col("cluster") ** 2 * 1.0,
        far=pl.col("x2") ** 2 + 1e9,
    )


@pytest.fixture
def both(monkeypatch):
    """What each executor makes of an analysis: a result, or the text of an error. The rows come in several batches."""
    streams, stream = [], Backend.stream

    def in_batches(backend, frame, consume):
        def sliced(batches, interrupt):
            return consume((part for batch in batches for part in batch.iter_slices(333)), interrupt)

        streams.append(frame)
        return stream(backend, frame, sliced)

    monkeypatch.setattr(Backend, "stream", in_batches)

    def run(analyse):
        found = []
        for executor in ("expressions", "compiled"):
            monkeypatch.setenv(executors.VARIABLE, executor)
            try:
                found.append(analyse())
            except lcrt_std.LcrtError as error:
                found.append(f"{type(error).__name__}: {error}")
            assert bool(streams) == (executor == "compiled")
        return found

    return run


def on(engine, rows):
    return rows if engine == "polars" else duckdb.connect().from_arrow(rows.to_arrow())


MODELS = {
    "far values and cell terms": ("gaussian", " + far + beds + region + cell_mean(days) + ns(days, 2)", {}),
    "factors": ("gaussian", " + chapter * factor(band) + x2:chapter + trt:grade", {"weights": "days"}),
    "strata": ("gaussian", " + (1|cluster/period)", {"strata": "region", "implementation": 1, "by_exposure": True}),
    "person": ("gaussian", " + trt:x2 + chapter + (1|cluster) + (1|subject)", {"subject": "subject"}),
    "logistic": ("binomial", " + chapter * trt + x2:factor(band)", EXPANSION | {"weights": "days"}),
    "logistic mixed": ("binomial", " + (1|cluster/period)", EXPANSION | {"marginal": "gauss_hermite"}),
    "logistic GEE": ("binomial", " + chapter", EXPANSION | {"corstr": "nested"}),
    "rates": ("poisson", " + factor(band)", EXPANSION | {"person_time": "days"}),
    "Poisson GEE": ("poisson", " + offset(log(days) / 10)", EXPANSION | {"corstr": "exchangeable"}),
}


@pytest.mark.parametrize(("engine", "name"), [(("polars", "duckdb")[at % 2], x) for at, x in enumerate(MODELS)])
def test_models_agree(both, engine, name):
    family, terms, options = MODELS[name]
    rows = registry(family, cohort=True, dropout=0.1, periods=5 if "strata" in name else 3, clusters=10)
    expected, found = both(lambda: lcrt_std.fit(on(engine, rows), BASE + terms, family=family, **options))
    assert_agree(found, expected, 1e-4 if "refits" in options else 1e-6)
    assert (found.warnings, found.notes) == (expected.warnings, expected.notes)
    assert found.design.cells.drop("mean", strict=False).equals(expected.design.cells.drop("mean", strict=False))


KEYS = {
    "text": (pl.format("St. Mary's ward number {}", "cluster"), pl.date(2021, "period", 1)),
    "doubles": (
        pl.when(cluster=1, x1=1).then(-0.0).otherwise(pl.col("cluster") - 1.0),
        pl.col("period").cast(pl.UInt8),
    ),
    "long": (pl.col("cluster").cast(pl.UInt64) * 2**59, pl.datetime(2021, 1, 1, "period", time_unit="ns")),
    "factors": (
        pl.format("c{}", "cluster").cast(pl.Categorical),
        pl.col("period").cast(str).cast(pl.Enum(list("1234"))),
    ),
}


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("keys", KEYS)
def test_keys_of_any_type(both, engine, keys):
    rows = registry("binomial", cohort=True, clusters=6, periods=3).sort("cluster", "period")
    plain = lcrt_std.fit(rows, BASE, family="binomial")
    rows = rows.with_columns(cluster=KEYS[keys][0], period=KEYS[keys][1], subject=pl.format("p{}", "subject"))
    options = {"family": "binomial", "subject": "subject", **EXPANSION}
    for result in both(lambda: lcrt_std.fit(on(engine, rows), BASE, **options)):
        assert_agree(result, plain, 1e-4)
        assert result.design.attendance.people == rows.n_unique(["cluster", "subject"])


def in_one_row(name, value):
    return pl.when(pl.int_range(pl.len()) == 400).then(value).otherwise(name).alias(name)


FAULTS = {
    "no cluster": (in_one_row("cluster", None), "", "'cluster' is missing in 1 row"),
    "no person": (in_one_row("subject", None), "", "'subject' is missing in 1 row"),
    "two visits": (pl.col("subject") // 2, "", "has 2 rows in"),
    "a third arm": (in_one_row("trt", 2), "", "'trt' is 2"),
    "both arms": (in_one_row("trt", 1 - pl.col("trt")), "", "both 0 and 1"),
    "infinite": (in_one_row("x2", np.inf), " + x2:chapter", "'x2' is inf"),
    "undefined": (in_one_row("days", -1), " + I(sqrt(days) > 3)", "sqrt(days) is nan"),
    "undefined in a cell's value": (in_one_row("beds", -1), " + sqrt(beds)", "sqrt(beds) is nan"),
    "two strata": (in_one_row("region", pl.lit("other")), "", "'region' is both"),
    "nothing complete": (pl.lit(None, pl.Float64).alias("x2"), "", "No row is complete"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_errors_are_the_same(both, fault):
    change, terms, words = FAULTS[fault]
    rows = registry(cohort=True).with_columns(change)
    expected, found = both(lambda: lcrt_std.fit(rows, BASE + terms, subject="subject", strata="region"))
    assert found == expected and words in found


def test_a_plan_that_the_first_rows_got_wrong(both, monkeypatch):
    monkeypatch.setattr("lcrt_std.engine.planner.PILOT_ROWS", 100)
    rows = (
        registry().sort("cluster", "period").with_columns(late=pl.when(pl.col("cluster") > 6).then("days").otherwise(0))
    )
    expected, found = both(lambda: lcrt_std.fit(rows, BASE + " + late + factor(pmin(late, 15))"))
    assert_agree(found, expected, 1e-8)


def test_imputations(both):
    rows = registry(cohort=True, dropout=0.2)
    tables = [rows.with_columns(pl.col("y").fill_null(k)) for k in range(3)]
    assert_agree(*both(lambda: lcrt_std.fit(tables, BASE + " + region + chapter")), 1e-8)


def test_summaries(both):
    rows = registry(cohort=True, dropout=0.2)
    assert_agree(
        *(lcrt_std.fit(x, BASE) for x in both(lambda: lcrt_std.summarize(rows, BASE, subject="subject"))), 1e-8
    )


@pytest.mark.parametrize("change", ["y = 1 - y", "x2 = x2 + 1", "cluster = 99"])
def test_a_source_that_changes_is_refused(monkeypatch, change):
    connection, stream = duckdb.connect(), Backend.stream
    connection.from_arrow(registry("binomial").to_arrow()).create("visits")

    def then_change(*given):
        found = stream(*given)
        connection.execute(f"UPDATE visits SET {change} WHERE rowid = 5")
        monkeypatch.setattr(Backend, "stream", stream)
        return found

    monkeypatch.setenv(executors.VARIABLE, "compiled")
    monkeypatch.setattr(Backend, "stream", then_change)
    with pytest.raises(lcrt_std.SourceChangedError):
        lcrt_std.fit(connection.table("visits"), BASE, family="binomial", **EXPANSION)


def test_threads_that_retire_lose_no_rows(both, monkeypatch):
    monkeypatch.setattr(streaming, "BYTES_OF_SUMS", 1)
    assert_agree(*both(lambda: lcrt_std.fit(registry(), BASE)), 1e-9)


def scans_of(caplog, *arguments, **options):
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "lcrt_std"):
        lcrt_std.fit(*arguments, **options)
    return [record.scan for record in caplog.records if hasattr(record, "scan")]


def test_it_is_chosen_by_size_and_never_with_aggregates_only(monkeypatch):
    streams, stream = [], Backend.stream
    monkeypatch.setattr(Backend, "stream", lambda *given: streams.append(1) or stream(*given))
    monkeypatch.delenv(executors.VARIABLE, raising=False)
    rows = lcrt_std.simulate(size=700, seed=1)
    for cost, options, is_used in ((10**7, {}, False), (10**6, {"aggregates_only": True}, False), (10**6, {}, True)):
        monkeypatch.setattr(executors, "TO_START", cost)
        lcrt_std.fit(rows, BASE, **options)
        assert bool(streams) == is_used
    monkeypatch.setenv(executors.VARIABLE, "fast")
    with pytest.raises(lcrt_std.OptionError, match="LCRT_STD_EXECUTOR is 'fast'"):
        lcrt_std.fit(rows, BASE)


def test_people_are_grouped_once(caplog, monkeypatch):
    monkeypatch.setenv(executors.VARIABLE, "expressions")
    rows = registry(cohort=True).with_columns(subject=pl.col("cluster") * 1000 + pl.col("subject"))
    scans = scans_of(caplog, rows, BASE + " + (1|subject)", subject="subject")
    assert scans == ["first rows", "main scan", "attendance"]


def run_python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != executors.VARIABLE}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment | variables, cwd=ROOT)


def test_a_small_trial_never_imports_numba():
    run_python(f"import sys, lcrt_std; lcrt_std.fit(lcrt_std.simulate(), '{BASE}'); assert 'numba' not in sys.modules")


def test_loops_compile_where_nothing_can_be_cached():
    # This is the only place that Numba may then cache in, and it is not given one.
    code = """
import numpy as np
from lcrt_std.engine.compiled.loops import add_rows
target = np.zeros((1, 1))
add_rows(target, np.zeros(2, int), np.ones((2, 1)))
assert target.item() == 2 and add_rows.stats.cache_path is None
"""
    run_python(code, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator", NUMBA_CACHE_DIR="")


def test_without_numba_the_engine_scans(monkeypatch):
    monkeypatch.setenv(executors.VARIABLE, "compiled")
    monkeypatch.setitem(sys.modules, "lcrt_std.engine.compiled.loops", None)
    assert any("Numba did not load" in note for note in lcrt_std.fit(registry(), BASE).notes)


@pytest.mark.parametrize("run", [1, 7, 45, 1000])
def test_sums_against_a_plain_product(run):
    rng, rows, sizes = np.random.default_rng(run), 2503, [4, 5]
    group, columns = np.repeat(rng.integers(6, size=rows, dtype="i4"), run)[:rows], list(rng.normal(size=(11, rows)))
    levels = [rng.integers(size + 1, size=rows, dtype="i4") for size in sizes]
    values = [program.column(at) for at in range(11)]
    layout = Layout([(values[10], degree) for degree in range(3)], [*values[:10], program.ONE], sizes, 11)
    layout.add(sums := layout.zeros(6), group, levels, columns)
    first, second = (np.eye(size + 1)[level, :size] for size, level in zip(sizes, levels))
    u, weights = (
        np.column_stack([np.ones(rows), *columns[:9], first * columns[9][:, None], second]),
        np.eye(6)[group].T * columns[10],
    )
    expected = weights.sum(axis=1), weights @ u, np.einsum("gr,ra,rb->gab", weights, u, u)
    for places, wanted in zip(layout.places, expected):
        np.testing.assert_allclose(taken(sums, places), wanted, atol=1e-11)


def test_exp_and_log_are_right_to_rounding():
    x = np.append(np.linspace(-200, 200, 4001) * 0.99731, [0, 1e-12, np.nan])
    layout = Layout([(program.column(0).exp(), 0), (program.column(1).log(), 0)], [], [], 2)
    layout.add(sums := layout.zeros(len(x)), np.arange(len(x), dtype="i4"), [], [x, np.exp(x)])
    np.testing.assert_allclose(sums[:, :2], np.column_stack([np.exp(x), np.log(np.exp(x))]), rtol=1e-15)


def test_groups_are_numbered_as_they_grow():
    rng, groups = np.random.default_rng(1), Groups(2)
    keys = [rng.integers(-3, 3, 6000).astype(kind) for kind in (np.int8, np.int16, np.int32, np.int64, np.int64)]
    numbers = np.concatenate([groups.number([key[part] for key in keys])[0] for part in (slice(100), slice(100, None))])
    seen = {}
    assert numbers.tolist() == [seen.setdefault(row, len(seen)) for row in zip(*(key.tolist() for key in keys))]
