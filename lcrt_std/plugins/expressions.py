"""Polars expressions for a trial's weights, implementation periods and treatment.

They work on a table of people or of cells. For several trials in one table, add `.over("trial")`.
"""

from collections.abc import Callable, Mapping

import polars as pl

from lcrt_std import estimands as weights
from lcrt_std.errors import DataError, OptionError
from lcrt_std.estimands import Column, as_expr
from lcrt_std.options import PlainEstimand
from lcrt_std.plugins import checks
from lcrt_std.spec import CHOICES, ESTIMANDS, VCate, require_choice, require_count

__all__ = ["eligible", "implementation_flag", "treatment_from", "weight"]

_Names = Mapping[str, str]


def weight(
    estimand: PlainEstimand,
    *,
    people: Column | None = None,
    outcome: Column | None = None,
    cluster: Column = "cluster",
    period: Column = "period",
    treatment: Column = "trt",
    implementation: Column | None = None,
    v_cate: VCate = "cell",
) -> pl.Expr:
    """Each row's weight in an estimand.

    Each column may be given as a name or as an expression.

    Args:
        estimand: One of "h-iATE", "h-cATE", "v-iATE" and "v-cATE".
        people: The number of people in each row. By default a row is one person.
        outcome: The outcome. A row in which it is null or NaN does not count.
        cluster: The cluster.
        period: The period.
        treatment: The treatment, which is 0 or 1.
        implementation: A 0/1 mark of the implementation cells, which do not count.
        v_cate: With absent cells, whether each "cell" or each "period" has equal weight in v-cATE.

    Returns:
        An expression named after the estimand. It is 0 unless the row is eligible, and the rows of a cell sum to the
        cell's weight.

    Examples:
        >>> import polars as pl
        >>> import lcrt_std
        >>> cells = pl.DataFrame({"cluster": list("AABB"), "period": [1, 2, 1, 2], "trt": [0, 1, 0, 0]})
        >>> cells = cells.with_columns(n=pl.Series([10, 30, 10, 20]))
        >>> cells.select(lcrt_std.expressions.weight("h-iATE", people="n")).to_series().to_list()
        [0.0, 30.0, 0.0, 20.0]
    """
    require_choice("estimand", estimand, ESTIMANDS)
    require_choice("v_cate", v_cate, CHOICES["v_cate"])

    def compute(table: pl.DataFrame, names: _Names) -> pl.Series:
        size, keep, in_cluster, in_period = (pl.col(name) for name in ("people", "keep", *checks.KEYS))
        rows = _with_keep(table, names)
        cells = rows.filter(keep).group_by(checks.KEYS, maintain_order=True).agg(size.sum(), keep.first())
        each = weights.estimand_weight(estimand, size, keep, in_cluster, in_period, v_cate)
        cells = cells.select(*checks.KEYS, whole=each, total=size)
        rows = rows.join(cells, on=checks.KEYS, how="left", maintain_order="left")
        return rows.select(pl.when(keep).then(pl.col("whole") / pl.col("total") * size).otherwise(0.0)).to_series()

    roles = {"cluster": cluster, "period": period, "treatment": treatment}
    optional = {"people": people, "outcome": outcome, "implementation": implementation}
    return _across_rows(roles | optional, compute, pl.Float64()).alias(estimand)


def eligible(
    *,
    people: Column | None = None,
    outcome: Column | None = None,
    cluster: Column = "cluster",
    period: Column = "period",
    treatment: Column = "trt",
    implementation: Column | None = None,
) -> pl.Expr:
    """True in the rows that count, in periods where such rows hold both arms.

    A row does not count in an `implementation` cell, with no `people`, or with a null or NaN `outcome`.

    Args:
        people: The number of people in each row. By default a row is one person.
        outcome: The outcome. A row in which it is null or NaN does not count.
        cluster: The cluster.
        period: The period.
        treatment: The treatment, which is 0 or 1.
        implementation: A 0/1 mark of the implementation cells, which do not count.

    Returns:
        A boolean expression named `eligible`.

    Examples:
        >>> import polars as pl
        >>> import lcrt_std
        >>> cells = pl.DataFrame({"cluster": list("AABB"), "period": [1, 2, 1, 2], "trt": [0, 1, 0, 0]})
        >>> cells.select(lcrt_std.expressions.eligible()).to_series().to_list()
        [False, True, False, True]
    """
    roles = {"cluster": cluster, "period": period, "treatment": treatment}
    optional = {"people": people, "outcome": outcome, "implementation": implementation}
    keep = _across_rows(roles | optional, lambda table, names: _with_keep(table, names)["keep"], pl.Boolean())
    return keep.alias("eligible")


def implementation_flag(
    periods: int, *, cluster: Column = "cluster", period: Column = "period", treatment: Column = "trt"
) -> pl.Expr:
    """True in the first `periods` periods from each switch of a cluster into treatment.

    Each column may be given as a name or as an expression.

    Args:
        periods: How many periods to mark, starting with the first treated one.
        cluster: The cluster.
        period: The period.
        treatment: The treatment, which is 0 or 1.

    Returns:
        A boolean expression named `implementation`.

    Examples:
        >>> import polars as pl
        >>> import lcrt_std
        >>> cells = pl.DataFrame({"cluster": "A", "period": [1, 2, 3, 4], "trt": [0, 1, 1, 1]})
        >>> cells.select(lcrt_std.expressions.implementation_flag(2)).to_series().to_list()
        [False, True, True, False]
    """
    require_count("periods", periods, 0)

    def compute(table: pl.DataFrame, names: _Names) -> pl.Series:
        checks.require_time(names["period"], table["period"].dtype)
        checks.require_numbers(names["treatment"], table["treatment"].dtype)
        checks.require_keys(table, names)
        arm = pl.col("treatment")
        rows = table.with_columns(checks.number(arm), pl.col("period").to_physical().rank("dense").alias("time"))
        checks.refuse_odd_treatment(rows, arm.is_not_null() & checks.not_binary(arm), names["treatment"], "treatment")
        cells = rows.group_by("cluster", "time").agg(arm.max())
        cells = cells.select("cluster", "time", flag=weights.implementation_flag(periods, "cluster", "time", arm))
        return rows.join(cells, on=["cluster", "time"], how="left", maintain_order="left")["flag"]

    roles = {"cluster": cluster, "period": period, "treatment": treatment}
    return _across_rows(roles, compute, pl.Boolean()).alias("implementation")


def treatment_from(adoption: Column, period: Column = "period") -> pl.Expr:
    """The treatment, from the time at which each cluster adopted it.

    Args:
        adoption: The time of adoption, which is null for a cluster that never adopted it.
        period: The period. It and `adoption` are both numbers, both dates, or both the same Enum.

    Returns:
        An expression named `trt`, which is 1 in periods at or after adoption and 0 otherwise.

    Examples:
        >>> import polars as pl
        >>> import lcrt_std
        >>> cells = pl.DataFrame({"period": [1, 2, 3, 3], "adopted": [2, 2, 2, None]})
        >>> cells.select(lcrt_std.expressions.treatment_from("adopted")).to_series().to_list()
        [0, 1, 1, 0]
    """
    names = {"adoption": _name(adoption), "period": _name(period)}

    def compute(batch: pl.Series) -> pl.Series:
        start, time = batch.struct.unnest()
        checks.require_time(names["adoption"], start.dtype)
        checks.require_time(names["period"], time.dtype)
        kinds = {
            "number" if t.is_numeric() else "date" if t in (pl.Date, pl.Datetime) else t
            for t in batch.struct.schema.values()
        }
        if len(kinds - {pl.Null()}) > 1:
            raise DataError(
                f"Cannot compare {names['adoption']!r} ({start.dtype}) with {names['period']!r} ({time.dtype}). "
                "Convert them to the same type."
            )
        known = time.is_not_null() & (time.is_not_nan().fill_null(False) if time.dtype.is_float() else True)
        treated = (pl.col("period") >= pl.col("adoption")).fill_null(False).cast(pl.Int8)
        return batch.struct.unnest().select(pl.when(known).then(treated)).to_series()

    pair = pl.struct(adoption=as_expr(adoption), period=as_expr(period))
    return pair.map_batches(compute, pl.Int8, is_elementwise=True).alias("trt")


def _name(column: Column) -> str:
    if not isinstance(column, str | pl.Expr):
        raise OptionError(f"{column!r} must be the name of a column, or an expression.")
    return column if isinstance(column, str) else column.meta.output_name(raise_if_undetermined=False) or str(column)


def _across_rows(
    roles: Mapping[str, Column | None], compute: Callable[[pl.DataFrame, _Names], pl.Series], dtype: pl.DataType
) -> pl.Expr:
    """One expression for several steps.

    A window inside another would be evaluated within the outer one's groups, and could not refuse bad input.
    """
    used = {role: column for role, column in roles.items() if column is not None}
    if absent := [role for role in (*checks.KEYS, "treatment") if role not in used]:
        raise OptionError(f"{absent[0]}= needs a column or an expression; pl.lit(1) stands for a single period.")
    names = {role: _name(column) for role, column in used.items()}
    columns = pl.struct(as_expr(column).alias(role) for role, column in used.items())
    return columns.map_batches(lambda batch: compute(batch.struct.unnest(), names), dtype)


def _with_keep(table: pl.DataFrame, names: _Names) -> pl.DataFrame:
    """The checked rows, with `people` as a number and `keep` marking those that have weight."""
    checks.require_keys(table, names)
    values = [role for role in names if role not in checks.KEYS]
    for role in values:
        checks.require_numbers(names[role], table[role].dtype)
    defaults = {"people": 1.0, "outcome": 0.0, "implementation": 0.0}
    rows = table.with_columns(
        *(checks.number(pl.col(role)) for role in values),
        *(pl.lit(value).alias(role) for role, value in defaults.items() if role not in names),
    )
    arm, size, flag = pl.col("treatment"), pl.col("people"), pl.col("implementation")
    problem, remedy = f"Column {names.get('implementation')!r} is", "Mark implementation cells 1 and all others 0."
    checks.refuse(rows, checks.not_binary(flag), problem, remedy, "implementation")
    problem, remedy = f"Column {names.get('people')!r} is", "It must be a number of people."
    checks.refuse(rows, (size < 0) | size.is_infinite(), problem, remedy, "people")

    rows = rows.with_columns(flag.max().over(checks.KEYS))
    rows = rows.with_columns(counted=(flag == 0) & (size > 0).fill_null(False) & pl.col("outcome").is_not_null())
    odd = (flag == 0) & (pl.col("counted") | arm.is_not_null()) & checks.not_binary(arm)
    checks.refuse_odd_treatment(rows, odd, names["treatment"], "treatment")
    checks.refuse_mixed_treatment(rows, (flag == 0) & (arm.min() != arm.max()).over(checks.KEYS), names["treatment"])
    return rows.with_columns(keep=weights.eligible("period", "treatment", "counted"))
