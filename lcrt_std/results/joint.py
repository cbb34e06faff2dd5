"""`joint`: several results of one trial, compared with their correlation allowed for."""

from collections.abc import Mapping
from typing import Any

from lcrt_std.errors import OptionError, label, pass_on
from lcrt_std.options import checks_options
from lcrt_std.reporting.summary import comparison_text
from lcrt_std.results.comparison import Comparison
from lcrt_std.results.findings import Estimator, Findings
from lcrt_std.spec import Estimand


class Joint(Comparison):
    """Several results of one trial, compared with their correlation allowed for.

    `joint` and `Result.subgroups` return one. Printing it gives a summary.

    Attributes:
        names: The results' names, in the order of every table.
        estimand: The estimand that is compared.
        estimator: The estimator that is compared.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
        >>> joint.names, joint.estimand
        (['0', '1'], 'h-iATE')
    """

    def __str__(self) -> str:
        return comparison_text(self)

    __repr__ = __str__

    def plot(self) -> Any:
        """A forest plot of the estimates, with their own and their simultaneous intervals.

        Returns:
            A matplotlib figure.

        Raises:
            OptionError: The results are on different scales.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> joint.plot().axes[0].get_xlabel()
            'Mean difference'
        """
        from lcrt_std.reporting.plots import canvas, subgroups

        with canvas.style():
            return canvas.finished(subgroups.forest(self))


@checks_options
def joint(
    results: Mapping[Any, Findings], *, estimand: Estimand = "h-iATE", estimator: Estimator = "adjusted"
) -> Joint:
    """Compare subgroups, outcomes or models of one trial, whose estimates are correlated through its clusters.

    Args:
        results: Two or more results of `fit` or `load`, by name. Clusters are matched by their labels. Results of
            imputed data should come from the same imputations.
        estimand: The estimand to take from each.
        estimator: The estimator to take from each.

    Returns:
        A `Joint`, with `tidy`, `covariance`, `contrast`, `equality_test` and `plot`.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> fits = {x1: lcrt_std.fit(trial.filter(x1=x1), "y ~ factor(period) + trt") for x1 in (0, 1)}
        >>> lcrt_std.joint(fits).tidy()["estimate"].round(2).to_list()
        [0.51, 0.3]
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise OptionError("joint needs two or more results by name, as in joint({'women': a, 'men': b}).")
    named = {label(name): found for name, found in results.items()}
    if len(named) < len(results):
        raise OptionError("Two of the results have names that print alike. Rename one.")
    for name, found in named.items():
        if not isinstance(found, Findings):
            raise OptionError(f"{name!r} is a {type(found).__name__}, but joint needs a result of fit or load.")
    comparison = Joint(named, estimand, estimator, separate=True)
    pass_on(comparison.warnings)
    return comparison
