"""From a formula and options to the working model that they mean."""

from collections.abc import Callable

from lcrt_std import limits
from lcrt_std.engine.cells import Summary
from lcrt_std.engine.nonlinear import collect_patterns, pattern_bound
from lcrt_std.formula.terms import Formula
from lcrt_std.models.base import Model
from lcrt_std.models.basis import Basis
from lcrt_std.models.expansion import Expanded
from lcrt_std.models.glm import Glm
from lcrt_std.models.linear import Linear
from lcrt_std.models.patterns import Patterns, RowSums, cell_patterns, sigma_patterns
from lcrt_std.spec import Spec

# Covariate patterns come to the driver while patterns times clusters stays under this.
AFFORDABLE_PATTERNS = 30_000_000
FEW_PATTERNS_PER_CELL = 16


def choose_model(summary: Summary, formula: Formula, spec: Spec) -> Model:
    basis = Basis(summary)
    if spec.family == "gaussian":
        return Linear(basis)
    return _on_rows(basis, spec, lambda rows: Glm(basis, spec.family, rows))


def _on_rows(basis: Basis, spec: Spec, build: Callable[[RowSums], Glm]) -> Model:
    """Exact covariate patterns where they are few enough, and otherwise an expansion."""
    summary, cells = basis.summary, len(basis.people)
    if basis.features == 1:
        return build(Patterns(cell_patterns(summary, basis.people, weighted=len(basis.within) > 0), spec.family, cells))
    most = min(max(AFFORDABLE_PATTERNS // basis.clusters, FEW_PATTERNS_PER_CELL * cells), limits.COLLECTED_ROWS)
    most = {"auto": most, "exact": limits.COLLECTED_ROWS, "expansion": 0}[spec.refits]
    if pattern_bound(summary) <= most and (table := collect_patterns(summary, most)) is not None:
        return build(Patterns(table, spec.family, cells))
    return Expanded(build(Patterns(sigma_patterns(summary), spec.family, cells)))
