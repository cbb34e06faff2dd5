"""Cross-products under a covariance of cell means that is diagonal plus constant, which needs no matrix by cluster.

See "Linear mixed models" and "The one-step replicate" in docs/mathematics.md. `t` is (fit, parameter).
"""

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.fits import included, total
from lcrt_std.models.numerics.random_effects import RandomEffects

# A replicate's coefficients have settled when they move by this share of their distance from the whole trial's.
SETTLED, MOST_ROUNDS = 1e-7, 60


class NestedCells:
    def __init__(self, basis: Basis, random: RandomEffects) -> None:
        self.basis, self.random, self.inner = basis, random, basis.transform[basis.within]
        self.people, self.means = basis.people.reshape(basis.clusters, 1, -1), basis.by_cluster(basis.means)
        # The numbers that one fit holds at once.
        self.entries = 2 * self.people.size + basis.clusters * (basis.size + 1)

    def _weights(self, t: Array) -> tuple[Array, Array, Array]:
        """Each cell's weight (cluster, fit, period); the weight of a cluster's weighted sum; and its log det V."""
        cluster, cell = self.random.nested_variances(t)
        cell_inflation = 1 + cell[:, None] * self.people
        weights = self.people / cell_inflation
        inflation = 1 + cluster * weights.sum(axis=2)
        return weights, cluster / inflation, np.log(cell_inflation).sum(axis=2) + np.log(inflation)

    def totals(self, t: Array, left_out: Array) -> tuple[Array, Array]:
        """Over each fit's clusters: log det V (fit,), and the cross-products (fit, column + 1, column + 1)."""
        basis, monomials, kept = self.basis, self.basis.by_period, included(left_out, self.basis.clusters).T
        weights, shared, log_det = self._weights(t)
        weights *= kept[..., None]
        sums = ((weights * np.sqrt(shared)[..., None]) @ self.means).swapaxes(0, 1)
        by_period = np.ascontiguousarray(weights.transpose(1, 2, 0))[..., None]
        products = [monomials.mT @ (monomials * by_period[part]) for part in batches(len(t), 16 * monomials.size)]
        grams = self.inner.T @ total(basis.monomial_scatter[None], left_out) @ self.inner
        return (log_det * kept).sum(axis=0), grams + basis.total_of_periods(np.concatenate(products)) - sums.mT @ sums

    def without_each(self, t: Array, log_dets: Array, grams: Array) -> tuple[Array, Array, Array, Array]:
        """From the whole trial's `totals`, each replicate's (cluster, fit): log det V, log det X'V^-1 X to first order,
        the residual sum of squares or NaN if they did not settle, and the coefficients (cluster, fit, column)."""
        weights, shared, log_det = self._weights(t)
        inverse = np.zeros(grams.shape)
        inverse[:, :-1, :-1] = np.linalg.inv(grams[:, :-1, :-1])
        # (fit, column + 1): the combination of the columns that is the residual.
        whole = np.eye(grams.shape[1])[-1] - (inverse @ grams[:, :, -1:])[..., 0]
        squares, steps = np.empty(shared.shape), np.empty((*shared.shape, grams.shape[1]))
        for part in batches(len(weights), 8 * self.means[0].size):
            squares[part], steps[part] = self._steps(part, weights[part], shared[part], inverse, whole)
        squares += np.einsum("fa,fab,fb->f", whole, grams, whole)
        fixed = np.linalg.slogdet(grams[:, :-1, :-1])[1] - self._leverage(weights, shared, inverse)
        return log_dets - log_det, fixed, squares, self.basis.least_squares - (whole + steps)[..., :-1]

    def _steps(self, part: slice, weights: Array, shared: Array, inverse: Array, whole: Array) -> tuple[Array, Array]:
        """For some replicates, the changes in the residual sum of squares and in the combination `whole`."""
        means, scatter = self.means[part], self.basis.monomial_scatter[part]
        steps = pull = np.zeros((len(means), *whole.shape))
        for _ in range(MOST_ROUNDS):
            combination, before, last_pull = whole + steps, steps, pull
            residuals = combination @ means.mT * weights
            residuals -= weights * (shared * residuals.sum(axis=2))[..., None]
            # The cluster's own cross-products times the combination.
            pull = residuals @ means + combination @ self.inner.T @ scatter @ self.inner
            steps = (pull.swapaxes(0, 1) @ inverse).swapaxes(0, 1)
            moved, length = ((steps - before) * (pull - last_pull)).sum(axis=2), (steps * pull).sum(axis=2)
            if (is_settled := moved <= SETTLED**2 * length).all():
                break
        change = (before * last_pull - combination * pull).sum(axis=2)
        return np.where(is_settled, change, np.nan), steps

    def _leverage(self, weights: Array, shared: Array, inverse: Array) -> Array:
        """(cluster, fit): the trace of the `inverse` times the cluster's cross-products."""
        monomials, to_columns = self.basis.by_period, self.basis.transform[self.basis.in_period]
        of_cells = np.stack([(monomials @ (to_columns @ x @ to_columns.mT) * monomials).sum(axis=2) for x in inverse])
        sums = (weights @ self.means).swapaxes(0, 1)
        within = np.tensordot(self.basis.monomial_scatter, self.inner @ inverse @ self.inner.T, ((1, 2), (1, 2)))
        return np.einsum("ifj,fji->if", weights, of_cells) - shared * (sums @ inverse * sums).sum(axis=2).T + within
