"""Small tables as constants in a warehouse's query. A memtable would be a temporary table, which needs write access.

Each cluster is sent once, with the number of its profile: its values in all periods, as text of a fixed width.
Clusters with the same values share a profile. The engine cuts the profiles into cells.
"""

from collections.abc import Sequence
from typing import Any

import polars as pl

from lcrt_std.sources.engines.dialects import Dialect

ABSENT = "_"
# What the wordiest dialect writes around a row of two constants.
ROW_BYTES = 32


def as_constants(small: pl.DataFrame, on: Sequence[str], like: Any, dialect: Dialect) -> Any:
    """`small` has one or two keys, which take the types that they have in `like`, and doubles."""
    import ibis

    profiles, inner, widths = _profiles(small, on)
    distinct = profiles["text"].unique(maintain_order=True).to_frame().with_row_index("profile")
    table = dialect.constants(profiles.join(distinct, on="text").select("outer", "profile"))
    table = table.join(dialect.constants(distinct), "profile")
    if len(on) > 1:
        table = table.cross_join(dialect.constants(inner))
    columns = {name: _key(table[side], like[name].type()) for name, side in zip(on, ("outer", "inner"))}
    start = table["place"].cast("int32") * sum(widths.values()) if len(on) > 1 else ibis.literal(0)
    for name, width in widths.items():
        columns[name] = table["text"].substr(start, width).nullif(ABSENT * width).cast("float64")
        start += width
    # DISTINCT drops nothing. It keeps a planner from cutting the text again for every row of the data.
    return table.select(**columns).distinct()


def split(small: pl.DataFrame, on: Sequence[str], most_bytes: int) -> list[pl.DataFrame]:
    """By the first key, into parts whose constants take about `most_bytes` at most."""
    text = pl.col("text")
    own = pl.col("outer").str.len_bytes() + ROW_BYTES + text.is_first_distinct() * (text.str.len_bytes() + ROW_BYTES)
    part = own.cast(pl.Int64).cum_sum() // most_bytes
    profiles = _profiles(small, on)[0].sort("text", "outer").select("outer", part=part)
    parts = small.with_columns(outer=_text(small[on[0]])).join(profiles, on="outer")
    return [one.drop("outer") for one in parts.partition_by("part", include_key=False)]


def _profiles(small: pl.DataFrame, on: Sequence[str]) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, int]]:
    """Each `outer` key's `text`; each `inner` key's `place` in it; and the width of each column's values."""
    values = [_text(column).str.strip_suffix(".0") for column in small.drop(on)]
    widths = {value.name: max(value.str.len_bytes().to_list()) for value in values}
    cells = pl.select(
        outer=_text(small[on[0]]),
        inner=_text(small[on[1]]) if len(on) > 1 else pl.lit(""),
        text=pl.concat_str(pl.lit(value.str.zfill(widths[value.name])) for value in values),
    )
    inner = cells.select(pl.col("inner").unique().sort()).with_row_index("place")
    grid = cells.select("outer").unique().join(inner, how="cross").join(cells, on=["outer", "inner"], how="left")
    text = pl.col("text").fill_null(ABSENT * sum(widths.values())).sort_by("place").str.join("")
    return grid.group_by("outer").agg(text).sort("outer"), inner, widths


def _text(column: pl.Series) -> pl.Series:
    text = (column.cast(pl.Int8) if column.dtype == pl.Boolean else column).cast(pl.String)
    return text.str.replace(r"\.0+$", "") if column.dtype == pl.Datetime else text


def _key(text: Any, kind: Any) -> Any:
    return text == "1" if kind.is_boolean() else text.cast(kind.copy(nullable=True))
