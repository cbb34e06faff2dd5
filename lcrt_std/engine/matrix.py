"""A trial's model matrix in factored form, which every working model starts from. It holds no row."""

from dataclasses import dataclass, field, replace

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.monomials import Monomial
from lcrt_std.formula.syntax import Node
from lcrt_std.formula.terms import Term


@dataclass(frozen=True)
class Covariate:
    """One number, or the indicators of one factor's levels. `variables` are the formula's that it comes from."""

    variables: tuple[Node, ...]
    is_factor: bool
    means: Array  # (cell, level)
    variances: Array  # (cell, level), exactly 0 where everyone in the cell has the same value


@dataclass(frozen=True)
class ClusterEffects:
    """The part of a model that a factor with one level for each cluster makes."""

    variables: tuple[Node, ...]
    columns: Array  # (column,): whether it has such a factor
    owner: Array  # (monomial,): the cluster whose indicator it has, or -1
    multiplier: Array  # (state, cell, monomial), with those indicators set to 1 in every cell


@dataclass(frozen=True)
class ModelMatrix:
    """Each column is a combination of monomials, and monomial k is `multiplier[state, cell, k]` times the feature
    `feature[k]` of the row. docs/mathematics.md shows why these are sufficient.

    Cells are those of the flattened grid. Feature 0 is the constant. The last feature, and the last monomial, is the
    outcome less its centre.
    """

    cells: Cells
    names: list[str]
    terms: list[Term]
    uses_treatment: Array  # (column,)
    uses_covariates: Array  # (column,)
    multiplier: Array  # (state, cell, monomial)
    feature: Array  # (monomial,)
    combinations: Array  # (monomial, column + 2): the model's columns, then the offset, then the outcome
    features: list[Monomial]  # those between the constant and the outcome
    means: Array  # (cell, feature)
    scatter: Array  # (cell, feature - 1, feature - 1): sums of products about the cell's means
    weight: Array | None  # (cell,): the total of the user's weights
    weighted_means: Array | None  # (cell, feature)
    slopes: dict[Node, Array | None]  # each random slope's (state, cell); None if it varies within cells
    covariates: list[Covariate]
    cluster_effects: ClusterEffects | None
    # (weighting, cell): a row's mean person-time, if the model is of counts with that as an offset, and not of rates.
    time: Array | None = None
    # Each factor's first level, which may have no column.
    references: dict[Node, str] = field(default_factory=dict)

    @property
    def estimand_cells(self) -> Cells:
        """The cells with the sizes and outcomes that the estimands are about."""
        if self.time is None:
            return self.cells
        cells, time = self.cells, self.time[0].reshape(self.cells.shape)
        return replace(cells, people=cells.people * time, outcome=cells.outcome / time, is_time=True)

    @property
    def states(self) -> int:
        """How many states a cell is predicted under."""
        return len(self.multiplier)

    @property
    def outcome_centre(self) -> float:
        return float(self.combinations[0, -1])
