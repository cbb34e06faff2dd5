"""The condition under which any working model is valid, checked on the data.

Predictions may depend on baseline information and on the treatment that we set, and on nothing else. A covariate
that carries the treatment breaks that, since it stays as observed while the other arm is predicted. So does one
that carries a cluster's own outcomes.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.matrix import Covariate, ModelMatrix
from lcrt_std.errors import ModelError, Notes, listing
from lcrt_std.formula.implied import models_exposure
from lcrt_std.formula.printing import with_treatment_for
from lcrt_std.formula.syntax import Node, column_names, is_call, walk
from lcrt_std.formula.terms import Formula
from lcrt_std.inference.repeats import repeated_outcome
from lcrt_std.inference.ties import Tie, differs_within_periods, find_ties
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.spec import Spec

# A share of a sum of squares under this is rounding.
NOTHING_LEFT = 1e-9
# With fewer cluster-level parameters than this, only a model with one for every cluster is worth a warning.
MANY_PARAMETERS = 10
# A formula without the treatment loses about the share of the effect that its covariates explain of the treatment.
NOTICEABLE_SHARE = 0.1
UNPROTECTED = "the adjusted estimates are not protected by randomization"


def check_protected(matrix: ModelMatrix, formula: Formula, spec: Spec, notes: Notes) -> None:
    if matrix.covariates:
        _Protection(matrix, formula, spec, notes).check()


class _Protection:
    def __init__(self, matrix: ModelMatrix, formula: Formula, spec: Spec, notes: Notes) -> None:
        self.matrix, self.formula, self.spec, self.notes = matrix, formula, spec, notes
        self.has_treatment = any(spec.treatment in column_names(variable) for variable in formula.variables)
        self.has_treatment |= models_exposure(formula)
        effects = matrix.cluster_effects
        self.averaged = np.zeros(len(matrix.names), bool) if effects is None else effects.columns

    @cached_property
    def basis(self) -> Basis:
        """Built only when something has been found, to learn which columns the model would drop."""
        return Basis(self.matrix)

    def check(self) -> None:
        found = find_ties(self.matrix.covariates, self.matrix.cells)
        ties = [(covariate.variables, tie) for covariate, tie in found if self._is_used(covariate.variables)]
        culprits = [variable for variables, tie in ties if self._is_fatal(variables, tie) for variable in variables]
        saturated = self._warn_of_own_parameters()
        keeps_treatment = saturated and self.matrix.uses_treatment[self.basis.kept].any()
        explained, spanning = self._explained_treatment()
        if not keeps_treatment and self._is_used(spanning):
            culprits += spanning
        if culprits:
            raise self._refusal(list(dict.fromkeys(culprits)))
        if not self.has_treatment and explained > NOTICEABLE_SHARE:
            self.notes.warn(
                f"The formula has no term for the treatment, and its covariates explain {explained:.0%} of the "
                f"treatment's variation. They take up about that share of the effect, so {UNPROTECTED}. Add "
                f"{self.spec.treatment} to the formula, and leave out any covariate that the treatment affects."
            )
        for variables, tie in ties:
            self._comment(variables, tie)
        for covariate in self.matrix.covariates:
            self._warn_of_outcome(covariate)

    def _is_used(self, variables: Iterable[Node]) -> bool:
        """False if each column with one of these variables is dropped as aliased, and so does no harm."""
        variables = set(variables)
        if not variables:
            return False
        in_terms = {variable for term in self.formula.terms for variable in term}
        kept = {variable for at in self.basis.kept for variable in self.matrix.terms[at]}
        return bool(variables & kept or variables - in_terms)

    def _is_fatal(self, variables: tuple[Node, ...], tie: Tie) -> bool:
        """A cluster's constant, such as its arm, only shifts a model that has the treatment too."""
        if not tie.separates:
            return False
        if not self.has_treatment:
            return True
        of_cell = not any(one.variances.any() for one in self.matrix.covariates if one.variables == variables)
        return tie.beyond_chance and of_cell and not tie.of_cluster

    def _refusal(self, culprits: list[Node]) -> ModelError:
        spec = self.spec
        verb = "determines" if len(culprits) == 1 else "together determine"
        return ModelError(
            f"{listing(culprits)} {verb} the treatment {spec.treatment!r}, alone or with the period. A covariate "
            "stays as observed while the other arm is predicted, so the adjusted effect would be wrong. Let the "
            f"treatment enter the formula only as {spec.treatment}:\n"
            f"  {with_treatment_for(spec.formula, culprits, spec.treatment)}"
        )

    def _comment(self, variables: tuple[Node, ...], tie: Tie) -> None:
        name = ":".join(map(str, variables))
        if not tie.beyond_chance:
            self.notes.remark(
                f"{name} {tie.pattern}. With so few clusters that can be chance; if it was not fixed before "
                "randomization, leave it out."
            )
            return
        self.notes.warn(
            f"{name} is tied to the treatment: it {tie.pattern}. It stays as observed while the other arm is "
            f"predicted, so {UNPROTECTED}. Leave it out unless it was fixed before randomization; write an "
            f"interaction with the treatment as {self.spec.treatment}:x, and the time since the switch as "
            "exposure_time(). If the chance of treatment depended on it, give strata= or probability=."
        )

    def _explained_treatment(self) -> tuple[float, list[Node]]:
        """The share of the treatment's variation within periods that the covariates' columns explain, and if that is
        all of it, the fewest variables that do."""
        matrix = self.matrix
        chosen = np.flatnonzero(matrix.uses_covariates & ~matrix.uses_treatment & ~self.averaged)
        if not len(chosen):
            return 0.0, []
        gram = _products_with_treatment(matrix, chosen)

        def share(without: set[Node]) -> float:
            at = np.flatnonzero([without.isdisjoint(matrix.terms[column]) for column in chosen])
            return float(np.linalg.lstsq(gram[np.ix_(at, at)], gram[at, -1], rcond=1e-12)[0] @ gram[at, -1])

        if (explained := share(set())) < 1 - NOTHING_LEFT:
            return explained, []
        used = {variable for column in chosen for variable in matrix.terms[column]}
        # A function of the period, such as an indicator of follow-up, is no suspect.
        differing = {v for one in matrix.covariates if differs_within_periods(one, matrix.cells) for v in one.variables}
        suspects = [variable for variable in self.formula.variables if variable in used & differing]
        innocent: set[Node] = set()
        for variable in suspects[::-1]:
            if share(innocent | {variable}) > 1 - NOTHING_LEFT:
                innocent.add(variable)
        return explained, [variable for variable in suspects if variable not in innocent]

    def _warn_of_own_parameters(self) -> bool:
        """Terms for rooms, people or matched pairs follow a cluster's own outcomes, as its own effect would.

        Returns whether the model has a parameter for every cluster.
        """
        clusters = self.matrix.cells.shape[0]
        too_many = min(clusters, max(MANY_PARAMETERS, clusters / 2)) - 0.01
        if self.averaged.any() or len(self.matrix.names) < too_many:
            return False
        basis = self.basis
        people = basis.people.reshape(clusters, -1)
        totals = (people[..., None] * basis.by_cluster(basis.means[:, :-1])).sum(axis=1)
        # How much of a change in each cluster's mean outcome its own fitted mean would follow.
        parameters = ratio((totals**2).sum(axis=1), people.sum(axis=1)).sum() / basis.unit**2
        if parameters > too_many:
            self.notes.warn(
                f"The formula spends {parameters:.0f} parameters on the means of {clusters:,} clusters, so a "
                f"cluster's predictions follow its own outcomes and {UNPROTECTED}. Use fewer cluster-level terms, "
                f"or (1|{self.spec.cluster}) or factor({self.spec.cluster}), which are averaged out of the predictions."
            )
        return bool(parameters > clusters - 0.01)

    def _warn_of_outcome(self, covariate: Covariate) -> None:
        """A column that was computed from the outcomes beforehand, such as each cell's or cluster's mean."""
        parts = [part for variable in covariate.variables for part in walk(variable)]
        if covariate.is_factor or any(is_call(part, "baseline_mean") for part in parts):
            return
        source = repeated_outcome(covariate.means[:, 0].reshape(self.matrix.cells.shape), self.matrix.cells)
        if source and self._is_used(covariate.variables):
            self.notes.warn(
                f"{':'.join(map(str, covariate.variables))} repeats {source}. Adjusting for it removes some of the "
                f"effect itself, and {UNPROTECTED}. Leave it out."
            )


def _products_with_treatment(matrix: ModelMatrix, columns: Array) -> Array:
    """Correlations over the rows, about their period's means, of these model columns and, last, the treatment."""
    cells, combinations = matrix.cells, matrix.combinations[:, columns]
    monomials = np.flatnonzero(combinations.any(axis=1))
    multiplier, feature, combinations = (
        matrix.multiplier[0][:, monomials],
        matrix.feature[monomials],
        combinations[monomials],
    )
    people = cells.people[..., None]
    means = np.column_stack([multiplier * matrix.means[:, feature], cells.treated.ravel()]).reshape(*cells.shape, -1)
    centred = means - ratio((people * means).sum(axis=0), people.sum(axis=0))
    centred[np.abs(centred) <= 1e-12 * np.abs(means)] = 0
    rows = (centred * np.sqrt(people)).reshape(-1, len(monomials) + 1)
    gram = rows.T @ rows
    varying = np.flatnonzero(feature)
    for one in np.unique(feature[varying]):
        mine = np.flatnonzero(feature == one)
        others = matrix.scatter[:, one - 1, feature[varying] - 1] * multiplier[:, varying]
        gram[np.ix_(mine, varying)] += multiplier[:, mine].T @ others
    to_columns = np.block([[combinations, np.zeros((len(monomials), 1))], [np.zeros((1, len(columns))), 1]])
    gram = to_columns.T @ gram @ to_columns
    length = np.sqrt(gram.diagonal().clip(0))
    return ratio(gram, np.outer(length, length))
