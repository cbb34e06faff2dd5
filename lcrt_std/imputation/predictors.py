"""What each incomplete variable is regressed on, besides a mean for every period and arm."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.rows import is_factor
from lcrt_std.errors import LimitError
from lcrt_std.formula.functions import CELL_FUNCTIONS, FACTORS
from lcrt_std.formula.in_memory import Evaluator
from lcrt_std.formula.syntax import Call, Name, Node, column_names, is_call, walk
from lcrt_std.formula.terms import Formula, Term
from lcrt_std.imputation.variables import ModelledColumn, dummies
from lcrt_std.imputation.visits import Visits, group_means
from lcrt_std.spec import Spec


class Predictors:
    """`variables` starts with the outcome. `periods` is the period column in the order of `visits`, if any."""

    def __init__(
        self, visits: Visits, variables: list[ModelledColumn], formula: Formula, spec: Spec, periods: pl.Series | None
    ) -> None:
        self.visits, self.variables, self.spec, self.periods = visits, variables, spec, periods
        self.outcome = variables[0]
        design = {spec.treatment, spec.period}
        # Effects of cluster and person, and the means by period and arm, stand in for the terms left out.
        covered = {spec.cluster, spec.subject, self.outcome.name}
        self.terms: list[Term] = []
        for term in [*formula.terms, *((offset,) for offset in formula.offsets)]:
            names = {name for node in term for name in column_names(node)}
            by_cell = any(is_call(part, *CELL_FUNCTIONS) for node in term for part in walk(node))
            is_main_effect = len(term) == 1 and isinstance(term[0], Name)
            if not names & covered and (by_cell or not names <= design) and not is_main_effect:
                self.terms.append(term)
        self.cell_sizes = np.bincount(visits.cell).astype(float)
        self._fixed: dict[Node, list[Array]] = {}

    def changes(self, target: ModelledColumn) -> bool:
        """Whether the predictors of `target` hold imputed values."""
        return any(other.incomplete for other in self.variables if other is not target)

    def of(self, target: ModelledColumn, without: Sequence[str] = ()) -> Array:
        """One row for each unit of `target`. The variables named in `without` lose their main effects."""
        columns: list[Array] = []
        for column in self._columns(target, without):
            if column.min() < column.max():
                columns.append(column)
            if len(columns) * len(column) > limits.ARRAY_ENTRIES or len(columns) > limits.MODEL_COLUMNS:
                raise LimitError(
                    f"The imputation model of {target.name!r} has over {len(columns) - 1:,} columns for "
                    f"{len(column):,} rows, the limit. Use fewer interactions, levels or auxiliary variables."
                )
        return np.array(columns, float).reshape(len(columns), len(target.values)).T

    def _columns(self, target: ModelledColumn, without: Sequence[str]) -> Iterator[Array]:
        visits = self.visits

        def by_unit(column: Array) -> Array:
            return column if target.units is None else group_means(column, target.units)

        for other in self.variables:
            if other is target or other.name in without:
                continue
            for column in other.columns():
                if other.level == target.level != "row":
                    yield column
                    continue
                column = other.by_row(column)
                if other is self.outcome:
                    column = column - group_means(column, visits.group)[visits.group]
                yield by_unit(column)
                if other is self.outcome or other.name == self.spec.weights:
                    yield by_unit(column * visits.arm)
                if visits.person is not None and target.level == other.level == "row":
                    yield group_means(column, visits.person)[visits.person]
        # The estimands differ only through sizes, so the effect must be free to follow them.
        size = np.log(self.cell_sizes / self.cell_sizes.mean())[visits.cell]
        yield by_unit(size)
        if target is self.outcome:
            yield size * visits.arm
            yield from self._formula_columns()
        elif target.level != "row":
            yield by_unit(visits.arm)

    def _formula_columns(self) -> Iterator[Array]:
        imputed = {variable.name for variable in self.variables if variable.incomplete}
        blocks = dict(self._fixed)
        for term in self.terms:
            for node in (node for node in term if node not in blocks):
                blocks[node] = self._block(node)
                if not imputed.intersection(column_names(node)):
                    self._fixed[node] = blocks[node]
            for parts in itertools.product(*(blocks[node] for node in term)):
                yield reduce(operator.mul, parts)

    def _block(self, node: Node) -> list[Array]:
        """The columns of one formula variable, by row."""
        evaluator = Evaluator()
        for name in column_names(node):
            evaluator.bind(Name(name), self._current(name))
        for part in reversed(list(walk(node))):
            if isinstance(part, Call) and part.function in CELL_FUNCTIONS:
                evaluator.bind(part, pl.Series(self._cell_function(part, evaluator)))
        if is_factor(node, evaluator.compiler):
            inner = node.args[0] if isinstance(node, Call) and node.function in FACTORS else node
            return dummies(evaluator.values(inner).rank("dense").to_numpy())
        return [column - column.mean() for column in evaluator.numeric_columns(node)]

    def _cell_function(self, call: Call, evaluator: Evaluator) -> Array:
        """By row. Unlike in `fit`, it covers the imputed rows, and so changes from sweep to sweep."""
        visits = self.visits
        by_cell = group_means(evaluator.numbers(call.args[0]), visits.cell) if call.args else self.cell_sizes
        values = by_cell[visits.cell]
        if call.function != "baseline_mean":
            return values
        first = visits.period == 0
        baseline = np.full(int(visits.cluster.max()) + 1, values[first].mean())
        baseline[visits.cluster[first]] = values[first]
        return baseline[visits.cluster]

    def _current(self, name: str) -> pl.Series:
        """A column by row, with its present imputations."""
        if name == self.spec.treatment:
            return pl.Series(self.visits.arm)
        if name == self.spec.period and self.periods is not None:
            return self.periods
        variable = next(variable for variable in self.variables if variable.name == name)
        return variable.decoded(variable.by_row(variable.values))


def standardized(columns: Array) -> Array:
    """The same span, centred, on a scale that suits one prior for every coefficient.

    Indicators keep their unit. The others become uncorrelated with unit variance, so that the prior does not
    flatten a term such as year squared beside year.
    """
    is_indicator = np.array([((column == 0) | (column == 1)).all() for column in columns.T], bool)
    centred = columns - columns.mean(axis=0)
    others = np.flatnonzero(~is_indicator)
    if len(others):
        gram = (centred.T @ centred)[np.ix_(others, others)] / len(centred)
        spread = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        strengths, axes = np.linalg.eigh(gram / np.outer(spread, spread))
        weights = [1 / math.sqrt(strength) if strength > 1e-11 else 0.0 for strength in strengths]
        change = np.eye(columns.shape[1])
        change[np.ix_(others, others)] = (axes * weights) @ axes.T / spread[:, None]
        centred = (change.T @ centred.T).T
    return centred
