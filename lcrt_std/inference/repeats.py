"""Whether a covariate was computed from outcomes that the treatment has affected."""

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import label

# So many distinct values rule out chance: for an exact line, for a rounded copy, and for the same order.
ON_A_LINE, ROUNDED, IN_ORDER = 4, 6, 20


def repeated_outcome(x: Array, cells: Cells) -> str | None:
    """In words, the mean outcome that the covariate's cell means `x` (cluster, period) repeat."""
    by_cluster = ratio((cells.people * cells.outcome).sum(axis=1), cells.people.sum(axis=1))
    kept = np.flatnonzero(cells.both_arms)
    # Each candidate is the outcomes that may be repeated: of a period or, for None, of the cluster; and when they are.
    # A column that repeats outcomes does so throughout, so a few periods of a long trial tell.
    periods = dict.fromkeys([*kept[:2].tolist(), *kept[-2:].tolist()])
    candidates = [(None, j) for j in periods] + [
        (j, later) for j in periods for later in (j, j + 1) if later < x.shape[1]
    ]
    xs = np.array([x[:, later] for _, later in candidates])
    ys = np.array([by_cluster if j is None else cells.outcome[:, j] for j, _ in candidates])
    present = np.array(
        [cells.counted[:, later] & cells.counted[:, later if j is None else j] for j, later in candidates]
    )
    correlations = _correlations(xs, ys, present)
    for at in np.flatnonzero(np.abs(correlations) > 0.5):
        if _repeats(xs[at][present[at]], ys[at][present[at]], correlations[at]):
            if (period := candidates[at][0]) is None:
                return "each cluster's mean outcome"
            return f"the outcome's mean in period {label(cells.periods[period])}, which holds both arms"
    return None


def _correlations(x: Array, y: Array, present: Array) -> Array:
    """Along the last axis, over the entries that are `present`."""
    both = np.stack([x, y]) * present
    both = (both - both.sum(axis=2, keepdims=True) / present.sum(axis=1, keepdims=True).clip(1)) * present
    both = ratio(both, np.abs(both).max(axis=2, keepdims=True))
    return ratio((both[0] * both[1]).sum(axis=1), np.sqrt((both**2).sum(axis=2).prod(axis=0)))


def _repeats(x: Array, y: Array, correlation: float) -> bool:
    x, y = x - x.min(), y - y.min()
    if not x.max():
        return False
    distinct = np.unique((x / x.max()).round(9))
    if correlation**2 > 1 - 1e-9:
        return len(distinct) >= ON_A_LINE
    units = 10.0 ** -np.arange(7)
    unit = units[np.abs(x / units[:, None] - (x / units[:, None]).round()).max(axis=1) < 1e-3].max(initial=0)
    if len(distinct) >= ROUNDED and np.ptp(x - y) <= unit < y.std() / 2:
        return True
    steps = np.diff(x[np.argsort(y)]) * np.sign(correlation)
    return bool(len(distinct) >= IN_ORDER and steps.min() >= -1e-9 * x.max())
