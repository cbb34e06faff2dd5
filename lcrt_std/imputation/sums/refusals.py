"""What imputing from sums cannot do, each refused with the imputer that can."""

import math

import narwhals as nw
import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, grouped_sums
from lcrt_std.engine.diagnose import missing_counts
from lcrt_std.engine.plan import FeatureSet, ScanPlan
from lcrt_std.engine.rows import Rows
from lcrt_std.engine.scan import feature_value
from lcrt_std.engine.variables import Variables
from lcrt_std.errors import DataError, ModelError, OptionError, listing
from lcrt_std.formula.bases import is_polynomial, polynomial_degree
from lcrt_std.formula.compiler import constant, indicator
from lcrt_std.imputation.request import ImputationSpec

INSTEAD = "imputer='multilevel'"
# Beyond this skewness of the residuals, a linear model leaves much of the bias of dropout.
SKEWNESS = 0.8
SHAPE_ROWS = 1_000_000
HIGHEST_DEGREE = 3


def check_request(task: ImputationSpec) -> None:
    spec = task.analysis
    if not spec.subject:
        raise OptionError(
            f"imputer='summaries' is for a cohort. Name the person's id with subject=, or use {INSTEAD} if each "
            "person has one row."
        )
    if not spec.distribution.is_linear:
        raise OptionError(
            f"imputer='summaries' is for a continuous outcome. For family={spec.family!r}, use {INSTEAD}."
        )
    for option in (option for option in ("person_time", "subgroup") if getattr(spec, option)):
        raise OptionError(f"imputer='summaries' cannot go with {option}=. Use {INSTEAD}.")
    if task.keep:
        raise OptionError(
            f"imputer='summaries' keeps no rows, so it cannot keep= columns. Name them in auxiliary=, or use {INSTEAD}."
        )


def check_terms(features: FeatureSet, variables: Variables) -> None:
    for variable, basis in variables.unfitted_bases.items():
        if is_polynomial(basis) and polynomial_degree(basis) > HIGHEST_DEGREE:
            raise ModelError(
                f"imputer='summaries' would lose the digits of {variable}. Lower its degree to {HIGHEST_DEGREE}, or "
                f"use {INSTEAD}."
            )
    for key, value in variables.requirements.cell_inputs.items():
        if features.by_key[key].varies:
            raise ModelError(
                f"{getattr(value, 'name', value)} needs all the rows at once, which imputer='summaries' does not keep. "
                f"Give a spline its knots= and Boundary.knots=, compute the term as a column, or use {INSTEAD}."
            )


def incomplete_covariates(rows: Rows) -> DataError:
    names = [f"{name!r} ({count:,} rows)" for name, count in missing_counts(rows).items() if count]
    return DataError(
        f"imputer='summaries' needs complete covariates, but values are missing in {listing(names)}. Fill them in, "
        f"or use {INSTEAD}, which imputes them."
    )


def changing_covariates() -> DataError:
    return DataError(
        "A covariate changes between a person's visits, so imputer='summaries' needs its value at each missed visit "
        f"too. Give those visits rows that hold it, use its baseline value, or use {INSTEAD}, which imputes it."
    )


def check_shape(plan: ScanPlan, rows: Rows, is_seen: nw.Expr, products: Array) -> None:
    """Refuse an outcome that is skewed, or is 0 or 1. `products` are the observed rows' (cell, width, width)."""
    features, products = plan.features, products[products[:, 0, 0] > 0]
    scatter = (products - products[:, 0, :, None] * products[:, None, 0] / products[:, :1, :1]).sum(axis=0)[1:, 1:]
    unit = np.sqrt(scatter.diagonal().clip(1e-300))
    correlation = scatter / np.outer(unit, unit)
    slopes = np.linalg.lstsq(correlation[:-1, :-1], correlation[:-1, -1], rcond=1e-9)[0] * unit[-1] / unit[:-1]
    means = products[:, 0].sum(axis=0) / products[:, 0, 0].sum()
    residual = nw.col("y") - constant(features.outcome_centre + means[-1] - slopes @ means[1:-1])
    for feature, slope in zip(list(features.position)[1:], slopes):
        residual = residual - feature_value(plan, rows, feature) * constant(slope)
    is_other = indicator((nw.col("y") != 0) & (nw.col("y") != 1))
    first = rows.used.filter(is_seen).head(SHAPE_ROWS).select(*CELL, r=residual, other=is_other)
    r = nw.col("r")
    groups, sums = grouped_sums(rows.table.backend, first, CELL, [r, r * r, r * r * r, nw.col("other")])
    count = groups["rows"].to_numpy().astype(float)
    mean = sums[:, 0] / count
    second = (sums[:, 1] - count * mean**2).sum() / count.sum()
    third = (sums[:, 2] - 3 * mean * sums[:, 1] + 2 * count * mean**3).sum() / count.sum()
    if not sums[:, 3].any():
        raise ModelError(
            f"{rows.formula.response} is always 0 or 1, and imputer='summaries' would leave part of the bias of "
            f"dropout. Use {INSTEAD} with family='binomial'."
        )
    if second <= 1e-9 * scatter[-1, -1] / products[:, 0, 0].sum():
        return
    if abs(skewness := third / second**1.5) > max(SKEWNESS, 3 * math.sqrt(6 / count.sum())):
        raise ModelError(
            f"The residuals of {rows.formula.response} have a skewness of {skewness:.1f}, and imputer='summaries' "
            f"would leave much of the bias of dropout. Use {INSTEAD}, which finds a scale that suits the outcome."
        )
