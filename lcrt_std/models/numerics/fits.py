"""A batch of fits: the clusters that each uses, and what it finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lcrt_std.common.arrays import Array

# In an array of left-out clusters, the fit that leaves nobody out.
NOBODY = -1
FULL = np.array([NOBODY])


@dataclass
class Solution:
    """A batch of fits."""

    parameters: Array  # (fit, parameter), starting with the coefficients in the basis
    converged: Array  # (fit,)
    iterations: Array  # (fit,)
    predictions: Array | None = None  # (fit, weighting, state, cell); None if they are linear in the coefficients
    # (fit,) each: the fits that showed "separation" or a "constrained" correlation.
    flags: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def closed_form(cls, parameters: Array) -> "Solution":
        return cls(parameters, np.ones(len(parameters), bool), np.zeros(len(parameters), int))


class Tangent(NamedTuple):
    """Predictions, and their gradient in the few quantities that they depend on in each period."""

    centre: Array  # (weighting, state, cell)
    gradient: Array  # (weighting, state, cell, k)
    quantities: Array  # (period, k, parameter): each as a combination of the leading parameters


@dataclass(frozen=True)
class Components:
    """A fitted model's variances, correlation parameters and intraclass correlations, by name."""

    variances: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, float] = field(default_factory=dict)
    icc: dict[str, float] = field(default_factory=dict)
    random_variance: float = 0.0


def included(left_out: Array, clusters: int) -> Array:
    """(fit, cluster): 1 where the fit uses the cluster."""
    return (np.arange(clusters) != left_out[:, None]).astype(float)


def total(by_cluster: Array, left_out: Array) -> Array:
    """Sum (fit or 1, cluster, ...) over each fit's clusters."""
    fits, clusters, *shape = by_cluster.shape
    if fits == len(left_out) == 1:
        # Far from its own fit a left-out cluster's terms can be huge, and subtracting them would lose every digit.
        at = clusters if left_out[0] == NOBODY else left_out[0]
        return by_cluster[:, :at].sum(axis=1) + by_cluster[:, at + 1 :].sum(axis=1)
    if fits == 1:
        own = by_cluster[0, left_out]
        own[left_out == NOBODY] = 0
        return np.subtract(by_cluster[0].sum(axis=0), own, out=own)
    flat = included(left_out, clusters)[:, None, :] @ by_cluster.reshape(fits, clusters, -1)
    return flat.reshape(fits, *shape)


def best_fit(values: Array, converged: Array) -> int:
    """Which of several attempts at one fit has the lowest value. One that converged wins a near tie."""
    return int(np.argmin(np.where(converged, values, values + 1e-3)))
