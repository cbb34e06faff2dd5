"""What the jackknife asks of a working model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.models.numerics.basis import Basis

# In an array of left-out clusters, the fit that leaves nobody out.
NOBODY = -1
FULL = np.array([NOBODY])


@dataclass
class Solution:
    """A batch of fits. `parameters` (fit, parameter) starts with the coefficients in the basis.

    `predictions` (fit, weighting, arm, cell) is None when they are linear in the coefficients.
    `flags` marks the fits that showed "separation" or a "constrained" correlation.
    """

    parameters: Array
    converged: Array
    iterations: Array
    predictions: Array | None = None
    flags: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def closed_form(cls, parameters: Array) -> "Solution":
        return cls(parameters, np.ones(len(parameters), bool), np.zeros(len(parameters), int))


@dataclass(frozen=True)
class Components:
    """A fitted model's variances, correlation parameters and intraclass correlations, by name."""

    variances: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, float] = field(default_factory=dict)
    icc: dict[str, float] = field(default_factory=dict)
    random_variance: float = 0.0


class Model(ABC):
    basis: Basis
    description: str
    # Roughly the arithmetic in one refit, and the numbers it holds at once. No work means never approximate.
    work: float = 0.0
    entries: float = 1.0
    # Whether refits are solved on an expansion of the rows, which `rescan` does without.
    expanded: bool = False
    has_canonical_link: bool = True
    when_unconverged: str = "The last iterate was used"

    @abstractmethod
    def fit(self) -> Solution: ...

    @abstractmethod
    def refit(self, starts: Array, left_out: Array) -> Solution:
        """One fit without each cluster in `left_out`, from its row of `starts`."""

    def one_step(self, full: Array) -> tuple[Array, Array]:
        """Every replicate's parameters to first order, and a mask of those that must be refitted."""
        return np.tile(full, (self.basis.clusters, 1)), np.ones(self.basis.clusters, bool)

    def rescan(self, starts: Array, left_out: Array) -> Solution:
        """The exact refit without one cluster."""
        return self.refit(starts, left_out)

    def influence(self, full: Array, steps: Array) -> Array:
        """The squared length of each step in the parameters, free of the outcome's units."""
        size = self.basis.size
        variance = self.basis.grams[:, -1, -1].sum() / self.basis.unit**2
        return (steps[:, :size] ** 2).sum(axis=1) / variance + (steps[:, size:] ** 2).sum(axis=1)

    def truncation(self, full: Array, steps: Array) -> Array:
        """The size, for each step, of the first terms that an expansion leaves out."""
        return np.zeros(len(steps))

    def tangent(self, full: Array) -> tuple[Array, Array]:
        """Predictions (weighting, arm, cell), and their gradient in the leading parameters."""
        return self.basis.linear_predictions(full[: self.basis.size])

    def coefficients(self, parameters: Array) -> Array:
        """(fit, kept column), in the units of the formula."""
        return self.basis.to_columns(parameters[:, : self.basis.size])

    def components(self, full: Array) -> Components:
        return Components()


def included(left_out: Array, clusters: int) -> Array:
    """(fit, cluster): 1 where the fit uses the cluster."""
    return (np.arange(clusters) != left_out[:, None]).astype(float)


def total(by_cluster: Array, left_out: Array) -> Array:
    """Sum (fit or 1, cluster, ...) over each fit's clusters."""
    fits, clusters, *shape = by_cluster.shape
    if fits == len(left_out) == 1:
        # Far from its own fit a left-out cluster's terms can be huge, and subtracting them would lose every digit.
        return by_cluster[0, np.arange(clusters) != left_out[0]].sum(axis=0)[None]
    if fits == 1:
        own = by_cluster[0, left_out]
        own[left_out == NOBODY] = 0
        return np.subtract(by_cluster[0].sum(axis=0), own, out=own)
    flat = included(left_out, clusters)[:, None, :] @ by_cluster.reshape(fits, clusters, -1)
    return flat.reshape(fits, *shape)
