"""Nonlinear models on rows that never leave the engine.

A model is solved on a stand-in for the rows: made-up patterns with each cell's exact means and
covariances, plus a Taylor series of the difference between the true sums and the stand-in's, measured by
a scan. At the point of a scan the stand-in's equations are exact, so scanning again at each solution
leads to the exact fit, provided that each step is short enough for the series. Steps are therefore judged
on the true likelihood, and a fit that makes a bad one starts again by a slower route that cannot.
See "The expansion" in docs/mathematics.md.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.common.progress import progress
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.row_source import RowSource
from lcrt_std.models.base import FULL, NOBODY, Components, Model, Solution, Tangent, included
from lcrt_std.models.glm import Glm
from lcrt_std.models.numerics.by_cell import times_matrices
from lcrt_std.models.numerics.corrected import Asked, Corrected, Recorder, ScannedRows
from lcrt_std.models.numerics.parts import sums_in_parts
from lcrt_std.models.numerics.patterns import VARIANCE, Patterns, RowSums, mean_patterns

MOST_SCANS = 8
# How far a solution may lie from the last scan, as a root mean square change in the linear predictor.
LONGEST_STEP = 1.0
READY_TO_EXPAND = 0.05
EXPANSION_RADIUS = 2e-3
RESCAN_RADIUS = 1e-4
# A step this much shorter than the last, in which no row's predictor moved this far, needs no scan to confirm it.
FAST_SHRINKAGE, FARTHEST_ROW = 0.15, 0.3
# Steps that shrink by less than this are creeping, unless they are as short as the solver's own error.
SLOW_SHRINKAGE, NEGLIGIBLE_STEP = 0.5, 1e-6


@dataclass(frozen=True)
class _Scanned:
    """`model` stands on rows that were corrected at `centres`."""

    model: Glm
    centres: dict[str, Array]  # (cell, feature): each view's linear predictor


class _Step(NamedTuple):
    """A change in the linear predictor."""

    # Its root mean square, weighted by information so that a cell drifting to a mean of zero does not count.
    length: float
    # Bounds on it in any one row: all of it, and the part that the row does not share with its cell.
    farthest: float
    farthest_within: float

    def is_last(self, before: float, is_full: bool) -> bool:
        """Whether the solution that it led to can be trusted, given the length of the step `before`."""
        radius, shrinkage = EXPANSION_RADIUS if is_full else RESCAN_RADIUS, self.length / (before + 1e-300)
        # One row with an extreme covariate can keep every step short, however far away the solution is.
        if not (self.length < radius and self.farthest_within < FARTHEST_ROW):
            return False
        if is_full and shrinkage < FAST_SHRINKAGE and self.farthest < FARTHEST_ROW:
            return True
        is_creeping = shrinkage > SLOW_SHRINKAGE and self.length > NEGLIGIBLE_STEP
        return self.length * shrinkage < radius / 50 and not is_creeping


@contextmanager
def _trying() -> Iterator[None]:
    """Far from its centre a series can overflow or turn singular, which only means that this route has failed."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        yield


def _terms_to_scan(asked: set[KernelSum], expand: bool) -> list[KernelSum]:
    """What fixes the solution, and the cumulant that judges it. With `expand`, the derivatives of the series too."""
    terms = {term for term in asked if term.degree < 2}
    if expand:
        for kernel, _, degree in [term for term in terms if term.order == 0]:
            terms |= {KernelSum(kernel, 1, degree + 1), KernelSum(kernel, 2, degree)}
            if degree > 0:
                terms.add(KernelSum(kernel, 3, 0))
    # Feature 0 is the constant, so a sum contains those of the same kernel and order with a lower degree.
    return sorted(term for term in terms if not any(other[:2] == term[:2] and other > term for other in terms))


class Expanded(Model):
    """Runs `model`, whose rows are the made-up patterns, against the true rows."""

    expanded = True

    def __init__(self, model: Glm, source: RowSource) -> None:
        self.model, self.basis, self.description = model, model.basis, model.description
        self.work, self.entries = 3 * model.work, 3 * model.entries
        self.when_unconverged = model.when_unconverged
        self.source = source
        self.true_rows = ScannedRows(source, model.family, int(model.basis.matrix.cells.rows.sum()))
        # (1, column): the whole trial's independence fit to the true rows, if it was needed. It starts the replicates'.
        self.independent: Array | None = None
        # (cell, feature): with that fit, the features' means weighted by information. The series is then about those.
        self.pivots: Array | None = None

    def fit(self) -> Solution:
        """From here on, `model` stands on the expansion around the full fit."""
        found = None
        with _trying():
            start = self.model.solve(self.model.start(), FULL)
            # A compiled scan costs little more with the series than without, and the first may then be the only one.
            found = self._iterate(self.model, self.model.rows, start, FULL, 0 if self.source.is_compiled else 3)
        scanned, solution = found or self._solve_cautiously(None, FULL)
        self.model = scanned.model
        return self.model.finish(solution, FULL)

    def refit(self, starts: Array, left_out: Array) -> Solution:
        with _trying():
            return self.model.refit(starts, left_out)
        unknown = np.full((len(starts), 1, self.basis.matrix.states, len(self.basis.people)), np.nan)
        return Solution(starts, np.zeros(len(starts), bool), np.zeros(len(starts), int), unknown)

    def rescan(self, starts: Array, left_out: Array) -> Solution:
        found = None
        with _trying():
            model = self.model.on(self.model.rows)
            found = self._iterate(model, model.rows, model.solve(starts, left_out), left_out, first_expansion=2)
        scanned, solution = found or self._solve_cautiously(starts, left_out)
        return scanned.model.finish(solution, left_out)

    def _iterate(
        self, model: Glm, base: RowSums, solution: Solution, left_out: Array, first_expansion: int
    ) -> tuple[_Scanned, Solution] | None:
        """Scan at the solution and solve again, until it stays put. None once a step goes wrong.

        The scans before number `first_expansion` are cheaper, as they take the curvature from `base`.
        """
        is_full = left_out[0] == NOBODY
        value, moved, expand = math.inf, math.inf, False
        with progress("Scanning rows") as advance:
            for scan in range(MOST_SCANS):
                if not solution.converged.all() or not np.isfinite(solution.parameters).all():
                    return None
                expand = expand or scan >= first_expansion or (is_full and moved < READY_TO_EXPAND)
                predict = expand or not is_full
                recorded = self._record(model, solution.parameters, left_out, predict)
                # A wide model's last series is large, so it goes before the next is measured.
                model, scanned = model.on(base), None
                scanned = self._scan(model, base, recorded, expand)
                advance(1)
                model, previous = scanned.model, value
                value = model.objective(solution.parameters, left_out)
                # After a short step the difference is lost in the rounding of the sums.
                if moved > READY_TO_EXPAND and not value <= previous:
                    return None
                solution = model.solve(solution.parameters, left_out)
                step = self._step(scanned, solution.parameters, left_out, predict)
                if not step.length < LONGEST_STEP:
                    return None
                if predict and solution.converged.all() and step.is_last(moved, is_full):
                    return scanned, solution
                moved = step.length
        return None

    def _solve_cautiously(self, near: Array | None, left_out: Array) -> tuple[_Scanned, Solution]:
        """Newton's method on the true rows gives the independence fit. A model with correlation is expanded from
        there, and if that fails too it is solved on the true rows itself.

        The stand-in is now each cell's mean alone, since the made-up patterns have proved unlike the rows.
        """
        basis, family = self.basis, self.model.family
        base = Patterns(mean_patterns(basis.matrix), family, len(basis.people))
        independent = Glm(basis, family, self.true_rows)
        solution = independent.solve(independent.start() if self.independent is None else self.independent, left_out)
        if left_out[0] == NOBODY:
            self.independent = solution.parameters
            information = np.vstack([variance[0, :, 0] for _, variance in independent.curvatures(solution.parameters)])
            self.pivots = ratio(information, information[:, :1])
            self.pivots[:, 0] = 0
        model = self.model.on(base, warm=False)
        if model.has_correlation:
            starts = model.start_from(solution.parameters)
            if near is not None:
                starts = np.column_stack([solution.parameters, near[:, basis.size :]])
            with _trying():
                recorded = self._record(independent.on(base), solution.parameters, left_out, False)
                expanded = self._scan(model, base, recorded, True).model
                if found := self._iterate(expanded, base, expanded.solve(starts, left_out), left_out, 0):
                    return found
            model = model.on(self.true_rows)
            solution = model.solve(starts, left_out)
        return self._scan(model, base, self._record(model, solution.parameters, left_out, True), True), solution

    def _record(self, model: Glm, parameters: Array, left_out: Array, predict: bool) -> Asked:
        recorder = Recorder(model.rows)
        model.on(recorder).evaluate_equations(parameters)
        if predict:
            model.on(recorder).predict(parameters, left_out)
        return recorder.asked

    def _scan(self, model: Glm, base: RowSums, recorded: Asked, expand: bool) -> _Scanned:
        """Measure the true sums that were `recorded`, and put `model` on `base` corrected to agree with them."""
        requests = {
            view: (recorded.centres[view], _terms_to_scan(terms, expand)) for view, terms in recorded.terms.items()
        }
        errors = self.source.kernel_sums(model.family, requests)
        for view, (gamma, terms) in requests.items():
            for part, sums in sums_in_parts(base, self.basis, view, gamma[None], terms):
                for term, approximate in zip(terms, sums):
                    errors[view, term][part.cells] -= approximate[0]
        return _Scanned(
            model.on(Corrected(base, model.family, recorded.centres, errors, self.pivots)), recorded.centres
        )

    def _step(self, scanned: _Scanned, parameters: Array, left_out: Array, predict: bool) -> _Step:
        """From the scan's centres."""
        used = np.repeat(included(left_out, self.basis.clusters)[0], self.basis.periods) > 0
        arrived = self._record(scanned.model, parameters, left_out, predict).centres
        # (view, cell, feature)
        changes = np.stack([arrived[view] - centre for view, centre in scanned.centres.items()])
        squares, weight = np.zeros(len(changes)), 0.0
        # The information is the stand-in's, unless the scan measured it.
        parts = sums_in_parts(scanned.model.rows, self.basis, "fit", scanned.centres["fit"][None], [VARIANCE])
        for part, (information,) in parts:
            own, information = changes[:, part.cells], information[0]
            squares += (times_matrices(own, information) * own)[:, used[part.cells]].sum(axis=(1, 2))
            weight += information[used[part.cells], 0, 0].sum()
        slopes, scatter = changes[:, :, 1:], self.basis.matrix.scatter[:, :-1, :-1]
        within = np.sqrt(np.abs((times_matrices(slopes, scatter) * slopes)[:, used].sum(axis=2)))
        length, farthest = np.sqrt(np.abs(squares / weight).max()), (np.abs(changes[:, used, 0]) + within).max()
        return _Step(length, farthest, within.max())

    def one_step(self, full: Array) -> tuple[Array, Array]:
        return self.model.one_step(full)

    def influence(self, full: Array, steps: Array) -> Array:
        return self.model.influence(full, steps)

    def truncation(self, full: Array, steps: Array) -> Array:
        overall, within = np.sqrt(self.model.squared_changes(full, steps))
        return within * (within + overall) + overall**3

    def tangent(self, full: Array) -> Tangent:
        return self.model.tangent(full)

    def components(self, full: Array) -> Components:
        return self.model.components(full)
