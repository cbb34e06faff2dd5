"""An orthogonal basis of the model's columns, in which every built-in model is solved.

Coefficients in it are well scaled whatever the covariates' units. Aliased columns are dropped in the
order of the formula: from the basis if the whole trial cannot tell them apart, and by a pin that holds
the coefficient at zero if only one replicate cannot.
See "Sufficient statistics" and "The orthogonal basis" in docs/mathematics.md.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, batches
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import FormulaError, LimitError
from lcrt_std.models.numerics.by_cell import empty_by_cell
from lcrt_std.models.numerics.fits import Tangent

# A column is aliased when this share of its sum of squares is all that earlier columns leave.
ALIASED = 1e-10
# A replicate is the total less one cluster. If only this share is left, rounding costs it over 1e-6 standard errors.
SWAMPED = 1e-10


def observed(by_state: Array, state: Array) -> Array:
    """From (state, ..., k), each cell's values under its own `state` (...)."""
    # Unlike indexing, this keeps the layout in memory, on which the speed of later products depends.
    result = by_state[0]
    for other in range(1, len(by_state)):
        result = np.where((state == other)[..., None], by_state[other], result)
    return result


def pin_penalty(pinned: Array, points: Array) -> tuple[Array, Array]:
    """The quadratic penalty (fit,) of the matrices from `Basis.pinned`, and its gradient (fit, parameter)."""
    gradient = (pinned @ points[..., None])[..., 0]
    return (gradient * points).sum(axis=1) / 2, gradient


class Basis:
    """`people` is each cell's weight in the fit. Without `within`, only cell means are modelled.

    Arrays with one column more than the basis end with the residual of ordinary least squares. In the shapes,
    `within` counts the monomials that vary within cells.
    """

    def __init__(self, matrix: ModelMatrix, people: Array | None = None, within: bool = True) -> None:
        self.matrix = matrix
        self.clusters, self.periods = matrix.cells.shape
        self.people = (matrix.cells.people if people is None else people).ravel()  # (cell,)
        self.state = matrix.cells.state.ravel()  # (cell,)
        self.within = np.flatnonzero(matrix.feature > 0) if within else np.empty(0, int)  # (within,): which monomials
        self.feature = matrix.feature[self.within]  # (within,)
        _require_room(self.clusters, max(len(matrix.names), len(self.within)))

        # Which of the trial's these are, for one of `in_parts`.
        self.members, self.cells = slice(0, self.clusters), slice(0, len(self.people))
        self.in_period = _monomials_by_period(matrix)  # (period, k)
        # (period, cluster, k): the means of those monomials
        self.by_period = np.ascontiguousarray(
            self.by_cluster(self.monomial_means(self.state, matrix.means)).swapaxes(0, 1)
        )
        self.multiplier = observed(matrix.multiplier[:, :, self.within], self.state)  # (cell, within)
        self.monomial_scatter = self.within_products(matrix.scatter[None], slice(None))[0]  # (cluster, within, within)

        gram = self._monomial_gram(np.ones(self.clusters, bool))
        kept, transform, root = _orthogonalise(gram[:-1, :-1], matrix.combinations[:-1, :-2])
        self.kept = kept  # (column,): positions among the formula's columns
        self.size = len(kept)
        if not self.size:
            raise FormulaError("The formula has no usable column; start from 'y ~ factor(period) + trt'.")
        # The length of each column of the basis, which makes its mean square 1.
        self.unit = float(np.sqrt(self.people.sum()))
        self.root = root / self.unit  # (column, column): R, where the formula's kept columns are the basis times R
        self.offset = matrix.combinations[:, -2]  # (monomial,)

        transform = np.vstack([transform, np.zeros(self.size)]) * self.unit
        response = matrix.combinations[:, -1] - self.offset
        self.least_squares = transform.T @ (gram @ response) / self.unit**2  # (column,)
        residual = response - transform @ self.least_squares
        self.transform = np.column_stack([transform, residual])  # (monomial, column + 1): T
        self.means = self.combined(self.transform)  # (cell, column + 1)

    def monomial_means(self, state: int | Array, means: Array) -> Array:
        """(cell, k): for the monomials of each cell's period, the multiplier under a `state`, which may be each cell's
        own, times the cell's `means` (cell, feature) of the monomial's feature."""
        cell, monomial = np.arange(len(means))[:, None], np.tile(self.in_period, (self.clusters, 1))
        multiplier = self.matrix.multiplier[np.reshape(state, (-1, 1)), cell, monomial]
        return multiplier * means[cell, self.matrix.feature[monomial]]

    def combined(self, combinations: Array) -> Array:
        """(cell, n): the observed means of some `combinations` (monomial, n)."""
        found = np.empty((len(self.people), combinations.shape[1]))
        np.matmul(self.by_period, combinations[self.in_period], out=self.by_cluster(found).swapaxes(0, 1))
        return found

    def by_cluster(self, by_cell: Array) -> Array:
        """Split the second-last axis, of cells, into clusters and periods."""
        return by_cell.reshape(*by_cell.shape[:-2], self.clusters, self.periods, by_cell.shape[-1])

    def in_parts(self, entries_each: int) -> Iterator["Basis"]:
        """A few clusters at a time, so that so many numbers for each stay in the cache. A part serves only to turn sums
        of features into sums of columns."""
        for members in batches(self.clusters, 4 * entries_each):
            if members == self.members:
                yield self
                return
            part, cells = copy.copy(self), slice(members.start * self.periods, members.stop * self.periods)
            part.members, part.cells, part.clusters = members, cells, members.stop - members.start
            part.people, part.means, part.multiplier = self.people[cells], self.means[cells], self.multiplier[cells]
            part.by_period = self.by_period[:, members]
            yield part

    def with_shifts(self, sums: Array, shifts: Array) -> Array:
        """Sums of features (cell, feature) as sums of columns to which `shifts` (cluster, period, column) are added."""
        return self.by_cluster(self.cell_columns(sums[None]))[0] + self.by_cluster(sums[:, :1]) * shifts

    def within_products(self, products: Array, monomials: slice | Array) -> Array:
        """(fit, cell, feature - 1, feature - 1) to (fit, cluster, monomial, monomial), over within-cell `monomials`."""
        multiplier, feature = self.multiplier[:, monomials], self.feature[monomials] - 1
        if (multiplier[self.people > 0] == 1).all():
            totals = products.reshape(len(products), self.clusters, self.periods, *products.shape[2:]).sum(axis=2)
            return totals.take(feature, axis=2).take(feature, axis=3)
        result = np.empty((len(products), self.clusters, len(feature), len(feature)))
        for one in np.unique(feature):
            right = self.by_cluster(products[:, :, one, feature] * multiplier)
            result[:, :, feature == one] = self.by_cluster(multiplier[:, feature == one]).mT @ right
        return result

    def _monomial_gram(self, clusters: Array) -> Array:
        gram = np.zeros((len(self.matrix.feature),) * 2)
        roots = np.sqrt(self.people.reshape(self.clusters, -1).T * clusters)
        for monomials, rows in zip(self.in_period, self.by_period * roots[..., None]):
            gram[monomials[:, None], monomials] += rows.T @ rows
        gram[np.ix_(self.within, self.within)] += self.monomial_scatter[clusters].sum(axis=0)
        return gram

    def grams_of(self, clusters: slice) -> Array:
        """(cluster, column + 1, column + 1): some clusters' cross-products."""
        means, people = self.by_cluster(self.means)[clusters], self.people.reshape(self.clusters, -1, 1)[clusters]
        inner = self.transform[self.within]
        return means.mT @ (people * means) + inner.T @ self.monomial_scatter[clusters] @ inner

    @cached_property
    def grams(self) -> Array:
        grams = np.empty((self.clusters, self.size + 1, self.size + 1))
        for part in batches(self.clusters, 16 * grams[0].size):
            grams[part] = self.grams_of(part)
        return grams

    def _squares(self, columns: slice) -> Array:
        """(cluster,): the trace of `grams` over some columns, without those matrices."""
        means, inner = self.means[:, columns], self.transform[self.within, columns]
        between = (np.einsum("ca,ca->c", means, means) * self.people).reshape(self.clusters, -1).sum(axis=1)
        return between + np.tensordot(self.monomial_scatter, inner @ inner.T)

    @cached_property
    def residual_squares(self) -> float:
        return float(self._squares(slice(-1, None)).sum())

    @cached_property
    def _roots_without(self) -> dict[int, tuple[Array, Array]]:
        """For each cluster that has nearly all of some direction: the columns kept without it, and their R."""
        leverage = self._squares(slice(-1)) / self.unit**2
        found = {}
        for cluster in np.flatnonzero(leverage > 0.999):
            if np.linalg.eigvalsh(self.grams_of(slice(cluster, cluster + 1))[0, :-1, :-1])[-1] > 0.999 * self.unit**2:
                gram = self._monomial_gram(np.arange(self.clusters) != cluster)
                kept, _, root = _orthogonalise(gram[:-1, :-1], self.matrix.combinations[:-1, self.kept])
                found[int(cluster)] = kept, root / self.unit
        return found

    @cached_property
    def kept_without(self) -> dict[int, Array]:
        """For each cluster whose absence aliases columns, the positions (remaining column,) of the others."""
        return {cluster: kept for cluster, (kept, _) in self._roots_without.items() if len(kept) < self.size}

    @property
    def swamped(self) -> dict[int, str]:
        """The clusters whose replicate loses digits, each with the column that has so little variation without it."""
        found = {}
        for cluster, (kept, root) in self._roots_without.items():
            shares = (root.diagonal() / self.root.diagonal()[kept]) ** 2
            if len(kept) and shares.min() < SWAMPED:
                found[cluster] = self.matrix.names[self.kept[kept[shares.argmin()]]]
        return found

    @cached_property
    def pins(self) -> dict[int, Array]:
        """For the same clusters, P (lost column, column) such that the replicate's coefficients have P beta = 0."""
        return {
            cluster: np.linalg.qr(np.delete(np.linalg.inv(self.root), kept, axis=0).T)[0].T * self.unit
            for cluster, kept in self.kept_without.items()
        }

    def pinned(self, left_out: Array, shifted: bool = False) -> Array:
        """Cross-products (fit, column, column) that enforce the pins.

        `shifted` adds the residual's column, for coefficients measured from least squares.
        """
        size = self.size + 1 if shifted else self.size
        result = np.zeros((len(left_out), size, size))
        for cluster, rows in self.pins.items():
            rows = np.column_stack([rows, -rows @ self.least_squares]) if shifted else rows
            result[left_out == cluster] = rows.T @ rows
        return result

    def to_columns(self, coefficients: Array) -> Array:
        return np.linalg.solve(self.root, coefficients.T).T

    def linear_predictions(self, coefficients: Array) -> Tangent:
        """The cell means of the linear predictor."""
        matrix, weightings = self.matrix, [self.matrix.means]
        if matrix.weighted_means is not None:
            weightings.append(matrix.weighted_means if len(self.within) else matrix.means)
        gradient = np.array([[self.monomial_means(state, x) for state in range(matrix.states)] for x in weightings])
        centre = np.einsum("wzijk,jk->wzij", self.by_cluster(gradient), self.to_monomials(coefficients)[self.in_period])
        return Tangent(centre.reshape(gradient.shape[:3]), gradient, self.transform[self.in_period, :-1])

    @cached_property
    def covariates(self) -> Array:
        """(covariate,): which within-cell monomials make up the model's columns, namely all but the outcome's."""
        return np.flatnonzero(self.feature < self.matrix.means.shape[1] - 1)

    @property
    def features(self) -> int:
        """The constant and the within-cell features."""
        return self.matrix.means.shape[1] - 1 if len(self.within) else 1

    def predictor(self, coefficients: Array, state: int | None = None) -> Array:
        """(fit, cell, feature): the linear predictor's coefficients on the features centred in the cell."""
        of_monomials = self.to_monomials(coefficients)
        if state is not None:
            return self.monomial_predictor(of_monomials, self.matrix.multiplier[state])
        gamma = self._slopes(of_monomials, self.multiplier)
        gamma[:, :, 0] = (self.by_period @ of_monomials.T[self.in_period]).T.reshape(len(gamma), -1)
        return gamma

    def to_monomials(self, coefficients: Array) -> Array:
        """(fit, monomial): the coefficient of each monomial in the linear predictor, offset included."""
        return coefficients @ self.transform[:, :-1].T + self.offset

    def monomial_predictor(self, coefficients: Array, multiplier: Array) -> Array:
        """`predictor`, from the monomials' coefficients and their `multiplier` (cell, monomial)."""
        means, feature = self.matrix.means, self.matrix.feature
        gamma, varying = self._slopes(coefficients, multiplier[:, self.within]), np.flatnonzero(feature)
        gamma[:, :, 0] = np.where(feature, 0, coefficients) @ multiplier.T * means[:, 0]
        gamma[:, :, 0] += coefficients[:, varying] @ (multiplier[:, varying] * means[:, feature[varying]]).T
        return gamma

    def _slopes(self, coefficients: Array, multiplier: Array) -> Array:
        """A `predictor` that lacks its constant. The `multiplier` is (cell, within)."""
        gamma = empty_by_cell(len(coefficients), len(self.people), self.features)
        for feature in range(1, self.features):
            of_feature = self.feature == feature
            gamma[:, :, feature] = np.dot(coefficients[:, self.within[of_feature]], multiplier[:, of_feature].T)
        return gamma

    def _within_part(self, sums: Array) -> Array:
        return sums[:, :, self.feature[self.covariates]] * self.multiplier[:, self.covariates]

    @cached_property
    def _covariate_transform(self) -> Array:
        """(covariate, column)"""
        return self.transform[self.within[self.covariates], :-1]

    def cell_columns(self, sums: Array) -> Array:
        """Sums of features (fit, cell, feature) as sums of columns (fit, cell, column)."""
        return sums[:, :, :1] * self.means[:, :-1] + self._within_part(sums) @ self._covariate_transform

    def cell_monomials(self, state: int, sums: Array) -> Array:
        """Sums of features (cell, feature) as sums of the period's monomials (cell, k) under a state."""
        uncentred = self.matrix.means * sums[:, :1]
        uncentred[:, 1 : self.features] += sums[:, 1:]
        return self.monomial_means(state, uncentred)

    def cluster_columns(self, sums: Array) -> Array:
        """The same, added up within clusters: (fit, cluster, column)."""
        constant = sums[:, :, 0].reshape(-1, self.clusters, self.periods).transpose(1, 0, 2)
        between = (constant @ self.by_cluster(self.means[:, :-1])).transpose(1, 0, 2)
        return between + self.by_cluster(self._within_part(sums)).sum(axis=2) @ self._covariate_transform

    def cluster_products(self, sums: Array) -> Array:
        """Sums of products of features as (fit, cluster, column, column)."""
        means = self.by_cluster(self.means[:, :-1])
        halved = sums[:, :, 0].copy()
        halved[:, :, 0] /= 2
        half = means.mT @ self.by_cluster(self.cell_columns(halved))
        inner = self.within_products(sums[:, :, 1:, 1:], self.covariates)
        return half + half.mT + self._covariate_transform.T @ inner @ self._covariate_transform

    def total_products(self, sums: Array) -> Array:
        """`cluster_products` added up, without the array of all the clusters': (fit, column, column)."""
        monomials = self.by_period
        by_period = sums[:, :, 0, 0].reshape(-1, self.clusters, self.periods).mT
        between = self.total_of_periods(monomials.mT @ (monomials * by_period[..., None]))[:, :-1, :-1]
        cross = self.means[:, :-1].T @ self._within_part(sums[:, :, 0]) @ self._covariate_transform
        inner = self.within_products(sums[:, :, 1:, 1:], self.covariates).sum(axis=1)
        return between + cross + cross.mT + self._covariate_transform.T @ inner @ self._covariate_transform

    def total_of_periods(self, products: Array) -> Array:
        """Products of `by_period`'s monomials (fit, period, k, k), as the total in the columns."""
        to_columns = self.transform[self.in_period]
        width = to_columns.shape[2]
        return to_columns.reshape(-1, width).T @ (products @ to_columns).reshape(len(products), -1, width)

    def row_columns(self, cell: Array, features: Array) -> Array:
        """Columns and residual for rows of centred `features`, the outcome last."""
        inner = (features[..., self.feature] * self.multiplier[cell]) @ self.transform[self.within]
        return features[..., :1] * self.means[cell] + inner


def _require_room(clusters: int, columns: int) -> None:
    if clusters * columns**2 > limits.ARRAY_ENTRIES:
        raise LimitError(
            f"{clusters:,} clusters with {columns:,} model columns is over the limit (clusters times "
            f"columns squared at most {limits.ARRAY_ENTRIES:,}). Use fewer columns."
        )


def _monomials_by_period(matrix: ModelMatrix) -> Array:
    """(period, k): the monomials that are not zero in each period, and others to make their numbers equal.

    They are few, however many period effects the model has.
    """
    used = matrix.multiplier.reshape(matrix.states, *matrix.cells.shape, -1).any(axis=(0, 1))
    return np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]


def _orthogonalise(gram: Array, combinations: Array) -> tuple[Array, Array, Array]:
    """The columns kept, a map from monomials to orthonormal columns, and the kept columns in those.

    Two stages, because a column may be a well-scaled monomial plus 1e9 times another.
    """
    monomials, root = _ordered_cholesky(gram)
    columns = root @ combinations
    parts = np.abs(combinations) * np.sqrt(np.maximum(np.diag(gram), 0))[:, None]
    smallest = np.where(parts > 0, parts, np.inf).min(axis=0)
    floors = np.sqrt(ALIASED) * smallest + 1e-13 * parts.sum(axis=0)
    axes = np.zeros((min(columns.shape), len(monomials)))
    kept: list[int] = []
    for index, column in enumerate(columns.T):
        earlier = axes[: len(kept)]
        for _ in range(2):
            column = column - (earlier @ column) @ earlier
        if len(kept) < len(axes) and (length := np.sqrt(column @ column)) > floors[index]:
            axes[len(kept)] = column / length
            kept.append(index)
    axes = axes[: len(kept)]
    transform = np.zeros((len(gram), len(kept)))
    transform[monomials] = np.linalg.solve(root[:, monomials], axes.T)
    return np.array(kept, int), transform, np.triu(axes @ columns[:, kept])


def _ordered_cholesky(gram: Array) -> tuple[list[int], Array]:
    """The monomials that earlier ones do not determine, and their rows of the Cholesky factor."""
    root = np.zeros_like(gram)
    kept: list[int] = []
    for index in range(len(gram)):
        done = root[: len(kept)]
        row = gram[index, index:] - done[:, index] @ done[:, index:]
        if row[0] > ALIASED * abs(gram[index, index]):
            root[len(kept), index:] = row / np.sqrt(row[0])
            kept.append(index)
    return kept, root[: len(kept)]
