"""Grouped sums and small joins, the two operations every scan is made of."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.frames import columns_of
from lcrt_std.sources.engines.backends import Backend, Frame
from lcrt_std.sources.engines.watch import source_changed

CELL = ["cluster", "period"]
# PostgreSQL allows 1,664 result columns.
SUMS_PER_QUERY = 1_000


def grouped_sums(
    backend: Backend,
    frame: Frame,
    keys: Sequence[str],
    values: Sequence[nw.Expr],
    others: Mapping[str, nw.Expr] | None = None,
    self_named: Sequence[nw.Expr] = (),
) -> tuple[pl.DataFrame, Array]:
    """The groups, with `rows` and the aggregations in `others` and `self_named`, and the matrix of each value's sum."""
    chunked = len(values) > SUMS_PER_QUERY
    groups, blocks = None, []
    for start in range(0, max(len(values), 1), SUMS_PER_QUERY):
        sums = {f"s{k}": value.sum() for k, value in enumerate(values[start : start + SUMS_PER_QUERY])}
        with backend.reading():
            query = frame.group_by(*keys).agg(*self_named, rows=nw.len(), **(others or {}), **sums)
        result = backend.collect(query)
        result = result.sort(keys) if chunked else result
        blocks.append(columns_of(result, *sums).to_numpy().astype(float) if sums else np.empty((len(result), 0)))
        result = columns_of(result, *(name for name in result.columns if name not in sums))
        if groups is not None and not groups.select(*keys, "rows").equals(result.select(*keys, "rows")):
            raise source_changed()
        groups = result
    return result, np.hstack(blocks)


def attach(backend: Backend, frame: Frame, small: pl.DataFrame, on: Sequence[str] = CELL) -> Frame:
    """Give each row the doubles that `small` holds for its cell."""
    with backend.reading():
        return frame.join(backend.upload(small, on, frame), on=list(on), how="left")


def attach_in_parts(backend: Backend, frame: Frame, small: pl.DataFrame) -> Iterator[Frame]:
    """The rows of the cells in `small`, with its doubles: at once, or some clusters at a time if one query cannot
    hold it."""
    for part in backend.split_lookup(small, CELL, frame):
        yield attach(backend, frame, part).filter(~nw.col(small.columns[-1]).is_null())


def sums_of_parts(
    backend: Backend,
    frames: Iterable[Frame],
    keys: Sequence[str],
    values: Sequence[nw.Expr],
    others: Mapping[str, nw.Expr] | None = None,
) -> tuple[pl.DataFrame, Array]:
    """`grouped_sums` of frames that have no group in common."""
    groups, sums = zip(*(grouped_sums(backend, frame, keys, values, others) for frame in frames))
    return pl.concat(groups), np.vstack(sums)


def upper_pairs(count: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(count) for b in range(a, count)]


def symmetric(sums: Array, pairs: Sequence[tuple[int, int]], size: int) -> Array:
    """Matrices from their entries at `pairs`, which lie along the last axis of `sums`."""
    source = np.full((size, size), -1)
    for at, (first, second) in enumerate(pairs):
        source[first, second] = source[second, first] = at
    if not len(pairs):
        return np.zeros((*sums.shape[:-1], size, size))
    matrices = sums.take(source, axis=-1)
    matrices[..., source < 0] = 0
    return matrices
