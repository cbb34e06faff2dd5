"""`impute`, the documented entry point. It checks the arguments and hands the work to an imputer."""

import secrets
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any, Unpack

import numpy as np

from lcrt_std.errors import FormulaError, ModelError, Notes, OptionError, pass_on
from lcrt_std.families import FamilyName
from lcrt_std.formula.implied import analysed, with_time_offset
from lcrt_std.formula.syntax import column_names
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation.imputed import ImputedData
from lcrt_std.imputation.request import AfterDropout, ImputationSpec, Imputer
from lcrt_std.imputation.storage import holds_imputations
from lcrt_std.options import FurtherOptions, checks_options
from lcrt_std.sources.files import Source
from lcrt_std.spec import Spec


@checks_options
def impute(
    data: Any,
    formula: str,
    *,
    cluster: str = "cluster",
    period: str | None = "period",
    treatment: str = "trt",
    subject: str | None = None,
    family: FamilyName = "gaussian",
    m: int = 20,
    seed: int | None = None,
    imputer: Imputer = "miceforest",
    auxiliary: Sequence[str] | str = (),
    closed: bool = False,
    until: str | None = None,
    after_dropout: AfterDropout = "at_random",
    jump_if: str | None = None,
    iterations: int = 5,
    keep: Sequence[str] | str | None = None,
    model: Any = None,
    **options: Unpack[FurtherOptions],
) -> ImputedData:
    """Impute the missing outcomes and covariates of a trial `m` times, by default as missing at random.

    Args:
        data: The incomplete trial, as a file or table that `fit` reads.
        formula: The richest working model that you will fit. The imputation model includes its terms.
        cluster: The column that names the cluster.
        period: The column that names the period. None is a trial with a single period.
        treatment: The column that is 1 in treated cells and 0 in control cells.
        subject: In a cohort, the person's id within the cluster. A visit without a row is then a missed visit.
        family: The outcome's distribution: "gaussian", "binomial" or "poisson".
        m: The number of imputations.
        seed: The same seed gives the same imputations, whatever the order of the rows or the engine.
        imputer: "multilevel" is a Bayesian mixed model, and "miceforest" adds random forests to it. "summaries"
            imputes a cohort's continuous outcome from sums, so that no row leaves the engine.
        auxiliary: Columns outside the formula that help to predict missing values. They are imputed too.
        closed: True says that everyone was enrolled from the start, so visits before a person's first row
            are imputed as well.
        until: A column of each person's last period alive, missing for those alive at the end. Nothing is
            imputed after it.
        after_dropout: "jump_to_reference" takes the treatment's effect off the treated visits that follow a
            person's last observed one.
        jump_if: A 0/1 column that marks the people who jump to reference. By default everyone does.
        iterations: Sweeps of the chain between two imputations.
        keep: Other columns to carry along for later analyses; by default all.
        model: It is accepted so that `fit` and `impute` can share their options, and is not used.
        **options: Any other option of `fit`. Those that only concern the working model change nothing here.

    Returns:
        An `ImputedData`. Pass it to `fit` for a pooled result.

    Raises:
        LcrtError: A subclass of it, for any bad input.

    Examples:
        >>> import lcrt_std
        >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
        >>> formula = "y ~ factor(period) + trt + x2"
        >>> imputed = lcrt_std.impute(cohort, formula, subject="subject", m=3, seed=1, imputer="multilevel")
        >>> lcrt_std.fit(imputed, formula, subject="subject").imputations
        3
    """
    from lcrt_std.imputation.rows.run import impute_rows
    from lcrt_std.imputation.sums.run import impute_sums

    named = {"cluster": cluster, "period": period, "treatment": treatment, "subject": subject, "family": family}
    parsed, spec = analysed(Spec.from_options(formula, {**named, **options}))
    task = ImputationSpec(
        analysis=spec,
        m=m,
        seed=secrets.randbits(31) if seed is None else seed,
        imputer=imputer,
        auxiliary=_names("auxiliary", auxiliary),
        closed=closed,
        iterations=iterations,
        keep=None if keep is None else _names("keep", keep),
        until=until,
        after_dropout=after_dropout,
        jump_if=jump_if,
    )
    path = data.path if isinstance(data, Source) else data
    is_saved = isinstance(path, str | PathLike) and holds_imputations(path)
    if task.analysis.imputation or isinstance(data, ImputedData) or is_saved:
        raise OptionError("These data are imputed already. Pass them to fit, or impute the incomplete table.")
    notes, parsed = Notes(), with_time_offset(parsed, spec) if spec.person_time else parsed
    run = impute_sums if imputer == "summaries" else impute_rows
    try:
        imputations = run(data, parsed, _modelled(parsed, task), task, notes)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The imputation model could not be fitted; one variable may determine another exactly. Leave one out."
        ) from error
    pass_on(notes.warnings)
    return ImputedData(imputations)


def _names(option: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if given is not None and not all(isinstance(name, str) for name in names):
        raise OptionError(f"{option}={given!r} must be a list of column names.")
    return [] if given is None else names


def _modelled(formula: Formula, task: ImputationSpec) -> list[str]:
    """The columns of the imputation model, the outcome first."""
    spec = task.analysis
    for term in formula.random:
        if not spec.subject and (others := term.group - {spec.cluster, spec.period, spec.treatment}):
            raise OptionError(f"{term.text} follows people over time; pass subject={min(others)!r} as well.")
    names = dict.fromkeys([*formula.columns, *sorted(task.auxiliary), *filter(None, (spec.weights, spec.subgroup))])
    modelled = [name for name in names if name not in (spec.cluster, spec.period, spec.treatment, spec.subject)]
    if not modelled or modelled[0] not in column_names(formula.response):
        raise FormulaError(f"The outcome {formula.response} is a column of the design; name the measured outcome.")
    if task.until in modelled:
        raise OptionError(
            f"Column {task.until!r} is missing for those alive at the end, so it cannot be a covariate too. until= "
            "already lets it inform the imputations."
        )
    return modelled
