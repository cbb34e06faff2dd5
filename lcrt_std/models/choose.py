"""From a formula and options to the working model that they mean."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.engine.cells import Summary
from lcrt_std.engine.nonlinear import collect_patterns, pattern_bound
from lcrt_std.engine.persons import distinct_histories, summarized_histories
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.models.base import Model
from lcrt_std.models.basis import Basis
from lcrt_std.models.custom import Custom, as_working_model
from lcrt_std.models.expansion import Expanded
from lcrt_std.models.gee import LinearGee, NonlinearGee
from lcrt_std.models.glm import Glm
from lcrt_std.models.glmm import Glmm
from lcrt_std.models.linear import Linear
from lcrt_std.models.lmm import Lmm
from lcrt_std.models.patterns import Patterns, RowSums, cell_patterns, sigma_patterns
from lcrt_std.models.persons import PersonHistories, PersonIntercepts
from lcrt_std.models.random_effects import RandomEffects
from lcrt_std.models.residuals import CellResiduals, LinearResiduals, PersonResiduals, Residuals
from lcrt_std.models.support import PERSON_CORRELATIONS, check_estimable, check_variation
from lcrt_std.spec import Spec

# Covariate patterns come to the driver while patterns times clusters stays under this.
AFFORDABLE_PATTERNS = 30_000_000
FEW_PATTERNS_PER_CELL = 16


def choose_model(summary: Summary, formula: Formula, spec: Spec, custom: Any, notes: Notes) -> Model:
    if custom is not None:
        notes.remark("model= was refitted on the rows for each left-out cluster, so the rows left the engine.")
        return Custom(Basis(summary), as_working_model(custom))
    check_estimable(summary.cells, formula, spec)
    basis = Basis(summary) if spec.level == "individual" else _cell_basis(summary, formula, spec)
    if formula.random or spec.corstr != "independence":
        check_variation(basis, formula, spec)
        model = _mixed(basis, formula, spec) if formula.random else _correlated(basis, spec)
    elif spec.family == "gaussian":
        model = Linear(basis)
    else:
        model = _on_rows(basis, spec, lambda rows: Glm(basis, spec.family, rows))
    model.description += ", fitted to cell means" * (spec.level == "cell")
    return model


def _cell_basis(summary: Summary, formula: Formula, spec: Spec) -> Basis:
    """Each cell counts once, except in the models whose variance comes from the cell's size."""
    sized = spec.corstr in ("nested", "decay") or (formula.random and spec.family != "gaussian")
    return Basis(summary, summary.cells.people if sized else summary.cells.present.astype(float), within=False)


def _mixed(basis: Basis, formula: Formula, spec: Spec) -> Model:
    summary = basis.summary
    mean = float(np.average(summary.cells.outcome.ravel(), weights=basis.people))
    variance = {"gaussian": 1, "binomial": mean * (1 - mean), "poisson": mean}[spec.family]
    information = max(variance * float(np.median(basis.people[basis.people > 0])), 1.0)
    random = RandomEffects(formula.random, summary, spec, information)
    if spec.family != "gaussian":
        people = PersonHistories(basis, distinct_histories(summary)) if random.of_person else None
        return _on_rows(
            basis, spec, lambda rows: Glmm(basis, spec.family, rows, random, people, spec.marginal), bool(people)
        )
    if any(effect.kind == "ar1" for effect in random.of_person):
        return Lmm(basis, random, PersonHistories(basis, summarized_histories(summary)), spec.reml)
    return Lmm(basis, random, PersonIntercepts(basis) if random.of_person else None, spec.reml)


def _correlated(basis: Basis, spec: Spec) -> Model:
    linear, entries = spec.family == "gaussian", 0
    residuals: Residuals | None = None
    if spec.level == "cell":
        residuals = CellResiduals(basis, spec.family, sized=spec.corstr != "exchangeable")
    elif spec.corstr in PERSON_CORRELATIONS:
        people = PersonHistories(basis, (summarized_histories if linear else distinct_histories)(basis.summary))
        residuals, entries = PersonResiduals(people, spec.family), people.entries
    if linear:
        return LinearGee(basis, spec.corstr, residuals or LinearResiduals(basis), entries)
    return _on_rows(
        basis, spec, lambda rows: NonlinearGee(basis, spec.family, rows, spec.corstr, residuals, entries), entries > 0
    )


def _on_rows(basis: Basis, spec: Spec, build: Callable[[RowSums], Glm], histories: bool = False) -> Model:
    """Exact covariate patterns where they are few enough, or `histories` came anyway; otherwise an expansion."""
    summary, cells = basis.summary, len(basis.people)
    if basis.features == 1:
        return build(Patterns(cell_patterns(summary, basis.people, len(basis.within) > 0), spec.family, cells))
    most = min(max(AFFORDABLE_PATTERNS // basis.clusters, FEW_PATTERNS_PER_CELL * cells), limits.COLLECTED_ROWS)
    most = {"auto": most, "exact": limits.COLLECTED_ROWS, "expansion": 0}["exact" if histories else spec.refits]
    may_collect = histories or (pattern_bound(summary) <= most and not spec.aggregates_only)
    if may_collect and (table := collect_patterns(summary, most)) is not None:
        return build(Patterns(table, spec.family, cells))
    return Expanded(build(Patterns(sigma_patterns(summary), spec.family, cells)))
