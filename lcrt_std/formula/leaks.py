"""Formulas that show by themselves that the outcome would be predicted from itself, or scaled twice."""

from collections.abc import Iterator

from lcrt_std.errors import FormulaError, Notes, OptionError, listing
from lcrt_std.formula.functions import CELL_FUNCTIONS
from lcrt_std.formula.syntax import Call, Name, Node, Number, column_names, is_call, unwrap, walk
from lcrt_std.formula.terms import Formula
from lcrt_std.spec import Spec


def outcome_columns(formula: Formula, spec: Spec) -> set[str]:
    """The measured columns on the left of the formula."""
    return set(column_names(formula.response)) - {spec.cluster, spec.period, spec.size}


def check_outcome(formula: Formula, spec: Spec, notes: Notes) -> None:
    response = formula.response
    if spec.treatment in column_names(response):
        raise FormulaError(f"The treatment {spec.treatment!r} cannot be the outcome; put it on the right.")
    for part in walk(response):
        if is_call(part, *CELL_FUNCTIONS):
            raise FormulaError(f"{part} cannot be part of the outcome. Adjust for it on the right of the formula.")
    _check_both_sides(formula, spec, notes)
    for call in (part for variable in formula.variables for part in walk(variable) if isinstance(part, Call)):
        if call.function in CELL_FUNCTIONS and spec.treatment in column_names(call):
            raise FormulaError(f"{call} cannot use the treatment; write {spec.treatment}:{call.function}(x).")
        if call.function == "cell_mean" and set(column_names(call)) & set(column_names(response)):
            raise FormulaError(f"{call} would predict the outcome from itself; use baseline_mean() instead.")
    if spec.aggregates_only and spec.subject in formula.columns:
        raise OptionError(
            f"A term in {spec.subject!r} would bring people's ids out of the engine, which aggregates_only=True "
            f"forbids. For a person effect write (1|{spec.subject})."
        )
    if spec.person_time and _divides_by(response, spec.person_time):
        raise FormulaError(
            f"The outcome {response} is already divided by {spec.person_time!r}, and person_time= would divide it "
            "again. Put the count of events on the left."
        )
    if spec.subgroup in outcome_columns(formula, spec):
        raise OptionError(f"subgroup={spec.subgroup!r} is part of the outcome. Subgroups must be fixed at baseline.")
    if spec.trials and spec.outcome_is == "total" and _divides_by(response, spec.trials):
        raise FormulaError(
            f"The outcome {response} is already divided by {spec.trials!r}, and trials= would divide it again. "
            "Put the total on the left, or say outcome_is='mean' (--outcome-is mean)."
        )


def _check_both_sides(formula: Formula, spec: Spec, notes: Notes) -> None:
    """A change score may be adjusted for its baseline, so only all of the outcome's columns together are refused."""
    outcome = outcome_columns(formula, spec)
    repeating = {variable: outcome.intersection(_current_columns(variable)) for variable in formula.variables}
    repeated = set().union(*repeating.values())
    terms = listing([variable for variable, names in repeating.items() if names])
    if outcome and repeated == outcome:
        raise FormulaError(
            f"The outcome {formula.response} is on both sides of the formula: {terms} would predict the outcome "
            "from itself. Remove it on the right; for earlier outcomes use baseline_mean() or a baseline column."
        )
    if repeated:
        notes.remark(
            f"The covariate {terms} is also part of the outcome {formula.response}. The adjusted estimates are "
            "valid only if treatment cannot have affected it."
        )


def _current_columns(node: Node) -> Iterator[str]:
    """The columns that `node` reads in the row's own period."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call) and node.function != "baseline_mean":
        for arg in node.args:
            yield from _current_columns(arg)


def _divides_by(node: Node, column: str) -> bool:
    return (power := _power_of(node, column)) is not None and power < 0


def _power_of(node: Node, column: str) -> float | None:
    """The lowest power of `column` in `node`, as in -1 for `100 * events / n`; None if it is absent."""
    node = unwrap(node)
    if not isinstance(node, Call):
        return 1.0 if node == Name(column) else None
    # The condition of ifelse(n > 0, events / n, 0) only guards the division.
    args = node.args[1:] if node.function == "ifelse" else node.args
    powers = [_power_of(arg, column) for arg in args]
    if all(power is None for power in powers):
        return None
    if node.function in ("*", "/"):
        left, right = (power or 0.0 for power in powers)
        return left + right if node.function == "*" else left - right
    if node.function == "^":
        match unwrap(args[1]):
            case Number(exponent):
                return (powers[0] or 0.0) * exponent
            case Call("-", (Number(exponent),)):
                return -(powers[0] or 0.0) * exponent
    return min(power for power in powers if power is not None)
