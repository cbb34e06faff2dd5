"""Tables that another library reads in Arrow batches, as lazy polars frames that hold no more than a few."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import polars as pl

from lcrt_std.common.lineage import LISTED_FILES, Input
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.opened import Opened


def streamed(schema: pl.Schema, read: Callable[[list[str] | None], Iterable[Any]]) -> pl.LazyFrame:
    """`read` starts a pass over some columns, or over all."""
    from polars.io.plugins import register_io_source

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, most: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        for batch in read(columns or None):
            rows = pl.DataFrame([column.cast(schema[column.name]) for column in pl.DataFrame(batch)])
            if most is not None:
                rows = rows.head(most)
                most -= len(rows)
            yield rows if predicate is None else rows.filter(predicate)
            if most == 0:
                return

    return register_io_source(batches, schema=schema)


def open_dataset(dataset: Any) -> Opened:
    """A pyarrow dataset, with any filter that it has."""

    def read(columns: list[str] | None) -> Iterable[Any]:
        # By default pyarrow reads far ahead of a slower consumer.
        return dataset.to_batches(columns=columns, use_threads=False, batch_readahead=1, fragment_readahead=1)

    files = getattr(dataset, "files", [])
    origin = Input("pyarrow dataset", files=files[:LISTED_FILES], file_count=len(files))
    frame = streamed(pl.DataFrame(dataset.schema.empty_table()).schema, read)
    return Opened(frame, Polars(), is_live=True, input=origin)
