"""From moments to the model matrix: on the grid of cells, and in the features that the model's columns use."""

from dataclasses import replace

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, batches, ratio
from lcrt_std.engine.cell_values import CellValues
from lcrt_std.engine.cells import Cells, cells_of
from lcrt_std.engine.columns import Column, model_columns, variable_columns
from lcrt_std.engine.matrix import ClusterEffects, Covariate, ModelMatrix
from lcrt_std.engine.moments import Moments
from lcrt_std.engine.monomials import STATE, Monomial, Polynomial, add, primitive
from lcrt_std.engine.plan import require_room
from lcrt_std.engine.variables import Variables, key_of
from lcrt_std.errors import LimitError, Notes
from lcrt_std.formula.functions import CELL_FUNCTIONS, uses_exposure
from lcrt_std.formula.syntax import Name, Node, column_names, is_call, walk


def model_matrix(moments: Moments, variables: Variables, notes: Notes) -> ModelMatrix:
    cells = cells_of(moments, variables, notes)
    require_room(cells.people.size, moments.features)
    return _Assembly(moments, cells, replace(variables, states=cells.states)).matrix()


def feature_map(moments: Moments, features: list[Monomial]) -> Array:
    """(feature, width): the constant, a model's `features` and the outcome, as combinations of the scanned u."""
    scanned = moments.features
    rows = [scanned.coefficients({feature: 1.0}, lambda _: np.ones(1), 1)[0] for feature in [(), *features]]
    return np.array([*rows, np.eye(scanned.width)[-1]])


class _Assembly:
    def __init__(self, moments: Moments, cells: Cells, variables: Variables) -> None:
        self.moments, self.cells, self.formula, self.spec = moments, cells, variables.formula, variables.spec
        self.place = cells.locate(moments.cells)
        self.values = CellValues(moments, cells, variables)
        fitted = self.values.with_bases()
        self.states = len(fitted.states)
        self.factors = [variable for variable in self.formula.variables if fitted.is_label(variable)]
        self.by_variable = {v: variable_columns(v, fitted, self.values) for v in self.formula.variables}
        # The variables that each measure enters.
        self.sources: dict[str, dict[Node, None]] = {}
        for variable, columns in self.by_variable.items():
            for part in (part for column in columns for monomial in column.polynomial for part in monomial):
                self.sources.setdefault(part.measure, {})[variable] = None
        self.sources.pop(STATE, None)
        self.owners = self._factors_of_clusters()
        self.cluster_factors = tuple(variable for key in self.owners for variable in self.sources[key])

    def matrix(self) -> ModelMatrix:
        columns = model_columns(self.formula, self.by_variable, self.factors)
        if self.cluster_factors:
            # Cluster and period effects go first, so that it is a covariate they determine that is dropped.
            columns.sort(key=lambda column: not all(map(self._is_design, column.term)))
        offset = add(self.by_variable[node][0].polynomial for node in self.formula.offsets)
        polynomials = [*(column.polynomial for column in columns), offset]
        monomials = list(dict.fromkeys([(), *(monomial for polynomial in polynomials for monomial in polynomial)]))
        self._require_room(len(monomials), len(columns))
        combinations = np.zeros((len(monomials) + 1, len(columns) + 2))
        position = {monomial: at for at, monomial in enumerate(monomials)}
        for at, polynomial in enumerate(polynomials):
            combinations[[position[monomial] for monomial in polynomial], at] = list(polynomial.values())
        combinations[0, -1], combinations[-1, -1] = self.moments.features.outcome_centre, 1.0

        multipliers, of_rows = zip(*map(self.moments.features.split, monomials))
        features = list(dict.fromkeys(of_rows))
        multiplier = np.empty((self.states, len(monomials) + 1, self.cells.people.size)).mT
        for at, monomial in enumerate([*multipliers, ()]):
            multiplier[:, :, at] = self._multiplier(monomial)
        means, scatter, weighted = self._feature_moments(features[1:])
        design = {self.spec.treatment, self.spec.period}
        return ModelMatrix(
            cells=self.cells,
            names=[column.name for column in columns],
            terms=[column.term for column in columns],
            uses_treatment=np.array([self._uses_treatment(column) for column in columns], bool),
            uses_covariates=np.array([_is_by_cell(column) or not _names(column) <= design for column in columns], bool),
            multiplier=multiplier,
            feature=np.array([*map(features.index, of_rows), len(features)]),
            combinations=combinations,
            features=features[1:],
            means=means,
            scatter=scatter,
            weight=None if weighted is None else weighted[:, 0],
            weighted_means=None if weighted is None else ratio(weighted, weighted[:, :1]),
            slopes={node: self._slope(node) for term in self.formula.random for node in term.slopes},
            covariates=self._covariates(),
            cluster_effects=self._cluster_effects(columns, multipliers, multiplier),
            time=self._time(),
            references={node: self.by_variable[node][0].name.removeprefix(str(node)) for node in self.factors},
        )

    def _uses_treatment(self, column: Column) -> bool:
        return self.spec.treatment in _names(column) or any(map(uses_exposure, column.term))

    def _time(self) -> Array | None:
        time = self.values.mean_time()
        return None if time is None else np.where(self.cells.present.ravel(), self._on_grid(time.T).T, 1.0)

    def _on_grid(self, values: Array) -> Array:
        result = np.zeros((self.cells.people.size, *values.shape[1:]))
        result[self.place] = values
        return result

    def _feature_moments(self, features: list[Monomial]) -> tuple[Array, Array, Array | None]:
        """The means, the scatter about them, and the sums under the user's weights."""
        change, products, weighted = feature_map(self.moments, features), self.moments.products, self.moments.weighted
        size, chosen = self.cells.people.size, change.argmax(axis=1)
        means, scatter = np.zeros((size, len(change))), np.zeros((size, len(change) - 1, len(change) - 1))
        # A few cells at a time, since with many features each copy of the whole would be large.
        for part in batches(len(products), 16 * products[0].size):
            if np.count_nonzero(change) == len(change):
                own = products[part].take(chosen, axis=1).take(chosen, axis=2)
            else:
                own = change @ products[part] @ change.T
            means[self.place[part]] = mean = own[:, 0] / own[:, 0, :1]
            scatter[self.place[part]] = own[:, 1:, 1:] - own[:, 0, 1:, None] * mean[:, None, 1:]
        return means, scatter, None if weighted is None else self._on_grid(weighted @ change.T)

    def _multiplier(self, monomial: Monomial) -> Array:
        """(state, cell)"""
        result = np.ones((self.states, self.cells.people.size))
        for part in monomial:
            if part.measure == STATE:
                result[np.arange(self.states) != part.level] = 0
            else:
                result *= self._on_grid(self.values.constant(part))
        return result

    def _slope(self, node: Node) -> Array | None:
        columns = self.by_variable[node][1:] if node in self.factors else self.by_variable[node]
        if len(columns) != 1 or any(self.moments.features.split(monomial)[1] for monomial in columns[0].polynomial):
            return None
        parts = [weight * self._multiplier(monomial) for monomial, weight in columns[0].polynomial.items()]
        return sum(parts, np.zeros((self.states, self.cells.people.size)))

    def _require_room(self, monomials: int, columns: int) -> None:
        if self.states * self.cells.people.size * monomials > limits.ARRAY_ENTRIES:
            raise LimitError(
                f"{self.cells.people.size:,} cells by {columns:,} model columns is over the limit of "
                f"{limits.ARRAY_ENTRIES // self.states:,} entries. Use fewer columns, such as a constant effect."
            )

    def _is_design(self, variable: Node) -> bool:
        return variable in self.cluster_factors or column_names(variable) == [self.spec.period]

    def _factors_of_clusters(self) -> dict[str, dict[object, int]]:
        """For each factor with one level for each cluster, whatever its column is called: each level's cluster."""
        count, periods = self.cells.shape
        cluster, found = self.place // periods, {}
        for key, known in self.values.known.items():
            if key in self.sources and len(known.levels) == count:
                owner = np.zeros(count, int)
                owner[known.values] = cluster
                if np.array_equal(owner[known.values], cluster):
                    found[key] = dict(zip(known.levels, owner.tolist()))
        return found

    def _cluster_effects(
        self, columns: list[Column], multipliers: tuple[Monomial, ...], multiplier: Array
    ) -> ClusterEffects | None:
        is_effect = np.array([not set(column.term).isdisjoint(self.cluster_factors) for column in columns], bool)
        if not is_effect.any():
            return None
        owner, shared = np.full(len(multipliers) + 1, -1), multiplier.copy()
        for at, monomial in enumerate(multipliers):
            for own in (part for part in monomial if part.measure in self.owners):
                owner[at] = self.owners[own.measure][own.level]
                shared[:, :, at] = self._multiplier(tuple(part for part in monomial if part.measure not in self.owners))
        return ClusterEffects(self.cluster_factors, is_effect, owner, shared)

    def _covariates(self) -> list[Covariate]:
        """All that the formula measures but the period and the clusters' own effects."""
        period = [key_of(Name(self.spec.period or ""), is_label) for is_label in (False, True)]
        found = []
        for key, variables in self.sources.items():
            if key in self.owners or key in period:
                continue
            known = self.values.known.get(key)
            levels = self.moments.features.by_key[key].levels if known is None else known.levels
            parts: list[Polynomial] = [primitive(key, level) for level in levels or [None]]
            if known is None:
                means = np.column_stack([self.values.means(part) for part in parts])
                squares = means if levels else self.values.mean_products(parts[0], parts[0])[:, None]
                variances = squares - means**2
                variances[variances <= 1e-12 * (1 if levels else means**2)] = 0
            else:
                means = np.column_stack([self.values.constant(monomial[0]) for part in parts for monomial in part])
                variances = np.zeros(means.shape)
            found.append(Covariate(tuple(variables), bool(levels), self._on_grid(means), self._on_grid(variances)))
        return found


def _names(column: Column) -> set[str]:
    return {name for node in column.term for name in column_names(node)}


def _is_by_cell(column: Column) -> bool:
    return any(is_call(part, *CELL_FUNCTIONS) for node in column.term for part in walk(node))
