"""Effects on the reported scale, and the jackknife covariance."""

import numpy as np

from lcrt_std.common.arrays import Array


def contrast(control: Array, treated: Array, scale: str) -> Array:
    """NaN where a ratio's means are out of range."""
    if scale == "difference":
        return treated - control
    return _link(treated, scale) - _link(control, scale)


def in_range(means: Array, scale: str) -> Array:
    if scale == "difference":
        return np.isfinite(means)
    # A mean that is zero but for rounding, or for a separated fit's last iteration, is zero.
    floor = 1e-10 * np.abs(means).max(initial=0, where=~np.isnan(means))
    return (means > floor) & ((means < 1 - floor) | (scale == "log_ratio"))


def _link(means: Array, scale: str) -> Array:
    means = np.where(in_range(means, scale), means, np.nan)
    return np.log(means if scale == "log_ratio" else means / (1 - means))


def mean_on_scale(means: Array, scale: str, axis: int) -> Array:
    """An average of means such that the contrast of averages is the average of contrasts."""
    if scale == "difference":
        return means.mean(axis=axis)
    odds = np.exp(_link(means, scale).mean(axis=axis))
    return odds if scale == "log_ratio" else odds / (1 + odds)


def jackknife_variance(replicates: Array) -> Array:
    """Along the first axis."""
    return (replicates - replicates[0]).var(axis=0) * (len(replicates) - 1)


def jackknife_covariance(replicates: Array) -> Array:
    """(replicate, quantity) to (quantity, quantity)."""
    centred = replicates - replicates.mean(axis=0)
    return centred.T @ centred * (1 - 1 / len(replicates))
