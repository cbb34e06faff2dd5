"""A formula's values as polynomials, once the moments are known. What is constant in a cell is worked out here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import Cells, positions
from lcrt_std.engine.derived import baseline_values
from lcrt_std.engine.diagnose import place
from lcrt_std.engine.moments import Moments, column_of
from lcrt_std.engine.monomials import Polynomial, Primitive, add, multiply, primitive, scalar
from lcrt_std.engine.plan import far_centre
from lcrt_std.engine.variables import Variables, key_of
from lcrt_std.errors import DataError, label
from lcrt_std.formula.bases import Distribution, basis_columns
from lcrt_std.formula.compiler import Compiler
from lcrt_std.formula.functions import CELL_FUNCTIONS, EXPOSURE_TIME, hidden_values
from lcrt_std.formula.implied import time_is_offset
from lcrt_std.formula.syntax import Call, Name, Node, Number, is_call, walk
from lcrt_std.sources.values.plain import distinct_values


@dataclass(frozen=True)
class CellValue:
    """A measure that is constant in each cell: a number less its `centre`, or the position of a label in `levels`."""

    values: Array  # (cell of the moments,)
    centre: float = 0.0
    levels: Sequence[Any] = ()


class CellValues:
    """Arrays follow `moments.cells`. Each value is worked out when it is first asked for, and kept in `known`."""

    def __init__(self, moments: Moments, cells: Cells, variables: Variables) -> None:
        self.moments, self.cells, self.variables = moments, cells, variables
        self.features, self.people = moments.features, moments.products[:, 0, 0]
        self.known: dict[str, CellValue] = {}

    def polynomial(self, node: Node) -> Polynomial:
        return self.variables.expand(node, self._number)

    def indicators(self, node: Node) -> dict[Any, Polynomial]:
        """Of each level of a label, the reference first."""
        if isinstance(node, Number):
            return {node.value: scalar(1.0)}
        key = key_of(node, is_label=True)
        if self._varies(key):
            levels: Sequence[Any] = self.variables.sorted_levels(node, self.features.by_key[key].levels)
        else:
            if key not in self.known:
                found = self._evaluated(node, is_label=True)
                levels = self.variables.sorted_levels(node, distinct_values(found, node))
                self.known[key] = CellValue(positions(found, pl.Series(levels).cast(found.dtype)), levels=levels)
            levels = self.known[key].levels
        return {level: primitive(key, level) for level in levels}

    def constant(self, part: Primitive) -> Array:
        """A primitive that does not vary within cells."""
        known = self.known[part.measure]
        return known.values if part.level is None else (known.values == known.levels.index(part.level)) * 1.0

    def coefficients(self, polynomial: Polynomial) -> Array:
        return self.features.coefficients(polynomial, self.constant, len(self.people))

    def means(self, polynomial: Polynomial) -> Array:
        return (self.coefficients(polynomial) * self.moments.products[:, 0]).sum(axis=1) / self.people

    def mean_products(self, first: Polynomial, second: Polynomial) -> Array:
        left, right = self.coefficients(first), self.coefficients(second)
        a, b = np.flatnonzero(left.any(axis=0)), np.flatnonzero(right.any(axis=0))
        return np.einsum("ca,cab,cb->c", left[:, a], self.moments.products[:, a[:, None], b], right[:, b]) / self.people

    def mean_time(self) -> Array | None:
        """(weighting, cell): a row's mean person-time, if the model takes that as an offset."""
        variables, weighted = self.variables, self.moments.weighted
        if not time_is_offset(variables.formula, variables.spec):
            return None
        coefficients = self.coefficients(self.polynomial(Name(str(variables.spec.person_time))))
        sums = np.stack([self.moments.products[:, 0], *([] if weighted is None else [weighted])])
        return (coefficients * sums).sum(axis=2) / sums[:, :, 0]

    def with_bases(self) -> Variables:
        """The variables, with the knots or moments of every basis that waited for the whole trial."""
        variables = self.variables
        for variable, basis in variables.unfitted_bases.items():
            columns = basis_columns(basis, basis.args[0], self._distribution(self.polynomial(basis.args[0])))
            variables = variables.with_basis(variable, [replace(column, is_late=True) for column in columns])
        return variables

    def _distribution(self, polynomial: Polynomial) -> Distribution:
        return _MomentDistribution(self, polynomial)

    def _varies(self, key: str) -> bool:
        return key in self.features.by_key and self.features.by_key[key].varies

    def _number(self, node: Node) -> Polynomial:
        key = key_of(node, is_label=False)
        if self._varies(key):
            return add([primitive(key), scalar(self.features.by_key[key].centre)])
        if key not in self.known:
            if isinstance(node, Call) and node.function in CELL_FUNCTIONS and node not in self.variables.joined:
                values, origin = self._cell_function(node)
            else:
                values, origin = self._evaluated(node, is_label=False).cast(pl.Float64).to_numpy(), 0.0
            centre = far_centre(origin + values.min(), origin + values.max())
            self.known[key] = CellValue(values + (origin - centre), centre)
        return add([primitive(key), scalar(self.known[key].centre)])

    def _cell_function(self, call: Call) -> tuple[Array, float]:
        """Its values less an origin, and that origin: near 1e9 their sum would lose digits."""
        if not call.args:
            return (self.moments.cells["rows"].to_numpy() * 1.0 if self.cells.is_time else self.people), 0.0
        if call.args[0] == self.variables.formula.response:
            means, origin = self.moments.products[:, 0, -1] / self.people, self.features.outcome_centre
            if (time := self.mean_time()) is not None:
                means = means / time[0]
        else:
            polynomial = dict(self.polynomial(call.args[0]))
            origin = polynomial.pop((), 0.0)
            means = self.means(polynomial)
        if call.function == "baseline_mean":
            means = baseline_values(call, self.moments.cells, means, self.variables)
        return means, origin

    def _evaluated(self, node: Node, is_label: bool) -> pl.Series:
        """A value that the scan kept for each cell, or that follows from such values."""
        variables, cells = self.variables, self.moments.cells
        if not variables.is_of_cell(node):
            return cells[column_of(key_of(node, is_label))]
        if (role := variables.key_role(node)) and is_label:
            return cells[role]
        inputs: dict[Node, pl.Series] = {}
        for part in walk(node):
            if role := variables.key_role(part):
                inputs[part] = cells[role]
            elif part == EXPOSURE_TIME:
                inputs[part] = pl.Series(self.cells.state.ravel()[self.cells.locate(cells)] * 1.0)
            elif is_call(part, *CELL_FUNCTIONS):
                self._number(part)
                known = self.known[key_of(part, is_label=False)]
                inputs[part] = pl.Series(known.values + known.centre)
        for name in variables.row_inputs(node):
            column = cells[column_of(key_of(name, variables.kind(name) != "number"))]
            inputs[name] = column.cast(pl.Boolean) if variables.kind(name) == "boolean" else column
        return _evaluate(node, is_label, inputs, cells, variables)


def _evaluate(
    node: Node, is_label: bool, inputs: dict[Node, pl.Series], cells: pl.DataFrame, variables: Variables
) -> pl.Series:
    compiler = Compiler({part: (nw.col(f"v{at}"), variables.kind(part)) for at, part in enumerate(inputs)})
    frame = cells.select("cluster", "period", **{f"v{at}": values for at, values in enumerate(inputs.values())})

    def computed(value: nw.Expr) -> pl.Series:
        return nw.from_native(frame).with_columns(value=value).to_native()["value"]

    is_text = is_label and variables.kind(node) == "text"
    for part in [*hidden_values(node, is_label), *([] if is_text else [node])]:
        values = computed(compiler.number(part))
        wrong = values.is_nan() if is_label else ~values.is_finite()
        for row in frame.with_columns(values).filter(wrong).sort("cluster", "period").head(1).iter_rows(named=True):
            given = ", ".join(f"{name} = {label(row[f'v{at}'])}" for at, name in enumerate(inputs))
            raise DataError(
                f"{part} is {row['value']}{f' where {given}' if given else ''}, in "
                f"{place(row['cluster'], row['period'])}. Change the transformation, or correct the value."
            )
    return computed(compiler.value(node) if is_text else compiler.number(node))


class _MomentDistribution:
    """Of a value over the rows. Its range and quantiles are those of its cell means, which is exact for a value that is
    constant in each cell. Of any other, only a polynomial basis is asked for, and that needs just the moments."""

    def __init__(self, values: CellValues, polynomial: Polynomial) -> None:
        self.values, self.polynomial = values, polynomial
        self.rows, self.means = values.moments.cells["rows"].to_numpy(), values.means(polynomial)
        self.count, self.mean = int(self.rows.sum()), float(np.average(self.means, weights=self.rows))
        self.low, self.high = float(self.means.min()), float(self.means.max())
        if self.low == self.high and any(values.features.split(monomial)[1] for monomial in polynomial):
            self.high += float(np.sqrt(self.moments(1.0, 2)[2]))

    def quantiles(self, probabilities: Sequence[float], low: float, high: float) -> list[float]:
        inside = np.flatnonzero((self.means >= low) & (self.means <= high))
        if not len(inside):
            return [low] * len(probabilities)
        order = inside[np.argsort(self.means[inside])]
        ends = np.cumsum(self.rows[order])
        rank, share = np.divmod(np.array(probabilities) * (ends[-1] - 1), 1)
        below, above = (
            self.means[order][ends.searchsorted(r, "right").clip(max=len(ends) - 1)] for r in (rank, rank + 1)
        )
        return (below + share * (above - below)).tolist()

    def moments(self, unit: float, highest: int) -> Array:
        values = self.values
        if not any(values.features.split(monomial)[1] for monomial in self.polynomial):
            scaled = (self.means - self.mean) / unit
            return np.array([np.average(scaled**power, weights=self.rows) for power in range(highest + 1)])
        centred = multiply([add([self.polynomial, scalar(-self.mean)]), scalar(1 / unit)])
        halves = [(multiply([centred] * (k // 2)), multiply([centred] * (k - k // 2))) for k in range(highest + 1)]
        return ratio(np.array([self.rows @ values.mean_products(*half) for half in halves]), np.array(self.count))
