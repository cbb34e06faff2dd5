"""Drawing one trial from a plan."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.families import FamilyName
from lcrt_std.options import checks_options
from lcrt_std.spec import require_count
from lcrt_std.studies.simulation.scenarios import DesignName, Plan, Scenario, Strata, outcomes_of


@checks_options
def simulate(
    scenario: Scenario | None = None,
    *,
    seed: int | None = None,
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
) -> pl.DataFrame:
    """Generate a random trial, with one row for each person in each period.

    A cell is one cluster in one period. An argument left at None takes the scenario's value, or else the default in
    brackets. `true_effects` gives the values that an analysis of the trial should estimate.

    Args:
        scenario: One of the paper's scenarios as printed: "C1" to "C3" (continuous) or "B1" to "B3" (binary). The
            printed C3, B2 and B3 do not give the true effects in the paper's tables. "B2-inferred" and
            "B3-inferred" are our readings that do, and "C3-inferred" comes close. A scenario fixes the sizes and
            outcomes, so it takes only design, clusters, periods, informative, implementation and dropout.
        seed: The same seed gives the same trial. Without one, each call gives another.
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
        dropout: The share of outcomes made missing at random (0), so as to bias complete cases: by treatment and
            the last outcome in a cohort, and by treatment and x2 otherwise.
        strata: How many strata of equal size the clusters are randomized within, or "pairs" (none).
        treated_share: The share of clusters that are treated, or treated first (0.5), or a list of each stratum's.
            In a stepped wedge it is the share that goes to the earlier half of the steps.
        stratum_effect: How far the last stratum lies above the first on the link scale, in even steps (0).

    Returns:
        A polars frame with the columns `cluster`, `period`, `subject`, `trt` (1 if treated), a binary covariate
        `x1`, a normal covariate `x2` and the outcome `y`, which is null where it is missing. The columns
        `implementation` and `stratum` are added if the trial has any.

    Raises:
        OptionError: An argument is out of range, or does not go with the others.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(design="crossover", clusters=8, periods=2, size=10, seed=1)
        >>> trial.columns
        ['cluster', 'period', 'subject', 'trt', 'x1', 'x2', 'y']
        >>> len(trial)
        160
    """
    plan = Plan.from_arguments(scenario, locals())
    if seed is not None:
        require_count("seed", seed, 0)
    return draw(plan, np.random.default_rng(seed))


def draw(plan: Plan, rng: np.random.Generator) -> pl.DataFrame:
    model = outcomes_of(plan)
    shape = (plan.clusters, plan.periods)
    treated = plan.sequences()
    for stratum in range(plan.stratum_count):
        treated[plan.stratum == stratum] = rng.permutation(treated[plan.stratum == stratum])
    sizes = rng.integers(model.sizes[:, 0], model.sizes[:, 1] + 1, shape)
    if plan.cohort:
        sizes[:] = sizes[:, :1]
    cell = np.repeat(np.arange(sizes.size), sizes.ravel())
    cluster, period = np.divmod(cell, plan.periods)
    person = np.arange(len(cell))
    if plan.cohort:
        person += (np.cumsum(sizes[:, 0]) - sizes[:, 0])[cluster] - (np.cumsum(sizes) - sizes.ravel())[cell]
    people = int(person.max()) + 1
    x1 = (rng.random(people) < model.x1_share).astype(np.int64)[person]
    x2 = rng.normal(0, model.x2_sd, people)[person]
    ramp = plan.implementing(treated).ravel()[cell]
    arm = treated.ravel()[cell]
    exposure = plan.exposure(treated).ravel()[cell]

    eta = model.control(x1, x2, period + 1) + plan.stratum_shifts[plan.stratum[cluster]]
    eta = eta + arm * np.where(ramp, 0.5, 1) * model.effect(x1, x2, period + 1, sizes.ravel()[cell], exposure)
    eta += rng.normal(0, model.cluster_variance**0.5, plan.clusters)[cluster]
    eta += rng.normal(0, model.cell_variance**0.5, sizes.size)[cell]
    if plan.cohort:
        eta += rng.normal(0, model.person_variance**0.5, people)[person]
    family = plan.distribution
    mean = family.inverse_link(eta)
    y = rng.normal(mean, model.residual_variance**0.5) if family.is_linear else family.draw(mean, rng)

    outcome = pl.Series(y)
    if plan.dropout:
        outcome = outcome.scatter(np.flatnonzero(_missing(plan, rng, y, x2, arm, person, period)), None)
    columns = {
        "cluster": cluster + 1,
        "period": period + 1,
        "subject": person + 1,
        "trt": arm.astype(np.int64),
    }
    columns |= {"implementation": ramp.astype(np.int64)} if plan.implementation else {}
    columns |= {"stratum": plan.stratum[cluster] + 1} if plan.strata else {}
    return pl.DataFrame(columns | {"x1": x1, "x2": x2, "y": outcome})


def _missing(
    plan: Plan, rng: np.random.Generator, y: Array, x2: Array, arm: Array, person: Array, period: Array
) -> Array:
    """Treated people go missing after a low value and controls after a high one, which inflates the effect."""
    cause = x2
    if plan.cohort:
        row = np.empty((int(person.max()) + 1, plan.periods), int)
        row[person, period] = np.arange(len(y))
        cause = y[row[person, period - 1]]
    risk = np.where(arm, -1.0, 1.0) * (cause - cause.mean()) / (cause.std() or 1) + rng.logistic(size=len(y))
    if plan.cohort:
        risk[period == 0] = -np.inf
        risk = np.maximum.accumulate(risk[row], axis=1)[person, period]
    return risk > np.sort(risk)[-int(plan.dropout * len(y)) - 1]
