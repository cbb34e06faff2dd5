"""An expression's text as a tree. sqlglot parses it, once R's and Stata's operators are respelled as SQL's."""

import re
from collections.abc import Callable, Sequence
from typing import ClassVar

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.errors import ParseError, TokenError
from sqlglot.tokens import Token, TokenType

from lcrt_std.errors import OptionError

Node = exp.Expr
DIALECT = DuckDB()
# sqlglot would rewrite the functions it knows into its own, so it is shown each name behind this.
CALL = "lcrt_call_"
OWN_SYNTAX = {"CAST", "TRY_CAST", "EXTRACT", "SUBSTRING", "TRIM", "POSITION", "OVERLAY", "CASE", "FILTER", "ARRAY"}
OWN_SYNTAX |= {"AND", "OR", "LIKE", "ILIKE", "GLOB", "XOR", "COLLATE", "ANY"}
OPENING = {TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE, TokenType.CASE}
CLOSING = {TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE, TokenType.END}
OPERAND_ENDS = {*CLOSING, TokenType.VAR, TokenType.IDENTIFIER, TokenType.NUMBER, TokenType.STRING}
LOGICAL = {"&": TokenType.AND, "&&": TokenType.AND, "|": TokenType.OR, "||": TokenType.OR, "xor": TokenType.OR}
SEPARATORS = {TokenType.AND, TokenType.OR, TokenType.COMMA, TokenType.WHEN, TokenType.THEN, TokenType.ELSE}
SEPARATORS |= {TokenType.AMP, TokenType.DAMP, TokenType.PIPE, TokenType.DPIPE, TokenType.ALIAS, TokenType.WHERE}
REFUSED = {TokenType.SEMICOLON, TokenType.HEREDOC_STRING, TokenType.BYTE_STRING, TokenType.HASH, TokenType.SELECT}
REFUSED |= {TokenType.PLACEHOLDER, TokenType.PARAMETER}
QUERIES = {"from", "with", "table", "values", "pivot", "unpivot", "show", "describe", "summarize"}
R_OPERATORS = ("%in%", "%%", "%/%")
# Arguments that are more than a value.
SYNTAX = (exp.Lambda, exp.PropertyEQ, exp.Kwarg, exp.Distinct, exp.Order, exp.IgnoreNulls, exp.RespectNulls, exp.Star)
YEAR, MONTH, DAY = r"(?:1[89]|20)\d\d", "(?:0?[1-9]|1[0-2])", r"(?:0?[1-9]|[12]\d|3[01])"
UNQUOTED_DATE = re.compile(
    "|".join(
        sign.join(parts)
        for sign in (r"\s*-\s*", "/")
        for parts in ((YEAR, MONTH, DAY), (DAY, MONTH, YEAR), (MONTH, DAY, YEAR))
    )
)
TESTS = {"is.na", "missing", "inlist", "inrange", "isnan", "isinf", "isfinite", "contains", "starts_with", "ends_with"}
TESTS |= {"regexp_matches", "regexp_full_match", "regexp_like", "list_contains"}


class _Tokenizer(DuckDB.Tokenizer):
    IDENTIFIERS: ClassVar = ['"', "`"]
    KEYWORDS: ClassVar = {
        **DuckDB.Tokenizer.KEYWORDS,
        **{operator.upper(): TokenType.MOD for operator in R_OPERATORS},
        "~=": TokenType.NEQ,
        "<=>": TokenType.NULLSAFE_EQ,
    }


def parse(sql: str, is_boolean: Callable[[str], bool] = lambda name: False) -> Node:
    """`is_boolean` tells the columns that are conditions by themselves, between which || means or."""
    try:
        tokens = _Tokenizer(dialect=DIALECT).tokenize(sql)
    except TokenError:
        raise OptionError("It has a quote that is not paired.") from None
    _require_one_expression(tokens, sql)
    _refuse_unquoted_dates(tokens, sql)
    tokens = _with_r_sets(_with_names(tokens, sql))
    _respell_operators(tokens, sql, is_boolean)
    try:
        tree = _tree(tokens, sql)
    except ParseError as error:
        near = error.errors[0].get("highlight") if error.errors else None
        raise OptionError(
            f"It is not one SQL expression{f' (see {near!r})' if near else ''}. Check that brackets are paired, write "
            "fractions with a point, and put double quotes around unusual column names."
        ) from None
    return _with_r_precedence(tree)


def sign_of(node: Node) -> str | None:
    """How an operator of R or Stata was typed."""
    return next((sign for sign in node.comments or () if sign in LOGICAL or sign in R_OPERATORS), None)


def function_name(node: Node) -> str:
    return node.name.lower().removeprefix(CALL)


def _tree(tokens: Sequence[Token], sql: str) -> Node:
    # In brackets, a column called update or set does not begin a statement.
    bracketed = [Token(TokenType.L_PAREN, "("), *tokens, Token(TokenType.R_PAREN, ")")]
    tree = DIALECT.parser().parse(bracketed, sql)[0]
    if not isinstance(tree, exp.Paren) or tree.find(exp.Alias, exp.Query, exp.Placeholder):
        raise ParseError("not one expression")
    return tree.this


def _require_one_expression(tokens: Sequence[Token], sql: str) -> None:
    if not tokens:
        raise OptionError("It is empty. Write a SQL expression, such as phase > 0.")
    depth, previous = 0, TokenType.L_PAREN
    for token in tokens:
        typed, kind = _typed(token, sql), token.token_type
        opens_query = previous == TokenType.L_PAREN and typed.lower() in QUERIES
        if token.comments or kind in REFUSED or opens_query:
            found = "a comment" if token.comments else repr(typed)
            raise OptionError(f"It must be one SQL expression, without queries or comments, but has {found}.")
        depth += (kind == TokenType.L_PAREN) - (kind == TokenType.R_PAREN)
        previous = kind
        if depth < 0:
            break
    if depth:
        raise OptionError("It has a bracket that is not paired.")


def _refuse_unquoted_dates(tokens: Sequence[Token], sql: str) -> None:
    for first, last in zip(tokens, tokens[4:]):
        typed = sql[first.start : last.end + 1]
        if first.token_type == last.token_type == TokenType.NUMBER and UNQUOTED_DATE.fullmatch(typed):
            raise OptionError(
                f"Without quotes, {typed} is arithmetic and not a date. Write a date as '2021-03-15', in single "
                "quotes. If arithmetic is meant, put one of the numbers in brackets."
            )


def _typed(token: Token, sql: str) -> str:
    return sql[token.start : token.end + 1]


def _like(token: Token, kind: TokenType, text: str) -> Token:
    return Token(kind, text, token.line, token.col, token.start, token.end)


def _with_names(tokens: Sequence[Token], sql: str) -> list[Token]:
    """R's dotted names as one token, and functions behind CALL."""
    joined: list[Token] = []
    for token in tokens:
        dotted = sql[joined[-2].start : token.end + 1] if len(joined) > 1 and joined[-1].text == "." else ""
        if dotted and all(part.isidentifier() for part in dotted.split(".")):
            joined[-2:] = [Token(TokenType.VAR, dotted, token.line, token.col, joined[-2].start, token.end)]
        else:
            joined.append(token)
    known = {*DIALECT.parser_class.FUNCTIONS, *DIALECT.parser_class.FUNCTION_PARSERS, "IF", "MAP"} - OWN_SYNTAX
    for at, token in enumerate(joined):
        following = joined[at + 1].token_type if at + 1 < len(joined) else None
        is_type = at > 0 and joined[at - 1].token_type in (TokenType.ALIAS, TokenType.DCOLON)
        if following == TokenType.L_PAREN and not is_type and _typed(token, sql).upper() in known:
            joined[at] = _like(token, TokenType.VAR, CALL + token.text)
        is_amount = following in (TokenType.STRING, TokenType.NUMBER, TokenType.L_PAREN)
        if token.token_type == TokenType.INTERVAL and not is_type and not is_amount:
            joined[at] = _like(token, TokenType.IDENTIFIER, _typed(token, sql))
    return joined


def _with_r_sets(tokens: Sequence[Token]) -> list[Token]:
    """In what follows %in%, 1:3 is a range and double quotes hold text."""
    result: list[Token] = []
    depth, inside = 0, False
    rest = list(tokens)
    while rest:
        token = rest.pop(0)
        kind = token.token_type
        if inside and kind == TokenType.NUMBER and len(rest) > 1 and rest[0].token_type == TokenType.COLON:
            call = [_like(token, TokenType.VAR, "r_range"), _like(token, TokenType.L_PAREN, "("), token]
            result += [*call, _like(token, TokenType.COMMA, ","), rest[1], _like(token, TokenType.R_PAREN, ")")]
            del rest[:2]
        elif inside and depth and kind == TokenType.IDENTIFIER:
            result.append(_like(token, TokenType.STRING, token.text))
        else:
            result.append(token)
        if inside:
            depth += (kind == TokenType.L_PAREN) - (kind == TokenType.R_PAREN)
            inside = depth > 0 or token.text == "c"
        elif kind == TokenType.MOD and token.text.lower() == "%in%":
            depth, inside = 0, True
    return result


def _respell_operators(tokens: list[Token], sql: str, is_boolean: Callable[[str], bool]) -> None:
    """Each keeps its own sign as a comment, which the parser hands on to its node."""

    def respell(at: int, kind: TokenType) -> None:
        sign = tokens[at].text.lower()
        tokens[at] = _like(tokens[at], kind, sign)
        tokens[at].comments = [sign]

    depth, bars = 0, []
    for at, token in enumerate(tokens):
        kind = token.token_type
        depth += (kind in OPENING) - (kind in CLOSING)
        if kind == TokenType.MOD and token.text != "%":
            respell(at, kind)
        elif kind == TokenType.XOR and at and tokens[at - 1].token_type in OPERAND_ENDS:
            respell(at, TokenType.OR)
        elif kind == TokenType.DAMP:
            respell(at, TokenType.AND)
        elif kind in (TokenType.AMP, TokenType.PIPE, TokenType.DPIPE):
            bars.append((-depth, at))
    for _, at in sorted(bars):
        left, right = (_operand(tokens, at, step, sql) for step in (-1, 1))
        if tokens[at].token_type == TokenType.DPIPE:
            is_logical = all(side is not None and _is_condition(side, is_boolean) for side in (left, right))
        else:
            is_logical = (left is not None and _is_condition(left, is_boolean)) or not _is_mask(right)
        if is_logical:
            respell(at, LOGICAL[tokens[at].text])


def _operand(tokens: Sequence[Token], at: int, step: int, sql: str) -> Node | None:
    """What stands on one side of the operator at `at`, up to the next that binds as loosely as and/or."""
    depth, end = 0, at + step
    while 0 <= end < len(tokens):
        kind = tokens[end].token_type
        depth += step * ((kind in OPENING) - (kind in CLOSING))
        if depth < 0 or (depth == 0 and kind in SEPARATORS and not _ends_between(tokens, end)):
            break
        end += step
    try:
        return _tree(tokens[at + 1 : end] if step > 0 else tokens[end + 1 : at], sql)
    except ParseError:
        return None


def _ends_between(tokens: Sequence[Token], at: int) -> bool:
    earlier = [token.token_type for token in tokens[:at] if token.token_type in (TokenType.BETWEEN, TokenType.AND)]
    return tokens[at].token_type == TokenType.AND and earlier[-1:] == [TokenType.BETWEEN]


def _is_condition(node: Node, is_boolean: Callable[[str], bool]) -> bool:
    node = node.unnest()
    if isinstance(node, exp.Column):
        return is_boolean(node.name)
    if isinstance(node, exp.Anonymous):
        return function_name(node) in TESTS
    if isinstance(node, exp.BitwiseNot):
        return _is_condition(node.this, is_boolean)
    is_test = isinstance(node, exp.Predicate | exp.Connector | exp.Not | exp.Boolean | exp.RegexpLike)
    return is_test or sign_of(node) == "%in%"


def _is_mask(node: Node | None) -> bool:
    """The 4 of flags & 4, or the 4 = 4 of flags & 4 = 4."""
    if isinstance(node, exp.Binary) and isinstance(node, exp.Predicate):
        return node.left.is_int and node.right.is_int
    return node is not None and node.is_int


def _with_r_precedence(tree: Node) -> Node:
    """-x^2 is -(x^2) and 2^3^2 is 2^(3^2), as in a formula, and R's own operators bind more tightly than * and /."""
    root = exp.Paren(this=tree)
    for power in list(tree.find_all(exp.Pow)):
        while isinstance(inner := power.this, exp.Pow):
            base, exponent = inner.this, inner.expression
            inner.set("expression", power.expression)
            inner.set("this", exponent)
            power.set("this", base)
            power.set("expression", inner)
    for node in reversed(list(tree.walk())):
        left = node.args.get("this")
        if isinstance(node, exp.Pow) and isinstance(left, exp.Neg):
            node.replace(left)
            node.set("this", left.this)
            left.set("this", node)
        elif isinstance(node, exp.Mod) and sign_of(node) and isinstance(left, exp.Mul | exp.Div):
            node.replace(left)
            node.set("this", left.expression)
            left.set("expression", node)
    return root.this


def column_name(node: exp.Column) -> str:
    return ".".join(part.name for part in node.parts)


def columns_of(tree: Node) -> dict[str, str]:
    """Everything that might be a column, with "text" if it is compared with quoted text and else "any"."""
    dotted = [
        node.name for node in tree.find_all(exp.Identifier, exp.Anonymous) if "." in node.name or not node.expressions
    ]
    found = {name: "any" for each in dotted for name in (each, each.partition(".")[0]) if name}
    for node in tree.find_all(exp.Column):
        other = node.parent
        is_match = isinstance(
            other, exp.EQ | exp.NEQ | exp.In | exp.Like | exp.ILike | exp.NullSafeEQ | exp.NullSafeNEQ
        )
        if other and sign_of(other) == "%in%":
            other, is_match = other.expression, True
        if other and is_match and any(side.is_string for side in other.iter_expressions()):
            found[column_name(node)] = "text"
        # Leading zeros matter to a format.
        if isinstance(other, exp.Anonymous) and function_name(other).endswith("strptime"):
            found[column_name(node)] = "text"
    return found


def compared_columns(tree: Node) -> list[tuple[str, str]]:
    pairs = []
    for node in tree.find_all(exp.Predicate):
        names = [column_name(side) for side in node.iter_expressions() if isinstance(side, exp.Column)]
        pairs += [(names[0], name) for name in names[1:]]
    return pairs
