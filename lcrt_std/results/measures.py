"""Absolute beside relative effects, each from the same replicates of the arms' means."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.inference.contrasts import contrast, in_range
from lcrt_std.spec import Spec

MEASURES = {"difference": "difference", "log_ratio": "ratio", "log_odds_ratio": "odds_ratio"}


def scales_of(spec: Spec) -> list[str]:
    has_odds = spec.distribution.is_binary or spec.scale == "log_odds_ratio"
    return [scale for scale in MEASURES if has_odds or scale != "log_odds_ratio"]


def is_signed(cell_means: Array, spec: Spec) -> bool:
    """Whether the outcome is seen to go below zero. One who asked for a ratio has judged that it has a meaning."""
    return spec.scale == "difference" and bool(cell_means.min() < -1e-12 * np.abs(cell_means).max())


def on_scale(arms: Array, scale: str, has_negatives: bool) -> tuple[Array, Array]:
    """From (imputation, fit, ..., arm), the effects, and for each of `...` the reason why it has none, or None.

    A ratio needs every replicate, since a standard error from only some of them would be too small.
    """
    reasons = np.full(arms.shape[2:-1], None, object)
    outside = np.asarray(~in_range(arms, scale).all(axis=-1))
    limits = "above 0" if scale == "log_ratio" else "between 0 and 1"
    reasons[outside.any(axis=(0, 1))] = f"Without one of the clusters, an arm's mean is not {limits}."
    reasons[outside[:, -1].any(axis=0)] = f"An arm's mean is not {limits}."
    if has_negatives and scale != "difference":
        reasons[:] = "The outcome takes negative values, so a ratio of its means has no meaning."
    effects = np.where(reasons.astype(bool), np.nan, contrast(arms[..., 0], arms[..., 1], scale))
    # Otherwise rounding noise would be divided by rounding noise, and given a p-value.
    rounding = 1e-14 * (np.abs(arms[:, -1]).max() if scale == "difference" else 1)
    return np.where(np.ptp(effects, axis=1, keepdims=True) <= rounding, effects[:, -1:], effects), reasons
