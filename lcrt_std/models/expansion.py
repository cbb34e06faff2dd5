"""Nonlinear models on rows that never leave the engine.

A model is solved on a stand-in for the rows: made-up patterns with each cell's exact means and
covariances, plus a Taylor series of the difference between the true sums and the stand-in's, measured by
a scan. At the point of a scan the stand-in's equations are exact, so scanning again at each solution
converges to the exact fit.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from lcrt_std.arrays import Array
from lcrt_std.engine.kernels import Term
from lcrt_std.engine.nonlinear import scan_kernels
from lcrt_std.models.base import FULL, Components, Model, Solution
from lcrt_std.models.glm import Glm
from lcrt_std.models.patterns import RowSums
from lcrt_std.progress import progress

MOST_SCANS = 15
# How far a solution may lie from the last scan, as a root mean square change in the linear predictor.
READY_TO_EXPAND = 0.05
EXPANSION_RADIUS = 2e-3
RESCAN_RADIUS = 1e-4


class Corrected:
    """`base`, plus the Taylor series around `centres` of the `errors` it was found to make there."""

    def __init__(self, base: RowSums, centres: dict[str, Array], errors: dict[tuple[str, Term], Array]) -> None:
        self.base, self.centres, self.size = base, centres, base.size
        # By view, kernel and number of non-constant features: {order: array}.
        self.moments: dict[tuple[str, str, int], dict[int, Array]] = {}
        for (view, term), error in errors.items():
            for degree in range(term.degree + 1):
                index: Any = (slice(None), *[0] * (term.degree - degree), *[slice(1, None)] * degree)
                self.moments.setdefault((view, term.kernel, degree), {})[term.order] = error[index]

    def sums(self, view: str, gamma: Array, terms: Sequence[Term]) -> list[Array]:
        results = self.base.sums(view, gamma, terms)
        if view not in self.centres:
            return results
        change = gamma - self.centres[view]
        shift, slope = change[:, :, 0], change[:, :, 1:]

        @cache
        def moment(kernel: str, degree: int, order: int) -> Array | None:
            """The error in a derivative, carried along the shift of the constant; None if it was not measured."""
            known = self.moments.get((view, kernel, degree), {})
            if order > max(known, default=-2):
                return None
            result, lifted = 0.0 * known[max(known)], shift.reshape(*shift.shape, *[1] * degree)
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


class _Listener:
    """Passes calls through, and keeps the last predictor and all the terms asked of each view."""

    def __init__(self, base: RowSums) -> None:
        self.base, self.size = base, base.size
        self.centres: dict[str, Array] = {}
        self.terms: dict[str, set[Term]] = {}

    def sums(self, view: str, gamma: Array, terms: Sequence[Term]) -> list[Array]:
        self.centres[view] = gamma[0].copy()
        self.terms.setdefault(view, set()).update(terms)
        return self.base.sums(view, gamma, terms)


def _terms_to_scan(asked: set[Term], expand: bool) -> list[Term]:
    """What fixes the solution; the cumulant and the curvature only steer the search for it."""
    terms = {term for term in asked if term.order >= 0 and term.degree < 2}
    for kernel, _, degree in [term for term in terms if term.order == 0 and expand]:
        terms |= {Term(kernel, 1, degree + 1), Term(kernel, 2, degree)}
        terms |= {Term(kernel, 3, 0)} if degree else set()
    return sorted(term for term in terms if not any(t[:2] == term[:2] and t > term for t in terms))


class Expanded(Model):
    """Runs `model`, whose rows are the made-up patterns, against the true rows."""

    expanded = True

    def __init__(self, model: Glm) -> None:
        self.model, self.basis, self.description = model, model.basis, model.description
        self.work, self.entries = 3 * model.work, 3 * model.entries
        self.when_unconverged, self.scans = model.when_unconverged, 0

    def _listen(self, parameters: Array, predict: bool) -> _Listener:
        rows = self.model.rows
        self.model.rows = listener = _Listener(rows)
        self.model.touch(parameters)
        if predict:
            self.model.predict(parameters)
        self.model.rows = rows
        return listener

    def _advance(
        self, solution: Solution, left_out: Array, base: RowSums, expand: bool, predict: bool
    ) -> tuple[Solution, float]:
        """Scan at `solution`, correct `base`, and solve again. Also returns how far the solution moved."""
        heard = self._listen(solution.parameters, predict)
        requests = {view: (heard.centres[view], _terms_to_scan(terms, expand)) for view, terms in heard.terms.items()}
        errors = scan_kernels(self.basis.summary, self.model.family, requests)
        self.scans += 1
        for view, (gamma, terms) in requests.items():
            for term, believed in zip(terms, base.sums(view, gamma[None], terms)):
                errors[view, term] = errors[view, term] - believed[0]
        self.model.rows = Corrected(base, heard.centres, errors)
        solution = self.model.solve(solution.parameters, left_out)
        arrived = self._listen(solution.parameters, predict).centres
        return solution, max(self._distance(view, arrived[view], heard.centres[view]) for view in arrived)

    def _distance(self, view: str, gamma: Array, centre: Array) -> float:
        """Weighted by information, so that a cell drifting towards a mean of zero does not count."""
        variance = self.model.rows.sums("", gamma[None], [Term("mean", 1, 2)])[0][0]
        change = gamma - centre
        return math.sqrt(abs(np.einsum("ca,cab,cb->", change, variance, change) / variance[:, 0, 0].sum()))

    def fit(self) -> Solution:
        made_up = self.model.rows
        solution = self.model.solve(self.model.start(), FULL)
        expand = False
        with progress("Scanning rows") as advance:
            for _ in range(MOST_SCANS):
                solution, moved = self._advance(solution, FULL, made_up, expand, predict=expand)
                advance(1)
                if expand and moved < EXPANSION_RADIUS:
                    break
                expand = expand or moved < READY_TO_EXPAND or self.scans > 2
            else:
                solution.converged[:] = False
        return self.model.finish(solution, FULL)

    def refit(self, starts: Array, left_out: Array) -> Solution:
        return self.model.refit(starts, left_out)

    def rescan(self, starts: Array, left_out: Array) -> Solution:
        """Exact refit of one cluster's replicate."""
        expansion = self.model.rows
        solution = self.model.solve(starts, left_out)
        for scan in range(MOST_SCANS):
            # Far from the full fit, the curvature has to be measured afresh too.
            solution, moved = self._advance(solution, left_out, expansion, expand=scan > 1, predict=True)
            if moved < RESCAN_RADIUS:
                break
        else:
            solution.converged[:] = False
        solution = self.model.finish(solution, left_out)
        self.model.rows = expansion
        return solution

    def one_step(self, full: Array) -> tuple[Array, Array]:
        return self.model.one_step(full)

    def influence(self, full: Array, steps: Array) -> Array:
        return self.model.influence(full, steps)

    def truncation(self, full: Array, steps: Array) -> Array:
        overall, within = np.sqrt(self.model.squared_changes(full, steps))
        return within * (within + overall) + overall**3

    def tangent(self, full: Array) -> tuple[Array, Array]:
        return self.model.tangent(full)

    def components(self, full: Array) -> Components:
        return self.model.components(full)
