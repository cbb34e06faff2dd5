"""The model's columns as polynomials, under R's names and with R's coding of factors."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from lcrt_std import limits
from lcrt_std.engine.cell_values import CellValues
from lcrt_std.engine.monomials import Polynomial, by_state, multiply, scalar
from lcrt_std.engine.variables import Variables
from lcrt_std.errors import LimitError, label
from lcrt_std.formula.syntax import Node
from lcrt_std.formula.terms import Formula, Term


@dataclass(frozen=True)
class Column:
    name: str
    polynomial: Polynomial
    term: Term = ()


def variable_columns(variable: Node, variables: Variables, values: CellValues) -> list[Column]:
    """A variable by itself. A factor has a column for every level, the reference first."""
    parts = variables.parts(variable)
    if not variables.is_label(variable):
        names = [f"{variable}{number}" for number in range(1, len(parts) + 1)] if len(parts) > 1 else [str(variable)]
        return [Column(name, by_state([values.polynomial(node) for node in part])) for name, part in zip(names, parts)]
    versions = [values.indicators(node) for node in parts[0]]
    is_fixed = all(version == versions[0] for version in versions)
    levels = list(versions[0]) if is_fixed else sorted({level for version in versions for level in version})
    return [Column(f"{variable}{label(k)}", by_state([version.get(k, {}) for version in versions])) for k in levels]


def model_columns(formula: Formula, by_variable: dict[Node, list[Column]], factors: Sequence[Node]) -> list[Column]:
    columns = [Column("(Intercept)", scalar(1.0))] if formula.intercept else []
    for term, full in zip(formula.terms, _full_coding(formula, factors)):
        choices = [
            by_variable[node][1:] if node in factors and node not in full else by_variable[node] for node in term
        ]
        if len(columns) + math.prod(map(len, choices)) > limits.MODEL_COLUMNS:
            raise LimitError(
                f"With {':'.join(map(str, term))} the model has over {limits.MODEL_COLUMNS:,} columns, "
                "the limit. Merge levels, or drop the term."
            )
        # The first variable's levels change fastest, as in R.
        for chosen in itertools.product(*choices[::-1]):
            name = ":".join(part.name for part in chosen[::-1])
            columns.append(Column(name, multiply(part.polynomial for part in chosen), term))
    return columns


def _full_coding(formula: Formula, factors: Sequence[Node]) -> list[set[Node]]:
    """R's rule for which factors of each term keep their first level."""
    terms = [set(term) for term in formula.terms]
    coding: list[set[Node]] = []
    lacks_intercept = not formula.intercept
    for position, term in enumerate(formula.terms):
        full = set()
        for node in (node for node in term if node in factors):
            rest = set(term) - {node}
            if lacks_intercept or (rest and not any(rest <= earlier for earlier in terms[:position])):
                full.add(node)
            lacks_intercept = False
        coding.append(full)
    return coding
