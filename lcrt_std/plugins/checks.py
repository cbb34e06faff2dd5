"""What the polars stages refuse. These run when a query is collected, on columns with plain names."""

from collections.abc import Mapping

import polars as pl

from lcrt_std.errors import DataError, label

KEYS = ("cluster", "period")


def number(column: pl.Expr) -> pl.Expr:
    """A double, with NaN as null."""
    return column.cast(pl.Float64).fill_nan(None)


def not_binary(column: pl.Expr) -> pl.Expr:
    return ~column.is_in([0.0, 1.0]).fill_null(False)


def require_numbers(name: str, dtype: pl.DataType) -> None:
    if not dtype.is_numeric() and dtype not in (pl.Boolean, pl.Null):
        raise DataError(f"Column {name!r} has type {dtype}. Convert it to numbers or booleans first.")


def require_time(name: str, dtype: pl.DataType) -> None:
    if not (dtype.is_numeric() or dtype.is_temporal() or dtype in (pl.Enum, pl.Null)):
        raise DataError(
            f"Column {name!r} has type {dtype}, which does not sort in order of time. Convert it to numbers, "
            "dates or an Enum first."
        )


def require_keys(table: pl.DataFrame, names: Mapping[str, str]) -> None:
    for key in KEYS:
        values = table[key].fill_nan(None) if table[key].dtype.is_float() else table[key]
        if values.has_nulls():
            raise DataError(f"Column {names[key]!r} is missing in some rows. Fill it in, or filter them out.")


def refuse(table: pl.DataFrame, faulty: pl.Expr, problem: str, remedy: str, show: str | None = None) -> None:
    """Raise for the first cell where `faulty` holds, quoting its value in the column `show`."""
    for row in table.filter(faulty).sort(KEYS).head(1).iter_rows(named=True):
        value = "" if show is None else f" {'missing' if row[show] is None else label(row[show])}"
        raise DataError(f"{problem}{value} in cluster {label(row['cluster'])}, period {label(row['period'])}. {remedy}")


def refuse_odd_treatment(table: pl.DataFrame, faulty: pl.Expr, name: str, show: str) -> None:
    refuse(table, faulty, f"Treatment must be 0 or 1, but {name!r} is", "Recode it, or filter those rows out.", show)


def refuse_mixed_treatment(table: pl.DataFrame, faulty: pl.Expr, name: str) -> None:
    remedy = "Correct it, or mark the cell as an implementation period."
    refuse(table, faulty, f"Treatment is mixed: {name!r} is not constant", remedy)
