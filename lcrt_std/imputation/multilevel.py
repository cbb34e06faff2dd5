"""The "multilevel" imputer: one long chain over Bayesian mixed models, one for each incomplete variable."""

from collections.abc import Iterator

import numpy as np

from lcrt_std.imputation.conditional import Conditional, nesting_of, normal_noise
from lcrt_std.imputation.diagnostics import Trace
from lcrt_std.imputation.predictors import Predictors
from lcrt_std.progress import progress

STEPS_PER_SWEEP = 4
# The burn-in, in units of the distance between two imputations.
BURN_IN = 4


def imputations(
    predictors: Predictors, count: int, iterations: int, rng: np.random.Generator, trace: Trace
) -> Iterator[None]:
    """Pauses `count` times, each with a new imputation in the variables."""
    incomplete = [variable for variable in predictors.variables if variable.incomplete]
    models = [Conditional(v, nesting_of(v, predictors.visits, person_effect=True)) for v in incomplete]
    sweeps = range(1 - BURN_IN * iterations, count * iterations + 1)
    with progress("Imputing", len(sweeps)) as advance:
        for sweep in sweeps:
            for model in models:
                if sweep == sweeps[0] or predictors.changes(model.variable):
                    model.set_predictors(predictors.of(model.variable))
                model.advance(STEPS_PER_SWEEP, rng)
                model.impute(lambda sampler: normal_noise(sampler, rng), rng)
                if sweep > 0:
                    sds = {f"{name} sd": s.sd[name] for s in model.samplers[:1] for name in s.free}
                    trace.record(model.variable, 1, sweep, sds)
            advance(1)
            if sweep > 0 and sweep % iterations == 0:
                yield
