"""GEE with a working correlation, in closed form for each cluster: no matrix has a row for each person.

See "Estimating equations" in docs/mathematics.md. `alpha` (fit, parameter) holds the correlation's parameters.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.families import GAUSSIAN, Family
from lcrt_std.models.base import FULL, Components, Model, Solution, total
from lcrt_std.models.glm import Glm
from lcrt_std.models.linear import regress
from lcrt_std.models.numerics.basis import Basis, pin_penalty
from lcrt_std.models.numerics.correlation import PARAMETERS, Correlation, dispersion
from lcrt_std.models.numerics.optimize import Anderson, solve
from lcrt_std.models.numerics.patterns import RowSums
from lcrt_std.models.numerics.random_effects import general_posterior, nested_posterior
from lcrt_std.models.numerics.residuals import PatternResiduals, Residuals

MOST_ITERATIONS = 200
DIFFERENCE_STEP = 1e-7
# A fit whose dispersion has grown this many times is running away, or nearing a meaningless root.
RUNAWAY = 10
UNCONVERGED = "The independence fit was used instead"


class Equations:
    """Alternates a scoring step in the coefficients with the correlation's moment estimate."""

    def __init__(self, basis: Basis, family: Family, corstr: str, residuals: Residuals, extra_entries: int) -> None:
        self.basis, self.family, self.residuals = basis, family, residuals
        self.correlation = Correlation(corstr, basis.people.reshape(basis.clusters, -1))
        self.description = f"{family.model_name} GEE with {corstr.replace('_', ' ')} correlation"
        width = basis.size + basis.periods
        self.entries = 2 * (len(basis.people) * width + basis.clusters * basis.size**2 + extra_entries)
        work_per_entry = 4 + width / 4
        if self.correlation.decays:
            work_per_entry += basis.periods
        self.work = 12 * self.entries * work_per_entry

    def evaluate(self, parameters: Array) -> tuple[Array, Array]:
        """By fit and cluster: the information with the score as its last column, and the moments."""
        size = self.basis.size
        person, between = self.correlation.matrices(parameters[:, size:])
        # Dividing the correlation by a number leaves the equations' root where it is.
        diagonal = person[:, :1, :1]
        weighted, moments = self.residuals(parameters[:, :size], person / diagonal)
        between = between / diagonal
        if self.correlation.name in ("exchangeable", "nested"):
            of_cluster = between[:, 0, -1]
            posterior = nested_posterior(of_cluster, between[:, 0, 0] - of_cluster, weighted.periods)[0]
        else:
            posterior = general_posterior(between[:, None], weighted.periods)[0]
        return weighted.gram[:, :, :size] - weighted.cross[..., :size].mT @ (posterior @ weighted.cross), moments

    def _alpha(self, moments: Array, left_out: Array, constrained: Array) -> tuple[Array, Array]:
        """The estimate, and the fits in which it has been no correlation matrix.

        A fit that is `constrained` stays so, or it could cycle.
        """
        alpha = self.correlation.estimate(moments)
        free, constrained = ~constrained, constrained.copy()
        constrained[free] = ~self.correlation.valid(alpha[free], left_out[free])
        return np.where(constrained[:, None], self.correlation.constrained(alpha), alpha), constrained

    def _in_range(self, points: Array, left_out: Array) -> Array:
        alpha = np.nan_to_num(points[:, self.basis.size :])
        return (np.abs(alpha).max(axis=1) <= 1) & self.correlation.valid(alpha, left_out)

    def _scoring_step(self, system: Array, scale: Array, coefficients: Array, pinned: Array) -> tuple[Array, Array]:
        """Fisher's step in the coefficients, and its squared length in standard errors. `scale` is the dispersion."""
        score = system[..., -1] - pin_penalty(pinned, coefficients)[1]
        step = solve(system[..., :-1] + pinned, score)
        decrement = np.abs((step * score).sum(axis=1))
        if self.family.is_linear:
            return step, decrement / scale
        return step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1), decrement

    def _accelerated(
        self, history: Anderson, fits: Array, plain: Array, moves: Array, scale: Array, left_out: Array
    ) -> Array:
        """The points to go to in place of `plain`, to which the last `moves` lead."""
        units = np.ones(plain.shape)
        if self.family.is_linear:
            units[:, : self.basis.size] = np.sqrt(scale)[:, None]
        faster = history.extrapolate(fits, plain, moves, units)
        # Far from the solution, or outside the correlation's range, the plain step is safer.
        trusted = (np.abs((faster - plain) / units).max(axis=1) < 0.05) & self._in_range(faster, left_out)
        return np.where(trusted[:, None], faster, plain)

    def solve(self, start: Array, left_out: Array, fallback: Callable[[Array], Array]) -> Solution:
        """`fallback` gives the independence fits without the clusters it is given."""
        size, points = self.basis.size, start.copy()
        pinned, active = self.basis.pinned(left_out), np.arange(len(start))
        converged, constrained = np.zeros((2, len(start)), bool)
        iterations = np.zeros(len(start), int)
        history = Anderson(*start.shape)
        for iteration in range(MOST_ITERATIONS):
            system, moments = (total(x, left_out[active]) for x in self.evaluate(points[active]))
            scale = dispersion(moments)
            if iteration == 0:
                runaway = RUNAWAY * scale
            step, decrement = self._scoring_step(system, scale, points[active, :size], pinned[active])
            alpha, constrained[active] = self._alpha(moments, left_out[active], constrained[active])
            change = alpha - points[active, size:]
            moves = np.column_stack([step, change])
            plain = points[active] + moves
            accelerated = self._accelerated(history, active, plain, moves, scale, left_out[active])
            arrived = (decrement < 1e-12) & (np.abs(change).max(axis=1) < 1e-8)
            sane = np.isfinite(decrement) & (scale <= runaway[active])
            points[active] = np.where(arrived[:, None], plain, accelerated)
            converged[active] = arrived & sane
            iterations[active] += 1
            active = active[~arrived & sane]
            if not len(active):
                break
        if not converged.all():
            # The last iterate may be anywhere; independence is a valid working model, and repeatable.
            points[~converged] = self.independent(fallback(left_out[~converged]))
        return Solution(points, converged, iterations, flags={"constrained": constrained & converged})

    def _linearised(self, full: Array) -> tuple[Array, Array, Array]:
        """At the full fit, for each replicate: the information (replicate, column, column), the score and then
        the moments (replicate, sum), and their derivatives (replicate, sum, parameter)."""
        size, everyone = self.basis.size, np.arange(self.basis.clusters)

        def sums(system: Array, moments: Array) -> Array:
            return np.concatenate([system[..., -1], moments.reshape(*moments.shape[:2], -1)], axis=2)

        system, moments = self.evaluate(full[None])
        centre = sums(system, moments)
        increments = np.full(len(full), DIFFERENCE_STEP)
        if self.family.is_linear:
            increments[:size] *= 10 * np.sqrt(self.basis.residual_squares) / self.basis.unit
        moved = full + np.diag(increments)
        changes = [sums(*self.evaluate(moved[part])) - centre for part in batches(len(full), self.entries)]
        slopes = (np.concatenate(changes) / increments[:, None, None]).transpose(1, 2, 0)[None]
        return total(system[..., :-1], everyone), total(centre, everyone), total(slopes, everyone)

    def one_step(self, full: Array) -> tuple[Array, Array]:
        """Solve every replicate's equations, linearised at the full fit."""
        size, everyone = self.basis.size, np.arange(self.basis.clusters)
        information, centre, slopes = self._linearised(full)
        inverse = np.linalg.pinv(information, hermitian=True)
        steps, constrained = np.zeros((len(everyone), len(full))), np.zeros(len(everyone), bool)
        for _ in range(12):
            values = centre + (slopes @ steps[..., None])[..., 0]
            steps[:, :size] += (inverse @ values[:, :size, None])[..., 0]
            moments = values[:, size:].reshape(len(everyone), -1, self.basis.periods)
            alpha, constrained = self._alpha(moments, everyone, constrained)
            steps[:, size:] = alpha - full[size:]
        return full + steps, ~np.isfinite(steps.sum(axis=1))

    def components(self, full: Array) -> Components:
        alpha = dict(zip(PARAMETERS[self.correlation.name], full[self.basis.size :].tolist()))
        scale = float(dispersion(total(self.evaluate(full[None])[1], FULL))[0])
        icc = {name: value for name, value in alpha.items() if name != "decay"}
        return Components({"dispersion": scale}, alpha, icc)

    def independent(self, coefficients: Array) -> Array:
        return np.column_stack([coefficients, np.zeros((len(coefficients), self.correlation.size))])


class LinearGee(Model):
    when_unconverged = UNCONVERGED

    def __init__(self, basis: Basis, corstr: str, residuals: Residuals, extra_entries: int = 0) -> None:
        self.basis = basis
        self.equations = equations = Equations(basis, GAUSSIAN, corstr, residuals, extra_entries)
        self.description, self.entries, self.work = equations.description, equations.entries, equations.work

    def fit(self) -> Solution:
        return self.equations.solve(
            self.equations.independent(self.basis.least_squares[None]), FULL, self._independence
        )

    def refit(self, starts: Array, left_out: Array) -> Solution:
        return self.equations.solve(starts, left_out, self._independence)

    def _independence(self, left_out: Array) -> Array:
        return regress(total(self.basis.grams[None], left_out) + self.basis.pinned(left_out, shifted=True), self.basis)

    def one_step(self, full: Array) -> tuple[Array, Array]:
        return self.equations.one_step(full)

    def components(self, full: Array) -> Components:
        return self.equations.components(full)


class NonlinearGee(Glm):
    has_correlation = True
    when_unconverged = UNCONVERGED

    def __init__(
        self,
        basis: Basis,
        family: Family,
        rows: RowSums,
        corstr: str,
        residuals: Residuals | None,
        extra_entries: int = 0,
    ) -> None:
        super().__init__(basis, family, rows)
        residuals = residuals or PatternResiduals(basis, rows, self.outcome_sums)
        self.equations = equations = Equations(basis, family, corstr, residuals, extra_entries)
        self.description, self.entries = equations.description, self.entries + equations.entries
        self.work = 4 * self.work + equations.work

    def on(self, rows: RowSums, warm: bool = True) -> Self:
        other = super().on(rows)
        other.equations = copy.copy(self.equations)
        other.equations.residuals = PatternResiduals(self.basis, rows, self.outcome_sums)
        return other

    def start(self) -> Array:
        return self.start_from(self._independence(FULL))

    def start_from(self, coefficients: Array) -> Array:
        return self.equations.independent(coefficients)

    def objective(self, parameters: Array, left_out: Array) -> float:
        """Estimating equations have no likelihood to judge a step by."""
        return 0.0

    def _independence(self, left_out: Array) -> Array:
        return super().solve(np.repeat(super().start(), len(left_out), axis=0), left_out).parameters

    def solve(self, start: Array, left_out: Array) -> Solution:
        return self.equations.solve(start, left_out, self._independence)

    def evaluate_equations(self, parameters: Array) -> None:
        self.equations.evaluate(parameters)

    def one_step(self, full: Array) -> tuple[Array, Array]:
        return self.equations.one_step(full)

    def components(self, full: Array) -> Components:
        return self.equations.components(full)
