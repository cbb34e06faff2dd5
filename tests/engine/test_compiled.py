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
from lcrt_std.engine.compiled import streaming
from lcrt_std.sources.engines.backends import Backend, Polars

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


def on(engine, rows):
    return rows.lazy() if engine == "polars" else duckdb.connect().from_arrow(rows.to_arrow())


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


@pytest.mark.parametrize("kind", ["Int8", "Int16", "UInt8", "UInt16", "UInt32", "UInt64", "Int64", "Float32"])
def test_numbers_of_any_type(both, on_engine, kind):
    kind, rows = getattr(pl, kind), registry("poisson", clusters=6, periods=3)
    # Negative where the type allows it, and otherwise with the highest bit set.
    top = 2 ** (8 * pl.Series([0], dtype=kind).estimated_size() - 1)
    wide = pl.col("x1").cast(kind) * pl.lit(top, kind) if kind.is_unsigned_integer() else -100 * pl.col("x1")
    rows = rows.with_columns(x1=wide, days=pl.when(pl.col("days") != 11).then("days"))
    formula, options = BASE + " + days", {"family": "poisson", **EXPANSION}
    plain = lcrt_std.fit(rows.cast(dict.fromkeys(["x1", "y", "days"], pl.Float64)), formula, family="poisson")
    typed = rows.cast(dict.fromkeys(["x1", "y", "days", "trt"], kind))
    for result in both(lambda: lcrt_std.fit(on_engine(typed), formula, **options)):
        assert_agree(result, plain, 1e-4)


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


@pytest.mark.parametrize("kind", [pl.Float64, pl.Float32])
@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("gaussian", {"implementation": 1}), ("poisson", {"implementation": 1, **EXPANSION})],
)
def test_floats_that_are_missing_in_either_way(both, on_engine, kind, family, options):
    at = pl.int_range(pl.len())

    def with_gaps(name, every):
        value = pl.when(at % every == 0).then(np.nan).when(at % every > 1).then(name)
        return value.cast(kind).alias(name)

    rows = registry(family, periods=5).with_columns(
        high=pl.col("days") + 1e6, trt=pl.when(at == 29).then(7).otherwise("trt")
    )
    rows = rows.with_columns(with_gaps("y", 29), with_gaps("x2", 17), with_gaps("high", 41))
    arguments = {"formula": BASE + " + high + I(x2 > 0)", "family": family, **options}
    expected, found = both(lambda: lcrt_std.fit(on_engine(rows), **arguments))
    assert_agree(found, expected, 1e-4 if "refits" in options else 1e-7)
    assert (found.warnings, found.design.dropped_rows) == (expected.warnings, expected.design.dropped_rows)
    assert found.design.cells.drop("mean").equals(expected.design.cells.drop("mean"))
    assert_agree(found, lcrt_std.fit(rows.fill_nan(None).drop_nulls(), **arguments), 1e-4)


def test_a_coded_outcome_inside_a_term(both):
    rows, formula = registry("binomial"), BASE + " + baseline_mean(y * cell_mean(x2))"
    for result in both(lambda: lcrt_std.fit(rows.with_columns(y=1 - pl.col("y")), formula, family="binomial", event=0)):
        assert_agree(result, lcrt_std.fit(rows, formula, family="binomial"))


@pytest.mark.parametrize("own", [None, 77_000])
def test_a_wide_scan_leaves_the_settings_of_polars_as_they_were(both, own):
    rows = registry().with_columns((pl.col("x2") * k).sin().alias(f"z{k}") for k in range(1, 12))
    with pl.Config(streaming_chunk_size=own):
        before = pl.Config.state()
        assert_agree(*both(lambda: lcrt_std.fit(rows, BASE + "".join(f" + z{k}" for k in range(1, 12)))), 1e-7)
        assert pl.Config.state() == before


def test_a_setting_that_is_made_during_a_wide_scan_stays():
    with pl.Config():
        with Polars().in_short_batches(20):
            pl.Config.set_streaming_chunk_size(12345)
        assert "12345" in pl.Config.state().values()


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


def test_only_a_query_that_sums_the_checksum_has_it(caplog):
    with caplog.at_level(logging.DEBUG, "lcrt_std"):
        lcrt_std.fit(on("duckdb", registry()), BASE)
    assert "main scan on duckdb starts" in caplog.text and "checksum" not in caplog.text


def test_no_scan_has_a_window_for_which_an_engine_would_hold_every_row(caplog, monkeypatch):
    monkeypatch.setenv(executors.VARIABLE, "expressions")
    with caplog.at_level(logging.DEBUG, "lcrt_std"):
        lcrt_std.fit(on("duckdb", registry(cohort=True)), BASE + " + chapter", subject="subject")
    assert "a factor's levels on duckdb starts" in caplog.text and " OVER " not in caplog.text.upper()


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
