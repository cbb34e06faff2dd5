"""The working models whose variance has a closed form."""

from dataclasses import dataclass

from lcrt_std.errors import FormulaError
from lcrt_std.formula.terms import parse_formula

PERIOD, BASELINE = "factor(period)", "baseline_mean(y)"
TERMS = (PERIOD, "trt", "x1", "x2", BASELINE, f"{PERIOD}:{BASELINE}", f"{PERIOD}:trt")


@dataclass(frozen=True)
class Adjustment:
    x1: bool
    x2: bool
    baseline: bool
    slope_by_period: bool

    @classmethod
    def of(cls, text: str, periods: int) -> "Adjustment":
        if not isinstance(text, str):
            raise FormulaError(f"The formula must be text such as 'y ~ {PERIOD} + trt', not {text!r}.")
        formula = parse_formula(text)
        terms = {frozenset(map(str, term)) for term in formula.terms}

        def has(*variables: str) -> bool:
            return frozenset(variables) in terms

        is_known = terms <= {frozenset(term.split(":")) for term in TERMS} and not (formula.random or formula.offsets)
        has_periods = has(PERIOD) or (periods == 1 and formula.intercept)
        if not (is_known and has_periods and (has("trt") or has(PERIOD, "trt")) and str(formula.response) == "y"):
            raise FormulaError(
                f"There is no closed form for {text!r}. Write 'y ~ {PERIOD} + trt' and add any of "
                f"{', '.join(TERMS[2:])}, or use power, which takes any working model."
            )
        return cls(has("x1"), has("x2"), has(BASELINE) or has(PERIOD, BASELINE), has(PERIOD, BASELINE))
