"""The options that public functions hand on to `fit`, as types, and the refusal of an option that is unknown."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, ParamSpec, TypedDict, TypeVar, get_args

from lcrt_std.errors import OptionError, suggestion
from lcrt_std.families import FamilyName, Scale
from lcrt_std.spec import Correlation, Level, Marginal, OutcomeIs, Refits, VCate

# The estimands that need no column of weights.
PlainEstimand = Literal["h-iATE", "h-cATE", "v-iATE", "v-cATE"]

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class ModelOptions(TypedDict, total=False):
    """The options of `fit` that say nothing about the table, and so suit a simulated one too."""

    scale: Scale
    corstr: Correlation
    level: Level
    fit_implementation: bool
    reml: bool
    marginal: Marginal
    comparators: bool
    refits: Refits
    by_exposure: bool


class _TableOptions(ModelOptions, total=False):
    implementation: str | int | None
    trials: str | None
    v_cate: VCate
    imputation: str | None
    weights: str | None
    treated: Any
    event: Any
    period_order: Sequence[Any] | None
    confidence: float
    outcome_is: OutcomeIs
    aggregates_only: bool
    person_time: str | None
    probability: str | None
    subgroup: str | None


class FurtherOptions(_TableOptions, total=False):
    """The options of `fit`, for a function that names cluster, period, treatment, subject and family itself."""

    strata: str | None
    sequence: str | None


class AnalysisOptions(_TableOptions, total=False):
    """The options of `fit`, for a function that names strata and sequence itself."""

    cluster: str
    period: str | None
    treatment: str
    subject: str | None
    family: FamilyName


class FitOptions(FurtherOptions, AnalysisOptions):
    """Every field of `Spec` but the formula."""


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for option in given:
        if option not in known:
            raise OptionError(f"Unknown option {option!r}.{suggestion(option, known)}")


def option_names(function: Callable[..., Any]) -> list[str]:
    """The arguments in a signature, with the keys of its `**options: Unpack[...]`."""
    names: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (handed_on,) = get_args(parameter.annotation)
            names += handed_on.__annotations__
        elif name != "self":
            names.append(name)
    return names


def checks_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make an unknown keyword an OptionError that suggests the nearest, in place of Python's TypeError."""
    known = option_names(function)

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        refuse_unknown(options, known)
        return function(*arguments, **options)

    return checked
