"""Other libraries' models behind the public protocol."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import ModelError, suggestion
from lcrt_std.models.protocol import ModelRows, RowFit


class StatsmodelsModel:
    """A statsmodels class as the working model, for the `model=` of `fit`.

    Examples are `StatsmodelsModel(sm.Probit)`, `StatsmodelsModel(sm.GLM, family=sm.families.Gamma())` and
    `StatsmodelsModel(sm.MixedLM, slopes=["x1"])`.

    Args:
        kind: The class itself, not an instance of it.
        slopes: For `MixedLM`, the model columns with a random slope by cluster, beside the random intercept.
        fit_options: Keywords for the class's `fit`.
        **options: Keywords for the class.

    Examples:
        >>> import statsmodels.api as sm
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(family="binomial", clusters=9, periods=4, seed=1)
        >>> probit = lcrt_std.StatsmodelsModel(sm.Probit)
        >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x2", family="binomial", model=probit)
        >>> result.working_model.convergence.fits
        10
    """

    def __init__(
        self, kind: type, *, slopes: Sequence[str] = (), fit_options: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        self.kind, self.slopes, self.fit_options, self.options = kind, slopes, dict(fit_options or {}), options

    def __str__(self) -> str:
        return f"statsmodels {self.kind.__name__}"

    def fit_rows(self, rows: ModelRows) -> RowFit:
        """Fit the class once. `fit` calls this for the whole trial and without each cluster.

        Args:
            rows: The rows to fit.

        Returns:
            A `RowFit` with the fitted model's predictions and coefficients.

        Raises:
            ModelError: The class cannot take the `slopes`, or rows that stand for several people.

        Examples:
            >>> import numpy as np
            >>> import statsmodels.api as sm
            >>> import lcrt_std
            >>> arm, zeros = np.array([0, 0, 1, 1]), np.zeros(4)
            >>> rows = lcrt_std.ModelRows(
            ...     x=np.column_stack([np.ones(4), arm]),
            ...     names=["(Intercept)", "trt"],
            ...     y=np.array([1.0, 2.0, 4.0, 5.0]),
            ...     trials=np.ones(4),
            ...     offset=zeros,
            ...     cluster=np.arange(4),
            ...     period=zeros.astype(int),
            ...     treatment=arm,
            ... )
            >>> lcrt_std.StatsmodelsModel(sm.OLS).fit_rows(rows).predict(rows).round(6).tolist()
            [1.5, 1.5, 4.5, 4.5]
        """
        import statsmodels.api as sm
        from statsmodels.discrete.discrete_model import DiscreteModel

        options, fit_options = self._options(rows), dict(self.fit_options)
        if issubclass(self.kind, DiscreteModel):
            fit_options = {"disp": False, "maxiter": 500} | fit_options
        # The linear classes take no offset, so it is subtracted from their outcome.
        linear = issubclass(self.kind, (sm.MixedLM, sm.WLS))
        y = rows.y - rows.offset if linear else rows.y
        passes_offset = bool(rows.offset.any()) and not linear
        if passes_offset:
            options["offset"] = rows.offset
        with warnings.catch_warnings():
            # Convergence is read from the result, and reported once for all the replicates.
            warnings.simplefilter("ignore")
            fitted = self.kind(y, rows.x, **options).fit(**fit_options)

        def predict(new: ModelRows) -> Array:
            if passes_offset:
                return fitted.predict(new.x, offset=new.offset)
            return fitted.predict(new.x) + new.offset

        variance = 0.0
        if issubclass(self.kind, sm.MixedLM):
            variance = (options["exog_re"] @ np.asarray(fitted.cov_re) * options["exog_re"]).sum(axis=1).mean()
        converged = getattr(fitted, "mle_retvals", {}).get("converged", getattr(fitted, "converged", True))
        # Zero-inflated models put the inflation's parameters first.
        first = getattr(fitted.model, "k_inflate", 0)
        return RowFit(predict, dict(zip(rows.names, fitted.params[first:])), float(variance), bool(converged))

    def _options(self, rows: ModelRows) -> dict[str, Any]:
        """The user's keywords for the class, with the groups, random columns and weights that it needs."""
        import statsmodels.api as sm

        options = dict(self.options)
        if issubclass(self.kind, (sm.MixedLM, sm.GEE)):
            options["groups"] = rows.cluster
        if issubclass(self.kind, sm.MixedLM):
            options["exog_re"] = self._random_columns(rows)
        elif self.slopes:
            raise ModelError(f"slopes= needs statsmodels' MixedLM, not {self.kind.__name__}.")
        if np.any(rows.trials != 1):
            if self.kind is not sm.GLM:
                raise ModelError(f"{self} cannot weigh rows by trials= or time; the nearest is statsmodels' GLM.")
            options["var_weights"] = rows.trials
        return options

    def _random_columns(self, rows: ModelRows) -> Array:
        for name in self.slopes:
            if name not in rows.names:
                raise ModelError(f"slopes= names {name!r}, which is no model column.{suggestion(name, rows.names)}")
        return np.column_stack([np.ones(len(rows.y)), *(rows.x[:, rows.names.index(name)] for name in self.slopes)])


class Estimator:
    """An object with `fit(x, y)` and `predict(x)`, as in scikit-learn. A classifier gives probabilities."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def __str__(self) -> str:
        return type(self.estimator).__name__

    def fit_rows(self, rows: ModelRows) -> RowFit:
        if rows.offset.any():
            raise ModelError(f"{self} takes no offset(); enter it as a covariate instead.")
        estimator = copy.deepcopy(self.estimator)
        classifies = hasattr(estimator, "predict_proba")
        if classifies and not np.isin(rows.y, (0, 1)).all():
            raise ModelError(f"{self} is a classifier, which needs a 0/1 outcome with one row a person.")
        weights = {"sample_weight": rows.trials} if np.any(rows.trials != 1) else {}
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            returned = estimator.fit(rows.x, rows.y, **weights)
        fitted = returned if hasattr(returned, "predict") else estimator

        def predict(new: ModelRows) -> Array:
            return fitted.predict_proba(new.x)[:, 1] if classifies else fitted.predict(new.x)

        return RowFit(predict, converged=not any("Convergence" in w.category.__name__ for w in raised))
