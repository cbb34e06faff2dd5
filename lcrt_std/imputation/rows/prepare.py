"""The scale on which each variable is modelled, chosen by least squares on its observed values."""

import math

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.rows.scales import Continuous, Levels, Logarithm, Ordinal, Scale, TwoPart
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.rows.visits import Visits

SAMPLE = 20_000
# Residuals more skewed than this follow no normal model.
COVARIATE_SKEWNESS, OUTCOME_SKEWNESS = 1.0, 0.3
# A categorical variable has a model for each of its commonest levels. Rarer ones are drawn by their frequency.
MODELLED_LEVELS = 10
# An outcome with at most so many values is a score.
FEW_VALUES = 12
# A lowest or highest value is a spike if it has this share of the rows, and leaves enough others to model.
SPIKE_SHARE, FEWEST_AMOUNTS, FEWEST_DISTINCT_AMOUNTS = 0.05, 30, 8
# The origins tried for a logarithm lie beyond the last value by these shares of its distance to the median.
ORIGINS = (0.02, 0.1, 0.3, 1.0, 3.0)
# The log likelihood by which another scale must beat the plain logarithm.
PLAIN_ADVANTAGE = 4.0


def covariate_scale(variable: ModelledColumn, predictors: Array, visits: Visits, rng: np.random.Generator) -> Scale:
    observed = variable.values[~variable.missing]
    if variable.kind == "binary":
        return _levels(observed, (1,))
    units = _some(np.flatnonzero(~variable.missing), rng)
    group = visits.group[units] if variable.level == "row" else np.zeros(len(units), np.int64)
    columns = np.hstack([group[:, None] == np.unique(group), predictors[units]])
    if variable.kind == "categorical":
        return _levels(observed, _splitting_order(columns, variable.values[units].astype(np.int64)))
    residuals = _residuals(columns, variable.values[units] - observed.mean())
    return Ordinal.of(observed, by_rank=abs(_skewness(residuals)) > COVARIATE_SKEWNESS)


def outcome_scale(outcome: ModelledColumn, predictors: Array, visits: Visits, rng: np.random.Generator) -> Scale:
    observed = outcome.values[~outcome.missing]
    if outcome.kind == "binary":
        return Levels(np.ones(1), np.zeros(1)) if np.ptp(observed) else Ordinal.of(observed, by_rank=False)
    spike = _spike(observed)
    is_amount = ~outcome.missing if spike is None else ~outcome.missing & (outcome.values != spike)
    amounts = outcome.values[is_amount]
    scale: Scale
    if outcome.kind == "count" or len(np.unique(amounts)) <= FEW_VALUES:
        scale = Ordinal.of(amounts, by_rank=True)
    else:
        scale = _continuous(outcome, is_amount, predictors, visits, rng)
    return scale if spike is None else TwoPart(spike, scale)


def _spike(observed: Array) -> float | None:
    support, counts = np.unique(observed, return_counts=True)
    if len(support) <= FEWEST_DISTINCT_AMOUNTS:
        return None
    end, neighbour = (0, 1) if counts[0] >= counts[-1] else (-1, -2)
    stands_out = counts[end] >= max(SPIKE_SHARE * len(observed), 2 * counts[neighbour], 5)
    return float(support[end]) if stands_out and len(observed) - counts[end] >= FEWEST_AMOUNTS else None


def _continuous(
    outcome: ModelledColumn, is_amount: Array, predictors: Array, visits: Visits, rng: np.random.Generator
) -> Continuous:
    amounts, rows = outcome.values[is_amount], _some(np.flatnonzero(is_amount), rng)
    has_previous = np.zeros(len(rows), bool)
    if visits.person is not None:
        has_previous = (rows > 0) & (visits.person[rows - 1] == visits.person[rows]) & is_amount[rows - 1]
    group = visits.group[rows]
    columns = np.hstack([group[:, None] == np.unique(group), has_previous[:, None], predictors[rows]])
    both = np.stack([outcome.values[rows], outcome.values[np.where(has_previous, rows - 1, rows)]])

    def residuals(values: Array) -> Array:
        now, before = values - values.mean()
        return _residuals(np.column_stack([columns, before * has_previous]), now)

    def likelihood(logarithm: Logarithm | None) -> float:
        """With residuals of any shape, so that the scale chosen is the one on which effects add."""
        if logarithm is None:
            return -len(rows) * _entropy(residuals(both))
        stretch = np.log(np.abs(both[0] - logarithm.origin)).sum()
        advantage = 0.0 if logarithm.origin else PLAIN_ADVANTAGE
        return -len(rows) * _entropy(residuals(logarithm(both))) - stretch + advantage

    skewness = _skewness(residuals(both))
    is_skewed = abs(skewness) > max(OUTCOME_SKEWNESS, 3 * math.sqrt(6 / len(rows)))
    logarithm = max([None, *_logarithms(amounts, np.sign(skewness))], key=likelihood) if is_skewed else None
    scores = amounts if logarithm is None else logarithm(amounts)
    lowest, highest = -np.inf, np.inf
    if logarithm is not None:
        # An exponential turns an unlucky draw of the parameters into an absurd value.
        lowest, highest = logarithm.inverse(np.array([scores.min() - scores.std(), scores.max() + scores.std()]))
    if is_skewed and amounts.min() >= 0:
        lowest = max(lowest, 0.0)
    support = np.unique(amounts) if outcome.kind == "ordered" else None
    return Continuous(logarithm, scores.mean(), scores.std(), lowest, highest, is_skewed, support)


def _logarithms(values: Array, sign: float) -> list[Logarithm]:
    """Those that pull in the long tail, which lies in the direction of `sign`."""
    last = values.min() if sign > 0 else values.max()
    reach = abs(np.median(values) - last) or values.std()
    shifted = [Logarithm(float(last - sign * share * reach), sign) for share in ORIGINS]
    return [*shifted, Logarithm(0.0, sign)] if sign * last > 0 else shifted


def _entropy(values: Array) -> float:
    """Vasicek's estimate, from the spacings of the sorted values."""
    ordered, reach = np.sort(values), max(1, round(math.sqrt(len(values)) / 2))
    at = np.arange(len(values))
    low, high = (at - reach).clip(0), (at + reach).clip(max=len(values) - 1)
    return float(np.log(np.maximum(ordered[high] - ordered[low], 1e-4 * values.std()) * len(at) / (high - low)).mean())


def _skewness(residuals: Array) -> float:
    return float((residuals**3).mean() / (residuals.std() ** 3 or 1.0))


def _some(units: Array, rng: np.random.Generator) -> Array:
    return rng.choice(units, SAMPLE, replace=False) if len(units) > SAMPLE else units


def _residuals(columns: Array, values: Array) -> Array:
    sizes = np.abs(columns).max(axis=0)
    columns = columns[:, sizes > 0] / sizes[sizes > 0]
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-9)[0]


def _levels(observed: Array, order: tuple[int, ...]) -> Levels:
    """The last of the levels needs no model."""
    modelled = []
    for level in order:
        if (observed == level).any() and (observed != level).any():
            modelled.append(level)
            observed = observed[observed != level]
    return Levels(np.array(modelled, float), observed)


def _splitting_order(columns: Array, codes: Array) -> tuple[int, ...]:
    """The level that a line separates best goes first: no line parts "medium" from both "low" and "high"."""
    counts = np.bincount(codes)
    waiting = [int(level) for level in np.argsort(-counts, kind="stable")[:MODELLED_LEVELS] if counts[level]]
    order = []
    while len(waiting) > 1:
        indicators = (codes[:, None] == waiting).astype(float)
        unexplained = _residuals(columns, indicators).var(axis=0) / indicators.var(axis=0)
        order.append(waiting.pop(int(unexplained.round(9).argmin())))
        columns, codes = columns[codes != order[-1]], codes[codes != order[-1]]
    return (*order, *waiting)
