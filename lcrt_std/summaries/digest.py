"""A fingerprint of the data that an analysis used, from the moments that it has anyway.

Labels and counts are hashed as they are. Sums are not the same to the last bit in two engines or two orders of rows,
and rounding each would now and then give two answers. So they are standardized and mixed into one number, and only that
is rounded. `fingerprint.py` is coarser, but summaries have stored its values, so it cannot change.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.moments import Moments, column_of
from lcrt_std.engine.monomials import Primitive
from lcrt_std.summaries.fingerprint import untyped

# In standard deviations for each row. The sums' own rounding errors are some five digits smaller.
RESOLUTION = 1e-10
# Keeps round numbers, such as a standard deviation of 0.5, off the edges where rounding could go either way.
OFF_EDGE = math.sqrt(2) - 1


@dataclass(frozen=True)
class Digest:
    """`rows` counts those that were dropped too."""

    rows: int
    fingerprint: str


def hashed(facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def digest(moments: Moments) -> Digest:
    cells, constants = moments.cells, moments.features.constants
    order, counts = _sorted_counts(cells, [column_of(measure.key) for measure in constants if measure.is_label])
    mixing = np.empty(len(cells))
    mixing[order] = _arbitrary(len(cells), seed=1)
    people = moments.products[:, 0, 0]
    mixed, frames = _standardized_sums(moments, mixing)
    for column in (cells[column_of(measure.key)] for measure in constants if not measure.is_label):
        values = column.cast(pl.Float64).fill_null(-math.pi).to_numpy()
        mean = np.average(values, weights=people)
        centre, scale = _frame(mean, np.average((values - mean) ** 2, weights=people))
        mixed.append((mixing * people) @ (values - centre) / scale)
        frames.append((centre, scale))
    total = np.array(mixed) @ _arbitrary(len(mixed), seed=2) / (RESOLUTION * people.sum())
    rows = int(cells["rows"].sum()) + int(moments.unused["rows"].sum())
    return Digest(rows, hashed([counts, _sorted_counts(moments.unused, [])[1], frames, f"{total:.0f}"]))


def _sorted_counts(table: pl.DataFrame, labels: list[str]) -> tuple[Array, list[Any]]:
    """The order of the groups by their names, whatever the names' types; and the names and counts in that order."""
    names, columns = [], []
    for column in (table[name] for name in ("cluster", "period", *labels)):
        values = column.to_list()
        own_names, ranks = _ranked(frozenset(values), str(column.dtype))
        names.append(own_names)
        columns.append(np.fromiter(map(ranks.__getitem__, values), np.int64))
    counts = np.array([*columns, table["state"].to_numpy(), table["rows"].to_numpy()]).astype("<i8")
    order = np.lexsort(counts)
    return order, [names, hashlib.sha256(counts[:, order].tobytes()).hexdigest()]


@lru_cache(maxsize=8)
def _ranked(values: frozenset[Any], kind: str) -> tuple[list[str], dict[Any, int]]:
    """Every imputation has the same labels. `kind` keeps 1 and True apart in the cache."""
    distinct = sorted((untyped(value), str(value), value) for value in values)
    return [name for name, _, _ in distinct], {value: rank for rank, (_, _, value) in enumerate(distinct)}


def _standardized_sums(moments: Moments, mixing: Array) -> tuple[list[float], list[Any]]:
    """Each sum, mixed over the cells; and the centres, scales and levels, which do not depend on the scan's."""
    own, products = moments.features, moments.products
    people, totals, summed = products[:, 0, 0], products.sum(axis=0), set(own.pairs)

    def frame(at: int, centre: float) -> tuple[float, float]:
        mean = totals[0, at] / totals[0, 0]
        square = totals[at, at] if (at, at) in summed else (products[:, 0, at] ** 2 / people).sum()
        return _frame(mean + centre, square / totals[0, 0] - mean**2)

    outcome = frame(own.width - 1, own.outcome_centre)
    measures, scales, frames = [], {}, list[Any]([outcome])
    for measure in own.measures:
        if measure.varies and measure.is_label:
            measure = replace(measure, levels=tuple(sorted(measure.levels, key=untyped)))
            frames.append([untyped(level) for level in measure.levels])
        elif measure.varies:
            centre, scales[measure.key] = frame(own.position[(Primitive(measure.key),)], measure.centre)
            measure = replace(measure, centre=centre)
            frames.append((centre, scales[measure.key]))
        measures.append(measure)
    features = replace(own, measures=tuple(measures), outcome_centre=outcome[0])
    units = [math.prod(scales.get(part.measure, 1.0) for part in feature) for feature in features.position]
    # The change is the same in every cell, so it can follow the mixing.
    change = replace(moments, cells=moments.cells.head(1)).change_to(features)[0] / np.c_[[*units, outcome[1]]]
    first, second = np.array(features.pairs).T
    mixed = (change @ np.tensordot(mixing, products, 1) @ change.T)[first, second].tolist()
    if moments.weighted is not None:
        _, unit = _frame(0.0, (moments.weighted[:, 0].sum() / totals[0, 0]) ** 2)
        mixed += (change @ (mixing @ moments.weighted) / unit).tolist()
        frames.append(unit)
    return mixed, frames


def _frame(mean: float, variance: float) -> tuple[float, float]:
    """A centre near the mean and a scale near the standard deviation, both too round for rounding errors to move."""
    spread = max(math.sqrt(max(variance, 0.0)), 1e-6 * abs(mean)) or 1.0
    if not math.isfinite(spread):
        return 0.0, 1.0
    scale = 2.0 ** math.floor(math.log2(spread) + OFF_EDGE)
    return math.floor(mean / scale + OFF_EDGE) * scale, scale


def _arbitrary(count: int, seed: int) -> Array:
    """Between 0.5 and 1.5 in size, of either sign. NumPy promises the raw stream for all its versions."""
    values = np.random.PCG64(seed).random_raw(count) / 2.0**63 - 1
    return values + np.copysign(0.5, values)
