"""The "multilevel" imputer: one long chain over Bayesian mixed models, one for each incomplete variable."""

from collections.abc import Iterator

import numpy as np

from lcrt_std.common.progress import progress
from lcrt_std.imputation.conditional import Conditional, nesting_at, nesting_of, normal_noise
from lcrt_std.imputation.diagnostics import Trace
from lcrt_std.imputation.predictors import Predictors
from lcrt_std.imputation.variables import ModelledColumn

STEPS_PER_SWEEP = 4
# The burn-in, in units of the distance between two imputations.
BURN_IN = 4
# A covariate this closely correlated with a variable's first visit is taken for a copy of it.
COPY = 0.999


def imputations(
    predictors: Predictors, count: int, iterations: int, rng: np.random.Generator, trace: Trace
) -> Iterator[None]:
    """Pauses `count` times, each with a new imputation in the variables."""
    incomplete = [variable for variable in predictors.variables if variable.incomplete]
    models = [_models(variable, predictors) for variable in incomplete]
    sweeps = range(1 - BURN_IN * iterations, count * iterations + 1)
    with progress("Imputing", len(sweeps)) as advance:
        for sweep in sweeps:
            for variable, own in zip(incomplete, models):
                if sweep == sweeps[0] or predictors.changes(variable):
                    columns = predictors.of(variable)
                    for model in own:
                        model.set_predictors(columns if model.units is None else columns[model.units])
                for model in own:
                    model.advance(STEPS_PER_SWEEP, rng)
                    model.impute(lambda sampler: normal_noise(sampler, rng), rng)
                if sweep > 0:
                    sds = {f"{name} sd": s.chain.sd[name] for s in own[0].samplers[:1] for name in s.units.random}
                    trace.record(variable, 1, sweep, sds)
            advance(1)
            if sweep > 0 and sweep % iterations == 0:
                yield


def _models(variable: ModelledColumn, predictors: Predictors) -> list[Conditional]:
    """One model, unless a covariate is the variable's own baseline value.

    That visit then has no residual, which would distort every variance, so it is modelled apart.
    """
    visits = predictors.visits
    if visits.person is not None and variable.level == "row":
        first = visits.period == 0
        parts = [np.flatnonzero(~first), np.flatnonzero(first)]
        if not any(variable.missing[rows].all() for rows in parts):
            seen = first & ~variable.missing
            for other in (other for other in predictors.variables if other.level == "person"):
                known = seen & ~other.by_row(other.missing)
                own, copy = variable.values[known], other.by_row(other.values)[known]
                if len(own) > 2 and np.ptp(own) and np.ptp(copy) and abs(np.corrcoef(own, copy)[0, 1]) > COPY:
                    lacking = [rows for rows in parts if variable.missing[rows].any()]
                    return [Conditional(variable, nesting_at(rows, visits), rows) for rows in lacking]
    return [Conditional(variable, nesting_of(variable, visits, person_effect=True))]
