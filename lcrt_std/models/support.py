"""Combinations of model and data that are refused, each with the nearest that works."""

import numpy as np

from lcrt_std import limits
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import LimitError, ModelError, OptionError
from lcrt_std.formula.terms import Formula, RandomTerm
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.sources.values.periods import require_order
from lcrt_std.spec import Spec

# Each with its nearest structure for rows that are all different people.
PERSON_CORRELATIONS = {"block": "nested", "proportional_decay": "decay"}


def check_supported(formula: Formula, spec: Spec, is_custom: bool) -> None:
    """What can be refused before reading any data."""
    correlated = spec.corstr != "independence"
    of_person = [term for term in formula.random if spec.subject in term.group]
    for term in formula.random:
        _check_grouping(term, spec)
    if spec.aggregates_only:
        _check_aggregates_suffice(bool(of_person), spec, is_custom)
    if is_custom and (formula.random or correlated or spec.level == "cell"):
        raise ModelError("model= fits the formula's fixed terms to rows; drop the random terms, corstr= and level=.")
    if formula.random and correlated:
        raise ModelError(
            f"{formula.random[0].text} selects a mixed model and corstr={spec.corstr!r} a GEE; drop one of them."
        )
    if spec.corstr in PERSON_CORRELATIONS and (not spec.subject or spec.level == "cell"):
        raise ModelError(
            f"corstr={spec.corstr!r} needs subject= and level='individual'. "
            f"The nearest without them is corstr={PERSON_CORRELATIONS[spec.corstr]!r}."
        )
    if of_person and spec.level == "cell":
        raise ModelError(f"Cell means have no {of_person[0].text}; drop it, or use level='individual'.")
    if not spec.distribution.is_linear and any(term.time for term in of_person):
        raise ModelError(f"A person's decay needs family='gaussian'. The nearest is (1|{spec.subject}).")
    if correlated and spec.trials and _needs_squared_outcomes(spec):
        raise ModelError(
            f"corstr={spec.corstr!r} needs the spread of the outcome between people, which rows of sums (trials=) "
            f"have lost. The nearest is a mixed model: add (1|{spec.cluster}) and drop corstr=."
        )
    if spec.person_time and spec.distribution.is_linear and (of_person or correlated):
        raise ModelError(
            "With person_time=, a working correlation or a person effect needs family='poisson'. The nearest linear "
            f"model has (1|{spec.cluster})."
        )
    if not spec.reml and not (formula.random and spec.distribution.is_linear):
        raise ModelError(f"reml=False applies to a linear mixed model; add (1|{spec.cluster}) or drop it.")
    if spec.marginal != "closed_form" and not (formula.random and not spec.distribution.is_linear):
        raise ModelError(f"marginal={spec.marginal!r} applies to a binomial or Poisson mixed model; drop it.")


def _needs_squared_outcomes(spec: Spec) -> bool:
    """Whether a correlated GEE reads the sum of the people's squared outcomes, which their total does not give."""
    if spec.distribution.is_binary:
        # An outcome of 0 or 1 is its own square.
        return False
    if spec.level == "individual":
        return True
    # Of the models of cell means, only a linear one that allows for the cells' sizes takes its dispersion from people.
    return spec.distribution.is_linear and spec.corstr != "exchangeable"


def _check_grouping(term: RandomTerm, spec: Spec) -> None:
    inner = term.group - {spec.cluster}
    if inner == {spec.subject} or (spec.cluster in term.group and inner in (set(), {spec.period}, {spec.treatment})):
        return
    levels = [spec.cluster, *(f"{spec.cluster}:{name}" for name in (spec.period, spec.treatment) if name)]
    remedy = f"The nearest is (1|{spec.cluster}); the estimates are valid without other levels."
    if strangers := sorted(inner - {spec.period, spec.treatment, spec.subject}):
        remedy += (
            f" If {strangers[0]!r} is another name for one of those levels, write that level; if it identifies a "
            "person who is followed over time, name it with subject= (--subject)."
        )
    raise ModelError(
        f"{term.text} is not supported: effects may be grouped by {', '.join(levels)}, or the person named by "
        f"subject=. {remedy}"
    )


def _check_aggregates_suffice(has_person_effect: bool, spec: Spec, is_custom: bool) -> None:
    if is_custom:
        raise OptionError("model= is fitted to rows, which aggregates_only=True forbids. Use a built-in working model.")
    if not spec.distribution.is_linear and (has_person_effect or spec.corstr in PERSON_CORRELATIONS):
        raise OptionError(
            f"A {spec.family} model with a person effect needs each person's history, which aggregates_only=True "
            f"forbids. The nearest is (1|{spec.cluster}) + (1|{spec.cluster}:{spec.period}) or corstr='nested'; "
            "the estimands and the jackknife stay valid."
        )


def check_estimable(cells: Cells, formula: Formula, spec: Spec) -> None:
    """Variance components that this trial's layout cannot tell apart."""
    single = cells.present.sum(axis=1).max() == 1
    one_row = spec.distribution.is_linear and (spec.level == "cell" or cells.rows.max() == 1)
    entries = cells.people.size * cells.shape[1]
    if (formula.random or spec.corstr != "independence") and entries > limits.ARRAY_ENTRIES // 4:
        raise LimitError(
            f"{cells.shape[0]:,} clusters by {cells.shape[1]} periods is over the limit for a model with correlation. "
            "Use an independence model, which is valid too, or longer periods."
        )
    if "decay" in spec.corstr or any(term.time for term in formula.random):
        require_order(cells.order_known, cells.periods.to_list(), spec.period, "A decaying correlation")
    if single and spec.corstr not in ("independence", "exchangeable"):
        raise ModelError(f"corstr={spec.corstr!r} needs several periods; the nearest is 'exchangeable'.")
    for term in formula.random:
        if single and (term.group != {spec.cluster} or term.time):
            raise ModelError(f"{term.text} needs several periods; the nearest is (1|{spec.cluster}).")
        if one_row and (single or spec.period in term.group):
            raise ModelError(
                f"With one observation in each cell, {term.text} cannot be told from the residual; drop it."
            )


def check_variation(basis: Basis, formula: Formula, spec: Spec) -> None:
    matrix = basis.matrix
    cells = matrix.cells
    within = matrix.scatter[:, -1, -1].sum()
    spread = within + basis.people @ (matrix.means[:, -1] - np.average(matrix.means[:, -1], weights=basis.people)) ** 2
    rounding = (
        1e-13 * (spread + basis.people @ matrix.means[:, -1] ** 2) + 1e-28 * basis.unit**2 * matrix.outcome_centre**2
    )
    unexplained = basis.residual_squares if spec.distribution.is_linear else spread
    if unexplained <= rounding:
        raise ModelError(
            f"{formula.response} is constant, or the formula explains it exactly, so no variance or correlation "
            "can be estimated. The nearest is an independence model."
        )
    by_cell = any(spec.period in term.group or term.time for term in formula.random)
    if (
        spec.distribution.is_linear
        and spec.level == "individual"
        and by_cell
        and cells.rows.max() > 1
        and within <= rounding
    ):
        raise ModelError(
            f"{formula.response} is the same for everyone in a cell, so there is no residual variance. "
            f"The nearest is level='cell' with (1|{spec.cluster})."
        )
