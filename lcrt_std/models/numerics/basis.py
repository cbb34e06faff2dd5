"""An orthogonal basis of the model's columns, in which every built-in model is solved.

Coefficients in it are well scaled whatever the covariates' units. Aliased columns are dropped in the
order of the formula: from the basis if the whole trial cannot tell them apart, and by a pin that holds
the coefficient at zero if only one replicate cannot.
"""

from functools import cached_property

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, batches
from lcrt_std.engine.cells import ModelMatrix
from lcrt_std.errors import FormulaError, LimitError

# A column is aliased when this share of its sum of squares is all that earlier columns leave.
ALIASED = 1e-10


class Basis:
    """`people` is each cell's weight in the fit. Without `within`, only cell means are modelled.

    Arrays with one column more than the basis end with the residual of ordinary least squares.
    """

    def __init__(self, matrix: ModelMatrix, people: Array | None = None, within: bool = True) -> None:
        self.matrix = matrix
        self.clusters, self.periods = matrix.cells.shape
        self.people = (matrix.cells.people if people is None else people).ravel()
        self.treated = matrix.cells.treated.ravel()
        self.within = np.flatnonzero((matrix.feature > 0) & within)
        self.feature = matrix.feature[self.within]
        widest = max(len(matrix.names), len(self.within))
        if self.clusters * widest**2 > limits.ARRAY_ENTRIES:
            raise LimitError(
                f"{self.clusters:,} clusters with {widest:,} model columns is over the limit (clusters times "
                f"columns squared at most {limits.ARRAY_ENTRIES:,}). Use fewer columns."
            )
        self.monomial_means = matrix.multiplier.copy(order="K")
        for monomial, feature in enumerate(matrix.feature):
            self.monomial_means[:, :, monomial] *= np.ascontiguousarray(matrix.means[:, feature])
        self.observed_monomials = np.where(self.treated, self.monomial_means[1].T, self.monomial_means[0].T).T
        self.arm_multiplier = matrix.multiplier[:, :, self.within]
        self.multiplier = self.observed(self.arm_multiplier)
        self.monomial_scatter = self.within_products(matrix.scatter[None], slice(None))[0]

        gram = self._monomial_gram(np.ones(self.clusters, bool))
        self.kept, transform, self.root = _orthogonalise(gram[:-1, :-1], matrix.combinations[:-1, :-2])
        self.size = len(self.kept)
        if not self.size:
            raise FormulaError("The formula has no usable column; start from 'y ~ factor(period) + trt'.")
        self.unit = float(np.sqrt(self.people.sum()))
        transform = np.vstack([transform, np.zeros(self.size)]) * self.unit
        self.root /= self.unit
        self.offset = matrix.combinations[:, -2]
        response = matrix.combinations[:, -1] - self.offset
        self.least_squares = transform.T @ (gram @ response) / self.unit**2
        self.transform = np.column_stack([transform, response - transform @ self.least_squares])
        self.arm_means = self.monomial_means @ self.transform
        self.means = self.observed_monomials @ self.transform

    def observed(self, by_arm: Array) -> Array:
        return np.where(self.treated[:, None], by_arm[1], by_arm[0])

    def by_cluster(self, by_cell: Array) -> Array:
        """Split the second-last axis, of cells, into clusters and periods."""
        return by_cell.reshape(*by_cell.shape[:-2], self.clusters, self.periods, by_cell.shape[-1])

    def within_products(self, products: Array, monomials: slice | Array) -> Array:
        """(fit, cell, feature - 1, feature - 1) to (fit, cluster, monomial, monomial), over within-cell `monomials`."""
        multiplier, feature = self.multiplier[:, monomials], self.feature[monomials] - 1
        result = np.empty((len(products), self.clusters, len(feature), len(feature)))
        for one in np.unique(feature):
            right = self.by_cluster(products[:, :, one, feature] * multiplier)
            result[:, :, feature == one] = self.by_cluster(multiplier[:, feature == one]).mT @ right
        return result

    def _monomial_gram(self, clusters: Array) -> Array:
        rows = self.observed_monomials * np.sqrt(self.people * np.repeat(clusters, self.periods))[:, None]
        gram = rows.T @ rows
        gram[np.ix_(self.within, self.within)] += self.monomial_scatter[clusters].sum(axis=0)
        return gram

    @cached_property
    def grams(self) -> Array:
        """(cluster, column + 1, column + 1): each cluster's cross-products."""
        means, people = self.by_cluster(self.means), self.people.reshape(self.clusters, -1, 1)
        inner = self.transform[self.within]
        grams = np.empty((self.clusters, self.size + 1, self.size + 1))
        for part in batches(self.clusters, 16 * grams[0].size):
            grams[part] = means[part].mT @ (people[part] * means[part]) + inner.T @ self.monomial_scatter[part] @ inner
        return grams

    @cached_property
    def kept_without(self) -> dict[int, Array]:
        """For each cluster whose absence aliases columns, the positions of those that remain."""
        leverage = np.trace(self.grams[:, :-1, :-1], axis1=1, axis2=2) / self.unit**2
        found = {}
        for cluster in np.flatnonzero(leverage > 0.999):
            if np.linalg.eigvalsh(self.grams[cluster, :-1, :-1])[-1] > 0.999 * self.unit**2:
                gram = self._monomial_gram(np.arange(self.clusters) != cluster)
                found[int(cluster)] = _orthogonalise(gram[:-1, :-1], self.matrix.combinations[:-1, self.kept])[0]
        return {cluster: kept for cluster, kept in found.items() if len(kept) < self.size}

    @cached_property
    def pins(self) -> dict[int, Array]:
        """For the same clusters, rows N such that the replicate's coefficients have N b = 0."""
        return {
            cluster: np.linalg.qr(np.delete(np.linalg.inv(self.root), kept, axis=0).T)[0].T * self.unit
            for cluster, kept in self.kept_without.items()
        }

    def pinned(self, left_out: Array, shifted: bool = False) -> Array:
        """Cross-products (fit, column, column) that enforce the pins.

        `shifted` adds the residual's column, for coefficients measured from least squares.
        """
        size = self.size + shifted
        result = np.zeros((len(left_out), size, size))
        for cluster, rows in self.pins.items():
            rows = np.column_stack([rows, -rows @ self.least_squares]) if shifted else rows
            result[left_out == cluster] = rows.T @ rows
        return result

    def to_columns(self, coefficients: Array) -> Array:
        return np.linalg.solve(self.root, coefficients.T).T

    def linear_predictions(self, coefficients: Array) -> tuple[Array, Array]:
        """Cell means (weighting, arm, cell) of the linear predictor, and their gradient."""
        gradient, offset = [self.arm_means[..., :-1]], [self.monomial_means @ self.offset]
        if (weighted := self.matrix.weighted_means) is not None:
            monomials = (
                self.matrix.multiplier * weighted[:, self.matrix.feature] if len(self.within) else self.monomial_means
            )
            gradient.append(monomials @ self.transform[:, :-1])
            offset.append(monomials @ self.offset)
        stacked = np.stack(gradient) if len(gradient) > 1 else gradient[0][None]
        return stacked @ coefficients + np.stack(offset), stacked

    @cached_property
    def covariates(self) -> Array:
        """Which within-cell monomials belong to the model's columns: all but the outcome's."""
        return np.flatnonzero(self.feature < self.matrix.means.shape[1] - 1)

    @property
    def features(self) -> int:
        """The constant and the within-cell features."""
        return self.matrix.means.shape[1] - 1 if len(self.within) else 1

    @cached_property
    def feature_spread(self) -> Array:
        """Each feature's standard deviation within cells, or 1 if it has none."""
        squares = np.einsum("cff->f", self.matrix.scatter)[: self.features - 1]
        return np.append(1, np.where(squares > 0, np.sqrt(np.abs(squares)) / self.unit, 1))

    def predictor(self, coefficients: Array, arm: int | None = None) -> Array:
        """(fit, cell, feature): the linear predictor's coefficients on the features centred in the cell."""
        if arm is None:
            return self.monomial_predictor(self.to_monomials(coefficients), self.observed_monomials, self.multiplier)
        return self.monomial_predictor(
            self.to_monomials(coefficients), self.monomial_means[arm], self.arm_multiplier[arm]
        )

    def to_monomials(self, coefficients: Array) -> Array:
        return coefficients @ self.transform[:, :-1].T + self.offset

    def monomial_predictor(self, monomials: Array, means: Array, multiplier: Array) -> Array:
        """From the monomials' coefficients, their `means` (cell, monomial), and the `multiplier` of some."""
        gamma = np.zeros((len(monomials), len(self.people), self.features))
        gamma[:, :, 0] = monomials @ means.T
        for feature in range(1, self.features):
            mine = self.feature == feature
            gamma[:, :, feature] = monomials[:, self.within[mine]] @ multiplier[:, mine].T
        return gamma

    def _within_part(self, sums: Array, arm: int | None = None) -> Array:
        multiplier = self.multiplier if arm is None else self.arm_multiplier[arm]
        return sums[:, :, self.feature[self.covariates]] * multiplier[:, self.covariates]

    @cached_property
    def _inner(self) -> Array:
        return self.transform[self.within[self.covariates], :-1]

    def cell_columns(self, sums: Array, arm: int | None = None) -> Array:
        """Sums of features (fit, cell, feature) as sums of columns (fit, cell, column)."""
        means = self.means if arm is None else self.arm_means[arm]
        return sums[:, :, :1] * means[:, :-1] + self._within_part(sums, arm) @ self._inner

    def cluster_columns(self, sums: Array) -> Array:
        """The same, added up within clusters: (fit, cluster, column)."""
        constant = sums[:, :, 0].reshape(-1, self.clusters, self.periods).transpose(1, 0, 2)
        between = (constant @ self.by_cluster(self.means[:, :-1])).transpose(1, 0, 2)
        return between + self.by_cluster(self._within_part(sums)).sum(axis=2) @ self._inner

    def cluster_products(self, sums: Array) -> Array:
        """Sums of products of features as (fit, cluster, column, column)."""
        means = self.by_cluster(self.means[:, :-1])
        halved = sums[:, :, 0].copy()
        halved[:, :, 0] /= 2
        half = means.mT @ self.by_cluster(self.cell_columns(halved))
        inner = self.within_products(sums[:, :, 1:, 1:], self.covariates)
        return half + half.mT + self._inner.T @ inner @ self._inner

    def total_products(self, sums: Array) -> Array:
        """`cluster_products` added up, without the array of all the clusters': (fit, column, column)."""
        active = self.by_period[0]
        by_period = sums[:, :, 0, 0].reshape(-1, self.clusters, self.periods).mT
        between = self.spread_out(active.mT @ (active * by_period[..., None]))[:, :-1, :-1]
        cross = self.means[:, :-1].T @ self._within_part(sums[:, :, 0]) @ self._inner
        inner = self.within_products(sums[:, :, 1:, 1:], self.covariates).sum(axis=1)
        return between + cross + cross.mT + self._inner.T @ inner @ self._inner

    @cached_property
    def by_period(self) -> tuple[Array, Array]:
        """`means` as (period, cluster, k) times (period, k, column + 1).

        Only a few monomials are not zero in any one period, however many period effects the model has.
        """
        monomials = self.by_cluster(self.observed_monomials)
        used = np.abs(monomials).max(axis=0) > 0
        chosen = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
        return np.take_along_axis(monomials.swapaxes(0, 1), chosen[:, None], axis=2), self.transform[chosen]

    def spread_out(self, products: Array) -> Array:
        """Products of `by_period`'s first factor (fit, period, k, k), as the total in the columns."""
        to_columns = self.by_period[1]
        width = to_columns.shape[2]
        return to_columns.reshape(-1, width).T @ (products @ to_columns).reshape(len(products), -1, width)

    def row_columns(self, cell: Array, features: Array) -> Array:
        """Columns and residual for rows of centred `features`, the outcome last."""
        inner = (features[..., self.feature] * self.multiplier[cell]) @ self.transform[self.within]
        return features[..., :1] * self.means[cell] + inner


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
    root = np.zeros_like(gram)
    kept: list[int] = []
    for index in range(len(gram)):
        done = root[: len(kept)]
        row = gram[index, index:] - done[:, index] @ done[:, index:]
        if row[0] > ALIASED * abs(gram[index, index]):
            root[len(kept), index:] = row / np.sqrt(row[0])
            kept.append(index)
    return kept, root[: len(kept)]
