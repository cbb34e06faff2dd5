"""Cross-products of a cohort's rows, weighted by the inverse covariance of each person's visits.

See "Person effects" in docs/mathematics.md.
"""

from typing import NamedTuple

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.persons import Histories, VisitGroups
from lcrt_std.engine.row_source import RowSource
from lcrt_std.errors import LimitError
from lcrt_std.models.numerics.basis import Basis


class Weighted(NamedTuple):
    """Z holds the periods' indicators, X the columns and the residual, and S is the covariance given the cluster."""

    log_det: Array  # (fit or 1, cluster): log det S
    periods: Array  # (fit or 1, cluster, period, period): Z'S^-1 Z, or just its diagonal if that is all
    cross: Array  # (fit or 1, cluster, period, column + 1): Z'S^-1 X
    gram: Array  # (fit or 1, cluster, column + 1, column + 1): X'S^-1 X; a nonlinear GEE may omit the last row


def independent(basis: Basis) -> Weighted:
    people = basis.people.reshape(1, basis.clusters, basis.periods)
    return Weighted(
        np.zeros((1, basis.clusters)), people, people[..., None] * basis.by_cluster(basis.means), basis.grams[None]
    )


def _require_room(entries: int) -> None:
    if entries > limits.ARRAY_ENTRIES:
        raise LimitError(
            f"The person effect needs {entries:,} numbers in memory, over the limit of {limits.ARRAY_ENTRIES:,}. "
            "Use fewer model columns, or leave it out; the estimands stay valid without it."
        )


def _mean_totals(basis: Basis, groups: VisitGroups, means: Array) -> Array:
    """(group, column + 1): the mean of a person's total over visits, given that of the within-cell monomials."""
    varies = basis.matrix.feature[:, None] > 0
    constant_part = basis.by_cluster(basis.combined(np.where(varies, 0, basis.transform)))
    totals = means @ basis.transform[basis.within]
    for period in range(basis.periods):
        totals += constant_part[groups.cluster, period] * groups.present[:, period, None]
    return totals


class PersonIntercepts:
    """With S = I + tau^2 11', only the totals of people with each number of visits matter."""

    def __init__(self, basis: Basis, source: RowSource) -> None:
        groups = source.person_totals(basis.multiplier, basis.feature)
        self.base, self.periods = independent(basis), basis.periods
        visits, kind = np.unique(groups.present.sum(axis=1), return_inverse=True)
        self.visits = visits  # (kind,): each number of visits that somebody made
        width = basis.periods + basis.size + 1
        self.entries = basis.clusters * width**2
        self.work = self.entries * len(self.visits)
        _require_room(self.work)

        inner = basis.transform[basis.within]
        means = groups.sums / groups.people[:, None]
        totals = _mean_totals(basis, groups, means)
        rows = np.column_stack([groups.present, totals]) * np.sqrt(groups.people)[:, None]
        # The groups are sorted by cluster and then visits, so each pair's groups are one run.
        starts = np.flatnonzero(np.diff(groups.cluster * len(self.visits) + kind, prepend=-1))
        place = kind[starts], groups.cluster[starts]
        # (kind, cluster, width, width): cross-products of the people's totals of the periods' indicators and columns.
        self.products = np.zeros((len(self.visits), basis.clusters, width, width))
        self.products[place] = [run.T @ run for run in np.split(rows, starts[1:])]
        scatter = np.add.reduceat(groups.products - groups.sums[:, :, None] * means[:, None, :], starts)
        self.products[*place, basis.periods :, basis.periods :] += inner.T @ scatter @ inner
        self.people = np.zeros(self.products.shape[:2])  # (kind, cluster)
        self.people[place] = np.add.reduceat(groups.people, starts)

    def weighted(self, covariance: Array) -> Weighted:
        """`covariance` (fit, period, period) is that of the person's effects, the residual's being 1."""
        variance = covariance[:, 0, :1]
        explained = np.tensordot(variance / (1 + self.visits * variance), self.products, 1)
        base, periods = self.base, self.periods
        return Weighted(
            np.log1p(self.visits * variance) @ self.people,
            base.periods[..., None] * np.eye(periods) - explained[:, :, :periods, :periods],
            base.cross - explained[:, :, :periods, periods:],
            base.gram - explained[:, :, periods:, periods:],
        )


class PersonHistories:
    """Any covariance between a person's visits, from histories."""

    def __init__(self, basis: Basis, histories: Histories) -> None:
        self.basis = basis
        self.cluster = histories.cluster  # (history,)
        self.present = histories.present  # (history, period)
        self.root = histories.root  # (history,): the square root of its number of people
        self.features = histories.features  # (history, period, feature + 1), times `root`, with the outcome last
        self.entries = self.present.size * (basis.size + basis.periods + 1)
        self.work = self.entries * (basis.size + basis.periods)
        _require_room(self.entries)
        self.cell = self.cluster[:, None] * basis.periods + np.arange(basis.periods)  # (history, period)
        self.rows = basis.row_columns(self.cell, self.features)  # (history, period, column + 1), times `root`
        patterns, pattern = np.unique(self.present, axis=0, return_inverse=True)
        self.patterns = patterns  # (pattern, period): each distinct attendance
        self.pattern = pattern  # (history,)
        self.starts = np.searchsorted(self.cluster, np.arange(basis.clusters))  # (cluster,): its first history
        self.runs = [slice(*ends) for ends in zip(self.starts, [*self.starts[1:], None])]

    def by_cluster(self, values: Array) -> Array:
        """Sum the second axis, of histories."""
        return np.add.reduceat(values, self.starts, axis=1)

    def products(self, left: Array, right: Array) -> Array:
        """Each cluster's left' right, from (fit, history, ..., column)."""
        flat = [[x[:, run].reshape(len(x), -1, x.shape[-1]) for run in self.runs] for x in (left, right)]
        return np.stack([a.mT @ b for a, b in zip(*flat)], axis=1)

    def predictor(self, coefficients: Array) -> Array:
        """(fit, history, period), for histories of real people."""
        gamma = self.basis.predictor(coefficients)[:, self.cell]
        return np.einsum("rhjf,hjf->rhj", gamma, self.features[..., :-1]) / self.root[:, None]

    def outcomes(self) -> Array:
        centre = self.basis.matrix.cells.outcome.ravel()[self.cell]
        return (self.features[..., -1] / self.root[:, None] + centre) * self.present

    def weighted(self, covariance: Array, rows: Array | None = None) -> Weighted:
        """S is the identity plus `covariance`. `rows` (fit, history, period, column) replace the basis's."""
        rows = self.rows[None] if rows is None else rows
        both_present = self.patterns[:, :, None] & self.patterns[:, None, :]
        matrices = covariance[:, None] * both_present + np.eye(self.basis.periods)
        inverse = (np.linalg.inv(matrices) * both_present)[:, self.pattern]
        solved = inverse @ rows
        return Weighted(
            self.by_cluster(np.linalg.slogdet(matrices)[1][:, self.pattern] * self.root**2),
            self.by_cluster(inverse * self.root[:, None, None] ** 2),
            self.by_cluster(solved * self.root[:, None, None]),
            self.products(rows, solved),
        )
