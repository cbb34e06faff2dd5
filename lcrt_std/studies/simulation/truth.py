"""The estimands' true values under a plan, by quadrature rather than by simulation."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError
from lcrt_std.families import FamilyName, Scale
from lcrt_std.inference.contrasts import contrast
from lcrt_std.options import checks_options
from lcrt_std.spec import CHOICES, ESTIMANDS, require_choice
from lcrt_std.studies.simulation.scenarios import DesignName, Outcomes, Plan, Scenario, outcomes_of


@checks_options
def true_effects(
    scenario: Scenario | None = None,
    *,
    scale: Scale = "difference",
    design: DesignName | None = None,
    clusters: int | None = None,
    periods: int | None = None,
    size: int | Sequence[int] | None = None,
    family: FamilyName | None = None,
    effect: float | None = None,
    control_mean: float | None = None,
    icc: float | None = None,
    cluster_autocorrelation: float | None = None,
    person_correlation: float | None = None,
    covariate_effect: float | None = None,
    informative: float | None = None,
    cohort: bool | None = None,
    implementation: int | None = None,
    dropout: float | None = None,
) -> dict[str, float]:
    """Each estimand in the population that `simulate` draws from with the same arguments, before dropout."""
    return truth_of(Plan.from_arguments(scenario, locals()), scale)


def truth_of(plan: Plan, scale: Scale) -> dict[str, float]:
    require_choice("scale", scale, CHOICES["scale"])
    model = outcomes_of(plan)
    treated = plan.sequences()
    counted = ~plan.implementing(treated)
    counted &= (counted & treated).any(axis=0) & (counted & ~treated).any(axis=0)
    if not counted.any():
        raise OptionError("No period of this plan holds both arms; use fewer implementation periods.")
    sizes = [np.arange(low, high + 1) for low, high in model.sizes]
    means = [_cell_means(plan, model, period + 1, n) for period, n in enumerate(sizes)]
    by_person = np.array([m @ n / n.sum() for m, n in zip(means, sizes)])
    by_cell = np.array([m.mean(axis=1) for m in means])
    cells = counted.sum(axis=0)
    sequences, copies = np.unique(counted[counted.any(axis=1)], axis=0, return_counts=True)
    by_cluster = [_cluster_mean(means, sizes, np.flatnonzero(kept), plan.cohort) for kept in sequences]
    arms = np.array(
        [
            np.average(by_person, axis=0, weights=cells * model.sizes.mean(axis=1)),
            np.average(by_cluster, axis=0, weights=copies),
            by_person[cells > 0].mean(axis=0),
            np.average(by_cell, axis=0, weights=cells),
        ]
    )
    effects = contrast(arms[:, 0], arms[:, 1], scale)
    if np.isnan(effects).any():
        raise OptionError(f"The true means, {arms[0].round(3).tolist()}, are out of range for scale={scale!r}.")
    return dict(zip(ESTIMANDS, effects.tolist()))


def _cell_means(plan: Plan, model: Outcomes, period: int, sizes: Array) -> Array:
    """(arm, size): the expected outcome in a cell of each size."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    spread = (model.cluster_variance + model.cell_variance + model.person_variance) ** 0.5
    x1, x2, n = np.ix_(np.array([0.0, 1.0]), nodes * model.x2_sd, sizes)
    eta = model.control(x1, x2, period) + np.zeros(len(sizes))
    arms = np.stack([eta, eta + model.effect(x1, x2, period, n)])
    mean = sum(weight * plan.distribution.inverse_link(arms + spread * node) for node, weight in zip(nodes, weights))
    return np.einsum("zabn,a,b->zn", mean, [1 - model.x1_share, model.x1_share], weights)


def _cluster_mean(means: list[Array], sizes: list[Array], periods: Array, cohort: bool) -> Array:
    """The expectation of a cluster's own average over `periods`."""
    if cohort:
        return np.mean([means[period].mean(axis=1) for period in periods], axis=0)
    result = np.zeros(2)
    for period in periods:
        others = [sizes[other] for other in periods if other != period]
        chances = reduce(np.convolve, [np.full(len(n), 1 / len(n)) for n in others], np.ones(1))
        rest = sum(n[0] for n in others) + np.arange(len(chances))
        share = np.array([n / (n + rest) @ chances for n in sizes[period]])
        result += (means[period] * share).mean(axis=1)
    return result
