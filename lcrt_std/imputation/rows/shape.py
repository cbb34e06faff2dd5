"""The shape of a skewed outcome's residuals, which may change with the level that is expected."""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array

# With fewer residuals than this, their shape is not known and normal ones are drawn.
FEWEST_RESIDUALS = 30
BAND, MOST_BANDS = 100, 10
FEWEST_TO_BEND, KNOTS = 200, (0.25, 0.6)
BEND_SD = 0.3


@dataclass(frozen=True)
class Shape:
    """The residuals observed in each band of expected values. Normal scores stand for their ranks in it."""

    edges: Array  # (band - 1,)
    ordered: list[Array]
    scores: Array  # (residual,): the normal score of each residual that it was made from

    @classmethod
    def of(cls, expected: Array, residuals: Array) -> "Shape":
        from scipy.special import ndtri

        bands = np.array_split(np.argsort(expected, kind="stable"), np.clip(len(expected) // BAND, 1, MOST_BANDS))
        edges = np.array([expected[band[0]] for band in bands[1:]])
        # The model's own draw sets the mean and the spread, so that their uncertainty carries over.
        residuals, scores = (residuals - residuals.mean()) / (residuals.std() or 1.0), np.empty(len(residuals))
        bands = [band[np.argsort(residuals[band], kind="stable")] for band in bands]
        for band in bands:
            scores[band] = ndtri((np.arange(len(band)) + 0.5) / len(band))
        return cls(edges, [residuals[band] for band in bands], scores)

    def residuals(self, expected: Array, scores: Array) -> Array:
        from scipy.special import ndtr

        band, found = np.searchsorted(self.edges, expected), np.empty(len(scores))
        for at, ordered in enumerate(self.ordered):
            found[band == at] = ordered[
                (ndtr(scores[band == at]) * len(ordered)).astype(int).clip(max=len(ordered) - 1)
            ]
        return found


def bend(donors: Array, residuals: Array, wanted: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """What a straight line misses where residuals are skewed: a visit in the long tail says little of the person.

    `donors` and `wanted` are (person, 2): what the other visits add to the expected value, and the spread of the
    earlier ones. Returns the bend of the donors' `residuals`, and a draw of it for the wanted.
    """
    if len(donors) < FEWEST_TO_BEND or donors[:, 0].std() < 1e-6:
        return np.zeros(len(donors)), np.zeros(len(wanted))
    knots = np.quantile(donors[:, 0], KNOTS)

    def columns(values: Array) -> Array:
        values = values.clip(donors.min(axis=0), donors.max(axis=0))
        return np.column_stack([np.ones(len(values)), values, np.maximum(values[:, :1] - knots, 0)])

    # The model has the straight line already, so the other columns are cleared of it.
    own, other = columns(donors), columns(wanted)
    straight = np.linalg.lstsq(own[:, :2], own[:, 2:])[0]
    own, other = (both[:, 2:] - both[:, :2] @ straight for both in (own, other))
    root = np.linalg.inv(np.linalg.cholesky(own.T @ own + np.eye(own.shape[1]) * BEND_SD**-2)).T
    best = root @ (root.T @ (own.T @ residuals))
    return own @ best, other @ (best + root @ rng.standard_normal(len(best)))
