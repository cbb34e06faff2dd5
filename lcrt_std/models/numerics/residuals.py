"""A GEE's standardized rows, summed by cell: the mean's derivative over the standard deviation, then the
Pearson residual. One class for each way of holding the data.

See "Estimating equations" in docs/mathematics.md.
"""

from typing import Protocol

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.families import Family
from lcrt_std.models.numerics import correlation as moment
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.patterns import MEAN, VARIANCE, RowSums
from lcrt_std.models.numerics.persons import PersonHistories, Weighted, independent


class Residuals(Protocol):
    def __call__(self, coefficients: Array, person: Array) -> tuple[Weighted, Array]:
        """Cross-products under `person` (fit, period, period) scaled to a unit diagonal, and the moments
        (fit, cluster, moment, lag) from which the correlation is estimated."""


def _moments(people: Array, totals: Array, squares: Array) -> Array:
    """Where every row is another person. `totals` are the residuals' by cell, `squares` by cluster."""
    moments = np.zeros((*totals.shape[:2], 5, totals.shape[2]))
    moments[:, :, moment.SAME, 0], moments[:, :, moment.SAME_COUNT, 0] = squares, people.sum(axis=2)
    moments[:, :, moment.OTHER] = moment.lagged_products(totals) - moments[:, :, moment.SAME]
    moments[:, :, moment.OTHER_COUNT] = moment.lagged_products(people) - moments[:, :, moment.SAME_COUNT]
    return moments


def _residual_map(basis: Basis, coefficients: Array) -> Array:
    """Turns the least-squares residual, in the last column, into the residual of `coefficients`."""
    result = np.tile(np.eye(basis.size + 1), (len(coefficients), 1, 1, 1))
    result[:, 0, :-1, -1] = basis.least_squares - coefficients
    return result


def _standardized(family: Family, eta: Array, y: Array) -> tuple[Array, Array]:
    """The standard deviation and the Pearson residual."""
    mean = family.inverse_link(eta.clip(-30, 30))
    deviation = np.sqrt(family.variance(mean))
    return deviation, (y - mean) / deviation


class LinearResiduals:
    def __init__(self, basis: Basis) -> None:
        self.basis, self.base = basis, independent(basis)

    def __call__(self, coefficients: Array, person: Array) -> tuple[Weighted, Array]:
        change = _residual_map(self.basis, coefficients)
        found = self.base._replace(cross=self.base.cross @ change, gram=change.mT @ self.base.gram @ change)
        return found, _moments(found.periods, found.cross[..., -1], found.gram[..., -1, -1])


class PatternResiduals:
    def __init__(self, basis: Basis, rows: RowSums, outcome_sums: Array) -> None:
        self.basis, self.rows = basis, rows
        self.outcome_sums = outcome_sums  # (cell, feature)
        self.base = independent(basis)

    def __call__(self, coefficients: Array, person: Array) -> tuple[Weighted, Array]:
        basis = self.basis
        terms = [MEAN, VARIANCE, KernelSum("root", 0, 1), KernelSum("residual", 0, 0), KernelSum("square", 0, 0)]
        mean, variance, root, residual, square = self.rows.sums("fit", basis.predictor(coefficients), terms)
        cross = basis.by_cluster(np.concatenate([basis.cell_columns(root), residual[..., None]], axis=2))
        score = basis.cluster_columns(self.outcome_sums - mean)
        gram = np.concatenate([basis.cluster_products(variance), score[..., None]], axis=3)
        squares = square.reshape(cross.shape[:3]).sum(axis=2)
        return self.base._replace(cross=cross, gram=gram), _moments(self.base.periods, cross[..., -1], squares)


class CellResiduals:
    """Cell means as the observations. With `sized`, the cluster-period GEE of Li et al. (2022), whose
    covariance allows for the cells' sizes; otherwise each cell is one observation."""

    def __init__(self, basis: Basis, family: Family, sized: bool) -> None:
        self.basis, self.family, self.sized = basis, family, sized
        self.base = independent(basis)

    def __call__(self, coefficients: Array, person: Array) -> tuple[Weighted, Array]:
        basis, people = self.basis, self.base.periods
        means, present = basis.by_cluster(basis.means), people > 0
        if self.family.is_linear:
            rows, deviation = means @ _residual_map(basis, coefficients), np.ones(people.shape)
        else:
            eta = basis.predictor(coefficients).reshape(-1, *people.shape[1:])
            deviation, residual = _standardized(self.family, eta, basis.matrix.cells.outcome)
            rows = np.concatenate([deviation[..., None] * means[..., :-1], (residual * present)[..., None]], axis=3)
        cross, residual = people[..., None] * rows, rows[..., -1]
        found = self.base._replace(cross=cross, gram=rows.mT @ cross)
        moments = _moments(people, cross[..., -1], found.gram[..., -1, -1])
        if self.sized:
            self._allow_for_sizes(moments, deviation, residual)
        return found, moments

    def _allow_for_sizes(self, moments: Array, deviation: Array, residual: Array) -> None:
        """Sets the `moments` of least squares on the products of raw residuals, so each pair weighs as its variances
        do. A pair of periods counts once, not in both orders."""
        people = self.base.periods
        variance, inverse = np.where(people > 0, deviation**2, 0), ratio(np.ones(1), people)
        weight = (1 - inverse) * variance**2
        moments[:, :, moment.OTHER] = moment.lagged_products(variance * residual) / 2
        moments[:, :, moment.OTHER_COUNT] = moment.lagged_products(variance) / 2
        moments[:, :, moment.OTHER, 0] = (weight * residual**2).sum(axis=2)
        moments[:, :, moment.OTHER_COUNT, 0] = (weight * (1 - inverse)).sum(axis=2)
        moments[:, :, moment.OTHER_BIAS, 0] = (weight * inverse).sum(axis=2)
        if self.family.is_linear:
            moments[:, :, moment.SAME, 0] += self.basis.matrix.scatter[:, -1, -1].reshape(people.shape).sum(axis=2)
        else:
            moments[:, :, moment.SAME, 0] = people.sum(axis=2)


class PersonResiduals:
    def __init__(self, people: PersonHistories, family: Family) -> None:
        self.people, self.family = people, family
        visits = (people.present * people.root[:, None])[None]
        # (1, cluster, lag) each: the pairs of visits by one person, and by two.
        self.same_count = moment.by_lag(people.products(visits, visits))
        self.other_count = moment.lagged_products(independent(people.basis).periods) - self.same_count

    def __call__(self, coefficients: Array, person: Array) -> tuple[Weighted, Array]:
        people = self.people
        if self.family.is_linear:
            rows = people.rows @ _residual_map(people.basis, coefficients)
        else:
            deviation, residual = _standardized(self.family, people.predictor(coefficients), people.outcomes())
            rows = deviation[..., None] * people.rows
            rows[..., -1] = residual * people.present * people.root[:, None]
        residual = rows[..., -1]
        same = moment.by_lag(people.products(residual, residual))
        other = moment.lagged_products(people.by_cluster(residual * people.root[:, None])) - same
        moments = np.stack(np.broadcast_arrays(same, self.same_count, other, self.other_count, 0.0), axis=2)
        return people.weighted(person - np.eye(person.shape[1]), rows), moments
