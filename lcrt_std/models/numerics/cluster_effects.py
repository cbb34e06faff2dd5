"""Predictions of a model with fixed cluster effects, which are averaged out as random effects are.

A cluster's own effect is fitted to its own outcomes, under the sequence it happened to get. Left in its
predictions, it would bias every estimand whose weights differ from those of the fit.
"""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.matrix import ClusterEffects
from lcrt_std.families import GAUSSIAN, Family
from lcrt_std.models.numerics.basis import Basis, observed
from lcrt_std.models.numerics.fits import included

BISECTIONS = 60


def averaged_monomials(effects: ClusterEffects, clusters: int, left_out: Array) -> Array:
    """(fit, monomial): a cluster's share of the fit if the monomial has its indicator, and otherwise 1."""
    shares = included(left_out, clusters)
    shares /= shares.sum(axis=1, keepdims=True)
    return np.where(effects.owner < 0, 1.0, shares[:, effects.owner])


def averaged_predictors(
    basis: Basis, effects: ClusterEffects, family: Family, coefficients: Array, left_out: Array
) -> list[Array]:
    """For each state, the linear predictor (fit, cell, feature) with every cluster given the same effects."""
    monomials = basis.to_monomials(coefficients) * averaged_monomials(effects, basis.clusters, left_out)
    by_state = [basis.monomial_predictor(monomials, multiplier) for multiplier in effects.multiplier]
    if not family.is_linear:
        people = np.repeat(included(left_out, basis.clusters), basis.periods, axis=1) * basis.people
        averaged = observed(np.stack([gamma[..., 0].T for gamma in by_state]), basis.state).T
        shift = _matching_shift(family, averaged, basis.predictor(coefficients)[..., 0], people)
        for gamma in by_state:
            gamma[..., 0] += shift
    return by_state


def averaged_linear_predictions(basis: Basis, effects: ClusterEffects, parameters: Array, left_out: Array) -> Array:
    """(fit, weighting, state, cell)"""
    matrix = basis.matrix
    by_state = np.stack(averaged_predictors(basis, effects, GAUSSIAN, parameters[:, : basis.size], left_out), axis=1)
    predictions = [by_state[..., 0]]
    if matrix.weighted_means is not None:
        moved = (matrix.weighted_means - matrix.means)[:, 1 : basis.features]
        predictions.append(by_state[..., 0] + (by_state[..., 1:] * moved).sum(axis=3))
    return np.stack(predictions, axis=1)


def _matching_shift(family: Family, averaged: Array, fitted: Array, people: Array) -> Array:
    """(fit, 1): the shift of the `averaged` predictor that restores the total of the `fitted` means.

    The plain mean of the effects would not do: a cluster without events has an effect of minus infinity.
    """
    target = (people * family.inverse_link(fitted)).sum(axis=1, keepdims=True)
    gaps = np.where(people > 0, fitted - averaged, np.nan)
    low, high = np.nanmin(gaps, axis=1, keepdims=True), np.nanmax(gaps, axis=1, keepdims=True)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        too_high = (people * family.inverse_link(averaged + middle)).sum(axis=1, keepdims=True) > target
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return (low + high) / 2
