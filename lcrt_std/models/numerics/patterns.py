"""Kernel sums over covariate patterns held in memory. See "Nonlinear links" in docs/mathematics.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum, Totals, kernel, needs_half
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.nonlinear import PatternTable
from lcrt_std.families import ETA_LIMIT, Family

# The sums that give a log-likelihood, its gradient and its Hessian.
CUMULANT, MEAN, VARIANCE = KernelSum("mean", -1, 0), KernelSum("mean", 0, 1), KernelSum("mean", 1, 2)
# Work on this many numbers at a time stays in the processor's cache.
CACHE_ENTRIES = 32_768


class RowSums(Protocol):
    # The patterns one call evaluates for each fit.
    size: int

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        """Each term as (fit, cell) plus an axis of features for each degree.

        `gamma` (fit, cell, feature) gives the linear predictor; `view` names which predictor it is.
        """

    def of_cells(self, cells: slice) -> "RowSums | None":
        """The same for some of the cells, or None if those cost as much as all."""
        return None


class Patterns(RowSums):
    """Patterns lie in equal blocks of one cell each, so that sums are batched matrix products."""

    def __init__(self, table: PatternTable, family: Family, cells: int) -> None:
        self.family, self.cells = family, cells
        counts = np.bincount(table.cell, minlength=cells)
        widths = {int(counts.max()), *(width for width in (4, 8, 16, 32, 64, 256) if width < counts.max())}
        # Each block costs about as much as 12 patterns, on top of its padding.
        width = min(sorted(widths), key=lambda w: np.ceil(counts / w).sum() * (w + 12))
        blocks = np.maximum(-(-counts // width), 1)
        self.block_cell = np.repeat(np.arange(cells), blocks)  # (block,)
        self.first_block = np.cumsum(blocks) - blocks  # (cell,)
        within = np.arange(len(table.cell)) - (np.cumsum(counts) - counts)[table.cell]
        place = self.first_block[table.cell] * width + within
        self.size = len(self.block_cell) * width

        def padded(values: Array) -> Array:
            result = np.zeros((self.size, *values.shape[1:]))
            result[place] = values
            return result.reshape(-1, width, *values.shape[1:])

        self.features = padded(table.features)  # (block, pattern, feature)
        self.transposed = np.ascontiguousarray(self.features.mT)  # (block, feature, pattern)
        self.totals = Totals(*(padded(values)[:, None, :] for values in table.totals))  # (block, 1, pattern) each

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        fits, count = len(gamma), gamma.shape[2]
        # The replicates all start from the full fit.
        if fits > 1 and (gamma[0] == gamma[-1]).all() and (gamma == gamma[0]).all():
            return [sums.repeat(fits, axis=0) for sums in self.sums(view, gamma[:1], terms)]
        by_block = gamma.transpose(1, 0, 2)[self.block_cell]
        results = [np.empty((len(by_block), fits, count**term.degree)) for term in terms]
        stride = max(1, CACHE_ENTRIES // (fits * self.features.shape[1]))
        for start in range(0, len(by_block), stride):
            part = slice(start, start + stride)
            features = self.features[part]
            for term, values, result in zip(terms, self._kernels(part, by_block[part], terms), results):
                if term.degree < 2:
                    result[part] = values @ features[:, :, : result.shape[2]]
                    continue
                if fits <= count:
                    products = (self.transposed[part, None] * values[:, :, None]) @ features[:, None]
                    result[part] = products.reshape(len(products), fits, -1)
                    continue
                for k in range(count):
                    result[part, :, k * count : (k + 1) * count] = values @ (features * features[:, :, k : k + 1])
        if len(by_block) > self.cells:
            results = [np.add.reduceat(result, self.first_block) for result in results]
        return [
            result.transpose(1, 0, 2).reshape(fits, self.cells, *[count] * term.degree)
            for term, result in zip(terms, results)
        ]

    def _kernels(self, blocks: slice, gamma: Array, terms: Sequence[KernelSum]) -> Iterator[Array]:
        """Each term's kernel (block, fit, pattern), given `gamma` (block, fit, feature)."""
        # One exponential serves every kernel, where the family's own methods would each take another.
        eta = gamma @ self.transposed[blocks]
        exp_eta = np.exp(eta.clip(-ETA_LIMIT, ETA_LIMIT))
        mean = exp_eta / (1 + exp_eta) if self.family.is_binary else exp_eta
        half = np.sqrt(exp_eta) if any(map(needs_half, terms)) else None
        totals = Totals(*(values[blocks] for values in self.totals))
        for term in terms:
            if term.order < 0:
                # Beyond the limit the logistic cumulant is eta itself, and must go on rising as the likelihood does.
                yield totals.people * (np.maximum(np.log1p(exp_eta), eta) if self.family.is_binary else exp_eta)
            else:
                yield kernel(self.family, term, mean, half, totals)


def cell_patterns(matrix: ModelMatrix, people: Array, weighted: bool) -> PatternTable:
    """One pattern for each cell, at its means."""
    y = people * matrix.cells.outcome.ravel()
    squares = y * matrix.cells.outcome.ravel() + matrix.scatter[:, -1, -1]
    totals = Totals(people, y, squares, matrix.weight if weighted and matrix.weight is not None else people)
    return PatternTable(np.arange(len(people)), np.ones((len(people), 1)), totals)


def mean_patterns(matrix: ModelMatrix) -> PatternTable:
    """The same, for a model with features that vary within cells."""
    table = cell_patterns(matrix, matrix.cells.people.ravel(), weighted=True)
    features = np.zeros((len(table.cell), matrix.means.shape[1] - 1))
    features[:, 0] = 1
    return replace(table, features=features)


def sigma_patterns(matrix: ModelMatrix) -> PatternTable:
    """A few made-up patterns for each cell with its exact means and covariances: a stand-in for its rows."""
    people = matrix.cells.people.ravel()
    covariance = matrix.scatter / np.maximum(people, 1)[:, None, None]
    count = covariance.shape[1]
    scale = np.sqrt(np.maximum(np.einsum("cff->cf", covariance), 1e-300))
    values, vectors = np.linalg.eigh((covariance / scale[:, :, None] / scale[:, None, :]).clip(-1, 1))
    axes = (vectors * np.sqrt(values.clip(0) * count)[:, None, :]) @ vectors.mT * scale[:, None, :]
    points = np.concatenate([axes, -axes], axis=1).reshape(-1, count)
    cell = np.repeat(np.arange(len(people)), 2 * count)
    share = people[cell] / (2 * count)
    y = matrix.cells.outcome.ravel()[cell] + points[:, -1]
    omega = share if matrix.weight is None else matrix.weight[cell] / (2 * count)
    features = np.column_stack([np.ones(len(cell)), points[:, :-1]])
    return PatternTable(cell, features, Totals(share, share * y, share * y * y, omega))
