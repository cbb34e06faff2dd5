"""Logistic and Poisson regression, and what the other nonlinear models inherit from them.

See "Nonlinear links" in docs/mathematics.md. `gamma` (fit, cell, feature) is each cell's linear predictor.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.families import Family
from lcrt_std.models.base import FULL, Model, Solution, Tangent, included, total
from lcrt_std.models.numerics.basis import Basis, pin_penalty
from lcrt_std.models.numerics.by_cell import FEW_FEATURES, empty_by_cell
from lcrt_std.models.numerics.cluster_effects import averaged_predictors
from lcrt_std.models.numerics.normal import NormalRows
from lcrt_std.models.numerics.optimize import minimize, solve
from lcrt_std.models.numerics.parts import sums_in_parts
from lcrt_std.models.numerics.patterns import CUMULANT, MEAN, VARIANCE, RowSums

# Less information than this in some direction means that a coefficient has run off to infinity.
SEPARATED = 1e-5
DIFFERENCE_STEP = 1e-6


class Glm(Model):
    has_correlation = False

    def __init__(self, basis: Basis, family: Family, rows: RowSums) -> None:
        self.basis, self.family, self.rows = basis, family, rows
        self.description = f"{family.model_name} regression (independence GEE)"
        matrix = basis.matrix
        # (cell, feature): the outcome times each centred feature
        self.outcome_sums = empty_by_cell(1, len(basis.people), basis.features)[0]
        self.outcome_sums[:, 0] = basis.people * matrix.cells.outcome.ravel()
        self.outcome_sums[:, 1:] = matrix.scatter[:, : basis.features - 1, -1]
        self.entries = len(basis.people) * (basis.size + basis.features**2) + basis.clusters * basis.size**2
        self.work = 4 * (20 * rows.size + 5 * self.entries)
        # With many features, a stand-in's Hessian costs several times its gradient, so the first is used again.
        self.reuses_hessian = isinstance(rows, NormalRows) and basis.features > FEW_FEATURES
        self.hessian: Array | None = None  # (1, column, column): the whole trial's, near the solution
        # By the coefficients: what `squared_changes` measures steps with.
        self.metrics: dict[bytes, list[tuple[Array, Array | None]]] = {}

    def on(self, rows: RowSums, warm: bool = True) -> Self:
        """The same model on other sums of the same rows. Unless `warm`, it forgets where it last was."""
        other = copy.copy(self)
        other.rows, other.metrics = rows, {}
        other.reuses_hessian = self.reuses_hessian and warm
        return other

    def fit(self) -> Solution:
        return self.finish(self.solve(self.start(), FULL), FULL)

    def refit(self, starts: Array, left_out: Array) -> Solution:
        return self.finish(self.solve(starts, left_out), left_out)

    def start(self) -> Array:
        """Least squares on the link of the cell means, shrunk off 0 and 1."""
        basis, people = self.basis, self.basis.people
        eta = self.family.link((self.outcome_sums[:, 0] + 0.5) / (people + 1))
        eta -= basis.combined(basis.offset[:, None])[:, 0]
        return (people * eta @ basis.means[:, :-1] / basis.unit**2)[None]

    def start_from(self, coefficients: Array) -> Array:
        """Starting values of all the parameters, given the independence fit."""
        return coefficients

    def objective(self, parameters: Array, left_out: Array) -> float:
        """What one fit minimises."""
        return float(total(self.negative_log_likelihood(parameters)[0], left_out)[0])

    def solve(self, start: Array, left_out: Array) -> Solution:
        pinned = self.basis.pinned(left_out)

        def objective(points: Array, fits: Array, with_hessians: bool = True) -> tuple[Array, Array, Array | None]:
            values, gradients, hessians = self.negative_log_likelihood(
                points, left_out[fits] if with_hessians else None
            )
            values, gradients = total(values, left_out[fits]), total(gradients, left_out[fits])
            penalty, penalty_gradient = pin_penalty(pinned[fits], points)
            return values + penalty, gradients + penalty_gradient, None if hessians is None else hessians + pinned[fits]

        if not self.reuses_hessian:
            return minimize(objective, start, 1e-9, longest=5.0)
        if self.hessian is not None and not pinned.any():
            hessians = np.repeat(self.hessian, len(start), axis=0)
            solution = minimize(partial(objective, with_hessians=False), start, 1e-10, 5.0, hessians, most=20)
            if solution.converged.all():
                return solution
        solution = minimize(objective, start, 1e-9, longest=5.0)
        self.hessian = self.information(solution.parameters[:1], FULL)
        return solution

    def negative_log_likelihood(
        self, coefficients: Array, left_out: Array | None = None
    ) -> tuple[Array, Array, Array | None]:
        """Its values (fit, cluster) and gradients (fit, cluster, column). Given who is `left_out`, its Hessians too."""
        basis, fits = self.basis, len(coefficients)
        gamma, terms = basis.predictor(coefficients), [CUMULANT, MEAN] + ([] if left_out is None else [VARIANCE])
        values, means = -np.einsum("rca,ca->rc", gamma, self.outcome_sums), np.empty_like(gamma)
        hessians = None if left_out is None else np.zeros((fits, basis.size, basis.size))
        for part, (cumulant, mean, *variance) in sums_in_parts(self.rows, basis, "fit", gamma, terms):
            values[:, part.cells] += cumulant
            means[:, part.cells] = mean
            if left_out is not None:
                hessians += self._information_in(part, variance[0], left_out)
        by_cluster = values.reshape(fits, basis.clusters, -1).sum(axis=2)
        return by_cluster, basis.cluster_columns(means - self.outcome_sums), hessians

    def information(self, coefficients: Array, left_out: Array) -> Array:
        """(fit, column, column)"""
        return np.sum([self._information_in(*part, left_out) for part in self.curvatures(coefficients)], axis=0)

    def _information_in(self, part: Basis, variance: Array, left_out: Array) -> Array:
        """The left-out clusters' part of `variance` is set to zero, since a copy of it would be large."""
        variance[np.repeat(included(left_out, self.basis.clusters)[:, part.members], part.periods, axis=1) == 0] = 0
        return part.total_products(variance)

    def evaluate_equations(self, parameters: Array) -> None:
        """Evaluate the equations once, so that a `Recorder` sees which sums they read."""
        self.negative_log_likelihood(parameters)

    def finish(self, solution: Solution, left_out: Array) -> Solution:
        information = self.information(solution.parameters[:, : self.basis.size], left_out)
        spectrum = np.linalg.eigvalsh(information + self.basis.pinned(left_out))
        solution.flags["separation"] = spectrum[:, 0] < SEPARATED + 1e-13 * spectrum[:, -1]
        solution.predictions = self.predict(solution.parameters, left_out)
        return solution

    def curvatures(self, coefficients: Array) -> Iterator[tuple[Basis, Array]]:
        """A few clusters at a time, with the information in each of their cells (fit, cell, feature, feature)."""
        gamma = self.with_effects(self.basis.predictor(coefficients))
        return ((part, sums[0]) for part, sums in sums_in_parts(self.rows, self.basis, "fit", gamma, [VARIANCE]))

    def with_effects(self, gamma: Array) -> Array:
        """The predictor at which the information is measured, given its fixed part. It may change `gamma`."""
        return gamma

    def one_step(self, full: Array) -> tuple[Array, Array]:
        gradients, everyone = self.negative_log_likelihood(full[None])[1], np.arange(self.basis.clusters)
        own = np.hstack([part.cluster_products(variance) for part, variance in self.curvatures(full[None])])
        return full - solve(total(own, everyone), total(gradients, everyone)), np.zeros(len(everyone), bool)

    def squared_changes(self, full: Array, steps: Array) -> tuple[Array, Array]:
        """Each step's mean squared change of the linear predictor, and the part of it within cells.

        Weighted by information, so that a coefficient drifting to infinity does not count.
        """
        steps = steps[:, : self.basis.size]

        def squares(everywhere: Array, by_cluster: Array | None) -> Array:
            # A column that only the left-out cluster has is set to zero, which changes nobody else's predictor.
            own = 0 if by_cluster is None else np.einsum("ia,iab,ib->i", steps, by_cluster, steps)
            return np.abs((steps @ everywhere * steps).sum(axis=1) - own)

        overall, within = self._metrics(full[: self.basis.size])
        return squares(*overall), squares(*within)

    def _metrics(self, coefficients: Array) -> list[tuple[Array, Array | None]]:
        """The mean information, overall and within cells: in all, and by cluster if any is pinned."""
        if (key := coefficients.tobytes()) not in self.metrics:
            basis, weight = self.basis, 0.0
            everywhere = np.zeros((2, basis.size, basis.size))
            by_cluster = np.zeros((2, basis.clusters if basis.pins else 0, basis.size, basis.size))
            for part, variance in self.curvatures(coefficients[None]):
                weight += variance[:, :, 0, 0].sum()
                for kind in range(2):
                    everywhere[kind] += part.total_products(variance)[0]
                    if basis.pins:
                        by_cluster[kind, part.members] = part.cluster_products(variance)[0]
                    variance[:, :, 0, :] = variance[:, :, :, 0] = 0
            by_cluster /= weight
            self.metrics = {key: [(x / weight, own if basis.pins else None) for x, own in zip(everywhere, by_cluster)]}
        return self.metrics[key]

    def influence(self, full: Array, steps: Array) -> Array:
        return self.squared_changes(full, steps)[0] + (steps[:, self.basis.size :] ** 2).sum(axis=1)

    def predict(self, parameters: Array, left_out: Array) -> Array:
        basis = self.basis
        coefficients, others = parameters[:, : basis.size], parameters[:, basis.size :]
        if (effects := basis.matrix.cluster_effects) is None:
            predictors = [basis.predictor(coefficients, state) for state in range(basis.matrix.states)]
        else:
            predictors = averaged_predictors(basis, effects, self.family, coefficients, left_out)
        return np.stack([self.marginal_mean(state, gamma, others) for state, gamma in enumerate(predictors)], axis=2)

    def marginal_mean(self, state: int, gamma: Array, others: Array, as_slopes: bool = False) -> Array:
        """(fit, weighting, cell), given the linear predictor and the parameters after the coefficients.

        `as_slopes` gives its derivatives in `gamma` instead, along a last axis of features.
        """
        return self.mean(f"state {state}", gamma, as_slopes)

    def mean(self, view: str, gamma: Array, as_slopes: bool) -> Array:
        """As `marginal_mean`, for the mean of the inverse link over each cell's people."""
        weight = self.basis.matrix.weight
        counts = {"mean": self.basis.people}
        if weight is not None:
            counts["weighted_mean"] = weight if len(self.basis.within) else self.basis.people
        sums = self.rows.sums(view, gamma, [KernelSum(kernel, int(as_slopes), int(as_slopes)) for kernel in counts])
        return np.stack([ratio(x, n[:, None] if as_slopes else n) for x, n in zip(sums, counts.values())], axis=1)

    def tangent(self, full: Array) -> Tangent:
        """Its quantities are the coefficients of a period's monomials, and the parameters after the coefficients."""
        basis, others = self.basis, full[None, self.basis.size :]
        count = basis.in_period.shape[1]
        centres = np.empty((1 if basis.matrix.weight is None else 2, basis.matrix.states, len(basis.people)))
        gradients = np.empty((*centres.shape, count + others.size))
        for state in range(basis.matrix.states):
            gamma = basis.predictor(full[None, : basis.size], state)
            centres[:, state] = self.marginal_mean(state, gamma, others)[0]
            for weighting, slopes in enumerate(self.marginal_mean(state, gamma, others, as_slopes=True)[0]):
                gradients[weighting, state, :, :count] = basis.cell_monomials(state, slopes)
            for at, step in enumerate(DIFFERENCE_STEP * np.eye(others.size), count):
                moved = self.marginal_mean(state, gamma, others + step)[0]
                gradients[:, state, :, at] = (moved - centres[:, state]) / DIFFERENCE_STEP
        quantities = np.zeros((basis.periods, count + others.size, len(full)))
        quantities[:, :count, : basis.size] = basis.transform[basis.in_period, :-1]
        quantities[:, count:, basis.size :] = np.eye(others.size)
        return Tangent(centres, gradients, quantities)
