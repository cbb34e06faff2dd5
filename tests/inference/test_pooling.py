"""Pooling against mice, mitml and a plain loop over the completed tables."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import BASE, assert_agree

import lcrt_std
from lcrt_std import DataError, LcrtWarning, OptionError
from lcrt_std.inference.pooling import advisable_imputations, pool
from lcrt_std.inference.size_tests import wald_test

ESTIMATES = np.array([[0.42, 0.10], [0.55, 0.22], [0.31, 0.05], [0.49, 0.02], [0.60, 0.19]])
VARIANCES = np.array([0.020, 0.024, 0.019, 0.022, 0.027])
M, CLUSTERS = 4, 12


@pytest.mark.parametrize(
    "df, pooled_df, fmi", [(7, 2.9058839894499, 0.6092851373707), (29, 9.603862570788, 0.5029661863731)]
)
def test_rubins_rules_match_mice(df, pooled_df, fmi):
    """mice 3.15.0: pool.scalar(Q, U, n = df + 1, k = 1)"""
    found = pool(ESTIMATES[:, 0], VARIANCES, df)
    expected = [0.474, 0.037916, pooled_df, 0.6926785714286, fmi]
    assert [found.estimate, found.se**2, found.df, found.riv, found.fmi] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("df, pooled_df", [(29, 8.9381974431333), (99, 16.0133551867201)])
def test_d1_matches_mitml(df, pooled_df):
    """mitml 0.4-4: mitml:::.D1(Qhat, Uhat, df.com = df)"""
    covariances = np.array([[[u, 0.004], [0.004, u / 2]] for u in VARIANCES])
    found = wald_test(np.eye(2), ESTIMATES, covariances, df, 0.0)
    assert [found.statistic, found.df1, found.df2] == pytest.approx([3.0476944340772, 2, pooled_df], rel=1e-10)
    assert found.p_value == pytest.approx(stats.f.sf(3.0476944340772, 2, pooled_df))


def test_advisable_imputations_follow_von_hippel():
    upper = stats.logistic.cdf(stats.logistic.ppf(0.3) + stats.norm.ppf(0.975) * (2 / 5) ** 0.5)
    assert advisable_imputations(0.3, 5) == np.ceil(1 + (upper / 0.05) ** 2 / 2)


@pytest.fixture(scope="module")
def imputed():
    data = lcrt_std.simulate(seed=2, clusters=CLUSTERS, periods=4, size=(8, 24), informative=0.5, dropout=0.25)
    data = data.with_columns(pl.when(pl.col("subject") % 10 > 0).then("x1"), pl.col("y") + 5, other=pl.col("x2").sin())
    return lcrt_std.impute(data, BASE, m=M, seed=1, imputer="multilevel")


@pytest.fixture(scope="module")
def pooled(imputed):
    return lcrt_std.fit(imputed, BASE)


def assert_rubin(found, tables):
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "se"))
    within, between = (errors**2).mean(axis=0), estimates.var(axis=0, ddof=1)
    riv = (1 + 1 / M) * between / within
    observed = CLUSTERS / (CLUSTERS + 2) * (CLUSTERS - 1) / (1 + riv)
    df = 1 / (1 / ((M - 1) * (1 + 1 / riv) ** 2) + 1 / observed)
    estimate, se = estimates.mean(axis=0), np.sqrt(within * (1 + riv))
    expected = {"estimate": estimate, "se": se, "df": df, "riv": riv, "mc_error": np.sqrt(between / M)}
    expected |= {"fmi": (riv + 2 / (df + 3)) / (riv + 1), "lower": stats.t.ppf(0.025, df, estimate, se)}
    for name, values in expected.items():
        assert found[name].to_numpy() == pytest.approx(values, rel=1e-7), name


@pytest.mark.parametrize(
    "formula, options",
    [(BASE, {}), (BASE, {"scale": "log_ratio"}), (f"{BASE} + cell_mean(x1)", {}), (f"{BASE} + (1|cluster)", {})],
)
def test_effects_arm_means_and_period_effects_match_a_loop(imputed, formula, options):
    together = lcrt_std.fit(imputed, formula, **options)
    singles = [lcrt_std.fit(table, formula, **options) for table in imputed]
    for table in ("tidy", "arm_means", "period_effects"):
        assert_rubin(getattr(together, table)(), [getattr(single, table)() for single in singles])


def test_the_size_test_is_d1_of_the_single_fits(imputed, pooled):
    contrasts = np.array([[1, -1, 0, 0], [0, 0, 1, -1], [1, 0, -1, 0]])
    singles = [lcrt_std.fit(table, BASE) for table in imputed]
    values = np.array([contrasts @ one.tidy().filter(estimator="adjusted")["estimate"].to_numpy() for one in singles])
    inverse = np.linalg.inv(np.mean([contrasts @ one.covariance() @ contrasts.T for one in singles], axis=0))
    riv = (1 + 1 / M) * np.trace(np.cov(values.T) @ inverse) / 3
    found = pooled.size_tests().filter(test="global", estimator="adjusted").row(0, named=True)
    assert found["statistic"] == pytest.approx(values.mean(axis=0) @ inverse @ values.mean(axis=0) / 3 / (1 + riv))
    assert found["df1"] == 3 and 0 < found["df2"] < CLUSTERS - 1


def test_an_imputed_closed_cohort_has_two_estimands():
    data = lcrt_std.simulate(seed=3, cohort=True, clusters=9, periods=4, size=(8, 24), dropout=0.25)
    result = lcrt_std.fit(lcrt_std.impute(data, BASE, subject="subject", m=3, seed=1, imputer="multilevel"), BASE)
    assert result.size_tests().filter(test="global")["df1"].to_list() == [1, 1]


def test_lists_and_stacked_tables_give_the_same(imputed, pooled, on_engine):
    tables = list(imputed)
    assert_agree(lcrt_std.fit([on_engine(table) for table in tables], BASE), pooled)
    assert_agree(lcrt_std.fit([tables[0].to_pandas(), *tables[1:]], BASE), pooled)
    for name in (".imp", "_Imputation_"):
        stacked = pl.concat(imputed.complete(k).with_columns(pl.lit(k).alias(name)) for k in range(M + 1))
        assert_agree(lcrt_std.fit(on_engine(stacked), BASE, imputation=name), pooled)


def test_a_miceforest_kernel_is_pooled(imputed):
    import miceforest

    kernel = miceforest.ImputationKernel(
        imputed.original.to_pandas().dropna(subset="x1").reset_index(), 2, random_state=1
    )
    with pytest.raises(DataError, match=r"kernel\.mice"):
        lcrt_std.fit(kernel, BASE)
    kernel.mice(1, num_iterations=4, num_threads=1)
    singles = [lcrt_std.fit(kernel.complete_data(k), BASE).tidy()["estimate"] for k in range(2)]
    assert lcrt_std.fit(kernel, BASE).tidy()["estimate"].to_numpy() == pytest.approx(np.mean(singles, axis=0))


@pytest.mark.parametrize("copies", [lambda table: [table] * 3, lambda table: lcrt_std.impute(table, BASE, m=3)])
def test_without_missing_values_pooling_changes_only_the_degrees_of_freedom(imputed, copies):
    table = imputed.complete(1)
    single, result = lcrt_std.fit(table, BASE), lcrt_std.fit(copies(table), BASE)
    assert_agree(result, single)
    assert result.tidy()["riv"].max() < 1e-20 and result.advisable_imputations == 2
    assert result.tidy()["df"].to_numpy() == pytest.approx(CLUSTERS / (CLUSTERS + 2) * (CLUSTERS - 1))
    assert result.size_tests()["statistic"].to_numpy() == pytest.approx(single.size_tests()["statistic"].to_numpy())


def test_a_column_outside_the_imputation_model_can_be_used_with_a_warning(imputed, pooled):
    with pytest.warns(LcrtWarning, match="'other' were not in the imputation model"):
        assert "other" in lcrt_std.fit(imputed, f"{BASE} + other").working_model.coefficients
    assert not pooled.warnings


def test_what_cannot_be_pooled_is_refused(imputed):
    first = imputed.complete(1)
    for data, message in [
        ([first], "at least 2"),
        (["a.csv", "b.csv"], "must hold tables"),
        ([first, first.drop("x2")], "no column 'x2'"),
        ([first, first.with_columns(x1=pl.format("level {}", "x1"))], "'x1' differ in type"),
        ([first, first.filter(pl.col("cluster") > 1)], "differ in their clusters"),
    ]:
        with pytest.raises(DataError, match=message):
            lcrt_std.fit(data, BASE)
    with pytest.raises(OptionError, match="drop it"):
        lcrt_std.fit(imputed, BASE, imputation="x1")
    with pytest.raises(OptionError, match="beyond the 4"):
        imputed.complete(5)
