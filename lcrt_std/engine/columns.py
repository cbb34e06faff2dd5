"""The model matrix, factored so that a scan multiplies only what varies inside a cell.

Every column is a sum of monomials. A monomial is a multiplier, constant in a cell once the arm is chosen, times a
feature of the row. Both are products of atoms: a centred value, a level's indicator, or an arm's.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.derived import ScannedDistribution, bind_cell_functions
from lcrt_std.engine.rows import Rows, is_factor
from lcrt_std.errors import FormulaError, LimitError, label
from lcrt_std.formula.bases import basis_columns
from lcrt_std.formula.functions import BASES, CELL_FUNCTIONS, FACTORS, LOGICAL
from lcrt_std.formula.syntax import Call, Name, Node, Number, column_names, is_call, rewrite, walk
from lcrt_std.formula.terms import Formula, Term

# (measure, level): level VALUE is the centred value; measure ARM marks an arm.
Atom = tuple[int, int]
Product = tuple[Atom, ...]
Sum = dict[Product, float]
ARM = VALUE = -1


@dataclass
class Measure:
    """One value the engine evaluates in each row. The scan fills in the last three fields."""

    node: Node
    is_label: bool
    varies: bool = False
    centre: float = 0.0
    levels: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Variable:
    """`parts` are its numeric columns, or its one label; each under control and under treatment."""

    node: Node
    is_label: bool
    parts: list[tuple[Node, Node]]


@dataclass(frozen=True)
class Layout:
    """`combinations` maps monomials to the model's columns and, last, the offset."""

    names: list[str]
    terms: list[Term]
    monomials: list[tuple[Product, Product]]
    combinations: Array
    uses_treatment: Array
    uses_covariates: Array


def needs_own_scans(formula: Formula, level: str) -> bool:
    """Whether the model's columns depend on the data as a whole."""
    special = (*CELL_FUNCTIONS, *BASES)
    return level == "cell" or any(is_call(part, *special) for v in formula.variables for part in walk(v))


class Columns:
    def __init__(self, rows: Rows, formula: Formula) -> None:
        self.rows, self.formula = rows, formula
        self.treatment = Name(rows.spec.treatment)
        values = {node: self._on_cell_means(node) for node in formula.variables}
        bind_cell_functions(rows, list(values.values()), formula.response)
        self.variables = {node: self._variable(node, value) for node, value in values.items()}
        keys = dict.fromkeys(
            (node, variable.is_label)
            for variable in self.variables.values()
            for part in variable.parts
            for node in part
            if not isinstance(node, Number)
        )
        self.measures = [Measure(*key) for key in keys]
        self.index = {key: position for position, key in enumerate(keys)}
        for variable in self.variables.values():
            # A factor that changes with the arm takes levels from both, so they are needed before the scan.
            if variable.is_label and len(set(variable.parts[0])) == 2:
                for node in (node for node in variable.parts[0] if not isinstance(node, Number)):
                    self.measures[self.index[node, True]].varies = True

    def _on_cell_means(self, variable: Node) -> Node:
        """At level="cell" a formula acts on cell means; labels and conditions become proportions."""
        spec = self.rows.spec

        def rule(node: Node) -> Node | None:
            if is_call(node, *FACTORS, *LOGICAL, *CELL_FUNCTIONS):
                return node
            if not isinstance(node, Name) or node.name in (spec.cluster, spec.period, spec.treatment):
                return None
            return Call("cell_mean", (node,)) if self.rows.compiler.kind(node) == "number" else node

        return rewrite(variable, rule) if spec.level == "cell" else variable

    def _variable(self, node: Node, value: Node) -> Variable:
        def under(part: Node, arm: int) -> Node:
            return rewrite(part, lambda inner: Number(arm) if inner == self.treatment else None)

        is_label = value != self.treatment and is_factor(value, self.rows.compiler)
        is_label = is_label and node not in self.formula.offsets
        parts: Sequence[Node] = [value]
        if isinstance(value, Call) and value.function in FACTORS:
            parts = value.args
        elif isinstance(value, Call) and value.function in BASES:
            if self.treatment.name in column_names(value.args[0]):
                raise FormulaError(f"{node} cannot contain the treatment; write {self.treatment}:{value.function}(x).")
            parts = basis_columns(value, value.args[0], ScannedDistribution(self.rows, value.args[0]))
        return Variable(node, is_label, [(under(part, 0), under(part, 1)) for part in parts])

    def features(self) -> list[Product]:
        """The distinct row-level products, known before the scan has found the cell-level levels."""
        sums = [column for _, column, _ in self._columns()] + [self._offset()]
        found = dict.fromkeys(self._split(product)[1] for column in sums for product in column)
        features = [feature for feature in found if feature]
        if len(features) > limits.WITHIN_CELL_COLUMNS:
            raise LimitError(
                f"{len(features):,} model columns vary within cells; the limit is "
                f"{limits.WITHIN_CELL_COLUMNS}. Merge rare levels, or drop interactions."
            )
        return features

    def sources(self, measures: Sequence[int]) -> tuple[Node, ...]:
        """The formula's variables that these measures come from."""
        nodes = {self.measures[at].node for at in measures}
        return tuple(node for node, one in self.variables.items() if any(nodes & set(part) for part in one.parts))

    def layout(self, cluster_factors: Sequence[Node]) -> Layout:
        columns = self._columns()
        if cluster_factors:
            # Cluster and period effects go first, so that it is a covariate they determine that is dropped.
            def is_design(node: Node) -> bool:
                return node in cluster_factors or column_names(node) == [self.rows.spec.period]

            columns.sort(key=lambda column: not all(map(is_design, column[2])))
        sums = [column for _, column, _ in columns] + [self._offset()]
        products = list(dict.fromkeys([(), *(product for column in sums for product in column)]))
        combinations = np.array([[column.get(product, 0.0) for column in sums] for product in products])
        used = [{name for node in term for name in column_names(node)} for _, _, term in columns]
        by_cell = [any(is_call(p, *CELL_FUNCTIONS) for n in term for p in walk(n)) for _, _, term in columns]
        design = {self.treatment.name, self.rows.spec.period}
        return Layout(
            [name for name, _, _ in columns],
            [term for _, _, term in columns],
            [self._split(product) for product in products],
            combinations,
            np.array([self.treatment.name in names for names in used], bool),
            np.array([flag or not names <= design for flag, names in zip(by_cell, used)], bool),
        )

    def slope(self, node: Node) -> Sum | None:
        """A random slope's column, or None unless it is one number for each cell and arm."""
        parts = self._parts(self.variables[node], full=False)
        plain = len(parts) == 1 and not any(self._split(product)[1] for product in parts[0][1])
        return parts[0][1] if plain else None

    def _split(self, product: Product) -> tuple[Product, Product]:
        in_row = tuple(atom for atom in product if atom[0] != ARM and self.measures[atom[0]].varies)
        return tuple(atom for atom in product if atom not in in_row), in_row

    def _offset(self) -> Sum:
        return _add([self._parts(self.variables[node], False)[0][1] for node in self.formula.offsets])

    def _columns(self) -> list[tuple[str, Sum, Term]]:
        columns: list[tuple[str, Sum, Term]] = [("(Intercept)", {(): 1.0}, ())] * self.formula.intercept
        for term, full in zip(self.formula.terms, self._full_coding()):
            choices = [self._parts(self.variables[node], node in full) for node in term]
            if len(columns) + math.prod(map(len, choices)) > limits.MODEL_COLUMNS:
                raise LimitError(
                    f"With {':'.join(map(str, term))} the model has over {limits.MODEL_COLUMNS:,} columns, "
                    "the limit. Merge levels, or drop the term."
                )
            # The first variable's levels change fastest, as in R.
            for chosen in itertools.product(*choices[::-1]):
                name = ":".join(part for part, _ in chosen[::-1])
                columns.append((name, _multiply([column for _, column in chosen]), term))
        return columns

    def _full_coding(self) -> list[set[Node]]:
        """R's rule for which factors of each term keep their first level."""
        terms = [set(term) for term in self.formula.terms]
        coding: list[set[Node]] = []
        lacks_intercept = not self.formula.intercept
        for position, term in enumerate(self.formula.terms):
            full = set()
            for node in (node for node in term if self.variables[node].is_label):
                rest = set(term) - {node}
                if lacks_intercept or (rest and not any(rest <= earlier for earlier in terms[:position])):
                    full.add(node)
                lacks_intercept = False
            coding.append(full)
        return coding

    def _parts(self, variable: Variable, full: bool) -> list[tuple[str, Sum]]:
        name = str(variable.node)
        if not variable.is_label:
            numbered = len(variable.parts) > 1
            return [
                (f"{name}{k + 1 if numbered else ''}", _by_arm([self._value(node) for node in part]))
                for k, part in enumerate(variable.parts)
            ]
        control, treated = (self._indicators(node) for node in variable.parts[0])
        levels = list(control) if control == treated else sorted({*control, *treated})
        return [
            (f"{name}{label(level)}", _by_arm([control.get(level, {}), treated.get(level, {})]))
            for level in levels[0 if full else 1 :]
        ]

    def _value(self, node: Node) -> Sum:
        if isinstance(node, Number):
            return {(): node.value} if node.value else {}
        measure = self.index[node, False]
        centre = self.measures[measure].centre
        return {((measure, VALUE),): 1.0} | ({(): centre} if centre else {})

    def _indicators(self, node: Node) -> dict[Any, Sum]:
        if isinstance(node, Number):
            return {node.value: {(): 1.0}}
        measure = self.index[node, True]
        levels = self.measures[measure].levels or [0, 1]
        return {level: {((measure, k),): 1.0} for k, level in enumerate(levels)}


def _by_arm(versions: list[Sum]) -> Sum:
    if versions[0] == versions[1]:
        return versions[0]
    return _add([_multiply([{((ARM, arm),): 1.0}, version]) for arm, version in enumerate(versions)])


def _add(sums: list[Sum]) -> Sum:
    total: Sum = {}
    for product, weight in (item for one in sums for item in one.items()):
        total[product] = total.get(product, 0.0) + weight
    return total


def _multiply(sums: list[Sum]) -> Sum:
    terms = []
    for chosen in itertools.product(*(one.items() for one in sums)):
        product = simplified(tuple(atom for atoms, _ in chosen for atom in atoms))
        if product is not None:
            terms.append({product: math.prod(weight for _, weight in chosen)})
    return _add(terms)


def simplified(product: Product) -> Product | None:
    """Repeated indicators merge; two levels of one factor make the product zero, shown as None."""
    indicators = {atom for atom in product if atom[1] != VALUE}
    if len({measure for measure, _ in indicators}) < len(indicators):
        return None
    return tuple(sorted([*indicators, *(atom for atom in product if atom[1] == VALUE)]))
