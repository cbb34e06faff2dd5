"""Rows to cells, and cells to weights, as lazy polars queries."""

from collections.abc import Sequence
from typing import Any, get_args

import polars as pl

from lcrt_std.errors import OptionError
from lcrt_std.estimands import as_expr
from lcrt_std.options import PlainEstimand
from lcrt_std.plugins import checks, expressions
from lcrt_std.sources.values.headers import exact_position
from lcrt_std.spec import ESTIMANDS, Spec

CELL_COLUMNS = ("implementation", "people", "mean", "dropped_rows")


def listed(names: str | Sequence[str] | None, option: str) -> list[str]:
    many = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(many, Sequence) or not all(isinstance(name, str) for name in many) or len(set(many)) < len(many):
        raise OptionError(f"{option}={names!r} must be text, or a list of different texts.")
    return list(many)


def refuse_clash(names: Sequence[str], made: Sequence[str]) -> None:
    for name in names:
        if name in made or names.count(name) > 1:
            raise OptionError(f"The output would have two columns called {name!r}. Rename yours first.")


def cells(rows: pl.LazyFrame, outcome: str, spec: Spec, by: Sequence[str]) -> pl.LazyFrame:
    """`spec` holds the columns' roles. Its formula is not used."""
    schema = rows.collect_schema()
    names = spec.roles | {"outcome": outcome} | {f"by{k}": name for k, name in enumerate(by)}
    groups = [f"by{k}" for k in range(len(by))]
    kept = [role for role in (*groups, "cluster", "period", "treatment") if role in names]
    refuse_clash([names[role] for role in kept], CELL_COLUMNS)
    columns = {"period": pl.lit(1), "trials": pl.lit(1.0), "implementation": pl.lit(0.0)}
    for role, name in names.items():
        columns[role] = pl.nth(exact_position(name, schema.names()))
        if role not in (*groups, *checks.KEYS):
            checks.require_numbers(name, schema[name])
            columns[role] = checks.number(columns[role])
    span = 0 if isinstance(spec.implementation, str) else int(spec.implementation or 0)

    def finish(sums: pl.DataFrame) -> pl.DataFrame:
        found = _checked(sums, {"period": "period"} | names, span, groups).sort(*groups, *checks.KEYS)
        people = pl.col("people")
        return found.with_columns(
            pl.col("treatment").cast(pl.Int8, strict=False),
            people.cast(pl.Int64),
            mean=pl.when(people > 0).then(pl.col("total") / people),
        ).select(*(pl.col(role).alias(names[role]) for role in kept), *CELL_COLUMNS)

    sums = _sums(rows.select(**columns), groups)
    # A Python step on the small table of cells raises our errors, and stops a later filter hiding them.
    return sums.map_batches(finish, schema=finish(sums.collect_schema().to_frame()).schema)


def _sums(rows: pl.LazyFrame, groups: list[str]) -> pl.LazyFrame:
    arm, y, size, flag, used = (pl.col(name) for name in ("treatment", "outcome", "trials", "implementation", "used"))
    rows = rows.with_columns(used=y.is_not_null() & size.is_not_null() & ~((size == 0) & (y == 0)))
    return rows.group_by(*groups, *checks.KEYS).agg(
        treatment=arm.max(),
        lowest=arm.min(),
        implementation=flag.max() == 1,
        people=pl.when(used).then(size).sum(),
        total=pl.when(used).then(y).sum(),
        dropped_rows=(~used).cast(pl.Int64).sum(),
        odd_arm=pl.when(checks.not_binary(arm)).then(arm).min(),
        lacks_arm=(used & arm.is_null()).any(),
        odd_size=pl.when(used & ((size <= 0) | (size != size.floor()) | size.is_infinite())).then(size).min(),
        odd_flag=checks.not_binary(flag).any(),
    )


def _checked(sums: pl.DataFrame, names: dict[str, str], span: int, groups: list[str]) -> pl.DataFrame:
    checks.require_keys(sums, names)
    problem = f"Column {names.get('implementation')!r} is not 0 or 1"
    checks.refuse(sums, pl.col("odd_flag"), problem, "Mark implementation cells 1 and all others 0.")
    if span:
        checks.require_time(names["period"], sums["period"].dtype)
        flag = expressions.implementation_flag(span, treatment=pl.col("treatment").alias(names["treatment"]))
        sums = sums.with_columns(_within(flag, groups))
    counted, arm = sums.filter(~pl.col("implementation")), names["treatment"]
    checks.refuse_odd_treatment(counted, pl.col("odd_arm").is_not_null() | pl.col("lacks_arm"), arm, "odd_arm")
    checks.refuse_mixed_treatment(counted, pl.col("lowest") != pl.col("treatment"), arm)
    remedy = "It must be a whole number of people, and 0 only with an outcome of 0."
    checks.refuse(counted, pl.col("odd_size").is_not_null(), f"Column {names.get('trials')!r} is", remedy, "odd_size")
    remedy = "Correct it, or set it to null."
    checks.refuse(counted, ~pl.col("total").is_finite(), f"Column {names['outcome']!r} is infinite", remedy)
    return sums


def weights(table: pl.LazyFrame, spec: Spec, by: Sequence[str]) -> pl.LazyFrame:
    """`table` has one row a cell, and the column `people`."""
    available = table.collect_schema().names()
    flag = spec.implementation if isinstance(spec.implementation, str) else "implementation"
    keys = [*by, spec.cluster, *([spec.period] if spec.period else [])]
    for name in (*keys, spec.treatment, *([flag] if spec.implementation else [])):
        exact_position(name, available)
    refuse_clash([*keys, spec.treatment], ("eligible", *ESTIMANDS))
    roles: dict[str, Any] = {
        "people": "people",
        "outcome": "mean" if "mean" in available else None,
        "cluster": spec.cluster,
        "period": spec.period or pl.lit(1),
        "treatment": spec.treatment,
        "implementation": flag if flag in available else None,
    }
    added = [expressions.eligible(**roles)]
    added += [expressions.weight(estimand, **roles, v_cate=spec.v_cate) for estimand in get_args(PlainEstimand)]

    def weigh(found: pl.DataFrame) -> pl.DataFrame:
        places = found.select(cluster=as_expr(spec.cluster), period=as_expr(roles["period"]))
        repeated = found.select(pl.struct(map(as_expr, keys)).is_duplicated()).to_series()
        remedy = "Check any join, or name the trial's column in by=."
        checks.refuse(places, pl.lit(repeated), "There is more than one row of cells", remedy)
        return found.with_columns(_within(column, by) for column in added)

    schema = dict(table.collect_schema()) | {"eligible": pl.Boolean} | dict.fromkeys(ESTIMANDS, pl.Float64)
    return table.map_batches(weigh, schema=schema)


def _within(value: pl.Expr, by: Sequence[str]) -> pl.Expr:
    return value.over([as_expr(name) for name in by]) if by else value
