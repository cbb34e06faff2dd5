"""The analysis a user asked for, checked before any data is read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from lcrt_std.errors import OptionError, suggestion
from lcrt_std.families import FAMILIES, Family, FamilyName, Scale

ESTIMANDS = ("h-iATE", "h-cATE", "v-iATE", "v-cATE")
WEIGHTED_ESTIMAND = "w-ATE"

Correlation = Literal["independence", "exchangeable", "nested", "decay", "block", "proportional_decay"]
Level = Literal["individual", "cell"]
OutcomeIs = Literal["total", "mean"]
VCate = Literal["cell", "period"]
Marginal = Literal["closed_form", "gauss_hermite"]
Refits = Literal["auto", "exact", "expansion"]
Estimand = Literal["h-iATE", "h-cATE", "v-iATE", "v-cATE", "w-ATE"]

CHOICES: dict[str, tuple[str, ...]] = {
    "family": get_args(FamilyName),
    "scale": get_args(Scale),
    "corstr": get_args(Correlation),
    "level": get_args(Level),
    "outcome_is": get_args(OutcomeIs),
    "v_cate": get_args(VCate),
    "marginal": get_args(Marginal),
    "refits": get_args(Refits),
}


def require_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(f"{option}={value!r} is not one of {', '.join(choices)}.{suggestion(str(value), choices)}")


def require_count(option: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{option}={value!r} must be a whole number, at least {least}.")


@dataclass(frozen=True)
class Spec:
    """The arguments of `lcrt_std.fit`, which documents them."""

    formula: str
    cluster: str = "cluster"
    period: str | None = "period"
    treatment: str = "trt"
    subject: str | None = None
    family: FamilyName = "gaussian"
    scale: Scale = "difference"
    corstr: Correlation = "independence"
    level: Level = "individual"
    implementation: str | int | None = None
    trials: str | None = None
    v_cate: VCate = "cell"
    imputation: str | None = None
    weights: str | None = None
    treated: Any = None
    event: Any = None
    period_order: Sequence[Any] | None = None
    fit_implementation: bool = False
    reml: bool = True
    marginal: Marginal = "closed_form"
    comparators: bool = False
    refits: Refits = "auto"
    confidence: float = 0.95
    outcome_is: OutcomeIs = "total"
    aggregates_only: bool = False
    person_time: str | None = None
    strata: str | None = None
    probability: str | None = None
    sequence: str | None = None
    by_exposure: bool = False
    subgroup: str | None = None

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            require_choice(option, getattr(self, option), choices)
        if not isinstance(self.formula, str):
            raise OptionError(f"The formula must be text such as 'y ~ trt', not {self.formula!r}.")
        for option in ("fit_implementation", "reml", "comparators", "aggregates_only", "by_exposure"):
            if not isinstance(getattr(self, option), bool):
                raise OptionError(f"{option}={getattr(self, option)!r} must be True or False.")
        if self.implementation is not None and not isinstance(self.implementation, str):
            require_count("implementation", self.implementation, 0)
        if not isinstance(self.confidence, float) or not 0 < self.confidence < 1:
            raise OptionError(f"confidence={self.confidence!r} must lie between 0 and 1, such as 0.95.")
        if self.period_order is not None:
            if isinstance(self.period_order, str):
                raise OptionError("period_order must be a list of periods, earliest first.")
            object.__setattr__(self, "period_order", tuple(self.period_order))
        if self.subject and self.trials:
            raise OptionError("subject= needs one row per person and period, so it cannot go with trials=.")
        if self.outcome_is == "mean" and not self.trials:
            raise OptionError("outcome_is='mean' needs trials=, the column of how many people each mean is of.")
        if self.event is not None and not self.distribution.is_binary:
            raise OptionError("event= codes a binary outcome; add family='binomial'.")
        self._check_roles()
        self._check_design()

    def _check_design(self) -> None:
        if self.person_time and self.trials:
            raise OptionError("person_time= takes the place of trials=. Give only the rows' total time.")
        if self.person_time and (self.distribution.is_binary or self.scale == "log_odds_ratio"):
            raise OptionError(
                "With person_time= the outcome is a rate, which is no risk and has no odds. Use family='poisson', "
                "with scale='log_ratio' or 'difference'."
            )
        if self.strata and self.probability:
            raise OptionError("strata= and probability= both give the chance of treatment. Use one of them.")
        others = self.allocation | ({} if self.subgroup is None else {"subgroup": self.subgroup})
        for role, column in others.items():
            if not isinstance(column, str):
                raise OptionError(f"{role}={column!r} must be the name of a column.")
            if column == self.treatment and role != "sequence":
                raise OptionError(f"Column {column!r} is given as both treatment and {role}.")

    def _check_roles(self) -> None:
        seen: dict[str, str] = {}
        for role, column in self.roles.items():
            if not isinstance(column, str):
                raise OptionError(f"{role}={column!r} must be the name of a column.")
            if column in seen and not (role == "weights" and column == self.size):
                raise OptionError(f"Column {column!r} is given as both {seen[column]} and {role}.")
            seen[column] = role

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family]

    @property
    def roles(self) -> dict[str, str]:
        """The columns named by arguments, keyed by argument."""
        optional = ("period", "subject", "trials", "person_time", "weights", "imputation")
        named = {"cluster": self.cluster, "treatment": self.treatment}
        named |= {role: getattr(self, role) for role in optional if getattr(self, role) is not None}
        if isinstance(self.implementation, str):
            named["implementation"] = self.implementation
        return named

    @property
    def allocation(self) -> dict[str, str]:
        """The columns that describe the randomization, keyed by argument. They may have another role too."""
        given = {"strata": self.strata, "probability": self.probability, "sequence": self.sequence}
        return {role: column for role, column in given.items() if column is not None}

    @property
    def size(self) -> str | None:
        """The column of the people, or the time, that a row stands for."""
        return self.trials or self.person_time

    @property
    def estimands(self) -> tuple[str, ...]:
        return (*ESTIMANDS, WEIGHTED_ESTIMAND) if self.weights else ESTIMANDS

    @classmethod
    def from_options(cls, formula: str, options: dict[str, Any]) -> "Spec":
        known = [field.name for field in fields(cls)]
        for option in options:
            if option not in known:
                raise OptionError(f"Unknown option {option!r}.{suggestion(option, known)}")
        return cls(formula, **options)
