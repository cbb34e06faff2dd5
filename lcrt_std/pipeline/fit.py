"""The documented entry points. They only gather arguments and pass on warnings."""

from typing import Any

from lcrt_std.errors import pass_on
from lcrt_std.pipeline.analysis import analyse
from lcrt_std.results.result import Result
from lcrt_std.spec import Spec


def fit(
    data: Any,
    formula: str,
    *,
    cluster: str = "cluster",
    period: str | None = "period",
    treatment: str = "trt",
    subject: str | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    corstr: str = "independence",
    level: str = "individual",
    implementation: str | int | None = None,
    trials: str | None = None,
    v_cate: str = "cell",
    imputation: str | None = None,
    model: Any = None,
    **options: Any,
) -> Result:
    """Estimate the four estimands by model-robust standardization, with a leave-one-cluster-out jackknife.

    Args:
        data: A path or glob, `read(...)`, a polars, pandas, Arrow, Spark or Ibis table, a DuckDB relation,
            the result of `impute`, a list of imputed tables, or a miceforest kernel.
        formula: The working model, as in R: `"y ~ 0 + factor(period) + trt + x + (1|cluster)"`.
        cluster, period, treatment: Column names. `period=None` is a trial with a single period.
        subject: In a cohort, the person's id within the cluster.
        family: "gaussian", "binomial" or "poisson".
        scale: "difference", "log_ratio" or "log_odds_ratio".
        corstr: A GEE's correlation: "independence", "exchangeable", "nested", "decay", and in a cohort
            "block" or "proportional_decay".
        level: "cell" fits the working model to cell means.
        implementation: A 0/1 column marking implementation cells, or how many periods after a switch are.
        trials: A column of how many people each row stands for; the outcome is then their sum.
        v_cate: With absent cells, whether each "cell" or each "period" has equal weight in v-cATE.
        imputation: The column that numbers stacked imputed data sets; 0 is the original.
        model: Your own `WorkingModel`, or an object with `fit` and `predict`. It is refitted on rows.

    Keyword Args:
        weights: A column of individual weights, which adds the estimand "w-ATE".
        outcome_is: With `trials`, "mean" says that the outcome is the row's mean or proportion, not its "total".
        aggregates_only: True guarantees that only sums and counts leave the engine, and refuses a model that
            would need rows.
        treated, event: The value that means treated, or an event, in a column not coded 0/1.
        period_order: The periods, earliest first, if their names do not tell.
        fit_implementation: True keeps implementation cells in the working model's fit.
        reml: False fits a linear mixed model by maximum likelihood.
        marginal: "gauss_hermite" integrates a generalized mixed model's mean numerically.
        comparators: True adds the estimators "coef", "ancova1" and "ancova3".
        refits: "exact" never takes a shortcut in the jackknife; "expansion" takes every one.
        confidence: The intervals' level, 0.95 by default.

    Raises:
        LcrtError: A subclass of it, for any bad input.
    """
    options |= {"cluster": cluster, "period": period, "treatment": treatment, "subject": subject}
    options |= {"family": family, "scale": scale, "corstr": corstr, "level": level, "trials": trials}
    options |= {"implementation": implementation, "v_cate": v_cate, "imputation": imputation}
    result = analyse(data, Spec.from_options(formula, options), model)
    pass_on(result.warnings)
    return result
