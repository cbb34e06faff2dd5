"""Parts of a polars frame in memory. Its own methods each run a query, which is most of a small trial's time."""

import polars as pl

from lcrt_std.common.arrays import Array


def rows_where(frame: pl.DataFrame, mask: Array) -> pl.DataFrame:
    return frame if mask.all() else frame.filter(mask) if mask.any() else frame.clear()


def columns_of(frame: pl.DataFrame, *names: str, **renamed: str) -> pl.DataFrame:
    return pl.DataFrame([*map(frame.get_column, names), *(frame[old].alias(new) for new, old in renamed.items())])
