"""Sums over rows that stay in the engine: by a scan, or by a stand-in that a scan has corrected."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.row_source import RowSource
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.models.numerics.patterns import RowSums


class ScannedRows:
    """Exact, at the price of one scan for each fit in each call."""

    def __init__(self, source: RowSource, family: Family, size: int) -> None:
        self.source, self.family, self.size = source, family, size

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        scans = [self.source.kernel_sums(self.family, {view: (one, terms)}) for one in gamma]
        return [np.stack([scan[view, term] for scan in scans]) for term in terms]


class Corrected:
    """`base`, plus the Taylor series around `centres` of the `errors` it was found to make there."""

    def __init__(
        self, base: RowSums, family: Family, centres: dict[str, Array], errors: dict[tuple[str, KernelSum], Array]
    ) -> None:
        self.base, self.family, self.centres, self.size = base, family, centres, base.size
        # By view, kernel and number of non-constant features: {order: array}.
        self.moments: dict[tuple[str, str, int], dict[int, Array]] = {}
        for (view, term), error in errors.items():
            for degree in range(term.degree + 1):
                index: Any = (slice(None), *[0] * (term.degree - degree), *[slice(1, None)] * degree)
                self.moments.setdefault((view, term.kernel, degree), {})[term.order] = error[index]

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        results = self.base.sums(view, gamma, terms)
        if view not in self.centres:
            return results
        change = gamma - self.centres[view]
        shift, slope = change[:, :, 0], change[:, :, 1:]

        @cache
        def moment(kernel: str, degree: int, order: int) -> Array | None:
            """The error in a derivative, carried along the shift of the constant; None if it was not measured."""
            known = self.moments.get((view, kernel, degree), {})
            lifted = shift.reshape(*shift.shape, *[1] * degree)
            if known and self.family.is_count and "mean" in kernel:
                # Every derivative of the exponential is itself, so here the series can be summed.
                return known[max(known)] * np.exp(lifted.clip(max=ETA_LIMIT))
            if order > max(known, default=-2):
                return None
            result = 0.0 * known[max(known)]
            for power in range(max(known) - order, -1, -1):
                result = result * (lifted / (power + 1)) + known.get(order + power, 0.0)
            return result

        def series(kernel: str, degree: int, order: int) -> Array | float:
            """The error in the sums with `degree` features, carried along the slopes too."""
            result: Array | float = 0.0
            for extra in range(3 - degree):
                if (value := moment(kernel, degree + extra, order + extra)) is not None:
                    for step in range(1, extra + 1):
                        value = np.einsum("rc...a,rca->rc...", value, slope) / step
                    result = result + value
            return result

        for (kernel, order, degree), result in zip(terms, results):
            if degree == 0:
                result += series(kernel, 0, order)
                continue
            row = result if degree == 1 else result[:, :, 0]
            row[:, :, 0] += series(kernel, 0, order)
            row[:, :, 1:] += series(kernel, 1, order)
            if degree == 2:
                result[:, :, 1:, 0] = row[:, :, 1:]
                result[:, :, 1:, 1:] += series(kernel, 2, order)
        return results


class Listener:
    """Passes calls through, and keeps the last predictor and all the terms asked of each view."""

    def __init__(self, base: RowSums) -> None:
        self.base, self.size = base, base.size
        self.centres: dict[str, Array] = {}
        self.terms: dict[str, set[KernelSum]] = {}

    def sums(self, view: str, gamma: Array, terms: Sequence[KernelSum]) -> list[Array]:
        self.centres[view] = gamma[0].copy()
        self.terms.setdefault(view, set()).update(terms)
        return self.base.sums(view, gamma, terms)
