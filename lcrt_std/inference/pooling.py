"""Inference from one data set or from several imputations of it (Rubin's rules)."""

import math
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.inference.contrasts import jackknife_covariance, jackknife_variance


@dataclass(frozen=True)
class Pooled:
    estimate: Array
    se: Array
    df: Array
    riv: Array
    fmi: Array
    mc_error: Array


def pool(estimates: Array, variances: Array, complete_df: float) -> Pooled:
    """Along the first axis, with the degrees of freedom of Barnard and Rubin (1999)."""
    count = len(estimates)
    estimate, within = estimates.mean(axis=0), variances.mean(axis=0)
    if count == 1:
        zero = np.zeros_like(estimate)
        return Pooled(estimate, np.sqrt(within), zero + complete_df, zero, zero, zero)
    between = estimates.var(axis=0, ddof=1)
    added = (1 + 1 / count) * between
    share = ratio(added, within + added)
    df = barnard_rubin(share, count, complete_df)
    fmi = share + (1 - share) * 2 / (df + 3)
    return Pooled(estimate, np.sqrt(within + added), df, ratio(added, within), fmi, np.sqrt(between / count))


def pool_fits(by_fit: Array) -> Pooled:
    """From (imputation, fit, ...), where the fits are each left-out cluster and then the whole trial."""
    return pool(by_fit[:, -1], jackknife_variance(by_fit[:, :-1].swapaxes(0, 1)), by_fit.shape[1] - 2)


def pooled_covariance(by_fit: Array) -> Array:
    """The same from (imputation, fit, quantity), for the quantities' covariance."""
    within = np.mean([jackknife_covariance(one[:-1]) for one in by_fit], axis=0)
    return within + (1 + 1 / len(by_fit)) * np.cov(by_fit[:, -1].T) if len(by_fit) > 1 else within


def barnard_rubin(share: Array, count: float, complete_df: float) -> Array:
    """`share` is the part of the total variance that the imputations add."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return observed / (1 + observed * share**2 / (count - 1))


def advisable_imputations(share: float, count: int, se_variation: float = 0.05) -> int:
    """von Hippel's (2020) two-stage rule, from the upper 95% limit of the missing fraction."""
    if not 0 < share < 1:
        return 2 if share <= 0 else math.ceil(1 + 0.5 / se_variation**2)
    upper = 1 / (1 + (1 - share) / share * math.exp(-1.959964 * math.sqrt(2 / count)))
    return max(2, math.ceil(1 + 0.5 * (upper / se_variation) ** 2))


def interval(pooled: Pooled, confidence: float) -> tuple[Array, Array, Array]:
    """Lower limit, upper limit and two-sided p-value. The p-value is NaN when nothing varies."""
    from scipy.special import stdtr, stdtrit

    margin = stdtrit(pooled.df, (1 + confidence) / 2) * pooled.se
    statistic = ratio(np.abs(pooled.estimate), pooled.se, empty=np.nan)
    return pooled.estimate - margin, pooled.estimate + margin, 2 * stdtr(pooled.df, -statistic)
