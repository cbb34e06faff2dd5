"""The model of one incomplete covariate, whose draws are compatible with the outcome's model (as in SMC-FCS).

Candidates come from a regression on the other covariates. One of them, or the present value, is then chosen by how
well it explains the person's observed outcomes. So an interaction or a curve in the outcome's model is respected.
"""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.rows.forest import matched_residuals
from lcrt_std.imputation.rows.outcome import OutcomeModel
from lcrt_std.imputation.rows.placement import Placement
from lcrt_std.imputation.rows.predictors import covariate_predictors
from lcrt_std.imputation.rows.prepare import covariate_scale
from lcrt_std.imputation.rows.scales import Latent, Ordinal
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.rows.visits import Visits, known_rows
from lcrt_std.imputation.sampler.gibbs import Censoring, Sampler
from lcrt_std.imputation.sampler.terms import SLOPE_SD

CANDIDATES = 12
WARM_UP = 5


class CovariateModel:
    """Fitted to the imputed values too, as whether one is missing may depend on the outcome, which it leaves out."""

    def __init__(
        self, variable: ModelledColumn, covariates: list[ModelledColumn], visits: Visits, rng: np.random.Generator
    ) -> None:
        self.variable, self.visits = variable, visits
        self.others = [other for other in covariates if other is not variable]
        self.placement = Placement.of(variable, visits)
        self.columns = covariate_predictors(variable, self.others, visits)
        self.scale = covariate_scale(variable, self.columns, visits, rng)
        self._store(np.arange(len(variable.values)), variable.values)
        start, low, high = self.scale.encode(variable.values)
        start[variable.missing] = np.nan_to_num(start[variable.missing])
        low[variable.missing] = high[variable.missing] = start[variable.missing]
        prior_sd = np.full(self.columns.shape[1], SLOPE_SD)
        self.samplers = [
            self.placement.sampler(Latent(*(x[:, [part]] for x in (start, low, high))), self.columns, prior_sd, (kind,))
            for part, kind in enumerate(self.scale.is_probit)
        ]
        self._warm_up(rng)

    def _warm_up(self, rng: np.random.Generator) -> None:
        """Start from a fit to the observed values alone, since random ones would hold the chain back."""
        units = np.flatnonzero(self.variable.missing)
        history, visit = self.placement.history[units], self.placement.visit[units]
        unbounded = np.full(len(units), np.inf)
        unknown = [
            Censoring(int(at), history[visit == at], -unbounded[visit == at], unbounded[visit == at])
            for at in np.unique(visit)
        ]
        latent = np.empty((len(units), len(self.samplers)))
        for part, sampler in enumerate(self.samplers):
            known = sampler.censoring
            sampler.censoring = (*known, *unknown)
            for _ in range(WARM_UP):
                sampler.sweep(rng)
            sampler.censoring, latent[:, part] = known, sampler.response[history, visit]
        self._store(units, self.scale.decode(latent, rng))

    def sweep(self, outcome: OutcomeModel, use_forest: bool, rng: np.random.Generator) -> None:
        if not self.samplers:
            return  # It has one level, which is its starting value.
        if any(other.incomplete for other in self.others):
            self.columns = covariate_predictors(self.variable, self.others, self.visits)
            for sampler in self.samplers:
                sampler.set_predictors(self.placement.predictors(self.columns, 1))
        for sampler in self.samplers:
            sampler.sweep(rng)
        for units in self._rounds():
            self._redraw(units, outcome, use_forest, rng)

    def _rounds(self) -> list[Array]:
        """The missing units, in sets whose members explain no outcome in common."""
        variable, visits = self.variable, self.visits
        period = self.placement.visit
        if variable.level == "cell":
            period = visits.period[known_rows(np.ones(len(visits.row), bool), visits.cell, len(variable.values))]
        return [np.flatnonzero(variable.missing & (period == one)) for one in np.unique(period[variable.missing])]

    def _redraw(self, units: Array, outcome: OutcomeModel, use_forest: bool, rng: np.random.Generator) -> None:
        histories, visit = self.placement.history[units], int(self.placement.visit[units[0]])
        latent = np.empty((CANDIDATES + 1, len(units), len(self.samplers)))
        for part, sampler in enumerate(self.samplers):
            centre, sd = sampler.given_others(sampler.response - sampler.fitted(), histories, visit)
            shape = CANDIDATES, len(units)
            noise = self._matched(sampler, units, centre, rng) if use_forest else rng.standard_normal(shape)
            latent[0, :, part], latent[1:, :, part] = sampler.response[histories, visit], centre + sd * noise
        values = self.scale.decode(latent.reshape(-1, len(self.samplers)), rng).reshape(latent.shape[:2])
        values[0] = self.variable.values[units]
        chosen = np.argmax(rng.gumbel(size=values.shape) - outcome.misfits(self.variable, units, values) / 2, axis=0)
        self._store(units, values[chosen, np.arange(len(units))])
        for part, sampler in enumerate(self.samplers):
            sampler.response[histories, visit] = latent[chosen, np.arange(len(units)), part]

    def _matched(self, sampler: Sampler, units: Array, centre: Array, rng: np.random.Generator) -> Array:
        """(candidate, unit): standardized residuals from a forest."""
        placement, layout, visit = self.placement, sampler.layout, int(self.placement.visit[units[0]])
        is_seen = layout.seen[layout.pattern[placement.history], visit]
        donors = np.flatnonzero(~self.variable.missing & is_seen & (placement.visit == visit))
        histories = placement.history[donors]
        mean, sd = sampler.given_others(sampler.response - sampler.best_fitted(), histories, visit)
        residuals = (sampler.response[histories, visit] - mean) / sd
        wanted = np.tile(np.column_stack([centre, self.columns[units]]), (CANDIDATES, 1))
        features = np.column_stack([mean, self.columns[donors]])
        return matched_residuals(residuals, np.zeros_like(donors), features, wanted, rng).reshape(CANDIDATES, -1)

    def _store(self, units: Array, values: Array) -> None:
        self.variable.fill(units, values, self.scale.scores(values) if isinstance(self.scale, Ordinal) else values)
