"""`until` and jump to reference, with every imputer, and what the report says of them."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from cohorts import FORMULA, IMPUTERS, Cohort, impute
from support import assert_agree

import lcrt_std
from lcrt_std import DataError, OptionError
from lcrt_std.cli import main

every = pytest.mark.parametrize("imputer", IMPUTERS)
both_kinds = pytest.mark.parametrize("imputer", ["multilevel", "summaries"])
JUMP = {"after_dropout": "jump_to_reference"}


def with_deaths(size=30):
    """The table, and (person, period): who is alive."""
    cohort = Cohort.of(size)
    y = cohort.after_dropout(cohort.x + cohort.treated + cohort.noise(), -1.5)
    last = np.where(cohort.rng.random(cohort.x.shape) < 0.2, cohort.rng.integers(0, 3, cohort.x.shape), np.nan)
    alive = ~(np.arange(4) > last)
    return cohort.table(np.where(alive, y, np.nan), last=last, left=cohort.x > 0), alive


def cell_means(imputed):
    return lcrt_std.fit(imputed, FORMULA).design.cells


@every
def test_nobody_is_imputed_after_death(imputer, tmp_path):
    data, alive = with_deaths()
    imputed = impute(data, imputer, until="last")
    counts = imputed.summary().row(0, named=True)
    assert counts["imputed"] == data.filter(alive.ravel())["y"].null_count()
    assert (counts["people_ended"], counts["visits_ended"]) == ((~alive[:, -1]).sum(), (~alive).sum())
    assert imputer == "summaries" or imputed.complete(1)["y"].is_not_null().to_list() == alive.ravel().tolist()
    imputed.save(tmp_path / "imputed.parquet")
    result = lcrt_std.fit(tmp_path / "imputed.parquet", FORMULA, subject="subject")
    assert (result.design.rows, result.design.dropped_rows) == (alive.sum(), 0)
    assert "the estimands concern those alive" in result.report() and "collapse" not in str(result)
    assert f"{(~alive[:, -1]).sum()} people did not live to the end" in str(imputed)


@both_kinds
def test_the_last_period_may_be_a_name_or_a_date_on_any_row(imputer):
    data, _ = with_deaths()
    expected = lcrt_std.fit(impute(data, imputer, until="last"), FORMULA)
    last, period = pl.col("last").cast(int), pl.col("period")
    for table in (
        data.drop_nulls("y"),
        data.with_columns(last=pl.when(period == 0).then(last + 0.5)),
        data.with_columns(period=pl.format("visit {}", period), last=pl.format("visit {}", last)),
        data.with_columns(period=pl.date(2020, period + 1, 1), last=pl.date(2020, last + 1, 1) + dt.timedelta(9)),
    ):
        assert_agree(lcrt_std.fit(impute(table, imputer, until="last"), FORMULA), expected, 1e-6)


@both_kinds
def test_those_near_death_are_imputed_like_others_near_death(imputer):
    cohort = Cohort.of(300)
    last = np.where(cohort.rng.random(cohort.x.shape) < 0.4, cohort.rng.integers(1, 3, cohort.x.shape), np.nan)
    y = np.where(np.arange(4) > last, np.nan, cohort.noise() - 3 * (np.arange(4) == last))
    lost = cohort.after_dropout(y, -2 + 2.5 * (np.arange(4) == last))
    found, expected = (
        cell_means(impute(cohort.table(lost, last=last), imputer, until="last")),
        cell_means(cohort.table(y)),
    )
    assert abs((found["mean"] - expected["mean"]).mean()) < 0.03


@every
def test_a_jump_takes_off_the_effect_after_dropout_and_only_there(imputer):
    cohort = Cohort.of(400, clusters=30)
    y = cohort.after_dropout((2 + cohort.x) * cohort.treated + cohort.noise(), -1.5 + cohort.x)
    after = np.isnan(y)
    y[(cohort.rng.random(len(y)) < 0.2) & ~after[:, -1], 1] = np.nan
    marked = cohort.rng.random(cohort.x.shape) < 0.5
    data = cohort.table(y, left=marked)
    at_random = impute(data, imputer)
    for options, jumps in (
        (JUMP, after & cohort.treated),
        (JUMP | {"jump_if": "left"}, after & cohort.treated & marked),
    ):
        jumped = impute(data, imputer, **options)
        expected = cell_means(cohort.table(-(2 + cohort.x) * jumps))["mean"].to_numpy().reshape(-1, 4)
        found = (cell_means(jumped)["mean"] - cell_means(at_random)["mean"]).to_numpy().reshape(-1, 4)
        # A mark divides the groups that sums are drawn for, and so changes the random numbers.
        is_same_draw = imputer != "summaries" or "jump_if" not in options
        assert found[expected == 0] == pytest.approx(0, abs=1e-8 if is_same_draw else 0.15)
        assert found.mean(axis=0) == pytest.approx(expected.mean(axis=0), rel=0.1, abs=1e-8)
        assert f"{jumps.sum():,} treated visits" in str(jumped)
        if imputer != "summaries":
            assert (jumped.complete(1)["y"] == at_random.complete(1)["y"]).filter(~jumps.ravel()).all()
    assert "conservative" in lcrt_std.fit(jumped, FORMULA).report()


def test_a_binary_outcome_jumps_on_its_latent_scale():
    cohort = Cohort.of(400, clusters=18)
    y = cohort.after_dropout(1.0 * (1.5 * cohort.treated + cohort.noise() > 0.5), -1.0)
    completed = impute(cohort.table(y), "multilevel", family="binomial", **JUMP).complete(1)
    shares = completed.filter(np.isnan(y).ravel() & completed["period"].is_in([1, 2]).to_numpy()).group_by("trt").mean()
    assert shares["y"].to_list() == pytest.approx([0.31, 0.31], abs=0.07)


@both_kinds
@pytest.mark.parametrize(
    "change, options, error, message",
    [
        ({"last": 0}, {"until": "last"}, DataError, "'y' is observed for .* after the last period"),
        ({"last": pl.col("period") + 5}, {"until": "last"}, DataError, "'last' has two values"),
        ({"last": pl.lit("died")}, {"until": "last"}, DataError, "'last' holds died, which is none of the periods"),
        ({}, {"until": "left"}, DataError, "'left' holds true and false"),
        ({}, {"until": "lats"}, DataError, "no column 'lats'"),
        ({}, {"until": "period"}, OptionError, "column of the design"),
        ({}, {"until": "last", "auxiliary": "last"}, OptionError, "cannot be a covariate too"),
        ({}, {"until": "last", "subject": None}, OptionError, "subject="),
        ({}, {"after_dropout": "j2r"}, OptionError, "at_random, jump_to_reference"),
        ({}, {"jump_if": "left"}, OptionError, "add after_dropout="),
        ({"left": 2}, JUMP | {"jump_if": "left"}, DataError, "'left' holds 2"),
        ({"left": 0.5}, JUMP | {"jump_if": "left"}, DataError, "'left' holds 0.5"),
    ],
)
def test_bad_follow_up_is_refused(imputer, change, options, error, message):
    with pytest.raises(error, match=message):
        impute(with_deaths(8)[0].with_columns(**change), imputer, **options)


@both_kinds
def test_the_command_line_takes_the_same_options(imputer, tmp_path):
    data, _ = with_deaths()
    data.write_csv(path := tmp_path / "cohort.csv")
    flags = f"--subject subject --impute 2 --seed 1 --iterations 2 --imputer {imputer} --until last".split()
    flags += ["--after-dropout", "jump_to_reference", "--jump-if", "left", "-o", str(tmp_path / "result.json")]
    assert main(["fit", str(path), "--formula", FORMULA, *flags]) == 0
    expected = lcrt_std.fit(impute(data, imputer, until="last", jump_if="left", **JUMP), FORMULA)
    assert_agree(lcrt_std.load(tmp_path / "result.json"), expected, 1e-6)


@both_kinds
def test_the_plots_show_the_values_and_the_chains(imputer, tmp_path):
    data, _ = with_deaths()
    imputed = impute(data, imputer).shift(treated=5)
    lcrt_std.fit(imputed, FORMULA).save(tmp_path / "result.json")
    result = lcrt_std.load(tmp_path / "result.json")
    observed, filled = (line.get_ydata() for line in result.plot("imputed").axes[1].lines)
    treated = data.filter(trt=1).group_by("period").agg(pl.col("y").mean()).sort("period")
    assert observed == pytest.approx(treated["y"].to_numpy())
    assert filled - observed == pytest.approx([5, 5, 5], abs=0.8)
    assert result.plot("chains").axes[0].lines[0].get_ydata() == pytest.approx(
        imputed.trace.filter(quantity="mean")["value"]
    )
    assert "Observed beside imputed" in result.report() and "after each sweep" in result.report()
    with pytest.raises(OptionError, match="needs a fit to the result of"):
        lcrt_std.fit(data, FORMULA).plot("chains")
