"""Text to syntax tree, with R's operator precedence. Nothing here runs user text."""

import re
from typing import NamedTuple, NoReturn

from lcrt_std.errors import FormulaError
from lcrt_std.formula.syntax import Call, Name, Node, Number, Text

TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<name>(?:splines::)?(?:[^\W\d]|\.)[\w.]*)
      | `(?P<quoted>(?:[^`\\]|\\.)+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|%in%|\|\||[<>=!]=|[-~+*/:^(),|&<>=!])
    )""",
    re.VERBOSE,
)
INFIX = {"~": 1, "|": 2, "||": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
INFIX |= dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 5)
PREFIX = {"!": 4, "-": 10, "+": 10}
CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0}
DEEPEST = 100


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(formula: str) -> Node:
    parser = _Parser(formula)
    tree = parser.expression(0)
    if parser.next.kind != "end":
        parser.fail("Expected an operator such as + (a name with spaces goes in `backticks`)")
    return tree


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula.rstrip()
        self.tokens: list[Token] = []
        self.index = 0
        self.depth = 0
        position = 0
        while position < len(self.formula):
            match = TOKEN.match(self.formula, position)
            if match is None or match.lastgroup is None:
                position = len(self.formula) - len(self.formula[position:].lstrip())
                self.fail("Unexpected character (an unusual name goes in `backticks`)", position)
            kind = match.lastgroup
            self.tokens.append(Token(kind, "^" if match[0].strip() == "**" else match[kind], match.start(kind)))
            position = match.end()
        self.tokens.append(Token("end", "", position))

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.next.position if position is None else position
        one_line = re.sub(r"\s", " ", self.formula)
        raise FormulaError(f"{problem} in the formula:\n  {one_line}\n  {' ' * position}^")

    def accept(self, symbol: str) -> bool:
        found = self.next[:2] == ("symbol", symbol)
        self.index += found
        return found

    def expression(self, weakest: int) -> Node:
        outer = self.depth
        self.deepen()
        left = self.operand()
        while self.next.kind == "symbol" and INFIX.get(operator := self.next.text, -1) > weakest:
            self.index += 1
            # `^` binds to the right.
            right = self.expression(INFIX[operator] - (operator == "^"))
            # A long sum stays one flat node, so that its length is not bounded by recursion.
            flat = operator == "+" and isinstance(left, Call) and left.function == "+" and len(left.args) > 1
            left = Call(operator, (*left.args, right) if flat and isinstance(left, Call) else (left, right))
            if not flat:
                self.deepen()
        self.depth = outer
        return left

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > DEEPEST:
            self.fail("A chain of operators or nested brackets is too long")

    def operand(self) -> Node:
        kind, text, _ = self.next
        if kind == "end" or (kind == "symbol" and text != "(" and text not in PREFIX):
            self.fail("Expected a column, a number or a function")
        self.index += 1
        if kind == "number":
            return Number(float(text.removesuffix("L")))
        if kind == "text":
            return Text(text[1:-1])
        if kind == "quoted":
            return Name(re.sub(r"\\([`\\])", r"\1", text))
        if kind == "name":
            if text[0].isalpha() and self.accept("("):
                return self.call(text.removeprefix("splines::"))
            return Number(CONSTANTS[text]) if text in CONSTANTS else Name(text)
        if text != "(":
            return Call(text, (self.expression(PREFIX[text]),))
        inner = self.expression(0)
        if not self.accept(")"):
            self.fail("Expected )")
        return Call("(", (inner,))

    def call(self, function: str) -> Node:
        args: list[Node] = []
        options: list[tuple[str, Node]] = []
        while not self.accept(")"):
            if (args or options) and not self.accept(","):
                self.fail("Expected , or )")
            if self.next.kind == "name" and self.tokens[self.index + 1][:2] == ("symbol", "="):
                key = self.next.text
                self.index += 2
                options.append((key, self.expression(0)))
            else:
                args.append(self.expression(0))
        return Call(function, tuple(args), tuple(options))
