"""Derived columns and the row filter: one SQL expression each, on columns that have their proper types."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from lcrt_std.errors import DataError, LcrtError, Notes, OptionError
from lcrt_std.sources.backends import Polars, quoted
from lcrt_std.sources.headers import matches, needs_by_column, position_of
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.plain import with_plain_types
from lcrt_std.sources.spelling import folded

TOKEN = re.compile(
    r"""(?P<text>'(?:[^']|'')*')|(?P<name>"(?:[^"]|"")*"|`[^`]*`)"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!\w))|(?P<word>\w+)|(?P<sign>--|/\*|[<>=!]+|\S)"
)
# What can open a query inside brackets.
QUERIES = {"select", "from", "with", "table", "values", "pivot", "unpivot", "show", "describe", "summarize"}
COMPARISONS = {"=", "==", "!=", "<>", "in", "not", "like", "ilike", "(", "is", "distinct", "from"}


@dataclass(frozen=True)
class Expression:
    """`target` is the column it makes, or None for the filter. Tokens are (kind, text)."""

    target: str | None
    sql: str
    tokens: list[tuple[str, str]]

    def __str__(self) -> str:
        return f"The filter {self.sql!r}" if self.target is None else f"The derived column {self.target!r} ({self.sql})"

    def names(self) -> dict[str, str]:
        """Everything that might be a column, with "text" if it is compared with quoted text and else "any"."""
        found: dict[str, str] = {}
        for at, (kind, text) in enumerate(self.tokens):
            if kind in ("name", "word"):
                name = _unquoted(text) if kind == "name" else text
                after = next((k for k, t in self.tokens[at + 1 :] if t.lower() not in COMPARISONS), None)
                is_text = after == "text" and self.tokens[at + 1][1].lower() in COMPARISONS - {"("}
                found[name] = "text" if is_text else found.get(name, "any")
        return found

    def for_engine(self) -> str:
        """With fractions as doubles: as decimals, 1.0 / 3 would keep only a few digits."""

        def respell(token: re.Match[str]) -> str:
            text = token[0]
            if token.lastgroup == "name":
                return quoted(_unquoted(text))
            return f"CAST('{text}' AS DOUBLE)" if token.lastgroup == "number" and not text.isdigit() else text

        return f"({TOKEN.sub(respell, self.sql)})"


def _unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if name[0] == '"' else name[1:-1]


def parse_expressions(source: Source) -> list[Expression]:
    expressions = []
    for name, sql in source.derive.items():
        if not isinstance(name, str) or not name.strip() or not isinstance(sql, str):
            raise OptionError(f"derive needs a name and a SQL expression, such as trt=phase > 0, not {name}={sql}.")
        expressions.append(_parse(name.strip(), sql))
    return expressions if source.where is None else [*expressions, _parse(None, source.where)]


def _parse(target: str | None, sql: str) -> Expression:
    tokens = [(str(token.lastgroup), token[0]) for token in TOKEN.finditer(sql)]
    expression = Expression(target, sql.strip(), tokens)
    if not tokens:
        raise OptionError(f"{expression} is empty. Write a SQL expression, such as phase > 0.")
    depth, previous = 0, "("
    for kind, text in tokens:
        depth += (text in ("(", "[")) - (text in (")", "]"))
        if depth < 0 or text in ("'", '"', "`"):
            depth = -1
            break
        # Comments, dollar quotes and escape strings could hide a second statement from this check.
        hides = text in ("--", "/*", "$", "#") or (kind == "text" and previous == "e")
        if hides or text == ";" or (text == "," and not depth) or (previous == "(" and text.lower() in QUERIES):
            raise OptionError(
                f"{expression} must be one SQL expression, without queries or comments, but has {text!r}. "
                "Write fractions with a point, and put double quotes around unusual column names."
            )
        previous = text.lower()
    if depth:
        raise OptionError(f"{expression} has a quote or a bracket that is not paired.")
    return expression


def with_inputs(request: Request, expressions: Sequence[Expression]) -> Request:
    """What must be read from the file, which is not yet what the analysis needs."""
    inputs: dict[str, str] = {}
    for expression in expressions:
        inputs |= {name: need for name, need in expression.names().items() if inputs.get(name) != "text"}
    made = {folded(expression.target) for expression in expressions if expression.target}
    needs = {name: need for name, need in request.needs.items() if folded(name) not in made}
    labels = {folded(name) for name, need in request.needs.items() if need == "label"}
    inputs = {name: "label" if need == "any" and folded(name) in labels else need for name, need in inputs.items()}
    return Request(inputs | {name: need for name, need in needs.items() if name not in inputs}, request.others)


def apply_expressions(opened: Opened, expressions: Sequence[Expression], request: Request, notes: Notes) -> Opened:
    if not expressions:
        return opened
    needs = with_inputs(request, expressions).needs
    named = Request({name: needs[name] for expression in expressions for name in expression.names()})
    inputs = needs_by_column(named, opened.columns)
    for name in inputs:
        position_of(name, opened.columns, notes, opened.repeated)
    opened, strays = with_plain_types(opened, inputs, notes)
    for expression in expressions:
        try:
            opened = _apply(opened, expression, notes)
        except LcrtError as error:
            raise type(error)(f"{expression} cannot be used. {error}") from error
        except MemoryError:
            raise
        except Exception as error:
            own = needs_by_column(Request(expression.names()), opened.columns)
            hints = [strays[name] for name in own if name in strays]
            if isinstance(opened.backend, Polars) and isinstance(error, pl.exceptions.SQLInterfaceError):
                hints.append("If it is valid in DuckDB, add engine='duckdb' (--engine duckdb).")
            reason = " ".join(str(error).strip().split("\n\n")[0].split())[:300].rstrip(".")
            raise DataError(" ".join([f"{expression} cannot be computed: {reason}.", *hints])) from error
    return opened


def _apply(opened: Opened, expression: Expression, notes: Notes) -> Opened:
    columns, target = opened.columns, expression.target
    if target is not None and len(found := matches(target, columns)) == 1:
        target = columns[found[0]]
    on_polars = isinstance(opened.backend, Polars)
    native = (_on_polars if on_polars else _on_duckdb)(opened.native, expression, target, columns, notes)
    if opened.in_memory:
        native = native.collect().lazy()
    if target is not None:
        notes.remark(f"Column {target!r} is {'replaced by' if target in columns else 'derived as'} {expression.sql}.")
        labels = {name: codes for name, codes in opened.value_labels.items() if name != target}
        return replace(opened, native=native, repeated=opened.repeated - {target}, value_labels=labels)
    counts = ""
    if opened.in_memory:
        kept, rows = (frame.select(pl.len()).collect().item() for frame in (native, opened.native))
        if rows and not kept:
            raise DataError(f"It keeps none of the {rows:,} rows. Text must match exactly, in single quotes.")
        counts = f": {kept:,} of {rows:,}"
    notes.remark(f"Only rows where {expression.sql} are used{counts}.")
    return replace(opened, native=native)


def _on_polars(
    frame: pl.LazyFrame, expression: Expression, target: str | None, columns: list[str], notes: Notes
) -> Any:
    value = pl.sql_expr(expression.for_engine())
    # polars matches names exactly, so each other spelling becomes a column for a moment.
    others = [name for name in dict.fromkeys(value.meta.root_names()) if name not in columns]
    frame = frame.with_columns(pl.nth(position_of(name, columns, notes)).alias(name) for name in others)
    # Running it on no rows finds mistakes of type now, while the message can still name the expression.
    types = frame.clear().select(value).collect().dtypes
    _require_single(types)
    if target is not None:
        return frame.with_columns(value.alias(target)).drop(name for name in others if name != target)
    _require_condition(types[0] == pl.Boolean)
    return frame.filter(value).drop(others)


def _on_duckdb(relation: Any, expression: Expression, target: str | None, columns: list[str], notes: Notes) -> Any:
    import duckdb

    sql = expression.for_engine()
    try:
        if "over" not in (text.lower() for _, text in expression.tokens):
            # This refuses an aggregate, which a projection would take as a request to group the rows.
            relation.filter(f"{sql} IS NULL")
        types = relation.project(f"{sql} AS value").types
    except duckdb.BinderException as error:
        if unknown := re.search(r'Referenced column "(.+?)" (was )?not found', str(error)):
            position_of(unknown[1], columns, notes)
        if "cannot contain aggregates" in str(error):
            raise OptionError("An aggregate needs a window, such as avg(x) OVER ().") from error
        raise
    _require_single(types)
    values = {name: f"#{at}" for at, name in enumerate(columns, 1)}
    if target is None:
        _require_condition(str(types[0]) == "BOOLEAN")
        return relation.filter(sql)
    return relation.project(", ".join(f"{value} AS {quoted(name)}" for name, value in (values | {target: sql}).items()))


def _require_single(types: Sequence[Any]) -> None:
    if len(types) != 1:
        raise OptionError("It must give one value for each row.")


def _require_condition(is_boolean: bool) -> None:
    if not is_boolean:
        raise OptionError("It must be true or false for each row, such as study = 1.")
