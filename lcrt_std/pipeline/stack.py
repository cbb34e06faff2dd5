"""Imputations in any form, as one stacked table that a single scan covers."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.errors import DataError, Notes, OptionError, listing
from lcrt_std.formula.syntax import column_names
from lcrt_std.formula.terms import parse_formula
from lcrt_std.imputation.imputations import Imputations
from lcrt_std.imputation.imputed import ImputedData, imputations_of, load_imputed
from lcrt_std.imputation.record import Record
from lcrt_std.imputation.storage import holds_imputations
from lcrt_std.imputation.sums.completed import ImputedSums
from lcrt_std.results.findings import ImputationModel
from lcrt_std.sources.files import Source
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values.headers import position_of
from lcrt_std.spec import Spec

NUMBER = ".imp"
# In a stack made here, the number of the rows that every imputation has in common.
SHARED = -1


@dataclass(frozen=True)
class Stack:
    """`spec.imputation` names the column of `data` that numbers the imputations, if there are any.

    With `shared`, rows numbered SHARED belong to every imputation. `original` is the incomplete table, if
    it is held apart from the stack.
    """

    data: Any
    spec: Spec
    shared: bool = False
    original: Any = None
    model: ImputationModel | None = None


def is_imputed(data: Any, spec: Spec) -> bool:
    """Whether `data` holds imputations, in any form. Of a file, only the first bytes and the footer are read."""
    return bool(spec.imputation) or _is_in_parts(data) or _saved_path(data) is not None


def _is_in_parts(data: Any) -> bool:
    return isinstance(data, ImputedData | Imputations | list | tuple) or _is_kernel(data)


def _is_kernel(data: Any) -> bool:
    return "miceforest" in sys.modules and isinstance(data, sys.modules["miceforest"].ImputedData)


def _saved_path(data: Any) -> str | PathLike[str] | None:
    path = data.path if isinstance(data, Source) else data
    return path if isinstance(path, str | PathLike) and holds_imputations(path) else None


def opened_imputations(data: Any) -> Any:
    """What an `ImputedData` or its file holds. Imputations in any other form are returned as they are."""
    if path := _saved_path(data):
        if isinstance(data, Source) and (data.derive or data.where or data.query or data.wide):
            raise OptionError(
                f"{path} holds imputations, which derive=, where=, query= and wide= cannot change. Give them to "
                "impute, which keeps the derived columns."
            )
        data = load_imputed(path)
    return imputations_of(data) if isinstance(data, ImputedData) else data


def as_stack(data: Any, spec: Spec, request: Request, notes: Notes) -> Stack:
    """`data` comes from `opened_imputations`."""
    needs = request.needs
    if not _is_in_parts(data):
        return Stack(data, spec)
    if spec.imputation:
        raise OptionError("imputation= names a column of a stacked table. These imputations need none; drop it.")
    number = NUMBER
    while number in needs:
        number += "_"
    numbered = replace(spec, imputation=number)
    if isinstance(data, Imputations):
        available = data.original.columns
        names = {name: available[position_of(name, available, notes)] for name in needs}
        carry_record(data, spec, notes)
        _warn_of_strangers(data, spec, names, notes)
        stacked = _stack_filled(data, list(dict.fromkeys(names.values())), number)
        return Stack(stacked, with_codings(numbered, data.record), True, data.original, imputation_model(data))
    if not _is_kernel(data):
        return Stack(_stack_tables(data, request, number, notes), numbered)
    if not data.iteration_count():
        raise DataError("The miceforest kernel holds only its random starting values. Run kernel.mice(5) first.")
    tables = [data.complete_data(dataset=dataset) for dataset in data.datasets]
    return Stack(_stack_tables(tables, request, number, notes), numbered, original=data.working_data)


def with_codings(spec: Spec, record: Record) -> Spec:
    """What `impute` was told of a column's coding still holds, and forgetting it would flip the effect's sign."""
    before = Spec.from_options(record.formula, record.options)
    same_outcome = parse_formula(before.formula).response == parse_formula(spec.formula).response
    applies = {
        "treated": before.treatment == spec.treatment,
        "event": same_outcome and spec.distribution.is_binary,
        "period_order": before.period == spec.period,
    }
    return replace(
        spec, **{o: getattr(before, o) for o, holds in applies.items() if holds and getattr(spec, o) is None}
    )


def carry_record(imputed: Imputations | ImputedSums, spec: Spec, notes: Notes) -> None:
    notes.record(imputed.record.inputs)
    for text in imputed.record.warnings:
        notes.warn(text)
    for text in imputed.record.remarks(imputed.counts):
        notes.remark(text)
    if spec.by_exposure and not imputed.record.options.get("by_exposure") and imputed.record.outcome in imputed.counts:
        notes.warn(
            "The imputation model did not let the effect change with exposure time, which pulls the effects at "
            "different times together. Impute with by_exposure=True."
        )
    _warn_of_forgotten_options(imputed.record, spec, notes)


def _warn_of_forgotten_options(record: Record, spec: Spec, notes: Notes) -> None:
    """Those that change the estimand. Leaving one out may be meant, so it is not filled in."""
    before = Spec.from_options(record.formula, record.options)
    same_outcome = parse_formula(before.formula).response == parse_formula(spec.formula).response
    still_applies = {
        **dict.fromkeys(("strata", "probability"), not spec.strata and not spec.probability),
        "person_time": same_outcome and not spec.person_time,
        "implementation": spec.implementation is None,
    }
    for option in (option for option, applies in still_applies.items() if applies and getattr(before, option)):
        notes.warn(
            f"The data were imputed with {option}={getattr(before, option)!r}, but this analysis is without it. "
            "Give fit the option too, unless that is meant."
        )


def imputation_model(imputed: Imputations | ImputedSums) -> ImputationModel:
    record = imputed.record
    return ImputationModel(
        imputer=record.imputer,
        formula=record.formula,
        variables={name: kind for name, (kind, _) in record.variables.items()},
        shift=list(record.delta),
        scale=record.scale,
        until=record.until,
        after_dropout=record.after_dropout,
        jump_if=record.jump_if,
        profile=record.profile(imputed.described()) if record.periods else None,
        trace=imputed.trace,
    )


def _warn_of_strangers(imputed: Imputations, spec: Spec, names: Mapping[str, str], notes: Notes) -> None:
    """`names` maps each column of the analysis to its spelling in the table."""
    record = imputed.record
    before = Spec.from_options(record.formula, record.options)
    known: set[str | None] = {*record.variables, *before.roles.values(), *before.allocation.values()}
    known |= {names.get(spec.subject or ""), names.get(spec.sequence or "")}
    strangers = [repr(name) for name in names.values() if name not in known]
    outcomes = column_names(parse_formula(spec.formula).response)
    if strangers and any(names.get(name) in imputed.filled for name in outcomes):
        notes.warn(
            f"Column(s) {listing(strangers)} were not in the imputation model, so the imputed outcomes do not depend "
            "on them. Impute with this formula, or name them in auxiliary=."
        )


def _stack_filled(imputed: Imputations, names: list[str], number: str) -> pl.DataFrame:
    """Complete rows once, and the others for each imputation, sharing the memory of their observed columns."""
    table = pl.DataFrame([imputed.original[name] for name in names])
    incomplete = np.zeros(len(table), bool)
    for name in imputed.filled.keys() & names:
        incomplete[imputed.filled[name].rows] = True
    is_due = ~np.isin(np.arange(len(table)), imputed.ended)
    if not incomplete.any():
        incomplete[is_due.argmax()] = True  # An imputation is known only by having a row.
    numbers = range(1, imputed.record.m + 1)
    completed = imputed.completed(table.filter(incomplete), np.flatnonzero(incomplete), numbers)
    parts = [(SHARED, table.filter(is_due & ~incomplete)), *zip(numbers, completed)]
    return pl.concat([part.with_columns(pl.lit(k, pl.Int16).alias(number)) for k, part in parts], rechunk=False)


def _stack_tables(sources: Sequence[Any], request: Request, number: str, notes: Notes) -> Any:
    from lcrt_std.imputation.rows.gather import with_own_names

    needs = request.needs
    if len(sources) < 2:
        raise DataError(f"Pooling needs at least 2 imputed tables, but got {len(sources)}. Pass a single one as is.")
    if any(isinstance(source, str | PathLike) for source in sources):
        raise DataError(
            "A list is taken as imputations of one trial, so it must hold tables. For the parts of one table give "
            "a glob such as 'part-*.csv'; for imputations in files, a list of lcrt_std.read(path)."
        )
    tables = [open_table(source, request, notes) for source in sources]
    first = tables[0]
    for position, table in enumerate(tables, 1):
        if different := [repr(name) for name in needs if table.kinds[name] != first.kinds[name]]:
            raise DataError(f"Column(s) {listing(different)} differ in type between tables 1 and {position}.")
    with first.backend.reading():
        if all(first.backend.can_append(table.backend) for table in tables):
            stacked = nw.concat(
                [table.without_copies.with_columns(copy=nw.lit(k)) for k, table in enumerate(tables, 1)]
            )
            return stacked.rename({alias: name for name, alias in first.aliases.items()} | {"copy": number}).to_native()
        # DuckDB relations may come from different connections, so they meet in polars.
        frames = [table.backend.in_polars(table.without_copies) for table in tables]
        named = (with_own_names(table, frame) for table, frame in zip(tables, frames))
        values = [name for name, need in needs.items() if need == "value"]
        # Text that was not read as numbers the first time must not be the second.
        factors = (pl.selectors.string() & pl.selectors.by_name(values)).cast(pl.Categorical)
        numbered = [frame.with_columns(factors, pl.lit(k, pl.Int32).alias(number)) for k, frame in enumerate(named, 1)]
        return pl.concat(numbered, how="vertical_relaxed")
