"""How every imputer lets the covariates act on the outcome: by arm and over time, whatever the formula says."""

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.allocation import Allocation
from lcrt_std.errors import DataError

# Normal priors, for standardized predictors and responses. The narrower keeps a small trial's interactions stable.
SLOPE_SD, INTERACTION_SD = 2.5, 0.5
MOST_SEQUENCES, MOST_STRATA = 30, 10


def mean_code(period: Array, is_implementation: Array, arm: Array) -> Array:
    """Cells with the same code have the same fixed mean."""
    return 4 * period + 2 * is_implementation + arm


def sequences(cluster: Array, period: Array, arm: Array) -> Array:
    """(cluster,): which sequence of arms it has, given some cells' arms. An absent cell has the arm before it.

    With very many, each would be known too poorly, so clusters are only told apart by being ever treated.
    """
    arms = np.full((cluster.max() + 1, period.max() + 2), -1)
    arms[:, 0], arms[cluster, period + 1] = 0, arm
    latest = np.maximum.accumulate(np.where(arms >= 0, np.arange(arms.shape[1]), 0), axis=1)
    distinct, sequence = np.unique(np.take_along_axis(arms, latest, axis=1), axis=0, return_inverse=True)
    return sequence if len(distinct) <= MOST_SEQUENCES else arms.max(axis=1)


def modifiers(arm: Array, period: Array, periods: int, over_time: bool = True) -> list[Array]:
    """What each covariate is also multiplied by: the arm, a trend, the first period, and the trend in each arm."""
    found = [arm - 0.5]
    if over_time and periods > 1:
        found.append(period / (periods - 1) - 0.5)
    if over_time and periods > 2:
        found += [(period == 0) * 0.5, found[0] * found[1] * 2]
    return found


def of_strata(allocation: Allocation, treated: Array, counted: Array) -> list[Array]:
    """Each (cluster,): the indicators of a few strata, or else how likely the cluster was to be treated."""
    chance, stratum = allocation.chance(treated, counted), allocation.stratum
    if chance is None:
        return []
    if stratum is not None and stratum.max() < MOST_STRATA:
        return [1.0 * (stratum == number) for number in range(1, stratum.max() + 1)]
    centred = (chance - ratio((chance * counted).sum(axis=0), counted.sum(axis=0))) * counted
    return [ratio(centred.sum(axis=1), counted.sum(axis=1)).round(9)]


def of_exposure(exposure: Array) -> list[Array]:
    """The indicators of each exposure time after the first, whose effect the arm's means carry."""
    return [1.0 * (exposure == time) for time in np.unique(exposure[exposure > 0])[1:]]


def prior_sd(covariates: int, with_treatment: int, modifier_count: int) -> Array:
    """For the covariates, the terms with the treatment, and then the covariates times each modifier."""
    return np.repeat([SLOPE_SD, INTERACTION_SD], [covariates + with_treatment, covariates * modifier_count])


def treated_less_control(means: Array, codes: Array) -> Array:
    """Each of the fixed `means` (mean, part) less its period's mean under control.

    Once nobody is under control, the mean difference of the periods with both arms stands in.
    """
    control = np.searchsorted(codes, codes // 4 * 4)
    has_control = codes[control] % 4 == 0
    differences = means - means[control]
    is_contrast = has_control & (codes % 4 == 1)
    if not is_contrast.any():
        raise DataError("No period has observed outcomes in both arms, so there is no reference to jump to.")
    return np.where(has_control[:, None], differences, differences[is_contrast].mean(axis=0))
