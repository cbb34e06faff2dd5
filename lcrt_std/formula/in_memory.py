"""A formula's values on columns that are held in memory, for data that change too often to be scanned."""

from collections.abc import Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import DataError
from lcrt_std.formula.bases import basis_columns
from lcrt_std.formula.compiler import Compiler
from lcrt_std.formula.functions import BASES
from lcrt_std.formula.syntax import Call, Node, column_names


class ArrayDistribution:
    """A `Distribution` of values in memory."""

    def __init__(self, values: Array) -> None:
        self.values, self.count = values, len(values)
        self.low, self.high, self.mean = float(values.min()), float(values.max()), float(values.mean())

    def quantiles(self, probabilities: Sequence[float], low: float, high: float) -> list[float]:
        inside = self.values[(self.values >= low) & (self.values <= high)]
        return np.quantile(inside, probabilities).tolist() if len(inside) else [low] * len(probabilities)

    def moments(self, unit: float, highest: int) -> Array:
        scaled = (self.values - self.mean) / unit
        return np.array([(scaled**power).mean() for power in range(highest + 1)])


class Evaluator:
    """Runs the compiler's expressions on the columns that were bound to it."""

    def __init__(self) -> None:
        self.columns: dict[str, pl.Series] = {}
        self.compiler = Compiler()
        self._numbers: dict[Node, pl.Series] = {}

    def bind(self, node: Node, column: pl.Series) -> None:
        alias = f"c{len(self.columns)}"
        kind = "number" if column.dtype.is_numeric() else "boolean" if column.dtype == pl.Boolean else "text"
        self.columns[alias] = column.cast(pl.String) if column.dtype in (pl.Enum, pl.Categorical) else column
        self.compiler.bound[node] = (nw.col(alias), kind)
        if kind == "number":
            self._numbers[node] = column

    def values(self, node: Node) -> pl.Series:
        return self._computed(self.compiler.value(node))

    def numbers(self, node: Node) -> Array:
        column = self._numbers[node] if node in self._numbers else self._computed(self.compiler.number(node))
        values = column.to_numpy().astype(float, copy=False)
        if not np.isfinite(values).all():
            raise DataError(
                f"{node} is {values[~np.isfinite(values)][0]} for some values of {', '.join(column_names(node))}. "
                "Correct them, or change the term."
            )
        return values

    def numeric_parts(self, node: Node) -> list[Node]:
        """The node itself, or the columns of a basis with the knots that these rows give."""
        if isinstance(node, Call) and node.function in BASES:
            return [*basis_columns(node, node.args[0], ArrayDistribution(self.numbers(node.args[0])))]
        return [node]

    def _computed(self, value: nw.Expr) -> pl.Series:
        return nw.from_native(pl.DataFrame(self.columns)).with_columns(value=value).to_native()["value"]
