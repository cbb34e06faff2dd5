"""A formula's variables, divided between what the engine measures in rows and what the driver works out from cells.

A value is *late* if it cannot be known while the rows are scanned: a cell function such as `cell_mean(x)`, or a
spline whose knots come from rows that are not at hand. Sums and products of late and row values are multiplied out, so
`I(x - cell_mean(x))` needs only the sums of x.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import narwhals as nw

from lcrt_std import limits
from lcrt_std.engine.monomials import Polynomial, add, multiply, primitive, scalar
from lcrt_std.engine.plan import FeatureSet, Interaction, Measure
from lcrt_std.engine.rows import is_factor
from lcrt_std.errors import FormulaError, LimitError
from lcrt_std.formula.bases import basis_columns, is_polynomial, needs_distribution, polynomial_degree
from lcrt_std.formula.compiler import Compiler
from lcrt_std.formula.functions import BASES, CELL_FUNCTIONS, EXPOSURE_TIME, FACTORS, LOGICAL
from lcrt_std.formula.implied import time_is_offset
from lcrt_std.formula.printing import identifier
from lcrt_std.formula.syntax import Call, Name, Node, Number, Piecewise, column_names, is_call, rewrite, walk
from lcrt_std.formula.terms import Formula
from lcrt_std.sources.values.periods import order_periods
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Schema:
    """Of each column: whether it is a number, a boolean or text, and the order of its levels if it declares one."""

    kinds: Mapping[str, str]
    declared_levels: Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Requirements:
    """What the scan must measure. `nodes` gives each measure's value."""

    features: FeatureSet
    nodes: dict[str, Node]
    # Measures that a late value takes from its cell, which must therefore not vary in it; each with that value.
    cell_inputs: dict[str, Node]


def key_of(node: Node, is_label: bool) -> str:
    return f"factor({identifier(node)})" if is_label else identifier(node)


def allocation_keys(spec: Spec) -> dict[str, str]:
    """The key of each measure that describes the randomization, and its argument. None may vary in a cell."""
    return {f"{role}=": role for role in spec.allocation}


@dataclass(frozen=True)
class Variables:
    formula: Formula
    spec: Spec
    schema: Schema
    # Cell functions that an earlier scan has joined to the rows, so that they are not late.
    joined: frozenset[Node] = frozenset()
    # The columns of the bases whose knots or moments are known, by variable.
    bases: Mapping[Node, list[Piecewise]] = field(default_factory=dict)
    # Control, then treatment. With exposure_time() in the formula they are its values, which only the cells show.
    states: range = range(2)

    @cached_property
    def values(self) -> dict[Node, Node]:
        """Each variable's value. At level="cell" a formula acts on cell means, and labels become proportions."""
        spec = self.spec

        def on_cell_means(node: Node) -> Node | None:
            if is_call(node, *FACTORS, *LOGICAL, *CELL_FUNCTIONS):
                return node
            if not isinstance(node, Name) or node.name in (spec.cluster, spec.period, spec.treatment):
                return None
            return Call("cell_mean", (node,)) if self.kind(node) == "number" else node

        return {v: rewrite(v, on_cell_means) if spec.level == "cell" else v for v in self.formula.variables}

    @cached_property
    def _typed(self) -> Compiler:
        return Compiler({Name(name): (nw.lit(None), kind) for name, kind in self.schema.kinds.items()})

    def kind(self, node: Node) -> str:
        return self._typed.kind(node)

    def is_label(self, variable: Node) -> bool:
        value = self.values[variable]
        is_treatment = value == Name(self.spec.treatment)
        return is_factor(value, self._typed) and not is_treatment and variable not in self.formula.offsets

    def parts(self, variable: Node) -> list[list[Node]]:
        """A variable's numeric columns, or its one label; each under every state."""
        value = self.values[variable]
        parts: Sequence[Node] = [value]
        if isinstance(value, Call) and value.function in FACTORS:
            parts = value.args
        elif isinstance(value, Call) and value.function in BASES:
            parts = self.bases.get(variable) or _unfitted(value)
        return [[self._under(part, state) for state in self.states] for part in parts]

    def _under(self, node: Node, state: int) -> Node:
        values: dict[Node, Node] = {Name(self.spec.treatment): Number(min(state, 1)), EXPOSURE_TIME: Number(state)}
        return rewrite(node, values.get)

    @property
    def unfitted_bases(self) -> dict[Node, Call]:
        """Those that still need the distribution of their argument, by variable."""
        calls = {v: value for v, value in self.values.items() if isinstance(value, Call) and value.function in BASES}
        return {v: call for v, call in calls.items() if v not in self.bases and needs_distribution(call)}

    def with_basis(self, variable: Node, columns: list[Piecewise]) -> "Variables":
        return replace(self, bases={**self.bases, variable: columns})

    def key_role(self, node: Node) -> str | None:
        """ "cluster" or "period", if the node is just that column."""
        roles = {self.spec.cluster: "cluster", self.spec.period: "period"}
        return roles.get(node.name) if isinstance(node, Name) else None

    def is_late(self, node: Node) -> bool:
        return any(
            part.is_late if isinstance(part, Piecewise) else is_call(part, *CELL_FUNCTIONS) and part not in self.joined
            for part in walk(node)
        )

    def is_of_cell(self, node: Node) -> bool:
        """Whether the driver evaluates it, and not the engine."""
        is_constant = not any(isinstance(part, Name) or part in self.joined for part in walk(node))
        return self.is_late(node) or is_constant or self.key_role(node) is not None

    def row_inputs(self, node: Node) -> Iterator[Name]:
        """The columns that it reads in a row, other than through a cell function."""
        if isinstance(node, Name) and self.key_role(node) is None:
            yield node
        elif isinstance(node, Piecewise):
            yield from self.row_inputs(node.argument)
        elif isinstance(node, Call) and node.function not in CELL_FUNCTIONS:
            for arg in node.args:
                yield from self.row_inputs(arg)

    def expand(self, node: Node, leaf: Callable[[Node], Polynomial]) -> Polynomial:
        """A number, multiplied out until each part is a row's value or a cell's, whose polynomial `leaf` gives."""
        if isinstance(node, Number):
            return scalar(node.value)
        if not self.is_late(node):
            return leaf(node)
        match node:
            case Call("I" | "(" | "as.numeric" | "+", args):
                return add(self.expand(arg, leaf) for arg in args)
            case Call("-", (*kept, subtracted)):
                negated = multiply([scalar(-1.0), self.expand(subtracted, leaf)])
                return add([*(self.expand(arg, leaf) for arg in kept), negated])
            case Call("*", args):
                return multiply(self.expand(arg, leaf) for arg in args)
            case Call("^", (base, Number(power))) if power in (1, 2, 3, 4):
                return multiply([self.expand(base, leaf)] * int(power))
            case Call("/", (top, bottom)) if any(self.row_inputs(top)) and not any(self.row_inputs(bottom)):
                return multiply([self.expand(top, leaf), leaf(Call("/", (Number(1), bottom)))])
            case Piecewise(argument, (), (origin,), (weights,)) if any(self.row_inputs(argument)):
                shifted = add([self.expand(argument, leaf), scalar(-origin)])
                return add(multiply([scalar(weight), *[shifted] * power]) for power, weight in enumerate(weights))
        return leaf(node)

    @cached_property
    def requirements(self) -> Requirements:
        return _Collector(self).requirements()

    def order(self, periods: Sequence[Any]) -> tuple[list[Any], bool]:
        """The periods, earliest first, and whether that order is known."""
        column = self.spec.period or "period"
        return order_periods(periods, column, self.spec.period_order, self.schema.declared_levels.get(column))

    def sorted_levels(self, node: Node, values: Sequence[Any]) -> list[Any]:
        """A factor's levels, the reference first."""
        if self.key_role(node) == "period":
            return self.order(values)[0]
        if len(values) > limits.FACTOR_LEVELS:
            raise LimitError(
                f"{node} has over {limits.FACTOR_LEVELS} distinct values, the limit on a factor's levels. "
                "If it is continuous, use it as a number, without factor(); if it is an id, leave it out."
            )
        if declared := self.schema.declared_levels.get(str(node)):
            return sorted(values, key=declared.index)
        if self.kind(node) == "boolean":
            return sorted(map(bool, values))
        return sorted(values, key=lambda v: (v.casefold(), v.swapcase()) if isinstance(v, str) else v)


def _unfitted(basis: Call) -> list[Piecewise]:
    """A basis's columns if they need no data, and otherwise a stand-in that measures whatever they will."""
    if not needs_distribution(basis):
        return basis_columns(basis, basis.args[0], None)
    if is_polynomial(basis):
        return [Piecewise(basis.args[0], (), (0.0,), ((1.0,) * (polynomial_degree(basis) + 1),), str(basis), True)]
    return [Piecewise(basis.args[0], (0.0,), (0.0, 0.0), ((1.0,), (1.0,)), str(basis), True)]


class _Collector:
    """Expands every term with each measure standing as 1 + itself, so that the monomials are the interactions."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.measures: dict[str, Measure] = {}
        self.nodes: dict[str, Node] = {}
        self.cell_inputs: dict[str, Node] = {}
        self.averaged: list[Polynomial] = []

    def requirements(self) -> Requirements:
        formula, spec = self.variables.formula, self.variables.spec
        by_variable = {variable: self._variable(variable) for variable in formula.variables}
        if time_is_offset(formula, spec):
            self.averaged.append(self._leaf(Name(str(spec.person_time))))
        for key, role in allocation_keys(spec).items():
            self.measures[key], self.nodes[key] = Measure(key, is_label=True), Name(spec.allocation[role])
        crossed = add([*by_variable.values(), *(multiply(by_variable[v] for v in term) for term in formula.terms)])
        interactions = _interactions(crossed), _interactions(add(self.averaged))
        return Requirements(FeatureSet(tuple(self.measures.values()), *interactions), self.nodes, self.cell_inputs)

    def _variable(self, variable: Node) -> Polynomial:
        variables = self.variables
        value = variables.values[variable]
        if isinstance(value, Call) and value.function in BASES and variables.spec.treatment in column_names(value):
            raise FormulaError(
                f"{variable} cannot contain the treatment; write {variables.spec.treatment}:{value.function}(x)."
            )
        nodes = [node for part in variables.parts(variable) for node in part if not isinstance(node, Number)]
        if variables.is_label(variable):
            return add([scalar(1.0), *(self._leaf(node, is_label=True) for node in nodes)])
        return add([scalar(1.0), *(variables.expand(node, self._leaf) for node in nodes)])

    def _leaf(self, node: Node, is_label: bool = False) -> Polynomial:
        variables = self.variables
        if not variables.is_of_cell(node):
            return add([scalar(1.0), primitive(self._measure(node, is_label))])
        for name in variables.row_inputs(node):
            key = self._measure(name, variables.kind(name) != "number")
            self.cell_inputs[key] = node
            self.averaged.append(primitive(key))
        for call in walk(node):
            is_mean = isinstance(call, Call) and call.function in CELL_FUNCTIONS and call.args
            if is_mean and isinstance(call, Call) and call.args[0] != variables.formula.response:
                self.averaged.append(variables.expand(call.args[0], self._leaf))
        return scalar(1.0)

    def _measure(self, node: Node, is_label: bool) -> str:
        key = key_of(node, is_label)
        self.measures[key], self.nodes[key] = Measure(key, is_label), node
        return key


def _interactions(polynomial: Polynomial) -> tuple[Interaction, ...]:
    return tuple(tuple(part.measure for part in monomial) for monomial in polynomial if monomial)
