"""Many small minimisations at once. SciPy's optimisers take one problem a call, which costs more than the
arithmetic of a whole jackknife."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.models.numerics.fits import Solution

# Given points and the problems they belong to: values, gradients, and Hessians or None for BFGS updates.
Objective = Callable[[Array, Array], tuple[Array, Array, Array | None]]

MOST_EVALUATIONS = 200
# A problem that rounding stops this near its minimum, in units of log-likelihood, has converged.
NEAR_ENOUGH = 1e-5


def solve(matrices: Array, vectors: Array) -> Array:
    """Batched, with a ridge at the level of rounding so that separation cannot make a matrix singular."""
    size = matrices.shape[-1]
    ridged = matrices.copy()
    diagonal = ridged.reshape(-1, size * size)[:, :: size + 1]
    diagonal += 1e-15 * np.abs(diagonal).max(axis=1, keepdims=True) + 1e-300
    return np.linalg.solve(ridged, vectors[..., None])[..., 0]


def positive_definite(matrices: Array, floor: float) -> Array:
    """Flips negative curvature, so that a step leaves a saddle instead of seeking it."""
    # Usually there is none, which a factorization shows in a tenth of the time.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrices - floor * np.eye(matrices.shape[-1]))
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(np.abs(values), floor)[..., None, :]) @ vectors.mT


def minimize(
    objective: Objective,
    start: Array,
    tolerance: float,
    longest: float,
    hessians: Array | None = None,
    most: int | None = None,
) -> Solution:
    """Newton or BFGS steps with halving, until the predicted decrease is under `tolerance`."""
    points = start.copy()
    active = np.arange(len(points))
    values, gradients, given = objective(points, active)
    curvature = np.array(hessians if given is None else given)
    lengths = np.ones(len(points))
    converged = np.zeros(len(points), bool)
    iterations = np.zeros(len(points), int)
    for _ in range(most or MOST_EVALUATIONS):
        steps = -solve(curvature[active], gradients[active])
        decrement = -(steps * gradients[active]).sum(axis=1)
        steps *= (lengths[active] / np.maximum(np.abs(steps).max(axis=1) / longest, 1))[:, None]
        arrived = np.abs(decrement) < tolerance
        points[active[arrived]] += steps[arrived]
        stalled = (lengths[active] < 1e-4) | ~np.isfinite(decrement)
        converged[active] = arrived | (stalled & (np.abs(decrement) < NEAR_ENOUGH))
        going = ~(arrived | stalled)
        active, steps = active[going], steps[going]
        if not len(active):
            break
        new_values, new_gradients, new_hessians = objective(points[active] + steps, active)
        # Some decrease is required, or a step could jump for ever between the mirror images of a point.
        required = 1e-3 * (steps * gradients[active]).sum(axis=1)
        better = new_values <= values[active] + required + 1e-14 * np.abs(values[active]) + tolerance
        lengths[active] = np.where(better, 1, lengths[active] / 4)
        moved, steps = active[better], steps[better]
        if new_hessians is None:
            curvature[moved] = _bfgs(curvature[moved], steps, new_gradients[better] - gradients[moved])
        else:
            curvature[moved] = new_hessians[better]
        points[moved] += steps
        values[moved], gradients[moved] = new_values[better], new_gradients[better]
        iterations[moved] += 1
    return Solution(points, converged, iterations)


def _bfgs(hessians: Array, steps: Array, changes: Array) -> Array:
    """With Powell's damping, which keeps each matrix positive definite."""
    expected = (hessians @ steps[..., None])[..., 0]
    expected_curvature = (steps * expected).sum(axis=1, keepdims=True) + 1e-300
    seen_curvature = (steps * changes).sum(axis=1, keepdims=True)
    share = 0.8 * expected_curvature / np.maximum(expected_curvature - seen_curvature, 0.8 * expected_curvature)
    changes = share * changes + (1 - share) * expected
    seen_curvature = np.maximum((steps * changes).sum(axis=1, keepdims=True), 1e-300)
    added = changes[:, :, None] * (changes / seen_curvature)[:, None]
    removed = expected[:, :, None] * (expected / expected_curvature)[:, None]
    return hessians + added - removed


class Stencil:
    """Points around a centre from which differences give a gradient and a Hessian."""

    def __init__(self, size: int, step: float = 2e-3) -> None:
        self.size, self.step = size, step
        self.pairs = np.triu_indices(size, 1)  # (pair,) twice: the two axes of each
        axes = np.eye(size)
        # (point, parameter)
        self.offsets = step * np.vstack([np.zeros(size), axes, -axes, axes[self.pairs[0]] + axes[self.pairs[1]]])

    def derivatives(self, values: Array) -> tuple[Array, Array]:
        """`values` has the points along its last axis."""
        size, (first, second) = self.size, self.pairs
        rise = values - values[..., :1]
        up, down, diagonal = rise[..., 1 : size + 1], rise[..., size + 1 : 2 * size + 1], rise[..., 2 * size + 1 :]
        hessians = (up + down)[..., None] * np.eye(size)
        hessians[..., first, second] = hessians[..., second, first] = diagonal - up[..., first] - up[..., second]
        return (up - down) / (2 * self.step), hessians / self.step**2


class Anderson:
    """Speeds up a batch of fixed-point iterations, and settles those that creep or oscillate."""

    MEMORY = 4

    def __init__(self, fits: int, size: int) -> None:
        self.targets, self.moves = np.zeros((2, fits, self.MEMORY, size))  # (fit, memory, parameter) each
        self.count = 0

    def extrapolate(self, fits: Array, targets: Array, moves: Array, units: Array) -> Array:
        """The combination of recent `targets` whose `moves`, in `units`, would most nearly cancel."""
        known = min(self.count, self.MEMORY)
        changes = (moves[:, None] - self.moves[fits, :known]) / units[:, None]
        result = targets
        if known > 1:
            gram = changes @ changes.mT
            weights = solve(gram * (1 + 1e-10 * np.eye(known)), (changes * (moves / units)[:, None]).sum(axis=2))
            result = targets - (weights[:, None] @ (targets[:, None] - self.targets[fits, :known]))[:, 0]
        self.targets[fits, self.count % self.MEMORY], self.moves[fits, self.count % self.MEMORY] = targets, moves
        self.count += 1
        return result
