"""The variance of the estimator, the distribution of its jackknife variance, and the power that follows.

To first order the estimate is a sum over clusters of coefficients times their cells' weighted residuals. Each
replicate is such a sum too, so the jackknife variance is a quadratic form. See "The calculation" in
docs/sample-size.md.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.errors import OptionError
from lcrt_std.estimands import holds_both_arms
from lcrt_std.inference.contrasts import contrast
from lcrt_std.studies.simulation.scenarios import Plan
from lcrt_std.studies.sizing.adjustment import Adjustment
from lcrt_std.studies.sizing.residuals import Residuals


@dataclass(frozen=True)
class Precision:
    clusters: int
    true_effect: float
    variance: float
    # The jackknife variance's mean, and the degrees of freedom of the chi-square with its spread.
    jackknife: float
    df: float

    def power(self, alpha: float) -> float:
        from scipy import stats

        critical = stats.t.isf(alpha / 2, self.clusters - 1) ** 2 * self.jackknife / self.variance
        # SciPy's noncentral F is unreliable at 0 and far beyond where the power is 1.
        shift = np.clip(self.true_effect**2 / self.variance, 1e-12, 1e3 * (critical + 1))
        return float(stats.ncf.sf(critical, 1, self.df, shift))


def precision_of(
    plan: Plan, residuals: Residuals, adjustment: Adjustment, estimand: str, scale: str
) -> Precision | None:
    """None if the trial, or one of its replicates, has no period with both arms."""
    treated, copies = np.unique(plan.sequences(), axis=0, return_counts=True)
    observed = ~plan.implementing(treated)
    in_arm = np.stack([observed & ~treated, observed & treated])  # (arm, sequence, period)
    # (fit, sequence): the clusters left when one of each sequence is taken out, and last the whole trial's.
    clusters = np.vstack([copies - np.eye(len(copies)), copies])
    kept = holds_both_arms(*(clusters @ in_arm))
    if not kept.any(axis=1).all():
        return None

    sizes = _sizes(plan)
    weights = _weights(estimand, sizes, observed & kept[-1])
    totals = clusters @ (in_arm * weights.mean(axis=1)) * kept  # (arm, fit, period)
    shares = kept if estimand == "v-iATE" else totals.sum(axis=0)
    shares = shares / shares.sum(axis=1, keepdims=True)
    mu = residuals.means @ shares[-1]
    if np.isnan(effect := contrast(mu[0], mu[1], scale)):
        raise OptionError(f"The true means, {mu.round(3).tolist()}, are out of range for scale={scale!r}.")
    gradient = np.array([-1, 1]) / {"difference": 1, "log_ratio": mu, "log_odds_ratio": mu * (1 - mu)}[scale]
    coefficients = np.einsum("z,zfj,zsj->fsj", gradient, ratio(shares, totals), in_arm)

    # (sequence, period + 1): which of the residuals' variables a cluster shows.
    shown = np.column_stack([treated * plan.periods + np.arange(plan.periods), np.full(len(copies), -1)])
    shared, personal = (part[shown[:, :, None], shown[:, None]] for part in (residuals.shared, residuals.personal))
    slopes = np.zeros(treated.shape)
    if adjustment.baseline:
        slopes = plan.distribution.variance(residuals.means.ravel()[shown[:, :-1]]) + slopes
        slopes *= _baseline_slope(shared, personal, sizes, copies[:, None] * observed, slopes, adjustment)
    covariance = _weighted_covariance(shared, personal, sizes, weights, slopes)

    variance = np.einsum("s,sj,sjk,sk", copies, coefficients[-1], covariance, coefficients[-1])
    jackknife, df = _jackknife_moments(coefficients[:-1], covariance, copies)
    if adjustment.baseline:
        # The price of estimating a slope between clusters, as in an analysis of covariance. A common slope averages
        # the periods' errors, and in simulations costs about a third as much.
        price = 1 + (1 if adjustment.slope_by_period else 1 / 3) / (plan.clusters - 4)
        variance, jackknife = variance * price, jackknife * price**2
    return Precision(plan.clusters, float(effect), float(variance), jackknife, df)


def _sizes(plan: Plan) -> Array:
    """(point, period): cell sizes spread evenly over all that a cluster can have."""
    from scipy.stats import qmc

    low, high = plan.size
    if low == high:
        return np.full((1, plan.periods), float(low))
    points = qmc.Sobol(1 if plan.cohort else plan.periods, scramble=False).random(1024) + 1 / 2048
    return np.floor(low + points * (high + 1 - low)) * np.ones(plan.periods)


def _weights(estimand: str, sizes: Array, counted: Array) -> Array:
    """(sequence, point, period), up to a factor for each period."""
    people = counted[:, None] * sizes
    if estimand == "h-cATE":
        return ratio(people, people.sum(axis=2, keepdims=True))
    return np.sign(people) if estimand == "v-cATE" else people


def _baseline_slope(
    shared: Array, personal: Array, sizes: Array, cells: Array, derivative: Array, adjustment: Adjustment
) -> Array:
    """The limit of the working model's slope. A common one is pulled up by the baseline period, where y predicts y."""
    people, per_baseline = sizes.mean(axis=0), (sizes / sizes[:, :1]).mean(axis=0)
    covariance = shared[:, -1, :-1] * people + personal[:, -1, :-1] * per_baseline
    variance = shared[:, -1, -1:] * people + personal[:, -1, -1:] * per_baseline
    axis = 0 if adjustment.slope_by_period else None
    return ratio((cells * covariance).sum(axis=axis), (cells * derivative * variance).sum(axis=axis))


def _weighted_covariance(shared: Array, personal: Array, sizes: Array, weights: Array, slopes: Array) -> Array:
    """(sequence, period, period): of each cell's weight times its residual less the slope times the baseline."""

    def adjusted(part: Array) -> Array:
        rows = part[:, :-1] - slopes[:, :, None] * part[:, -1:]
        return rows[:, :, :-1] - slopes[:, None] * rows[:, :, -1:]

    def weights_over(people: Array | float) -> Array:
        return (weights / people).swapaxes(1, 2) @ weights / len(sizes)

    own = personal[:, :-1, :-1]
    return (
        weights_over(1.0) * adjusted(shared)
        + weights_over(sizes) * own
        + weights_over(sizes[:, :1]) * (adjusted(personal) - own)
    )


def _jackknife_moments(coefficients: Array, covariance: Array, copies: Array) -> tuple[float, float]:
    """The mean and Satterthwaite's degrees of freedom. `coefficients` is (sequence left out, sequence, period)."""
    # (sequence, sequence left out, sequence left out): one cluster's part in the covariance of two replicates.
    by_sequence = coefficients.swapaxes(0, 1)
    parts = by_sequence @ covariance @ by_sequence.swapaxes(1, 2)
    absent, own = np.einsum("ssu->su", parts), np.einsum("sss->s", parts)
    between = np.tensordot(copies, parts, 1) - absent - absent.T
    # The replicates of one sequence differ by `own`, and the sequences' means have this covariance once centred.
    root, clusters = np.sqrt(copies), copies.sum()
    centre = np.eye(len(copies)) - np.outer(root, root) / clusters
    means = centre @ (between * np.outer(root, root) + np.diag(own)) @ centre
    trace = np.trace(means) + (copies - 1) @ own
    return float(trace * (1 - 1 / clusters)), float(trace**2 / ((means**2).sum() + (copies - 1) @ own**2))
