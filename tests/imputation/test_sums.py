"""Imputing from sums, against imputing the same people row by row."""

import numpy as np
import polars as pl
import pytest
from cohorts import FORMULA, Cohort, impute
from scipy import stats
from support import ROOT, assert_agree

import lcrt_std
from lcrt_std import DataError, ModelError, OptionError
from lcrt_std.imputation.imputed import imputations_of
from lcrt_std.imputation.sums import draws
from lcrt_std.sources.engines.backends import Backend

PERSON = " + (1|cluster) + (1|subject)"


def cohort_table(size=20, seed=1, dropout=-1.5, gaps=0.1):
    cohort = Cohort.of(size, seed=seed)
    y = cohort.x + cohort.treated * (1 + cohort.x) + cohort.noise()
    y = np.where(
        cohort.rng.random(y.shape) < gaps, np.nan, cohort.after_dropout(y, dropout + np.roll(y, 1, axis=1) / 2)
    )
    others = {
        "grade": cohort.rng.choice(["low", "mid", "high"], cohort.x.shape),
        "dose": cohort.rng.normal(size=y.shape),
        "weight": cohort.rng.uniform(1, 3, cohort.x.shape),
        "beds": cohort.rng.normal(size=(12, 1))[cohort.cluster],
    }
    return cohort.table(y, **others)


def test_completed_sums_have_the_law_of_row_wise_draws(monkeypatch):
    """At one draw of the parameters, in groups with fewer people than columns and with more."""
    models, build = [], draws.SumsModel.__init__
    monkeypatch.setattr(draws.SumsModel, "__init__", lambda *args: models.append(args[0]) or build(*args))
    data = cohort_table(size=30, gaps=0, dropout=-0.7)
    impute(data, "summaries")
    (model,), rng, count = models, np.random.default_rng(1), 1500
    people, matrices = model.people, model.sampler.covariance.matrices * model.spread**2
    sums = np.array([model.completed(rng) for _ in range(count)])
    y, x, cluster = (data[name].to_numpy().reshape(-1, 4) for name in ("y", "x", "cluster"))
    sizes = np.where(people.imputed[:, 2:].all(axis=1), people.people, np.nan)
    assert np.nanmin(sizes) < 6 < np.nanmax(sizes)
    for group in (np.nanargmin(sizes), np.nanargmax(sizes)):
        seen, covariance = people.seen[group], matrices[model.sequence[model.pattern[group]]]
        own = (cluster[:, 0] == people.cluster[group]) & (~np.isnan(y) == seen).all(axis=1)
        line = model._lines()[0][people.cell[group]]
        mean = model.centre + model.spread * (line[:, 0] + x[own] * line[:, 1])
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)])
        spread = covariance[np.ix_(~seen, ~seen)] - covariance[np.ix_(~seen, seen)] @ gain
        rows = np.tile(y[own], (count, 1, 1))
        rows[:, :, ~seen] = mean[:, ~seen] + (y[own] - mean)[:, seen] @ gain
        rows[:, :, ~seen] += rng.multivariate_normal(np.zeros(len(spread)), spread, rows.shape[:2])
        known = np.broadcast_to(np.column_stack([np.ones(own.sum()), x[own, 0]]), (count, own.sum(), 2))
        expected = (rows.mT @ np.concatenate([known, rows], axis=2))[:, 2:].reshape(count, -1)
        found = sums[:, group, 2:, :6].reshape(count, -1)
        assert stats.ks_2samp(found, expected).pvalue.min() > 1e-3
        assert np.corrcoef(found.T) == pytest.approx(np.corrcoef(expected.T), abs=0.15)


def test_the_pooled_result_is_that_of_imputing_rows():
    data = cohort_table()
    sums, rows = (
        lcrt_std.fit(impute(data, imputer, m=100, iterations=1), FORMULA).tidy()
        for imputer in ("summaries", "multilevel")
    )
    assert ((sums["estimate"] - rows["estimate"]).abs() < 4 * rows["mc_error"]).all()
    assert sums["se"].to_numpy() == pytest.approx(rows["se"], rel=0.05)
    assert sums["riv"].to_numpy() == pytest.approx(rows["riv"], rel=0.4)


@pytest.mark.parametrize(
    "terms, options",
    [
        (" + trt:grade + dose + beds + poly(weight, 2)", {"weights": "weight"}),
        (" + baseline_mean(y) + I(dose - cell_mean(dose))" + PERSON, {"implementation": 1, "fit_implementation": True}),
        (" + trt:dose", {"corstr": "proportional_decay", "weights": "beds"}),
        (" + (1|cluster)", {"level": "cell"}),
        (PERSON, {"implementation": "ramp"}),
    ],
)
def test_with_nothing_missing_the_fit_is_that_of_the_rows(on_engine, terms, options):
    data = cohort_table(dropout=-50, gaps=0).with_columns(pl.col("x", "y") + 1e6, pl.col("beds").exp())
    data = data.with_columns(ramp=(pl.col("period") == 2) & (pl.col("cluster") == 1))
    if options.get("implementation") == 1:
        data = data.with_columns(trt=pl.col("trt") * (pl.col("cluster") < 9))
    imputed = impute(on_engine(data), "summaries", FORMULA + terms, **options)
    found, expected = (lcrt_std.fit(table, FORMULA + terms, subject="subject", **options) for table in (imputed, data))
    assert_agree(found, expected, 1e-5)


def test_another_formula_may_use_some_of_the_same_sums():
    data = cohort_table(dropout=-50, gaps=0)
    imputed = impute(data, "summaries", auxiliary=["grade", "dose"])
    for formula in ("y ~ trt * x + grade" + PERSON, "y ~ factor(period) * trt + cell_mean(dose)"):
        assert_agree(*(lcrt_std.fit(table, formula, subject="subject") for table in (imputed, data)), 1e-5)
    for formula, lacking in (
        (FORMULA + " + beds", "'beds'"),
        (FORMULA + " + x:dose", "dose:x"),
        ("y ~ trt + I(x^2)", "x"),
    ):
        with pytest.raises(OptionError, match=f"lack .*{lacking}"):
            lcrt_std.fit(imputed, formula)


def test_a_seed_reproduces_whatever_the_order_engine_origin_or_form_of_a_missed_visit(on_engine):
    data = cohort_table(size=200, gaps=0)

    def fitted(table):
        return lcrt_std.fit(impute(table, "summaries"), FORMULA + PERSON, subject="subject")

    shuffled, blank = data.sample(fraction=1, shuffle=True, seed=1), pl.when(pl.col("y").is_not_null())
    expected = fitted(data)
    for table in (shuffled, shuffled.drop_nulls("y"), data.with_columns(blank.then("x"), blank.then("trt"))):
        assert_agree(fitted(on_engine(table)), expected, 1e-5)
    assert_agree(fitted(on_engine(data.with_columns(pl.col("x", "y") + 1e7))), expected, 1e-4)


def test_a_shift_moves_each_cells_sums_as_it_would_the_rows():
    data = cohort_table()
    imputed = impute(data, "summaries")
    before, after = (lcrt_std.fit(one, FORMULA).design.cells["mean"] for one in (imputed, imputed.shift(2, -1)))
    moved = data.group_by("cluster", "period").agg(by=(pl.col("y").is_null() * (3 * pl.col("trt") - 1)).mean())
    assert (after - before).to_numpy() == pytest.approx(moved.sort("cluster", "period")["by"])
    spreads = [imputations_of(one).described()[:, 2] for one in (imputed, imputed.shift(2, -1))]
    assert spreads[1] == pytest.approx(spreads[0]) and spreads[0].max() > 1
    table = lcrt_std.tipping_point(imputed).filter(estimand="h-iATE", estimator="adjusted")
    assert table["estimate"].is_sorted() and table["tipped"].any()


def test_only_sums_leave_the_engine(on_engine, monkeypatch):
    lengths, collect = [], Backend.collect
    monkeypatch.setattr(Backend, "collect", lambda *args: lengths.append(len(got := collect(*args))) or got)
    imputed = impute(on_engine(cohort_table(size=500)), "summaries", aggregates_only=True)
    assert max(lengths) <= 12 * 2**4
    for use in (lambda: imputed.original, lambda: imputed.complete(1), lambda: list(imputed)):
        with pytest.raises(OptionError, match="keeps sums and no rows"):
            use()


def test_saved_sums_give_the_same_fit_and_damage_is_noticed(tmp_path):
    formula, path = FORMULA + " + grade + beds" + PERSON, tmp_path / "sums.parquet"
    imputed = impute(cohort_table().with_columns(period=pl.date(2021, pl.col("period") + 1, 1)), "summaries", formula)
    imputed.shift(1).save(path)
    assert str(lcrt_std.load_imputed(path)) == str(imputed.shift(1))
    assert_agree(*(lcrt_std.fit(one, formula, subject="subject") for one in (path, imputed.shift(1))))
    metadata = {"lcrt_std.imputed": pl.read_parquet_metadata(path)["lcrt_std.imputed"]}
    pl.read_parquet(path).reverse().write_parquet(path, metadata=metadata)
    with pytest.raises(DataError, match="damaged"):
        lcrt_std.load_imputed(path)


@pytest.mark.parametrize("name, estimate", [("rows", 1.5945812), ("sums", 2.0200095)])
def test_format_2_stays_readable(name, estimate):
    result = lcrt_std.fit(
        ROOT / f"tests/imputation/imputed_format_2_{name}.parquet", FORMULA + PERSON, subject="subject"
    )
    assert result.tidy()["estimate"][0] == pytest.approx(estimate, abs=1e-6)
    assert result.design.dropped_rows == 0


some = pl.col("subject") % 7 == 0


@pytest.mark.parametrize(
    "change, options, error, message",
    [
        ({"x": pl.when(~some).then("x")}, {}, DataError, "complete covariates.*'x'.*multilevel"),
        (
            {"x": pl.when(~some | (pl.col("period") == 0) | pl.col("y").is_not_null()).then("dose")},
            {},
            DataError,
            "changes between.*multilevel",
        ),
        ({"y": pl.col("y").exp()}, {}, ModelError, "skewness of .*multilevel"),
        ({"y": pl.col("y") > 0}, {"family": "binomial"}, OptionError, "continuous outcome.*multilevel"),
        ({"y": pl.col("y") > 0}, {}, ModelError, "always 0 or 1.*multilevel"),
        ({}, {"subject": None}, OptionError, "for a cohort.*multilevel"),
        ({}, {"keep": ["dose"]}, OptionError, "keeps no rows.*multilevel"),
        ({}, {"formula": FORMULA + " + ns(dose, 3)"}, ModelError, "knots=.*multilevel"),
        ({}, {"formula": FORMULA + " + poly(dose, 5)"}, ModelError, "degree.*multilevel"),
        ({"subject": pl.col("subject") // 2}, {}, DataError, "has 2 rows"),
        ({"subject": pl.when(~some).then("subject")}, {}, DataError, "'subject' is missing"),
        ({"y": pl.lit(None, float)}, {}, DataError, "no observed value"),
        ({"trt": some * 1}, {}, DataError, "both 0 and 1"),
    ],
)
def test_what_sums_cannot_do_is_refused(change, options, error, message):
    with pytest.raises(error, match=message):
        impute(cohort_table().with_columns(**change), "summaries", **options)


def test_a_skewed_covariate_is_not_taken_for_a_skewed_outcome():
    data = cohort_table(size=100).with_columns(cost=(2 * pl.col("weight")).exp())
    imputed = impute(data.with_columns(y=pl.col("y") + pl.col("cost")), "summaries", FORMULA + " + cost")
    assert imputed.summary()["imputed"][0] == data["y"].null_count()


@pytest.mark.parametrize(
    "formula, options, error, message",
    [
        (FORMULA, {"family": "poisson"}, ModelError, "family='gaussian'"),
        ("log(y) ~ trt", {}, OptionError, "sums are those of y"),
        (FORMULA, {"weights": "weight"}, OptionError, "weights=None"),
        (FORMULA, {"implementation": 1}, OptionError, "implementation=None"),
    ],
)
def test_a_fit_that_the_sums_cannot_serve_is_refused(formula, options, error, message):
    with pytest.raises(error, match=message):
        lcrt_std.fit(impute(cohort_table(), "summaries"), formula, **options)


def test_an_arm_never_observed_stays_missing_and_a_lost_cluster_is_imputed():
    lost = ((pl.col("period") == 1) & (pl.col("trt") == 1)) | (pl.col("cluster") == 5)
    data = cohort_table().with_columns(y=pl.when(~lost).then("y"))
    sums, rows = (impute(data, imputer) for imputer in ("summaries", "multilevel"))
    assert sums.warnings == rows.warnings and "cannot be imputed" in sums.warnings[0]
    assert cell_counts(sums).equals(cell_counts(rows))
    dropped = data.filter(period=1, trt=1).height
    assert any(f"Dropped {dropped} of {len(data):,} rows" in text for text in lcrt_std.fit(rows, FORMULA).warnings)


@pytest.mark.parametrize("size", [6, 10, 20])
def test_equal_cells_and_a_lost_cluster_keep_a_sensible_error(size):
    data = cohort_table(size=50).filter(pl.col("subject").rank("dense").over("cluster") <= size)
    data = data.with_columns(y=pl.when(pl.col("cluster") != 5).then("y"))
    sums, rows = (lcrt_std.fit(impute(data, one, m=10), FORMULA).tidy()["se"][1] for one in ("summaries", "multilevel"))
    assert sums == pytest.approx(rows, rel=0.35)


def test_a_shift_that_may_not_mean_what_was_meant_warns():
    data = cohort_table()
    logged = impute(data.with_columns(pl.col("y").exp()), "summaries", "log(y) ~ factor(period) + trt + x")
    assert "in the units of log(y)" in logged.shift(1).warnings[-1]
    assert "family='binomial'" in impute(data.with_columns(y=pl.col("y") > 0), "multilevel").shift(1).warnings[-1]


def cell_counts(imputed):
    return lcrt_std.fit(imputed, FORMULA).design.cells.drop("mean")
