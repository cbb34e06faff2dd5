"""Which estimands and estimators the design makes equal, so that they can be shown once.

Only the design can make two of them equal. Their replicates are compared too, but just to veto: the design that a
result records is that of its first imputation, and a user's own model may do anything.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.formula.functions import CELL_FUNCTIONS
from lcrt_std.formula.syntax import column_names, is_call, walk
from lcrt_std.formula.terms import parse_formula
from lcrt_std.results.findings import Findings
from lcrt_std.spec import ESTIMANDS

H_I, H_C, V_I, V_C = ESTIMANDS
Pairs = set[tuple[str, str]]


@dataclass(frozen=True)
class Distinct:
    """`groups` holds the estimands that are equal, under the one that stands for them. `reasons` say why."""

    groups: dict[str, list[str]]
    is_unadjusted: bool
    reasons: list[str]

    @property
    def estimands(self) -> list[str]:
        return list(self.groups)

    def title(self, estimand: str) -> str:
        return " = ".join(self.groups.get(estimand, [estimand]))

    def leader(self, estimand: str) -> str:
        return next(name for name, members in self.groups.items() if estimand in members)

    def rows(self, table: pl.DataFrame) -> pl.DataFrame:
        """Those that repeat no other."""
        if self.is_unadjusted and "estimator" in table.columns:
            table = table.filter(pl.col("estimator") != "unadjusted")
        return table.filter(pl.col("estimand").is_in(self.estimands))

    def titled(self, table: pl.DataFrame) -> pl.DataFrame:
        return self.rows(table).with_columns(
            pl.col("estimand").replace({name: self.title(name) for name in self.groups})
        )


def overall(found: Findings) -> Distinct:
    return _distinct(found, _equal_weights(found), found.estimates.arm_means)


def by_period(found: Findings) -> Distinct:
    """Within a period the weights of periods play no part."""
    sizes, _ = _sizes(found)
    pairs = {pair for pairs in _equal_weights(found).values() for pair in pairs} | {(H_I, V_I)}
    pairs |= {(V_I, V_C)} if _is_level(sizes.T, sizes.T > 0) else set()
    return _distinct(found, {"": pairs}, found.estimates.period_means[None])


def by_exposure(found: Findings) -> Distinct:
    return _distinct(found, _equal_weights(found), found._by_time.arm_means)


def by_subgroup(found: Findings) -> Distinct:
    """What is equal in every subgroup."""
    own = [overall(part) for part in found._subgroups.values()]
    groups = _grouped(found.spec.estimands, lambda a, b: all(one.leader(a) == one.leader(b) for one in own))
    return Distinct(groups, all(one.is_unadjusted for one in own), [])


def _sizes(found: Findings) -> tuple[Array, Array]:
    """(cluster, kept period): the sizes of the cells that count, and 0 for others; and which are treated."""
    cells, shape = found.design.cells, (len(found.design.clusters), -1)
    kept = (cells["status"] == "kept").to_numpy().reshape(shape)
    sizes = cells["person_time" if found.spec.person_time else "people"].to_numpy().reshape(shape) * kept
    treated = cells["treated"].fill_null(False).to_numpy().reshape(shape)
    inside = np.ix_(kept.any(axis=1), kept.any(axis=0))
    return sizes[inside], treated[inside]


def _is_level(values: Array, counted: Array | bool = True) -> bool:
    """Whether the counted values of each row are the same. Person-time is a sum of fractions, and so is rounded."""
    return bool(np.all(values >= values.max(axis=-1, keepdims=True) * (1 - 1e-12), where=counted))


def _equal_weights(found: Findings) -> dict[str, Pairs]:
    """The estimands that weigh the cells alike, with or without any one cluster; by the reason."""
    sizes, treated = _sizes(found)
    size, present = "person-time" if found.spec.person_time else "number of people", sizes > 0
    reasons: dict[str, Pairs] = {}
    if present.all() and _is_level(sizes.ravel()):
        return {f"every cluster-period that counts has the same {size}": set(combinations(ESTIMANDS, 2))}
    if _is_level(sizes):
        steady = f"each cluster has the same {size} in every period that counts"
        reasons["only one period has both arms" if sizes.shape[1] == 1 else steady] = {(H_I, V_I), (H_C, V_C)}
    # Leaving out the only cluster of an arm loses that period.
    alone = [arm & (arm.sum(axis=0) == 1) for arm in (present & treated, present & ~treated)]
    totals = [
        sizes[:, ~lost].sum(axis=1) for lost in np.unique(np.vstack([alone[0] | alone[1], ~present.any(0)]), axis=0)
    ]
    if all(_is_level(total, total > 0) for total in totals):
        reasons[f"every cluster has the same {size} over the periods that count"] = {(H_I, H_C)}
    if _is_level(sizes.T, present.T) and (present.all() or found.spec.v_cate == "period"):
        reasons[f"within a period every cluster has the same {size}"] = {(V_I, V_C)}
    if _is_level(sizes.ravel(), present.ravel()) and found.spec.v_cate == "cell":
        reasons[f"every cluster-period that counts has the same {size}"] = {(H_I, V_C)}
    return reasons


def _has_no_covariates(found: Findings) -> bool:
    """Predictions that are the same for everyone in a period cancel out of the adjusted estimator."""
    spec = found.spec
    variables = parse_formula(spec.formula).variables
    by_cell = any(is_call(part, *CELL_FUNCTIONS) for variable in variables for part in walk(variable))
    names = {name for variable in variables for name in column_names(variable)}
    return not by_cell and names <= {spec.treatment, spec.period, spec.cluster, spec.person_time}


def _distinct(found: Findings, reasons: dict[str, Pairs], means: Array) -> Distinct:
    """`means` is (imputation, fit, estimator, estimand, ...)."""
    estimands = found.spec.estimands
    slack = 1e-9 * np.nanmax(np.abs(means), initial=0)

    def agree(first: Array, second: Array) -> bool:
        return np.allclose(first, second, rtol=0, atol=slack, equal_nan=True)

    def holds(pair: tuple[str, str]) -> bool:
        return agree(*(means[:, :, :2, estimands.index(name)] for name in pair))

    held = {reason: set(filter(holds, pairs)) for reason, pairs in reasons.items()}
    linked = {name: {name} for name in estimands}
    for first, second in (pair for pairs in held.values() for pair in pairs):
        members = linked[first] | linked[second]
        linked |= dict.fromkeys(members, members)
    is_unadjusted = _has_no_covariates(found) and agree(means[:, :, 0], means[:, :, 1])
    groups = _grouped(estimands, lambda first, second: second in linked[first])
    return Distinct(groups, is_unadjusted, [reason for reason, pairs in held.items() if reason and pairs])


def _grouped(estimands: Sequence[str], are_equal: Callable[[str, str], bool]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in estimands:
        groups.setdefault(next((first for first in groups if are_equal(first, name)), name), []).append(name)
    return groups
