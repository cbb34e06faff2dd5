"""What is sent to a warehouse joins to the right rows and fits in a query, and its own arithmetic hides nothing."""

import datetime

import narwhals as nw
import numpy as np
import polars as pl
import pytest
from collations import assert_same_outcome, awkward_text
from polars.testing import assert_frame_equal
from support import BASE, assert_agree, trial
from warehouses import EMBEDDED, clickhouse, in_sqlite, kernel_sums

import lcrt_std
from lcrt_std.engine.aggregate import CELL, attach, attach_in_parts
from lcrt_std.engine.implementation import with_skip
from lcrt_std.engine.rows import implementation_cells
from lcrt_std.errors import Notes
from lcrt_std.sources.engines import lookups
from lcrt_std.sources.engines.dialects import Dialect, dialect_of
from lcrt_std.sources.engines.remote import Ibis
from lcrt_std.spec import Spec


@pytest.fixture(params=EMBEDDED)
def load(request):
    return EMBEDDED[request.param]


KEYS = {
    "text and dates": (["a", "A", "it's", "\\", "é%s", "_", "{0}"], [datetime.date(2021, k, 1) for k in (3, 1, 2)]),
    "integers and times": ([2**62, 2**62 + 1, -1, 0], [datetime.datetime(2021, 1, 1, k) for k in (0, 10)]),
    "doubles and booleans": ([0.1, 1 / 3, 1e22, -2.0], [True, False]),
}


@pytest.mark.parametrize("keys", KEYS)
def test_each_row_gets_its_cells_values(load, keys):
    rng = np.random.default_rng(1)
    cells = pl.DataFrame({"cluster": KEYS[keys][0]}).join(pl.DataFrame({"period": KEYS[keys][1]}), how="cross")
    spread = rng.normal(size=len(cells)) * 10.0 ** rng.integers(-30, 30, len(cells))
    small = cells.with_columns(spread=spread, flag=rng.integers(0, 2, len(cells)) * 1.0)[len(KEYS[keys][1]) + 1 :]
    rows, backend = pl.concat([cells, cells]), Ibis()
    found = backend.collect(attach(backend, backend.neutral(nw.from_native(load(rows))), small))
    expected = rows.join(small, on=CELL, how="left")
    assert_frame_equal(found.sort(CELL), expected.sort(CELL), check_dtypes=False, rel_tol=1e-15, abs_tol=0)


def test_a_lookup_of_5000_clusters_by_12_periods_fits_in_queries():
    names = [f"{k:036x}" for k in range(5000)]
    cells = pl.DataFrame({"cluster": names}).join(pl.DataFrame({"period": range(12)}), how="cross")
    flags = cells.with_columns(skip=(pl.col("period") == pl.int_range(pl.len()) // 12 % 11) * 1.0)
    values = cells.with_columns(value=np.random.default_rng(1).normal(size=len(cells)))
    backend, table = Ibis(), in_sqlite(cells)
    parts = list(attach_in_parts(backend, attach(backend, nw.from_native(table), flags), values))
    sizes = [len(part) for part in lookups.split(values, CELL, dialect_of(table).lookup_bytes)]
    assert sum(sizes) == len(cells) and len(parts) == len(sizes)
    largest = parts[int(np.argmax(sizes))].to_native()
    assert len(dialect_of(largest).runnable(largest).compile()) < 1_000_000


def test_scans_in_parts_agree(monkeypatch):
    counts, split = [], lookups.split
    monkeypatch.setattr(Dialect, "lookup_bytes", 1000)
    monkeypatch.setattr(lookups, "split", lambda *args: counts.append(len(parts := split(*args))) or parts)
    rows = trial(family="binomial", cohort=True, dropout=0.1)
    np.testing.assert_allclose(kernel_sums(in_sqlite(rows)), kernel_sums(rows), rtol=1e-10)
    assert_same_outcome(in_sqlite(rows), rows, BASE + " + x2:cell_mean(days) + (1|subject)", subject="subject")
    assert len(counts) == 2 and min(counts) > 1


def test_cell_functions_are_not_sent(load, monkeypatch):
    keys, upload = [], Ibis.upload
    monkeypatch.setattr(Ibis, "upload", lambda self, small, on, like: keys.extend(on) or upload(self, small, on, like))
    rows = trial().with_columns(y=pl.when(pl.col("days") < 80).then("y"))
    terms = " + abs(x2 - baseline_mean(x2)) + I(days > cell_size()) + cell_mean(abs(days - cell_mean(days)))"
    assert_same_outcome(load(rows), rows, BASE + terms)
    assert set(keys) == {"period"}


def test_cell_functions_of_person_time():
    rows = trial(family="poisson")
    formula = "y ~ factor(period) + trt + abs(x2 - baseline_mean(y)) + abs(days - cell_size())"
    assert_same_outcome(in_sqlite(rows), rows, formula, family="poisson", person_time="days")


@pytest.mark.parametrize("count", [1, 3])
def test_implementation_cells_are_derived(load, count):
    rng, backend = np.random.default_rng(count), Ibis()
    cells = pl.DataFrame({"cluster": range(60)}).join(pl.DataFrame({"period": [3, 1, 2, 9, 5, 7]}), how="cross")
    cells = cells.with_columns(arm=pl.Series(rng.choice([0, 1, 1, np.nan], len(cells))).fill_nan(None))
    cells, periods = cells.sample(fraction=0.8, seed=1), [3, 1, 2, 9, 5, 7]
    expected = implementation_cells(cells, periods, True, Spec(BASE, implementation=count), Notes())
    found = backend.collect(with_skip(backend, nw.from_native(load(cells)), expected.head(0), periods, count))
    assert_frame_equal(found.drop("arm").sort(CELL), expected.sort(CELL))


def test_quantiles_are_exact(load):
    # ClickHouse's own are of a sample of 8,192 values.
    x, chances = np.random.default_rng(1).exponential(size=20_001).round(3), [0, 1 / 3, 0.5, 0.99993, 1]
    found = Ibis().quantiles(nw.from_native(load(pl.DataFrame({"x": x}))), chances)
    np.testing.assert_allclose(found, np.quantile(x, chances), rtol=1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        "log(days - 11) ~ factor(period) + trt",
        *(
            f"{BASE} + {term}"
            for term in ["I(sqrt(days - 11) > 2)", "cell_mean(I((days - 11)^0.5))", "ns(sqrt(x2), 2)"]
        ),
        BASE + " + abs(x2 - cell_mean(sqrt(days - 11)))",
    ],
)
def test_sqlite_hides_no_undefined_value(formula):
    with pytest.raises(lcrt_std.DataError) as expected:
        lcrt_std.fit(trial(), formula)
    with pytest.raises(lcrt_std.DataError) as found:
        lcrt_std.fit(in_sqlite(trial()), formula)
    assert str(found.value).split(" is ")[0] == str(expected.value).split(" is ")[0]


@pytest.mark.parametrize(("column", "value"), [("x2", "'NA'"), ("y", "''"), ("cluster", "1.5"), ("x1", "2")])
def test_sqlite_values_of_another_type_are_refused(column, value):
    table = in_sqlite(trial().with_columns(pl.col("x1") == 1))
    table.get_backend().con.executescript(
        f"PRAGMA query_only = off; UPDATE trial SET {column} = {value} WHERE rowid = 7"
    )
    with pytest.raises(lcrt_std.DataError, match=f"Column '{column}' is declared as .* but holds {value}"):
        lcrt_std.fit(table, BASE)


@pytest.mark.parametrize("case", ["cluster", "period", "comparison", "spaces"])
def test_text_is_compared_by_its_characters(load, case):
    rows, formula, options = awkward_text()[case]
    assert_same_outcome(load(rows), rows, formula, **options)


def test_clickhouse_narrow_types_are_widened():
    narrow = {"x2": pl.Float32, "y": pl.Float32, "days": pl.UInt8, "cluster": pl.UInt8, "period": pl.Int8}
    rows = trial().cast(narrow).with_columns(x2=pl.when(pl.col("days") > 85).then(np.nan).otherwise("x2"))
    table = EMBEDDED["clickhouse"](rows)
    formula = BASE + " + I(days^2) + I(days/period) + abs(days - cell_mean(days))"
    assert_agree(lcrt_std.fit(table, formula, implementation=1), lcrt_std.fit(rows, formula, implementation=1), 1e-9)


def in_clickhouse_as(rows, **columns):
    plain, connection = EMBEDDED["clickhouse"](rows), clickhouse()
    values = ", ".join(f"{columns.get(name, name)} AS {name}" for name in rows.columns)
    name = f"{plain.get_name().split('.')[-1]}_typed"
    connection.con.command(
        f"CREATE TABLE {name} ENGINE = Memory AS SELECT {values} FROM {name.removesuffix('_typed')} "
        "SETTINGS prefer_column_name_to_alias = 1"
    )
    return connection.table(name)


@pytest.mark.parametrize(
    "period", ["toDate32('1950-01-01') + period", "addDays(toDateTime64('1950-01-01', 9), period)"]
)
def test_clickhouse_times_before_1970(period):
    rows = trial(periods=5)
    found = lcrt_std.fit(in_clickhouse_as(rows, period=period), BASE, implementation=1)
    assert_agree(found, lcrt_std.fit(rows, BASE, implementation=1))


def test_a_clickhouse_enum_of_numerals_is_a_factor():
    rows = trial().with_columns(level=pl.col("days") % 3)
    table = in_clickhouse_as(rows, level="CAST(level AS Enum8('7' = 0, '1' = 1, '2' = 2))")
    found = lcrt_std.fit(table, BASE + " + level")
    assert_agree(found, lcrt_std.fit(rows, BASE + " + factor(level)"))
    assert list(found.working_model.coefficients)[-2:] == ["level1", "level2"]


def test_times_match_their_own_levels(load):
    rows = trial().with_columns(seen=pl.datetime(2020, 1, 1 + pl.col("days") % 3))
    assert_agree(lcrt_std.fit(load(rows), BASE + " + factor(seen)"), lcrt_std.fit(rows, BASE + " + factor(seen)"))


def test_long_ids_in_a_decimal_of_no_stated_size_stay_apart():
    connection = in_sqlite(rows := trial()).get_backend()
    connection.con.executescript("""
        PRAGMA query_only = off;
        CREATE TABLE long (cluster NUMERIC, period INT, trt INT, y REAL, x1 INT, x2 REAL);
        INSERT INTO long SELECT cluster + 9007199254740991, period, trt, y, x1, x2 FROM trial;
    """)
    assert_agree(lcrt_std.fit(connection.table("long"), BASE), lcrt_std.fit(rows, BASE))
