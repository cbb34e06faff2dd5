"""The estimands' true values under a plan, by quadrature rather than by simulation."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.errors import OptionError, listing
from lcrt_std.estimands import holds_both_arms
from lcrt_std.families import FamilyName, Scale
from lcrt_std.inference.contrasts import contrast
from lcrt_std.options import checks_options
from lcrt_std.spec import CHOICES, ESTIMANDS, require_choice, require_count
from lcrt_std.studies.simulation.scenarios import DesignName, Outcomes, Plan, Scenario, Strata, outcomes_of


@checks_options
def true_effects(
    scenario: Scenario | None = None,
    *,
    scale: Scale = "difference",
    exposure: int | None = None,
    design: DesignName | None = None,
    clusters: int | None = None,
    periods: int | None = None,
    size: int | Sequence[int] | None = None,
    family: FamilyName | None = None,
    effect: float | Sequence[float] | None = None,
    control_mean: float | None = None,
    icc: float | None = None,
    cluster_autocorrelation: float | None = None,
    person_correlation: float | None = None,
    covariate_effect: float | None = None,
    informative: float | None = None,
    cohort: bool | None = None,
    implementation: int | None = None,
    dropout: float | None = None,
    strata: Strata | None = None,
    treated_share: float | Sequence[float] | None = None,
    stratum_effect: float | None = None,
) -> dict[str, float]:
    """Give the true value of each estimand in the population that `simulate` draws from with the same arguments.

    The values come from quadrature, so they have no simulation error. They are marginal effects, and on a ratio
    scale they can differ from `effect`. An argument left at None takes the scenario's value, or else the default in
    brackets.

    Args:
        scenario: One of the paper's scenarios, as printed or as inferred from its tables; see `simulate`.
        scale: The scale of the effects: "difference", "log_ratio" or "log_odds_ratio".
        exposure: An exposure time, counted from 1. The effects are then those at that time, over the periods that
            hold both it and control. Without it they are the ordinary estimands, which average over the times.
        design: The order of treatment and control: "stepped_wedge" (the default), "parallel", "parallel_baseline"
            or "crossover".
        clusters: The number of clusters (30).
        periods: The number of periods (6, or 4 in a binary scenario).
        size: The number of people in a cell, or the smallest and largest to draw it from (20 to 100).
        family: The outcome's distribution: "gaussian" (the default, with variance 1 given the covariates),
            "binomial" or "poisson".
        effect: The treatment effect on the link scale in a cell of average size (0.5). A list gives it at exposure
            times 1, 2, ..., and its last value holds from then on.
        control_mean: The first period's mean under control for a typical person (0, a risk of 0.3 or a rate of 2).
        icc: The intracluster correlation within a period, on the link scale (0.1).
        cluster_autocorrelation: The share of `icc` that lasts across periods (0.5).
        person_correlation: In a cohort, the share of the remaining variance that stays with a person (0.5).
        covariate_effect: The slope of both x1 and x2 (0.5).
        informative: How much the effect grows with the size of the cell (0). In a scenario it is the delta of the
            paper's study of the size tests, and adds to any dependence on size that the scenario already has.
        cohort: Whether the same people are followed in every period (False).
        implementation: The number of periods after a switch in which treatment has half its effect (0).
        dropout: Accepted so that one set of arguments serves both functions. The true effects are those before
            dropout.
        strata: How many strata of equal size the clusters are randomized within, or "pairs" (none).
        treated_share: The share of clusters that are treated, or treated first (0.5), or a list of each stratum's.
            In a stepped wedge it is the share that goes to the earlier half of the steps.
        stratum_effect: How far the last stratum lies above the first on the link scale, in even steps (0).

    Returns:
        A dict from "h-iATE", "h-cATE", "v-iATE" and "v-cATE" to the true effect. They give equal weight to each
        person, each cluster, each period and each cell (one cluster in one period), in that order.

    Raises:
        OptionError: An argument is out of range, no period holds both arms, or the true means do not suit `scale`.

    Examples:
        When the effect grows with the size of the cell, the average person gains more than the average cell.

        >>> import lcrt_std
        >>> truth = lcrt_std.true_effects(effect=0.5, informative=1.0)
        >>> round(truth["h-iATE"], 3), round(truth["v-cATE"], 3)
        (0.652, 0.5)
    """
    return truth_of(Plan.from_arguments(scenario, locals()), scale, exposure)


def truth_of(plan: Plan, scale: Scale, exposure: int | None = None) -> dict[str, float]:
    require_choice("scale", scale, CHOICES["scale"])
    model = outcomes_of(plan)
    state, chance = _cells(plan)
    counted = chance > 0
    if not counted.any():
        raise OptionError("No period of this plan holds both arms; use fewer implementation periods.")
    if exposure is not None:
        require_count("exposure", exposure, 1)
        if plan.design == "crossover":
            raise OptionError("A crossover has no exposure time, since its clusters switch back. Leave exposure out.")
        if exposure not in (times := exposure_times(plan)):
            raise OptionError(f"exposure={exposure} is never seen beside control. This plan has {listing(times)}.")
        counted &= (counted & (state == exposure)).any(axis=0)

    sizes = [np.arange(low, high + 1) for low, high in model.sizes]
    sequences, sequence = np.unique(counted, axis=0, return_inverse=True)
    totals, arms = np.zeros((len(ESTIMANDS), 1)), np.zeros((len(ESTIMANDS), 2))
    for period in np.flatnonzero(counted.any(axis=0)).tolist():
        weights = _weights(sizes, sequences, period, plan.cohort)[:, sequence]
        weights[ESTIMANDS.index("v-iATE")] /= weights[ESTIMANDS.index("v-iATE")].sum()
        own = state[:, period]
        times = [exposure] if exposure else np.unique(own[counted[:, period] & (own > 0)]).tolist()
        means = np.stack([_cell_means(plan, model, period + 1, sizes[period], time) for time in [0, *times]])
        sums = np.einsum("ein,din->ed", weights, means[:, plan.stratum])
        # The treated mean mixes the exposure times in the weighted shares of the period's treated cells.
        seen = ratio(weights.sum(axis=2), chance[:, period]) @ (own[:, None] == times)
        arms += np.column_stack([sums[:, 0], np.average(sums[:, 1:], axis=1, weights=seen)])
        totals += weights.sum(axis=(1, 2))[:, None]
    arms /= totals
    effects = contrast(arms[:, 0], arms[:, 1], scale)
    if np.isnan(effects).any():
        raise OptionError(f"The true means, {arms[0].round(3).tolist()}, are out of range for scale={scale!r}.")
    return dict(zip(ESTIMANDS, effects.tolist()))


def exposure_times(plan: Plan) -> list[int]:
    """Those that the plan identifies."""
    state, chance = _cells(plan)
    return np.unique(state[(chance > 0) & (state > 0)]).tolist()


def _cells(plan: Plan) -> tuple[Array, Array]:
    """(cluster, period): the exposure time, and the stratum's chance of treatment, 0 in a cell that does not count."""
    treated = plan.sequences()
    observed = ~plan.implementing(treated)
    cells = np.zeros((plan.stratum_count, 2, plan.periods))
    np.add.at(cells, plan.stratum, np.stack([observed & ~treated, observed & treated], axis=1))
    controls, others = cells[plan.stratum].swapaxes(0, 1)
    return plan.exposure(treated), ratio(others, controls + others) * (observed & holds_both_arms(controls, others))


def _cell_means(plan: Plan, model: Outcomes, period: int, sizes: Array, exposure: int) -> Array:
    """(stratum, size): the expected outcome in a cell of each size."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    spread = (model.cluster_variance + model.cell_variance + model.person_variance) ** 0.5
    matter = sizes if exposure and (plan.scenario or plan.informative) else sizes[:1]
    x1, x2, shift, n = np.ix_(np.array([0.0, 1.0]), nodes * model.x2_sd, plan.stratum_shifts, matter)
    eta = model.control(x1, x2, period) + shift + (model.effect(x1, x2, period, n, exposure) if exposure else 0)
    mean = sum(weight * plan.distribution.inverse_link(eta + spread * node) for node, weight in zip(nodes, weights))
    return np.einsum("absn,a,b->sn", mean, [1 - model.x1_share, model.x1_share], weights) + np.zeros(len(sizes))


def _weights(sizes: list[Array], sequences: Array, period: int, cohort: bool) -> Array:
    """(estimand, sequence, size): the chance of each size in `period`, times such a cell's expected weight."""
    people = sizes[period]
    weights = np.zeros((len(ESTIMANDS), len(sequences), len(people)))
    for index in np.flatnonzero(sequences[:, period]):
        others = [sizes[other] for other in np.flatnonzero(sequences[index]) if other != period]
        if cohort:
            share = np.full(len(people), 1 / (len(others) + 1))
        else:
            chances = reduce(np.convolve, [np.full(len(n), 1 / len(n)) for n in others], np.ones(1))
            rest = sum(n[0] for n in others) + np.arange(len(chances))
            share = np.array([n / (n + rest) @ chances for n in people])
        weights[:, index] = people, share, people, np.ones(len(people))
    return weights / len(people)
