"""What a formula and the options imply for each other: effects by exposure time, and the offset of person-time."""

from dataclasses import replace

from lcrt_std.errors import FormulaError
from lcrt_std.formula.functions import CELL_FUNCTIONS, EXPOSURE_TIME, uses_exposure
from lcrt_std.formula.syntax import Call, Name, Node, column_names, is_call, walk
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.spec import Spec


def analysed(spec: Spec) -> tuple[Formula, Spec]:
    """The formula and the options as the analysis takes them."""
    formula = parse_formula(spec.formula)
    _check_exposure_terms(formula, spec)
    if models_exposure(formula):
        spec = replace(spec, by_exposure=True)
    if spec.person_time:
        formula = _without_time_offset(formula, spec)
        # Weighting a row's rate by its time is the same model, unless rows are correlated as people are.
        is_correlated = spec.corstr != "independence" or any(spec.subject in term.group for term in formula.random)
        if spec.distribution.is_count and is_correlated:
            formula = with_time_offset(formula, spec)
    return formula, spec


def models_exposure(formula: Formula) -> bool:
    return any(map(uses_exposure, formula.variables))


def with_time_offset(formula: Formula, spec: Spec) -> Formula:
    return replace(formula, offsets=tuple(dict.fromkeys([*formula.offsets, _time_offset(spec)])))


def time_is_offset(formula: Formula, spec: Spec) -> bool:
    return spec.person_time is not None and _time_offset(spec) in formula.offsets


def rows_are_sized(formula: Formula, spec: Spec) -> bool:
    """Whether a row weighs as much as its people or its time, and its outcome is divided by that."""
    return spec.size is not None and not time_is_offset(formula, spec)


def _time_offset(spec: Spec) -> Node:
    return Call("log", (Name(str(spec.person_time)),))


def _without_time_offset(formula: Formula, spec: Spec) -> Formula:
    """The usual offset of a Poisson model may be written, and then counts once."""
    usual = _time_offset(spec) if spec.distribution.is_count else None
    others = tuple(offset for offset in formula.offsets if offset != usual)
    for offset in (offset for offset in others if spec.person_time in column_names(offset)):
        raise FormulaError(f"person_time= already allows for {spec.person_time!r}. Drop offset({offset}).")
    return replace(formula, offsets=others)


def _check_exposure_terms(formula: Formula, spec: Spec) -> None:
    if uses_exposure(formula.response):
        raise FormulaError(f"{EXPOSURE_TIME} cannot be part of the outcome; put it on the right.")
    for variable in filter(uses_exposure, formula.variables):
        by_cell = any(is_call(part, *CELL_FUNCTIONS) for part in walk(variable))
        if by_cell or set(column_names(variable)) - {spec.treatment}:
            raise FormulaError(
                f"{variable} mixes {EXPOSURE_TIME} with another value. Write an interaction, as in {EXPOSURE_TIME}:x."
            )


def offset_gives_no_rate(formula: Formula, spec: Spec) -> bool:
    """Whether the model looks like one of rates, while the estimands are counts for each person."""
    return spec.distribution.is_count and bool(formula.offsets) and not spec.person_time
