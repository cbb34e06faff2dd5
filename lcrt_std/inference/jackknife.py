"""Refit the working model without each cluster: exactly, or by a shortcut that is checked against exact refits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.common.progress import progress
from lcrt_std.errors import ModelError
from lcrt_std.inference.contrasts import contrast, jackknife_variance
from lcrt_std.inference.standardize import PeriodMeans, Stacked
from lcrt_std.models.base import FULL, NOBODY, Model, Solution, Tangent
from lcrt_std.models.numerics.cluster_effects import averaged_linear_predictions

# Exact refits are the default up to this much of `Model.work` in all: a few seconds.
AFFORDABLE_WORK = 4e9
# The error that each of the two shortcuts may leave, in standard errors. The promise for both together is 1e-4.
TOLERANCE = 4.5e-5
# What the refits checked show of the others' errors is multiplied by this.
SAFETY = 3
# A cluster with more than so many times the others' influence says nothing of their errors, which may be far larger.
PEER = 10
# Two solutions of the same fit differ by up to this, since each solver stops somewhere.
SOLVER_ERROR = 1e-5
# A generous figure for the relative error of the terms that an expansion takes from its stand-in.
STAND_IN_MISFIT = 0.1
# A replicate whose neglected terms are this large lies beyond the reach of the expansion.
FARTHEST_EXPANSION = 0.1


@dataclass
class Replicates:
    """One row for each left-out cluster, then one for the whole trial."""

    parameters: Array
    means: Array
    converged: Array
    iterations: Array
    exact: Array
    flags: dict[str, Array] = field(default_factory=dict)
    shortcuts: list[str] = field(default_factory=list)
    error: float = 0.0


def leave_one_out(model: Model, standardizer: Stacked, scale: str, refits: str) -> Replicates:
    return _Jackknife(model, standardizer, scale).run(refits)


class _Jackknife:
    def __init__(self, model: Model, standardizer: Stacked, scale: str) -> None:
        self.model, self.standardizer, self.scale = model, standardizer, scale
        self.clusters = np.arange(standardizer.clusters)
        full = model.fit()
        self.full = full.parameters[0]
        self.cluster_effects = model.basis.matrix.cluster_effects
        is_linear = full.predictions is None and self.cluster_effects is None
        self.tangent = model.tangent(self.full) if is_linear else None
        count = standardizer.clusters + 1
        self.out = Replicates(
            parameters=np.tile(self.full, (count, 1)),
            means=np.zeros_like(standardizer.unadjusted.means),
            converged=np.ones(count, bool),
            iterations=np.zeros(count, int),
            exact=np.zeros(count, bool),
        )
        self.store(full, FULL)

    def run(self, refits: str) -> Replicates:
        model, out = self.model, self.out
        budget = {"auto": AFFORDABLE_WORK, "exact": np.inf, "expansion": 0}[refits]
        # A replicate that loses its cluster's own effect is never one step from the full fit.
        if model.work * len(self.clusters) <= budget or self.cluster_effects is not None:
            self.refit(self.clusters)
        else:
            out.shortcuts.append("one Newton step from the full fit")
            out.parameters[:NOBODY], doubtful = model.one_step(self.full)
            doubtful[list(model.basis.pins)] = True
            out.parameters[:NOBODY][doubtful] = self.full
            self.extrapolate(self.clusters, self.tangent or model.tangent(self.full))
            self.refit(self.clusters[doubtful])
            self.verify(self.refit, model.influence(self.full, self.steps()), first=4, least_rate=0.0)
        if model.expanded:
            self.correct_expansion(everywhere=refits == "exact")
        if not np.isfinite(out.means).all():
            raise ModelError(
                "The working model gave predictions that are not finite. Use fewer covariates or a simpler "
                "correlation structure."
            )
        if out.exact.all():
            out.shortcuts, out.error = [], SOLVER_ERROR if out.shortcuts and refits != "exact" else 0.0
        else:
            out.error += SOLVER_ERROR
        out.exact &= out.converged
        out.error = out.error if out.converged.all() else math.inf
        return out

    def correct_expansion(self, everywhere: bool) -> None:
        """Rescan the replicates that the expansion could not solve, and then as many as its error calls for."""
        model, out = self.model, self.out
        out.exact[:NOBODY] = False
        with np.errstate(all="ignore"):
            is_near = model.truncation(self.full, self.steps()) < FARTHEST_EXPANSION
        lost = ~(is_near & (out.converged & np.isfinite(out.means).all(axis=(1, 2, 3)))[:NOBODY])
        out.parameters[:NOBODY][lost] = self.full
        self.rescan(self.clusters[lost | everywhere])
        out.shortcuts.append("a Taylor expansion of the rows' sums")
        # A standard error is about this long, and randomization balances out most of a prediction's error.
        with np.errstate(over="ignore", invalid="ignore"):  # A replicate that failed may lie anywhere.
            influence = model.influence(self.full, self.steps())
            # A dominant cluster can move the coefficients far, and the standard error hardly at all.
            ordinary = np.minimum(influence, np.quantile(influence, 0.95, method="lower"))
            spread = np.sqrt(ordinary.sum() * len(self.clusters)) + 1e-300
            self.verify(self.rescan, model.truncation(self.full, self.steps()), 1, STAND_IN_MISFIT / spread)

    def store(self, solution: Solution, left_out: Array) -> None:
        out = self.out
        out.parameters[left_out] = solution.parameters
        out.converged[left_out], out.iterations[left_out] = solution.converged, solution.iterations
        out.exact[left_out] = True
        for name, flagged in solution.flags.items():
            out.flags.setdefault(name, np.zeros(len(out.exact), bool))[left_out] = flagged
        predictions = solution.predictions
        if predictions is None and self.cluster_effects is not None:
            basis = self.model.basis
            predictions = averaged_linear_predictions(basis, self.cluster_effects, solution.parameters, left_out)
        if predictions is not None:
            out.means[left_out] = self.standardizer.from_predictions(predictions, left_out)

    def extrapolate(self, left_out: Array, tangent: Tangent) -> None:
        steps = (self.out.parameters[left_out] - self.full)[:, : tangent.quantities.shape[-1]]
        self.out.means[left_out] = self.standardizer.from_tangent(tangent, steps, left_out)

    def refit(self, left_out: Array) -> None:
        self.solve(self.model.refit, left_out, self.model.entries)

    def rescan(self, left_out: Array) -> None:
        self.solve(self.model.rescan, left_out, np.inf)

    def solve(self, solver: Callable[[Array, Array], Solution], left_out: Array, entries_each: float) -> None:
        with progress("Leaving out clusters", len(left_out)) as advance:
            for part in batches(len(left_out), entries_each):
                self.store(solver(self.out.parameters[left_out[part]], left_out[part]), left_out[part])
                advance(len(left_out[part]))
        if self.tangent:
            self.extrapolate(np.append(left_out, NOBODY), self.tangent)

    def effects(self) -> Array:
        """(replicate, effect): each estimand's, and then its effect in each period or NaN."""
        means, shares = self.out.means[:NOBODY], self.standardizer.unadjusted.shares[:NOBODY]
        arms = PeriodMeans(means, shares).overall
        by_period = np.where(shares > 0, contrast(means[:, :, 0], means[:, :, 1], self.scale), np.nan)
        return np.hstack([contrast(arms[..., 0], arms[..., 1], self.scale), by_period.reshape(len(means), -1)])

    def steps(self) -> Array:
        return self.out.parameters[:NOBODY] - self.full

    def verify(self, refit: Callable[[Array], None], influence: Array, first: int, least_rate: float) -> None:
        """Refit the most influential clusters, doubling their number until the rest can be trusted.

        A shortcut's error is about proportional to `influence`, so the errors just seen give those still
        left, whose length bounds the error in a standard error. `least_rate` guards against a lucky sample.
        """
        waiting = np.argsort(-influence, kind="stable")
        waiting = waiting[~self.out.exact[waiting]]
        count, left = first, 0.0
        while len(waiting):
            chosen, waiting = waiting[:count], waiting[count:]
            before = self.effects()[chosen]
            refit(chosen)
            after = self.effects()
            standard_errors = np.sqrt(jackknife_variance(after)) + 1e-300
            # An effect without a standard error has none to be measured in.
            errors = np.nan_to_num(np.abs(after[chosen] - before) / standard_errors).max(axis=1)
            is_peer = influence[chosen] <= PEER * influence[waiting].max(initial=0)
            if 2 * is_peer.sum() >= first:
                rate = np.sqrt(np.mean((errors / (influence[chosen] + 1e-100))[is_peer] ** 2))
                left = float(np.maximum(SAFETY * rate, least_rate) * np.linalg.norm(influence[waiting]))
                if left < TOLERANCE:
                    break
            count *= 2
        self.out.error += left if len(waiting) else 0.0
