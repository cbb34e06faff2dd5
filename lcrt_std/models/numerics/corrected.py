"""Sums over rows that stay in the engine: by a scan, or by a stand-in that a scan has corrected.

See "The expansion" in docs/mathematics.md.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.row_source import RowSource
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.models.numerics.by_cell import laid_out, times_matrices
from lcrt_std.models.numerics.patterns import RowSums

Errors = dict[tuple[str, int], dict[int, Array]]


class ScannedRows(RowSums):
    """Exact, at the price of one scan for each fit in each call."""

    def __init__(self, source: RowSource, family: Family, size: int) -> None:
        self.source, self.family, self.size = source, family, size

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        scans = [self.source.kernel_sums(self.family, {view: (one, terms)}) for one in gamma]
        return [np.stack([scan[view, term] for scan in scans]) for term in terms]


class Corrected:
    """`base`, plus the Taylor series around `centres` of the `errors` it was found to make there.

    With `pivots` (cell, feature), which are 0 for the constant, the series is in the features less those.
    """

    def __init__(
        self,
        base: RowSums,
        family: Family,
        centres: dict[str, Array],
        errors: dict[tuple[str, KernelSum], Array],
        pivots: Array | None = None,
    ) -> None:
        self.base, self.family, self.size, self.pivots = base, family, base.size, pivots
        self.centres = centres  # (cell, feature) for each view
        # By view; kernel and degree; and order: (cell,) plus an axis of the features but the constant for each degree.
        self.errors: dict[str, Errors] = {view: {} for view in centres}
        for (view, term), error in errors.items():
            error = laid_out(error if pivots is None else _about(pivots, error, term.degree))
            for degree in range(term.degree + 1):
                index: Any = (slice(None), *[0] * (term.degree - degree), *[slice(1, None)] * degree)
                self.errors[view].setdefault((term.kernel, degree), {})[term.order] = error[index]

    def of_cells(self, cells: slice) -> Self | None:
        if not (base := self.base.of_cells(cells)):
            return None
        part = copy.copy(self)
        part.base, part.pivots = base, None if self.pivots is None else self.pivots[cells]
        part.centres = {view: centre[cells] for view, centre in self.centres.items()}
        part.errors = {
            view: {key: {order: error[cells] for order, error in known.items()} for key, known in errors.items()}
            for view, errors in self.errors.items()
        }
        return part

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        results = self.base.sums(view, gamma, terms)
        if view not in self.centres:
            return results
        change = gamma - self.centres[view]
        if self.pivots is not None:
            change[:, :, 0] += (change * self.pivots).sum(axis=2)
        series = _Series(self.family, self.errors[view], change)
        for term, result in zip(terms, results):
            if self.pivots is None:
                series.add_to(result, term)
            else:
                series.add_to(error := np.zeros_like(result), term)
                result += _about(-self.pivots, error, term.degree)
        return results


def _about(pivots: Array, sums: Array, degree: int) -> Array:
    """The `sums` (..., cell, and `degree` axes of features), for the features less their `pivots`."""
    if degree == 1:
        return sums - pivots * sums[..., :1]
    if degree == 2:
        sums = sums - pivots[:, :, None] * sums[..., :1, :]
        return sums - pivots[:, None, :] * sums[..., :1]
    return sums


class _Series:
    """The Taylor series of one view's `errors`, at a `change` (fit, cell, feature) from its centre."""

    def __init__(self, family: Family, errors: Errors, change: Array) -> None:
        self.family, self.errors = family, errors
        self.shift = change[:, :, 0]  # (fit, cell)
        self.slopes = change[:, :, 1:]  # (fit, cell, feature - 1)
        self.contracted: dict[tuple[str, int, int, int], Array] = {}

    def add_to(self, result: Array, term: KernelSum) -> None:
        kernel, order, degree = term
        if degree == 0:
            result += self.error(kernel, 0, order)
            return
        row = result if degree == 1 else result[:, :, 0]
        row[:, :, 0] += self.error(kernel, 0, order)
        row[:, :, 1:] += self.error(kernel, 1, order)
        if degree == 2:
            result[:, :, 1:, 0] = row[:, :, 1:]
            result[:, :, 1:, 1:] += self.error(kernel, 2, order)

    def error(self, kernel: str, degree: int, order: int) -> Array | float:
        """The error in the sums with `degree` features, carried along the shift and the slopes."""
        terms = (self._along_shift(kernel, degree + extra, order + extra, extra) for extra in range(3 - degree))
        found = [term for term in terms if term is not None]
        return sum(found[1:], found[0]) if found else 0.0

    def _along_slopes(self, kernel: str, degree: int, order: int, times: int) -> Array:
        """(fit or 1, cell, ...): a measured error, multiplied so many `times` by the slopes, over `times` factorial."""
        if not times:
            return self.errors[kernel, degree][order][None]
        if (key := (kernel, degree, order, times)) not in self.contracted:
            before = self._along_slopes(kernel, degree, order, times - 1)
            if before.ndim == 4:
                self.contracted[key] = times_matrices(self.slopes, before[0])
            else:
                self.contracted[key] = np.einsum("rca,rca->rc", before, self.slopes) / times
        return self.contracted[key]

    def _along_shift(self, kernel: str, degree: int, order: int, times: int) -> Array | None:
        """The same for a derivative, carried along the shift of the constant; None if it was not measured."""
        known = self.errors.get((kernel, degree))
        if not known:
            return None
        highest = max(known)
        shift = np.expand_dims(self.shift, tuple(range(2, 2 + degree - times)))
        result = self._along_slopes(kernel, degree, highest, times)
        if self.family.is_count and "mean" in kernel:
            # Every derivative of the exponential is itself, so here the series can be summed.
            return result * np.exp(shift.clip(max=ETA_LIMIT))
        if order > highest:
            return None
        for lower in range(highest - 1, order - 1, -1):
            result = result * (shift / (lower - order + 1))
            if lower in known:
                result += self._along_slopes(kernel, degree, lower, times)
        return result


class Asked(NamedTuple):
    """Of each view, the last predictor (cell, feature) and all the terms."""

    centres: dict[str, Array]
    terms: dict[str, set[KernelSum]]


class Recorder(RowSums):
    """Passes calls through, and keeps what they asked."""

    def __init__(self, base: RowSums) -> None:
        self.base, self.size, self.asked = base, base.size, Asked({}, {})

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        self.asked.centres[view] = gamma[0].copy(order="K")
        self.asked.terms.setdefault(view, set()).update(terms)
        return self.base.sums(view, gamma, terms)
