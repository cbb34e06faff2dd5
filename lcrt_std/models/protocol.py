"""The public protocol for a working model of your own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from lcrt_std.common.arrays import Array


@dataclass(frozen=True)
class ModelRows:
    """Rows of a trial. `x` is the formula's model matrix, without aliased columns, and `names` its columns.

    `y` is the outcome per person and `trials` the people in each row. `cluster` and `period` count from 0.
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
    """`predict` gives each row's marginal mean per person. The rest is only reported."""

    predict: Callable[[ModelRows], Array]
    coefficients: Mapping[str, float] = field(default_factory=dict)
    random_variance: float = 0.0
    converged: bool = True


@runtime_checkable
class WorkingModel(Protocol):
    def fit_rows(self, rows: ModelRows) -> RowFit:
        """Called once for the whole trial and once without each cluster. Must keep no state between calls."""
