"""Turns the arrays of each data set's analysis into `Findings`, and says what went wrong in them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import DataError, Notes, label, listing
from lcrt_std.inference.contrasts import contrast, in_range, jackknife_variance
from lcrt_std.inference.design import classify
from lcrt_std.inference.exposure import Exposures, comment_on
from lcrt_std.inference.jackknife import Replicates
from lcrt_std.inference.standardize import PeriodMeans, Standardizer
from lcrt_std.models.base import Components, Model
from lcrt_std.pipeline.data_sets import DataSets
from lcrt_std.results.findings import (
    ESTIMATORS,
    Coefficients,
    Convergence,
    Design,
    Estimates,
    WorkingModelReport,
)
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class FittedModel:
    """What is reported of one data set's working model."""

    description: str
    coefficients: dict[str, float]
    aliased: list[str]
    components: Components
    replicates: Replicates
    when_unconverged: str


def estimates_of(
    cells: Cells,
    standardizer: Standardizer,
    adjusted: Array,
    others: dict[str, tuple[Array, Array]],
    spec: Spec,
) -> Estimates:
    """`others` maps each comparator to its effects and arm means."""
    by_period = np.stack([standardizer.unadjusted.means, adjusted], axis=1)
    arms = np.stack([PeriodMeans(by_period[:, k], standardizer.unadjusted.shares).overall for k in (0, 1)], axis=1)
    _refuse_out_of_range(arms, cells, spec)
    effects = contrast(arms[..., 0], arms[..., 1], spec.scale)
    kept = standardizer.eligible[-1]
    by_period = by_period[..., kept]
    period_effects = contrast(by_period[:, :, :, 0], by_period[:, :, :, 1], spec.scale)
    period_effects = np.where(standardizer.eligible[:, None, None, kept], period_effects, np.nan)
    return Estimates(
        [*ESTIMATORS, *others],
        np.concatenate([effects, *(other[:, None] for other, _ in others.values())], axis=1)[None],
        np.concatenate([arms, *(other[:, None] for _, other in others.values())], axis=1)[None],
        period_effects[-1:],
        jackknife_variance(period_effects[:-1])[None],
        by_period[-1:].mT,
    )


def _refuse_out_of_range(arms: Array, cells: Cells, spec: Spec) -> None:
    # Reversed, so that a fault of the whole trial is reported before one of a replicate.
    for fit, estimator, estimand, arm in np.argwhere(~in_range(arms, spec.scale)[::-1])[:1]:
        when = f" without cluster {label(cells.clusters[-int(fit)])}" if fit else ""
        needed = "between 0 and 1" if spec.scale == "log_odds_ratio" else "above 0"
        raise DataError(
            f"The {ESTIMATORS[estimator]} {spec.estimands[estimand]} mean under {('control', 'treatment')[arm]} "
            f"is {round(arms[-1 - fit, estimator, estimand, arm], 9):g}{when}, but scale={spec.scale!r} needs means "
            f"{needed}. Use scale='difference'."
        )


def stacked(parts: list[Estimates], spec: Spec, notes: Notes) -> Estimates:
    arrays = [name for name in vars(parts[0]) if name != "estimators"]
    found = Estimates(parts[0].estimators, *(np.concatenate([getattr(p, name) for p in parts]) for name in arrays))
    rounding = 1e-14 * (np.abs(found.arm_means[:, -1, :2]).max() if spec.scale == "difference" else 1)
    if (fixed := np.ptp(found.effects, axis=1, keepdims=True) <= rounding).any():
        # Otherwise rounding noise would be divided by rounding noise, and given a p-value.
        found.effects[:] = np.where(fixed, found.effects[:, -1:], found.effects)
        found.period_variances[found.period_variances <= rounding**2 * len(found.effects[0])] = 0
        notes.warn("An estimate is the same in every replicate, so its standard error is zero. Check the outcome.")
    if np.isnan(found.period_variances).any():
        notes.remark(
            "Some period effects have no standard error: an arm has one cluster in that period, or a mean "
            "there is out of range for a ratio."
        )
    return found


def stacked_exposures(parts: list[Exposures], cells: Cells, spec: Spec, notes: Notes) -> Exposures | None:
    if not parts:
        return None
    weights = np.mean([part.weights for part in parts], axis=0)
    found = replace(parts[0], weights=weights, arm_means=np.concatenate([part.arm_means for part in parts]))
    comment_on(found, cells, spec, notes)
    return found


def fitted_model(model: Model, replicates: Replicates, notes: Notes) -> FittedModel:
    matrix, kept = model.basis.matrix, model.basis.kept
    values = model.coefficients(replicates.parameters[-1:])[0]
    coefficients = {matrix.names[at]: float(value) for at, value in zip(kept, values) if np.isfinite(value)}
    aliased = np.setdiff1d(np.arange(len(matrix.names)), kept)
    if covariates := [matrix.names[at] for at in aliased if matrix.uses_covariates[at]]:
        notes.warn(f"Dropped from the working model, as earlier columns determine them: {listing(covariates)}.")
    if matrix.cluster_effects is not None:
        notes.remark(
            f"The fixed cluster effects, {listing(matrix.cluster_effects.variables)}, were fitted and then averaged "
            "out of the predictions, so that no cluster is predicted from its own outcomes."
        )
    elif model.basis.pins:
        clusters = matrix.cells.clusters.gather(list(model.basis.pins)).to_list()
        notes.remark(f"Without cluster(s) {listing(clusters)} some columns are aliased; those replicates drop them.")
    components = model.components(replicates.parameters[-1])
    return FittedModel(
        model.description,
        coefficients,
        [matrix.names[at] for at in aliased],
        components,
        replicates,
        model.when_unconverged,
    )


def model_report(fits: list[FittedModel], cells: Cells, notes: Notes) -> WorkingModelReport:
    def averaged(mappings: list[dict[str, float]]) -> dict[str, float]:
        names = dict.fromkeys(name for mapping in mappings for name in mapping)
        return {name: float(np.mean([mapping.get(name, 0.0) for mapping in mappings])) for name in names}

    parts = [fit.components for fit in fits]
    variances = averaged([part.variances for part in parts])
    if zero := [name for name, value in variances.items() if value == 0 and name not in ("residual", "dispersion")]:
        notes.remark(f"The variance of {listing(zero)} is estimated as zero. This is a normal outcome.")
    return WorkingModelReport(
        description=fits[0].description,
        coefficients=Coefficients(averaged([fit.coefficients for fit in fits])),
        aliased=list(dict.fromkeys(name for fit in fits for name in fit.aliased)),
        random_variance=float(np.mean([part.random_variance for part in parts])),
        variances=variances,
        correlations=averaged([part.correlations for part in parts]),
        icc=averaged([part.icc for part in parts]),
        convergence=_convergence([fit.replicates for fit in fits], cells, fits[0].when_unconverged, notes),
    )


def _convergence(runs: list[Replicates], cells: Cells, instead: str, notes: Notes) -> Convergence:
    def affected(masks: list[Array], what: str, remedy: str) -> list[str | None]:
        mask = np.any(masks, axis=0) if masks else np.zeros(cells.shape[0] + 1, bool)
        clusters = [label(cluster) for cluster in cells.clusters.filter(mask[:-1])] if mask.any() else []
        places = ["the full fit"] if mask[-1] else []
        if clusters:
            places.append(f"the refits without cluster(s) {listing(clusters)}")
        if places:
            notes.warn(f"{what} in {' and '.join(places)}. {remedy}")
        return [None, *clusters] if mask[-1] else [*clusters]

    def flagged(name: str) -> list[Array]:
        return [run.flags[name] for run in runs if name in run.flags]

    shortcuts = list(dict.fromkeys(name for run in runs for name in run.shortcuts))
    return Convergence(
        fits=sum(len(run.exact) for run in runs),
        exact=sum(int(run.exact.sum()) for run in runs),
        most_iterations=max(int(run.iterations.max()) for run in runs),
        failed=affected(
            [~run.converged for run in runs],
            "The working model did not converge",
            f"{instead}. Simplify the model before relying on the adjusted estimates.",
        ),
        separated=affected(
            flagged("separation"),
            "Separation (fitted means of 0 or 1, so some coefficients are infinite)",
            "Predictions were taken at the limit; consider merging rare levels or dropping terms.",
        ),
        constrained=affected(
            flagged("constrained"),
            "The estimated working correlation was not positive definite",
            "Its variance components were held at zero or above.",
        ),
        method=" and ".join(shortcuts) or "exact",
        error=max(run.error for run in runs),
    )


def design_of(data_sets: DataSets, notes: Notes) -> Design:
    cells, spec = data_sets.first.matrix.estimand_cells, data_sets.spec
    kept = cells.both_arms
    status = np.select([cells.implementation, ~cells.present, ~kept[None, :], cells.compared], [0, 1, 2, 3], 4)
    treated, mean = (np.where(cells.present, x, np.nan).ravel() for x in (cells.treated, cells.outcome))
    columns = [
        pl.Series("treated", treated, nan_to_null=True).cast(pl.Boolean),
        pl.Series("people", cells.heads.ravel().astype(np.int64)),
        pl.Series("mean", mean, nan_to_null=True),
        pl.Series("dropped_rows", cells.dropped.ravel().astype(np.int64)),
        pl.Series("status", ["implementation", "absent", "one arm", "kept", "certain"])[status.ravel()],
    ]
    table = cells.keys().hstack(columns)
    if spec.person_time:
        table = table.with_columns(person_time=cells.people.ravel())
    if (chance := cells.chance) is not None:
        table = table.with_columns(chance=pl.Series(np.where(cells.counted, chance, np.nan).ravel(), nan_to_null=True))
    if (exposure := cells.allocation.exposure) is not None:
        table = table.with_columns(exposure=pl.when(pl.col("status") != "absent").then(pl.Series(exposure.ravel())))
    if len(np.unique(cells.compared[:, kept].sum(axis=0))) > 1:
        this, other = ("cell", "period") if spec.v_cate == "cell" else ("period", "cell")
        notes.remark(
            f"Kept periods have unequal numbers of cells, so v-cATE depends on a choice: each {this} has equal "
            f"weight here, and v_cate={other!r} would give each {other} equal weight."
        )
    return Design(
        name=classify(cells, spec, notes),
        clusters=cells.clusters.to_list(),
        periods=cells.periods.to_list(),
        kept_periods=cells.periods.filter(kept).to_list(),
        rows=int(cells.rows.sum()),
        people=int(cells.heads.sum()),
        dropped_rows=int(cells.dropped.sum()) + cells.lost_rows,
        coding={name: coding.describe() for name, coding in data_sets.codings.items()},
        cells=table,
        attendance=data_sets.attendance,
        _lost_clusters=cells.lost_clusters,
    )
