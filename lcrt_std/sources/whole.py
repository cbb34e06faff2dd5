"""Every column of any input, in memory."""

from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.errors import Notes
from lcrt_std.sources.locate import locate


def read_all(data: Any, notes: Notes) -> pl.DataFrame:
    if type(data).__module__.startswith("pandas"):
        return pl.from_pandas(data)
    native, backend = locate(data, {}, notes)
    return backend.collect(nw.from_native(native))
