"""K = (G^-1 + A)^-1 for a diagonal A: the covariance of a cluster's shifts given its data.

See "The Laplace approximation" in docs/mathematics.md. Vectors are (fit, cluster, period).
"""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.models.numerics.random_effects import RandomEffects

DERIVATIVE_STEP = 1e-5


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...jl,...l->...j", matrices, vectors)


def covariance_gradient(
    random: RandomEffects, t: Array, mode_score: Array, net_slope: Array, marginal_precision: Array
) -> Array:
    """(fit, cluster, parameter): the log-likelihood's gradient in t through G, from a, e and M."""
    by_entry = (mode_score / 2 + net_slope)[..., None] * mode_score[..., None, :] - marginal_precision / 2
    increments = DERIVATIVE_STEP * np.eye(random.size)
    changes = (random.covariance(t + step) - random.covariance(t - step) for step in increments)
    differences = [np.einsum("rijl,rijl->ri", by_entry, change) for change in changes]
    return np.stack(differences, axis=2) / (2 * DERIVATIVE_STEP)


class DensePosterior:
    def __init__(self, random: RandomEffects, t: Array, weight: Array) -> None:
        self.random, self.t, self.weight = random, t, weight
        self.matrix, self.log_det = random.posterior(t, weight)
        self.diagonal = self.matrix.diagonal(0, 2, 3)

    def times(self, vectors: Array) -> Array:
        return times(self.matrix, vectors)

    def matrices(self, clusters: slice) -> Array:
        """(cluster, period, period): K in the first fit."""
        return self.matrix[0, clusters]

    def gradient(self, mode_score: Array, net_slope: Array) -> Array:
        """As `covariance_gradient`, with M = A - A K A."""
        precision = -self.weight[..., None] * self.matrix * self.weight[..., None, :]
        np.einsum("...jj->...j", precision)[...] += self.weight
        return covariance_gradient(self.random, self.t, mode_score, net_slope, precision)


class NestedPosterior:
    """The same for G = cluster + cell * I. K is a diagonal plus one outer product, so no matrix is needed."""

    def __init__(self, random: RandomEffects, t: Array, weight: Array) -> None:
        self.random, self.t, self.weight = random, t, weight
        cluster, cell = random.nested_variances(t)
        cell_inflation = 1 + cell[:, None, None] * weight
        self.shrinkage = 1 / cell_inflation
        self.precision = (weight * self.shrinkage).sum(axis=2)
        self.cluster_inflation = 1 + cluster[:, None] * self.precision
        self.own, self.shared = (
            cell[:, None, None] * self.shrinkage,
            (cluster[:, None] / self.cluster_inflation)[..., None],
        )
        self.diagonal = self.own + self.shared * self.shrinkage**2
        self.cell_inflation = cell_inflation

    @property
    def log_det(self) -> Array:
        return np.log(np.abs(self.cell_inflation)).sum(axis=2) + np.log(np.abs(self.cluster_inflation))

    def times(self, vectors: Array) -> Array:
        return self.own * vectors + self.shrinkage * (
            self.shared * (self.shrinkage * vectors).sum(axis=2, keepdims=True)
        )

    def matrices(self, clusters: slice) -> Array:
        shrinkage = self.shrinkage[0, clusters]
        matrices = (self.shared[0, clusters] * shrinkage)[:, :, None] * shrinkage[:, None]
        np.einsum("ijj->ij", matrices)[...] += self.own[0, clusters]
        return matrices

    def gradient(self, mode_score: Array, net_slope: Array) -> Array:
        """The two variances multiply the sum of all the entries, and their trace."""
        left, shrunk = mode_score / 2 + net_slope, self.weight * self.shrinkage
        total = left.sum(axis=2) * mode_score.sum(axis=2) - self.precision / self.cluster_inflation / 2
        trace = (left * mode_score - (shrunk - self.shared * shrunk**2) / 2).sum(axis=2)
        gradients = []
        for step in DERIVATIVE_STEP * np.eye(self.random.size):
            above, below = self.random.nested_variances(self.t + step), self.random.nested_variances(self.t - step)
            cluster, cell = np.subtract(above, below)
            gradients.append(total * cluster[:, None] + trace * cell[:, None])
        return np.stack(gradients, axis=2) / (2 * DERIVATIVE_STEP)


Posterior = DensePosterior | NestedPosterior


def posterior_of(random: RandomEffects, t: Array, weight: Array) -> Posterior:
    return (NestedPosterior if random.is_nested else DensePosterior)(random, t, weight)
