"""Least squares: a replicate is the total cross-products less one cluster's.

See "The orthogonal basis" in docs/mathematics.md.
"""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.models.base import Components, Model, Solution
from lcrt_std.models.numerics.basis import Basis


def regress(grams: Array, basis: Basis) -> Array:
    """Coefficients from cross-products whose last column is the least-squares residual."""
    return basis.least_squares + np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[..., 0]


class Linear(Model):
    description = "linear regression (independence GEE)"

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.entries = 8 * basis.size**2
        self.total = basis.grams.sum(axis=0)  # (column + 1, column + 1)

    def fit(self) -> Solution:
        return Solution.closed_form(regress(self.total[None], self.basis))

    def refit(self, starts: Array, left_out: Array) -> Solution:
        grams = self.total - self.basis.grams[left_out]
        if self.basis.pins:
            grams += self.basis.pinned(left_out, shifted=True)
        return Solution.closed_form(regress(grams, self.basis))

    def components(self, full: Array) -> Components:
        rows = self.basis.matrix.cells.rows.sum() if len(self.basis.within) else self.basis.people.sum()
        return Components({"residual": max(float(self.total[-1, -1]), 0) / max(rows - self.basis.size, 1)})
