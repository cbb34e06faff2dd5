"""Knowing a part again by its counts and sums."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.engine.moments import GROUP, Moments
from lcrt_std.errors import label
from lcrt_std.sources.values.labels import code_of
from lcrt_std.sources.values.spelling import composed
from lcrt_std.summaries.times import moment_of


def fingerprint(moments: Moments) -> str | None:
    """The same for the same rows in any order, type and engine, however their sums were centred and rounded."""
    if moments.cells.is_empty():
        # Two such parts can be alike without being the same, and adding one twice changes no estimate.
        return None
    features = moments.features
    measures = tuple(replace(m, centre=0.0, levels=tuple(sorted(m.levels, key=untyped))) for m in features.measures)
    totals = moments.expressed_in(replace(features, measures=measures, outcome_centre=0.0)).products[:, 0]
    cells, unused = _counts(moments.cells), _counts(moments.unused)
    order = sorted(range(len(cells)), key=cells.__getitem__)
    sizes = [f"{total:.8g}" for total in np.arange(1, len(order) + 1) @ np.abs(totals[order])]
    return hashlib.sha256(repr([sorted(cells), sorted(unused), sizes]).encode()).hexdigest()[:16]


def _counts(table: pl.DataFrame) -> list[tuple[Any, ...]]:
    names = {value: untyped(value) for key in ("cluster", "period") for value in table[key].unique()}
    rows = table.select(*GROUP, "rows").iter_rows()
    return [(names[cluster], names[period], int(state), int(count)) for cluster, period, state, count in rows]


def untyped(value: Any) -> str:
    if moment := moment_of(value):
        return moment.replace(tzinfo=None).isoformat()
    code = code_of(value)
    if isinstance(code, int | float):
        return str(int(code)) if float(code).is_integer() else str(np.float32(code))
    return composed(label(code))
