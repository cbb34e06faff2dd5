"""Power of a planned trial, by simulating and analysing it many times."""

from statistics import fmean
from typing import Any, Unpack

import numpy as np
import polars as pl

from lcrt_std.common.progress import progress
from lcrt_std.errors import DataError, LimitError, ModelError, OptionError, listing, pass_on
from lcrt_std.options import ModelOptions, PlainEstimand, checks_options
from lcrt_std.pipeline.analysis import analyse
from lcrt_std.results.result import Result
from lcrt_std.spec import ESTIMANDS, Spec, require_choice, require_count
from lcrt_std.studies.simulation.generate import draw
from lcrt_std.studies.simulation.scenarios import Plan, Scenario, SimulationOptions
from lcrt_std.studies.simulation.truth import exposure_times, truth_of

FORMULA = "y ~ factor(period) + trt + x1 + x2"


class PowerOptions(SimulationOptions, ModelOptions):
    """What `power` hands on to `simulate` and to `fit`."""


def require_probability(option: str, value: object, usual: float) -> None:
    if not isinstance(value, float) or not 0 < value < 1:
        raise OptionError(f"{option}={value!r} must lie between 0 and 1, such as {usual}.")


@checks_options
def power(
    formula: str = FORMULA,
    *,
    scenario: Scenario | None = None,
    estimand: PlainEstimand | None = None,
    alpha: float = 0.05,
    simulations: int = 500,
    seed: int | None = None,
    model: Any = None,
    **options: Unpack[PowerOptions],
) -> pl.DataFrame:
    """Estimate power as the share of simulated trials whose two-sided test rejects.

    A trial that cannot be analysed counts as not rejecting. With dropout the complete cases are analysed, and with
    strata each trial is fitted with `strata="stratum"`.

    Args:
        formula: The working model, on the columns that `simulate` makes.
        scenario: One of the paper's scenarios, as for `simulate`.
        estimand: The estimand to report. By default all four are.
        alpha: The level of the test.
        simulations: The number of trials. With 500, the Monte Carlo error of the power is at most 0.022.
        seed: The same seed gives the same trials.
        model: A working model of your own, as for `fit`.
        **options: The arguments of `simulate`, and the model options of `fit`, such as `scale` and `corstr`.

    Returns:
        A polars frame with a row for each estimand and estimator, and the columns `true_effect`, `power`, `mc_error`,
        `mean_estimate`, `mean_se`, `coverage`, `simulations` and `failed`. An analysis by exposure time adds the column
        `exposure`, which is "overall", "1", "2", ... or "average".

    Raises:
        LcrtError: A subclass of it, for any bad input.

    Examples:
        >>> import lcrt_std
        >>> table = lcrt_std.power(clusters=12, periods=4, size=20, estimand="h-iATE", simulations=10, seed=1)
        >>> [(name, round(share, 2)) for name, share in table.select("estimator", "power").rows()]
        [('unadjusted', 0.7), ('adjusted', 0.7)]
    """
    require_count("simulations", simulations, 1)
    require_count("seed", seed or 0, 0)
    require_choice("estimand", estimand or ESTIMANDS[0], ESTIMANDS)
    require_probability("alpha", alpha, 0.05)
    chosen: dict[str, Any] = {name: value for name, value in options.items() if name in ModelOptions.__annotations__}
    plan = Plan.from_arguments(scenario, options)
    columns = {"subject": plan.cohort, "implementation": plan.implementation}
    chosen |= {name: name for name, is_used in columns.items() if is_used}
    spec = Spec(formula, family=plan.family, strata="stratum" if plan.strata else None, confidence=1 - alpha, **chosen)
    truths = {"overall": truth_of(plan, spec.scale)}

    tables, errors, troubled = [], [], 0
    with progress("Simulated trials", simulations) as advance:
        for rng in np.random.default_rng(seed).spawn(simulations):
            try:
                result = analyse(draw(plan, rng), spec, model)
                tables.append(_estimates(result))
                record = result.working_model.convergence
                troubled += bool(record.failed or record.separated)
            except LimitError:
                raise
            except (DataError, ModelError) as error:
                errors.append(error)
                if not tables and len(errors) == min(simulations, 20):
                    raise
            advance(1)
    if errors:
        pass_on([f"{len(errors)} trial(s) could not be analysed and count as not rejecting: {errors[0]}"])
    if troubled:
        pass_on([f"The working model did not converge, or was separated, in {troubled} trial(s)."])
    estimates = pl.concat(tables)
    if by_exposure := estimates["exposure"].n_unique() > 1:
        by_time = {str(time): truth_of(plan, spec.scale, time) for time in exposure_times(plan)}
        average = {name: fmean(truth[name] for truth in by_time.values()) for name in ESTIMANDS}
        truths |= by_time | {"average": average}
    if lacking := estimates.filter(pl.col("se").is_null())["exposure"].unique(maintain_order=True).to_list():
        pass_on([f"Some trials have no standard error at exposure {listing(lacking)}, and count as not rejecting."])
    true_effects = [truths[time][name] for time, name in estimates.select("exposure", "estimand").iter_rows()]
    share = (pl.col("p_value") < alpha).sum() / simulations
    table = (
        estimates.with_columns(true_effect=pl.Series(true_effects))
        .group_by("estimand", "estimator", *["exposure"] * by_exposure, "true_effect", maintain_order=True)
        .agg(
            power=share,
            mc_error=(share * (1 - share) / simulations).sqrt(),
            mean_estimate=pl.col("estimate").mean(),
            mean_se=pl.col("se").mean(),
            coverage=pl.col("true_effect").is_between("lower", "upper").mean(),
            simulations=pl.lit(simulations),
            failed=simulations - pl.col("se").count(),
        )
    )
    return table.filter(estimand=estimand) if estimand else table


def _estimates(result: Result) -> pl.DataFrame:
    tables = [result.tidy().with_columns(exposure=pl.lit("overall"))]
    if result.spec.by_exposure:
        tables.append(result.exposure_effects().cast({"exposure": pl.String}))
        first = result.exposure_effects()["exposure"][0]
        tables.append(result.exposure_average(first).with_columns(exposure=pl.lit("average")))
    return pl.concat(tables, how="diagonal")
