"""The outcome's model. It imputes the outcome, and judges candidate values of the covariates."""

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.imputation.rows.innovations import Innovations
from lcrt_std.imputation.rows.placement import Placement
from lcrt_std.imputation.rows.predictors import OutcomePredictors
from lcrt_std.imputation.rows.scales import Continuous, Latent, Scale, TwoPart
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.sampler.terms import treated_less_control

# A covariate this closely correlated with the outcome's first visit is taken for a copy of it.
COPY = 0.999


class OutcomeModel:
    """`jumps` marks the rows that jump to reference."""

    def __init__(self, outcome: ModelledColumn, scale: Scale, predictors: OutcomePredictors, jumps: Array) -> None:
        self.outcome, self.scale, self.predictors, self.jumps = outcome, scale, predictors, jumps
        self.visits, self.parts = predictors.visits, len(scale.is_probit)
        self.placement = Placement.of(outcome, self.visits)
        amount = scale.amount if isinstance(scale, TwoPart) else scale
        self.is_skewed = isinstance(amount, Continuous) and amount.is_skewed
        latent = np.full((3, len(outcome.values), self.parts), np.nan)
        latent[:, ~outcome.missing] = scale.encode(outcome.values[~outcome.missing])
        columns, prior_sd = predictors.of_all(), predictors.prior_sd
        self.sampler = self.placement.sampler(Latent(*latent), columns, prior_sd, scale.is_probit, self._has_copy())

    def _has_copy(self) -> bool:
        """Whether a covariate is the outcome's own baseline value."""
        seen = (self.visits.period == 0) & ~self.outcome.missing
        for other in (other for other in self.predictors.covariates if other.level == "person"):
            known = seen & ~other.by_row(other.missing)
            own, copy = self.outcome.values[known], other.by_row(other.values)[known]
            if len(own) > 2 and np.ptp(own) and np.ptp(copy) and abs(np.corrcoef(own, copy)[0, 1]) > COPY:
                return True
        return False

    def refresh(self) -> None:
        """After the covariates were imputed anew."""
        self.sampler.set_predictors(self.placement.predictors(self.predictors.of_all(), self.parts))

    def misfits(self, variable: ModelledColumn, units: Array, values: Array) -> Array:
        """Minus twice the log likelihood of the observed outcomes, for each of the `values` (candidate, unit).

        No two `units` may share a person; nor a cluster, if the variable is a cell's or a cluster's.
        """
        placement, by_cluster = self.placement, variable.level in ("cell", "cluster")
        position = np.full(len(variable.values), -1)
        position[units] = np.arange(len(units))
        position, block = variable.by_row(position), self.visits.cluster if by_cluster else placement.history
        blocks = np.empty(len(units), np.int64)
        blocks[position[position >= 0]] = block[position >= 0]
        rows = np.flatnonzero(np.isin(block, blocks))
        histories, history = np.unique(placement.history[rows], return_inverse=True)
        by_row = np.where(position[rows] >= 0, values[:, position[rows]], variable.by_row(variable.values)[rows])
        linear = np.zeros((len(values), len(histories), placement.visits, self.parts))
        for batch in batches(len(values), len(rows) * len(self.predictors.prior_sd)):
            tried = by_row[batch]
            columns = self.predictors.at(np.tile(rows, len(tried)), {variable.name: tried.ravel()})
            linear[batch, history, placement.visit[rows]] = self._linear(columns).reshape(*tried.shape, -1)
        misfits = self.sampler.misfits(histories, linear.reshape(*linear.shape[:2], -1), by_cluster)
        return misfits[:, blocks if by_cluster else np.searchsorted(histories, blocks)]

    def _linear(self, columns: Array) -> Array:
        """(row, part)"""
        return columns @ self.sampler.locations.slopes.reshape(self.parts, columns.shape[1]).T

    def impute(self, use_forest: bool, rng: np.random.Generator) -> None:
        sampler, rows = self.sampler, np.flatnonzero(self.outcome.missing)
        expected = sampler.expected()
        noise = rng.standard_normal(expected.shape)
        if use_forest or self.is_skewed:
            covariates = self.predictors.unscaled() if use_forest else None
            Innovations(sampler, self.placement, self.visits, self.outcome.missing, self.is_skewed, covariates).draw(
                expected, noise, rng
            )
        latent = self.placement.by_unit(expected + sampler.layout.apply(sampler.conditionals.root, noise), rows)
        if self.jumps.any():
            latent[self.jumps[rows]] -= self._effects(np.flatnonzero(self.jumps))
        self.outcome.values[rows] = self.scale.decode(latent, rng)

    def _effects(self, rows: Array) -> Array:
        """(row, part): the present draw's treated-minus-control mean, at each treated row's covariates."""
        everyone = np.arange(len(self.jumps))
        change = self.predictors.at(everyone)[rows] - self.predictors.at(everyone, under_control=True)[rows]
        means = self.sampler.locations.means.reshape(-1, self.parts)
        return treated_less_control(means, self.visits.group_codes)[self.visits.group[rows]] + self._linear(change)
