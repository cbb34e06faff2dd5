"""What a simulated trial looks like: its layout, and the model that its outcomes follow."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError
from lcrt_std.families import BINOMIAL, FAMILIES, GAUSSIAN, LOGISTIC_VARIANCE, Family, FamilyName
from lcrt_std.spec import CHOICES, require_choice, require_count

DesignName = Literal["stepped_wedge", "parallel", "parallel_baseline", "crossover"]
Scenario = Literal["C1", "C2", "C3", "B1", "B2", "B3", "C3-inferred", "B2-inferred", "B3-inferred"]
Strata = int | Literal["pairs"]
DESIGNS: tuple[str, ...] = get_args(DesignName)
SCENARIOS: tuple[str, ...] = get_args(Scenario)


class SimulationOptions(TypedDict, total=False):
    """Every field of `Plan` but the scenario, for a function that hands them on to `simulate`."""

    design: DesignName
    clusters: int
    periods: int
    size: int | Sequence[int]
    family: FamilyName
    effect: float | Sequence[float]
    control_mean: float | None
    icc: float
    cluster_autocorrelation: float
    person_correlation: float
    covariate_effect: float
    informative: float
    cohort: bool
    implementation: int
    dropout: float
    strata: Strata | None
    treated_share: float | Sequence[float] | None
    stratum_effect: float


@dataclass(frozen=True)
class Plan:
    """The arguments of `lcrt_std.simulate`, which documents them."""

    scenario: Scenario | None = None
    design: DesignName = "stepped_wedge"
    clusters: int = 30
    periods: int = 6
    size: tuple[int, int] = (20, 100)
    family: FamilyName = "gaussian"
    effect: tuple[float, ...] = (0.5,)
    control_mean: float | None = None
    icc: float = 0.1
    cluster_autocorrelation: float = 0.5
    person_correlation: float = 0.5
    covariate_effect: float = 0.5
    informative: float = 0.0
    cohort: bool = False
    implementation: int = 0
    dropout: float = 0.0
    strata: Strata | None = None
    treated_share: tuple[float, ...] | None = None
    stratum_effect: float = 0.0

    @classmethod
    def from_arguments(cls, scenario: Scenario | None, arguments: Mapping[str, Any]) -> "Plan":
        """From those of a function's `arguments` that describe the trial. None stands for one that was not given."""
        known = SimulationOptions.__annotations__
        options = {name: value for name, value in arguments.items() if name in known and value is not None}
        if scenario is not None:
            require_choice("scenario", scenario, SCENARIOS)
            free = ("design", "clusters", "periods", "informative", "implementation", "dropout")
            if fixed := [name for name in options if name not in free]:
                raise OptionError(f"Scenario {scenario} fixes {fixed[0]}; it takes only {', '.join(free)}.")
            family, periods = (BINOMIAL, 4) if scenario.startswith("B") else (GAUSSIAN, 6)
            options = {"family": family.name, "periods": periods} | options
        if "size" in options:
            options = options | {"size": tuple(np.resize(options["size"], max(2, np.size(options["size"]))).tolist())}
        options |= {name: _numbers(name, options[name]) for name in ("effect", "treated_share") if name in options}
        plan = cls(scenario, **options)
        if plan.strata or plan.treated_share:
            plan._require_a_comparison_in_each_stratum()
        return plan

    def __post_init__(self) -> None:
        require_choice("design", self.design, DESIGNS)
        require_choice("family", self.family, CHOICES["family"])
        require_count("clusters", self.clusters, 2)
        require_count("periods", self.periods, {"stepped_wedge": 3, "parallel": 1}.get(self.design, 2))
        require_count("implementation", self.implementation, 0)
        if self.scenario == "C3-inferred" and self.periods > 9:
            raise OptionError(
                f"periods={self.periods} is too many for scenario C3-inferred, whose cells in period j hold from "
                "10 + 10j to 100 people. Use at most 9 periods, or scenario C3."
            )
        if len(self.size) != 2:
            raise OptionError(f"size={self.size!r} must be a number, or the smallest and the largest.")
        require_count("size", self.size[0], 1)
        require_count("size", self.size[1], self.size[0])
        for name in ("stratum_effect", "covariate_effect", "informative", "control_mean"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and math.isfinite(value)):
                raise OptionError(f"{name}={value!r} must be a number.")
        tops = {"icc": 0.95, "cluster_autocorrelation": 1, "person_correlation": 0.95, "dropout": 0.6}
        for name, top in tops.items():
            if not (isinstance(share := getattr(self, name), int | float) and 0 <= share <= top):
                raise OptionError(f"{name}={share!r} must lie between 0 and {top}.")
        low, high = self.distribution.mean_range
        if self.control_mean is not None and not low < self.control_mean < high:
            raise OptionError(f"control_mean={self.control_mean!r} must lie between {low:g} and {high:g}.")
        if self.dropout and self.cohort and self.periods == 1:
            raise OptionError("Dropout from a cohort needs at least two periods.")
        if len(self.effect) > 1 and self.design == "crossover":
            raise OptionError("A crossover has no exposure time, since its clusters switch back. Give one effect.")
        if len(self.effect) > (longest := self.periods - (self.design in ("stepped_wedge", "parallel_baseline"))):
            raise OptionError(f"effect has {len(self.effect)} values, but the longest exposure time is {longest}.")
        self._check_strata()

    def _check_strata(self) -> None:
        if isinstance(self.strata, str):
            require_choice("strata", self.strata, ["pairs"])
            if self.clusters % 2:
                raise OptionError(f"strata='pairs' needs an even number of clusters, not {self.clusters}.")
        elif self.strata is not None:
            require_count("strata", self.strata, 2)
            require_count("clusters", self.clusters, 2 * self.strata)
        elif self.stratum_effect:
            raise OptionError("stratum_effect needs strata, a number of strata or 'pairs'.")
        shares = self.treated_share or (0.5,)
        if len(shares) not in (1, self.stratum_count) or not all(0 < share < 1 for share in shares):
            each = (
                f", or one for each of the {self.stratum_count} strata" if self.strata else ", as there are no strata"
            )
            raise OptionError(f"treated_share={list(shares)} must be one number between 0 and 1{each}.")

    def _require_a_comparison_in_each_stratum(self) -> None:
        treated = self.sequences()
        for stratum in range(self.stratum_count):
            if ((own := treated[stratum :: self.stratum_count]) == own[0]).all():
                raise OptionError(
                    f"All {len(own)} clusters of {f'stratum {stratum + 1}' if self.strata else 'the trial'} would get "
                    "the same sequence. Use more clusters, or a treated_share nearer 0.5."
                )

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family]

    @property
    def stratum_count(self) -> int:
        return self.clusters // 2 if self.strata == "pairs" else self.strata or 1

    @property
    def stratum(self) -> Array:
        """(cluster,): the clusters are dealt to the strata in turn."""
        return np.arange(self.clusters) % self.stratum_count

    @property
    def stratum_shifts(self) -> Array:
        """(stratum,), on the link scale."""
        return self.stratum_effect * np.linspace(-0.5, 0.5, self.stratum_count)

    def sequences(self) -> Array:
        """(cluster, period) treatment before randomization, with sequences as near their shares as can be."""
        period, sequence = np.arange(self.periods), self._allotted()[:, None]
        if self.design == "stepped_wedge":
            return period > sequence
        if self.design == "crossover":
            return (sequence + period) % 2 == 0
        return (sequence == 0) & ((period > 0) | (self.design == "parallel"))

    def _allotted(self) -> Array:
        """(cluster,): the number of its sequence, counting from the one that is treated first."""
        cluster, stratum, count = np.arange(self.clusters), self.stratum, self.stratum_count
        steps = self.periods - 1 if self.design == "stepped_wedge" else 2
        if not (self.strata or self.treated_share):
            if self.design != "stepped_wedge":
                return cluster % 2
            if self.clusters >= steps:
                return cluster * steps // self.clusters
            return cluster * (steps - 1) // (self.clusters - 1)
        # Each stratum's clusters lie evenly between 0 and 1, staggered so that together they fill every sequence.
        place = (cluster // count + (stratum + 0.5) / count) / np.bincount(stratum)[stratum]
        share = np.resize(self.treated_share or 0.5, count)[stratum]
        place = np.where(place < share, place / share, 1 + (place - share) / (1 - share)) / 2
        return (place * steps).astype(int)

    def exposure(self, treated: Array) -> Array:
        run = np.zeros(treated.shape, int)
        for period in range(self.periods):
            run[:, period] = treated[:, period] * (1 + (run[:, period - 1] if period else 0))
        return run

    def implementing(self, treated: Array) -> Array:
        return treated & (self.exposure(treated) <= self.implementation)


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    values = tuple(given) if isinstance(given, Sequence) or np.ndim(given) else (given,)
    if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise OptionError(f"{name}={given!r} must be a number, or a list of numbers.")
    return tuple(map(float, values))


@dataclass(frozen=True)
class Outcomes:
    """On the link scale. `control(x1, x2, j)` and `effect(x1, x2, j, n, d)` count periods j and exposure d from 1."""

    sizes: Array  # (period, 2): the smallest and the largest cell
    x1_share: float
    x2_sd: float
    control: Callable[[Any, Any, Any], Any]
    effect: Callable[[Any, Any, Any, Any, Any], Any]
    cluster_variance: float
    cell_variance: float
    person_variance: float
    residual_variance: float


def outcomes_of(plan: Plan) -> Outcomes:
    family = plan.distribution
    if plan.scenario:
        return _binary(plan) if family.is_binary else _continuous(plan)
    mean = _usual_mean(family) if plan.control_mean is None else plan.control_mean
    intercept = family.link(mean)
    person = plan.person_correlation * (1 - plan.icc) if plan.cohort else 0.0
    # On the link scale. A continuous outcome's variances add up to 1.
    residual = 1 - plan.icc - person if family.is_linear else family.latent_variance(mean)
    total = residual / (1 - plan.icc - person)
    typical = sum(plan.size) / 2
    return Outcomes(
        sizes=np.tile(plan.size, (plan.periods, 1)),
        x1_share=0.5,
        x2_sd=1.0,
        control=lambda x1, x2, j: intercept + 0.05 * (j - 1) + plan.covariate_effect * (x1 - 0.5 + x2),
        effect=lambda x1, x2, j, n, d: np.take(plan.effect, d - 1, mode="clip") + plan.informative * (n / typical - 1),
        cluster_variance=total * plan.icc * plan.cluster_autocorrelation,
        cell_variance=total * plan.icc * (1 - plan.cluster_autocorrelation),
        person_variance=total * person,
        residual_variance=residual,
    )


def _usual_mean(family: Family) -> float:
    if family.is_binary:
        return 0.3
    return 2.0 if family.is_count else 0.0


def _size_term(n: Any, typical: Any) -> Any:
    return np.log(n) * (n / typical) ** 2


def _continuous(plan: Plan) -> Outcomes:
    last = plan.periods
    growth = {"C3": (10, 10), "C3-inferred": (10, 0)}.get(plan.scenario or "", (0, 0))
    sizes = np.array([20, 100]) + np.outer(np.arange(last), growth)
    overall = sizes.mean()

    def effect(x1: Any, x2: Any, j: Any, n: Any, d: Any) -> Any:
        if plan.scenario == "C1":
            base = 1 + np.sin(x1) + np.exp(-x2)
        elif plan.scenario == "C2":
            base = 0.5 - np.sin(x1) - 1.5 * np.exp(-x2) + 0.8 * np.sqrt(n) / overall + 1.5 * _size_term(n, 60)
        else:
            slope = j if plan.scenario == "C3" else -1
            base = 1 + slope * np.sin(x1) - j**2 * np.exp(-x2) + np.sqrt(n) / overall + 3 * _size_term(n, 60)
        return base + plan.informative * _size_term(n, sizes.mean(axis=1)[j - 1])

    def control(x1: Any, x2: Any, j: Any) -> Any:
        return 0.25 + 0.02 * (j - 1) / max(last - 1, 1) + 1.5 * j * x1 + j / last * x2**2

    # The paper's text gives X2 a variance of 0.01, but its true effects follow from 0.1.
    return Outcomes(sizes, 0.5, math.sqrt(0.1), control, effect, 0.05, 0.05, 0.0, 0.9)


def _binary(plan: Plan) -> Outcomes:
    last = plan.periods
    j = np.arange(1, last + 1)
    sizes = np.tile((5, 50), (last, 1))
    typical = sizes.mean(axis=1)
    if plan.scenario == "B3":
        sizes = np.column_stack([5 + 5 * j, 45 + 10 * j])
        typical = sizes.mean(axis=1)
    elif plan.scenario == "B3-inferred":
        # The cells grow, but the paper's true effects follow from an E[N] that stays at B2's 27.5.
        sizes = np.column_stack([5 + 5 * j, 50 + 10 * j])

    def effect(x1: Any, x2: Any, j: Any, n: Any, d: Any) -> Any:
        # The paper's sin(pi X1) terms vanish, X1 being 0 or 1.
        by_size = _size_term(n, typical[j - 1])
        if plan.scenario == "B1":
            base = 1 + np.log1p(x1 + 2 * x2**2)
        elif plan.scenario == "B2":
            base = 1 + 0.5 * np.log1p(x1 + x2**2) + by_size
        elif plan.scenario == "B2-inferred":
            # The formula of the paper's appendix on the size tests, at delta = 1/3.
            base = 0.5 + np.log1p(x1 / 3 + x2**2) + by_size / 3
        else:
            base = 0.1 + j**2 / last * np.log1p(0.5 * x1 + 0.2 * x2**2) + by_size / 2
        return base + plan.informative * by_size

    def control(x1: Any, x2: Any, j: Any) -> Any:
        return 0.05 + 0.2 * (j - 1) / max(last - 1, 1) + j * x1 + j / last * x2**2

    return Outcomes(sizes, 0.1, 0.1, control, effect, 0.3, 0.3, 0.0, LOGISTIC_VARIANCE)
