"""`fit`, the documented entry point. It only gathers arguments and passes on warnings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

from lcrt_std.errors import pass_on
from lcrt_std.families import FamilyName, Scale
from lcrt_std.options import Arguments, Returned, checks_options
from lcrt_std.pipeline.analysis import analyse
from lcrt_std.pipeline.summaries import with_inherited_options
from lcrt_std.results.result import Result
from lcrt_std.spec import Correlation, Level, Marginal, OutcomeIs, Refits, Spec, VCate


def takes_summaries(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Lets a summary supply the options that are not given. Only out here can those be told from the defaults."""

    @functools.wraps(function)
    def call(data: Any, formula: str, **options: Any) -> Returned:
        data, options = with_inherited_options(data, options)
        return cast(Any, function)(data, formula, **options)

    return cast(Callable[Arguments, Returned], call)


@checks_options
@takes_summaries
def fit(
    data: Any,
    formula: str,
    *,
    cluster: str = "cluster",
    period: str | None = "period",
    treatment: str = "trt",
    subject: str | None = None,
    family: FamilyName = "gaussian",
    scale: Scale = "difference",
    corstr: Correlation = "independence",
    level: Level = "individual",
    implementation: str | int | None = None,
    fit_implementation: bool = False,
    trials: str | None = None,
    outcome_is: OutcomeIs = "total",
    person_time: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    probability: str | None = None,
    by_exposure: bool = False,
    sequence: str | None = None,
    subgroup: str | None = None,
    v_cate: VCate = "cell",
    imputation: str | None = None,
    treated: Any = None,
    event: Any = None,
    period_order: Sequence[Any] | None = None,
    model: Any = None,
    reml: bool = True,
    marginal: Marginal = "closed_form",
    comparators: bool = False,
    refits: Refits = "auto",
    aggregates_only: bool = False,
    confidence: float = 0.95,
) -> Result:
    """Estimate the four estimands by model-robust standardization, with a leave-one-cluster-out jackknife.

    Args:
        data: A path or glob, `read(...)`, a polars, pandas, Arrow, Spark or Ibis table, a DuckDB relation,
            the result of `impute`, a list of imputed tables, or a miceforest kernel. Or a summary, a list of
            summaries, or their files; the options that are not given are then those of `summarize`.
        formula: The working model, as in R: `"y ~ 0 + factor(period) + trt + x + (1|cluster)"`.
        cluster: The column that names the cluster.
        period: The column that names the period. None is a trial with a single period.
        treatment: The column that is 1 in treated cells and 0 in control cells.
        subject: In a cohort, the person's id within the cluster.
        family: The outcome's distribution in the working model: "gaussian", "binomial" or "poisson".
        scale: How the two arms' means are compared: "difference", "log_ratio" or "log_odds_ratio".
        corstr: A GEE's working correlation: "independence", "exchangeable", "nested" or "decay", and for a cohort
            "block" or "proportional_decay".
        level: "cell" fits the working model to cell means.
        implementation: A 0/1 column marking implementation cells, or how many periods after a switch are.
        fit_implementation: True keeps implementation cells in the working model's fit.
        trials: A column of how many people each row stands for.
        outcome_is: With `trials`, whether the outcome is those people's "total", or their "mean" or proportion.
        person_time: A column of each row's time at risk. The outcome counts events, and the effects are on rates.
        weights: A column of individual weights, which adds the estimand "w-ATE".
        strata: A column of the strata, or matched pairs, within which clusters were randomized.
        probability: In place of `strata`, a column of the chance that the cluster is treated in that period.
        by_exposure: True adds the effect at each time since the switch. `exposure_time()` in the formula implies it.
        sequence: A column naming each cluster's sequence, needed only if absent cells hide the switch.
        subgroup: A column for each of whose values the analysis is repeated; see `Result.subgroups`.
        v_cate: With absent cells, whether each "cell" or each "period" has equal weight in v-cATE.
        imputation: The column that numbers stacked imputed data sets; 0 is the original.
        treated: The value that means treated, if the treatment is not coded 0/1.
        event: The value that means an event, if a binary outcome is not coded 0/1.
        period_order: The periods, earliest first, if their names do not tell.
        model: Your own `WorkingModel`, or an object with `fit` and `predict`. It is refitted on rows.
        reml: False fits a linear mixed model by maximum likelihood.
        marginal: "gauss_hermite" integrates a generalized mixed model's mean numerically.
        comparators: True adds the estimators "coef", "ancova1" and "ancova3".
        refits: "exact" never takes a shortcut in the jackknife; "expansion" takes every one.
        aggregates_only: True guarantees that only sums and counts leave the engine, and refuses a model that
            would need rows.
        confidence: The intervals' level.

    Returns:
        A `Result`, which prints as a summary and gives the tables, plots and report.

    Raises:
        LcrtError: A subclass of it, for any bad input.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2 + (1|cluster)")
        >>> row = result.tidy().filter(estimand="h-iATE", estimator="adjusted").row(0, named=True)
        >>> print("{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**row))
        0.39 (-0.20 to 0.98)
    """
    spec = Spec(
        formula,
        cluster=cluster,
        period=period,
        treatment=treatment,
        subject=subject,
        family=family,
        scale=scale,
        corstr=corstr,
        level=level,
        implementation=implementation,
        fit_implementation=fit_implementation,
        trials=trials,
        outcome_is=outcome_is,
        person_time=person_time,
        weights=weights,
        strata=strata,
        probability=probability,
        by_exposure=by_exposure,
        sequence=sequence,
        subgroup=subgroup,
        v_cate=v_cate,
        imputation=imputation,
        treated=treated,
        event=event,
        period_order=period_order,
        reml=reml,
        marginal=marginal,
        comparators=comparators,
        refits=refits,
        aggregates_only=aggregates_only,
        confidence=confidence,
    )
    result = analyse(data, spec, model)
    pass_on(result.warnings)
    return result
