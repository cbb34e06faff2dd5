"""Aggregates that put their values in order, which for dates and period names is the order in time."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from sqlglot import exp

from lcrt_std.errors import OptionError
from lcrt_std.sources.values.expressions.comparing import keys
from lcrt_std.sources.values.expressions.functions import call
from lcrt_std.sources.values.expressions.parsing import SYNTAX, Node, function_name
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.times import as_times, holds_dates
from lcrt_std.sources.values.expressions.values import Value, settled

# These give their first argument from the row in which the second is least or greatest.
BY_SECOND = re.compile(r"arg_?(min|max)\w*|(min|max)_by")
QUANTILES = ("quantile", "quantile_disc", "quantile_cont", "approx_quantile", "reservoir_quantile")


def sort_key(scope: Scope, value: Value) -> Value:
    return keys(scope, [value], ordered=True)[0] if value.kind == "text" or value.order else value


def key_of(scope: Scope, node: Node, read: Callable[[Node], Value]) -> Value:
    node = node.unnest()
    if isinstance(node, exp.Tuple) or (isinstance(node, exp.Anonymous) and function_name(node) == "row"):
        return call(scope, "row", [key_of(scope, each, read) for each in node.expressions])
    return sort_key(scope, read(node))


def read_arguments(
    scope: Scope, name: str, nodes: Sequence[Node], read: Callable[[Node], Value], parts: list[Value]
) -> list[Any]:
    """An aggregate's arguments as values, except those that are SYNTAX. Values inside those are added to `parts`."""
    arguments: list[Any] = list(nodes)
    while name in ("min", "max") and arguments and isinstance(arguments[0], exp.Distinct | exp.Order):
        # Neither changes an extreme.
        arguments[0] = arguments[0].this or arguments[0].expressions[0]
    for at, each in enumerate(arguments):
        is_key = at == 1 and BY_SECOND.fullmatch(name)
        if is_key and isinstance(each, exp.Order):
            each.this.replace(placed(key_of(scope, each.this, read), parts).this)
        elif not isinstance(each, SYNTAX):
            arguments[at] = key_of(scope, each, read) if is_key else read(each)
    return arguments


def placed(value: Value, parts: list[Value]) -> Node:
    parts.append(value)
    return exp.Paren(this=exp.Var(this=settled(value).sql))


def in_time(scope: Scope, name: str, arguments: Sequence[Value]) -> tuple[str, list[Value]]:
    """The aggregate and the arguments that mean name(arguments)."""
    first, *rest = arguments
    if first.kind != "text" and not first.order:
        return name, [first, *rest]
    if name in ("min", "max") and not rest:
        return f"arg_{name}", [first, sort_key(scope, first)]
    if name in ("min", "max", *QUANTILES):
        if not holds_dates(scope, first):
            raise OptionError(f"{name}() cannot put these names in order of time. Number them with CASE first.")
        first = as_times(scope, [first])[0]
    return name, [first, *rest]
