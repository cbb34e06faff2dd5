"""Scan the cohort, decide which visits are due, run the chain, and keep each completed data set's sums."""

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.common.progress import progress
from lcrt_std.engine.assembly import model_matrix
from lcrt_std.engine.cells import Cells, cells_of
from lcrt_std.engine.cohort import AttendancePatterns, attendance_of
from lcrt_std.engine.derived import variables_of
from lcrt_std.engine.moments import GROUP, Moments
from lcrt_std.engine.planner import scan_rows
from lcrt_std.engine.rows import Rows, State, prepare_rows, request_of
from lcrt_std.engine.variables import Schema, Variables
from lcrt_std.errors import LimitError, Notes, label
from lcrt_std.formula.syntax import Name
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation import follow_up
from lcrt_std.imputation.diagnostics import Trace, warn_if_unsettled
from lcrt_std.imputation.record import Record, describe
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.imputation.sampler.gibbs import sweeps
from lcrt_std.imputation.sampler.terms import mean_code
from lcrt_std.imputation.sums import refusals
from lcrt_std.imputation.sums.completed import Cohort, ImputedSums
from lcrt_std.imputation.sums.design import predictors
from lcrt_std.imputation.sums.draws import CellPlaces, MadeUp, SumsModel, triangular_roots
from lcrt_std.imputation.sums.scan import SEEN, Patterns, scan_patterns, with_placeholder
from lcrt_std.inference.protection import check_protected
from lcrt_std.sources.engines.watch import blaming_any_change
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values.periods import require_order


def impute_sums(data: Any, formula: Formula, modelled: list[str], task: ImputationSpec, notes: Notes) -> ImputedSums:
    """`modelled` names the columns of the imputation model, the outcome first."""
    refusals.check_request(task)
    rows = _rows(data, formula, modelled, task, notes)
    variables = variables_of(rows)
    with blaming_any_change(rows.table.confirm_unchanged):
        scanned = scan_rows(rows, variables)
        moments = scanned.moments()
        refusals.check_terms(moments.features, variables)
        grid = cells_of(moments, variables, Notes())
        require_order(grid.order_known, grid.periods.to_list(), rows.spec.period, "Imputing a cohort")
        patterns = scan_patterns(scanned.plan, rows, grid, task)
        due, ended = _due(patterns, grid, rows, task, notes)
        cohort, cell, places = _cohort(moments, patterns, due, grid, rows, variables)
        observed = cohort.products(np.where(patterns.seen, cell, -1), patterns.gram)
        refusals.check_shape(scanned.plan, rows, nw.col(SEEN), observed)
    rows.table.expect_scans()
    rows.table.confirm_unchanged()

    people = _made_up(patterns, cell, places, task)
    known = cohort.moments(cell, patterns.gram)
    coefficients, prior_sd = predictors(known, people.products(len(known.cells)), places.period, len(due.T), variables)
    model, trace = SumsModel(people, places, coefficients, prior_sd), Trace()
    merged, shared, outcomes = _draw(model, str(formula.response), cohort.outcome_centre, task, trace)
    warn_if_unsettled(trace, task.iterations, notes)
    if not people.imputed.any():
        notes.remark("Nothing was left to impute, so every imputation is the same table.")

    visits = AttendancePatterns(
        patterns.cluster, patterns.listed, patterns.seen, patterns.people.astype(np.int64), patterns.ids_repeat
    )
    sizes = grid.people.copy()
    sizes[places.cluster, places.period] = known.cells["rows"]
    pooled = replace(rows.spec, imputation="imputed")
    attendance = attendance_of(visits, replace(grid, people=sizes), moments.unused, pooled, notes)
    sums = observed[:, 0, 0], observed[:, 0, -1], observed[:, -1, -1]
    record = Record.of(
        task,
        notes,
        outcome=str(formula.response),
        outcome_labels=[],
        variables={str(formula.response): ["continuous", "row"]} | {name: ["complete", ""] for name in modelled[1:]},
        added_rows=round(patterns.people @ (due & ~patterns.listed).sum(axis=1)),
        scale="its own scale",
        ended=ended,
        jumped=round(patterns.people @ people.jumps.sum(axis=1)),
        periods=[label(period) for period in grid.periods],
        observed=describe(2 * places.period + places.arm, len(due.T), *sums, cohort.outcome_centre).tolist(),
    )
    found = ImputedSums(record, trace.table(), cohort, attendance, merged, shared, outcomes)
    matrix = model_matrix(cohort.moments(merged, found.gram(1)), replace(variables, formula=formula), Notes())
    if matrix.cells.both_arms.any():
        check_protected(matrix, formula, rows.spec, notes)
    return replace(found, record=replace(record, warnings=notes.warnings, notes=notes.remarks))


def _rows(data: Any, formula: Formula, modelled: list[str], task: ImputationSpec, notes: Notes) -> Rows:
    """Under the formula with the auxiliary columns and any weights added. Implementation cells inform the model."""
    spec = replace(task.analysis, level="individual", fit_implementation=True)
    extra = [name for name in modelled[1:] if name in (*task.auxiliary, spec.weights)]
    whole = replace(formula, terms=tuple(dict.fromkeys([*formula.terms, *((Name(name),) for name in extra)])))
    request = request_of(whole, spec)
    table = open_table(data, replace(request, needs=task.with_own_needs(request.needs)), notes)
    return prepare_rows(with_placeholder(table, modelled[0]), whole, spec, notes)


def _due(
    patterns: Patterns, grid: Cells, rows: Rows, task: ImputationSpec, notes: Notes
) -> tuple[Array, tuple[int, int]]:
    """(group, period): the visits of a completed data set. And the people who did not live to the end, and visits."""
    cluster, people, period = patterns.cluster, patterns.people, np.arange(len(grid.periods))
    held = grid.present | (grid.dropped > 0)
    follow_up.warn_of_empty_cells(int((~held).sum()), notes)
    due = held[cluster] & follow_up.since_joining(patterns.listed, held[cluster], people, task.closed, notes)
    is_after = period > patterns.last[:, None]
    ended = int(people[is_after[:, -1]].sum()), int((people[:, None] * (due & is_after)).sum())
    due &= ~is_after
    if (due & ~grid.present[cluster]).any():
        raise refusals.incomplete_covariates(rows)
    code = mean_code(period, grid.implementation, grid.treated)[cluster]
    supported = np.isin(code, code[patterns.seen])
    if (lost := due & ~supported & ~grid.implementation[cluster]).any():
        periods, count = grid.periods.filter(lost.sum(axis=0) > 0).to_list(), round(people @ lost.sum(axis=1))
        follow_up.warn_of_unobserved_arms(periods, str(rows.formula.response), count, notes)
    due &= supported
    if patterns.has_changing_covariates and (due & ~patterns.complete).any():
        raise refusals.changing_covariates()
    return due, ended


def _cohort(
    moments: Moments, patterns: Patterns, due: Array, grid: Cells, rows: Rows, variables: Variables
) -> tuple[Cohort, Array, CellPlaces]:
    """Also each visit's row (group, period) in the cohort's cells, or -1, and where those cells lie."""
    visit = patterns.cluster[:, None] * len(grid.periods) + np.arange(len(grid.periods))
    order = np.argsort(grid.locate(moments.cells))
    cells, at = moments.cells[order], grid.locate(moments.cells)[order]
    is_due = np.isin(at, visit[due])
    state = pl.col("state")
    left = pl.when(state >= int(State.FITTED_CONTROL)).then(int(State.IMPLEMENTATION)).otherwise(int(State.INCOMPLETE))
    unused = cells.filter(~is_due).with_columns(arm=(state % 2).cast(pl.Float64), state=left)
    is_alive = np.arange(len(grid.periods)) <= patterns.last[:, None]
    alive = np.bincount(visit.ravel(), (patterns.people[:, None] * (patterns.listed & is_alive)).ravel())
    unused = unused.with_columns(rows=pl.Series(alive[at[~is_due]].round().astype(np.int64)))
    features, at = moments.features, at[is_due]
    cohort = Cohort(
        measures=list(features.measures),
        crossed=[list(interaction) for interaction in features.crossed],
        averaged=[list(interaction) for interaction in features.averaged],
        outcome_centre=features.outcome_centre,
        cells=cells.filter(is_due),
        unused=unused.select(*GROUP, "rows", "arm"),
        place=patterns.place,
        schema=Schema(dict(variables.schema.kinds), dict(variables.schema.declared_levels)),
        codings=rows.codings,
    )
    cluster, period = np.divmod(at, len(grid.periods))
    code = mean_code(period, grid.implementation.ravel()[at], cohort.arm)
    return cohort, np.where(due, np.searchsorted(at, visit), -1), CellPlaces(cluster, period, cohort.arm, code)


def _made_up(patterns: Patterns, cell: Array, places: CellPlaces, task: ImputationSpec) -> MadeUp:
    periods = cell.shape[1]
    jumps = follow_up.after_last_seen(patterns.seen) & (cell >= 0) & (places.arm[cell] == 1)
    jumps &= patterns.is_marked[:, None] & task.jumps
    endings = np.zeros((*cell.shape, 0))
    if task.until is not None:
        endings = np.stack(follow_up.endings(np.arange(periods), patterns.last[:, None], periods), axis=2) * 1.0
    cluster = patterns.cluster.clip(max=places.cluster.max())
    return MadeUp(cluster, cell, patterns.seen, jumps, endings, triangular_roots(patterns.gram), patterns.place)


def _draw(model: SumsModel, name: str, centre: float, task: ImputationSpec, trace: Trace) -> tuple[Array, Array, Array]:
    """The `cell`, `shared` and `outcomes` of `ImputedSums`."""
    from scipy.sparse import csr_array

    people, rng = model.people, np.random.default_rng(task.seed)
    cell, group = np.unique(people.cell, axis=0, return_inverse=True)
    merging = csr_array((np.ones(len(group)), (group, np.arange(len(group)))))

    def merged(sums: Array) -> Array:
        return (merging @ sums.reshape(len(sums), -1)).reshape(len(cell), *sums.shape[1:])

    known = model.known
    if task.m * cell.size * known.shape[2] > limits.ARRAY_ENTRIES:
        raise LimitError(f"The sums of {task.m} imputations of {len(cell):,} groups are over the limit. Lower m.")
    shared, outcomes = merged(known.mT @ known), np.empty((task.m, *cell.shape, known.shape[2]))
    shared[:, 0, 0] = np.bincount(group, people.people)
    if not people.imputed.any():
        outcomes[:] = merged(model.completed(rng))
        return cell, shared, outcomes
    numbers = sweeps(task.m, task.iterations)
    with progress("Imputing", len(numbers)) as advance:
        for sweep in numbers:
            model.sampler.sweep(rng)
            if sweep > 0:
                trace.record(name, sweep, {"mean": centre + model.expected_mean()} | model.sampler.deviations())
            if sweep > 0 and sweep % task.iterations == 0:
                outcomes[sweep // task.iterations - 1] = merged(model.completed(rng))
            advance(1)
    return cell, shared, outcomes
