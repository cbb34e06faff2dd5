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

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            require_choice(option, getattr(self, option), choices)
        if not isinstance(self.formula, str):
            raise OptionError(f"The formula must be text such as 'y ~ trt', not {self.formula!r}.")
        for option in ("fit_implementation", "reml", "comparators", "aggregates_only"):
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

    def _check_roles(self) -> None:
        seen: dict[str, str] = {}
        for role, column in self.roles.items():
            if not isinstance(column, str):
                raise OptionError(f"{role}={column!r} must be the name of a column.")
            if column in seen and {role, seen[column]} != {"trials", "weights"}:
                raise OptionError(f"Column {column!r} is given as both {seen[column]} and {role}.")
            seen[column] = role

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family]

    @property
    def roles(self) -> dict[str, str]:
        """The columns named by arguments, keyed by argument."""
        optional = ("period", "subject", "trials", "weights", "imputation")
        named = {"cluster": self.cluster, "treatment": self.treatment}
        named |= {role: getattr(self, role) for role in optional if getattr(self, role) is not None}
        if isinstance(self.implementation, str):
            named["implementation"] = self.implementation
        return named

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
