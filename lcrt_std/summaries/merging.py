"""Adding two summaries, and refusing those whose sum would not be the summary of their rows together."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.diagnose import refuse_mixed_cell
from lcrt_std.engine.moments import column_of
from lcrt_std.engine.plan import FeatureSet
from lcrt_std.engine.rows import State, column_needs
from lcrt_std.engine.variables import Schema, key_of
from lcrt_std.errors import DataError, OptionError, label, listing
from lcrt_std.formula.syntax import Name
from lcrt_std.formula.terms import parse_formula
from lcrt_std.sources.values.coding import Coding
from lcrt_std.summaries.contents import OPTIONS, ByVisit, Contents, differing_option
from lcrt_std.summaries.support import check_features


def merged(first: Contents, second: Contents) -> Contents:
    _require_same_analysis(first, second)
    if repeated := [part for part in first.parts if part in second.parts]:
        raise DataError(
            f"The part {repeated[0]} is in both summaries, so its rows would count twice. If these are different rows "
            "that happen to have the same sums, give each part its own name= (--name)."
        )
    first, second = _with_same_types(first, second)
    if first.spec.subject:
        _require_separate_clusters(first, second)
    moments = first.moments + second.moments
    total = Contents(
        spec=first.spec,
        schema=_common_schema(first, second),
        codings={name: _common_coding(name, first, second) for name in first.codings},
        moments=moments,
        attendance=first.attendance and second.attendance and first.attendance + second.attendance,
        ids_repeat=first.ids_repeat or second.ids_repeat,
        histories=_added([_histories_in(moments.features, part) for part in (first, second)]),
        missing=dict(Counter(first.missing) + Counter(second.missing)),
        warnings=list(dict.fromkeys([*first.warnings, *second.warnings])),
        notes=list(dict.fromkeys([*first.notes, *second.notes])),
        parts=[*first.parts, *second.parts],
    )
    complete = total.groups.filter(pl.col("state") != State.INCOMPLETE)
    if complete.n_unique(CELL) < len(complete):
        refuse_mixed_cell(total.spec, complete.filter(pl.len().over(CELL) > 1))
    if len(moments.cells):
        check_features(moments.features, total.variables())
    return total


def _require_same_analysis(first: Contents, second: Contents) -> None:
    if parse_formula(first.spec.formula) != parse_formula(second.spec.formula):
        raise OptionError(
            f"One summary is of the formula {first.spec.formula!r} and the other of {second.spec.formula!r}. "
            "Summarize every part with the same formula."
        )
    if option := differing_option(
        first.spec, second.spec, tuple(name for name in OPTIONS if name != "aggregates_only")
    ):
        raise OptionError(
            f"One summary has {option}={getattr(first.spec, option)!r} and the other "
            f"{option}={getattr(second.spec, option)!r}. Summarize every part with the same options."
        )


def _require_separate_clusters(first: Contents, second: Contents) -> None:
    if shared := sorted(set(first.groups["cluster"]) & set(second.groups["cluster"])):
        raise DataError(
            f"Cluster(s) {listing(shared)} are in both parts of a cohort, so a person's visits may be split between "
            "them. Divide the rows by cluster; or drop subject= and any person effect, after which parts of any shape "
            "can be merged and the estimands are the same."
        )


def _with_same_types(first: Contents, second: Contents) -> tuple[Contents, Contents]:
    """A label such as "12" is read as a number in a part that has no other labels, and must be text again."""
    spec = first.spec
    needs = column_needs(parse_formula(spec.formula), spec)
    both_have_rows = len(first.moments.cells) and len(second.moments.cells)
    for name, kind in first.schema.kinds.items():
        kinds = {kind, second.schema.kinds[name]}
        is_key = name in (spec.cluster, spec.period)
        if is_key or (needs[name] == "label" and name != spec.subject and both_have_rows):
            first, second = _with_same_labels(name, first, second)
        elif (
            len(kinds) > 1
            and both_have_rows
            and needs[name] == "value"
            and name not in (*first.codings, *spec.roles.values())
        ):
            raise DataError(
                f"Column {name!r} holds {' in one part and '.join(sorted(kinds))} values in the other. Store it in one "
                f"way in all parts, or if its values are categories write factor({name})."
            )
    if both_have_rows and [m.key for m in first.moments.features.measures] != [
        m.key for m in second.moments.features.measures
    ]:
        raise DataError(
            "The parts store a column of the formula in different types. Store it in one way in all of them."
        )
    return first, second


def _labels(name: str, part: Contents) -> list[object]:
    role = {part.spec.cluster: "cluster", part.spec.period: "period"}.get(name)
    if role:
        return part.groups[role].unique().to_list()
    key = key_of(Name(name), is_label=True)
    return part.moments.values_of(key) if key in part.moments.features.by_key else []


def _with_same_labels(name: str, first: Contents, second: Contents) -> tuple[Contents, Contents]:
    values = [*_labels(name, first), *_labels(name, second)]
    if len({float if type(value) is int else type(value) for value in values}) < 2:
        return first, second
    texts = {value for value in values if isinstance(value, str)}
    for value in values:
        others = [text for text in texts if text != label(value) and text.lstrip("0") == label(value).lstrip("0")]
        if not isinstance(value, str) and (others or not texts):
            raise DataError(
                f"Column {name!r} holds {label(value)} in one part, and in the other values of another type"
                f"{f' such as {others[0]!r}' if others else ''}. Spell its values in one way in all parts."
            )
    as_text = {value: label(value) for value in values}
    return _as_text(name, first, as_text), _as_text(name, second, as_text)


def _as_text(name: str, part: Contents, texts: dict[object, str]) -> Contents:
    part = replace(part, schema=replace(part.schema, kinds={**part.schema.kinds, name: "text"}))
    if role := {part.spec.cluster: "cluster", part.spec.period: "period"}.get(name):
        return part.with_keys(role, texts)
    moments, key = part.moments, key_of(Name(name), is_label=True)
    measures = [
        replace(m, levels=tuple(texts[v] for v in m.levels)) if m.key == key else m for m in moments.features.measures
    ]
    moments = replace(moments, features=replace(moments.features, measures=tuple(measures)))
    if column_of(key) in moments.cells.columns:
        spelled = pl.Series(column_of(key), [texts[value] for value in moments.cells[column_of(key)]], pl.String)
        moments = replace(moments, cells=moments.cells.with_columns(spelled))
    return replace(part, moments=moments)


def _common_schema(first: Contents, second: Contents) -> Schema:
    """An order of levels is kept if one part declares all of them, in an order that the other's agrees with."""
    declared = {}
    for name in {*first.schema.declared_levels, *second.schema.declared_levels}:
        shorter, longer = sorted((list(part.schema.declared_levels.get(name, ())) for part in (first, second)), key=len)
        held = {*_labels(name, first), *_labels(name, second)}
        if [level for level in longer if level in shorter] == shorter and held <= set(longer):
            declared[name] = longer
    return Schema((first if len(first.moments.cells) else second).schema.kinds, declared)


def _common_coding(name: str, first: Contents, second: Contents) -> Coding:
    spec = first.spec
    named = spec.treated if name == spec.treatment else spec.event
    coding = first.codings[name].joined_with(second.codings[name], is_named=named is not None)
    if coding is None:
        raise DataError(
            f"Column {name!r} is coded {first.codings[name].describe()} in one part and "
            f"{second.codings[name].describe()} in the other. Together they must hold just two values; recode it."
        )
    return coding


def _histories_in(features: FeatureSet, part: Contents) -> ByVisit | None:
    if part.histories is None or features == part.moments.features:
        return part.histories
    cells = part.moments.cells.select(CELL).with_row_index("at")
    at = part.histories.keys.join(cells, on=CELL, how="left", maintain_order="left")["at"].to_numpy()
    values = np.einsum("vab,vb->va", part.moments.change_to(features)[at], part.histories.values)
    return replace(part.histories, values=values)


def _added(parts: list[ByVisit | None]) -> ByVisit | None:
    """A part without a usable row has no histories."""
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None
