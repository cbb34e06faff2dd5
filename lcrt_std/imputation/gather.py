"""Bringing a table to the driver, which imputation needs because it fills single rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.errors import DataError, LimitError, Notes
from lcrt_std.sources.locate import locate
from lcrt_std.sources.table import Need, Table, open_table

MOST_ROWS = 30_000_000


def too_many_rows() -> LimitError:
    return LimitError(
        f"Imputation holds every row in memory, and its limit is {MOST_ROWS:,} rows, missed visits included. "
        "Impute elsewhere and pass the stacked table with imputation=."
    )


def gather(data: Any, needs: Mapping[str, Need], keep: Sequence[str] | None, notes: Notes) -> pl.DataFrame:
    """The columns in `needs` and `keep`, in the table's order. Without `keep`, every column of a plain type."""
    wanted: dict[str, Need] = {**dict.fromkeys(keep or (), "value"), **needs}
    native, backend = locate(data, wanted, notes)
    if keep is None and type(data).__module__.startswith("pandas"):
        native = _with_other_columns(native, data)
    with backend.reading():
        names = backend.column_names(native)
        if keep is None:
            aliases = [f"c{k}" for k in range(len(names))]
            schema = nw.from_native(backend.pick(native, range(len(names)), aliases)).collect_schema()
            for name, dtype in zip(names, schema.dtypes()):
                if names.count(name) == 1 and not (dtype.is_nested() or dtype in (nw.Binary, nw.Object)):
                    wanted.setdefault(name, "value")
    table = open_table(native, wanted, notes)
    frame = with_own_names(table, backend.collect(table.frame.head(MOST_ROWS + 1)).lazy()).collect()
    if len(frame) > MOST_ROWS:
        raise too_many_rows()
    if frame.is_empty():
        raise DataError("The table has no rows. Check the file and any filter.")
    return pl.DataFrame([frame[name] for name in names if name in wanted]).rechunk()


def with_own_names(table: Table, frame: pl.LazyFrame) -> pl.LazyFrame:
    """Undo `open_table`'s renaming, and restore the declared order of levels."""
    declared = table.declared_levels
    return frame.select(
        (pl.col(alias).cast(pl.Enum(declared[name])) if name in declared else pl.col(alias)).alias(name)
        for name, alias in table.aliases.items()
    )


def _with_other_columns(needed: pl.LazyFrame, data: Any) -> pl.LazyFrame:
    """`locate` converts only the columns asked for, since a pandas column may hold anything."""
    converted = needed.collect()
    names = [str(name) for name in data.columns]
    columns = {}
    for position, name in enumerate(names):
        if name in converted.columns:
            columns[name] = converted[name]
        elif names.count(name) == 1:
            with suppress(TypeError, ValueError, OverflowError, NotImplementedError):
                columns[name] = pl.Series(pl.from_pandas(data.iloc[:, position]))
    return pl.LazyFrame(columns)
