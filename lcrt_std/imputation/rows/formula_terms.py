"""The formula's curves and interactions, as columns of the outcome's imputation model.

Levels, knots and centres are those of the starting values, so each column is a fixed function of a row.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.rows import is_factor
from lcrt_std.formula.functions import CELL_FUNCTIONS, EXPOSURE_TIME, FACTORS, uses_exposure
from lcrt_std.formula.in_memory import Evaluator
from lcrt_std.formula.syntax import Call, Name, Node, column_names, is_call, walk
from lcrt_std.formula.terms import Formula, Term
from lcrt_std.imputation.rows.variables import ModelledColumn, commonest
from lcrt_std.imputation.rows.visits import Visits, group_means
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class _Recipe:
    """One variable's columns: the indicators of a label's `levels`, or numbers less their `centres`."""

    nodes: list[Node]
    centres: list[float]
    levels: pl.Series | None = None

    @classmethod
    def of(cls, node: Node, evaluator: Evaluator) -> "_Recipe":
        if not is_factor(node, evaluator.compiler):
            nodes = evaluator.numeric_parts(node)
            return cls(nodes, [float(evaluator.numbers(part).mean()) for part in nodes])
        inner = node.args[0] if isinstance(node, Call) and node.function in FACTORS else node
        labels = evaluator.values(inner)
        return cls([inner], [], labels.unique().sort().gather(commonest(labels.rank("dense").to_numpy() - 1)))

    def columns(self, evaluator: Evaluator) -> list[Array]:
        if self.levels is None:
            return [evaluator.numbers(part) - centre for part, centre in zip(self.nodes, self.centres)]
        labels = evaluator.values(self.nodes[0])
        return [(labels == level).to_numpy() for level in self.levels]


class FormulaTerms:
    """`terms` has those without the treatment, then those with it. `periods` is the period column, by visit."""

    def __init__(
        self, formula: Formula, spec: Spec, visits: Visits, variables: list[ModelledColumn], periods: pl.Series | None
    ) -> None:
        self.spec, self.visits, self.periods = spec, visits, periods
        self.covariates = {variable.name: variable for variable in variables[1:]}
        # Effects of cluster and person, and the means by period and arm, stand in for the terms left out.
        design, covered = {spec.treatment, spec.period}, {spec.cluster, spec.subject, variables[0].name}
        self.terms: tuple[list[Term], list[Term]] = [], []
        for term in [*formula.terms, *((offset,) for offset in formula.offsets)]:
            names = {name for node in term for name in column_names(node)}
            by_cell = any(is_call(part, *CELL_FUNCTIONS) for node in term for part in walk(node))
            is_main_effect = len(term) == 1 and isinstance(term[0], Name)
            if not names & covered and (by_cell or not names <= design) and not is_main_effect:
                self.terms[spec.treatment in names or any(map(uses_exposure, term))].append(term)
        self.nodes = list(dict.fromkeys(node for terms in self.terms for term in terms for node in term))
        self.names = {name for node in self.nodes for name in column_names(node)}
        self.cell_values: dict[Node, Array] = {}
        evaluator = self._with_cell_values()
        self.recipes = {node: _Recipe.of(node, evaluator) for node in self.nodes}
        changing = {spec.treatment, *(name for name, one in self.covariates.items() if one.incomplete)}
        unchanging = (
            node for node in self.nodes if changing.isdisjoint(column_names(node)) and not uses_exposure(node)
        )
        self.fixed = {node: self.recipes[node].columns(evaluator) for node in unchanging}

    def refresh(self) -> None:
        """Cell functions cover the imputed rows too, and so change from sweep to sweep."""
        if self.cell_values:
            self._with_cell_values()

    def blocks(self, rows: Array, values: Mapping[str, Array], arm: Array) -> dict[Node, list[Array]]:
        """Each variable's columns at `rows`, where the covariates have these `values`."""
        blocks = {node: [column[rows] for column in columns] for node, columns in self.fixed.items()}
        if len(blocks) < len(self.nodes):
            evaluator = self._evaluator(rows, values, arm)
            for call, by_row in self.cell_values.items():
                evaluator.bind(call, pl.Series(by_row[rows]))
            blocks |= {node: self.recipes[node].columns(evaluator) for node in self.nodes if node not in blocks}
        return blocks

    def _evaluator(self, rows: Array, values: Mapping[str, Array], arm: Array) -> Evaluator:
        evaluator = Evaluator()
        evaluator.bind(EXPOSURE_TIME, pl.Series(self.visits.exposure[rows] * arm))
        for name in self.names:
            if name == self.spec.treatment:
                evaluator.bind(Name(name), pl.Series(arm))
            elif name == self.spec.period and self.periods is not None:
                evaluator.bind(Name(name), self.periods.gather(rows))
            else:
                evaluator.bind(Name(name), self.covariates[name].decoded(values[name]))
        return evaluator

    def _with_cell_values(self) -> Evaluator:
        """Work out `cell_values`, innermost first. Returns an evaluator of all the rows."""
        values = {name: one.by_row(one.values) for name, one in self.covariates.items()}
        evaluator = self._evaluator(np.arange(len(self.visits.row)), values, self.visits.arm)
        for part in (part for node in self.nodes for part in reversed(list(walk(node)))):
            if isinstance(part, Call) and part.function in CELL_FUNCTIONS:
                self.cell_values[part] = self._cell_function(part, evaluator)
                evaluator.bind(part, pl.Series(self.cell_values[part]))
        return evaluator

    def _cell_function(self, call: Call, evaluator: Evaluator) -> Array:
        visits = self.visits
        by_cell = group_means(evaluator.numbers(call.args[0]), visits.cell) if call.args else np.bincount(visits.cell)
        values = by_cell[visits.cell].astype(float)
        if call.function != "baseline_mean":
            return values
        first = visits.period == 0
        baseline = np.full(int(visits.cluster.max()) + 1, values[first].mean())
        baseline[visits.cluster[first]] = values[first]
        return baseline[visits.cluster]
