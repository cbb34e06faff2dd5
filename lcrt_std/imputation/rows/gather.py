"""Bringing a table to the driver, which imputation needs because it fills single rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std.engine.rows import request_of
from lcrt_std.errors import DataError, LimitError, Notes, label, plural
from lcrt_std.formula.syntax import Name
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.sources.engines.backends import Backend
from lcrt_std.sources.formats.wide import is_same_period, visit_of
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import Request, Source
from lcrt_std.sources.table import Table, find_columns, open_table, with_labels
from lcrt_std.sources.values.coding import binary_coding
from lcrt_std.sources.values.derived_labels import names_in
from lcrt_std.sources.values.headers import matches
from lcrt_std.sources.values.labels import code_of, with_label
from lcrt_std.sources.values.whole import typed_whole

MOST_ROWS = 30_000_000


def too_many_rows() -> LimitError:
    return LimitError(
        f"Imputation holds every row in memory, and its limit is {MOST_ROWS:,} rows, missed visits included. "
        "Use imputer='summaries', or impute elsewhere and pass the stacked table with imputation=."
    )


def gather(data: Any, formula: Formula, task: ImputationSpec, notes: Notes) -> pl.DataFrame:
    """The columns that the model uses, typed as `fit` has them, and those in `keep`: without it, all others."""
    spec, keep = task.analysis, task.keep
    request = request_of(formula, spec)
    needs: dict[str, Any] = task.with_own_needs(request.needs)
    for name in needs:
        if name.startswith("^") and name.endswith("$"):
            raise DataError(f"polars takes the column name {name!r} for a pattern. Rename the column to impute it.")
    if isinstance(data, Source) and data.wide and not spec.subject:
        notes.warn(
            "Without subject= (--subject), a person's other visits do not inform the imputations. Name the file's "
            "id column, or pass subject='subject' to have the people numbered."
        )
    whole = pl.DataFrame()
    if keep is None:
        opened = open_any(data, replace(request, needs=needs, others="spare"), notes)
        _check_size(opened.backend, opened.native)
        with opened.backend.reading():
            whole = typed_whole(opened, needs, notes).collect()
        named = {name: opened.columns[at] for name, at in find_columns(opened, needs, notes).items()}
        table = with_labels(replace(open_table(whole, Request(needs), notes), opened=opened), opened, named, needs)
    else:
        spare: dict[str, Any] = {name: "spare" for name in keep if name not in needs}
        table = open_table(data, replace(request, needs=needs | spare), notes)
        _check_size(table.backend, table.frame.to_native())
    used = with_own_names(table, table.backend.collect(table.backend.portable(table.without_copies)).lazy()).collect()
    table.confirm_unchanged()
    columns = {column.name: column for column in whole if column.dtype != pl.Object}
    columns |= {column.name: _kept_as_text(column, needs.get(column.name)) for column in used}
    if isinstance(data, Source) and data.wide:
        _warn_of_visits_held_twice(data, columns, list(needs), notes)
    coded = {spec.treatment: (spec.treated, "treated")}
    if spec.distribution.is_binary and isinstance(formula.response, Name):
        coded[formula.response.name] = (spec.event, "event")
    for name, (positive, option) in coded.items():
        if labels := table.value_labels.get(name):
            coding = binary_coding(table, name, positive, option)
            columns[name] = _spelled(columns[name], labels, positive, coding.ones)
    return pl.DataFrame(columns).rechunk()


def _warn_of_visits_held_twice(source: Source, columns: Mapping[str, pl.Series], used: list[str], notes: Notes) -> None:
    """A baseline that is both a covariate and a row of the outcome is two variables to the imputer."""
    periods = columns.get(source.wide_period)
    for name in used:
        inputs = names_in(source.derive[name], source) if name in source.derive else [name]
        for variable, visit in filter(None, (visit_of(column, source) for column in inputs)):
            stacked = [used[at] for at in matches(variable, used) if used[at] != name]
            if not stacked:
                continue
            twice = columns[name].is_null() & columns[stacked[0]].is_null()
            if periods is not None:
                own = [text for text in periods.cast(pl.String).drop_nulls().unique() if is_same_period(text, visit)]
                twice &= periods.cast(pl.String).is_in(own)
            if count := int(twice.sum()):
                notes.warn(
                    f"Column {name!r} repeats {variable!r} in period {visit}, and both are missing in "
                    f"{plural(count, 'row')}. They are imputed separately, and so get different values. Leave that "
                    f"period out with where= (--where), as in {source.wide_period} <> '{visit}'."
                )


def _check_size(backend: Backend, native: Any) -> None:
    with backend.reading():
        count = backend.collect(nw.from_native(backend.pick(native, [0], ["c0"])).select(nw.len())).item()
    if count > MOST_ROWS:
        raise too_many_rows()
    if not count:
        raise DataError("The table has no rows. Check the file and any filter.")


def with_own_names(table: Table, frame: pl.LazyFrame) -> pl.LazyFrame:
    """Undo `open_table`'s renaming, and restore the declared order of levels."""
    declared = {name: pl.Enum(list(dict.fromkeys(levels))) for name, levels in table.declared_levels.items()}
    return frame.select(
        (pl.col(alias).cast(declared[name]) if name in declared else pl.col(alias)).alias(name)
        for name, alias in table.aliases.items()
    )


def _kept_as_text(column: pl.Series, need: str | None) -> pl.Series:
    """A factor with levels such as "1" and "2" would be read as numbers when the table is opened again."""
    is_text = need == "value" and column.dtype == pl.String
    return column.cast(pl.Categorical) if is_text and column.cast(pl.Float64, strict=False).count() else column


def _spelled(column: pl.Series, labels: Mapping[Any, str], positive: Any, ones: Sequence[Any]) -> pl.Series:
    """A file's value labels are not kept, so a column that the user codes by its labels holds them instead."""
    codes = column.drop_nulls().unique().to_list()
    if not isinstance(positive, str) or positive.strip() in {*map(label, codes), *map(str, codes)}:
        return column
    # The label of the value that is 1 is written as the user named it, so that the same name finds it again.
    texts = {code: positive if with_label(code, labels) in ones else labels.get(code_of(code)) for code in codes}
    spelled = {code: text or label(code) for code, text in texts.items()}
    return column.replace_strict(spelled, return_dtype=pl.String)
