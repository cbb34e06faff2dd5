"""The first stage for a summary: from stored sums to the model matrix."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.lineage import LISTED_FILES, Input
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.assembly import feature_map, model_matrix
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.cohort import Attendance, AttendancePatterns, attendance_of
from lcrt_std.engine.diagnose import warn_of_dropped
from lcrt_std.engine.moments import GROUP, Moments
from lcrt_std.engine.rows import State, implementation_cells
from lcrt_std.engine.variables import Variables
from lcrt_std.errors import DataError, LcrtError, Notes, OptionError, listing, plural
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.pipeline.data_sets import DataSet, DataSets
from lcrt_std.sources.formats.folders import expand
from lcrt_std.sources.formats.piped import location_of
from lcrt_std.sources.opened import Source
from lcrt_std.sources.values.spelling import folded
from lcrt_std.sources.values.text_columns import missing_among_words, zeros_dropped
from lcrt_std.spec import Spec
from lcrt_std.summaries.contents import OPTIONS, SCAN_OPTIONS, Contents, differing_option
from lcrt_std.summaries.digest import digest
from lcrt_std.summaries.rows import StoredRows, needs_rows
from lcrt_std.summaries.storage import holds_summary, load
from lcrt_std.summaries.summary import Summary, contents_of, stored_at
from lcrt_std.summaries.support import check_features, check_formula, refuse_subgroups


def as_summary(data: Any) -> Summary | None:
    """The total, if `data` is a summary, a path or glob of summary files, or a list of these."""
    if isinstance(data, list | tuple):
        parts = [as_summary(part) for part in data]
        if not any(parts):
            return None
        for stray in (given for given, part in zip(data, parts) if part is None):
            shown = repr(os.fspath(stray)) if isinstance(stray, str | os.PathLike) else f"a {type(stray).__name__}"
            raise DataError(
                f"The list holds summaries and other things, such as {shown}. Check any path, and summarize every part."
            )
        return total_of([part for part in parts if part])
    source = Source(data) if isinstance(data, str | os.PathLike) else data
    if not isinstance(source, Source):
        return data if isinstance(data, Summary) else None
    try:
        files, _ = expand(os.fsdecode(source.path), Notes())
    except (LcrtError, OSError, ValueError):
        return None  # The reader of tables will say what is wrong.
    if not holds_summary(files[0]):
        return None
    if source != Source(source.path):
        raise OptionError(
            f"{source.path} holds summaries, which no option of reading can change. Give it to summarize."
        )
    names = [file.name for file in files[:LISTED_FILES]]
    origin = Input("summary", location_of(source.path), files=names, file_count=len(files))
    return stored_at(total_of([Summary(load(file)) for file in files]), origin)


def total_of(parts: list[Summary]) -> Summary:
    """Added in pairs, so that a thousand nightly parts do not each pay for the whole total."""
    if len(parts) == 1:
        return parts[0]
    return total_of(parts[: len(parts) // 2]) + total_of(parts[len(parts) // 2 :])


def with_inherited_options(data: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A summary brings the options it was made with, for those that are not given."""
    if (summary := as_summary(data)) is None:
        return data, options
    spec = contents_of(summary).spec
    return summary, {name: getattr(spec, name) for name in OPTIONS} | options


def from_summary(summary: Summary, formula: Formula, spec: Spec, is_custom: bool, notes: Notes) -> DataSets:
    contents = contents_of(summary)
    _check_request(contents, formula, spec, is_custom)
    if contents.groups.is_empty():
        raise DataError("No part of the summary has any rows. Check the files and any filter.")
    variables = contents.variables(spec)
    _carry_notes(contents, spec, notes)
    moments = contents.moments
    if isinstance(spec.implementation, int) and spec.implementation > 0:
        moments = _with_implementation(moments, variables, notes)
    if moments.cells.is_empty():
        raise DataError("No row of the summary can be used: each is incomplete or in an implementation cell.")
    check_formula(variables)
    check_features(moments.features, variables)
    if dropped := int(moments.unused.filter(state=State.INCOMPLETE)["rows"].sum()):
        warn_of_dropped(dropped, int(contents.groups["rows"].sum()), contents.missing, spec, notes)
    matrix = model_matrix(moments, variables, notes)
    histories = contents.histories
    if histories is not None:
        histories = replace(histories, values=histories.values @ feature_map(moments, matrix.features).T)
    attendance = _attendance(contents, matrix.cells, moments.unused, spec, notes)
    first = DataSet(matrix, StoredRows(histories, matrix), digest(moments))
    return DataSets(spec, "summaries", contents.codings, attendance, first, confirm_unchanged=lambda: None)


def _check_request(contents: Contents, formula: Formula, spec: Spec, is_custom: bool) -> None:
    made = contents.spec
    if is_custom:
        raise needs_rows()
    refuse_subgroups(spec)
    if parse_formula(spec.formula) != parse_formula(made.formula):
        raise OptionError(
            f"The summary is of the formula {made.formula!r}. Fit that, or summarize the rows again for "
            f"{spec.formula!r}."
        )
    # Only a column of implementation cells has been applied to the sums already.
    is_open = not isinstance(made.implementation, str)
    if option := differing_option(
        made, replace(spec, fit_implementation=made.fit_implementation) if is_open else spec, SCAN_OPTIONS
    ):
        raise OptionError(
            f"The summary was made with {option}={getattr(made, option)!r}. Keep that, or summarize the rows again "
            f"with {option}={getattr(spec, option)!r}."
        )
    if formula != contents.variables().formula:
        raise OptionError(
            f"With person_time=, a summary serves only its own corstr={made.corstr!r}. Keep that, or summarize the "
            f"rows again with corstr={spec.corstr!r}."
        )
    for name, coding in contents.codings.items():
        option = "treated" if name == spec.treatment else "event"
        if getattr(spec, option) is not None and not coding.ones:
            raise DataError(
                f"Column {name!r} holds {listing(coding.zeros)} in every part. "
                f"None is {option}={getattr(spec, option)!r}."
            )


def _carry_notes(contents: Contents, spec: Spec, notes: Notes) -> None:
    notes.record(contents.inputs)
    for text in contents.warnings:
        notes.warn(text)
    undone = {zeros_dropped(column) for column, kind in contents.schema.kinds.items() if kind == "text"}
    for text in contents.notes:
        if text not in undone:
            notes.remark(text)
    for column, reading in contents.readings.items():
        if reading.is_words and reading.missing:
            notes.warn(missing_among_words(column, sorted(reading.missing)))
    notes.remark(f"The rows were summarized beforehand, in {plural(len(contents.parts), 'part')}.")
    labels = {spec.cluster: contents.groups["cluster"].unique(), spec.period: contents.groups["period"].unique()}
    needed = contents.variables().requirements
    if len(contents.moments.cells) and len(contents.parts) > 1:
        factors = (measure.key for measure in contents.moments.features.measures if measure.is_label)
        labels |= {str(needed.nodes[key]): pl.Series(contents.moments.values_of(key)) for key in factors}
    for name, values in labels.items():
        spellings: dict[str, list[str]] = {}
        for value in values.unique().sort() if values.dtype == pl.String and len(contents.parts) > 1 else ():
            spellings.setdefault(folded(value), []).append(repr(value))
        for alike in [same for same in spellings.values() if len(same) > 1][:1]:
            notes.warn(
                f"Column {name!r} holds {listing(alike)}, which look alike but count as different values. "
                "If they are the same, spell them the same."
            )


def _with_implementation(moments: Moments, variables: Variables, notes: Notes) -> Moments:
    """The moments that a scan with this count of implementation periods would have given."""
    spec, state = variables.spec, pl.col("state")
    used = moments.cells.select(*GROUP, "rows", arm=state.cast(pl.Float64))
    arms = pl.concat([used, moments.unused], how="vertical_relaxed").group_by(CELL).agg(pl.col("arm").max())
    marks = implementation_cells(arms, *variables.order(arms["period"].unique().to_list()), spec, notes)

    def is_marked(table: pl.DataFrame) -> pl.Series:
        return table.select(CELL).join(marks, on=CELL, how="left", maintain_order="left")["skip"] == 1

    marked = is_marked(moments.cells)
    if spec.fit_implementation:
        fitted = pl.when(marked).then(state + int(State.FITTED_CONTROL)).otherwise(state)
        return replace(moments, cells=moments.cells.with_columns(state=fitted))
    unused = pl.concat([moments.unused, used.filter(marked)], how="vertical_relaxed")
    unused = unused.with_columns(state=pl.when(is_marked(unused)).then(int(State.IMPLEMENTATION)).otherwise(state))
    kept = ~marked.to_numpy()
    weighted = None if moments.weighted is None else moments.weighted[kept]
    return Moments(moments.features, moments.cells.filter(kept), moments.products[kept], weighted, unused)


def _attendance(contents: Contents, cells: Cells, unused: pl.DataFrame, spec: Spec, notes: Notes) -> Attendance | None:
    if contents.attendance is None:
        return None
    cluster, listed, values = contents.attendance.on_grid(cells, np.ones(cells.shape, bool))
    people = values[..., 1].max(axis=1).astype(np.int64)
    patterns = AttendancePatterns(cluster, listed, values[..., 0] > 0, people, contents.ids_repeat)
    return attendance_of(patterns, cells, unused, spec, notes)
