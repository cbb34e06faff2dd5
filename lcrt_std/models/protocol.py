"""The public protocol for a working model of your own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from lcrt_std.common.arrays import Array


@dataclass(frozen=True)
class ModelRows:
    """Rows of a trial, as `fit` hands them to a working model of your own.

    Attributes:
        x: The formula's model matrix, without aliased columns.
        names: The names of its columns.
        y: Each row's outcome per person.
        trials: The number of people in each row.
        offset: The formula's offset, or zeros.
        cluster: Each row's cluster, counted from 0.
        period: Each row's period, counted from 0.
        treatment: 1 for a treated row, and 0 for a control row.

    Examples:
        >>> import numpy as np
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
        >>> rows.x[:, rows.names.index("trt")].tolist()
        [0.0, 0.0, 1.0, 1.0]
    """

    x: Array  # (row, column)
    names: list[str]
    y: Array  # (row,)
    trials: Array  # (row,)
    offset: Array  # (row,)
    cluster: Array  # (row,)
    period: Array  # (row,)
    treatment: Array  # (row,), 0 or 1


@dataclass(frozen=True)
class RowFit:
    """What a working model of your own returns from one fit. Only `predict` enters the estimates.

    Attributes:
        predict: A function from `ModelRows` to each row's marginal mean per person. It must not read their `y` or
            `cluster`.
        coefficients: The coefficients by name, for the report.
        random_variance: The total variance of any random effects, for the report.
        converged: False records the fit as failed, with a warning.

    Examples:
        >>> import numpy as np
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
        >>> beta = np.array([1.5, 3.0])
        >>> fitted = lcrt_std.RowFit(predict=lambda new: new.x @ beta, coefficients=dict(zip(rows.names, beta)))
        >>> fitted.predict(rows).tolist()
        [1.5, 1.5, 4.5, 4.5]
    """

    predict: Callable[[ModelRows], Array]
    coefficients: Mapping[str, float] = field(default_factory=dict)
    random_variance: float = 0.0
    converged: bool = True


@runtime_checkable
class WorkingModel(Protocol):
    """The protocol for the `model=` of `fit`: any object with the method `fit_rows`.

    Examples:
        >>> import numpy as np
        >>> import lcrt_std
        >>> class LeastSquares:
        ...     def fit_rows(self, rows):
        ...         beta = np.linalg.lstsq(rows.x, rows.y)[0]
        ...         return lcrt_std.RowFit(predict=lambda new: new.x @ beta)
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> own = lcrt_std.fit(trial, "y ~ factor(period) + trt + x2", model=LeastSquares())
        >>> built_in = lcrt_std.fit(trial, "y ~ factor(period) + trt + x2")
        >>> np.allclose(own.tidy()["se"], built_in.tidy()["se"])
        True
    """

    def fit_rows(self, rows: ModelRows) -> RowFit:
        """Fit the model. It is called for the whole trial and without each cluster, and must keep no state.

        Args:
            rows: The rows to fit.

        Returns:
            A `RowFit`, which can predict other rows.

        Examples:
            >>> import numpy as np
            >>> import lcrt_std
            >>> class GrandMean:
            ...     def fit_rows(self, rows):
            ...         mean = np.average(rows.y, weights=rows.trials)
            ...         return lcrt_std.RowFit(predict=lambda new: np.full(len(new.x), mean))
            >>> isinstance(GrandMean(), lcrt_std.WorkingModel)
            True
        """
