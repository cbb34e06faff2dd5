"""A user's table and columns by name, for callers that work on the engine's own frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from lcrt_std.errors import Notes
from lcrt_std.sources import headers
from lcrt_std.sources.backends import Backend, Polars
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import Need
from lcrt_std.sources.whole import typed_whole


def position_of(name: str, available: Sequence[str]) -> int:
    return headers.position_of(name, available, Notes())


def locate(data: Any, needs: Mapping[str, Need], notes: Notes) -> tuple[Any, Backend]:
    """Every column of `data`, lazily, and its engine.

    Files and local frames are typed as by `read_all`. Their text outside `needs` is categorical, so that
    opening it as a "value" cannot fail on a column that nothing uses.
    """
    opened = open_any(data, Request(needs, others="spare"), notes)
    if not opened.stamps and not isinstance(opened.backend, Polars):
        return opened.native, opened.backend
    frame = typed_whole(opened, needs, notes)
    frame = frame.with_columns((pl.selectors.string() - pl.selectors.by_name(*needs)).cast(pl.Categorical))
    return frame, Polars()
