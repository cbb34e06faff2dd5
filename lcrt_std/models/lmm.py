"""Linear mixed models, by the profiled REML or ML criterion of the cells' sums.

See "Linear mixed models" in docs/mathematics.md. `t` (fit, parameter) holds the variance parameters.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.errors import ModelError
from lcrt_std.models.base import FULL, NOBODY, Components, Model, Solution, included, total
from lcrt_std.models.linear import regress
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.fits import best_fit
from lcrt_std.models.numerics.nested import NestedCells
from lcrt_std.models.numerics.optimize import Stencil, minimize, positive_definite, solve
from lcrt_std.models.numerics.persons import PersonHistories, PersonIntercepts, Weighted, independent
from lcrt_std.models.numerics.random_effects import RandomEffects

# Curvature under this is a parameter that the data do not inform, such as the decay of a zero variance.
FLAT = 1e-4


def _degrees_of_freedom(basis: Basis, reml: bool) -> Array:
    """The observations without each cluster and then with all, less for REML the columns that each fit keeps."""
    observations = basis.matrix.cells.rows if len(basis.within) else basis.people.reshape(basis.clusters, -1)
    by_cluster = observations.sum(axis=1)
    df = np.append(by_cluster.sum() - by_cluster, by_cluster.sum())
    if reml:
        df -= basis.size
        for cluster, rows in basis.pins.items():
            df[cluster] += len(rows)
    return df


class Lmm(Model):
    def __init__(
        self, basis: Basis, random: RandomEffects, persons: PersonIntercepts | PersonHistories | None, reml: bool
    ) -> None:
        self.basis, self.random, self.persons, self.reml = basis, random, persons, reml
        self.description = f"linear mixed model ({'REML' if reml else 'ML'}) with random {random.describe()}"
        self.nested = NestedCells(basis, random) if random.is_nested and persons is None else None
        self.recent: dict[bytes, Weighted] = {}
        self.stencil = Stencil(random.size)
        self.df = _degrees_of_freedom(basis, reml)  # (cluster + 1,): each replicate's, then the whole trial's
        if self.df.min() <= 0:
            raise ModelError("The model has as many columns as there are observations; use fewer terms.")
        person_entries, person_work = (persons.entries, persons.work) if persons else (0, 0)
        self.entries = len(basis.people) * (basis.periods + 2 * basis.size) + person_entries
        algebra = len(basis.people) * (basis.size + basis.periods * (1 if self.nested else 6)) ** 2
        self.work = 4 * len(self.stencil.offsets) * (algebra / 4 + 4 * self.entries + person_work)

    @cached_property
    def base(self) -> Weighted:
        return independent(self.basis)

    def _woodbury_terms(self, t: Array) -> tuple[Array, Weighted, Array]:
        """For each cluster: log det V, the cross-products under S, and each column's predicted effects K Z'S^-1 X.

        The cross-products under the full covariance V are gram - cross' @ effects.
        """
        if self.persons:
            covariance = self.random.covariance(t, of_person=True)[:, 0]
            # Most points of a stencil share the person's parameters with another.
            if (key := covariance.tobytes()) not in self.recent:
                self.recent = dict(list(self.recent.items())[-2:]) | {key: self.persons.weighted(covariance)}
        weighted = self.recent[key] if self.persons else self.base
        posterior, log_det = self.random.posterior(t, weighted.periods)
        return log_det + weighted.log_det, weighted, posterior @ weighted.cross

    def _totals(self, t: Array, left_out: Array) -> tuple[Array, Array]:
        """Over each fit's clusters: log det V (fit,), and the cross-products under V (fit, column + 1, column + 1)."""
        size = self.basis.size + 1
        log_dets, grams = np.empty(len(t)), np.empty((len(t), size, size))
        totals = self.nested.totals if self.nested else self._general_totals
        for part in batches(len(t), self.nested.entries if self.nested else 16 * self.entries):
            log_dets[part], grams[part] = totals(t[part], left_out[part])
        return log_dets, self._with_pins(grams, left_out)

    def _general_totals(self, t: Array, left_out: Array) -> tuple[Array, Array]:
        size = self.basis.size + 1
        log_det, weighted, effects = self._woodbury_terms(t)
        replicates = np.flatnonzero(left_out != NOBODY)
        effects[replicates, left_out[replicates]] = 0
        explained = weighted.cross.reshape(len(weighted.cross), -1, size).mT @ effects.reshape(len(effects), -1, size)
        log_dets = (log_det * included(left_out, self.basis.clusters)).sum(axis=1)
        return log_dets, total(weighted.gram, left_out) - explained

    def _with_pins(self, grams: Array, left_out: Array) -> Array:
        return grams + self.basis.pinned(left_out, shifted=True) if self.basis.pins else grams

    def _criterion(self, log_dets: Array, grams: Array, left_out: Array) -> Array:
        """Minus the log-likelihood, up to a constant; infinite where rounding has won."""
        try:
            roots = np.linalg.cholesky(grams).diagonal(0, 1, 2)
        except np.linalg.LinAlgError:
            if len(grams) == 1:
                return np.array([np.inf])
            return np.concatenate(
                [self._criterion(*one) for one in zip(log_dets[:, None], grams[:, None], left_out[:, None])]
            )
        return self._of_parts(log_dets, 2 * np.log(roots[:, :-1]).sum(axis=1), roots[:, -1] ** 2, left_out)

    def _of_parts(self, log_dets: Array, fixed: Array, squares: Array, left_out: Array) -> Array:
        """The criterion, from log det V, log det X'V^-1 X and the residual sum of squares."""
        return (log_dets + fixed * self.reml + self.df[left_out] * np.log(squares / self.basis.residual_squares)) / 2

    def _solve(self, start: Array, left_out: Array) -> tuple[Solution, Array]:
        def objective(t: Array, fits: Array) -> tuple[Array, Array, Array]:
            points = (t[:, None] + self.stencil.offsets).reshape(-1, self.random.size)
            repeated = np.repeat(left_out[fits], len(self.stencil.offsets))
            values = self._criterion(*self._totals(points, repeated), repeated).reshape(len(t), -1)
            usable: Any = np.isfinite(values).all(axis=1)
            gradients, hessians = self.stencil.derivatives(np.where(usable[:, None], values, 0))
            return np.where(usable, values[:, 0], np.inf), gradients, positive_definite(hessians, FLAT)

        solution = minimize(objective, start, 1e-8 + 1e-14 * self.df[NOBODY], longest=1.0)
        log_dets, grams = self._totals(solution.parameters, left_out)
        solution.parameters = np.column_stack([regress(grams, self.basis), solution.parameters])
        return solution, self._criterion(log_dets, grams, left_out)

    def fit(self) -> Solution:
        # The best of a few sizes of the variances saves Newton steps, each of which costs as much as they all do.
        candidates = np.stack([self.random.starts(size) for size in (0.5, 1.5, 2.5, 4.0)], axis=1)
        whole = np.repeat(FULL, candidates.size // self.random.size)
        values = self._criterion(*self._totals(candidates.reshape(len(whole), -1), whole), whole)
        starts = candidates[np.arange(len(candidates)), values.reshape(len(candidates), -1).argmin(axis=1)]
        tried, values = self._solve(starts, np.repeat(FULL, len(starts)))
        best = [best_fit(values, tried.converged)]
        return Solution(tried.parameters[best], tried.converged[best], tried.iterations[best])

    def refit(self, starts: Array, left_out: Array) -> Solution:
        return self._solve(self.random.off_boundary(starts[:, self.basis.size :]), left_out)[0]

    def _replicates_at(self, points: Array) -> tuple[Array, Array]:
        """By subtraction, the criterion (replicate, point) and the coefficients (replicate, column, point)."""
        everyone, size = np.arange(self.basis.clusters), self.basis.size
        totals = self._totals(points, FULL.repeat(len(points)))
        if self.nested:
            log_dets, fixed, squares, coefficients = self.nested.without_each(points, *totals)
            with np.errstate(invalid="ignore", divide="ignore"):
                values = self._of_parts(log_dets, fixed, squares, everyone[:, None])
            return np.where(np.isfinite(values), values, np.inf), coefficients.mT
        values, coefficients = np.empty((len(everyone), len(points))), np.empty((len(everyone), size, len(points)))
        for at, (point, log_det_total, gram) in enumerate(zip(points, *totals)):
            log_det, weighted, effects = self._woodbury_terms(point[None])
            for part in batches(len(everyone), 16 * gram.size):
                own = weighted.gram[0, part] - weighted.cross[0, part].mT @ effects[0, part]
                grams = self._with_pins(gram - own, everyone[part])
                values[part, at] = self._criterion(log_det_total - log_det[0, part], grams, everyone[part])
                coefficients[part, :, at] = regress(grams, self.basis)
        return values, coefficients

    def one_step(self, full: Array) -> tuple[Array, Array]:
        """The minimum of the parabola through each replicate's criterion at one shared stencil."""
        t = full[self.basis.size :]
        values, coefficients = self._replicates_at(t + self.stencil.offsets)
        gradients, hessians = self.stencil.derivatives(np.nan_to_num(values, posinf=0))
        steps = -solve(positive_definite(hessians, FLAT), gradients)
        slopes, curvatures = self.stencil.derivatives(coefficients)
        moved = np.einsum("ipk,ik->ip", slopes + np.einsum("ipkl,il->ipk", curvatures, steps) / 2, steps)
        doubtful = (np.linalg.eigvalsh(hessians)[:, 0] < -100 * FLAT) | ~np.isfinite(values.sum(axis=1))
        return np.column_stack([coefficients[..., 0] + moved, t + steps]), doubtful

    def components(self, full: Array) -> Components:
        t = full[self.basis.size :]
        gram = self._totals(t[None], FULL)[1][0]
        residual = float(gram[-1, -1] - gram[-1, :-1] @ (full[: self.basis.size] - self.basis.least_squares))
        residual /= self.df[NOBODY]
        found = self.random.components(t, residual, residual)
        return replace(found, variances=found.variances | {"residual": float(residual)})
