"""What a report opens with: the answer in plain sentences, and the warnings that bear on it."""

from typing import Any

from lcrt_std.formula.terms import parse_formula
from lcrt_std.inference.totals import NOT_RATES
from lcrt_std.reporting import wording
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import Findings
from lcrt_std.results.measures import MEASURES

# How the warnings start that concern only a comparator or the exposure times. Any other may bear on the answer.
ELSEWHERE = ("ancova1 ", "ancova3 ", "coef is left out", "At exposure time(s)", "Cells are weighted by their chance")
# Only notes to the analyst, but ones that a reader of the answer needs.
NEEDED_NOTES = ("Missed visits are left out", NOT_RATES)
NOT_NAMED = (
    "No estimand was recorded as pre-specified, so this report singles out none. Each answers its own question: "
    "rely on the one that the protocol names, and do not choose by the result."
)


def counted_equally(found: Findings, estimand: str) -> str:
    spec = found.spec
    person = "unit of person-time" if spec.person_time else "visit" if spec.subject else "person"
    cells = "every cluster-period counts equally"
    if spec.v_cate == "period":
        cells = "every period counts equally, and within it every cluster"
    return {
        "h-iATE": f"every {person} counts equally",
        "h-cATE": "every cluster counts equally",
        "v-iATE": f"every period counts equally, and within it every {person}",
        "v-cATE": cells,
        "w-ATE": f"every {person} counts in proportion to “{spec.weights}”",
    }[estimand]


def _shown(found: Findings, estimand: str) -> dict[str, str]:
    """The adjusted row of the table of estimates, so that the sentence has the same digits."""
    header, rows = wording.estimate_table(found)
    row = dict(zip(header, next(row for row in rows if row[:2] == [estimand, "adjusted"])))
    return row | {"CI": row[f"{wording.confidence(found)} CI"]}


def _p(text: str) -> str:
    return "no p-value" if text == wording.NOTHING else f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def headline(found: Findings, estimand: str) -> str:
    row, outcome = _shown(found, estimand), parse_formula(found.spec.formula).response
    return (
        f"The {wording.effect_name(found)} for “{outcome}”, comparing treatment with control, is estimated as "
        f"{row['Estimate']} ({wording.confidence(found)} confidence interval {row['CI']}; {_p(row['p'])})."
    )


def explanation(found: Findings, estimand: str, distinct: Distinct) -> str:
    row = _shown(found, estimand)
    sentences = [f"This is the pre-specified estimand, {estimand}, in which {counted_equally(found, estimand)}."]
    if not distinct.is_unadjusted:
        sentences.append("It is adjusted with the working model.")
    sentences.append(
        f"The estimated {wording.quantity(found)} is {row['mu(1)']} with treatment and {row['mu(0)']} without it."
    )
    measures = found.effect_measures().filter(estimand=estimand, estimator="adjusted").drop_nulls("estimate")
    for scale, measure in MEASURES.items():
        # Whether a continuous outcome has a true zero is for the reader to judge, so its ratio stays in the table.
        is_plain = scale == "difference" or (scale == "log_ratio" and wording.quantity(found) != "mean")
        if is_plain and scale != found.spec.scale:
            for one in measures.filter(measure=measure).iter_rows(named=True):
                sentences.append(f"The {wording.effect_name(found, scale)} is {_with_interval(one)}.")
    return " ".join(sentences)


def every_estimand(found: Findings, distinct: Distinct) -> list[str]:
    """A sentence for each, in place of a headline."""
    sentences = []
    for estimand in distinct.groups:
        row = _shown(found, estimand)
        sentences.append(
            f"If {counted_equally(found, estimand)} ({distinct.title(estimand)}), the {wording.effect_name(found)} is "
            f"{row['Estimate']} ({wording.confidence(found)} confidence interval {row['CI']})."
        )
    return sentences


def cautions(found: Findings) -> tuple[list[str], list[str]]:
    """The warnings that may bear on the overall adjusted estimates, and the others."""
    column = found.spec.subgroup
    own = (f"Where {column} is ", f"Subgroups of {column}: ", f"Column {column!r} is missing in ") if column else ()

    def is_elsewhere(text: str) -> bool:
        return text.startswith((*ELSEWHERE, *own[:2])) or (text.startswith(own[2:]) and text.endswith("no subgroup."))

    bearing = [text for text in found.warnings if not is_elsewhere(text)]
    needed = [text for text in found.notes if text.startswith(NEEDED_NOTES)]
    return bearing + needed, list(filter(is_elsewhere, found.warnings))


def equalities_text(distinct: Distinct) -> str:
    """Why some rows and plots stand for several; nothing if none does."""
    sentences = []
    if merged := [distinct.title(name) for name, members in distinct.groups.items() if len(members) > 1]:
        because = f", because {' and '.join(distinct.reasons)}" if distinct.reasons else ""
        sentences.append(f"By design {' and '.join(merged)}{because}. Equal estimands are shown once.")
    if distinct.is_unadjusted:
        sentences.append(
            "The working model has no covariates, so the adjusted and unadjusted estimates are equal by design and "
            "are shown once."
        )
    return " ".join(sentences)


def _with_interval(row: dict[str, Any], places: int | None = None) -> str:
    if row["estimate"] is None:
        return wording.NOTHING
    places = _places([row]) if places is None else places
    estimate, lower, upper = (wording.fixed(row[key], places) for key in ("estimate", "lower", "upper"))
    return f"{estimate} ({lower} to {upper})"


def _places(rows: list[dict[str, Any]]) -> int:
    rows = [row for row in rows if row["estimate"] is not None]
    if rows and rows[0]["measure"] != "difference":
        return max(wording.decimals_for([row["se"] * row["estimate"] for row in rows], 1.0), 2)
    size = max((abs(row[key]) for row in rows for key in ("mu1", "mu0")), default=0.0)
    return wording.decimals_for([row["se"] for row in rows], size)


def measure_table(found: Findings, distinct: Distinct) -> tuple[wording.TextTable, list[str]]:
    """The adjusted effects with a column for each measure that any estimand has; and why any is left out."""
    table = distinct.titled(found.effect_measures()).filter(estimator="adjusted")
    header, notes = ["Estimand"], []
    columns = [table["estimand"].unique(maintain_order=True).to_list()]
    for scale, measure in MEASURES.items():
        rows, name = table.filter(measure=measure).to_dicts(), wording.effect_name(found, scale)
        reasons = dict.fromkeys(row["omitted"] for row in rows if row["omitted"])
        notes += [f"No {name} is given: {reason[0].lower()}{reason[1:]}" for reason in reasons]
        if any(row["estimate"] is not None for row in rows):
            header.append(f"{name.capitalize()} ({wording.confidence(found)} CI)")
            columns.append([_with_interval(row, _places(rows)) for row in rows])
            if name == "mean ratio" and not wording.is_ratio(found):
                notes.append(
                    "A ratio of means has a meaning only if the outcome has a true zero and is never below it."
                )
    return (header, [list(row) for row in zip(*columns)]), notes


def size_test_table(found: Findings, distinct: Distinct) -> wording.TextTable:
    """Each test once. With two distinct estimands the global test is the test of that pair."""
    header, rows = wording.test_table(found)
    count = len({distinct.leader(name) for name in found.spec.estimands[:4]})
    shown: dict[tuple[frozenset[str], str], list[str]] = {}
    for row in rows:
        compared = frozenset([row[0]] if row[0] == "global" else map(distinct.leader, row[0].split(" = ")))
        is_needed = count > 2 if row[0] == "global" else len(compared) == 2
        if is_needed and not (distinct.is_unadjusted and row[1] == "unadjusted"):
            shown.setdefault((compared, row[1]), row)
    return header, list(shown.values())
