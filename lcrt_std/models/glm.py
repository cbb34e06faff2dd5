"""Logistic and Poisson regression, and what the other nonlinear models inherit from them.

See "Nonlinear links" in docs/mathematics.md. `gamma` (fit, cell, feature) is each cell's linear predictor.
"""

import copy
from functools import partial
from typing import Any, Self

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.families import Family
from lcrt_std.models.base import FULL, Model, Solution, included, total
from lcrt_std.models.numerics.basis import Basis, pin_penalty
from lcrt_std.models.numerics.cluster_effects import averaged_predictors
from lcrt_std.models.numerics.normal import NormalRows
from lcrt_std.models.numerics.optimize import minimize, solve
from lcrt_std.models.numerics.patterns import CUMULANT, MEAN, VARIANCE, RowSums

# Less information than this in some direction means that a coefficient has run off to infinity.
SEPARATED = 1e-5
DIFFERENCE_STEP = 1e-6
# With more features, a stand-in's Hessian costs several times its gradient, and is not found again at each step.
MANY_FEATURES = 10


class Glm(Model):
    has_correlation = False

    def __init__(self, basis: Basis, family: Family, rows: RowSums) -> None:
        self.basis, self.family, self.rows = basis, family, rows
        self.description = f"{family.model_name} regression (independence GEE)"
        matrix = basis.matrix
        # (cell, feature): the outcome times each centred feature
        self.outcome_sums = np.zeros((len(basis.people), basis.features))
        self.outcome_sums[:, 0] = basis.people * matrix.cells.outcome.ravel()
        self.outcome_sums[:, 1:] = matrix.scatter[:, : basis.features - 1, -1]
        self.entries = len(basis.people) * (basis.size + basis.features**2) + basis.clusters * basis.size**2
        self.work = 4 * (20 * rows.size + 5 * self.entries)
        self.reuses_hessian = isinstance(rows, NormalRows) and basis.features > MANY_FEATURES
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
        eta -= basis.observed_monomials @ basis.offset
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
            values, gradients, variance = self.negative_log_likelihood(points, with_hessians)
            values, gradients = total(values, left_out[fits]), total(gradients, left_out[fits])
            hessians = None if variance is None else self.information(variance, left_out[fits]) + pinned[fits]
            penalty, penalty_gradient = pin_penalty(pinned[fits], points)
            return values + penalty, gradients + penalty_gradient, hessians

        if not self.reuses_hessian:
            return minimize(objective, start, 1e-9, longest=5.0)
        if self.hessian is not None and not pinned.any():
            hessians = np.repeat(self.hessian, len(start), axis=0)
            solution = minimize(partial(objective, with_hessians=False), start, 1e-10, 5.0, hessians, most=20)
            if solution.converged.all():
                return solution
        solution = minimize(objective, start, 1e-9, longest=5.0)
        self.hessian = self.information(self.curvature_at(self.basis.predictor(solution.parameters[:1])), FULL)
        return solution

    def negative_log_likelihood(self, coefficients: Array, with_variance: bool = False) -> tuple[Array, Array, Any]:
        """Its values (fit, cluster) and gradients (fit, cluster, column), and the cells' sums that give its Hessian."""
        basis = self.basis
        gamma = basis.predictor(coefficients)
        cumulant, mean, *variance = self.rows.sums(
            "fit", gamma, [CUMULANT, MEAN, VARIANCE][: 3 if with_variance else 2]
        )
        values = cumulant - (gamma * self.outcome_sums).sum(axis=2)
        return (
            values.reshape(len(gamma), basis.clusters, -1).sum(axis=2),
            basis.cluster_columns(mean - self.outcome_sums),
            variance[0] if variance else None,
        )

    def information(self, variance: Array, left_out: Array) -> Array:
        """The left-out clusters' part of `variance` is set to zero, since a copy of it would be large."""
        variance[np.repeat(included(left_out, self.basis.clusters), self.basis.periods, axis=1) == 0] = 0
        return self.basis.total_products(variance)

    def evaluate_equations(self, parameters: Array) -> None:
        """Evaluate the equations once, so that a `Recorder` sees which sums they read."""
        self.negative_log_likelihood(parameters)

    def finish(self, solution: Solution, left_out: Array) -> Solution:
        gamma = self.basis.predictor(solution.parameters[:, : self.basis.size])
        information = self.information(self.curvature_at(gamma), left_out) + self.basis.pinned(left_out)
        spectrum = np.linalg.eigvalsh(information)
        solution.flags["separation"] = spectrum[:, 0] < SEPARATED + 1e-13 * spectrum[:, -1]
        solution.predictions = self.predict(solution.parameters, left_out)
        return solution

    def curvature_at(self, gamma: Array) -> Array:
        """(fit, cell, feature, feature): the information in each cell, given the fixed part of the predictor."""
        return self.rows.sums("fit", gamma, [VARIANCE])[0]

    def one_step(self, full: Array) -> tuple[Array, Array]:
        _, gradients, variance = self.negative_log_likelihood(full[None], with_variance=True)
        everyone = np.arange(self.basis.clusters)
        steps = solve(total(self.basis.cluster_products(variance), everyone), total(gradients, everyone))
        return full - steps, np.zeros(len(everyone), bool)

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
            basis, found = self.basis, []
            variance = self.curvature_at(basis.predictor(coefficients[None]))
            variance /= variance[:, :, 0, 0].sum()
            for _ in ("overall", "within"):
                found.append(
                    (basis.total_products(variance)[0], basis.cluster_products(variance)[0] if basis.pins else None)
                )
                variance[:, :, 0, :] = variance[:, :, :, 0] = 0
            self.metrics = {key: found}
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

    def marginal_mean(self, state: int, gamma: Array, others: Array) -> Array:
        """(fit, weighting, cell), given the linear predictor and the parameters after the coefficients."""
        return self.mean(f"state {state}", gamma)

    def mean(self, view: str, gamma: Array) -> Array:
        """(fit, weighting, cell): the mean of the inverse link over each cell's people."""
        weight = self.basis.matrix.weight
        counts = {"mean": self.basis.people}
        if weight is not None:
            counts["weighted_mean"] = weight if len(self.basis.within) else self.basis.people
        sums = self.rows.sums(view, gamma, [KernelSum(kernel, 0, 0) for kernel in counts])
        return np.stack([ratio(value, count) for value, count in zip(sums, counts.values())], axis=1)

    def tangent(self, full: Array) -> tuple[Array, Array]:
        centres, gradients = zip(*(self._tangent_under(state, full) for state in range(self.basis.matrix.states)))
        return np.stack(centres, axis=1), np.stack(gradients, axis=1)

    def _tangent_under(self, state: int, full: Array) -> tuple[Array, Array]:
        """By differences in each cell's predictor, which has fewer parts than the model has coefficients."""
        basis, features = self.basis, self.basis.features
        gamma, others = basis.predictor(full[None, : basis.size], state), full[None, basis.size :]
        centre = self.marginal_mean(state, gamma, others)[0]
        increments = DIFFERENCE_STEP * np.diag(np.append(1 / basis.feature_spread, np.ones(others.shape[1])))
        moved = [self.marginal_mean(state, gamma + step[:features], others + step[features:])[0] for step in increments]
        slopes = (np.stack(moved, axis=-1) - centre[..., None]) / increments.diagonal()
        in_columns = basis.cell_columns(slopes[..., :features], state)
        return centre, np.concatenate([in_columns, slopes[..., features:]], axis=-1)
