"""The syntax tree of a formula. `str(node)` spells a node as R does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from lcrt_std.errors import label


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return label(self.value)


@dataclass(frozen=True)
class Text:
    value: str

    def __str__(self) -> str:
        return f'"{self.value}"'


@dataclass(frozen=True)
class Call:
    """A function or an operator. Parentheses are the function `(`."""

    function: str
    args: tuple[Node, ...]
    options: tuple[tuple[str, Node], ...] = ()

    def __str__(self) -> str:
        parts = [str(arg) for arg in self.args] + [f"{key} = {value}" for key, value in self.options]
        if self.function == "(":
            return f"({parts[0]})"
        if self.function[0].isalpha():
            return f"{self.function}({', '.join(parts)})"
        if len(parts) == 1:
            return f"{self.function}{parts[0]}"
        return (self.function if self.function in "^:/" else f" {self.function} ").join(parts)


@dataclass(frozen=True)
class Piecewise:
    """One column of a spline or polynomial basis.

    Piece k applies below `breaks[k]`, and is a polynomial in (argument - origins[k]), lowest power first.
    """

    argument: Node
    breaks: tuple[float, ...]
    origins: tuple[float, ...]
    polynomials: tuple[tuple[float, ...], ...]
    # Tells it from the other columns of its own and of other bases.
    name: str = ""
    # Whether it was fitted after the rows were scanned.
    is_late: bool = False

    def __str__(self) -> str:
        return str(self.argument)


Node = Name | Number | Text | Call | Piecewise


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for arg in node.args:
            yield from walk(arg)
    elif isinstance(node, Piecewise):
        yield from walk(node.argument)


def column_names(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def rewrite(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """Replace, from the top down, each subtree for which `rule` returns a node."""
    if (replaced := rule(node)) is not None:
        return replaced
    if isinstance(node, Call):
        return replace(node, args=tuple(rewrite(arg, rule) for arg in node.args))
    if isinstance(node, Piecewise):
        return replace(node, argument=rewrite(node.argument, rule))
    return node


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def unwrap(node: Node) -> Node:
    while isinstance(node, Call) and node.function == "(":
        node = node.args[0]
    return node
