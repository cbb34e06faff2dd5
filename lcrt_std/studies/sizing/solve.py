"""`sample_size`: the search for whichever of clusters, cell size and effect is left out."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import numpy as np
import polars as pl

from lcrt_std.errors import FormulaError, OptionError, pass_on
from lcrt_std.families import Scale
from lcrt_std.options import PlainEstimand, checks_options
from lcrt_std.spec import CHOICES, ESTIMANDS, require_choice, require_count
from lcrt_std.studies.power import FORMULA, require_probability
from lcrt_std.studies.simulation.scenarios import Plan, SimulationOptions
from lcrt_std.studies.sizing.adjustment import BASELINE, Adjustment
from lcrt_std.studies.sizing.precision import Precision, precision_of
from lcrt_std.studies.sizing.residuals import residuals_of

UNKNOWNS = ("clusters", "size", "effect")
WITHOUT_CLOSED_FORM = ("informative", "dropout", "strata")
FEWEST_CLUSTERS, MOST_CLUSTERS, LARGEST_SIZE = 6, 100_000, 10**9
# Below these the power was seen to be off by more than 0.03.
RELIABLE_CLUSTERS, RELIABLE_EVENTS = 10, 20


@checks_options
def sample_size(
    formula: str = FORMULA,
    *,
    power: float | None = None,
    alpha: float = 0.05,
    estimand: PlainEstimand = "h-iATE",
    scale: Scale = "difference",
    decrease: bool = False,
    **options: Unpack[SimulationOptions],
) -> pl.DataFrame:
    """Solve for whichever of `clusters`, `size` and `effect` is left out, or for the power if none is.

    The answer is for the adjusted estimator's two-sided t test. `lcrt_std.power` confirms it by simulation.

    Args:
        formula: "y ~ factor(period) + trt", which gives the unadjusted estimator, with any of x1, x2,
            baseline_mean(y) and factor(period):baseline_mean(y).
        power: The power to reach (0.8).
        alpha: The level of the test.
        estimand: The estimand that is tested.
        scale: The scale of the test: "difference", or for a binary outcome "log_ratio" or "log_odds_ratio".
        decrease: True solves for a negative effect. With a binary outcome its size differs from a positive one's.
        **options: The arguments of `simulate`, for a continuous or binary outcome with one effect for everybody.

    Returns:
        A polars frame of one row, with the columns `estimand`, `clusters`, `size`, `largest_size`, `effect`,
        `true_effect` (on `scale`), `sd` (of the estimate) and `power`.

    Raises:
        OptionError: If no value reaches the power. The message gives the most that can be reached.

    Examples:
        >>> import lcrt_std
        >>> found = lcrt_std.sample_size(design="parallel", periods=2, size=30, effect=0.4, icc=0.05, power=0.9)
        >>> found["clusters"].item(), round(found["power"].item(), 2)
        (17, 0.9)
    """
    target = 0.8 if power is None else power
    require_probability("alpha", alpha, 0.05)
    require_probability("power", target, 0.8)
    require_choice("estimand", estimand, ESTIMANDS)
    require_choice("scale", scale, CHOICES["scale"])
    unknown = [name for name in UNKNOWNS if options.get(name) is None]
    if len(unknown) > 1:
        raise OptionError(f"Give two of clusters, size and effect, to solve for the third; {unknown} are left out.")
    if not unknown and power is not None:
        raise OptionError(f"To reach power={power!r}, leave out one of clusters, size and effect.")
    if unknown and target <= alpha:
        raise OptionError(f"power={target!r} must be above alpha={alpha!r}.")
    if not isinstance(decrease, bool) or (decrease and unknown != ["effect"]):
        raise OptionError(f"decrease={decrease!r} must be True or False, and True only when effect is left out.")
    plan = Plan.from_arguments(None, options)
    adjustment = Adjustment.of(formula, plan.periods)
    _refuse_without_closed_form(plan, adjustment, scale)

    search = _Search(adjustment, estimand, scale, alpha, target)
    if unknown == ["clusters"]:
        plan = search.clusters(plan)
    elif search.precision(plan) is None:
        raise OptionError(
            f"With {plan.clusters} clusters, leaving one out can leave no period with both arms. Use more clusters, "
            "more equal arms or fewer implementation periods."
        )
    elif unknown == ["size"]:
        plan = search.size(plan)
    elif unknown == ["effect"]:
        plan = search.effect(plan, -1 if decrease else 1)
    found = search.precision(plan)
    assert found is not None
    pass_on(_doubts(plan, adjustment))
    row = {"estimand": estimand, "clusters": plan.clusters, "size": plan.size[0], "largest_size": plan.size[1]}
    effects = {"effect": plan.effect[0], "true_effect": found.true_effect}
    return pl.DataFrame(row | effects | {"sd": math.sqrt(found.variance), "power": found.power(alpha)})


def _refuse_without_closed_form(plan: Plan, adjustment: Adjustment, scale: str) -> None:
    require_count("clusters", plan.clusters, FEWEST_CLUSTERS)
    for name in (*WITHOUT_CLOSED_FORM, *["family"] * plan.distribution.is_count):
        if (value := getattr(plan, name)) != getattr(Plan, name):
            raise OptionError(f"There is no closed form for {name}={value!r}. Use power, which simulates the trial.")
    if len(plan.effect) > 1:
        raise OptionError("There is no closed form for an effect that changes with exposure time. Use power.")
    if plan.distribution.is_linear and scale != "difference":
        raise OptionError(f"There is no closed form for scale={scale!r} with a continuous outcome. Use power.")
    if adjustment.baseline and plan.sequences()[:, 0].any():
        raise FormulaError(
            f"{BASELINE} needs a first period under control, which design={plan.design!r} lacks. Drop the term, or "
            "use design='parallel_baseline' or 'stepped_wedge'."
        )


def _doubts(plan: Plan, adjustment: Adjustment) -> list[str]:
    reasons = [f"only {plan.clusters} clusters"] if plan.clusters < RELIABLE_CLUSTERS else []
    if plan.distribution.is_binary:
        treated, risks = plan.sequences(), residuals_of(plan, adjustment).means
        cells = np.stack([~treated, treated]) & ~plan.implementing(treated)
        people = cells.sum(axis=1) * cells.any(axis=1).all(axis=0) * sum(plan.size) / 2
        if (events := (people * np.minimum(risks, 1 - risks)).sum(axis=1).min()) < RELIABLE_EVENTS:
            reasons.append(f"only {events:.1f} events, or non-events, expected in one arm")
    return [f"With {reason} the closed form is rough. Confirm it with power." for reason in reasons]


class _Search:
    def __init__(self, adjustment: Adjustment, estimand: str, scale: str, alpha: float, target: float) -> None:
        self.adjustment, self.estimand, self.scale, self.alpha, self.target = adjustment, estimand, scale, alpha, target
        self.residuals = functools.cache(residuals_of)

    def precision(self, plan: Plan) -> Precision | None:
        # The residuals take the longest, and depend on neither the clusters nor their sizes.
        residuals = self.residuals(replace(plan, clusters=Plan.clusters, size=Plan.size), self.adjustment)
        return precision_of(plan, residuals, self.adjustment, self.estimand, self.scale)

    def power(self, plan: Plan) -> float:
        found = self.precision(plan)
        return found.power(self.alpha) if found else 0.0

    def least(self, plan_with: Callable[[int], Plan], low: int, high: int) -> int | None:
        """A number that reaches the target while the one before does not."""

        def is_enough(number: int) -> bool:
            return self.power(plan_with(number)) >= self.target

        top = low
        while not is_enough(top):
            if top == high:
                return None
            low, top = top + 1, min(2 * top, high)
        return low + bisect.bisect_left(range(low, top), True, key=is_enough)

    def clusters(self, plan: Plan) -> Plan:
        def plan_with(clusters: int) -> Plan:
            return replace(plan, clusters=clusters)

        found = self.least(plan_with, FEWEST_CLUSTERS, MOST_CLUSTERS)
        if found is None:
            if self.precision(plan_with(MOST_CLUSTERS)) is None:
                raise OptionError("No period of this plan holds both arms; use fewer implementation periods.")
            raise OptionError(
                f"No number of clusters up to {MOST_CLUSTERS:,} gives a power of {self.target:g}: that many give "
                f"{self.power(plan_with(MOST_CLUSTERS)):.3f}. Plan for a larger effect than {plan.effect[0]:g}."
            )
        # A cluster that unbalances the sequences can lower the power, so a few fewer may do too.
        fewer = map(plan_with, range(max(FEWEST_CLUSTERS, found - plan.periods - 10), found + 1))
        return next(each for each in fewer if self.power(each) >= self.target)

    def size(self, plan: Plan) -> Plan:
        def plan_with(size: int) -> Plan:
            return replace(plan, size=(size, size))

        found = self.least(plan_with, 1, LARGEST_SIZE)
        if found is None:
            endless = plan_with(LARGEST_SIZE)
            raise OptionError(
                f"No cell size gives a power of {self.target:g} with {plan.clusters} clusters: however large the "
                f"cells, the power only nears {self.power(endless):.3f}. It takes at least "
                f"{self.clusters(endless).clusters:,} clusters, or a larger effect."
            )
        return plan_with(found)

    def effect(self, plan: Plan, sign: int) -> Plan:
        from scipy.optimize import brentq

        def shortfall(effect: float) -> float:
            return self.target - self.power(replace(plan, effect=(effect,)))

        # Upwards in small steps, since on a ratio's scale the power falls again as a risk nears 0 or 1.
        effects = [0.0, *(sign * 2 ** (step / 2) for step in range(-6, 80 if plan.distribution.is_linear else 8))]
        least = self.target
        for before, effect in itertools.pairwise(effects):
            if (least := min(least, shortfall(effect))) <= 0:
                return replace(plan, effect=(brentq(shortfall, before, effect, xtol=1e-12, rtol=1e-8),))
        raise OptionError(
            f"No {'decrease' if sign < 0 else 'increase'} gives a power of {self.target:g} with {plan.clusters} "
            f"clusters of this size: the most is about {self.target - least:.2f}. Use more clusters or larger cells."
        )
