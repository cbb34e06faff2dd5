"""Summaries of parts add up to the fit to all the rows, or are refused."""

import datetime

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import BASE, assert_agree, trial

import lcrt_std

cluster, period = pl.col("cluster"), pl.col("period")
row = pl.int_range(pl.len())
SPLITS = {
    "cluster": cluster,
    "period": period,
    "arm": pl.col("trt"),
    "level": pl.col("grade"),
    "random": row % 3,
    "one row apart": (row < 3) * (row + 1),
}
PLAIN = "y ~ factor(period) + trt"
MODELS = [
    ("gaussian", "trt*(x1 + grade) + x2:grade + log(days) + x1:x2", {"weights": "days", "comparators": True}),
    ("gaussian", "x2 + site + beds + (1|cluster) + (1|cluster:period)", {}),
    ("gaussian", "x2 + offset(days/100) + (1 + trt|cluster)", {"reml": False}),
    ("gaussian", "grade + I(x2 > 0)", {"corstr": "nested", "v_cate": "period"}),
    ("gaussian", "log(cell_size()) + I(x2 - cell_mean(x2)) + cell_mean(x2) + baseline_mean(y)", {}),
    ("gaussian", "poly(x2, 3) + scale(days) + ns(beds, df = 2) + I(days / cell_size())", {}),
    ("gaussian", "ns(x2, knots = 0, Boundary.knots = c(-2, 2)) + factor(cluster)", {}),
    ("gaussian", "x2 + I(x2^2) + grade + bs(days, df = 3, degree = 1)", {"level": "cell"}),
    ("binomial", "x2 + grade + (1|cluster)", {"level": "cell", "scale": "log_odds_ratio"}),
    ("poisson", "x2 + offset(log(days))", {"level": "cell", "corstr": "exchangeable"}),
    ("binomial", "site + beds + cell_size()", {}),
]


def rich(**options):
    data = trial(**{"clusters": 12} | options)
    return data.with_columns(site=pl.format("s{}", cluster % 3), beds=(cluster * 7) % 11 + 20.5)


def parts(data, split, formula, **options):
    pieces = data.with_columns(part=split).partition_by("part", include_key=False)
    return [lcrt_std.summarize(piece, formula, **options) for piece in pieces]


def assert_same(result, expected):
    assert_agree(result, expected, 1e-8)
    assert dict(result.working_model.coefficients) == pytest.approx(expected.working_model.coefficients, 1e-6, 1e-7)
    assert result.design.cells.drop("mean").equals(expected.design.cells.drop("mean"))
    assert result.warnings == expected.warnings


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(("family", "terms", "options"), MODELS, ids=[terms for _, terms, _ in MODELS])
def test_any_division_of_the_rows(family, terms, options, split):
    data = rich(family=family).with_columns(x2=pl.when(row % 50 != 7).then("x2"))
    formula, options = f"{PLAIN} + {terms}", options | {"family": family}
    total = sum(parts(data, SPLITS[split], formula, **options))
    assert_same(lcrt_std.fit(total, formula), lcrt_std.fit(data, formula, **options))


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(("terms", "level"), [("trt*x2*days + beds", "individual"), ("x2 + days + beds", "cell")])
def test_values_near_a_billion(split, terms, level):
    data = rich().with_columns(pl.col("x2", "beds", "days") + 1e9, pl.col("y") + 1e4)
    total = sum(parts(data, SPLITS[split], f"{PLAIN} + {terms}", level=level))
    assert_agree(lcrt_std.fit(total, f"{PLAIN} + {terms}"), lcrt_std.fit(data, f"{PLAIN} + {terms}", level=level), 1e-8)


def test_parts_from_other_engines_in_any_order(on_engine):
    data, formula = rich(), BASE + " + grade"
    pieces = data.with_columns(part=row % 3).partition_by("part")
    a, b, c = lcrt_std.summarize(pieces[0], formula), *(lcrt_std.summarize(on_engine(p), formula) for p in pieces[1:])
    for total in (a + b + c, c + (b + a), [b, c, a]):
        assert_same(lcrt_std.fit(total, formula, scale="difference"), lcrt_std.fit(data, formula))


@pytest.mark.parametrize("split", ["cluster", "period", "random"])
@pytest.mark.parametrize("implementation", ["implementation", 1])
@pytest.mark.parametrize("fit_implementation", [False, True])
def test_implementation_periods(split, implementation, fit_implementation):
    data = rich(periods=6, implementation=1)
    options = {"implementation": implementation, "fit_implementation": fit_implementation}
    assert_same(lcrt_std.fit(parts(data, SPLITS[split], BASE, **options), BASE), lcrt_std.fit(data, BASE, **options))


def test_rows_of_totals_and_a_part_with_no_usable_row():
    counts = rich().group_by("cluster", "period", "trt", "x1").agg(pl.col("y").sum(), n=pl.len()).sort(pl.all())
    counts = counts.with_columns(y=pl.when((cluster != 2) | (period != 3)).then("y"))
    total = sum(parts(counts, pl.col("y").is_null() * 5 + pl.col("x1"), PLAIN + " + x1", trials="n"))
    assert_same(lcrt_std.fit(total, PLAIN + " + x1"), lcrt_std.fit(counts, PLAIN + " + x1", trials="n"))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        (" + grade + trt:x2 + cell_size() + (1|cluster) + (1|subject)", {}),
        (" + (1|cluster) + ar1(period|subject)", {}),
        (" + site", {"corstr": "block", "implementation": 1}),
    ],
)
def test_cohorts_by_cluster(terms, options):
    data = rich(cohort=True, dropout=0.15, periods=5).filter((cluster != 3) | (period != 5))
    options = options | {"subject": "subject"}
    result = lcrt_std.fit(parts(data, cluster, BASE + terms, **options), BASE + terms)
    expected = lcrt_std.fit(data, BASE + terms, **options)
    assert_agree(result, expected, 1e-6)
    assert result.design.attendance.by_period.equals(expected.design.attendance.by_period)
    assert result.design.attendance.monotone == expected.design.attendance.monotone


def test_labels_of_every_type(tmp_path):
    names = {k: "A7" if k == 7 else str(k) for k in range(1, 13)}
    data = rich().with_columns(
        cluster.replace_strict(names),
        period.replace_strict({k: datetime.date(2025, k, 1) for k in range(1, 5)}),
        pl.col("trt").replace_strict({0: "B", 1: "A"}),
        pl.col("grade").replace({"low": "1", "mid": "2", "high": "3+"}),
    )
    formula = PLAIN + " + x2 + factor(grade)"
    for at, piece in enumerate(data.partition_by("trt", "grade", "cluster")[:60]):
        piece.write_csv(tmp_path / f"{at}.csv")
    total = sum(lcrt_std.summarize(path, formula, treated="A") for path in tmp_path.glob("*.csv"))
    expected = lcrt_std.fit(tmp_path, formula, treated="A")
    assert_agree(lcrt_std.fit(total, formula), expected, 1e-8)
    assert lcrt_std.fit(total, formula).design.coding == expected.design.coding


@pytest.mark.parametrize(
    ("family", "terms", "options", "nearest"),
    [
        ("binomial", "x2", {}, "level='cell'"),
        ("poisson", "(1|subject)", {"subject": "subject"}, "family='gaussian'"),
        ("gaussian", "ns(x2, df = 3)", {}, "Boundary.knots"),
        ("gaussian", "poly(x2, 5)", {}, "raw = TRUE"),
        ("gaussian", "I(x2 > cell_mean(x2))", {}, "as a column"),
        ("gaussian", "x2", {"model": lcrt_std.StatsmodelsModel(sm.OLS)}, "built-in model"),
    ],
)
def test_what_does_not_add_up_is_refused(family, terms, options, nearest):
    with pytest.raises(lcrt_std.ModelError, match=nearest):
        lcrt_std.summarize(rich(family=family, cohort=True), f"{PLAIN} + {terms}", family=family, **options)


def test_a_covariate_that_varies_only_between_parts_is_noticed():
    first, second = parts(rich(family="binomial"), pl.col("x1"), PLAIN + " + x1", family="binomial")
    with pytest.raises(lcrt_std.ModelError, match="varies within cells, here x1"):
        first + second


def test_parts_that_do_not_belong_together(on_engine):
    data = rich(cohort=True)
    early, late = data.filter(period < 3), data.filter(period > 2)
    part = lcrt_std.summarize(early, BASE)
    flipped = early.head(5).with_columns(trt=1 - pl.col("trt"))
    words = pl.col("trt").replace_strict({0: "B", 1: "A"})
    for other, message in [
        (lcrt_std.summarize(late, PLAIN), "same formula"),
        (lcrt_std.summarize(late, BASE, treated=0), "treated=0"),
        (lcrt_std.summarize(late, BASE, level="cell"), "level='cell'"),
        (lcrt_std.summarize(flipped, BASE), "both 0 and 1"),
        (lcrt_std.summarize(late.with_columns(x1=pl.format("g{}", "x1")), BASE), "Column 'x1' holds number"),
        (part, "count twice"),
        (lcrt_std.summarize(on_engine(early.reverse()), BASE) + lcrt_std.summarize(late, BASE), "count twice"),
    ]:
        with pytest.raises(lcrt_std.LcrtError, match=message):
            part + other
    with pytest.raises(lcrt_std.DataError, match="just two values"):
        sum(
            lcrt_std.summarize(rows.with_columns(words.replace("B", b)), BASE, treated="A")
            for rows, b in ((early, "B"), (late, "C"))
        )
    with pytest.raises(lcrt_std.DataError, match="Divide the rows by cluster"):
        sum(parts(data, period, BASE, subject="subject"))
    twins = [lcrt_std.summarize(early, BASE, name=name) for name in ("north", "south")]
    assert sum(twins).rows == 2 * len(early)
    with pytest.raises(lcrt_std.DataError, match="'north' is in both"):
        twins[0] + lcrt_std.summarize(late, BASE, name="north")


def test_fit_takes_the_summarys_options_and_refuses_others():
    data = rich(family="binomial").rename({"cluster": "ward"})
    options = {"cluster": "ward", "family": "binomial", "level": "cell"}
    total = lcrt_std.summarize(data, BASE, **options)
    assert_same(
        lcrt_std.fit(total, BASE.replace(" ", ""), scale="log_ratio"),
        lcrt_std.fit(data, BASE, scale="log_ratio", **options),
    )
    tests = (
        lcrt_std.randomization_test(x, BASE, permutations=5, seed=1, **options)["statistic"] for x in (total, data)
    )
    np.testing.assert_allclose(*tests)
    with pytest.raises(lcrt_std.OptionError, match="made with family='binomial'"):
        lcrt_std.fit(total, BASE, family="gaussian")
    with pytest.raises(lcrt_std.OptionError, match="is of the formula"):
        lcrt_std.fit(total, PLAIN)
    with pytest.raises(lcrt_std.LcrtError, match="Cannot analyse a Summary"):
        lcrt_std.impute(total, BASE)
