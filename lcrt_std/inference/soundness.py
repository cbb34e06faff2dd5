"""Checks of a fitted working model, before its estimates are reported."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import ModelError, Notes, label
from lcrt_std.inference.contrasts import contrast, jackknife_variance
from lcrt_std.inference.jackknife import Replicates
from lcrt_std.inference.standardize import PeriodMeans, Standardizer
from lcrt_std.models.base import FULL, NOBODY, Model
from lcrt_std.models.custom import Custom
from lcrt_std.spec import Spec

# Under randomization, adjustment moves a mean by about one of its standard errors, and not by this many.
RUNAWAY = 6
# With fewer clusters, predictions for a left-out cluster are too rough to judge a model by.
CLUSTERS_TO_JUDGE = 10
UNPROTECTED = "The adjusted estimates are not protected by randomization."


def check_sound(model: Model, replicates: Replicates, standardizer: Standardizer, spec: Spec, notes: Notes) -> None:
    shares = standardizer.unadjusted.shares
    adjusted = PeriodMeans(replicates.means, shares).overall
    _refuse_runaway(model, replicates.converged, adjusted, standardizer.unadjusted.overall)
    if not isinstance(model, Custom):
        for cluster, column in model.basis.swamped.items():
            notes.warn(
                f"Cluster {label(model.basis.matrix.cells.clusters[cluster])} has a value of {column} so extreme that "
                "the refit without it loses its digits, and the standard errors may be wrong. If it is a code for a "
                "missing value, such as 999999999, set it to missing. Otherwise transform the column."
            )
        return
    if model.reads_own_cluster:
        notes.warn(
            f"The predictions of {model.name} change with a row's outcome or the number of its cluster. {UNPROTECTED} "
            "Predict from x, offset, period and treatment alone, with any cluster effects averaged out."
        )
    elif np.isfinite(model.held_out).all() and standardizer.clusters >= CLUSTERS_TO_JUDGE:
        held_out = PeriodMeans(standardizer.from_predictions(model.held_out[None], FULL), shares[FULL]).overall[0]
        effects = contrast(adjusted[..., 0], adjusted[..., 1], spec.scale)
        other = contrast(held_out[:, 0], held_out[:, 1], spec.scale)
        apart = np.abs(other - effects[NOBODY]) > 1.5 * np.sqrt(jackknife_variance(effects[:NOBODY])) + 1e-9
        for at in np.flatnonzero(apart)[:1]:
            notes.warn(
                f"{model.name} follows each cluster's own outcomes: the adjusted {spec.estimands[at]} is "
                f"{effects[NOBODY, at]:.4g}, but {other[at]:.4g} when each cluster is predicted from the others alone. "
                f"{UNPROTECTED} Use a smoother model."
            )


def _refuse_runaway(model: Model, converged: Array, adjusted: Array, unadjusted: Array) -> None:
    """Any working model is valid, so a fit that merely stopped short is kept, with a warning. One that ran off is not.

    The means are (fit, estimand, arm).
    """
    allowed = RUNAWAY * np.sqrt(jackknife_variance(unadjusted[:NOBODY])).max() + 1e-9 * np.abs(unadjusted).max()
    failed = np.flatnonzero(~converged & (np.abs(adjusted - unadjusted).max(axis=(1, 2)) > allowed))
    if len(failed):
        clusters = model.basis.matrix.cells.clusters
        when = "" if failed[-1] == len(clusters) else f" without cluster {label(clusters[int(failed[0])])}"
        raise ModelError(
            f"The working model did not converge{when}, and its predictions have left the range of the data, so there "
            "is no adjusted estimate. Use fewer terms, or take the log of a covariate with extreme values."
        )
