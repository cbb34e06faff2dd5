"""Codes that a label marks as no answer, in a file that does not declare them missing."""

import re
from dataclasses import replace

import polars as pl

from lcrt_std.errors import Notes, label, listing, plural
from lcrt_std.sources.engines.backends import quoted
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.values import wording
from lcrt_std.sources.values.derived_labels import names_in
from lcrt_std.sources.values.expressions import parse_expressions, with_inputs
from lcrt_std.sources.values.headers import matches, needs_by_column
from lcrt_std.sources.values.labels import with_label
from lcrt_std.sources.values.spelling import SPACES


def without_non_answers(opened: Opened, source: Source, request: Request, notes: Notes) -> Opened:
    """Codes labelled "Refused" and the like as null, where they would be taken for quantities.

    A table with labels is in memory, and this comes before any expression can compute with such a code.
    """
    if not opened.value_labels:
        return opened
    inputs = with_inputs(request, parse_expressions(source))
    needs = needs_by_column(inputs.without_others(), opened.columns)
    frame, carried = opened.native.collect(), []
    for name, codes in opened.value_labels.items():
        suspects = [code for code in codes if not isinstance(code, str) and wording.may_be_no_answer(codes[code])]
        if not suspects:
            continue
        column = frame[name]
        numbers = column if column.dtype.is_numeric() else column.cast(pl.String).str.strip_chars(SPACES)
        numbers = numbers.cast(pl.Float64, strict=False).fill_nan(None)
        values = set(numbers.drop_nulls().unique())
        is_pair = values <= {0, 1}
        # In a pair of answers, "No response" or "Declined" is what was measured.
        found = [code for code in suspects if code in values and (not is_pair or wording.is_no_answer(codes[code]))]
        if name not in needs:
            if found:
                carried.append(repr(name))
            continue
        for code in found:
            rows = numbers == code
            held = f"Column {name!r} holds {with_label(code, codes)} in {plural(int(rows.sum()), 'row')}"
            if _is_left_to_expressions(code, name, source, request):
                notes.remark(f"{held}, which is left to the expression that names it.")
            elif needs[name] in ("label", "text"):
                notes.warn(f"{held}, which is kept as a category. {_how_to_drop(name, code)}")
            elif is_pair or not wording.is_no_answer(codes[code]) or _naming(code, name, source):
                notes.warn(f"{held}, which is used as a number. {_how_to_drop(name, code)}")
            else:
                notes.warn(
                    f"{held}, which is read as missing although the file does not declare it so. If it is an answer, "
                    f"write factor({name}), or give it a value with derive= (--derive): "
                    f"CASE WHEN {_in_sql(name)} = {label(code)} THEN 0 ELSE {_in_sql(name)} END."
                )
                column = pl.select(pl.when(pl.lit(~rows.fill_null(False))).then(pl.lit(column))).to_series()
        frame = frame.with_columns(column.alias(name))
    if carried and request.others:
        notes.warn(
            f"Column(s) {listing(carried)} are carried along with codes that their labels mark as non-answers, and "
            "without the labels. Make those codes missing before a later analysis uses them."
        )
    return replace(opened, native=frame.lazy())


def _in_sql(name: str) -> str:
    return name if name.isidentifier() else quoted(name)


def _how_to_drop(name: str, code: float) -> str:
    return f"If it means missing, replace the column with derive= (--derive): NULLIF({_in_sql(name)}, {label(code)})."


def _naming(code: float, name: str, source: Source) -> list[str | None]:
    """The derived columns, and None for the filter, that use column `name` and test for `code` itself."""
    number = rf"'?{re.escape(label(code))}(\.0*)?'?(?![\w.])"
    tested = rf"((?<![<>])=|<>|\bwhen)\s*{number}|[(,]\s*{number}\s*[,)]"
    expressions: dict[str | None, str] = {None: source.where} if source.where else {}
    expressions.update(source.derive.items())
    return [
        target
        for target, sql in expressions.items()
        if re.search(tested, sql, re.IGNORECASE) and matches(name, names_in(sql, source))
    ]


def _is_left_to_expressions(code: float, name: str, source: Source, request: Request) -> bool:
    """Whether the user deals with the code, so that it does not reach the analysis as it is."""
    targets = _naming(code, name, source)
    is_analysed = matches(name, list(request.needs))
    return any(target is None or matches(name, [target]) or not is_analysed for target in targets)
