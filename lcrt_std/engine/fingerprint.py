"""A few sums by which a later scan shows that a live source still holds the rows of the main scan.

They are sums of one mixture of the features, which the main scan's moments foretell. So neither scan needs a checksum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import Totals
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.view import RowView
from lcrt_std.sources.engines.watch import multiplier, source_changed


@dataclass(frozen=True)
class Fingerprint:
    matrix: ModelMatrix
    mixture: Array  # (feature,): coefficients of the constant and of the features, which are not centred

    @classmethod
    def of(cls, view: RowView, matrix: ModelMatrix) -> "Fingerprint | None":
        """None if the source cannot change unseen, or is watched by scans of its own."""
        if view.rows.table.watch is None or view.rows.spec.imputation:
            return None
        people, means = matrix.cells.people.ravel(), matrix.means[:, 1:-1]
        squares = np.einsum("cff->f", matrix.scatter)[:-1] + people @ means**2
        scales = np.append(1, np.sqrt(np.where(squares > 0, squares / people.sum(), 1)))
        return cls(matrix, np.array([multiplier(at) for at in range(len(scales))]) / scales)

    def values(self, mixed: Any, totals: Totals) -> list[Any]:
        """What to sum in each cell, given a row's mixture. It may be an array, or either executor's expression."""
        weighted = [] if self.matrix.weight is None else [totals.omega * mixed]
        return [totals.people * mixed * mixed, totals.y * mixed, *weighted]

    def confirm(self, sums: Array) -> None:
        """`sums` (cell, value) are those of `values`."""
        matrix, slopes, cells = self.matrix, self.mixture[1:], self.matrix.cells
        people, outcome, means = cells.people.ravel(), cells.outcome.ravel(), matrix.means[:, :-1]
        mean, spread = means @ self.mixture, matrix.scatter[:, :, :-1] @ slopes
        # The root of each sum of squares if no terms cancelled, which is what rounding is relative to.
        variation = np.abs(np.einsum("cff->cf", matrix.scatter))
        size = np.sqrt(people) * (np.abs(means) @ self.mixture) + np.sqrt(variation[:, :-1]) @ slopes
        expected = [people * mean**2 + spread[:, :-1] @ slopes, people * mean * outcome + spread[:, -1]]
        sizes = [size**2, size * np.sqrt(people * outcome**2 + variation[:, -1])]
        if matrix.weight is not None and matrix.weighted_means is not None:
            expected.append(matrix.weight * (matrix.weighted_means[:, :-1] @ self.mixture))
            sizes.append(matrix.weight * size / np.sqrt(np.where(people > 0, people, 1)) + np.abs(expected[-1]))
        slack = (1e-11 + np.finfo(float).eps * cells.rows.ravel()) * np.array(sizes)
        if not np.all(np.abs(sums.T - expected) <= slack, where=cells.present.ravel()):
            raise source_changed()
