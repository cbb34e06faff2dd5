"""Read the rows, lay out the visits, run the chain, and keep what it filled in."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.rows import Rows
from lcrt_std.errors import DataError, Notes, label
from lcrt_std.formula.functions import FACTORS
from lcrt_std.formula.syntax import Call, Name
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation.diagnostics import Trace, warn_if_unsettled
from lcrt_std.imputation.imputations import Filled, Imputations, replacing
from lcrt_std.imputation.record import Record, describe_values, plain
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.imputation.rows.chain import run_chain
from lcrt_std.imputation.rows.checks import check_covariates
from lcrt_std.imputation.rows.covariates import CovariateModel
from lcrt_std.imputation.rows.formula_terms import FormulaTerms
from lcrt_std.imputation.rows.gather import gather
from lcrt_std.imputation.rows.laying_out import jumping_visits, lay_out, with_roles
from lcrt_std.imputation.rows.outcome import OutcomeModel
from lcrt_std.imputation.rows.predictors import OutcomePredictors
from lcrt_std.imputation.rows.prepare import outcome_scale
from lcrt_std.imputation.rows.variables import Kind, ModelledColumn, covariate, outcome
from lcrt_std.imputation.rows.visits import Visits
from lcrt_std.sources.values.coding import binary_coding


def impute_rows(data: Any, formula: Formula, modelled: list[str], task: ImputationSpec, notes: Notes) -> Imputations:
    """`modelled` names the columns of the imputation model, the outcome first."""
    spec = task.analysis
    given = gather(data, formula, task, notes)
    rows = with_roles(given, formula, spec, notes)
    # Only to refuse early. Dropout unbalances the complete rows, so any warning comes from completed ones.
    check_covariates(rows, Notes())
    table, visits = lay_out(given, rows, modelled, task, notes)
    variables = _variables(table, visits, rows, modelled, task.imputer, notes)
    response, trace = variables[0], Trace()
    jumps = jumping_visits(table, visits, response.missing, task, notes)
    filled, scale = {}, ""
    if any(variable.incomplete for variable in variables):
        rng = np.random.default_rng(task.seed)
        periods = table[spec.period].gather(visits.row) if spec.period else None
        model, covariates = _models(variables, visits, rows, periods, jumps, rng, notes)
        filled, scale = _filled(model, covariates, task, rng, trace), model.scale.description
    warn_if_unsettled(trace, task.iterations, notes)
    if not filled:
        notes.remark("Nothing was left to impute, so every imputation is the same table.")

    cells, seen = 2 * visits.period + visits.arm.astype(np.int64), ~response.missing
    record = Record.of(
        task,
        notes,
        outcome=response.name,
        outcome_labels=[] if response.labels is None else [plain(value) for value in response.labels],
        variables={variable.name: [variable.kind, variable.level] for variable in variables},
        added_rows=len(table) - len(given),
        scale=scale,
        ended=visits.ended.counts,
        jumped=int(jumps.sum()),
        periods=[label(period) for period in visits.periods],
        observed=describe_values(cells[seen], len(visits.periods), response.values[None, seen]).tolist(),
    )
    ranks = np.argsort(visits.row[response.missing])
    original = _with_implied(table, visits, variables)
    imputed_cells = cells[response.missing][ranks]
    found = Imputations(original, trace.table(), filled, imputed_cells, ranks, record, visits.ended.rows)
    check_covariates(with_roles(next(found.completed(original, None, [1])), formula, spec, Notes()), notes)
    return replace(found, record=replace(record, warnings=notes.warnings, notes=notes.remarks))


def _variables(
    table: pl.DataFrame, visits: Visits, rows: Rows, names: list[str], imputer: str, notes: Notes
) -> list[ModelledColumn]:
    spec, formula = rows.spec, rows.formula
    response, *others = (table[name].gather(visits.row) for name in names)
    is_plain = isinstance(formula.response, Name)
    if is_plain and spec.distribution.is_binary:
        coding = binary_coding(rows.table, response.name, spec.event, "event")
        first = outcome(response, "binary", coding.ones, coding.zeros)
    elif not response.dtype.is_numeric() and response.dtype != pl.Boolean:
        raise DataError(f"The outcome {formula.response} is computed from text. Compute it as a column first.")
    else:
        kind: Kind = "continuous" if is_plain and imputer == "multilevel" else "ordered"
        first = outcome(response, "count" if is_plain and spec.distribution.is_count else kind)
    if first.incomplete and np.ptp(first.values[~first.missing]) == 0:
        notes.warn(f"Every observed {first.name!r} is the same, and so is every imputed one.")
    factors = {node.args[0] for node in formula.variables if isinstance(node, Call) and node.function in FACTORS}
    factors |= {Name(spec.subgroup)} if spec.subgroup and spec.subgroup not in formula.columns else set()
    return [first, *(covariate(column, visits, Name(column.name) in factors, notes) for column in others)]


def _models(
    variables: list[ModelledColumn],
    visits: Visits,
    rows: Rows,
    periods: pl.Series | None,
    jumps: Array,
    rng: np.random.Generator,
    notes: Notes,
) -> tuple[OutcomeModel, list[CovariateModel]]:
    response, *covariates = variables
    incomplete = [variable for variable in covariates if variable.incomplete]
    for variable in incomplete:
        variable.start(rng)
    terms = FormulaTerms(rows.formula, rows.spec, visits, variables, periods)
    predictors = OutcomePredictors(response.name, visits, covariates, terms, notes)
    model = OutcomeModel(response, outcome_scale(response, predictors.of_all(), visits, rng), predictors, jumps)
    return model, [CovariateModel(variable, covariates, visits, rng) for variable in incomplete]


def _filled(
    model: OutcomeModel, covariates: list[CovariateModel], task: ImputationSpec, rng: np.random.Generator, trace: Trace
) -> dict[str, Filled]:
    incomplete = [one for one in (model.outcome, *(other.variable for other in covariates)) if one.incomplete]
    draws = [[one.values[one.missing] for one in incomplete] for _ in run_chain(model, covariates, task, rng, trace)]
    filled, places = {}, model.visits.row
    for variable, values in zip(incomplete, zip(*draws)):
        lacking = np.flatnonzero(variable.by_row(variable.missing))
        lacking = lacking[np.argsort(places[lacking])]
        source = variable.by_row(np.cumsum(variable.missing) - 1)[lacking]
        filled[variable.name] = Filled(
            places[lacking], variable.decoded(np.concatenate([one[source] for one in values]))
        )
    return filled


def _with_implied(table: pl.DataFrame, visits: Visits, variables: list[ModelledColumn]) -> pl.DataFrame:
    """Give each row the value that its person, cell or cluster has in another row."""
    for variable in (variable for variable in variables if table[variable.name].null_count()):
        column = table[variable.name].cast(variable.dtype)
        implied = np.flatnonzero(column.is_null().to_numpy()[visits.row] & ~variable.by_row(variable.missing))
        source = replacing(len(table), visits.row[implied])
        values = variable.decoded(variable.by_row(variable.values)[implied])
        table = table.with_columns(pl.concat([column, values], rechunk=True).gather(source))
    return table
