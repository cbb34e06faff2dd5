"""Syntax tree to model terms, by R's algebra of + - * : / ^."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce

from lcrt_std import limits
from lcrt_std.errors import FormulaError, LimitError
from lcrt_std.formula.functions import check_variable
from lcrt_std.formula.parser import parse
from lcrt_std.formula.syntax import Call, Name, Node, Number, column_names, is_call, unwrap

Term = tuple[Node, ...]
_Terms = list[frozenset[Node]]


@dataclass(frozen=True)
class RandomTerm:
    """`(1 + slopes | group)`, or `ar1(time | group)` when `time` is set."""

    text: str
    group: frozenset[str]
    intercept: bool = True
    slopes: tuple[Node, ...] = ()
    time: str | None = None


@dataclass(frozen=True)
class Formula:
    response: Node
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    random: tuple[RandomTerm, ...]

    @property
    def variables(self) -> list[Node]:
        """Everything on the right that takes a value in each row."""
        fixed = [variable for term in self.terms for variable in term]
        slopes = [slope for term in self.random for slope in term.slopes]
        return list(dict.fromkeys([*fixed, *self.offsets, *slopes]))

    @property
    def columns(self) -> list[str]:
        nodes = [self.response, *self.variables]
        return list(dict.fromkeys(name for node in nodes for name in column_names(node)))


def parse_formula(text: str) -> Formula:
    tree = parse(text)
    if not isinstance(tree, Call) or tree.function != "~":
        raise FormulaError(f"The formula {text!r} needs an outcome and a ~, as in 'y ~ factor(period) + trt'.")
    return formula_of(tree)


def formula_of(tree: Node) -> Formula:
    """`tree` has the operator ~ at its root."""
    assert isinstance(tree, Call)
    response, right = unwrap(tree.args[0]), tree.args[1]
    check_variable(response, whole_term=False)
    if not column_names(response):
        raise FormulaError(f"The left of the formula, {response}, must name the outcome column.")
    expander = _Expander()
    terms = expander.ordered(expander.expand(right))
    if (response,) in terms:
        raise FormulaError(f"The outcome {response} is on both sides of the formula; remove it on the right.")
    return Formula(
        response,
        expander.intercept,
        terms,
        tuple(dict.fromkeys(expander.offsets)),
        tuple(dict.fromkeys(expander.random)),
    )


@dataclass
class _Expander:
    intercept: bool = True
    offsets: list[Node] = field(default_factory=list)
    random: list[RandomTerm] = field(default_factory=list)
    order: dict[Node, int] = field(default_factory=dict)

    def ordered(self, terms: _Terms) -> tuple[Term, ...]:
        """Main effects first, and variables in order of first mention, as in R."""
        return tuple(tuple(sorted(term, key=self.order.__getitem__)) for term in sorted(terms, key=len))

    def expand(self, node: Node, removing: bool = False) -> _Terms:
        node = unwrap(node)
        if isinstance(node, Number) and node.value in (0, 1):
            self.intercept = bool(node.value) != removing
            return []
        if not isinstance(node, Call):
            return self.variable(node)
        match node.function, node.args:
            case "+", args:
                return _distinct([term for arg in args for term in self.expand(arg, removing)])
            case "-", (*kept, removed):
                terms = self.expand(kept[0], removing) if kept else []
                gone = self.expand(removed, not removing)
                return [term for term in terms if term not in gone]
            case ":" | "*" | "/" | "%in%", (left, right):
                return _combine(node.function, self.factor(left), self.factor(right))
            case "^", (base, Number(power)) if power.is_integer() and 1 <= power <= 20:
                if isinstance(base, Name):
                    raise FormulaError(f"In a formula {node} is just {base}. For the power write I({node}).")
                return reduce(lambda a, b: _combine("*", a, b), [self.factor(base)] * int(power))
            case "|" | "||" | "ar1" | "offset", _ if removing:
                raise FormulaError(f"{node} cannot be subtracted; leave it out of the formula.")
            case "|" | "||", _:
                self.random += _random_terms(node)
            case "ar1", _:
                self.random.append(_decay_term(node))
            case "offset", (value,):
                check_variable(value, whole_term=False)
                self.offsets.append(value)
            case _:
                return self.variable(node)
        return []

    def factor(self, node: Node) -> _Terms:
        """One side of an interaction, which only fixed terms may enter."""
        before = len(self.offsets) + len(self.random)
        terms = self.expand(node)
        if not terms or len(self.offsets) + len(self.random) > before:
            raise FormulaError(f"{node} cannot be part of an interaction; add it with +.")
        return terms

    def variable(self, node: Node) -> _Terms:
        if node == Name("."):
            raise FormulaError("'.' is not supported in a formula; name each covariate.")
        if not isinstance(node, Name) and not (isinstance(node, Call) and node.function[0].isalpha()):
            raise FormulaError(f"{node} is not a model term. Arithmetic and comparisons go inside I(...).")
        check_variable(node, whole_term=True)
        self.order.setdefault(node, len(self.order))
        return [frozenset([node])]


def _distinct(terms: _Terms) -> _Terms:
    return list(dict.fromkeys(terms))


def _combine(operator: str, left: _Terms, right: _Terms) -> _Terms:
    if operator == "/":
        terms = left + [frozenset().union(*left, term) for term in right]
    elif operator == "%in%":
        terms = [term.union(*right) for term in left]
    else:
        terms = (left + right if operator == "*" else []) + [a | b for a in left for b in right]
    terms = _distinct(terms)
    if len(terms) > limits.MODEL_COLUMNS:
        raise LimitError(f"The formula expands to over {limits.MODEL_COLUMNS:,} terms; use fewer interactions.")
    return terms


def _groups(node: Node, text: str) -> list[frozenset[str]]:
    expander = _Expander()
    groups = [[_plain_name(part) for part in term] for term in expander.ordered(expander.expand(node))]
    if not groups or not all(name for group in groups for name in group):
        raise FormulaError(f"In {text}, group by columns, as in (1|cluster) or (1|cluster:period).")
    return [frozenset(group) for group in groups]


def _plain_name(node: Node) -> str:
    if isinstance(node, Call) and is_call(node, "factor", "C", "as.factor"):
        node = node.args[0]
    return node.name if isinstance(node, Name) else ""


def _random_terms(node: Call) -> Iterator[RandomTerm]:
    text = f"({node})"
    expander = _Expander()
    terms = expander.ordered(expander.expand(node.args[0]))
    nested = expander.random or expander.offsets or any(len(term) > 1 for term in terms)
    if nested or not (terms or expander.intercept):
        raise FormulaError(f"{text} is not supported; write (1|cluster) or (1 + trt|cluster), in brackets.")
    slopes = tuple(term[0] for term in terms)
    for group in _groups(node.args[1], text):
        if node.function == "|":
            yield RandomTerm(text, group, expander.intercept, slopes)
            continue
        if expander.intercept:
            yield RandomTerm(text, group)
        yield from (RandomTerm(text, group, False, (slope,)) for slope in slopes)


def _decay_term(node: Call) -> RandomTerm:
    inner = node.args[0] if len(node.args) == 1 and not node.options else None
    if isinstance(inner, Call) and inner.function == "|":
        times = [_plain_name(part) for term in _Expander().expand(inner.args[0]) for part in term]
        groups = _groups(inner.args[1], str(node))
        if len(times) == len(groups) == 1 and times[0]:
            return RandomTerm(str(node), groups[0], False, time=times[0])
    raise FormulaError(f"{node} is not supported; write ar1(period|cluster).")
