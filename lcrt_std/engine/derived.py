"""Formula values that need a scan of their own first: the knots of bases, and cell functions that meet a row's values
in some other way than by sums and products."""

from collections.abc import Sequence
from dataclasses import replace

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, attach, grouped_sums
from lcrt_std.engine.diagnose import refuse_non_finite, refuse_unusable
from lcrt_std.engine.rows import Rows, guard_keys
from lcrt_std.engine.variables import Schema, Variables
from lcrt_std.errors import DataError, FormulaError, label, listing
from lcrt_std.formula.bases import basis_columns
from lcrt_std.formula.compiler import Compiler, constant, indicator, is_undefined
from lcrt_std.formula.functions import CELL_FUNCTIONS, uses_exposure
from lcrt_std.formula.leaks import outcome_columns
from lcrt_std.formula.syntax import Call, Node, column_names, walk
from lcrt_std.sources.engines.backends import Frame
from lcrt_std.sources.values.periods import require_order
from lcrt_std.sources.values.plain import distinct_values


def variables_of(rows: Rows) -> Variables:
    return Variables(rows.formula, rows.spec, Schema(rows.table.kinds, rows.table.declared_levels))


def needs_own_scans(variables: Variables) -> bool:
    return _needs_joining(variables) or bool(_bases_of_rows(variables))


def with_own_scans(rows: Rows) -> tuple[Rows, Variables]:
    """The rows and variables of a whole trial, ready for the main scan."""
    variables = variables_of(rows)
    if _needs_joining(variables):
        rows = _join_cell_functions(rows, variables)
        variables = replace(
            variables, joined=frozenset(node for node in rows.compiler.bound if _is_cell_function(node))
        )
    for variable, basis in _bases_of_rows(variables).items():
        distribution = ScannedDistribution(rows, basis.args[0])
        variables = variables.with_basis(variable, basis_columns(basis, basis.args[0], distribution))
    return rows, variables


def _needs_joining(variables: Variables) -> bool:
    """Whether a cell function and a row's own value meet inside a function, a comparison or a basis."""
    arguments = [basis.args[0] for basis in variables.unfitted_bases.values()]
    mixed = [*variables.requirements.cell_inputs.values(), *(x for x in arguments if any(variables.row_inputs(x)))]
    return any(_is_cell_function(part) for node in mixed for part in walk(node))


def _bases_of_rows(variables: Variables) -> dict[Node, Call]:
    """The unfitted bases whose argument's distribution the cells alone do not show."""
    bases = ((v, basis) for v, basis in variables.unfitted_bases.items() if not uses_exposure(basis))
    return {v: basis for v, basis in bases if variables.joined or any(variables.row_inputs(basis.args[0]))}


def _is_cell_function(node: Node) -> bool:
    return isinstance(node, Call) and node.function in CELL_FUNCTIONS


def _join_cell_functions(rows: Rows, variables: Variables) -> Rows:
    """Compute each cell function and join it to the rows, innermost first."""

    def unbound(node: Node) -> list[Call]:
        calls = (part for part in walk(node) if isinstance(part, Call) and _is_cell_function(part))
        return [call for call in calls if call not in rows.compiler.bound]

    while pending := list(dict.fromkeys(call for node in variables.values.values() for call in unbound(node))):
        ready = [call for call in pending if len(unbound(call)) == 1]
        cells = _cell_values(rows, ready, variables)
        bound: dict[Node, tuple[nw.Expr, str]] = {
            call: (nw.col(name), "number") for call, name in zip(ready, cells.columns[len(CELL) :])
        }
        backend = rows.table.backend
        if backend.writes_lookups_as_sql:
            frame = _derived_in_engine(rows, dict(zip(cells.columns[len(CELL) :], ready)), cells, variables)
        else:
            frame = attach(backend, rows.frame, cells)
        rows = replace(rows, frame=frame, compiler=Compiler({**rows.compiler.bound, **bound}))
    return rows


def _summed(rows: Rows, call: Call) -> list[nw.Expr]:
    """The value whose sum over a cell is the function, or the two of whose sums it is the quotient."""
    one = indicator(nw.col("y").is_null()) + 1
    if not call.args:
        return [one if rows.spec.person_time else rows.weigh(one)]
    if call.args[0] == rows.formula.response:
        return [nw.col("y"), nw.col("size") if rows.spec.person_time else rows.weigh(one)]
    return [rows.weigh(rows.compiler.number(call.args[0])), rows.weigh(one)]


def _derived_in_engine(rows: Rows, calls: dict[str, Call], cells: pl.DataFrame, variables: Variables) -> Frame:
    """The rows with the columns of `cells`, which each scan computes again and so need not be sent."""
    sums = {f"{name}_{k}": x.sum() for name, call in calls.items() for k, x in enumerate(_summed(rows, call))}
    totals = rows.used.group_by(CELL).agg(**sums)
    values = {name: nw.col(f"{name}_0") / (nw.col(f"{name}_1") if call.args else 1.0) for name, call in calls.items()}
    baselines = [name for name, call in calls.items() if call.function == "baseline_mean"]
    if baselines:
        first = variables.order(distinct_values(cells["period"], variables.spec.period))[0][0]
        marks = cells.select("period").unique().with_columns(is_first=(pl.col("period") == pl.lit(first)) * 1.0)
        totals = attach(rows.table.backend, totals, marks, ["period"])
        values |= {name: nw.when(nw.col("is_first") == 1).then(values[name]) for name in baselines}
    totals = totals.select(*CELL, **values)
    if baselines:
        totals = totals.with_columns(nw.col(*baselines).max().over("cluster"))
    return rows.frame.join(totals, on=CELL, how="left")


def _cell_values(rows: Rows, calls: list[Call], variables: Variables) -> pl.DataFrame:
    guard_keys(rows.table, rows.spec, rows.frame)
    rows.table.expect_scans()
    values = [value for call in calls for value in _summed(rows, call)]
    undefined = indicator(nw.any_horizontal(*map(is_undefined, values), ignore_nulls=False)).max()
    groups, sums = grouped_sums(rows.table.backend, rows.frame, [*CELL, "state"], values, {"undefined": undefined})
    used = refuse_unusable(rows, groups)
    groups, sums = groups.filter(used), sums[used]
    if groups["undefined"].sum() or not np.isfinite(sums).all():
        refuse_non_finite(rows, [call.args[0] for call in calls if call.args])
    cells = groups.select(CELL)
    totals = iter(sums.T)
    for call in calls:
        found = next(totals) / next(totals) if call.args else next(totals)
        if call.function == "baseline_mean":
            found = baseline_values(call, groups, found, variables)
        cells = cells.with_columns(pl.Series(f"d{len(rows.compiler.bound)}_{len(cells.columns)}", found))
    return cells


def baseline_values(call: Call, cells: pl.DataFrame, means: Array, variables: Variables) -> Array:
    """For each of the `cells`, the one of the `means` that its cluster has in the first period."""
    spec = variables.spec
    periods, known = variables.order(distinct_values(cells["period"], variables.spec.period))
    require_order(known, periods, spec.period, str(call))
    is_first = pl.col("period") == pl.lit(periods[0])
    if cells.filter(is_first)["state"].n_unique() > 1 and outcome_columns(variables.formula, spec) & {
        *column_names(call)
    }:
        raise FormulaError(
            f"{call} is the outcome's mean in the first period, {label(periods[0])}, but that period holds both "
            f"arms, so adjusting for it would remove the effect. If that period is a baseline, make "
            f"{spec.treatment!r} 0 there. Otherwise drop {call}, or use a column measured before randomization."
        )
    first = pl.col("mean").filter(is_first).first().over("cluster")
    found = cells.select(*CELL, mean=pl.Series(means)).with_columns(first)
    if lacking := found.filter(pl.col("mean").is_null())["cluster"].unique().sort().to_list():
        raise DataError(
            f"{call} needs every cluster in the first period, {label(periods[0])}, but cluster(s) "
            f"{listing(lacking)} have no complete rows there. Supply the baseline as a column instead."
        )
    return found["mean"].to_numpy()


class ScannedDistribution:
    """The distribution of one formula value over the rows used, asked of the engine as needed."""

    def __init__(self, rows: Rows, node: Node) -> None:
        rows.table.expect_scans()
        self.backend = rows.table.backend
        self.frame = rows.used.select(x=rows.compiler.number(node))
        x = nw.col("x")
        count, undefined, *extent = self._ask([nw.len(), indicator(is_undefined(x)).max(), x.min(), x.max(), x.mean()])
        if not count:
            refuse_unusable(rows, grouped_sums(self.backend, rows.frame, [*CELL, "state"], [])[0])
        if undefined or not np.isfinite(extent).all():
            refuse_non_finite(rows, [node])
        self.count = int(count)
        rows.used_count.confirm(self.count)
        self.low, self.high, self.mean = extent

    def _ask(self, aggregates: list[nw.Expr]) -> list[float]:
        query = self.frame.select(**{f"a{k}": aggregate for k, aggregate in enumerate(aggregates)})
        return list(self.backend.collect(query).cast(pl.Float64).row(0))

    def quantiles(self, probabilities: Sequence[float], low: float, high: float) -> list[float]:
        x = nw.col("x")
        # An extreme that the engine derives again may round differently, so it is not used as a filter.
        inside = self.frame.filter(x >= constant(low)) if low > self.low else self.frame
        inside = inside.filter(x <= constant(high)) if high < self.high else inside
        found = self.backend.quantiles(inside, probabilities)
        return [low if value is None else value for value in found]

    def moments(self, unit: float, highest: int) -> Array:
        x = (nw.col("x") - constant(self.mean)) / constant(unit)
        return np.array([1.0, *self._ask([(x**k).mean() for k in range(1, highest + 1)])])
