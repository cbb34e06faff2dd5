"""Several columns as one, in the engines that read files.

`aliases` gives the alias of each of the table's columns, and `columns` those of each new column's visits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from lcrt_std.sources.engines.quoting import quoted

ROW = "__lcrt_row"


@dataclass(frozen=True)
class Stacking:
    """`columns` has, for each new column, the old one in each of `periods`, or None.

    Of the columns `kept`, those not in `read` keep only their names. `subject` names a column of row numbers.
    """

    kept: Sequence[str]
    read: frozenset[str]
    columns: Mapping[str, Sequence[str | None]]
    period: str
    periods: Sequence[Any]
    is_ordered: bool
    subject: str | None
    # The column that says in words where each row came from.
    origin: str


def in_polars(
    frame: pl.LazyFrame, plan: Stacking, aliases: Mapping[str, str], columns: Mapping[str, Sequence[str | None]]
) -> pl.LazyFrame:
    period_type = pl.Enum(plan.periods) if plan.is_ordered else None
    place = pl.col(plan.origin) if plan.origin in aliases else pl.format("row {}", ROW)
    period = pl.lit(pl.Series(plan.periods, dtype=period_type)).gather(pl.col("visit"))
    values = [(pl.col(aliases[name]) if name in plan.read else pl.lit(None)).alias(name) for name in plan.kept]
    if plan.subject:
        values.append(pl.col(ROW).cast(pl.Int64).alias(plan.subject))
    values.append(period.alias(plan.period))
    schema = frame.collect_schema()
    lists = {}
    for number, (name, visits) in enumerate(columns.items()):
        dtype = next((schema[visit] for visit in visits if visit), pl.Float64())
        frame = frame.with_columns(pl.lit(None, dtype).alias(f"absent{number}"))
        lists[f"list{number}"] = pl.concat_list(visit or f"absent{number}" for visit in visits)
        values.append(pl.col(f"list{number}").alias(name))
    values.append(pl.format("{}, period {}", place, period).alias(plan.origin))
    packed = frame.with_row_index(ROW, 1).with_columns(visit=list(range(len(plan.periods))), **lists)
    return packed.explode("visit", *lists).select(values)


def in_duckdb(
    relation: Any, plan: Stacking, aliases: Mapping[str, str], columns: Mapping[str, Sequence[str | None]]
) -> Any:
    periods = ", ".join(str(p) if isinstance(p, int) else "'" + p.replace("'", "''") + "'" for p in plan.periods)
    period = f"CAST(visit AS ENUM({periods}))" if plan.is_ordered else "visit"
    values = [f"{aliases[name] if name in plan.read else 'NULL'} AS {quoted(name)}" for name in plan.kept]
    if plan.subject:
        values.append(f"{ROW} AS {quoted(plan.subject)}")
    values.append(f"{period} AS {quoted(plan.period)}")
    lists = [f"unnest([{periods}]) AS visit"]
    for number, (name, visits) in enumerate(columns.items()):
        lists.append(f"unnest([{', '.join(visit or 'NULL' for visit in visits)}]) AS list{number}")
        values.append(f"list{number} AS {quoted(name)}")
    values.append(f"concat('row ', {ROW}, ', period ', visit) AS {plan.origin}")
    numbered = relation.project(f"*, row_number() OVER () AS {ROW}")
    return numbered.project(", ".join(["*", *lists])).project(", ".join(values))
