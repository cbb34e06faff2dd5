"""Each covariate by itself, cell by cell, so that it can be compared with the treatment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.columns import VALUE, Columns, Product
from lcrt_std.formula.syntax import Node


@dataclass(frozen=True)
class Covariate:
    """One number, or the indicators of one factor's levels. `variables` are the formula's that it comes from."""

    variables: tuple[Node, ...]
    is_factor: bool
    means: Array  # (cell, level)
    variances: Array  # (cell, level), exactly 0 where everyone in the cell has the same value


def covariates_of(
    columns: Columns, cell_values: dict[int, Array], features: list[Product], means: Array, variances: Array
) -> list[Covariate]:
    """`cell_values` holds the measures that are constant in a cell; `means` and `variances` are (cell, feature)."""
    found = []
    for at, values in cell_values.items():
        measure = columns.measures[at]
        table = values[:, None] == np.arange(len(measure.levels)) if measure.is_label else values[:, None]
        found.append(Covariate(columns.sources([at]), measure.is_label, table * 1.0, np.zeros(table.shape)))
    for measures, chosen in _by_measures(features):
        is_factor = len(measures) == 1 and features[chosen[0]][0][1] != VALUE
        mean, variance = means[:, chosen], variances[:, chosen]
        if is_factor and len(chosen) < len(columns.measures[measures[0]].levels):
            reference = 1 - mean.sum(axis=1, keepdims=True)
            mean, variance = np.hstack([reference, mean]), np.hstack([reference * (1 - reference), variance])
        variance = np.where(variance > 1e-12 * np.maximum(mean**2, is_factor), variance, 0)
        found.append(Covariate(columns.sources(measures), is_factor, mean, variance))
    return found


def _by_measures(features: list[Product]) -> Iterator[tuple[tuple[int, ...], list[int]]]:
    """The features made of each set of measures. A product adds nothing if each of its parts stands alone too."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for at, feature in enumerate(features):
        groups.setdefault(tuple(measure for measure, _ in feature), []).append(at)
    for measures, chosen in groups.items():
        if len(measures) == 1 or not all((measure,) in groups for measure in measures):
            yield measures, chosen
