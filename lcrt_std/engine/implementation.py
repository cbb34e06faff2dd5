"""Implementation cells that are counted from each cluster's switch, marked on the rows."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.engine.aggregate import CELL, attach
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Backend, Frame


def known_arm() -> nw.Expr:
    """A row's arm if it is 0 or 1. A stray code such as 9 must not pass for a switch to treatment."""
    arm = nw.col("arm")
    return nw.when((arm == 0) | (arm == 1)).then(arm)


def with_skip(backend: Backend, frame: Frame, cells: pl.DataFrame, periods: Sequence[Any], count: int) -> Frame:
    """The rows with the column `skip` of `cells`. A warehouse is sent only the `periods`' order, and derives it as
    `implementation_flag` does."""
    if not backend.writes_lookups_as_sql:
        return attach(backend, frame, cells)
    times = pl.DataFrame({"period": periods}, {"period": cells["period"].dtype}).with_row_index("time")
    time, arm, never = nw.col("time"), nw.col("arm"), constant(-1)

    def latest(condition: nw.Expr) -> nw.Expr:
        return nw.when(condition).then(time).otherwise(never).cum_max().over("cluster", order_by="time")

    arms = attach(backend, frame.with_columns(arm=known_arm()).group_by(CELL).agg(arm.max()), times, ["period"])
    runs = arms.with_columns(control=latest(arm == 0))
    runs = runs.with_columns(start=nw.when(arm != 0).then(time).min().over("cluster", "control"))
    runs = runs.with_columns(switch=latest(time == nw.col("start")))
    is_early = (arm.fill_null(1) != 0) & (nw.col("switch") >= 0) & (time - nw.col("switch") < count)
    skip = nw.when(is_early).then(constant(1)).otherwise(constant(0))
    return frame.join(runs.select(*CELL, skip=skip), on=CELL, how="left")
