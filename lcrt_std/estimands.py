"""Which cells count, and each estimand's weights, as polars expressions on a table with one row a cell."""

from collections.abc import Callable
from typing import Any

import polars as pl

from lcrt_std.spec import CHOICES, ESTIMANDS, require_choice, require_count

Column = str | pl.Expr
# Gives each cell its share of the total in its group.
Share = Callable[[Any], Any]


def as_expr(column: Column) -> pl.Expr:
    """A name is taken literally, even one that `pl.col` would read as a pattern."""
    if not isinstance(column, str):
        return column
    if column == "*" or (column.startswith("^") and column.endswith("$")):
        return pl.col(f"^{pl.escape_regex(column)}$")
    return pl.col(column)


def holds_both_arms(control_cells: Any, treated_cells: Any) -> Any:
    """Whether a period with so many counted cells in each arm is kept. For arrays and expressions alike."""
    return (control_cells > 0) & (treated_cells > 0)


def eligible(period: Column = "period", treatment: Column = "trt", counted: Column | None = None) -> pl.Expr:
    """True in cells that count: those `counted`, in a period whose counted cells hold both arms."""
    treated = as_expr(treatment).cast(pl.Boolean)
    keep = treated.is_not_null() if counted is None else as_expr(counted).cast(pl.Boolean)
    return keep & holds_both_arms((~treated & keep).sum(), (treated & keep).sum()).over(as_expr(period))


def estimand_weight(
    estimand: str, people: pl.Expr, keep: pl.Expr, cluster: pl.Expr, period: pl.Expr, v_cate: str = "cell"
) -> pl.Expr:
    """The paper's omega_ij for cells of `people`, and 0 outside the cells in `keep`."""
    require_choice("estimand", estimand, ESTIMANDS)
    require_choice("v_cate", v_cate, CHOICES["v_cate"])
    one = keep.cast(pl.Float64)
    weights = cell_weights(
        people * one, one, lambda x: x / x.sum().over(cluster), lambda x: x / x.sum().over(period), v_cate
    )
    return pl.when(keep).then(weights[estimand]).otherwise(0.0)


def cell_weights(size: Any, one: Any, in_cluster: Share, in_period: Share, v_cate: str) -> dict[str, Any]:
    """For arrays and expressions alike. `size` and `one` are 0 in the cells that do not count."""
    return {
        "h-iATE": size,
        "h-cATE": in_cluster(size),
        "v-iATE": in_period(size),
        "v-cATE": one if v_cate == "cell" else in_period(one),
    }


def implementation_flag(
    periods: int, cluster: Column = "cluster", period: Column = "period", treatment: Column = "trt"
) -> pl.Expr:
    """True in the first `periods` periods from each switch of a cluster into treatment.

    Works on rows or cells. `period` must sort in order of time.
    """
    require_count("periods", periods, 0)
    time, treated = as_expr(period), as_expr(treatment).cast(pl.Boolean)
    switches = treated & ~treated.forward_fill().shift().fill_null(False)
    switched_at = pl.when(switches).then(time).forward_fill().over(as_expr(cluster), order_by=time)
    calendar = time.drop_nulls().unique().sort()
    elapsed = calendar.search_sorted(time).cast(pl.Int64) - calendar.search_sorted(switched_at).cast(pl.Int64)
    return treated.fill_null(True) & switched_at.is_not_null() & (elapsed < periods)
