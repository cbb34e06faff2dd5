"""The covariance between a person's responses. Each sequence of arms has any matrix, shrunk towards a simple one.

The prior is an inverse Wishart. Its centre has a person's variance and a residual whose correlation fades with time.
That centre, and how many people it is worth, are drawn too, so it weighs little where the data contradict it.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array

# Added to the prior's sums of squares, so that an exact fit leaves the matrix invertible.
FLOOR = 0.01
# The people that the prior may be worth. In a probit it is all that fixes the scale, so it is not let go.
WORTH, PROBIT_WORTH = (1.0, 100.0), (10.0, 100.0)
# Normal priors on the log of the person's variance, the log of the residual's, and the logit of its autocorrelation.
CENTRES, SPREADS = np.array([-1.0, -0.7, -1.0]), np.array([2.0, 2.0, 1.5])
PERSON, RESIDUAL, FADING = range(3)
CANDIDATES, STEP_SIZES = 12, (0.15, 0.5, 1.5)


@dataclass(frozen=True)
class Conditionals:
    """What its covariance implies for each pattern. Every array is (pattern, response, response)."""

    whitening: Array  # turns the residuals seen into independent ones, each given those before it
    precision: Array  # of the residuals seen
    gain: Array  # turns the residuals seen into the expectations of all
    root: Array  # a lower triangular root of the unseen residuals' covariance, given those seen

    @classmethod
    def of(cls, matrices: Array, sequence: Array, seen: Array) -> "Conditionals":
        covariance, inverse = matrices[sequence], np.linalg.inv(matrices)[sequence]
        identity = np.eye(seen.shape[1])
        both, neither = (mask[:, :, None] & mask[:, None, :] for mask in (seen, ~seen))
        whitening = np.linalg.inv(np.linalg.cholesky(np.where(both, covariance, identity))) * both
        precision = whitening.mT @ whitening
        unseen = np.linalg.inv(np.where(neither, inverse, identity))
        return cls(whitening, precision, covariance @ precision, np.linalg.cholesky(unseen) * neither)


def wishart_roots(df: Array, size: int, rng: np.random.Generator) -> Array:
    """(len(df), size, size): triangles T, such that T'T is Z'Z for `df` rows Z of standard normals (Bartlett)."""
    left = df[:, None] - np.arange(size)
    roots = np.triu(rng.standard_normal((len(df), size, size)), 1)
    roots[:, np.arange(size), np.arange(size)] = np.sqrt(rng.chisquare(np.maximum(left, 1)))
    return roots * (left > 0)[:, :, None]


class Covariance:
    """`settings` holds the three of each part's centre, then the log of the prior's worth."""

    def __init__(self, periods: int, sequences: int, is_probit: tuple[bool, ...]) -> None:
        parts = len(is_probit)
        period, self.part = np.divmod(np.arange(periods * parts), parts)
        self.lag, self.same_part = np.abs(period[:, None] - period), self.part[:, None] == self.part
        self.bounds = np.log(PROBIT_WORTH if any(is_probit) else WORTH)
        start, is_free = np.tile(CENTRES, (parts, 1)), np.ones((parts, 3), bool)
        start[list(is_probit), :2], is_free[list(is_probit), RESIDUAL] = 0.0, False
        is_free[:, PERSON], is_free[:, FADING] = periods > 1, periods > 2
        self.settings = np.append(start, self.bounds[0] + 0.5)
        self.free, self.turn = np.flatnonzero(np.append(is_free, True)), 0
        self.matrices = self.centres(self.settings[None]).repeat(sequences, axis=0)

    def centres(self, settings: Array) -> Array:
        """(candidate, response, response)"""
        by_response = np.exp(settings[:, :-1].reshape(len(settings), -1, 3)[:, self.part, None])
        person, residual, fading = (by_response[..., at] for at in (PERSON, RESIDUAL, FADING))
        if not self.lag.any():
            return residual * self.same_part
        return (person + residual * (fading / (1 + fading)) ** self.lag) * self.same_part

    def priors(self, settings: Array) -> tuple[Array, Array]:
        """Each candidate's degrees of freedom, and its sums of squares."""
        worth, size = np.exp(settings[:, -1]), len(self.part)
        return worth + size + 1, worth[:, None, None] * self.centres(settings) + FLOOR * np.eye(size)

    def draw(self, scatter: Array, people: Array, rng: np.random.Generator) -> None:
        """Given, for each sequence, the sums of products of that many people's complete residuals."""
        self._draw_one_setting(scatter, people, rng)
        df, squares = self.priors(self.settings[None])
        roots = wishart_roots(df + people, len(self.part), rng)
        spread = np.linalg.solve(roots.mT, np.linalg.cholesky(squares + scatter).mT)
        self.matrices = spread.mT @ spread

    def _draw_one_setting(self, scatter: Array, people: Array, rng: np.random.Generator) -> None:
        """With the matrices integrated out. The present value and the candidates lie alike about a hidden centre."""
        from scipy.special import gammaln

        at, step = self.free[self.turn % len(self.free)], STEP_SIZES[rng.integers(len(STEP_SIZES))]
        self.turn += 1
        settings = np.tile(self.settings, (CANDIDATES + 1, 1))
        settings[1:, at] += step * (rng.standard_normal() + rng.standard_normal(CANDIDATES))
        settings = settings[(settings[:, -1] >= self.bounds[0]) & (settings[:, -1] <= self.bounds[1])]
        df, squares = self.priors(settings)
        before, after = np.linalg.slogdet(squares)[1], np.linalg.slogdet(squares + scatter[:, None])[1]
        halves, count = (df[:, None] - np.arange(len(self.part))) / 2, people[:, None]
        gammas = (gammaln(halves + count[..., None] / 2) - gammaln(halves)).sum(axis=2)
        density = ((df * before - (df + count) * after) / 2 + gammas).sum(axis=0)
        density -= (((settings[:, :-1].reshape(len(settings), -1, 3) - CENTRES) / SPREADS) ** 2).sum(axis=(1, 2)) / 2
        self.settings = settings[np.argmax(density + rng.gumbel(size=len(density)))]

    def variances(self, part: int) -> tuple[float, float]:
        """The mean covariance between two visits, and the rest of a visit's mean variance."""
        own = self.matrices.mean(axis=0)[np.ix_(self.part == part, self.part == part)]
        shared = (own.sum() - own.trace()) / max(own.size - len(own), 1)
        return max(float(shared), 0.0), float(own.trace() / len(own) - shared)
