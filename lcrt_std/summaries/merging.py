"""Adding two summaries, and refusing those whose sum would not be the summary of their rows together."""

from collections import Counter
from dataclasses import astuple, replace

import numpy as np
import polars as pl

from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.diagnose import refuse_mixed_cell
from lcrt_std.engine.plan import FeatureSet
from lcrt_std.engine.rows import State
from lcrt_std.engine.variables import Schema
from lcrt_std.errors import DataError, OptionError, label, listing
from lcrt_std.formula.terms import parse_formula
from lcrt_std.sources.values.coding import Coding
from lcrt_std.summaries.contents import OPTIONS, ByVisit, Contents, differing_option
from lcrt_std.summaries.labels import labelled_in
from lcrt_std.summaries.matching import common_readings, matched
from lcrt_std.summaries.support import check_features


def merged(first: Contents, second: Contents) -> Contents:
    _require_same_analysis(first, second)
    _refuse_repeated_part(first, second)
    warnings = list(dict.fromkeys([*first.warnings, *second.warnings]))
    notes = list(dict.fromkeys([*first.notes, *second.notes]))
    parts = [*first.parts, *second.parts]
    if first.groups.is_empty() or second.groups.is_empty():
        return replace(second if first.groups.is_empty() else first, warnings=warnings, notes=notes, parts=parts)
    first, second = matched(first, second)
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
        warnings=warnings,
        notes=notes,
        parts=parts,
        readings=common_readings(first, second),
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
            f"{option}={getattr(second.spec, option)!r}. Summarize every part with the same options, even "
            "those that fit can change."
        )


def _require_separate_clusters(first: Contents, second: Contents) -> None:
    if shared := sorted(set(first.groups["cluster"]) & set(second.groups["cluster"])):
        raise DataError(
            f"Cluster(s) {listing(shared)} are in both parts of a cohort, so a person's visits may be split between "
            "them. Divide the rows by cluster; or drop subject= and any person effect, after which parts of any shape "
            "can be merged and the estimands are the same."
        )


def _refuse_repeated_part(first: Contents, second: Contents) -> None:
    names = {part.name for part in second.parts} - {None}
    sums = {part.fingerprint for part in second.parts} - {None}
    unnamed = {part.fingerprint for part in second.parts if part.name is None} - {None}
    for part in first.parts:
        if part.name in names:
            raise DataError(
                f"The part {part.name!r} is in both summaries, so its rows would count twice. If these are different "
                "rows, give each part its own name= (--name)."
            )
        if part.fingerprint in (sums if part.name is None else unnamed):
            raise DataError(
                f"The part with the fingerprint {part.fingerprint} is in both summaries, so its rows would count "
                "twice. If these are different rows that happen to have the same sums, give each part its own name= "
                "(--name)."
            )


def _common_schema(first: Contents, second: Contents) -> Schema:
    """An order of levels is kept if one part declares all of them, in an order that the other's agrees with."""
    declared, labelled = {}, [(part, labelled_in(part)) for part in (first, second)]
    for name in {*first.schema.declared_levels, *second.schema.declared_levels}:
        shorter, longer = sorted((list(part.schema.declared_levels.get(name, ())) for part in (first, second)), key=len)
        held = {value for part, own in labelled if name in own for value in own[name].values(part)}
        if [level for level in longer if level in shorter] == shorter and held <= set(longer):
            declared[name] = longer
    return Schema((first if len(first.moments.cells) else second).schema.kinds, declared)


def _common_coding(name: str, first: Contents, second: Contents) -> Coding:
    spec = first.spec
    named = spec.treated if name == spec.treatment else spec.event
    coding = first.codings[name].joined_with(second.codings[name], is_named=named is not None)
    ones, zeros = ([*a, *b] for a, b in zip(astuple(first.codings[name]), astuple(second.codings[name])))
    if coding is None and named is not None:
        option = "treated" if name == spec.treatment else "event"
        held = f"Column {name!r} holds {listing(list(dict.fromkeys(map(label, ones + zeros))))} in these parts."
        if not ones:
            raise DataError(f"{held} None is {option}={named!r}; name one of them, and summarize the parts again.")
        raise DataError(
            f"{held} Together they must hold just two values, of which {option}={named!r} is one; recode it."
        )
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
