"""Working models whose sums do not add up over parts, each refused with the nearest whose sums do."""

from lcrt_std.engine.monomials import primitive
from lcrt_std.engine.plan import FeatureSet
from lcrt_std.engine.variables import Variables, key_of
from lcrt_std.errors import ModelError, OptionError
from lcrt_std.formula.bases import is_polynomial, polynomial_degree
from lcrt_std.formula.syntax import Piecewise
from lcrt_std.formula.terms import Formula
from lcrt_std.models.support import PERSON_CORRELATIONS
from lcrt_std.spec import Spec

# Higher powers of a covariate lose too many digits when they are combined after the scan.
HIGHEST_DEGREE = 3
# The same of one that is constant in each cell, whose own values are kept.
HIGHEST_DEGREE_OF_CELLS = 4


def has_person_effect(formula: Formula, spec: Spec) -> bool:
    return spec.corstr in PERSON_CORRELATIONS or any(spec.subject in term.group for term in formula.random)


def refuse_subgroups(spec: Spec) -> None:
    if spec.subgroup:
        raise OptionError(
            f"Sums cannot be divided by subgroup={spec.subgroup!r}. Make them for each subgroup's rows, fit each, and "
            "compare the results with lcrt_std.joint."
        )


def check_formula(variables: Variables) -> None:
    """What can be refused before any row is read."""
    spec = variables.spec
    if has_person_effect(variables.formula, spec) and not spec.distribution.is_linear:
        raise ModelError(
            f"A {spec.family} model with a person effect needs each person's history, so it cannot be fitted from "
            "summaries. The nearest that can are the same formula with family='gaussian', and level='cell' without "
            "the person effect."
        )


def _check_degrees(features: FeatureSet, variables: Variables) -> None:
    for variable, basis in variables.unfitted_bases.items():
        if not is_polynomial(basis) or not any(variables.row_inputs(basis.args[0])):
            continue
        argument = variables.expand(basis.args[0], lambda node: primitive(key_of(node, is_label=False)))
        varies = any(features.split(monomial)[1] for monomial in argument)
        highest, degree = HIGHEST_DEGREE if varies else HIGHEST_DEGREE_OF_CELLS, polynomial_degree(basis)
        if degree > highest:
            raise ModelError(
                f"{variable} cannot be merged exactly above degree {highest}. The nearest that can is "
                f"poly({basis.args[0]}, {degree}, raw = TRUE), with a round number near the mean taken off inside I()."
            )


def check_features(features: FeatureSet, variables: Variables) -> None:
    """What is refused only if a covariate varies within cells, which a sum of parts may be the first to show."""
    spec, needed = variables.spec, variables.requirements
    _check_degrees(features, variables)
    for key, value in needed.cell_inputs.items():
        if not features.by_key[key].varies:
            continue
        if isinstance(value, Piecewise):
            raise ModelError(
                f"{value.name} takes its knots from all the rows, and no part has them all. The nearest that can be "
                "merged is the same spline with knots= and Boundary.knots= given, as in ns(x, knots = c(40, 60), "
                "Boundary.knots = c(18, 90))."
            )
        raise ModelError(
            f"{value} sets each row's {needed.nodes[key]} against its whole cell, which a part may not hold. Sums and "
            "products such as I(x - cell_mean(x)) can be merged; otherwise compute it as a column first."
        )
    if not spec.distribution.is_linear and spec.level == "individual" and len(features.crossed_features) > 1:
        varying = needed.nodes[features.crossed_features[1][0].measure]
        raise ModelError(
            f"A {spec.family} model with a covariate that varies within cells, here {varying}, must scan the rows at "
            "its own coefficients, so it cannot be fitted from summaries. The nearest that can are level='cell', which "
            "uses the covariates' cell means, and family='gaussian'. Both estimate the same effects, on any scale=."
        )
