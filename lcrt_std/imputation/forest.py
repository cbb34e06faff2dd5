"""The "miceforest" imputer: chained equations, visit by visit, with random forests on top of a mixed model.

A forest alone cannot extrapolate to those who left, and knows nothing of the uncertainty in a cluster's effect,
so its intervals are too short. Here a linear mixed model, drawn from its posterior, carries both. miceforest
then imputes the residual by mean matching, which adds the curves, interactions and shape that the line misses.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.common.progress import progress
from lcrt_std.imputation.conditional import Conditional, nesting_at, nesting_of, normal_noise
from lcrt_std.imputation.diagnostics import Trace
from lcrt_std.imputation.gibbs import Sampler
from lcrt_std.imputation.predictors import Predictors
from lcrt_std.imputation.variables import ModelledColumn
from lcrt_std.imputation.visits import Visits, group_means

FIRST_STEPS, LATER_STEPS = 40, 10
FEWEST_DONORS, MOST_DONORS = 60, 50_000
CANDIDATES = 10
# Donors are matched on predictions that have seen them, so smaller leaves would shrink the imputed spread.
LEAF = 30
FOREST = {
    "num_iterations": 16,
    "num_leaves": 64,
    "max_bin": 63,
    # A seed must give the same trees on any number of cores.
    "num_threads": 1,
    "force_col_wise": True,
    "deterministic": True,
}


@dataclass
class _Task:
    """One variable's model: at the `rows` of one period if it is measured repeatedly in a cohort."""

    model: Conditional
    rows: Array | None
    steps: int = FIRST_STEPS


def imputations(
    predictors: Predictors, count: int, iterations: int, rng: np.random.Generator, trace: Trace
) -> Iterator[None]:
    """Pauses `count` times, each with a new imputation in the variables."""
    visits = predictors.visits
    incomplete = [variable for variable in predictors.variables if variable.incomplete]
    tasks = [_tasks(variable, visits) for variable in incomplete]
    returns = [_has_returns(variable, visits) for variable in incomplete]
    if len(incomplete) == 1 and not returns[0]:
        iterations = 1  # One pass in order of time draws from the joint distribution.
    fixed = predictors.of(incomplete[0]) if len(incomplete) == 1 else None
    with progress("Imputing", count * iterations * sum(map(len, tasks))) as advance:
        for chain in range(1, count + 1):
            for variable in incomplete:
                variable.start(rng)
            for sweep in range(1, iterations + 1):
                # The early sweeps only have to forget the start, which the linear models do far sooner alone.
                use_forest = sweep > iterations - max(2, iterations // 2)
                for position, (variable, own, look_ahead) in enumerate(zip(incomplete, tasks, returns)):
                    # Random starting values of a close companion would hold a variable back for many sweeps.
                    unready = [v.name for v in incomplete[position + 1 :] if sweep == 1 and v.level == "row"]
                    columns = predictors.of(variable, unready) if fixed is None else fixed
                    for task in own:
                        _update(task, columns, visits, look_ahead and sweep > 1, use_forest, rng)
                        advance(1)
                    trace.record(variable, chain, sweep, {})
            yield


def _tasks(variable: ModelledColumn, visits: Visits) -> list[_Task]:
    if visits.person is not None and variable.level == "row":
        by_period = [np.flatnonzero(visits.period == period) for period in np.unique(visits.period[variable.missing])]
        if not any(variable.missing[rows].all() for rows in by_period):
            return [_Task(Conditional(variable, nesting_at(rows, visits), rows), rows) for rows in by_period]
    return [_Task(Conditional(variable, nesting_of(variable, visits, person_effect=False)), None)]


def _has_returns(variable: ModelledColumn, visits: Visits) -> bool:
    """Whether anyone has an observed value after a missing one."""
    if visits.person is None or variable.level != "row":
        return False
    return bool((variable.missing[:-1] & ~variable.missing[1:] & (np.diff(visits.person) == 0)).any())


def _update(
    task: _Task, columns: Array, visits: Visits, look_ahead: bool, use_forest: bool, rng: np.random.Generator
) -> None:
    model, rows = task.model, task.rows
    design = [visits.arm, visits.period] if model.variable.level == "row" else []
    if rows is not None and visits.person is not None:
        history = _other_visits(model.variable, visits, visits.person, rows, look_ahead)
        columns, design = np.column_stack([columns[rows], *history]), [visits.arm[rows]]
    model.set_predictors(columns)
    model.advance(task.steps, rng)
    task.steps = LATER_STEPS
    if use_forest:
        model.impute(lambda sampler: _forest_noise(sampler, columns, design, rng), rng)
    else:
        model.impute(lambda sampler: normal_noise(sampler, rng), rng)


def _other_visits(
    variable: ModelledColumn, visits: Visits, person: Array, rows: Array, look_ahead: bool
) -> Iterator[Array]:
    """What the person and the cluster showed at other times, for the `rows` of one period."""
    now = visits.period[rows[0]]
    other = visits.period != now if look_ahead else visits.period < now
    if not other.any():
        return

    def mean_elsewhere(values: Array, units: Array) -> Array:
        return ratio(np.bincount(units, values * other), np.bincount(units, other))[units[rows]]

    for column in variable.columns():
        cell_means = group_means(column, visits.cell)[visits.cell]
        own = column - cell_means
        # Rows are sorted by person and period, so the last and next visits are the neighbours.
        for offset in (-1, 1) if look_ahead else (-1,):
            near = (rows + offset).clip(0, len(person) - 1)
            yield own[near] * ((person[near] == person[rows]) & (near != rows))
        yield mean_elsewhere(own, person)
        yield mean_elsewhere(cell_means - group_means(column, visits.group)[visits.group], visits.cluster)


def _forest_noise(sampler: Sampler, columns: Array, design: list[Array], rng: np.random.Generator) -> Array:
    """Residuals for the wanted units, each that of a donor whom the forest finds alike."""
    import pandas as pd
    from miceforest import ImputationKernel

    observed, wanted = sampler.units.observed, sampler.units.wanted
    if len(observed) < FEWEST_DONORS:
        return normal_noise(sampler, rng)
    # Residuals from the best estimates: from the drawn ones, the forest would learn to undo the draw.
    fitted, wanted_fitted = sampler.expected()
    residuals = sampler.chain.response - fitted
    residuals *= sampler.chain.sd["residual"] / (np.sqrt(np.mean(residuals**2)) or 1.0)
    donors = np.arange(len(residuals))
    if len(donors) > MOST_DONORS:
        donors = np.sort(rng.choice(donors, MOST_DONORS, replace=False))
        # Otherwise the sample's chance mean in each arm would pass into every imputed value.
        arm = design[0][observed[donors]].astype(np.int64) if design else np.zeros(len(donors), np.int64)
        residuals[donors] -= group_means(residuals[donors], arm)[arm]
    units = np.concatenate([observed[donors], wanted])
    # The random column breaks ties, which would give everyone in a leaf the same few donors.
    features = [np.concatenate([fitted[donors], wanted_fitted]), rng.random(len(units))]
    features += [column[units] for column in (*design, *columns.T)]
    target = np.concatenate([residuals[donors], np.full(len(wanted), np.nan)])
    frame = pd.DataFrame(np.column_stack([target, *features]), columns=[f"v{k}" for k in range(len(features) + 1)])
    kernel = ImputationKernel(
        frame,
        variable_schema=["v0"],
        mean_match_candidates=CANDIDATES,
        initialize_empty=True,
        copy_data=False,
        random_state=int(rng.integers(2**31 - 1)),
    )
    kernel.mice(1, min_data_in_leaf=min(LEAF, len(donors) // 6), **FOREST)
    return kernel["v0", 1, 0].to_numpy(float)
