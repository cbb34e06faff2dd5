"""What the jackknife asks of a working model."""

from abc import ABC, abstractmethod

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.fits import FULL, NOBODY, Components, Solution, Tangent, included, total

__all__ = ["FULL", "NOBODY", "Components", "Model", "Solution", "Tangent", "included", "total"]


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
        """Every replicate's parameters to first order, and a mask of those that must be refitted.

        See "The one-step replicate" in docs/mathematics.md.
        """
        return np.tile(full, (self.basis.clusters, 1)), np.ones(self.basis.clusters, bool)

    def rescan(self, starts: Array, left_out: Array) -> Solution:
        """The exact refit without one cluster."""
        return self.refit(starts, left_out)

    def influence(self, full: Array, steps: Array) -> Array:
        """The squared length of each step in the parameters, free of the outcome's units."""
        size = self.basis.size
        variance = self.basis.residual_squares / self.basis.unit**2
        return (steps[:, :size] ** 2).sum(axis=1) / variance + (steps[:, size:] ** 2).sum(axis=1)

    def truncation(self, full: Array, steps: Array) -> Array:
        """The size, for each step, of the first terms that an expansion leaves out."""
        return np.zeros(len(steps))

    def tangent(self, full: Array) -> Tangent:
        return self.basis.linear_predictions(full[: self.basis.size])

    def coefficients(self, parameters: Array) -> Array:
        """(fit, kept column), in the units of the formula."""
        return self.basis.to_columns(parameters[:, : self.basis.size])

    def components(self, full: Array) -> Components:
        return Components()
