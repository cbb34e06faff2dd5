"""A randomization interval: the constant effects t at which the test of y - t * treatment does not reject."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, batches

# Keeps ties, such as mirror-image allocations, from being split by rounding.
TIE = 1e-6
# Effects are tried on a grid that is even in the arctangent, from so many standard errors below to as many above.
FARTHEST, GRID, BISECTIONS = 1e5, 401, 40
# In standard errors: a limit that refitting moves by less than this is final.
SETTLED = 1e-3
FEWEST_REFITS, MOST_ROUNDS = 4, 12


def is_as_extreme(other: Array, observed: Array) -> Array:
    """An allocation without a statistic counts as more extreme."""
    return ~(np.abs(other) < np.abs(observed) * (1 - TIE))


@dataclass
class Lines:
    """Each allocation's replicates and then its estimate, as `level - t * slope`. The trial's own comes first."""

    level: Array  # (allocation, fit)
    slope: Array  # (allocation, fit)

    def statistics(self) -> Callable[[Array], Array]:
        """From effects (k,) to studentized estimates (k, allocation)."""
        level, slope = (x[:, :-1] - x[:, :-1].mean(axis=1, keepdims=True) for x in (self.level, self.slope))
        squares, cross, slopes = ((a * b).sum(axis=1) for a, b in ((level, level), (level, slope), (slope, slope)))
        share, estimate, change = 1 - 1 / level.shape[1], self.level[:, -1].copy(), self.slope[:, -1].copy()

        def at(effects: Array) -> Array:
            t = effects[:, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                return (estimate - t * change) / np.sqrt(share * (squares - 2 * t * cross + t**2 * slopes).clip(0))

        return at

    def limit(self, side: int, centre: float, se: float, alpha: float) -> float:
        """The outermost effect on a `side`, -1 or 1, that is not rejected. Infinite if the test never rejects there."""
        statistics = self.statistics()

        def is_kept(effects: Array) -> Array:
            found = statistics(effects)
            return is_as_extreme(found, found[:, :1]).mean(axis=1) > alpha + 1e-12

        grid = centre + side * se * np.tan(np.linspace(-1, 1, GRID) * np.arctan(FARTHEST))
        kept = np.concatenate([is_kept(grid[part]) for part in batches(GRID, len(self.level))])
        if kept[-1] or not kept.any():
            return side * np.inf if kept[-1] else np.nan
        inside, outside = grid[np.flatnonzero(kept)[-1] :][:2]
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_kept(np.array([middle]))[0] else (inside, middle)
        return float(inside)

    def refined_limit(
        self, side: int, centre: float, se: float, alpha: float, refit: Callable[[int, float], Array]
    ) -> tuple[float, bool]:
        """For a model whose lines are only near the truth, which `refit` gives for an allocation at an effect.

        Returns the limit, and whether it settled.
        """
        limit = self.limit(side, centre, se, alpha)
        for _ in range(MOST_ROUNDS):
            if not np.isfinite(limit):
                return limit, True
            self._make_exact_at(limit, refit)
            previous, limit = limit, self.limit(side, centre, se, alpha)
            if abs(limit - previous) < SETTLED * se:
                return limit, True
        return limit, False

    def _make_exact_at(self, effect: float, refit: Callable[[int, float], Array]) -> None:
        """Refit the allocations nearest to a tie with the trial, until the next is well beyond the errors seen."""
        before = np.abs(self.statistics()(np.array([effect]))[0])
        gaps = np.nan_to_num(np.abs(before - before[0]), nan=np.inf)
        error = 0.0
        for count, at in enumerate(np.argsort(gaps, kind="stable").tolist()):
            if gaps[at] == np.inf or (count > FEWEST_REFITS and gaps[at] > 3 * error):
                return
            self.level[at] = refit(at, effect) + effect * self.slope[at]
            after = Lines(self.level[[at]], self.slope[[at]]).statistics()(np.array([effect]))
            error = max(error, float(np.nan_to_num(abs(abs(after.item()) - before[at]))))
