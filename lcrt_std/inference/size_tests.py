"""Wald tests that effects are equal. The estimands are, unless sizes are informative."""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.inference.contrasts import jackknife_covariance
from lcrt_std.inference.pooling import barnard_rubin

CONTRASTS = {
    "global": [[1, -1, 0, 0], [0, 0, 1, -1], [1, 0, -1, 0]],
    "h-iATE = h-cATE": [[1, -1, 0, 0]],
    "v-iATE = v-cATE": [[0, 0, 1, -1]],
    "h-cATE = v-cATE": [[0, 1, 0, -1]],
    "h-iATE = v-iATE": [[1, 0, -1, 0]],
}
# A contrast whose standard error is under this share of the estimates' is zero by design.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class FTest:
    """With `df1` 0 the estimands coincide, and there is no statistic or p-value."""

    statistic: float | None
    df1: int
    df2: float
    p_value: float | None


def wald_test(contrasts: Array, estimates: Array, covariances: Array, complete_df: float, rounding: float) -> FTest:
    """`estimates` is (imputation, estimand). Several imputations are combined by the rule D1.

    `rounding` is the noise that floating point leaves in a standard error.
    """
    from scipy.special import fdtrc

    _, strengths, directions = np.linalg.svd(contrasts, full_matrices=False)
    directions = directions[strengths > 1e-12 * strengths[0]]
    within = covariances.mean(axis=0)
    variances, axes = np.linalg.eigh(directions @ within @ directions.T)
    real = variances > max(NEGLIGIBLE**2 * within.diagonal().max(), rounding**2)
    rank, count = int(real.sum()), len(estimates)
    if not rank:
        return FTest(None, 0, float(complete_df), None)
    standardized = estimates @ directions.T @ axes[:, real] / np.sqrt(variances[real])
    increase, df2 = 0.0, float(complete_df)
    if count > 1:
        increase = (1 + 1 / count) * float(standardized.var(axis=0, ddof=1).mean())
        df2 = _pooled_df(increase, rank, count, complete_df)
    statistic = float((standardized.mean(axis=0) ** 2).mean() / (1 + increase))
    return FTest(statistic, rank, df2, float(fdtrc(rank, df2, statistic)))


def equality_test(by_fit: Array) -> FTest:
    """That all the quantities of (imputation, fit, quantity) are equal.

    Each contrast costs a degree of freedom, as in Hotelling's test. Without that, many contrasts on few clusters
    would reject far too often.
    """
    from scipy.special import fdtrc

    count, df = by_fit.shape[2], by_fit.shape[1] - 2
    if count < 2:
        return FTest(None, 0, float(df), None)
    covariances = np.array([jackknife_covariance(one[:-1]) for one in by_fit])
    test = wald_test(np.diff(np.eye(count), axis=0), by_fit[:, -1], covariances, df, 0.0)
    if test.statistic is None:
        return test
    if (df2 := test.df2 - test.df1 + 1) <= 0 or count - 1 > df:
        return FTest(None, count - 1, 0.0, None)
    statistic = test.statistic * df2 / test.df2
    return FTest(statistic, test.df1, df2, float(fdtrc(test.df1, df2, statistic)))


def _pooled_df(increase: float, rank: int, count: int, complete_df: float) -> float:
    """Reiter (2007), or Barnard and Rubin's where there are too few clusters or imputations for it."""
    t = rank * (count - 1)
    adjusted = (complete_df + 1) / (complete_df + 3) * complete_df
    a = increase * t / max(t - 2, 1)
    two, four = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
    if t <= 4 or four <= 0:
        return float(barnard_rubin(np.array(increase / (1 + increase)), t + 1, complete_df))
    rest = (
        two / ((1 + a) ** 2 * four)
        + 8 * two / ((1 + a) * four**2)
        + 4 / ((1 + a) * four)
        + 4 / (four * two)
        + 16 * two / four**3
        + 8 / four**2
    )
    return 4 + 1 / (1 / four + a**2 * rest / (t - 4))
