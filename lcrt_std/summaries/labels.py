"""The clusters, periods and factor levels that a summary holds: finding them, and putting others in their place."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from lcrt_std.engine.moments import column_of
from lcrt_std.engine.variables import allocation_keys
from lcrt_std.errors import label
from lcrt_std.formula.syntax import Name
from lcrt_std.sources.opened import Reading
from lcrt_std.summaries.contents import Contents


@dataclass(frozen=True)
class Labelled:
    """A column or a formula's value, whose labels are the `role` of each cell, or else the levels of measure `key`.

    The measures in `repeats` hold the same labels, as when a covariate also gives the strata.
    """

    name: str
    role: str | None = None
    key: str = ""
    is_boolean: bool = False
    repeats: tuple[str, ...] = ()

    def values(self, part: Contents) -> list[Any]:
        if self.role:
            return part.groups[self.role].unique().sort().to_list()
        values = part.moments.values_of(self.key)
        # A scan keeps truth as a number.
        return sorted(map(bool, values) if self.is_boolean else values)

    def replaced(self, part: Contents, new: Mapping[Any, Any], dtype: pl.DataType) -> Contents:
        columns, moments = [self.role or column_of(self.key), *map(column_of, self.repeats)], part.moments

        def changed(table: pl.DataFrame) -> pl.DataFrame:
            held = (column for column in table if column.name in columns)
            return table.with_columns(pl.Series(column.name, list(map(new.get, column)), dtype) for column in held)

        measures = tuple(
            replace(m, levels=tuple(new[level] for level in m.levels)) if m.key == self.key else m
            for m in moments.features.measures
        )
        features = replace(moments.features, measures=measures)
        moments = replace(moments, features=features, cells=changed(moments.cells), unused=changed(moments.unused))
        attendance, histories = (v and replace(v, keys=changed(v.keys)) for v in (part.attendance, part.histories))
        return replace(part, moments=moments, attendance=attendance, histories=histories)


def labelled_in(part: Contents) -> dict[str, Labelled]:
    """By name. A part without usable rows has no levels."""
    keys = {"cluster": part.spec.cluster, "period": part.spec.period}
    found = {name: Labelled(name, role) for role, name in keys.items() if name}
    variables, roles = part.variables(), allocation_keys(part.spec)
    for measure in part.moments.features.measures if len(part.moments.cells) else ():
        if measure.is_label and roles.get(measure.key) != "probability":
            node = variables.requirements.nodes[measure.key]
            name = node.name if isinstance(node, Name) else str(node)
            if name in found and measure.key in roles:
                found[name] = replace(found[name], repeats=(*found[name].repeats, measure.key))
                continue
            found[name] = Labelled(name, key=measure.key, is_boolean=variables.kind(node) == "boolean")
    return found


def with_readings(part: Contents, readings: Mapping[str, Reading]) -> Contents:
    """Only the spellings of labels that the summary holds anyway are kept, so no person's id is."""
    labelled, kept = labelled_in(part), {}
    for name, reading in readings.items():
        held = {value: value for value in labelled[name].values(part)} if name in labelled else {}
        spellings = {text: held[value] for text, value in reading.spellings.items() if value in held}
        if reading.is_numerals and not reading.spellings:
            spellings = {label(value): value for value in held}
        kept[name] = replace(reading, spellings=spellings)
    kept.pop(part.spec.subject or "", None)
    return replace(part, readings=kept)
