"""One long Gibbs chain over the outcome's model and those of the incomplete covariates."""

from collections.abc import Iterator

import numpy as np

from lcrt_std.common.progress import progress
from lcrt_std.imputation.diagnostics import Trace
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.imputation.rows.covariates import CovariateModel
from lcrt_std.imputation.rows.outcome import OutcomeModel
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.sampler.gibbs import sweeps


def run_chain(
    outcome: OutcomeModel,
    covariates: list[CovariateModel],
    task: ImputationSpec,
    rng: np.random.Generator,
    trace: Trace,
) -> Iterator[None]:
    """Pauses `m` times, each with a new imputation in the variables."""
    # A cell's or a cluster's value is drawn with the effects integrated out, which leaves them stale for the others.
    covariates = sorted(covariates, key=lambda model: model.variable.level in ("cell", "cluster"))
    numbers = sweeps(task.m, task.iterations)
    outcome.sampler.sweep(rng)
    with progress("Imputing", len(numbers)) as advance:
        for sweep in numbers:
            is_kept = sweep > 0 and sweep % task.iterations == 0
            use_forest = is_kept and task.imputer == "miceforest"
            for model in covariates:
                model.sweep(outcome, use_forest, rng)
            if covariates:
                outcome.refresh()
            outcome.sampler.sweep(rng)
            if sweep > 0 and outcome.outcome.incomplete:
                outcome.impute(use_forest, rng)
                trace.record(outcome.outcome.name, sweep, _summary(outcome.outcome) | outcome.sampler.deviations())
            for model in covariates if sweep > 0 else ():
                deviations = model.samplers[0].deviations() if model.samplers else {}
                trace.record(model.variable.name, sweep, _summary(model.variable) | deviations)
            advance(1)
            if is_kept:
                yield


def _summary(variable: ModelledColumn) -> dict[str, float]:
    imputed = variable.values[variable.missing]
    if variable.kind == "categorical":
        return {"commonest level's share": (imputed == variable.levels[0]).mean()}
    return {"mean": imputed.mean()} if variable.kind == "binary" else {"mean": imputed.mean(), "sd": imputed.std()}
