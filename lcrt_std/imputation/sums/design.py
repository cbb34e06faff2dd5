"""The outcome's predictors, as combinations of a visit's features, with coefficients that depend only on its cell."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.assembly import feature_map, model_matrix
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.moments import Moments
from lcrt_std.engine.variables import Variables
from lcrt_std.errors import Notes
from lcrt_std.formula.syntax import column_names
from lcrt_std.imputation.sampler import terms


def predictors(
    moments: Moments, products: Array, period: Array, periods: int, variables: Variables
) -> tuple[Array, Array]:
    """Returns the coefficients (arm, cell, feature, predictor), and the predictors' prior standard deviations.

    The features are those of the `moments` but the outcome, and then any others that `products` (cell, feature,
    feature) has. `period` is each cell's position among the `periods`.
    """
    cells, count = products.shape[:2]
    arm = moments.cells["state"].to_numpy().astype(np.int64) % 2
    matrix = model_matrix(moments, variables, Notes())
    plain, treated = _formula_columns(matrix, moments, variables, count)
    strata, times = _allocation_columns(matrix, moments, count)
    # Rounded, or else equal cells would differ by a rounding error, which standardizing would make large.
    size, people = np.zeros((2, cells, count, 1)), products[:, 0, 0].round()
    size[:, :, 0, 0] = np.log(people / people.mean())
    own = np.broadcast_to(np.eye(count)[:, 1:], (2, cells, count, count - 1))
    either = np.arange(2.0)[:, None, None, None]
    # The estimands differ only through sizes, so the effect must be free to follow them.
    plain = _standardized(np.concatenate([own, size, plain, strata], axis=3), arm, products)
    treated = _standardized(np.concatenate([size * either, treated, times * either], axis=3), arm, products)
    modifiers = terms.modifiers(either, period[:, None, None], periods)
    coefficients = np.concatenate([plain, treated, *(plain * modifier for modifier in modifiers)], axis=3)
    return coefficients, terms.prior_sd(plain.shape[3], treated.shape[3], len(modifiers))


def _allocation_columns(matrix: ModelMatrix, moments: Moments, count: int) -> tuple[Array, Array]:
    """Those of the strata, and those of the exposure times."""
    cells, place = matrix.cells, matrix.cells.locate(moments.cells)
    strata = [
        value[place // cells.shape[1]] for value in terms.of_strata(cells.allocation, cells.treated, cells.counted)
    ]
    exposure = cells.allocation.exposure
    times = [] if exposure is None else terms.of_exposure(exposure.ravel()[place])
    columns = np.zeros((2, len(place), count, len(strata) + len(times)))
    columns[:, :, 0] = np.reshape(strata + times, (-1, len(place))).T
    return columns[..., : len(strata)], columns[..., len(strata) :]


def _formula_columns(matrix: ModelMatrix, moments: Moments, variables: Variables, count: int) -> tuple[Array, Array]:
    """Those without the treatment and those with it. The means and effects stand in for the ones left out."""
    spec, place = variables.spec, matrix.cells.locate(moments.cells)
    covered = {spec.cluster, column_names(variables.formula.response)[0]}
    is_covered = np.array([any(covered & {*column_names(node)} for node in term) for term in matrix.terms], bool)
    kept = matrix.uses_covariates & ~is_covered
    if matrix.cluster_effects is not None:
        kept &= ~matrix.cluster_effects.columns
    monomials = np.zeros((len(matrix.feature), count))
    monomials[:, : moments.features.width - 1] = feature_map(moments, matrix.features)[matrix.feature, :-1]
    treated_state = np.maximum(matrix.cells.state.ravel()[place], 1)
    multiplier = matrix.multiplier[treated_state * np.arange(2)[:, None], place]
    columns = np.tensordot(multiplier, monomials[:, :, None] * matrix.combinations[:, None, np.flatnonzero(kept)], 1)
    return columns[..., ~matrix.uses_treatment[kept]], columns[..., matrix.uses_treatment[kept]]


def _standardized(columns: Array, arm: Array, products: Array) -> Array:
    """The same span, as few columns that are centred, uncorrelated and of unit variance over the visits."""
    cells, visits = np.arange(len(arm)), products[:, 0, 0].sum()
    size = np.abs(columns).max(axis=(0, 1, 2)) ** 2
    columns = columns.copy()
    columns[:, :, 0] -= np.einsum("cf,cfk->k", products[:, 0], columns[arm, cells]) / visits
    observed = columns[arm, cells]
    gram = np.tensordot(observed, products @ observed, ([0, 1], [0, 1])) / visits
    varies = gram.diagonal() > 1e-22 * size
    spread = np.sqrt(gram.diagonal()[varies])
    strengths, axes = np.linalg.eigh(gram[np.ix_(varies, varies)] / np.outer(spread, spread))
    axes = axes[:, strengths > 1e-9] / np.sqrt(strengths[strengths > 1e-9])
    # An axis may point either way; a fixed choice keeps the draws the same when the sums differ by rounding.
    axes = axes * np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -1, 1)
    return columns[..., varies] / spread @ axes
