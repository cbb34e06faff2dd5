"""Derived columns and the row filter: one SQL expression each, with one meaning on every engine.

sqlglot and the modules that use it are imported only when there is an expression.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from lcrt_std.errors import Notes, OptionError
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.values.spelling import folded


@dataclass(frozen=True)
class Expression:
    """`target` is the column it makes, or None for the filter."""

    target: str | None
    sql: str
    # Everything that might be a column, with "text" if it is compared with quoted text and else "any".
    names: dict[str, str]
    # The columns that are compared with each other.
    pairs: list[tuple[str, str]]

    def __str__(self) -> str:
        return _title(self.target, self.sql)


def _title(target: str | None, sql: str) -> str:
    return f"The filter {sql!r}" if target is None else f"The derived column {target!r} ({sql})"


def parse_expressions(source: Source) -> list[Expression]:
    expressions = []
    for name, sql in source.derive.items():
        if not isinstance(name, str) or not name.strip() or not isinstance(sql, str):
            raise OptionError(f"derive needs a name and a SQL expression, such as trt=phase > 0, not {name}={sql}.")
        expressions.append(_parse(name.strip(), sql.strip()))
    return expressions if source.where is None else [*expressions, _parse(None, source.where.strip())]


def _parse(target: str | None, sql: str) -> Expression:
    from lcrt_std.sources.values.expressions.parsing import columns_of, compared_columns, parse

    try:
        tree = parse(sql)
    except OptionError as error:
        raise OptionError(f"{_title(target, sql)} cannot be used. {error}") from None
    return Expression(target, sql, columns_of(tree), compared_columns(tree))


def with_inputs(request: Request, expressions: Sequence[Expression]) -> Request:
    """What must be read from the file, which is not yet what the analysis needs."""
    inputs: dict[str, str] = {}
    for expression in expressions:
        inputs |= {name: need for name, need in expression.names.items() if inputs.get(name) != "text"}
    made = {folded(expression.target) for expression in expressions if expression.target}
    needs = {name: need for name, need in request.needs.items() if folded(name) not in made}
    labels = {folded(name) for name, need in request.needs.items() if need == "label"}
    # What is compared with the period is read as the period is, so that 11.2021 stays a month.
    pairs = [{folded(name) for name in pair} for expression in expressions for pair in expression.pairs]
    labels = labels.union(*(pair for pair in pairs if pair & labels))
    inputs = {name: "label" if need == "any" and folded(name) in labels else need for name, need in inputs.items()}
    return Request(inputs | {name: need for name, need in needs.items() if name not in inputs}, request.others)


def apply_expressions(opened: Opened, expressions: Sequence[Expression], request: Request, notes: Notes) -> Opened:
    if not expressions:
        return opened
    from lcrt_std.sources.values.expressions.applying import apply_all

    orders = {folded(name): order for name, order in request.orders.items()}
    return apply_all(opened, expressions, request, notes, orders)
