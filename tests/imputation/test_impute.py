"""What `impute` fills in, what it leaves alone, and what it refuses."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import BASE, SHARED, assert_agree, needs_shared

import lcrt_std
from lcrt_std import DataError, LcrtWarning, OptionError

KEYS = ["cluster", "subject", "period"]
both = pytest.mark.parametrize("imputer", ["multilevel", "miceforest"])


def cohort(**options):
    plan = {"seed": 1, "cohort": True, "clusters": 8, "periods": 3, "size": (10, 16), "dropout": 0.25}
    return lcrt_std.simulate(**plan | options)


def impute(data, formula=BASE, **options):
    quick = {"subject": "subject", "m": 2, "seed": 1, "iterations": 1, "imputer": "multilevel"}
    return lcrt_std.impute(data, formula, **quick | options)


def blanked(name, where):
    return pl.when(~where).then(name).alias(name)


def assert_observed_kept(completed, data):
    for column in data:
        known = column.is_not_null()
        assert completed[column.name].head(len(data)).filter(known).to_list() == column.filter(known).to_list()


@both
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_imputation_removes_the_bias_of_dropout(imputer, family):
    plan = {"family": family, "clusters": 12, "size": 400, "person_correlation": 0.7}
    data = cohort(**plan)
    imputed = impute(data, family=family, imputer=imputer, iterations=3)
    whole, cases, pooled = (
        lcrt_std.fit(table, BASE, subject="subject").tidy()["estimate"][0]
        for table in (cohort(**plan, dropout=0), data, imputed)
    )
    assert abs(pooled - whole) < abs(cases - whole) / 4
    completed = imputed.complete(2)
    assert completed.schema == data.schema and completed["y"].null_count() == 0
    assert_observed_kept(completed, data)
    assert family == "gaussian" or completed["y"].is_in(data["y"].implode()).all()


@both
def test_awkward_columns_and_every_kind_of_covariate(imputer):
    person = pl.col("subject")
    data = cohort().with_columns(
        cluster=pl.format('site "{}"', "cluster"),
        note=pl.format("free text {}", pl.int_range(pl.len())),
        grade=pl.when(person == 3).then(pl.lit("once")).otherwise(pl.format("g{}", person % 3)),
        smoker=pl.col("x1") == 1,
        beds=pl.col("cluster") * 10,
        pulse=(pl.col("y") * 5 + 70 + person % 7).round().cast(pl.Int32),
        nested=pl.concat_list("x1"),
    )
    data = data.with_columns(
        blanked("x2", (person % 9 == 0) | (pl.col("period") == 2)),
        blanked("grade", person % 7 == 0),
        blanked("smoker", person % 11 == 0),
        blanked("beds", pl.col("beds") == 30),
    ).rename({"x2": "bp[mmHg]"})
    formula = "y ~ factor(period) + trt * `bp[mmHg]` + grade + smoker + log(beds)"
    imputed = impute(data, formula, auxiliary=["pulse"], imputer=imputer)
    assert imputed.summary().select("variable", "kind", "level").rows()[1:] == [
        ("bp[mmHg]", "ordered", "person"),
        ("grade", "categorical", "person"),
        ("smoker", "binary", "person"),
        ("beds", "ordered", "cluster"),
        ("pulse", "ordered", "row"),
    ]
    for completed in imputed:
        assert sum(completed.null_count().row(0)) == 0
        assert completed.schema == data.schema
        assert_observed_kept(completed, data)
        baseline = completed.group_by("subject").agg(pl.col("bp[mmHg]", "grade", "smoker", "beds").n_unique())
        assert baseline.drop("subject").max().row(0) == (1, 1, 1, 1)
    assert lcrt_std.fit(imputed, formula, subject="subject").design.rows == len(data)


@both
def test_covariates_are_imputed_from_the_outcome_and_outcomes_from_auxiliaries(imputer):
    rng = np.random.default_rng(2)
    whole = cohort(cohort=False, dropout=0, size=80, covariate_effect=2.0)
    whole = whole.with_columns(
        proxy=pl.col("y") + rng.normal(0, 0.2, len(whole)),
        band=pl.col("x2").round().clip(-1, 1).replace_strict({-1.0: "low", 0.0: "mid", 1.0: "high"}),
    )
    lost = pl.int_range(pl.len()) % 6
    data = whole.with_columns(blanked("y", lost == 0), blanked("x2", lost == 1), blanked("band", lost == 2))
    completed = impute(data, subject=None, auxiliary=["proxy", "band"], imputer=imputer, iterations=2).complete(1)
    truth = {name: whole[name].filter(data[name].is_null()) for name in ("y", "x2", "band")}
    found = {name: completed[name].filter(data[name].is_null()) for name in truth}
    assert (found["y"] - truth["y"]).std() < 0.4
    assert np.corrcoef(found["x2"], truth["x2"])[0, 1] > 0.85
    assert (found["band"] == truth["band"]).mean() > 0.85


@both
def test_the_formulas_interactions_and_effects_by_period_survive(imputer):
    extra = pl.col("trt") * (2 * pl.col("x2") + 3 * pl.col("period")) + pl.col("x2") ** 2
    whole = cohort(cohort=False, dropout=0, size=80, design="parallel").with_columns(y=pl.col("y") + extra)
    data = whole.with_columns(blanked("y", pl.int_range(pl.len()) % 2 == 0))
    formula = "y ~ factor(period) + trt * x2 + I(x2^2) + x1"
    completed = impute(data, formula, subject=None, imputer=imputer).complete(1)
    # Two independent residuals of variance 0.9 differ by 1.34.
    assert (completed["y"] - whole["y"]).filter(data["y"].is_null()).std() < 1.5


def test_a_skewed_outcome_with_many_zeros_keeps_its_shape():
    whole = cohort(cohort=False, dropout=0, size=200).with_columns(y=(pl.col("y").exp() - 1).clip(0))
    data = whole.with_columns(blanked("y", pl.int_range(pl.len()) % 2 == 0))
    found = impute(data, subject=None, imputer="miceforest").complete(1)["y"].filter(data["y"].is_null())
    assert (found == 0).mean() == pytest.approx((whole["y"] == 0).mean(), abs=0.04)
    assert found.mean() == pytest.approx(whole["y"].mean(), rel=0.1)


def test_forests_find_a_curve_that_the_formula_lacks():
    whole = cohort(cohort=False, dropout=0, size=80).with_columns(y=pl.col("y") + 3 * (3 * pl.col("x2")).cos())
    data = whole.with_columns(blanked("y", pl.int_range(pl.len()) % 4 == 0))
    linear, forest = (
        (impute(data, subject=None, imputer=imputer).complete(1)["y"] - whole["y"]).filter(data["y"].is_null()).std()
        for imputer in ("multilevel", "miceforest")
    )
    assert forest < 0.65 * linear


@both
def test_the_baseline_outcome_as_a_covariate_does_not_distort_later_visits(imputer):
    plan, formula = {"clusters": 12, "size": 400, "periods": 4}, f"{BASE} + y0"
    whole, data = (cohort(**plan, dropout=d).with_columns(y0=pl.first("y").over("subject")) for d in (0, 0.25))
    imputed = impute(data, formula, imputer=imputer)
    expected, found = (lcrt_std.fit(table, formula).working_model.coefficients["y0"] for table in (whole, imputed))
    assert found == pytest.approx(expected, abs=0.025)


@both
def test_a_later_visit_informs_a_missed_one(imputer):
    whole = cohort(dropout=0, size=60, person_correlation=0.95, covariate_effect=0.0)
    data = whole.with_columns(blanked("y", (pl.col("period") == 1) & (pl.col("subject") % 3 == 0)))
    completed = impute(data, imputer=imputer, iterations=2).complete(1)
    assert (completed["y"] - whole["y"]).filter(data["y"].is_null()).std() < 0.45


@both
@pytest.mark.parametrize("subject", ["subject", None])
def test_a_seed_reproduces_whatever_the_order_or_engine(imputer, subject, on_engine):
    data = cohort(periods=2, design="parallel")
    first, again, other = (
        impute(table, imputer=imputer, subject=subject, seed=seed).complete(2).sort(KEYS)
        for table, seed in ((data, 1), (on_engine(data.sample(fraction=1, shuffle=True, seed=3)), 1), (data, 2))
    )
    assert_frame_equal(first, again, check_exact=True)
    assert not first.equals(other)


def test_without_a_seed_the_one_drawn_is_kept():
    first = impute(cohort(), seed=None)
    assert first.complete(1).equals(impute(cohort(), seed=first.seed).complete(1))


def test_absent_rows_and_repeated_ids_give_what_nulls_give():
    data = cohort(size=30).with_columns(sex=pl.col("subject") % 2, wave=pl.col("period") * 2)
    local = data.with_columns(subject=pl.col("subject").rank("dense").over("cluster"))
    imputed = impute(local.drop_nulls("y"))
    assert_frame_equal(
        imputed.complete(1).sort(KEYS).drop("subject"), impute(data).complete(1).sort(KEYS).drop("subject")
    )
    attendance = lcrt_std.fit(imputed, BASE, subject="subject").design.attendance
    assert attendance.monotone == data.filter(pl.col("y").is_null())["subject"].n_unique()


def test_nobody_is_imputed_before_joining_unless_the_cohort_is_closed():
    whole = cohort(dropout=0)
    late, left = (pl.col("subject") == 2) & (pl.col("period") == 1), (pl.col("subject") <= 2) & (pl.col("period") == 3)
    data = whole.filter(~late & ~left)
    with pytest.warns(LcrtWarning, match="looks open: for 1 person"):
        imputed = impute(data)
    assert imputed.complete(1).filter(subject=2)["period"].to_list() == [2, 3]
    assert any("looks open" in text for text in lcrt_std.fit(imputed, BASE, subject="subject").warnings)
    closed = impute(data, closed=True)
    assert len(closed.complete(1)) == len(whole) and not closed.warnings


def test_spelled_columns_and_pandas_give_the_same_imputations():
    data = cohort(family="binomial", size=30).drop_nulls("y").with_columns(w=1.0 + pl.col("subject") % 3)
    names = {1: "start", 2: "middle", 3: "end"}
    spelled = data.with_columns(
        pl.col("y").replace_strict({0: "well", 1: "ill"}),
        pl.col("trt").replace_strict({0: "usual", 1: "new"}),
        pl.col("period").replace_strict(names),
    ).to_pandas()
    spelled["anything"] = [object()] * len(spelled)
    options = {"family": "binomial", "weights": "w", "scale": "log_ratio", "corstr": "nested"}
    coding = {"event": "ill", "treated": "new", "period_order": list(names.values())}
    plain, found = impute(data, **options), impute(spelled, **options, **coding)
    assert (found.complete(1)["y"] == "ill").to_list() == (plain.complete(1)["y"] == 1).to_list()
    assert found.complete(1)["w"].null_count() == 0
    assert (found.shift(1, -1).complete(1)["y"] == "ill").sum() == plain.shift(1, -1).complete(1)["y"].sum()


@pytest.mark.parametrize("implementation", ["implementation", 1])
def test_implementation_cells_without_outcomes_are_not_invented(implementation):
    data = cohort(periods=5, clusters=12, implementation=1, dropout=0.1)
    data = data.with_columns(blanked("y", pl.col("implementation") == 1)).sample(fraction=1, shuffle=True, seed=1)
    imputed = impute(data, implementation=implementation)
    assert imputed.complete(1)["y"].is_null().equals(data["implementation"] == 1)
    assert not lcrt_std.fit(imputed, BASE, subject="subject", implementation=implementation).design.dropped_rows


def test_baseline_values_are_taken_from_a_screening_visit_without_outcomes():
    whole = cohort(periods=4, dropout=0.1)
    data = whole.with_columns(blanked("y", pl.col("period") == 1), blanked("x2", pl.col("period") > 1))
    assert impute(data).complete(1)["x2"].equals(whole["x2"])


def test_an_arm_never_observed_in_a_period_stays_missing():
    data = cohort(dropout=0.1).with_columns(blanked("y", pl.col("period") == 3))
    with pytest.warns(LcrtWarning, match=r"period\(s\) 3 .* stay missing"):
        assert impute(data).complete(1)["y"].is_null().equals(data["period"] == 3)


@pytest.mark.parametrize(
    "formula",
    [
        "log(cost) ~ factor(period):trt + ns(x2, df = 3) + offset(log(cost0))",
        "y ~ period + trt:cell_size() + cell_mean(x2) + baseline_mean(y) + baseline_mean(x1) + (1|cluster)",
        "I(cost - cost0) ~ factor(period) * factor(x1) + trt:I(x2 > 0) + factor(cluster) + trt",
    ],
)
def test_any_formula_of_fit_can_be_imputed(formula):
    data = cohort(periods=4).with_columns(blanked("x2", pl.col("subject") % 9 == 0), cost=pl.col("y").exp())
    data = data.with_columns(cost0=pl.col("cost").first().over("subject"))
    result = lcrt_std.fit(impute(data, formula), formula, subject="subject")
    assert result.design.rows == len(data) and result.tidy()["riv"].min() > 0


def test_a_single_period_and_a_constant_outcome():
    data = cohort(cohort=False, design="parallel", periods=1).drop("period")
    assert impute(data, "y ~ trt", period=None, subject=None).complete(1)["y"].null_count() == 0
    with pytest.warns(LcrtWarning, match="is the same"):
        assert (impute(cohort().with_columns(pl.col("y") * 0 + 4)).complete(1)["y"] == 4).all()


def test_a_covariate_far_from_zero_changes_nothing():
    formula = "y ~ factor(period) + trt * x2"
    near, far = (impute(cohort().with_columns(pl.col("x2") + c), formula).complete(1)["y"] for c in (0, 1e8))
    assert (near - far).abs().max() < 1e-4


def test_a_factor_of_digits_stays_a_factor_and_names_match_loosely():
    stage = (pl.col("subject") % 3).cast(str).cast(pl.Categorical)
    data = cohort().with_columns(stage=pl.when(pl.col("subject") % 7 > 0).then(stage))
    imputed = impute(data, "y ~ trt + stage")
    for source in (imputed, list(imputed)):
        result = lcrt_std.fit(source, "Y ~ trt + stage")
        assert "stage2" in result.working_model.coefficients and not result.design.dropped_rows


def test_value_labels_can_name_the_arm_and_the_event(tmp_path):
    import pyreadstat

    data = cohort(family="binomial")
    labels = {"trt": {1: "new", 2: "usual"}, "y": {1: "ill", 2: "well"}}
    coded = data.with_columns(pl.col("trt", "y") * -1.0 + 2)
    pyreadstat.write_sav(coded.to_pandas(), str(tmp_path / "a.sav"), variable_value_labels=labels)
    options = {"family": "binomial", "treated": "new", "event": "ill"}
    found = lcrt_std.fit(impute(tmp_path / "a.sav", **options), BASE, **options)
    assert_agree(found, lcrt_std.fit(impute(data, family="binomial"), BASE, family="binomial"))


def test_names_that_polars_takes_for_patterns_are_carried_along():
    data = cohort(size=30).drop_nulls("y").with_columns(pl.col("x1").alias("^a$")).rename({"x2": "*"})
    completed = impute(data, "y ~ trt + x1 + `*`").complete(1)
    assert completed["^a$"].to_list() == completed["x1"].to_list()


def test_keep_limits_the_other_columns():
    data = cohort().with_columns(name=pl.lit("private"), ward=1)
    assert impute(data, keep=["ward"]).original.schema.keys() == set(data.columns) - {"name"}


first_row = pl.int_range(pl.len()) == 0


@pytest.mark.parametrize(
    "change, options, error, message",
    [
        (lambda d: pl.concat([d, d.head(1)]), {}, DataError, "Person 1 of column .subject. has 2 rows"),
        (lambda d: d.with_columns(blanked("subject", first_row)), {}, DataError, "'subject' is missing in 1 row"),
        (lambda d: d.with_columns(trt=first_row.cast(int)), {}, DataError, "both 0 and 1 in cluster 1, period 1"),
        (lambda d: d.with_columns(trt=first_row.cast(int), y=blanked("y", first_row)), {}, DataError, "both 0 and 1"),
        (lambda d: d.with_columns(trt=first_row * 2, y=blanked("y", first_row)), {}, DataError, "'trt' is 2"),
        (
            lambda d: d.with_columns(trt=first_row.cast(int), ramp=pl.col("period") == 1),
            {"implementation": "ramp"},
            DataError,
            "cluster 1 both arms in period 1",
        ),
        (lambda d: d.with_columns(blanked("trt", pl.col("cluster") == 2)), {}, DataError, "cluster 2 no treatment"),
        (lambda d: d.with_columns(pl.col("trt") * 2), {}, DataError, "'trt' is 2 in cluster"),
        (lambda d: d.with_columns(x2=pl.lit(None, float)), {}, DataError, "'x2' has no observed value"),
        (lambda d: d.with_columns(y=pl.lit(None, float)), {}, DataError, "'y' has no observed value"),
        (lambda d: d.with_columns(x2=1 / pl.col("x1")), {}, DataError, "'x2' holds inf"),
        (lambda d: d.with_columns(y=pl.lit("high")), {}, DataError, "y.* number"),
        (lambda d: d.clear(), {}, DataError, "no rows"),
        (lambda d: d, {"formula": "y ~ trt + log(x2)"}, DataError, r"log\(x2\) is nan"),
        (lambda d: d, {"family": "binomial"}, DataError, "must be 0 or 1"),
        (lambda d: d, {"auxiliary": "x3"}, DataError, "no column 'x3'"),
        (lambda d: d, {"auxiliary": [1]}, OptionError, "list of column names"),
        (lambda d: d.rename({"x2": "^x$"}), {"formula": "y ~ trt + `^x$`"}, DataError, "Rename the column"),
        (lambda d: d, {"formula": "y ~ trt + (1|subject)", "subject": None}, OptionError, "subject='subject'"),
        (lambda d: d, {"m": 1}, OptionError, "at least 2"),
        (lambda d: d, {"seed": -1}, OptionError, "seed"),
        (lambda d: d, {"imputer": "mice"}, OptionError, "miceforest, multilevel"),
        (lambda d: d, {"subject": None, "closed": True}, OptionError, "subject="),
        (lambda d: d, {"subject": None, "trials": "x1"}, OptionError, "trials="),
        (impute, {}, OptionError, "imputed already"),
    ],
)
def test_bad_input_is_refused(change, options, error, message):
    with pytest.raises(error, match=message):
        impute(change(cohort()), **options)


@needs_shared
@both
def test_a_published_cohort_with_absent_visits(imputer):
    path, formula = SHARED / "reference/data/hiv.csv", "hivt ~ 0 + factor(time) + intervention + Shandong"
    options = {"period": "time", "treatment": "intervention", "subject": "ID", "family": "binomial"}
    imputed = impute(path, formula, imputer=imputer, closed=True, **options)
    people = pl.read_csv(path).select("cluster", "ID").n_unique()
    assert lcrt_std.fit(imputed, formula, **options).design.rows == 4 * people
