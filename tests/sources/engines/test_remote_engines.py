"""Spark with two executor processes, and PostgreSQL, ClickHouse and SQLite through Ibis, against polars and the
reference cases.

Spark runs when LCRT_TEST_SPARK is set, and PostgreSQL when LCRT_TEST_POSTGRES holds a URL. The value "all" in
LCRT_TEST_REFERENCE runs every reference case instead of a few.
"""

import datetime
import json
import os
import runpy
import uuid

import polars as pl
import pytest
from collations import assert_same_outcome, awkward_text
from support import BASE, ROOT, SHARED, assert_agree, needs_shared, trial
from warehouses import EMBEDDED, as_arrow

import lcrt_std
from lcrt_std.sources.engines.backends import Backend

pytestmark = pytest.mark.xdist_group("remote")
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


@pytest.fixture(scope="module")
def spark():
    if not os.environ.get("LCRT_TEST_SPARK"):
        pytest.skip("LCRT_TEST_SPARK is not set")
    import pyspark

    os.environ |= {"SPARK_HOME": pyspark.__path__[0], "SPARK_SCALA_VERSION": "2.13", "SPARK_LOCAL_IP": "127.0.0.1"}
    settings = {
        "spark.sql.shuffle.partitions": "2",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        # The tables are tiny, and optimizing Java's code would take most of the time.
        **dict.fromkeys(["spark.driver.extraJavaOptions", "spark.executor.extraJavaOptions"], QUICK_JAVA),
    }
    session = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def postgres():
    """A writer, and a reader whose every transaction is read-only."""
    if not (url := os.environ.get("LCRT_TEST_POSTGRES")):
        pytest.skip("LCRT_TEST_POSTGRES is not set")
    import ibis

    writer, reader = ibis.connect(url), ibis.connect(url)
    reader.con.execute("SET default_transaction_read_only = on")
    reader.con.commit()
    yield writer, reader
    reader.disconnect()
    writer.disconnect()


@pytest.fixture(params=["spark", "postgres", *(pytest.param(x, marks=pytest.mark.xdist_group(x)) for x in EMBEDDED)])
def remote(request):
    if request.param in EMBEDDED:
        yield EMBEDDED[request.param]
        return
    engine = request.getfixturevalue(request.param)
    if request.param == "spark":
        yield lambda frame: engine.createDataFrame(as_arrow(frame)).repartition(2)
        assert engine.catalog.listTables() == []
        return
    (writer, reader), names = engine, []

    def upload(frame):
        names.append(f"trial_{uuid.uuid4().hex}")
        plain = frame.rename({name: f"c{at}" for at, name in enumerate(frame.columns)})
        writer.create_table(names[-1], as_arrow(plain))
        for at, name in enumerate(frame.columns):
            writer.con.execute(f'ALTER TABLE {names[-1]} RENAME c{at} TO "{name.replace(chr(34), chr(34) * 2)}"')
        writer.con.commit()
        return reader.table(names[-1])

    yield upload
    for name in names:
        writer.con.execute(f"DROP TABLE {name}")
    writer.con.commit()


MODELS = {
    "formula": ("gaussian", " + trt:grade + ns(days, 2) + log(cell_size()) + I(x2/days > 0)", {"implementation": 1}),
    "nested": ("gaussian", " + (1|cluster/period)", {"weights": "days"}),
    "person": ("gaussian", " + trt:x2 + (1|cluster) + (1|subject)", {"subject": "subject"}),
    "aggregates only": ("gaussian", "", {"aggregates_only": True}),
    "block": ("gaussian", "", {"subject": "subject", "corstr": "block"}),
    "logistic person": ("binomial", " + (1|subject)", {"subject": "subject"}),
    "logistic expansion": ("binomial", " + (1|cluster)", {"refits": "expansion"}),
    "poisson": ("poisson", " + offset(log(days)/10)", {"corstr": "exchangeable"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_agree_with_polars(remote, name):
    family, terms, options = MODELS[name]
    data = trial(family=family, clusters=6 if "expansion" in name else 12, cohort=True, dropout=0.1).with_columns(
        cluster=pl.format("St. Mary's, \\ward {}", "cluster"), period=pl.date(2021, "period", 1)
    )
    result = lcrt_std.fit(remote(data), BASE + terms, family=family, **options)
    assert result.engine in ("spark", "ibis")
    assert result.design.periods[0] == datetime.date(2021, 1, 1)
    assert_agree(result, lcrt_std.fit(data, BASE + terms, family=family, **options), 1e-5)


def test_awkward_names_and_text_codes(remote):
    names = {"cluster": 'site "id"', "period": "select", "trt": "^arm.*$", "x2": "bp.sys [mm`Hg]", "y": "it's; --"}
    data = trial().with_columns(
        trt=pl.col("trt").replace_strict({0: "Control", 1: "Intervention"}), x1=pl.col("x1") == 1
    )
    formula = r"`it's; --` ~ factor(select) + `^arm.*$` + x1 + `bp.sys [mm\`Hg]`"
    result = lcrt_std.fit(
        remote(data.rename(names)), formula, cluster='site "id"', period="select", treatment="^arm.*$"
    )
    assert_agree(result, lcrt_std.fit(trial(), BASE))


def test_bad_values_are_named(remote):
    table = remote(trial().with_columns(days=pl.col("days") * (pl.col("subject") != 1)))
    for term in ("log(days)", "I(1/days)"):
        with pytest.raises(lcrt_std.DataError, match="days = 0, in cluster 1, period 1"):
            lcrt_std.fit(table, f"{BASE} + {term}")


def test_a_stray_code_of_treatment_is_no_switch(remote):
    data = trial(periods=5).sort("period", "cluster")
    stray = pl.concat([data, data.filter(period=2, trt=0)[0].with_columns(trt=9, y=None)], how="vertical_relaxed")
    assert_agree(*(lcrt_std.fit(rows, "y ~ trt", implementation=1) for rows in (remote(stray), data)))


def test_only_summaries_reach_the_driver(remote, monkeypatch):
    lengths, collect = [], Backend.collect
    monkeypatch.setattr(Backend, "collect", lambda *args: lengths.append(len(got := collect(*args))) or got)
    lcrt_std.fit(remote(trial(size=200)), BASE + " + grade + (1|cluster)")
    assert max(lengths) == 36


@pytest.mark.parametrize("imputer", ["multilevel", "summaries"])
def test_imputations_agree_with_polars(remote, imputer):
    person = pl.col("subject")
    data = trial(cohort=True, dropout=0.2).with_columns(left=person % 2 == 0, last=pl.when(person % 9 == 0).then(2))
    data = data.with_columns(y=pl.when(pl.col("period") <= pl.col("last").fill_null(9)).then("y"))
    options = {"m": 2, "seed": 1, "iterations": 1, "imputer": imputer, "subject": "subject", "until": "last"}
    options |= {"after_dropout": "jump_to_reference", "jump_if": "left"}
    there, here = (lcrt_std.impute(table, BASE, **options) for table in (remote(data), data))
    assert_agree(lcrt_std.fit(there, BASE), lcrt_std.fit(here, BASE), 1e-6)


def assert_imputed_alike(table, rows, extra):
    options = {"m": 2, "seed": 1, "iterations": 1, "imputer": "multilevel", "subject": "subject"}
    imputed = lcrt_std.impute(table, BASE, **options)
    assert imputed.original.select(extra).null_count().sum_horizontal().item() == 0
    assert lcrt_std.impute(table, BASE, keep=extra, **options).original.schema.keys() >= set(extra)
    assert_agree(lcrt_std.fit(imputed, BASE), lcrt_std.fit(lcrt_std.impute(rows, BASE, **options), BASE), 1e-6)


def test_impute_carries_the_types_of_postgres(own_session):
    rows = trial(cohort=True, dropout=0.2)
    own_session.create_table("typed", as_arrow(rows), temp=True)
    extra = {
        "visit": "uuid DEFAULT gen_random_uuid()",
        "fee": "numeric DEFAULT 1.25",
        "price": "numeric(8, 2) DEFAULT 3",
        "details": "jsonb DEFAULT '{\"a\": 1}'",
        "wait": "interval DEFAULT '1 month 2 days'",
        "codes": "numeric[] DEFAULT '{1, 2.5}'",
        "entered": "timestamptz DEFAULT now()",
    }
    for name, kind in extra.items():
        own_session.con.execute(f"ALTER TABLE typed ADD {name} {kind}")
    own_session.con.execute("ALTER TABLE typed ALTER x2 TYPE numeric, ALTER subject TYPE numeric")
    assert_imputed_alike(own_session.table("typed"), rows, list(extra))


UUID = "uuid USING md5({}::text)::uuid"
STAGES = "(ARRAY['screening', 'baseline', 'late', 'final'])[period]"
POSTGRES_TYPES = {
    "ids": {
        "cluster": UUID,
        "subject": UUID,
        "period": "date USING DATE '2021-01-01' + period::int",
        "trt": "boolean USING trt = 1",
        "x1": "boolean USING x1 = 1",
        "x2": "real",
        "y": "real",
        "days": "smallint",
    },
    "numeric": dict.fromkeys(["cluster", "subject", "period", "trt", "x1", "x2", "y", "days"], "numeric"),
    "scaled": dict.fromkeys(["cluster", "subject", "period", "trt", "x1", "x2", "y", "days"], "numeric(20, 12)"),
    "enums": {
        "cluster": "char(9) USING 'w' || cluster",
        "subject": "char(9)",
        "period": f"pg_temp.stage USING {STAGES}::pg_temp.stage",
        "trt": "pg_temp.arm USING (ARRAY['control', 'treated'])[trt + 1]::pg_temp.arm",
        "grade": "pg_temp.grade USING grade::pg_temp.grade",
    },
    "domains": {
        "cluster": "pg_temp.code USING 'w' || cluster",
        "subject": "pg_temp.whole",
        "period": "timestamptz USING to_timestamp(period * 3600)",
        "trt": "pg_temp.whole",
        "x2": "pg_temp.score",
        "y": "pg_temp.score",
        "days": "pg_temp.whole",
        "grade": "pg_temp.code",
    },
    "small": {
        "cluster": "smallint",
        "subject": "inet USING '10.0.0.0'::inet + subject",
        "period": "timestamp USING TIMESTAMP '2021-01-01' + period * INTERVAL '1.5 s'",
        "trt": "smallint",
        "grade": "varchar(4)",
        "days": "numeric(4)",
    },
}


@pytest.mark.parametrize("case", POSTGRES_TYPES)
def test_postgres_types_work_in_every_role(own_session, case):
    rows = trial(cohort=True, dropout=0.1).with_columns(pl.col("x2", "y").cast(pl.Float32).cast(pl.Float64))
    own_session.create_table("typed", as_arrow(rows), temp=True)
    changes = ", ".join(f"ALTER {name} TYPE {kind.format(name)}" for name, kind in POSTGRES_TYPES[case].items())
    own_session.con.execute(f"""
        CREATE EXTENSION IF NOT EXISTS citext;
        CREATE TYPE pg_temp.stage AS ENUM ('screening', 'baseline', 'late', 'final');
        CREATE TYPE pg_temp.arm AS ENUM ('control', 'treated');
        CREATE TYPE pg_temp.grade AS ENUM ('low', 'mid', 'high');
        CREATE DOMAIN pg_temp.code AS citext;
        CREATE DOMAIN pg_temp.whole AS int;
        CREATE DOMAIN pg_temp.score AS float8;
        ALTER TABLE typed {changes};
    """)
    table = own_session.table("typed")
    own_session.con.execute("SET default_transaction_read_only = on")
    formula = BASE + " + grade + trt:x2 + abs(days - baseline_mean(days)) + (1|subject)"
    options = {"subject": "subject", "implementation": 1, "weights": "days"}
    assert_agree(lcrt_std.fit(table, formula, **options), lcrt_std.fit(rows, formula, **options), 1e-5)


def test_impute_carries_the_types_of_spark(spark):
    rows = trial(cohort=True, dropout=0.2)
    extra = {
        "fee": "CAST(1.25 AS DECIMAL(38, 18))",
        "details": "parse_json('{}')",
        "wait": "INTERVAL '1' MONTH",
        "codes": "map('a', 1)",
        "entered": "TIMESTAMP '2021-03-01 09:00:00'",
    }
    table = spark.createDataFrame(as_arrow(rows)).selectExpr("*", *(f"{x} AS {name}" for name, x in extra.items()))
    assert_imputed_alike(table, rows, list(extra))


AWKWARD = awkward_text()
ZONED = trial().with_columns(period=pl.datetime(2021, 11, 7, pl.col("period") + 6, time_zone="UTC"))
ONE_ZERO = trial().with_columns(pl.col("days") * (pl.int_range(pl.len()) != 7))


@pytest.fixture
def own_session(postgres):
    """A connection whose settings and temporary tables end with the test."""
    import ibis

    session = ibis.connect(os.environ["LCRT_TEST_POSTGRES"])
    yield session
    session.disconnect()


@pytest.mark.parametrize("kind", ["text COLLATE pg_temp.loose", 'text COLLATE "de-x-icu"', "citext", "char(14)"])
@pytest.mark.parametrize("case", AWKWARD)
def test_postgres_collations_are_ignored(own_session, case, kind):
    rows, formula, options = AWKWARD[case]
    own_session.create_table("awkward", as_arrow(rows), temp=True)
    run = own_session.con.execute
    run("CREATE EXTENSION IF NOT EXISTS citext")
    run("CREATE COLLATION pg_temp.loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)")
    for name in rows.select(pl.col(pl.String)).columns:
        run(f"ALTER TABLE awkward ALTER {name} TYPE {kind}")
    assert_same_outcome(own_session.table("awkward"), rows, formula, **options)


@pytest.mark.parametrize(
    "setting",
    ["extra_float_digits = -12", "TimeZone = 'America/Los_Angeles'", "DateStyle = 'SQL, DMY'", "bytea_output = escape"],
)
def test_postgres_settings_are_ignored(own_session, setting):
    own_session.con.execute(f"SET {setting}")
    dated = trial().with_columns(period=pl.date(2021, "period", 1))
    for name, rows in {"zoned": ZONED, "dated": dated}.items():
        table = own_session.create_table(name, as_arrow(rows), temp=True)
        assert_same_outcome(table, rows, BASE + " + cell_mean(days) + ns(x2, 2)", implementation=1)


@pytest.mark.parametrize("case", AWKWARD)
def test_spark_collations_are_ignored(spark, case):
    from pyspark.sql.functions import collate

    rows, formula, options = AWKWARD[case]
    collated = {name: collate(name, "UNICODE_CI_AI") for name in rows.select(pl.col(pl.String)).columns}
    assert_same_outcome(spark.createDataFrame(as_arrow(rows)).withColumns(collated), rows, formula, **options)


@pytest.mark.parametrize(
    ("setting", "value"), [("spark.sql.ansi.enabled", "false"), ("spark.sql.session.timeZone", "America/Los_Angeles")]
)
def test_spark_settings_are_ignored(spark, setting, value):
    spark.conf.set(setting, value)
    try:
        for rows, term in [(ZONED, "cell_mean(days)"), (ONE_ZERO, "log(days)"), (ONE_ZERO, "I(1/days)")]:
            assert_same_outcome(spark.createDataFrame(as_arrow(rows)), rows, f"{BASE} + {term}")
    finally:
        spark.conf.unset(setting)


CASES = json.loads((SHARED / "reference/cases.json").read_text()) if SHARED.is_dir() else {}
SOME = ["hhn_counts", "pooled", "dropout_lmm", "glmm_nested"]


@needs_shared
@pytest.mark.parametrize("name", CASES if os.environ.get("LCRT_TEST_REFERENCE") == "all" else SOME)
def test_reference_case(remote, name):
    case, errors = CASES[name], runpy.run_path(SHARED / "reference/check.py")["errors"]
    data = pl.read_csv(SHARED / "reference" / case["data"], infer_schema_length=None)
    result = lcrt_std.fit(remote(data), case["formula"], **case["args"])
    assert max(error for _, error in errors(result, case["expected"])) <= case["tolerance"]


def test_spark_example(spark):
    result = runpy.run_path(ROOT / "examples/on_spark.py")["analyse"](spark)
    expected = lcrt_std.fit(
        pl.read_csv(ROOT / "examples/trial.csv").filter(pl.col("x2").abs() < 3), result.spec.formula
    )
    assert_agree(result, expected, 1e-5)
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3
