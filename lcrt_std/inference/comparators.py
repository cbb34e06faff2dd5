"""The paper's comparators: the working model's own coefficient, and estimand-weighted ANCOVA.

Their errors come from the same jackknife. For a fixed set of weights that is the CR3 sandwich, centred and
times (I - 1) / I.
"""

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import LimitError, Notes
from lcrt_std.inference.contrasts import contrast
from lcrt_std.inference.standardize import OWN_CELLS, PeriodMeans, Standardizer
from lcrt_std.models.base import NOBODY, Model
from lcrt_std.spec import ESTIMANDS, Spec


def comparators(
    model: Model, parameters: Array, standardizer: Standardizer, spec: Spec, notes: Notes
) -> dict[str, tuple[Array, Array]]:
    """Each one's effects (fit, estimand) and arm means (fit, estimand, arm); NaN where it has none."""
    found = {}
    matrix, shares = model.basis.matrix, standardizer.unadjusted.shares
    if (by_period := _coefficient(model, parameters, spec, notes)) is not None:
        found["coef"] = (shares * by_period[:, None]).sum(axis=2), np.full((*shares.shape[:2], 2), np.nan)
    if matrix.time is not None:
        notes.warn("ancova1 and ancova3 are left out: with person_time= they cannot go with this working model.")
        return found
    for name, means in _ancova(matrix, standardizer).items():
        arms = PeriodMeans(means, shares).overall
        effects = contrast(arms[..., 0], arms[..., 1], spec.scale)
        if np.isnan(effects[:, : len(ESTIMANDS)]).any():
            notes.warn(f"{name} is left out: one of its means is out of range for scale={spec.scale!r}.")
        else:
            found[name] = effects, arms
    return found


def _coefficient(model: Model, parameters: Array, spec: Spec, notes: Notes) -> Array | None:
    """(fit, period): the treatment terms that involve no covariate."""
    basis, matrix = model.basis, model.basis.matrix
    treatment, covariates = matrix.uses_treatment[basis.kept], matrix.uses_covariates[basis.kept]
    if not (treatment & ~covariates).any() or not model.has_canonical_link:
        notes.warn("coef is left out: it needs a built-in working model with a term for treatment.")
        return None
    if matrix.cells.exposure_is_state:
        notes.warn("coef is left out: with exposure_time() in the formula, no one coefficient is the effect.")
        return None
    if spec.scale != spec.distribution.link_scale:
        notes.warn(f"coef is left out: the model's coefficient is on scale={spec.distribution.link_scale!r}.")
        return None
    if (treatment & covariates).any():
        notes.remark("Treatment interacts with covariates, so coef is its effect where they are all zero.")
    change = (
        ((matrix.multiplier[1] - matrix.multiplier[0]) * matrix.means[:, matrix.feature])
        @ matrix.combinations[:, basis.kept]
        * (treatment & ~covariates)
    )
    by_period = ratio(basis.by_cluster(change).sum(axis=0), matrix.cells.present.sum(axis=0)[:, None])
    return model.coefficients(parameters) @ by_period.T


def _cell_moments(matrix: ModelMatrix) -> tuple[Array, Array, Array]:
    """Mean products of (1, covariates, outcome) in each cell, centred by period; the outcome's centre; and
    each covariate's scale."""
    cells = matrix.cells
    combinations = matrix.combinations[:, [*np.flatnonzero(matrix.uses_covariates & ~matrix.uses_treatment), -1]]
    if cells.people.size * combinations.shape[1] ** 2 > limits.ARRAY_ENTRIES // 8:
        raise LimitError(
            f"ANCOVA on {combinations.shape[1] - 1} covariates is over the limit here; drop comparators=True."
        )
    multiplier, people = matrix.multiplier[0], cells.people[..., None]
    means = ((multiplier * matrix.means[:, matrix.feature]) @ combinations).reshape(*cells.shape, -1)
    centre = ratio((people * means).sum(axis=0), people.sum(axis=0))
    rows = np.concatenate([np.ones(people.shape), means - centre], axis=2)
    moments = rows[..., None] * rows[..., None, :]
    count = matrix.scatter.shape[1]
    by_feature = np.stack(
        [multiplier[:, matrix.feature == f + 1] @ combinations[matrix.feature == f + 1] for f in range(count)], axis=1
    )
    moments[..., 1:, 1:] += ratio(
        (by_feature.mT @ matrix.scatter @ by_feature).reshape(*rows.shape[:2], *[combinations.shape[1]] * 2),
        people[..., None],
    )
    squares = (people * (moments.diagonal(0, 2, 3)[..., 1:] + 1e-16 * means**2)).sum(axis=(0, 1)) / people.sum()
    return moments, centre[:, -1], np.sqrt(squares[:-1]) + 1e-150


def _ancova(matrix: ModelMatrix, standardizer: Standardizer) -> dict[str, Array]:
    """Period means under ANCOVA I (common slopes) and III (slopes by arm) of Chen and Li (2024)."""
    moments, centre, scale = _cell_moments(matrix)
    found = {name: np.full_like(standardizer.unadjusted.means, np.nan) for name in ("ancova1", "ancova3")}
    for fits, weights in standardizer.variants(standardizer.everyone):
        left_out = standardizer.everyone[fits]
        for estimand in range(len(ESTIMANDS)):
            by_arm = standardizer.arm_states @ weights[:, estimand, :, OWN_CELLS]
            weighted = by_arm[..., None, None] * moments[:, None]
            sums = weighted.sum(axis=0) - weighted[left_out] * (left_out != NOBODY)[:, None, None, None, None]
            totals = standardizer.arm_weights[fits, estimand].sum(axis=1)
            sums *= ratio(standardizer.unadjusted.shares[fits, estimand], totals)[:, None, :, None, None]
            means = ratio(sums[..., 0, 1:], sums[..., 0, :1])
            everyone = ratio(sums[..., 0, 1:].sum(axis=1), sums[..., 0, :1].sum(axis=1))
            within = (sums[..., 1:, 1:] - sums[..., 1:, :1] * means[..., None, :]).sum(axis=2)
            imbalance = (means - everyone[:, None])[..., :-1] / scale
            for name, products in (("ancova1", within.sum(axis=1, keepdims=True)), ("ancova3", within)):
                values, vectors = np.linalg.eigh(products[..., :-1, :-1] / scale / scale[:, None])
                inverse = (vectors * ratio(np.ones(1), values * (values > 1e-10))[..., None, :]) @ vectors.mT
                slopes = inverse @ (products[..., :-1, -1:] / scale[:, None])
                found[name][fits, estimand] = means[..., -1] + centre - (imbalance @ slopes)[..., 0]
    return found
