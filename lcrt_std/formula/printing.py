"""Formulas and their parts as text that tells every column apart, and can be pasted back."""

import re
from collections.abc import Collection

from lcrt_std.formula.parser import CONSTANTS, parse
from lcrt_std.formula.syntax import Name, Node, Piecewise, rewrite
from lcrt_std.formula.terms import formula_of


def with_treatment_for(text: str, replaced: Collection[Node], treatment: str) -> str:
    """The formula `text`, with the treatment in each term where one of the `replaced` variables stood."""
    formula, arm = formula_of(_quoted(parse(text))), _quoted(Name(treatment))
    gone = {_quoted(variable) for variable in replaced}
    terms: dict[frozenset[Node], str] = {}
    for term in formula.terms:
        variables = dict.fromkeys(arm if variable in gone else variable for variable in term)
        terms.setdefault(frozenset(variables), ":".join(map(str, variables)))
    terms.setdefault(frozenset([arm]), str(arm))
    parts = [] if formula.intercept else ["0"]
    parts += [terms[variables] for variables in sorted(terms, key=len)]
    parts += [f"offset({offset})" for offset in formula.offsets if offset not in gone]
    for effect in formula.random:
        written = effect.text
        for slope in gone.intersection(effect.slopes):
            written = re.sub(rf"(?<![\w.]){re.escape(str(slope))}(?![\w.])", lambda _: str(arm), written, count=1)
        parts.append(written)
    return f"{formula.response} ~ {' + '.join(dict.fromkeys(parts))}"


def identifier(node: Node) -> str:
    """Equal only for equal values, and the same in every release, since saved summaries hold it."""

    def named(part: Node) -> Node | None:
        return Name(f"{part.name} of {identifier(part.argument)}") if isinstance(part, Piecewise) else None

    return str(_quoted(rewrite(node, named)))


def _quoted(node: Node) -> Node:
    """With backticks as part of each name that needs them, so that `str` writes them."""

    def quote(part: Node) -> Node | None:
        if not isinstance(part, Name) or (re.fullmatch(r"[^\W\d][\w.]*", part.name) and part.name not in CONSTANTS):
            return None
        return Name("`" + re.sub(r"([`\\])", r"\\\1", part.name) + "`")

    return rewrite(node, quote)
