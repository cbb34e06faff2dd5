"""Where the units of one variable lie among the sampler's histories."""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.rows.scales import Latent
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.rows.visits import Visits, known_rows
from lcrt_std.imputation.sampler.gibbs import Censoring, Sampler
from lcrt_std.imputation.sampler.layout import Layout, patterns_of
from lcrt_std.imputation.sampler.terms import sequences


@dataclass(frozen=True)
class Placement:
    history: Array  # (unit,)
    visit: Array  # (unit,): which of its history's it is
    visits: int
    cluster: Array  # (history,)
    first_period: Array  # (history,)
    sequence: Array  # (history,): those with the same share a covariance
    mean: Array  # (cluster, period)
    cluster_effect: bool = True

    @classmethod
    def of(cls, variable: ModelledColumn, visits: Visits) -> "Placement":
        """Only a cohort's rows share a history. A person's, cell's or cluster's value has one mean in all periods."""
        units, zeros = np.arange(len(variable.values)), np.zeros(len(variable.values), np.int64)
        mean = np.zeros((int(visits.cluster.max()) + 1, int(visits.period.max()) + 1), np.int64)
        if variable.units is not None:
            cluster = visits.cluster[known_rows(np.ones(len(visits.row), bool), variable.units, len(units))]
            return cls(units, zeros, 1, cluster, zeros, zeros, mean[:, :1], variable.level != "cluster")
        mean[visits.cluster, visits.period], arm = visits.group, visits.arm.astype(np.int64)
        if visits.person is None:
            return cls(units, zeros, 1, visits.cluster, visits.period, arm, mean)
        people = int(visits.person.max()) + 1
        cluster = visits.cluster[known_rows(np.ones(len(units), bool), visits.person, people)]
        sequence = sequences(visits.cluster, visits.period, arm)[cluster]
        return cls(visits.person, visits.period, mean.shape[1], cluster, zeros[:people], sequence, mean)

    def by_history(self, values: Array, empty: float = 0.0) -> Array:
        """From (unit, part) to (history, response)."""
        spread = np.full((len(self.cluster), self.visits, values.shape[1]), empty)
        spread[self.history, self.visit] = values
        return spread.reshape(len(spread), -1)

    def by_unit(self, values: Array, units: Array) -> Array:
        """The reverse, for some `units`."""
        return values.reshape(len(values), self.visits, -1)[self.history[units], self.visit[units]]

    def predictors(self, columns: Array, parts: int) -> Array:
        """From (unit, column) to (history, response, predictor). Each part has slopes of its own."""
        histories, count = len(self.cluster), columns.shape[1]
        x = np.zeros((histories, self.visits, parts, parts, count))
        for part in range(parts):
            x[self.history, self.visit, part, part] = columns
        return x.reshape(histories, self.visits * parts, parts * count)

    def sampler(
        self, latent: Latent, columns: Array, prior_sd: Array, is_probit: tuple[bool, ...], first_is_known: bool = False
    ) -> Sampler:
        parts = len(is_probit)
        start, low, high = (self.by_history(values, np.nan) for values in latent)
        is_seen = ~np.isnan(start)
        # Signs fix no scale, so with a variance for each sequence a probit's arms could not be compared.
        seen, sequence, pattern = patterns_of(
            is_seen, np.zeros_like(self.sequence) if any(is_probit) else self.sequence
        )
        layout = Layout(
            cluster=self.cluster,
            first_slot=self.first_period * parts,
            pattern=pattern,
            root=np.ones(len(pattern)),
            seen=seen,
            sequence=sequence,
            spare=np.zeros(len(seen)),
            mean=self.mean,
            parts=parts,
            cluster_effect=self.cluster_effect,
            first_is_known=first_is_known,
        )
        censored = enumerate(map(np.flatnonzero, (is_seen & (low < high)).T))
        censoring = tuple(Censoring(at, who, low[who, at], high[who, at]) for at, who in censored if len(who))
        x = self.predictors(columns, parts)
        return Sampler(layout, np.nan_to_num(start), x, np.tile(prior_sd, parts), censoring, is_probit)
