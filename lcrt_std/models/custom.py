"""A user's own working model, refitted on rows in the driver."""

from dataclasses import replace
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.row_source import RowSource
from lcrt_std.errors import LcrtError, LimitError, ModelError, label
from lcrt_std.models.adapters import Estimator
from lcrt_std.models.base import FULL, NOBODY, Components, Model, Solution
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.cluster_effects import averaged_monomials
from lcrt_std.models.protocol import ModelRows, RowFit, WorkingModel


def as_working_model(model: Any) -> WorkingModel:
    if not isinstance(model, type):
        if isinstance(model, WorkingModel):
            return model
        if hasattr(model, "fit") and hasattr(model, "predict"):
            return Estimator(model)
    raise ModelError(
        f"model={model!r} must be an object with fit_rows, or with fit and predict. "
        "Wrap a statsmodels class in lcrt_std.StatsmodelsModel."
    )


class Custom(Model):
    # One refit at a time, so that progress shows.
    entries = np.inf
    has_canonical_link = False

    def __init__(self, basis: Basis, source: RowSource, model: WorkingModel) -> None:
        self.basis, self.model = basis, model
        self.name = type(model).__name__ if type(model).__str__ is object.__str__ else str(model)
        self.description = f"{self.name}, refitted on rows"
        matrix = basis.matrix
        most = min(limits.COLLECTED_ROWS, limits.ARRAY_ENTRIES // (2 * len(matrix.feature)))
        table = source.patterns(most, collapse=False) if matrix.cells.rows.sum() <= most else None
        if table is None:
            raise LimitError(
                f"model= brings the rows to the driver, and there are over {most:,}. Use a built-in working model."
            )
        self.cell = table.cell  # (row,)
        self.totals = table.totals  # (row,) each
        uncentred = table.features.copy()
        uncentred[:, 1:] += matrix.means[table.cell, 1:-1]
        row_features = uncentred[:, matrix.feature[:-1]]
        monomials = matrix.multiplier[:, table.cell, :-1] * row_features
        self.combinations = matrix.combinations[:-1, basis.kept]  # (monomial, column)
        self.x = monomials @ self.combinations  # (state, row, column)
        self.offset = monomials @ basis.offset[:-1]  # (state, row)
        self.effects = matrix.cluster_effects
        # (state, row, monomial), with every cluster's indicator set to 1.
        self.shared_monomials: Array | None = None
        if self.effects is not None:
            self.shared_monomials = self.effects.multiplier[:, table.cell, :-1] * row_features
        self.names = [matrix.names[at] for at in basis.kept]
        self.weightings = [self.totals.people]  # (row,) each
        if matrix.weight is not None:
            self.weightings.append(self.totals.omega)
        self.random_variance, self.reads_own_cluster = 0.0, False
        # (weighting, state, cell): each cluster's predictions by the fit that left it out; NaN if there were none.
        self.held_out = np.zeros((len(self.weightings), matrix.states, len(basis.people)))

    def _rows(self, chosen: Array, left_out: int, predicted_state: int | None = None) -> ModelRows:
        """The `chosen` rows as observed, or as they are predicted under one state."""
        basis = self.basis
        columns = basis.kept_without.get(left_out, np.arange(basis.size))
        cluster, period = np.divmod(self.cell[chosen], basis.periods)
        state = basis.state[self.cell[chosen]] if predicted_state is None else np.full(len(chosen), predicted_state)
        x, people = self.x[state, chosen], self.totals.people[chosen]
        if predicted_state is not None and self.effects is not None and self.shared_monomials is not None:
            shares = averaged_monomials(self.effects, basis.clusters, np.array([left_out]))[0, :-1]
            x = self.shared_monomials[predicted_state, chosen] * shares @ self.combinations
        names, y = [self.names[at] for at in columns], self.totals.y[chosen] / people
        treatment = (state > 0).astype(int)
        return ModelRows(x[:, columns], names, y, people, self.offset[state, chosen], cluster, period, treatment)

    def _predict(self, fitted: RowFit, chosen: Array, left_out: int, blind: bool = False) -> Array:
        """(weighting, state, cell), NaN unless each row gets one mean. `blind` hides the outcomes and the clusters."""
        cell, size, means = self.cell[chosen], len(self.basis.people), []
        for state in range(self.basis.matrix.states):
            rows = self._rows(chosen, left_out, state)
            if blind:
                rows = replace(
                    rows, y=np.roll(rows.y, len(cell) // 2), cluster=(rows.cluster + 1) % self.basis.clusters
                )
            mean = np.asarray(fitted.predict(rows), float).ravel()
            means.append(mean if mean.shape == cell.shape else np.full(len(cell), np.nan))
        weightings = [weights[chosen] for weights in self.weightings]
        sums = np.array([[np.bincount(cell, weights * mean, size) for mean in means] for weights in weightings])
        cell_weights = np.array([np.bincount(cell, weights, size) for weights in weightings])
        return ratio(sums, cell_weights[:, None])

    def _run(self, left_out: int) -> tuple[RowFit, Array]:
        """The fit, and its predictions (weighting, state, cell)."""
        is_used = self.cell // self.basis.periods != left_out
        chosen = np.flatnonzero(is_used)
        when = "" if left_out == NOBODY else f" without cluster {label(self.basis.matrix.cells.clusters[left_out])}"
        try:
            fitted = self.model.fit_rows(self._rows(chosen, left_out))
            predictions = self._predict(fitted, chosen, left_out)
        except LcrtError:
            raise
        except Exception as error:
            raise ModelError(f"{self.name} failed{when}: {type(error).__name__}: {error}") from error
        if not np.isfinite(predictions).all():
            raise ModelError(f"{self.name} did not predict one finite mean for each row{when}. Simplify the model.")
        try:
            if left_out == NOBODY:
                blind = self._predict(fitted, chosen, left_out, blind=True)
                self.reads_own_cluster = not np.allclose(blind, predictions, 1e-6, 1e-9 * np.abs(predictions).max())
            else:
                self.held_out += self._predict(fitted, np.flatnonzero(~is_used), left_out)
        except Exception:
            # These predictions only serve a check, and a model need not accept rows other than those it was fitted to.
            self.held_out[:] = np.nan
        return fitted, predictions

    def fit(self) -> Solution:
        return self.refit(np.empty(0), FULL)

    def refit(self, starts: Array, left_out: Array) -> Solution:
        fitted, predictions = self._run(int(left_out[0]))
        if left_out[0] == NOBODY:
            self.random_variance = fitted.random_variance
        absent = 0.0 if fitted.coefficients else np.nan
        coefficients = np.array([[fitted.coefficients.get(name, absent) for name in self.names]])
        return Solution(coefficients, np.array([fitted.converged]), np.zeros(1, int), predictions[None])

    def coefficients(self, parameters: Array) -> Array:
        return parameters

    def components(self, full: Array) -> Components:
        return Components(random_variance=self.random_variance)
