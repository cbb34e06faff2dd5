"""Functions of a row's linear predictor whose sums make up every nonlinear model's equations.

Written with arithmetic alone, so that the same code runs on arrays, and builds either executor's expressions.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lcrt_std.common.arrays import Array
from lcrt_std.families import ETA_LIMIT, Family


class KernelSum(NamedTuple):
    """The sum over a cell's people of a kernel's derivative, times `degree` copies of their features.

    Kernels: "mean" (order -1 is the cumulant), "weighted_mean", "root" of the variance, and the Pearson
    "residual" and its "square".
    """

    kernel: str
    order: int
    degree: int


# By name: a linear predictor's coefficients (cell, feature), and the sums that are wanted there.
Requests = Mapping[str, tuple[Array, Sequence[KernelSum]]]


class Totals(NamedTuple):
    """What a row, or a set of rows with equal covariates, adds up to."""

    people: Any
    y: Any
    y_squared: Any
    omega: Any


def needs_half(term: KernelSum) -> bool:
    return "mean" not in term.kernel


def kernel(family: Family, term: KernelSum, mean: Any, half: Any, totals: Totals) -> Any:
    """`half` is exp(eta / 2); only the kernels of `needs_half` read it."""
    people, y, order = totals.people, totals.y, term.order
    logistic = family.is_binary
    if not needs_half(term):
        count = people if term.kernel == "mean" else totals.omega
        return count * family.mean_derivative(mean, order)
    if term.kernel == "root":
        return people * (mean / half * _root_factor(mean, order) if logistic else half * 0.5**order)
    rest = people - y if logistic else people
    if term.kernel == "residual":
        return y / half * (-0.5) ** order - rest * half * 0.5**order
    if logistic:
        return y / (half * half) * (-1.0) ** order + rest * half * half
    square = totals.y_squared / mean * (-1.0) ** order + people * mean
    return square - y * 2.0 if order == 0 else square


def _root_factor(mean: Any, order: int) -> Any:
    slope = 0.5 - mean if order % 2 else 1.0
    return slope if order < 2 else slope * (0.25 - mean * (1.0 - mean) * (2.0 if order == 2 else 6.0))


def row_mean(family: Family, eta: Any) -> Any:
    """For an executor's `eta`, which is at least -ETA_LIMIT. Only the exponentials need an upper limit too: the
    logistic cumulant must go on rising with eta."""
    return family.inverse_link_expression(eta.clip(upper_bound=ETA_LIMIT))


def half_exponential(eta: Any) -> Any:
    return (eta.clip(upper_bound=ETA_LIMIT) * 0.5).exp()


def row_kernel(family: Family, term: KernelSum, eta: Any, mean: Any, half: Any, totals: Totals) -> Any:
    """`kernel`, or the cumulant, for an executor."""
    if term.order < 0:
        return totals.people * family.cumulant_expression(eta, mean)
    return kernel(family, term, mean, half, totals)
