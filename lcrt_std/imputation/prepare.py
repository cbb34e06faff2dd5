"""Starting values, and the scale on which each incomplete variable is modelled, chosen by least squares."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.predictors import Predictors, standardized
from lcrt_std.imputation.variables import ModelledColumn

SAMPLE = 20_000
# Residuals more skewed than this follow no normal model, but those of normal scores may.
SKEWNESS = 1.0
# A categorical variable has a model for each of its commonest levels. Rarer ones are drawn by their frequency.
MODELLED_LEVELS = 10


def prepare(predictors: Predictors, rng: np.random.Generator) -> None:
    incomplete = [variable for variable in predictors.variables if variable.incomplete]
    for variable in incomplete:
        variable.start(rng)
    for variable in incomplete:
        if variable.kind == "binary":
            variable.levels = (1,)
        elif variable.kind == "count":
            variable.rescale(by_rank=True)
        elif variable.kind == "ordered":
            columns, units = _sample(predictors, variable, rng)
            residuals = _residuals(columns, variable.scores[units])
            variable.rescale(by_rank=abs((residuals**3).mean()) > SKEWNESS * residuals.std() ** 3)
        elif variable.kind == "categorical":
            columns, units = _sample(predictors, variable, rng)
            variable.levels = _splitting_order(columns, variable.values[units].astype(np.int64))


def _sample(predictors: Predictors, variable: ModelledColumn, rng: np.random.Generator) -> tuple[Array, Array]:
    units = np.flatnonzero(~variable.missing)
    units = rng.choice(units, SAMPLE, replace=False) if len(units) > SAMPLE else units
    group = predictors.visits.group[units] if variable.level == "row" else np.zeros(len(units), np.int64)
    return np.hstack([group[:, None] == np.unique(group), standardized(predictors.of(variable)[units])]), units


def _residuals(columns: Array, values: Array) -> Array:
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-9)[0]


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
