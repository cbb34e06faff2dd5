"""How far the missing outcomes must depart from "missing at random" to change a conclusion."""

import itertools
from collections.abc import Iterable
from os import PathLike
from typing import Any, Unpack

import numpy as np
import polars as pl

from lcrt_std.common.progress import progress
from lcrt_std.errors import DataError, OptionError, pass_on
from lcrt_std.formula.syntax import column_names
from lcrt_std.formula.terms import parse_formula
from lcrt_std.imputation.imputations import Imputations
from lcrt_std.imputation.imputed import ImputedData, imputations_of, load_imputed
from lcrt_std.imputation.sums.completed import ImputedSums
from lcrt_std.options import FitOptions, checks_options
from lcrt_std.pipeline.analysis import analyse
from lcrt_std.spec import Spec


@checks_options
def tipping_point(
    imputed: ImputedData | str | PathLike[str],
    formula: str | None = None,
    *,
    delta_treated: Iterable[float] | float | None = None,
    delta_control: Iterable[float] | float = 0.0,
    model: Any = None,
    **options: Unpack[FitOptions],
) -> pl.DataFrame:
    """The pooled analysis under every pair of shifts of the imputed outcomes; see `ImputedData.shift`.

    Args:
        imputed: The result of `impute`, or the file it was saved to.
        formula: The working model. By default it is the one that `impute` was given.
        delta_treated: Shifts under treatment. By default nine: from -2 to 2 standard deviations of a continuous
            outcome, or from -2 to 2 on the log scale for the others.
        delta_control: Shifts under control.
        model: A working model of your own, as for `fit`.
        **options: The options of `fit`. By default they are those that `impute` was given.

    Returns:
        The two shifts, the columns of `tidy()`, `significant` (the interval excludes no effect), and `tipped`
        (significance or a significant effect's sign differs from the analysis without any shift).

    Examples:
        >>> import lcrt_std
        >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
        >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
        >>> table = lcrt_std.tipping_point(imputed, delta_treated=[0, -1])
        >>> table = table.filter(estimand="h-iATE", estimator="adjusted")
        >>> [(shift, round(estimate, 2)) for shift, estimate in table.select("delta_treated", "estimate").rows()]
        [(0.0, 0.24), (-1.0, -0.04)]
    """
    imputed = load_imputed(imputed) if isinstance(imputed, str | PathLike) else imputed
    if not isinstance(imputed, ImputedData):
        raise OptionError(f"tipping_point needs the result of lcrt_std.impute, not a {type(imputed).__name__}.")
    imputations = imputations_of(imputed)
    record = imputations.record
    spec = Spec.from_options(record.formula if formula is None else formula, {**record.options, **options})
    response = parse_formula(spec.formula).response
    if record.outcome not in (*column_names(response), str(response)):
        raise OptionError(f"Only the imputed outcome, {record.outcome!r}, can be shifted; impute with this formula.")
    if record.outcome not in imputations.counts:
        raise DataError(f"No value of {record.outcome!r} was imputed, so there is nothing to shift.")
    treated = _default_shifts(imputations) if delta_treated is None else _shifts("delta_treated", delta_treated)
    pairs = list(itertools.product(treated, _shifts("delta_control", delta_control)))
    tables: dict[tuple[float, float], pl.DataFrame] = {}
    messages: dict[str, None] = {}
    wanted = dict.fromkeys([(0.0, 0.0), *pairs])
    with progress("Shifting", len(wanted)) as advance:
        for pair in wanted:
            result = analyse(imputed.shift(*pair), spec, model)
            messages |= dict.fromkeys(result.warnings)
            verdict = (pl.col("lower") > 0).cast(pl.Int8) - (pl.col("upper") < 0).cast(pl.Int8)
            tables[pair] = result.tidy().with_columns(verdict=verdict)
            advance(1)
    pass_on(messages)
    keys = ["estimand", "estimator"]
    shifted = pl.concat(
        tables[pair].select(pl.lit(pair[0]).alias("delta_treated"), pl.lit(pair[1]).alias("delta_control"), pl.all())
        for pair in pairs
    )
    unshifted = tables[0.0, 0.0].select(*keys, unshifted="verdict")
    return (
        shifted.join(unshifted, on=keys, how="left", maintain_order="left")
        .with_columns(significant=pl.col("verdict") != 0, tipped=pl.col("verdict") != pl.col("unshifted"))
        .drop("verdict", "unshifted")
    )


def _default_shifts(imputations: Imputations | ImputedSums) -> list[float]:
    name = imputations.record.outcome
    step = 0.5
    if imputations.record.variables[name][0] not in ("binary", "count"):
        step = float(f"{_observed_sd(imputations) / 2:.2g}") or step
    return [float(f"{step * k:.6g}") for k in range(-4, 5)]


def _observed_sd(imputations: Imputations | ImputedSums) -> float:
    if isinstance(imputations, Imputations):
        return imputations.original[imputations.record.outcome].drop_nulls().to_numpy().std()
    count, mean, sd = np.array(imputations.record.observed).T
    return np.sqrt(np.average(sd**2 + (mean - np.average(mean, weights=count)) ** 2, weights=count))


def _shifts(option: str, given: Any) -> list[float]:
    try:
        values = np.array(list(given) if isinstance(given, Iterable) else [given], float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if isinstance(given, str) or values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise OptionError(f"{option}={given!r} must be a number or a list of numbers, such as [-1, 0, 1].")
    return list(dict.fromkeys(values.tolist()))
