"""Value labels, followed through derived columns by comparing values, so that any expression will do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw

from lcrt_std.errors import Notes
from lcrt_std.sources.engines.backends import distinct_rows, quoted
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.values import wording
from lcrt_std.sources.values.expressions import apply_expressions, parse_expressions, with_inputs
from lcrt_std.sources.values.headers import matches, needs_by_column
from lcrt_std.sources.values.labels import Labels, code_of


def names_in(sql: str, source: Source) -> list[str]:
    """The names that an expression may use as columns."""
    alone = replace(source, derive={"value": sql}, where=None)
    return list(with_inputs(Request({}), parse_expressions(alone)).needs)


def with_derived_labels(before: Opened, after: Opened, source: Source, request: Request) -> Opened:
    """`after` the expressions, a copy of a labelled column has its labels, and a recoding of one has theirs."""
    labels, recoded = dict(after.value_labels), set()
    origins: dict[str, list[str]] = {}
    for target, sql in source.derive.items() if before.value_labels else ():
        known = {name: [name] for name in before.value_labels} | origins
        used = [list(known)[at] for name in names_in(sql, source) for at in matches(name, list(known))]
        own = after.columns[matches(target.strip(), after.columns)[0]]
        origins[own] = list(dict.fromkeys(origin for name in used for origin in known[name]))
        labels.pop(own, None)
    analysed = needs_by_column(Request(request.needs), after.columns)
    origins = {target: names for target, names in origins.items() if names and target in analysed}
    if not origins:
        return replace(after, value_labels=labels)
    # The expressions are run again beside copies of the codes, since they may replace the columns that hold them.
    copies = {name: f"lcrt_code_{at}" for at, name in enumerate(before.value_labels)}
    derive = {copies[name]: quoted(name) for names in origins.values() for name in names} | dict(source.derive)
    traced = apply_expressions(before, parse_expressions(replace(source, derive=derive)), request, Notes())
    for target, names in origins.items():
        pairs = {name: _distinct_pairs(traced, copies[name], target) for name in names}
        copied = [name for name in names if all(code == value for code, value in pairs[name])]
        if copied:
            labels[target] = before.value_labels[copied[0]]
        elif found := _recoded_labels([(pairs[name], before.value_labels[name]) for name in names]):
            labels[target] = found
            recoded.add(target)
    return replace(after, value_labels=labels, recoded=frozenset(recoded))


def _distinct_pairs(opened: Opened, first: str, second: str) -> list[tuple[Any, Any]]:
    backend, positions = opened.backend, [opened.columns.index(name) for name in (first, second)]
    with backend.reading():
        pairs = distinct_rows(nw.from_native(backend.pick(opened.native, positions, ["code", "value"])).drop_nulls())
    return [(code_of(code), code_of(value)) for code, value in backend.collect(pairs).rows()]


def _recoded_labels(inputs: Sequence[tuple[list[tuple[Any, Any]], Labels]]) -> Labels:
    """For a derived column of two values: each has the label of the one code that gives it, if there is just one."""
    best: Labels = {}
    for pairs, labels in inputs:
        givers: dict[Any, list[Any]] = {}
        for code, value in pairs:
            givers.setdefault(value, []).append(code)
        if len(givers) > 2:
            continue
        found = {value: labels[codes[0]] for value, codes in givers.items() if len(codes) == 1 and codes[0] in labels}
        if any(map(wording.names_an_arm, found.values())):
            return found
        # In `arm = 1 AND excluded = 0`, a "No" of the second says nothing about the result.
        decides = len(dict(pairs)) == len(pairs)
        if not best and (decides or len(inputs) == 1):
            best = found
    return best
