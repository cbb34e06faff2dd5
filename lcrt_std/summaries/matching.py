"""Each part reads its columns by itself. Here two parts come to the reading that their rows together would have."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import polars as pl

from lcrt_std.engine.rows import column_needs
from lcrt_std.errors import DataError, label, listing
from lcrt_std.formula.terms import parse_formula
from lcrt_std.sources.opened import Reading
from lcrt_std.sources.values import spelling
from lcrt_std.sources.values.labels import code_of
from lcrt_std.summaries.contents import Contents
from lcrt_std.summaries.labels import Labelled, labelled_in
from lcrt_std.summaries.times import as_times, refuse_doubles

# For each label of a part, how its source spelled it. A label that was stored as a number or a date has no spelling.
Spelled = dict[Any, list[str]]
HELD = {"number": "numbers", "boolean": "true and false", "text": "text"}
SHORT_WORDS = frozenset(spelling.TRUE + spelling.FALSE + spelling.TREATED + spelling.CONTROL)


def matched(first: Contents, second: Contents) -> tuple[Contents, Contents]:
    """The same parts, in which labels are equal if they mean the same."""
    needs = column_needs(parse_formula(first.spec.formula), first.spec)
    parts = [first, second]
    have_rows = all(len(part.moments.cells) for part in parts)
    if have_rows:
        _require_same_kinds(first, second, needs)
    labelled = labelled_in(first), labelled_in(second)
    for name in (name for name in labelled[0] if name in labelled[1]):
        parts = _with_same_labels(parts, [each[name] for each in labelled], needs.get(name))
    measures = [[measure.key for measure in part.moments.features.measures] for part in parts]
    if have_rows and not measures[0] == measures[1] == list(parts[0].variables().requirements.features.by_key):
        changed = [name for name, kind in parts[0].schema.kinds.items() if _kinds(name, [first, second]) != {kind}]
        raise DataError(
            f"The parts read column(s) {listing(changed)} in different ways, and the formula uses their values. Store "
            "each in one way in all parts, or use it only inside factor()."
        )
    return parts[0], parts[1]


def common_readings(first: Contents, second: Contents) -> dict[str, Reading]:
    readings = {}
    for name in first.readings | second.readings:
        one, other = (part.readings.get(name, Reading()) for part in (first, second))
        for words, rest in ((one, other), (other, one)):
            if words.is_words and rest.doubtful:
                raise DataError(
                    f"Column {name!r} holds {rest.doubtful[0]!r}, which is read as missing in a part without words in "
                    "that column, but is a value beside the words of the other part. If it means missing, make it "
                    "blank, and otherwise rename it."
                )
        readings[name] = Reading(
            spellings={**one.spellings, **other.spellings},
            is_words=one.is_words or other.is_words,
            missing=sorted({*one.missing, *other.missing}),
            doubtful=sorted({*one.doubtful, *other.doubtful}),
        )
    return readings


def _kinds(name: str, parts: Sequence[Contents]) -> set[str]:
    return {part.schema.kinds[name] for part in parts}


def _require_same_kinds(first: Contents, second: Contents, needs: dict[str, Any]) -> None:
    for name, need in needs.items():
        kinds = _kinds(name, [first, second])
        if len(kinds) > 1 and need == "value" and name not in (*first.codings, *first.spec.roles.values()):
            held = " in one part and ".join(HELD[kind] for kind in sorted(kinds))
            raise DataError(
                f"Column {name!r} holds {held} in the other. Store it in one way in all parts, or if its values are "
                f"categories write factor({name})."
            )


def _with_same_labels(parts: list[Contents], labelled: list[Labelled], need: str | None) -> list[Contents]:
    name = labelled[0].name
    spelled = [_spelled(part, each) for part, each in zip(parts, labelled)]
    types = {type(value) for own in spelled for value in own}
    # A label that only dropped rows have may be all that makes a part's column text.
    is_text = any(part.schema.kinds.get(name) == "text" for part in parts)
    found: list[dict[Any, set[Any]]]
    if types == {bool}:
        return parts
    if types <= {bool, int, float} and not is_text and _stay_numbers(spelled):
        number = float if float in types else int
        found = [{value: {number(value)} for value in own} for own in spelled]
    elif any(issubclass(kind, date) for kind in types) and (times := as_times([*spelled[0], *spelled[1]])):
        found = [{value: {times[value]} for value in own} for own in spelled]
    elif len(types) == 1 and not types & {str, int, float}:
        return parts
    else:
        found = _as_text(name, spelled, need)
    new = [_one_for_one(name, own, texts) for own, texts in zip(found, spelled)]
    refuse_doubles(name, list(new[0].values()), list(new[1].values()), labelled[0].role == "period")
    return [_relabelled(*each) for each in zip(parts, labelled, new, spelled)]


def _spelled(part: Contents, labelled: Labelled) -> Spelled:
    found: Spelled = {value: [] for value in labelled.values(part)}
    for text, value in part.readings.get(labelled.name, Reading()).spellings.items():
        if value in found:
            found[value].append(text)
    return {value: texts or ([value] if isinstance(value, str) else []) for value, texts in found.items()}


def _stay_numbers(spelled: list[Spelled]) -> bool:
    numerals = [text for own in spelled for texts in own.values() for text in texts]
    return all(re.match(spelling.WHOLE, text) for text in numerals) or spelling.are_distinct_numbers(numerals)


def _as_text(name: str, spelled: list[Spelled], need: str | None) -> list[dict[Any, set[Any]]]:
    """What each label becomes in a column of text."""
    texts = {text for own in spelled for found in own.values() for text in found}
    unspelled = [value for own in spelled for value, found in own.items() if not found]
    by_number = {code_of(text): text for text in sorted(texts - set(map(label, unspelled)))}
    for value in unspelled:
        twin = by_number.get(value)
        is_number_beside_dates = isinstance(value, int | float) and any(isinstance(v, date) for v in unspelled)
        if twin or not texts or is_number_beside_dates:
            raise DataError(
                f"Column {name!r} holds {label(value)} in one part, and in the other values of another type"
                f"{f' such as {twin!r}' if twin else ''}. Spell its values in one way in all parts."
            )
    texts |= set(map(label, unspelled))
    ignores_case = spelling.are_answers(texts) or (need == "value" and {text.lower() for text in texts} <= SHORT_WORDS)
    key = spelling.folded if ignores_case else spelling.composed
    alike: dict[str, list[str]] = {}
    for text in sorted(texts):
        alike.setdefault(key(text), []).append(text)
    chosen = {text: spelling.composed(same[0]) if len(same) > 1 else text for same in alike.values() for text in same}
    return [
        {value: {chosen[text] for text in found or [label(value)]} for value, found in own.items()} for own in spelled
    ]


def _one_for_one(name: str, found: dict[Any, set[Any]], spelled: Spelled) -> dict[Any, Any]:
    """Sums that have been added cannot be divided again."""
    old: dict[Any, Any] = {}
    for value, new in found.items():
        if len(new) > 1:
            raise DataError(
                f"Column {name!r} holds {listing([repr(text) for text in spelled[value]])}, which were summed as one "
                "value, but beside the labels of the other part are different. Spell each value in one way."
            )
        if (other := old.setdefault(next(iter(new)), value)) != value:
            raise DataError(
                f"Column {name!r} holds {other!r} and {value!r}, which were summed as different values, but in the "
                "type that the other part has are one. Give the column one type and spelling in all parts."
            )
    return {value: new for new, value in old.items()}


def _relabelled(part: Contents, labelled: Labelled, new: dict[Any, Any], spelled: Spelled) -> Contents:
    if all(type(old) is type(value) and old == value for old, value in new.items()):
        return part
    dtype = pl.Series(list(new.values())).dtype
    part, name = labelled.replaced(part, new, dtype), labelled.name
    if name not in part.schema.kinds:
        return part
    kinds = {**part.schema.kinds, name: "number" if dtype.is_numeric() else "text"}
    spellings = {} if dtype.is_temporal() else {text: new[value] for value in new for text in spelled[value]}
    readings = part.readings | {name: replace(part.readings.get(name, Reading()), spellings=spellings)}
    return replace(part, schema=replace(part.schema, kinds=kinds), readings=readings)
