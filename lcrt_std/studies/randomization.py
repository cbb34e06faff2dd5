"""Randomization inference: the whole analysis, repeated under other allocations of the sequences."""

from dataclasses import replace
from typing import Any, Unpack

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.progress import progress
from lcrt_std.engine.cells import positions
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import DataError, LcrtError, LimitError, Notes, OptionError, SourceChangedError, label, pass_on
from lcrt_std.inference import allocations
from lcrt_std.inference.contrasts import jackknife_variance
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.options import FitOptions, checks_options
from lcrt_std.pipeline.analysis import analyse_data_set
from lcrt_std.pipeline.data_sets import DataSet
from lcrt_std.pipeline.fit import takes_summaries
from lcrt_std.pipeline.trial import open_trial
from lcrt_std.results.findings import ESTIMATORS
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import open_table
from lcrt_std.spec import Spec, require_count
from lcrt_std.summaries.summary import Summary


@checks_options
@takes_summaries
def randomization_test(
    data: Any,
    formula: str,
    *,
    strata: str | None = None,
    sequence: str | None = None,
    permutations: int = 999,
    seed: int | None = None,
    model: Any = None,
    **options: Unpack[FitOptions],
) -> pl.DataFrame:
    """Test that treatment changes no one's outcome, by permuting the clusters' treatment sequences.

    The statistic is the estimate over its jackknife standard error, with the working model refitted. One row
    for each estimand and estimator: estimate, statistic, p_value, mc_error, allocations (those compared, the
    trial's own included), exact, and failed (allocations with no statistic, counted as more extreme).

    Args:
        strata: A column of the strata within which clusters were randomized.
        sequence: A column naming each cluster's sequence, needed only if absent cells hide it.
        permutations: How many allocations to draw. If there are no more others than this, all are used.
        model, options: As for `fit`.
    """
    require_count("permutations", permutations, 1)
    if seed is not None:
        require_count("seed", seed, 0)
    spec = Spec(formula, **options)
    # Another allocation has other implementation cells, so the scan must keep them all.
    notes = Notes()
    trial = open_trial(data, replace(spec, fit_implementation=True), notes, is_custom=model is not None)
    if trial.spec.imputation:
        raise OptionError("A randomization test takes one data set, not imputations. Pass the observed data.")
    matrix = trial.data_sets.first.matrix
    groups = [_by_cluster(data, spec.cluster, column, matrix) for column in (sequence, strata)]
    sequences, observed = np.unique(allocations.sequences_of(matrix.cells, groups[0]), axis=0, return_inverse=True)
    possible = allocations.Allocations(observed, np.zeros(len(observed)) if groups[1] is None else groups[1])
    exact = possible.count <= permutations + 1
    others = possible.others() if exact else possible.drawn(permutations, np.random.default_rng(seed))
    count = min(possible.count, permutations + 1)

    def studentized(allocation: Array, notes: Notes) -> tuple[Array, Array, bool]:
        allocated = _reallocated(matrix, sequences[allocation], spec.fit_implementation)
        standardizer = Standardizer(allocated, spec.v_cate)
        check_identified(allocated.cells, standardizer.eligible, spec, Notes())
        data_set = DataSet(allocated, trial.data_sets.first.rows.for_fewer_cells(allocated))
        found = analyse_data_set(data_set, standardizer, trial.formula, replace(spec, comparators=False), model, notes)
        effects = found.estimates.effects[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = effects[-1] / np.sqrt(jackknife_variance(effects[:-1]))
        return effects[-1].T, statistic.T, bool(found.replicates.converged.all())

    estimate, statistic, converged = studentized(observed, notes)
    extreme, failed, unconverged = np.ones(statistic.shape), 0, int(not converged)
    with progress("Allocations", count - 1) as advance:
        for allocation in others:
            try:
                _, other, converged = studentized(allocation, Notes())
                # The slack keeps ties, such as mirror-image allocations, from being split by rounding.
                extreme += ~(np.abs(other) < np.abs(statistic) * (1 - 1e-6))
                unconverged += not converged
            except (LimitError, SourceChangedError):
                raise
            except LcrtError:
                extreme, failed = extreme + 1, failed + 1
            advance(1)
    trial.data_sets.confirm_unchanged()
    _warn(notes, possible.count, failed, unconverged)
    pass_on(notes.warnings)
    p_value = extreme.ravel() / count
    return pl.DataFrame(
        {
            "estimand": np.repeat(spec.estimands, len(ESTIMATORS)),
            "estimator": ESTIMATORS * len(spec.estimands),
            "estimate": estimate.ravel(),
            "statistic": statistic.ravel(),
            "p_value": p_value,
            "mc_error": np.sqrt(p_value * (1 - p_value) / count) if not exact else np.zeros(len(p_value)),
        }
    ).with_columns(allocations=pl.lit(count), exact=pl.lit(exact), failed=pl.lit(failed))


def _warn(notes: Notes, possible: int, failed: int, unconverged: int) -> None:
    if possible < 20:
        notes.warn(f"There are only {possible} allocations, so no p-value can be under 1/{possible}.")
    if failed:
        notes.warn(f"{failed} allocation(s) gave no estimate; counting them as extreme makes the test conservative.")
    if unconverged:
        notes.warn(f"The working model did not converge under {unconverged} allocation(s); they are still counted.")


def _by_cluster(data: Any, cluster: str, column: str | None, matrix: ModelMatrix) -> Array | None:
    """A cluster-level column, as a number for each of the grid's clusters."""
    if column is None:
        return None
    if isinstance(data, Summary):
        raise OptionError(f"A summary does not hold the column {column!r}. Run the randomization test on the rows.")
    table, clusters = open_table(data, Request({cluster: "label", column: "label"}), Notes()), matrix.cells.clusters
    value = table.column(column).cast(nw.String)
    query = table.frame.select(cluster=table.column(cluster), value=value).group_by("cluster")
    found = table.backend.collect(query.agg(low=nw.col("value").min(), high=nw.col("value").max()))
    found = found.filter(pl.col("cluster").is_in(clusters.implode())).sort("cluster")
    for name, low, high in found.filter((pl.col("low") != pl.col("high")).fill_null(True)).head(1).iter_rows():
        held = "missing" if low is None else f"both {low} and {high}"
        raise DataError(f"Column {column!r} is {held} in cluster {label(name)}. Give each cluster one value.")
    return found["low"].rank("dense").to_numpy()[np.argsort(positions(found["cluster"], clusters))]


def _reallocated(matrix: ModelMatrix, states: Array, fit_implementation: bool) -> ModelMatrix:
    cells = matrix.cells
    implementing = np.isin(states, (allocations.IMPLEMENTING, allocations.IMPLEMENTING_CONTROL)) & cells.present
    keep = cells.present & (~implementing | fit_implementation)
    cells = replace(cells, treated=(states >= allocations.IMPLEMENTING) & keep, implementation=implementing)
    if np.array_equal(keep, cells.present):
        return replace(matrix, cells=cells)
    flat = keep.ravel()
    return replace(
        matrix,
        cells=replace(cells, rows=cells.rows * keep, people=cells.people * keep, outcome=cells.outcome * keep),
        means=matrix.means * flat[:, None],
        scatter=matrix.scatter * flat[:, None, None],
        weight=None if matrix.weight is None else matrix.weight * flat,
    )
