"""Formula values that need a scan of their own first: cell functions and the knots of bases."""

from collections.abc import Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, attach, grouped_sums
from lcrt_std.engine.diagnose import refuse_non_finite, refuse_unusable
from lcrt_std.engine.rows import Rows, guard_keys
from lcrt_std.errors import DataError, FormulaError, label, listing
from lcrt_std.formula.compiler import constant
from lcrt_std.formula.functions import CELL_FUNCTIONS
from lcrt_std.formula.leaks import outcome_columns
from lcrt_std.formula.syntax import Call, Node, column_names, is_call, walk
from lcrt_std.sources.values.periods import require_order


def bind_cell_functions(rows: Rows, nodes: Sequence[Node], response: Node) -> None:
    """Compute each cell function in `nodes` and join it to the rows, innermost first."""

    def unbound(node: Node) -> list[Call]:
        calls = (part for part in walk(node) if isinstance(part, Call) and is_call(part, *CELL_FUNCTIONS))
        return [call for call in calls if call not in rows.compiler.bound]

    while pending := list(dict.fromkeys(call for node in nodes for call in unbound(node))):
        ready = [call for call in pending if len(unbound(call)) == 1]
        cells = _cell_values(rows, ready, response)
        rows.frame = attach(rows.table.backend, rows.frame, cells)
        for call, name in zip(ready, cells.columns[len(CELL) :]):
            rows.compiler.bound[call] = (nw.col(name), "number")


def _cell_values(rows: Rows, calls: list[Call], response: Node) -> pl.DataFrame:
    def summed(call: Call) -> nw.Expr:
        if not call.args:
            return rows.weigh(nw.col("y").is_null().cast(nw.Int32).cast(nw.Float64) + 1)
        names = column_names(call)
        if rows.spec.treatment in names:
            raise FormulaError(f"{call} cannot use the treatment; write {rows.spec.treatment}:{call.function}(x).")
        if call.function == "cell_mean" and set(names) & set(column_names(response)):
            raise FormulaError(f"{call} would predict the outcome from itself; use baseline_mean() instead.")
        return nw.col("y") if call.args[0] == response else rows.weigh(rows.compiler.number(call.args[0]))

    guard_keys(rows.table, rows.spec, rows.frame)
    rows.table.expect_scans()
    values = [summed(call) for call in [Call("cell_size", ()), *calls]]
    groups, sums = grouped_sums(rows.table.backend, rows.frame, [*CELL, "state"], values)
    used = refuse_unusable(rows, groups)
    cells, sums = groups.filter(used).select(CELL), sums[used]
    if not np.isfinite(sums).all():
        refuse_non_finite(rows, [call.args[0] for call in calls if call.args])
    for call, total in zip(calls, sums.T[1:]):
        name = f"d{len(rows.compiler.bound)}_{len(cells.columns)}"
        cells = cells.with_columns(pl.Series(name, total / sums[:, 0] if call.args else total))
        if call.function == "baseline_mean":
            cells = _from_first_period(rows, call, cells, name, groups["state"].filter(used))
    return cells


def _from_first_period(rows: Rows, call: Call, cells: pl.DataFrame, name: str, states: pl.Series) -> pl.DataFrame:
    periods, known = rows.order(cells["period"].unique().to_list())
    require_order(known, periods, rows.spec.period, str(call))
    at_first = states.filter(cells.select(pl.col("period") == pl.lit(periods[0])).to_series())
    if at_first.n_unique() > 1 and outcome_columns(rows.formula, rows.spec) & set(column_names(call)):
        raise FormulaError(
            f"{call} is the outcome's mean in the first period, {label(periods[0])}, but that period holds both "
            f"arms, so adjusting for it would remove the effect. If that period is a baseline, make "
            f"{rows.spec.treatment!r} 0 there. Otherwise drop {call}, or use a column measured before randomization."
        )
    first = pl.col(name).filter(pl.col("period") == pl.lit(periods[0])).first()
    cells = cells.with_columns(first.over("cluster"))
    if lacking := cells.filter(pl.col(name).is_null())["cluster"].unique().sort().to_list():
        raise DataError(
            f"{call} needs every cluster in the first period, {label(periods[0])}, but cluster(s) "
            f"{listing(lacking)} have no complete rows there. Supply the baseline as a column instead."
        )
    return cells


class ScannedDistribution:
    """The distribution of one formula value over the rows used, asked of the engine as needed."""

    def __init__(self, rows: Rows, node: Node) -> None:
        rows.table.expect_scans()
        self.backend = rows.table.backend
        self.frame = rows.used.select(x=rows.compiler.number(node))
        x = nw.col("x")
        count, *extent = self._ask([nw.len(), x.min(), x.max(), x.mean()], self.frame)
        if not count:
            refuse_unusable(rows, grouped_sums(self.backend, rows.frame, [*CELL, "state"], [])[0])
        if not np.isfinite(extent).all():
            refuse_non_finite(rows, [node])
        self.count = int(count)
        rows.confirm_count(self.count)
        self.low, self.high, self.mean = extent

    def _ask(self, aggregates: list[nw.Expr], frame: nw.LazyFrame) -> list[float]:
        query = frame.select(**{f"a{k}": aggregate for k, aggregate in enumerate(aggregates)})
        return list(self.backend.collect(query).cast(pl.Float64).row(0))

    def quantiles(self, probabilities: Sequence[float], low: float, high: float) -> list[float]:
        x = nw.col("x")
        inside = self.frame.filter(x >= constant(low), x <= constant(high))
        found = self._ask([x.quantile(p, "linear") for p in probabilities], inside)
        return [low if value is None else value for value in found]

    def moments(self, unit: float, highest: int) -> Array:
        x = (nw.col("x") - constant(self.mean)) / constant(unit)
        return np.array([1.0, *self._ask([(x**k).mean() for k in range(1, highest + 1)], self.frame)])
