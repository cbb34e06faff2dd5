"""Logistic and Poisson mixed models, by maximising the Laplace approximation in all parameters together.

See "The Laplace approximation" in docs/mathematics.md.
"""

from functools import reduce
from typing import Any, Self

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.families import LOGISTIC_VARIANCE, Family
from lcrt_std.models.base import FULL, Components, Solution, total
from lcrt_std.models.glm import Glm
from lcrt_std.models.numerics.basis import Basis, pin_penalty
from lcrt_std.models.numerics.corrected import Corrected
from lcrt_std.models.numerics.fits import best_fit
from lcrt_std.models.numerics.laplace import Block, Evaluation, cell_laplace
from lcrt_std.models.numerics.optimize import minimize, positive_definite, solve
from lcrt_std.models.numerics.patterns import RowSums
from lcrt_std.models.numerics.person_laplace import person_laplace
from lcrt_std.models.numerics.persons import PersonHistories
from lcrt_std.models.numerics.random_effects import RandomEffects

HESSIAN_STEP = 1e-5
FLAT = 1e-7
# Hessians from a point this near start the quasi-Newton steps as well as new ones would.
NEAR = 0.05
QUADRATURE_NODES = 40


class Glmm(Glm):
    has_correlation = True

    def __init__(
        self,
        basis: Basis,
        family: Family,
        rows: RowSums,
        random: RandomEffects,
        people: PersonHistories | None,
        marginal: str,
    ) -> None:
        super().__init__(basis, family, rows)
        self.random, self.people, self.marginal = random, people, marginal
        self.description = f"{family.model_name} mixed model (Laplace) with random {random.describe()}"
        self.entries += 4 * len(basis.people) * basis.periods + (3 * people.entries if people else 0)
        each_step = 20 * rows.size + len(basis.people) * basis.periods * (4 if random.is_nested else 30)
        self.work = 25 * (each_step + (10 * people.entries if people else 0))
        # Where the next evaluation starts: `Evaluation.modes` of one fit.
        self.modes: list[Array] | None = None
        # A point (parameter,), and the Hessians there (1, cluster, parameter, parameter).
        self.curvature: tuple[Array, Array] | None = None

    def on(self, rows: RowSums, warm: bool = True) -> Self:
        other = super().on(rows)
        if not warm:
            other.modes = other.curvature = None
        return other

    def evaluate(self, parameters: Array, modes: list[Array] | None = None, block: Block = None) -> Evaluation:
        modes = modes or self._last_modes(len(parameters))
        if self.people:
            return person_laplace(self.people, self.random, self.family, parameters, modes, block is not None)
        return cell_laplace(self.basis, self.random, self.rows, self.outcome_sums, parameters, modes, block)

    def _last_modes(self, fits: int) -> list[Array] | None:
        if not self.modes:
            return None
        return [np.repeat(part, fits, axis=0) for part in self.modes]

    def evaluate_equations(self, parameters: Array) -> None:
        self.evaluate(parameters)

    def hessians(self, point: Array, block: Block) -> Array:
        """(1, cluster, parameter, parameter), or their sum (1, 1, parameter, parameter) if the `block` is "total"."""
        # With person effects the exact block has no formula here, and is differenced like the rest.
        centre = self.evaluate(point[None], block=None if self.people and block == "exact" else block)
        self.modes = centre.modes
        hessians, first = centre.hessians, self.basis.size
        if hessians is None:
            hessians, first = np.zeros((self.basis.clusters, len(point), len(point))), 0
        moved = point + HESSIAN_STEP * np.eye(len(point))[first:]
        for part in batches(len(moved), self.entries):
            change = self.evaluate(moved[part]).gradients - centre.gradients
            change = change.sum(axis=1, keepdims=True) if block == "total" else change
            hessians[:, first:][:, part] = change.swapaxes(0, 1) / HESSIAN_STEP
        hessians[:, :first, first:] = hessians[:, first:, :first].mT
        differenced = hessians[:, first:, first:]
        hessians[:, first:, first:] = (differenced + differenced.mT) / 2
        return hessians[None]

    def start(self) -> Array:
        return self.start_from(super().solve(super().start(), FULL).parameters)

    def objective(self, parameters: Array, left_out: Array) -> float:
        return float(total(self.evaluate(parameters).values, left_out)[0])

    def with_effects(self, gamma: Array) -> Array:
        """An expansion holds only near its centre, which is at the random effects' modes."""
        if isinstance(self.rows, Corrected):
            gamma[:, :, 0] = self.rows.centres["fit"][:, 0]
        return gamma

    def start_from(self, coefficients: Array) -> Array:
        starts = self.random.starts()
        return np.column_stack([np.repeat(coefficients, len(starts), axis=0), starts])

    def solve(self, start: Array, left_out: Array) -> Solution:
        if len(start) > len(left_out):
            return self._solve_from_each(start, left_out)
        size = self.basis.size
        start = np.column_stack([start[:, :size], self.random.off_boundary(start[:, size:])])
        hessians = self._first_hessians(start[0], left_out)
        pinned = np.zeros((len(start), start.shape[1], start.shape[1]))
        pinned[:, :size, :size] = self.basis.pinned(left_out)
        modes = self._last_modes(len(start)) or []

        def objective(points: Array, fits: Array) -> tuple[Array, Array, None]:
            found = self.evaluate(points, [part[fits] for part in modes])
            usable: Any = np.isfinite(found.values).all(axis=1)
            for part, new in zip(modes, found.modes):
                part[fits[usable]] = new[usable]
            penalty, penalty_gradient = pin_penalty(pinned[fits], points)
            values = total(np.where(usable[:, None], found.values, 0), left_out[fits]) + penalty
            return np.where(usable, values, np.inf), total(found.gradients, left_out[fits]) + penalty_gradient, None

        solution = minimize(objective, start, 1e-9, longest=1.0, hessians=positive_definite(hessians + pinned, FLAT))
        if len(start) == 1:
            self.modes = modes
        return solution

    def _first_hessians(self, point: Array, left_out: Array) -> Array:
        """(fit, parameter, parameter): what the quasi-Newton steps start from."""
        if self.curvature is None or not np.abs(self.curvature[0] - point).max() < NEAR:
            if not self.people and np.array_equal(left_out, FULL):
                return self.hessians(point, "total")[0]
            # The earlier ones go first, since they are large.
            self.curvature = None
            self.curvature = point, self.hessians(point, "fisher")
        return total(self.curvature[1], left_out)

    def _solve_from_each(self, starts: Array, left_out: Array) -> Solution:
        """The best solution of one fit from several starts."""
        tried = [self.solve(start[None], left_out) for start in starts]
        values = np.array([self.objective(one.parameters, left_out) for one in tried])
        return tried[best_fit(values, np.concatenate([one.converged for one in tried]))]

    def one_step(self, full: Array) -> tuple[Array, Array]:
        # The refits that follow start from these too, so the earlier ones need not be kept meanwhile.
        self.curvature = None
        self.curvature = full, self.hessians(full, "exact")
        own, count = self.curvature[1][0], self.basis.clusters
        whole, gradients = own.sum(axis=0), total(self.evaluate(full[None]).gradients, np.arange(count))
        steps, is_saddle = np.empty((count, len(full))), np.zeros(count, bool)
        for part in batches(count, 16 * whole.size):
            definite = positive_definite(hessians := whole - own[part], 1e-4)
            steps[part] = solve(definite, gradients[part])
            if definite is not hessians:
                is_saddle[part] = np.linalg.eigvalsh(hessians)[:, 0] < -0.01
        return full - steps, is_saddle

    def marginal_mean(self, state: int, gamma: Array, others: Array, as_slopes: bool = False) -> Array:
        view, variance = f"state {state}", self.random.row_variance(others, state)
        if self.family.is_count:
            # Exact, so quadrature has nothing to add.
            return self.mean(view, _shifted(gamma, variance / 2), as_slopes)
        if self.marginal == "closed_form":
            attenuation = np.sqrt(1 + variance / LOGISTIC_VARIANCE)[..., None]
            found = self.mean(view, gamma / attenuation, as_slopes)
            return found / attenuation[:, None] if as_slopes else found
        return self._integrated(view, gamma, np.sqrt(variance), as_slopes)

    def _integrated(self, view: str, gamma: Array, deviation: Array, as_slopes: bool) -> Array:
        nodes, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)
        # The outer nodes weigh under 1e-10 together, and each would cost a scan its share.
        nodes, weights = nodes[weights > 1e-10], weights[weights > 1e-10]
        means = (self.mean(f"{view} at {node}", _shifted(gamma, node * deviation), as_slopes) for node in nodes)
        return reduce(np.add, map(np.multiply, weights / weights.sum(), means))

    def components(self, full: Array) -> Components:
        rate = self.outcome_sums[:, 0].sum() / self.basis.people.sum()
        return self.random.components(full[self.basis.size :], 1.0, self.family.latent_variance(rate))


def _shifted(gamma: Array, shift: Array) -> Array:
    """The linear predictor (fit, cell, feature) with `shift` (fit, cell or 1) added in every row."""
    result = gamma.copy(order="K")
    result[:, :, 0] += shift
    return result
