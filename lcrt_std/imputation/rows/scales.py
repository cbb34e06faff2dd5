"""The latent normal scales on which values are modelled. Each turns values into intervals, and latent draws back."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lcrt_std.common.arrays import Array


class Latent(NamedTuple):
    """Each is (unit, part). `start` is NaN where a part says nothing of the unit, and `low` is `high` if exact."""

    start: Array
    low: Array
    high: Array


class Scale(Protocol):
    @property
    def is_probit(self) -> tuple[bool, ...]:
        """For each part, whether only its sign is known."""

    @property
    def description(self) -> str: ...

    def encode(self, values: Array) -> Latent: ...

    def decode(self, latent: Array, rng: np.random.Generator) -> Array:
        """`latent` is (unit, part)."""


def _signs(is_positive: Array, applies: Array) -> Latent:
    start = np.where(applies, np.where(is_positive, 0.8, -0.8), np.nan)
    return Latent(start, np.where(is_positive, 0.0, -np.inf), np.where(is_positive, np.inf, 0.0))


@dataclass(frozen=True)
class Levels:
    """A chain of probits: each of `levels` against all that follow. The `rest` are drawn by their frequency."""

    levels: Array
    rest: Array  # (observed unit of no such level,)
    description = "a probit scale"

    @property
    def is_probit(self) -> tuple[bool, ...]:
        return (True,) * len(self.levels)

    def encode(self, values: Array) -> Latent:
        is_level = values[:, None] == self.levels
        return _signs(is_level, is_level.cumsum(axis=1) <= is_level)

    def decode(self, latent: Array, rng: np.random.Generator) -> Array:
        codes = rng.choice(self.rest, len(latent))
        for level, draws in zip(self.levels[::-1], latent.T[::-1]):
            codes[draws > 0] = level
        return codes


@dataclass(frozen=True)
class Ordinal:
    """Only observed values are drawn. Value k of `support` stands for the interval between `cuts` k - 1 and k."""

    support: Array  # (distinct value,)
    centres: Array  # (distinct value,)
    cuts: Array  # (distinct value - 1,)
    tied: Array  # (distinct value,): whether it was observed more than once
    is_probit = (False,)
    description = "an ordered probit scale"

    @classmethod
    def of(cls, observed: Array, by_rank: bool) -> "Ordinal":
        from scipy.special import ndtri

        support, counts = np.unique(observed, return_counts=True)
        if by_rank:
            below = np.cumsum(counts) / len(observed)
            return cls(support, ndtri(below - counts / 2 / len(observed)), ndtri(below[:-1]), counts > 1)
        centres = (support - observed.mean()) / (observed.std() or 1.0)
        return cls(support, centres, (centres[1:] + centres[:-1]) / 2, counts > 1)

    def scores(self, values: Array) -> Array:
        return self.centres[np.searchsorted(self.support, values)]

    def encode(self, values: Array) -> Latent:
        at = np.searchsorted(self.support, values)[:, None]
        edges = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        low, high = (np.where(self.tied[at], edge, self.centres[at]) for edge in (edges[at], edges[at + 1]))
        return Latent(self.centres[at], low, high)

    def decode(self, latent: Array, rng: np.random.Generator) -> Array:
        return self.support[np.searchsorted(self.cuts, latent[:, 0])]


@dataclass(frozen=True)
class Logarithm:
    """Of the distance from an `origin` below the values, or with a `sign` of -1 above them."""

    origin: float
    sign: float = 1.0

    def __call__(self, values: Array) -> Array:
        return self.sign * np.log(self.sign * (values - self.origin))

    def inverse(self, logs: Array) -> Array:
        return self.origin + self.sign * np.exp(self.sign * logs)


@dataclass(frozen=True)
class Continuous:
    """The values or their `logarithm`, standardized. With a `support`, a draw is moved to the nearest value in it."""

    logarithm: Logarithm | None
    centre: float
    spread: float
    # Of a draw, in the column's own units.
    lowest: float
    highest: float
    # Its residuals are then drawn from those observed, and not from a normal distribution.
    is_skewed: bool
    support: Array | None
    is_probit = (False,)

    @property
    def description(self) -> str:
        scale = "its own scale"
        if self.logarithm is not None:
            origin = self.logarithm.origin
            scale = f"the scale of the logarithm of its distance from {origin:.3g}" if origin else "the log scale"
        return f"{scale}, with residuals like those observed" if self.is_skewed else scale

    def encode(self, values: Array) -> Latent:
        scores = ((values if self.logarithm is None else self.logarithm(values))[:, None] - self.centre) / self.spread
        return Latent(scores, scores, scores)

    def decode(self, latent: Array, rng: np.random.Generator) -> Array:
        values = self.centre + self.spread * latent[:, 0]
        values = (values if self.logarithm is None else self.logarithm.inverse(values)).clip(self.lowest, self.highest)
        if self.support is None:
            return values
        return self.support[np.searchsorted((self.support[1:] + self.support[:-1]) / 2, values)]


@dataclass(frozen=True)
class TwoPart:
    """A probit for differing from a `spike`, such as a cost of 0, and a scale for the `amount` of those who do."""

    spike: float
    amount: Scale
    is_probit = (True, False)

    @property
    def description(self) -> str:
        return f"a probit scale for being other than {self.spike:g}, and otherwise {self.amount.description}"

    def encode(self, values: Array) -> Latent:
        differs = values != self.spike
        amounts = np.full((3, len(values), 1), np.nan)
        amounts[:, differs] = self.amount.encode(values[differs])
        return Latent(*np.concatenate([_signs(differs[:, None], np.array(True)), amounts], axis=2))

    def decode(self, latent: Array, rng: np.random.Generator) -> Array:
        return np.where(latent[:, 0] > 0, self.amount.decode(latent[:, 1:], rng), self.spike)
