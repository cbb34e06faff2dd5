"""A formula's random terms as covariance matrices between a cluster's periods.

A standard deviation is `unit * sinh(t)` and a decay `sin(t)`. Both are unconstrained, on a scale near 1
whatever the cell sizes, and make a boundary (zero variance, no decay) an ordinary stationary point.
See "Random effects" in docs/mathematics.md.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import ModelError
from lcrt_std.formula.terms import RandomTerm
from lcrt_std.models.numerics.basis import observed
from lcrt_std.models.numerics.fits import Components
from lcrt_std.spec import Spec

# Replicates start at least this far from a boundary, where the gradient would be zero.
OFF_BOUNDARY = 0.15
ON_BOUNDARY = 2e-3
WIDEST = 16.0
FEW_PERIODS = 12


@dataclass(frozen=True)
class Effect:
    """`kind` is intercept, cell, arm, ar1 or slopes. Its parameters start at `first` among all the effects'."""

    kind: str
    of_person: bool
    names: list[str]
    first: int
    unit: float
    columns: Array | None = None  # (state, cluster, period, k): what the slopes multiply

    @property
    def size(self) -> int:
        count = len(self.names)
        return 2 if self.kind == "ar1" else count * (count + 1) // 2

    def root(self, t: Array) -> Array:
        """(fit, k, k): the Cholesky factor of the effects' covariance."""
        count = len(self.names)
        lower = np.tril_indices(count)
        root = np.zeros((len(t), count, count))
        root[:, *lower] = self.unit * np.sinh(t[:, self.first : self.first + len(lower[0])].clip(-WIDEST, WIDEST))
        return root if self.columns is None else root / self.spread[:, None]

    @property
    def spread(self) -> Array:
        """(k,): each column's root mean square."""
        return np.ones(1) if self.columns is None else np.sqrt((self.columns**2).mean(axis=(0, 1, 2))) + 1e-300

    def variance(self, t: Array) -> Array:
        return (self.unit * np.sinh(t[:, self.first].clip(-WIDEST, WIDEST))) ** 2

    def variance_derivative(self, t: Array) -> Array:
        return self.unit**2 * np.sinh(2 * t[:, self.first])

    def covariance(self, t: Array, state: Array) -> Array:
        """(fit, cluster or 1, period, period), with the cells in `state` (cluster, period)."""
        if self.columns is not None:
            factor = observed(self.columns, state) @ self.root(t)[:, None]
            return factor @ factor.mT
        periods = state.shape[1]
        if self.kind == "ar1":
            shape = np.sin(t[:, self.first + 1])[:, None, None, None] ** lag_matrix(periods)
        elif self.kind == "arm":
            treated = state > 0
            shape = treated[:, :, None] == treated[:, None, :]
        elif self.kind == "cell":
            shape = np.eye(periods)
        else:
            shape = np.ones((periods, periods))
        return self.variance(t)[:, None, None, None] * shape


def lag_matrix(periods: int) -> Array:
    return np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))


def nested_posterior(cluster: Array, cell: Array, information: Array) -> tuple[Array, Array]:
    """`general_posterior` in closed form, for G = cluster + cell * I and a diagonal A (..., period)."""
    cell_inflation = 1 + cell[:, None, None] * information
    shrinkage = 1 / cell_inflation
    cluster_inflation = 1 + cluster[:, None] * (information * shrinkage).sum(axis=2)
    posterior = (shrinkage * (cluster[:, None] / cluster_inflation)[..., None])[..., None] * shrinkage[..., None, :]
    np.einsum("...jj->...j", posterior)[...] += cell[:, None, None] * shrinkage
    return posterior, np.log(np.abs(cell_inflation)).sum(axis=2) + np.log(np.abs(cluster_inflation))


def nested_posterior_of_matrices(cluster: Array, cell: Array, information: Array) -> tuple[Array, Array]:
    """The same for variances that are not negative, and a full A (fit or 1, cluster, period, period).

    With the clusters innermost in memory, inverting I + cell * A takes a fifth of the time that LAPACK's loop does.
    """
    information = np.ascontiguousarray(information.transpose(2, 3, 0, 1))
    # The sweep operator turns it into minus its inverse. It is positive definite, so any order of pivots is stable.
    swept = np.eye(len(information))[..., None, None] + information * cell[:, None]
    log_det = np.zeros(swept.shape[2:])
    for at in range(len(swept)):
        pivot, row = swept[at, at].copy(), swept[at] / swept[at, at]
        swept -= swept[:, at, None] * row
        swept[at] = swept[:, at] = row
        swept[at, at] = -1 / pivot
        log_det += np.log(np.abs(pivot))
    shrinkage = -swept.sum(axis=0)
    cluster_inflation = 1 + cluster[:, None] * (information.sum(axis=0) * shrinkage).sum(axis=0)
    posterior = shrinkage[:, None] * (shrinkage * cluster[:, None] / cluster_inflation) - swept * cell[:, None]
    return np.ascontiguousarray(posterior.transpose(2, 3, 0, 1)), log_det + np.log(np.abs(cluster_inflation))


def general_posterior(covariance: Array, information: Array) -> tuple[Array, Array]:
    """K = (G^-1 + A)^-1 and log det(I + G A), neither of which needs G to be invertible."""
    product = covariance @ information if information.ndim == 4 else covariance * information[..., None, :]
    product += np.eye(product.shape[-1])
    return np.linalg.solve(product, np.broadcast_to(covariance, product.shape)), np.linalg.slogdet(product)[1]


class RandomEffects:
    """`information` is a typical cell's, in units of the residual variance."""

    def __init__(self, terms: tuple[RandomTerm, ...], matrix: ModelMatrix, spec: Spec, information: float) -> None:
        self.state = matrix.cells.state  # (cluster, period)
        self.effects: list[Effect] = []
        self.size = 0
        for term in terms:
            effect = _effect(term, matrix, spec, self.size, information)
            if set(effect.names) & {name for other in self.effects for name in other.names}:
                raise ModelError(f"{term.text} repeats a random effect of another term; keep one of them.")
            self.effects.append(effect)
            self.size += effect.size
        self.of_cluster = [effect for effect in self.effects if not effect.of_person]
        self.of_person = [effect for effect in self.effects if effect.of_person]
        self.is_nested = all(effect.kind in ("intercept", "cell") for effect in self.of_cluster)
        # Where in t the decays stand, and the diagonals of the Cholesky factors.
        self.decays = [effect.first + 1 for effect in self.effects if effect.kind == "ar1"]
        self.scales = [effect.first + k * (k + 3) // 2 for effect in self.effects for k in range(len(effect.names))]

    def starts(self, size: float = 1.2) -> Array:
        """Several, because a decay's criterion can have more than one minimum."""
        decays = (0.4, 1.1, -0.5) if self.decays else (0.0,)
        starts = np.zeros((len(decays), self.size))
        starts[:, self.scales] = size
        starts[:, self.decays] = np.array(decays)[:, None]
        return starts

    def off_boundary(self, t: Array) -> Array:
        t = t.copy()
        t[..., self.scales] = np.copysign(np.maximum(np.abs(t[..., self.scales]), OFF_BOUNDARY), t[..., self.scales])
        t[..., self.decays] = np.arcsin(np.sin(t[..., self.decays]).clip(-0.995, 0.995))
        return t

    def covariance(self, t: Array, of_person: bool = False) -> Array:
        zero = np.zeros((len(t), 1, self.state.shape[1], self.state.shape[1]))
        return sum((e.covariance(t, self.state) for e in self.effects if e.of_person == of_person), zero)

    def posterior(self, t: Array, information: Array) -> tuple[Array, Array]:
        """For the cluster's effects. `information` is (fit or 1, cluster, period), or a full matrix."""
        if self.is_nested and information.ndim == 3:
            return nested_posterior(*self.nested_variances(t), information)
        if self.is_nested and information.shape[-1] <= FEW_PERIODS:
            return nested_posterior_of_matrices(*self.nested_variances(t), information)
        return general_posterior(self.covariance(t), information)

    def nested_variances(self, t: Array) -> tuple[Array, Array]:
        """The cluster's and the cell's."""
        variances = {effect.kind: effect.variance(t) for effect in self.of_cluster}
        return variances.get("intercept", np.zeros(len(t))), variances.get("cell", np.zeros(len(t)))

    def row_variance(self, t: Array, state: int) -> Array:
        """(fit, cell or 1): the total variance of a row's random effects under a state."""
        total = np.zeros((len(t), 1))
        for effect in self.effects:
            if effect.columns is None:
                total = total + effect.variance(t)[:, None]
            else:
                total = total + ((effect.columns[state] @ effect.root(t)[:, None]) ** 2).sum(axis=3).reshape(len(t), -1)
        return total

    def describe(self) -> str:
        return ", ".join(name for effect in self.effects for name in effect.names)

    def components(self, t: Array, scale: float, residual: float) -> Components:
        """Variances are multiplied by `scale`; the ICCs are those of control cells, against `residual`."""
        t = np.where(np.abs(t) < ON_BOUNDARY, 0, t)[None]
        variances: dict[str, float] = {}
        correlations = {}
        for effect in self.effects:
            root = effect.root(t)[0]
            covariance = scale * root @ root.T
            variances |= dict(zip(effect.names, covariance.diagonal().tolist()))
            if effect.kind == "ar1" and covariance[0, 0]:
                correlations[f"{effect.names[0]} decay"] = float(np.sin(t[0, effect.first + 1]))
            for a, b in zip(*np.triu_indices(len(root), 1)):
                if product := covariance[a, a] * covariance[b, b]:
                    correlations[f"{effect.names[a]} with {effect.names[b]}"] = float(covariance[a, b] / product**0.5)

        # State 1 is the first treated one.
        treated_variance = scale * float(self.row_variance(t, 1).mean())
        return Components(variances, correlations, self._icc(t, scale, residual), treated_variance)

    def _icc(self, t: Array, scale: float, residual: float) -> dict[str, float]:
        def at_lag(effects: list[Effect], lag: int) -> float:
            matrices = (effect.covariance(t, np.zeros_like(self.state)) for effect in effects)
            return scale * sum(float(matrix.diagonal(lag, 2, 3).mean()) for matrix in matrices)

        total = at_lag(self.effects, 0) + residual
        icc = {"within-period": at_lag(self.of_cluster, 0) / total}
        if self.state.shape[1] > 1:
            icc["between-period"] = at_lag(self.of_cluster, 1) / total
            if self.of_person:
                icc["within-person"] = at_lag(self.effects, 1) / total
        return icc


def _effect(term: RandomTerm, matrix: ModelMatrix, spec: Spec, first: int, information: float) -> Effect:
    inner = term.group - {spec.cluster}
    of_person = spec.subject is not None and inner == {spec.subject}
    kinds = {frozenset(): "intercept", frozenset([spec.period]): "cell", frozenset([spec.treatment]): "arm"}
    kind = "intercept" if of_person else kinds[inner]
    name = spec.subject if of_person else ":".join([spec.cluster, *inner])
    unit = 0.5 if of_person else information**-0.5
    if term.time is not None:
        if term.time != spec.period or kind != "intercept":
            raise ModelError(f"{term.text} is not supported; the nearest is ar1({spec.period}|{spec.cluster}).")
        return Effect("ar1", of_person, [f"ar1({term.time}|{name})"], first, unit)
    if not term.slopes:
        return Effect(kind, of_person, [str(name)], first, unit)
    slopes = [matrix.slopes[node] for node in term.slopes]
    columns = [slope for slope in slopes if slope is not None]
    if of_person or kind != "intercept" or len(columns) < len(slopes):
        raise ModelError(
            f"{term.text} is not supported: a random slope must be by cluster, on one number that is constant in "
            f"a cell. The nearest is (1 + {spec.treatment}|{spec.cluster}); for a slope on a person's covariate, "
            "pass model=lcrt_std.StatsmodelsModel(statsmodels.api.MixedLM, slopes=[...])."
        )
    names = [f"{slope}|{name}" for slope in term.slopes]
    if term.intercept:
        columns.insert(0, np.ones_like(columns[0]))
        names.insert(0, str(name))
    stacked = np.stack(columns, axis=2).reshape(matrix.states, *matrix.cells.shape, -1)
    return Effect("slopes", False, names, first, unit, stacked)
