"""Tables for judging an analysis: influence, convergence, variance components, imputation and coefficients."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import listing, plural
from lcrt_std.reporting import wording
from lcrt_std.reporting.wording import TextTable
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import Findings


def shifts(found: Findings, estimator: str = "adjusted") -> Array:
    """(cluster, estimand): the estimate without the cluster less the estimate, in standard errors.

    Averaged over imputations. NaN for an estimand that the estimator does not have.
    """
    effects = found.estimates.effects[:, :, found.estimates.estimators.index(estimator)].mean(axis=0)
    errors = dict(found.tidy().filter(estimator=estimator).select("estimand", "se").iter_rows())
    se = np.array([errors.get(name) for name in found.spec.estimands], float)
    return (effects[:-1] - effects[-1]) / np.where(se == 0, np.inf, se)


def most_influential(by_cluster: Array) -> Array:
    return np.argsort(-np.abs(np.nan_to_num(by_cluster)).max(axis=1), kind="stable")


def cluster_sizes(found: Findings) -> Array:
    """Observations in each cluster, over all periods."""
    return found.design.cells["people"].to_numpy().reshape(len(found.design.clusters), -1).sum(axis=1)


def influence_table(found: Findings, distinct: Distinct, top: int = 5) -> TextTable:
    by_cluster = shifts(found)[:, list(map(found.spec.estimands.index, distinct.groups))]
    sizes = cluster_sizes(found)
    rows = [
        [wording.name(found.design.clusters[at]), f"{sizes[at]:,}", *(f"{shift:+z.2f}" for shift in by_cluster[at])]
        for at in most_influential(by_cluster)[:top]
    ]
    return ["Cluster left out", "Observations", *map(distinct.title, distinct.groups)], rows


def fits_named(left_out: list[str | None], most: int = 12) -> str:
    """The fits that a convergence record lists, in words."""
    clusters = [cluster for cluster in left_out if cluster is not None]
    fits = ["the full fit"] if None in left_out else []
    if clusters:
        fits.append(f"the {'refits' if len(clusters) > 1 else 'refit'} without {listing(clusters, most)}")
    return " and ".join(fits)


def convergence_facts(found: Findings) -> list[tuple[str, str]]:
    record = found.working_model.convergence
    steps = f", in at most {plural(record.most_iterations, 'iteration')}" if record.most_iterations else ""
    facts = [
        ("Fits", f"{record.fits:,}, of which {record.exact:,} exact"),
        ("Converged", f"all{steps}" if record.converged else f"NOT {fits_named(record.failed)}"),
        ("Separation", fits_named(record.separated)),
        ("Correlation constrained", fits_named(record.constrained)),
    ]
    if record.method != "exact":
        facts.insert(1, ("Shortcut", f"{record.method}, with {wording.shortcut_error(record)}"))
    return [(key, text) for key, text in facts if text]


def component_table(found: Findings) -> TextTable:
    model = found.working_model
    kinds = {"Variance": model.variances, "Correlation": model.correlations, "ICC": model.icc}
    rows = [[kind, key, f"{value:.4g}"] for kind, values in kinds.items() for key, value in values.items()]
    return ["Quantity", "Of", "Estimate"], rows


def imputation_table(found: Findings, distinct: Distinct) -> TextTable:
    columns = distinct.titled(found.tidy()).select("estimand", "estimator", "fmi", "riv", "mc_error", "se").iter_rows()
    rows = [
        [
            *keys,
            wording.fixed(fmi, 3),
            wording.fixed(riv, 3),
            f"{error:.2g}",
            wording.percent(error / se if se else None),
        ]
        for *keys, fmi, riv, error, se in columns
    ]
    return ["Estimand", "Estimator", "FMI", "RIV", "Monte Carlo error", "As a share of the SE"], rows


def coefficient_table(found: Findings) -> TextTable:
    model = found.working_model
    rows = [[term, f"{value:#.5g}".removesuffix(".")] for term, value in model.coefficients.items()]
    rows += [[term, "aliased"] for term in model.aliased if term not in model.coefficients]
    return ["Term", "Coefficient"], rows
