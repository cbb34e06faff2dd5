"""A trial's analysis under another allocation of its sequences, and with a constant effect taken off its outcomes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import Notes
from lcrt_std.inference import allocations
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.standardize import PeriodMeans, Standardizer
from lcrt_std.pipeline.analysis import analyse_data_set
from lcrt_std.pipeline.data_sets import DataSet
from lcrt_std.pipeline.trial import Trial
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Reallocator:
    """`trial` was scanned with its implementation cells, since another allocation has other ones."""

    trial: Trial
    spec: Spec
    model: Any

    def effects(self, states: Array, shifts: list[float], notes: Notes) -> tuple[Array, bool]:
        """(shift, estimand, estimator, fit) under the `states` (cluster, period), and whether every fit converged."""
        first, spec = self.trial.data_sets.first, self.spec
        matrix = _reallocated(first.matrix, states, spec.fit_implementation)
        standardizer = Standardizer(matrix, spec.v_cate)
        check_identified(matrix.cells, standardizer.eligible, spec, Notes())
        observed, found, converged = first.matrix.cells.treated * 1.0, [], True
        for shift in shifts:
            shifted = _with_offset(matrix, shift * observed.ravel()) if shift else matrix
            data_set = DataSet(shifted, first.rows.for_fewer_cells(shifted), first.digest)
            analysed = analyse_data_set(data_set, standardizer, self.trial.formula, spec, self.model, notes)
            effects = analysed.estimates.effects[0]
            if shift:
                # An offset cancels from the adjusted estimator as if it had left the outcome. The other has no model.
                arms = PeriodMeans(standardizer.means_of(observed[:, None]), standardizer.unadjusted.shares).overall
                effects[:, 0] -= shift * (arms[..., 1] - arms[..., 0])
            found.append(effects.T)
            converged &= bool(analysed.replicates.converged.all())
        return np.stack(found), converged


def _reallocated(matrix: ModelMatrix, states: Array, fit_implementation: bool) -> ModelMatrix:
    cells, treated = matrix.cells, states >= allocations.IMPLEMENTING
    implementing = np.isin(states, (allocations.IMPLEMENTING, allocations.IMPLEMENTING_CONTROL)) & cells.present
    keep = cells.present & (~implementing | fit_implementation)
    exposure = treated.cumsum(axis=1).clip(max=matrix.states - 1) if cells.exposure_is_state else None
    allocation = replace(cells.allocation, exposure=exposure)
    cells = replace(cells, treated=treated & keep, implementation=implementing, allocation=allocation)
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


def _with_offset(matrix: ModelMatrix, offset: Array) -> ModelMatrix:
    """With one more monomial, just before the outcome's: the `offset` (cell,), which no state changes."""
    combination = np.eye(matrix.combinations.shape[1])[-2]
    effects = matrix.cluster_effects
    if effects is not None:
        multiplier = np.insert(effects.multiplier, -1, offset, axis=2)
        effects = replace(effects, owner=np.insert(effects.owner, -1, -1), multiplier=multiplier)
    return replace(
        matrix,
        multiplier=np.insert(matrix.multiplier, -1, offset, axis=2),
        feature=np.insert(matrix.feature, -1, 0),
        combinations=np.insert(matrix.combinations, -1, combination, axis=0),
        cluster_effects=effects,
    )
