"""From a formula and options to the working model that they mean."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.row_source import RowSource
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.models.base import Model
from lcrt_std.models.custom import Custom, as_working_model
from lcrt_std.models.expansion import Expanded
from lcrt_std.models.gee import LinearGee, NonlinearGee
from lcrt_std.models.glm import Glm
from lcrt_std.models.glmm import Glmm
from lcrt_std.models.linear import Linear
from lcrt_std.models.lmm import Lmm
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.normal import NormalRows
from lcrt_std.models.numerics.patterns import Patterns, RowSums, cell_patterns, sigma_patterns
from lcrt_std.models.numerics.persons import PersonHistories, PersonIntercepts
from lcrt_std.models.numerics.random_effects import RandomEffects
from lcrt_std.models.numerics.residuals import CellResiduals, LinearResiduals, PersonResiduals, Residuals
from lcrt_std.models.support import PERSON_CORRELATIONS, check_estimable, check_variation
from lcrt_std.spec import Spec

# Covariate patterns come to the driver while patterns times clusters stays under this.
AFFORDABLE_PATTERNS = 30_000_000
FEW_PATTERNS_PER_CELL = 16


def choose_model(
    matrix: ModelMatrix, source: RowSource, formula: Formula, spec: Spec, custom: Any, notes: Notes
) -> Model:
    if custom is not None:
        notes.remark("model= was refitted on the rows for each left-out cluster, so the rows left the engine.")
        return Custom(Basis(matrix), source, as_working_model(custom))
    check_estimable(matrix.cells, formula, spec)
    basis = Basis(matrix) if spec.level == "individual" else _cell_basis(matrix, formula, spec)
    if formula.random or spec.corstr != "independence":
        check_variation(basis, formula, spec)
        model = _mixed(basis, source, formula, spec) if formula.random else _correlated(basis, source, spec)
    elif spec.distribution.is_linear:
        model = Linear(basis)
    else:
        model = _on_rows(basis, source, spec, lambda rows: Glm(basis, spec.distribution, rows))
    if spec.level == "cell":
        model.description += ", fitted to cell means"
    return model


def _cell_basis(matrix: ModelMatrix, formula: Formula, spec: Spec) -> Basis:
    """Each cell counts once, except in the models whose variance comes from the cell's size."""
    sized = spec.corstr in ("nested", "decay") or (formula.random and not spec.distribution.is_linear)
    return Basis(matrix, matrix.cells.people if sized else matrix.cells.present.astype(float), within=False)


def _mixed(basis: Basis, source: RowSource, formula: Formula, spec: Spec) -> Model:
    matrix = basis.matrix
    mean = float(np.average(matrix.cells.outcome.ravel(), weights=basis.people))
    variance = spec.distribution.variance(mean)
    information = max(variance * float(np.median(basis.people[basis.people > 0])), 1.0)
    random = RandomEffects(formula.random, matrix, spec, information)
    if not spec.distribution.is_linear:
        people = PersonHistories(basis, source.distinct_histories()) if random.of_person else None
        return _on_rows(
            basis,
            source,
            spec,
            lambda rows: Glmm(basis, spec.distribution, rows, random, people, spec.marginal),
            histories=people is not None,
        )
    if any(effect.kind == "ar1" for effect in random.of_person):
        return Lmm(basis, random, PersonHistories(basis, source.summarized_histories()), spec.reml)
    return Lmm(basis, random, PersonIntercepts(basis, source) if random.of_person else None, spec.reml)


def _correlated(basis: Basis, source: RowSource, spec: Spec) -> Model:
    linear, entries = spec.distribution.is_linear, 0
    residuals: Residuals | None = None
    if spec.level == "cell":
        residuals = CellResiduals(basis, spec.distribution, sized=spec.corstr != "exchangeable")
    elif spec.corstr in PERSON_CORRELATIONS:
        people = PersonHistories(basis, source.summarized_histories() if linear else source.distinct_histories())
        residuals, entries = PersonResiduals(people, spec.distribution), people.entries
    if linear:
        return LinearGee(basis, spec.corstr, residuals or LinearResiduals(basis), entries)
    return _on_rows(
        basis,
        source,
        spec,
        lambda rows: NonlinearGee(basis, spec.distribution, rows, spec.corstr, residuals, entries),
        histories=entries > 0,
    )


def _on_rows(
    basis: Basis, source: RowSource, spec: Spec, build: Callable[[RowSums], Glm], histories: bool = False
) -> Model:
    """Exact covariate patterns where they are few enough, or `histories` came anyway; otherwise an expansion."""
    matrix, cells = basis.matrix, len(basis.people)
    if basis.features == 1:
        return build(Patterns(cell_patterns(matrix, basis.people, len(basis.within) > 0), spec.distribution, cells))
    if histories or spec.refits == "exact":
        most = limits.COLLECTED_ROWS
    elif spec.refits == "expansion":
        most = 0
    else:
        most = min(max(AFFORDABLE_PATTERNS // basis.clusters, FEW_PATTERNS_PER_CELL * cells), limits.COLLECTED_ROWS)
    may_collect = histories or (source.pattern_bound() <= most and not spec.aggregates_only)
    if may_collect and (table := source.patterns(most)) is not None:
        return build(Patterns(table, spec.distribution, cells))
    if spec.corstr == "independence":
        return Expanded(build(NormalRows(matrix, spec.distribution)), source)
    return Expanded(build(Patterns(sigma_patterns(matrix), spec.distribution, cells)), source)
