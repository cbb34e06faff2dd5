"""The model of one incomplete variable given all the others, on a latent normal scale."""

from collections.abc import Callable

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.gibbs import Censoring, Sampler
from lcrt_std.imputation.nesting import Nesting
from lcrt_std.imputation.predictors import standardized
from lcrt_std.imputation.variables import ModelledColumn
from lcrt_std.imputation.visits import Visits, known_rows, renumbered


def nesting_of(variable: ModelledColumn, visits: Visits, person_effect: bool) -> Nesting:
    if variable.units is None:
        return Nesting(visits.cluster, visits.period, visits.group, visits.person if person_effect else None)
    rows = known_rows(np.ones(len(variable.units), bool), variable.units, len(variable.values))
    zeros = np.zeros(len(rows), np.int64)
    return Nesting(visits.cluster[rows], zeros, zeros, cluster_effect=variable.level != "cluster")


def nesting_at(rows: Array, visits: Visits) -> Nesting:
    """For the rows of some periods of a cohort."""
    cluster, slot, group = (renumbered(codes[rows]) for codes in (visits.cluster, visits.period, visits.group))
    return Nesting(cluster, slot, group, visits.person[rows] if visits.person is not None and slot.any() else None)


class Conditional:
    """Imputes `variable` among `units`, which `nesting` and the predictors describe."""

    def __init__(self, variable: ModelledColumn, nesting: Nesting, units: Array | None = None) -> None:
        self.variable, self.units = variable, units
        units = np.arange(len(variable.values)) if units is None else units
        missing = variable.missing[units]
        observed, wanted = np.flatnonzero(~missing), np.flatnonzero(missing)
        self.targets = units[wanted]
        values, scores = variable.values[units[observed]], variable.scores[units[observed]]
        self.samplers: list[Sampler] = []
        if variable.labels is not None:
            # Each level against all that remain: a chain of probit models.
            self.levels = []
            for level in variable.levels:
                signs = np.where(values == level, 1.0, -1.0)
                if signs.min() == signs.max():
                    continue
                self.levels.append(level)
                self.samplers.append(Sampler(nesting, observed, wanted, signs, signs=signs))
                observed, values = observed[signs < 0], values[signs < 0]
            self.rest = values
        elif variable.scale is not None:
            edges = np.concatenate([[-np.inf], variable.scale.cuts, [np.inf]])
            at = np.searchsorted(variable.scale.support, values)
            tied = np.flatnonzero(variable.scale.tied[at])
            censoring = Censoring(tied, edges[at[tied]], edges[at[tied] + 1])
            self.samplers.append(Sampler(nesting, observed, wanted, scores, censoring))
        else:
            known = variable.values[~variable.missing]
            self.centre, self.spread = known.mean(), known.std()
            self.samplers.append(Sampler(nesting, observed, wanted, scores))

    def set_predictors(self, columns: Array) -> None:
        columns = standardized(columns)
        for sampler in self.samplers:
            sampler.set_predictors(columns)

    def advance(self, steps: int, rng: np.random.Generator) -> None:
        for sampler in self.samplers:
            for _ in range(steps):
                sampler.step(rng)

    def impute(self, noise: Callable[[Sampler], Array], rng: np.random.Generator) -> None:
        """`noise` draws the residuals of a sampler's wanted units."""
        variable = self.variable
        latent = [sampler.predicted() + noise(sampler) for sampler in self.samplers]
        if variable.labels is not None:
            codes = rng.choice(self.rest, len(self.targets))
            for level, draws in zip(self.levels[::-1], latent[::-1]):
                codes[draws > 0] = level
            variable.fill(self.targets, codes, codes)
        elif variable.scale is not None:
            at = np.searchsorted(variable.scale.cuts, latent[0])
            variable.fill(self.targets, variable.scale.support[at], variable.scale.centres[at])
        else:
            variable.fill(self.targets, self.centre + self.spread * latent[0], latent[0])


def normal_noise(sampler: Sampler, rng: np.random.Generator) -> Array:
    return sampler.chain.sd["residual"] * rng.standard_normal(len(sampler.units.wanted))
