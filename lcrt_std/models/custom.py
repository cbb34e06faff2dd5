"""A user's own working model, refitted on rows in the driver."""

from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.arrays import Array, ratio
from lcrt_std.engine.nonlinear import collect_patterns
from lcrt_std.errors import LcrtError, LimitError, ModelError, label
from lcrt_std.models.adapters import Estimator
from lcrt_std.models.base import FULL, NOBODY, Components, Model, Solution
from lcrt_std.models.basis import Basis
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

    def __init__(self, basis: Basis, model: WorkingModel) -> None:
        self.basis, self.model = basis, model
        self.name = type(model).__name__ if type(model).__str__ is object.__str__ else str(model)
        self.description = f"{self.name}, refitted on rows"
        summary = basis.summary
        most = min(limits.COLLECTED_ROWS, limits.ARRAY_ENTRIES // (2 * len(summary.feature)))
        table = collect_patterns(summary, most, collapse=False) if summary.cells.rows.sum() <= most else None
        if table is None:
            raise LimitError(
                f"model= brings the rows to the driver, and there are over {most:,}. Use a built-in working model."
            )
        self.cell, self.totals = table.cell, table.totals
        features = table.features + summary.means[table.cell, :-1] * (np.arange(table.features.shape[1]) > 0)
        slots = summary.loading[:, table.cell, :-1] * features[:, summary.feature[:-1]]
        self.x, self.offset = slots @ summary.mix[:-1, basis.kept], slots @ basis.offset[:-1]
        self.names = [summary.names[at] for at in basis.kept]
        self.random_variance = 0.0

    def _rows(self, chosen: Array, columns: Array, arm: Array) -> ModelRows:
        cluster, period = np.divmod(self.cell[chosen], self.basis.periods)
        people = self.totals.people[chosen]
        x, names = self.x[arm, chosen][:, columns], [self.names[at] for at in columns]
        return ModelRows(
            x, names, self.totals.y[chosen] / people, people, self.offset[arm, chosen], cluster, period, arm
        )

    def _run(self, left_out: int) -> tuple[RowFit, Array]:
        """The fit, and its predictions (weighting, arm, cell)."""
        chosen = np.flatnonzero(self.cell // self.basis.periods != left_out)
        columns = self.basis.kept_without.get(left_out, np.arange(self.basis.size))
        cell = self.cell[chosen]
        when = "" if left_out == NOBODY else f" without cluster {label(self.basis.summary.cells.clusters[left_out])}"
        try:
            fitted = self.model.fit_rows(self._rows(chosen, columns, self.basis.treated[cell].astype(int)))
            arms = [self._rows(chosen, columns, np.full(len(cell), arm)) for arm in (0, 1)]
            means = [np.asarray(fitted.predict(rows), float).ravel() for rows in arms]
        except LcrtError:
            raise
        except Exception as error:
            raise ModelError(f"{self.name} failed{when}: {type(error).__name__}: {error}") from error
        if not all(mean.shape == cell.shape and np.isfinite(mean).all() for mean in means):
            raise ModelError(f"{self.name} did not predict one finite mean for each row{when}. Simplify the model.")
        size = len(self.basis.people)
        weightings = [self.totals.people] + [self.totals.omega] * (self.basis.summary.weight is not None)
        sums = np.array([[np.bincount(cell, w[chosen] * x, size) for x in [*means, 1]] for w in weightings])
        return fitted, ratio(sums[:, :2], sums[:, 2:])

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
