"""Syntax tree to an expression that any engine runs."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import narwhals as nw

from lcrt_std.errors import DataError, FormulaError
from lcrt_std.formula.functions import COMPARISONS, LOGICAL, literals
from lcrt_std.formula.syntax import Call, Name, Node, Number, Piecewise, Text

OPERATORS: dict[str, Callable[[Any, Any], nw.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": operator.and_,
    "|": operator.or_,
}
UNARY: dict[str, Callable[[nw.Expr], nw.Expr]] = {
    "+": lambda x: x,
    "-": lambda x: x * constant(-1),
    "as.numeric": lambda x: x,
    "log": lambda x: x.log(),
    "log2": lambda x: x.log() * constant(1 / math.log(2)),
    "log10": lambda x: x.log() * constant(1 / math.log(10)),
    "log1p": lambda x: (x + 1).log(),
    "sqrt": lambda x: x.sqrt(),
    "exp": lambda x: x.exp(),
    "abs": lambda x: x.abs(),
    "sin": lambda x: x.sin(),
    "cos": lambda x: x.cos(),
}


def constant(value: float) -> nw.Expr:
    return nw.lit(float(value), nw.Float64)


def indicator(condition: nw.Expr) -> nw.Expr:
    # Through an integer, since PostgreSQL has no cast from boolean to double.
    return condition.cast(nw.Int32).cast(nw.Float64)


def is_undefined(value: nw.Expr) -> nw.Expr:
    """In a row that has every column. An engine without NaN gives a null."""
    return value.is_nan().fill_null(True)


@dataclass
class Compiler:
    """`bound` maps columns and cell functions to their expression and kind: number, boolean or text."""

    bound: dict[Node, tuple[nw.Expr, str]] = field(default_factory=dict)

    def kind(self, node: Node) -> str:
        if node in self.bound:
            return self.bound[node][1]
        if isinstance(node, Call) and node.function in ("I", "("):
            return self.kind(node.args[0])
        if isinstance(node, Call) and node.function in LOGICAL:
            return "boolean"
        return "text" if isinstance(node, Text) else "number"

    def number(self, node: Node) -> nw.Expr:
        if self.kind(node) == "text":
            raise DataError(f"{node} holds text where the formula needs a number. Convert it, or use factor().")
        value = self.value(node)
        return indicator(value) if self.kind(node) == "boolean" else value.cast(nw.Float64)

    def condition(self, node: Node) -> nw.Expr:
        return self.value(node) if self.kind(node) == "boolean" else self.number(node) != 0

    def value(self, node: Node) -> nw.Expr:
        if node in self.bound:
            return self.bound[node][0]
        match node:
            case Number(number):
                return constant(number)
            case Text(text):
                return nw.lit(text)
            case Piecewise():
                return self._piecewise(node)
            case Name():
                raise FormulaError(f"{node} cannot be used here.")
        return self._call(node)

    def _call(self, node: Call) -> nw.Expr:
        match node.function, node.args:
            case "I" | "(", (inner,):
                return self.value(inner)
            case "!", (inner,):
                return ~self.condition(inner)
            case function, (inner,):
                return UNARY[function](self.number(inner))
            case "&" | "|", (left, right):
                return OPERATORS[node.function](self.condition(left), self.condition(right))
            case "%in%", (left, right):
                values = [Text(v) if isinstance(v, str) else Number(v) for v in literals(right, node)]
                tests = [self.value(Call("==", (left, value))) for value in values]
                return reduce(operator.or_, tests, nw.lit(False))
            case function, (left, right) if function in COMPARISONS:
                return self._comparison(node, left, right)
            case "ifelse", (test, yes, no):
                return nw.when(self.condition(test)).then(self.number(yes)).otherwise(self.number(no))
            case "^", (base, Number(power)) if power in (1, 2, 3, 4):
                return reduce(operator.mul, [self.number(base)] * int(power))
            case "log", (inner, base):
                return _quotient(self.number(inner).log(), self.number(base).log())
        operands = [self.number(arg) for arg in node.args]
        left_value, right_value = operands[:2]
        if node.function == "/":
            return _quotient(left_value, right_value)
        if node.function == "^":
            return left_value**right_value
        if node.function in ("pmin", "pmax"):
            first = left_value < right_value if node.function == "pmin" else left_value > right_value
            return nw.when(first).then(left_value).otherwise(right_value)
        return reduce(OPERATORS[node.function], operands)

    def _comparison(self, node: Call, left: Node, right: Node) -> nw.Expr:
        texts = [self.kind(side) == "text" for side in (left, right)]
        if any(texts) and not all(texts):
            raise FormulaError(f"{node} compares text with a number; quote text values, and not numbers.")
        side = self.value if all(texts) else self.number
        return OPERATORS[node.function](side(left), side(right))

    def _piecewise(self, node: Piecewise) -> nw.Expr:
        x = self.number(node.argument)

        def piece(index: int) -> nw.Expr:
            *lower, highest = node.polynomials[index]
            if not any(node.polynomials[index]):
                return constant(0)
            shifted = x - constant(node.origins[index])
            return reduce(lambda total, c: total * shifted + constant(c), lower[::-1], constant(highest))

        result = piece(-1)
        for index in reversed(range(len(node.breaks))):
            result = nw.when(x < constant(node.breaks[index])).then(piece(index)).otherwise(result)
        return result


def _quotient(numerator: nw.Expr, denominator: nw.Expr) -> nw.Expr:
    # Some engines divide by zero to a null, which a sum would skip unseen.
    return nw.when(denominator == 0).then(constant(math.nan)).otherwise(numerator / denominator)
