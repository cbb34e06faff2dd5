"""The report's sections on who took part: their flow through the trial, and their characteristics."""

from typing import Any

import polars as pl

from lcrt_std.errors import plural
from lcrt_std.formula.implied import analysed, rows_are_sized
from lcrt_std.reporting import markup, wording
from lcrt_std.reporting.markup import element
from lcrt_std.results import description
from lcrt_std.results.findings import Findings

# With more sequences than this, or more cells of the flow, a table would run to many pages.
MOST_SEQUENCES, MOST_FLOW_CELLS = 40, 600
CONDITIONS = {
    "control": "control",
    "treated": "treated",
    "implementation": "implem.",
    "mixed": "mixed",
    None: "no data",
}


def _count(value: float | None) -> str:
    return wording.NOTHING if value is None else f"{value:,.0f}" if value >= 100 or not value % 1 else f"{value:.3g}"


def _too_large(what: str, call: str, flag: str) -> str:
    return element("p", f"The {what} is too large for a page. Result.{call} and --show {flag} give it in full.")


def flow_section(found: Findings) -> list[str]:
    if (described := found._description) is None:
        return [element("p", description.NOT_RECORDED)]
    design, sequences = found.design, described.sequences
    if len(sequences.names) > MOST_SEQUENCES or len(sequences.names) * len(design.periods) > MOST_FLOW_CELLS:
        return [_too_large("flow by sequence and period", "flow()", "flow")]
    table = description.flow(described, design.cells, design.attendance)
    titles = {"clusters": "Clusters analysed", "implementation_clusters": "Clusters implementing"}
    titles |= {"absent_clusters": "Clusters without data", "enrolled": "People enrolled", "observed": "People observed"}
    titles |= {"people": "People analysed", "person_time": "Person-time", "dropped_rows": "Incomplete rows left out"}
    titles["implementation_rows"] = "Implementation rows"
    if not found.imputations:
        del titles["observed"]  # They are those analysed.
    rows, shades = [], []
    for at, name in enumerate(sequences.names):
        own = table[at * len(design.periods) : (at + 1) * len(design.periods)]
        lines = [["Condition", *(CONDITIONS[condition] for condition in own["condition"])]]
        for column, title in titles.items():
            if column in ("clusters", "people") or (column in own.columns and own[column].ne_missing(0).any()):
                lines.append([title, *map(_count, own[column])])
        rows += [[wording.name(name), *line] for line in lines]
        shades += [["", "", *(condition or "" for condition in own["condition"])]] * len(lines)
    header = ["Sequence", "Period", *map(wording.name, design.periods)]
    notes = ["A line that would hold only zeros is left out."]
    if any(wording.NOTHING in row[2:] for row in rows):
        notes.append("A dash means that no visit was due, or that the count was not recorded.")
    if found.imputations:
        notes.append("The people analysed include those with imputed values.")
    return [
        *markup.in_blocks((header, rows), "Clusters and people by sequence and period", 2, shades),
        element("p", " ".join([_sequence_key(found), *described.doubts(), *notes]).strip(), "aside"),
    ]


def _sequence_key(found: Findings) -> str:
    name = found.design.name
    if found.spec.sequence or "parallel" in name:
        return ""
    if name.endswith("stepped wedge"):
        return "A sequence is named by the period in which it leaves control."
    return "A sequence has a letter for each period: C for control, T for treated, I for implementation, ? for no data."


def _title(row: dict[str, Any]) -> str:
    name, level = row["characteristic"], row["level"]
    return wording.visible(name if level is None else f"{name} = 1" if level == "1" else f"{name}: {level}")


def _places(rows: list[dict[str, Any]], suffixes: tuple[str, ...]) -> int:
    """Three digits of the largest standard deviation, or of the largest mean if there is none."""
    spread, size = (max(abs(row[key + k] or 0) for row in rows for k in suffixes) for key in ("sd", "mean"))
    return wording.decimals_for([spread or size], size)


def _summary(row: dict[str, Any], suffix: str, places: int) -> str:
    mean, sd = row["mean" + suffix], row["sd" + suffix]
    if mean is None:
        return wording.NOTHING
    if row["level"] is not None:
        return f"{100 * mean:z.1f}%"
    return wording.fixed(mean, places) + ("" if sd is None else f" ({wording.fixed(sd, places)})")


def _condition_table(table: pl.DataFrame, people: list[int], unit: str) -> wording.TextTable:
    rows, found = [[unit, *map(_count, people), "", ""]], table.to_dicts()
    for at, row in enumerate(found):
        places, difference = _places([row], ("0", "1")), row["difference"]
        if difference is None or row["level"] is None:
            difference = wording.fixed(difference, places)
        else:
            difference = f"{100 * difference:z.1f} points"
        rows.append([_title(row), *(_summary(row, k, places) for k in "01"), difference, wording.fixed(row["smd"], 2)])
        is_last = at + 1 == len(found) or found[at + 1]["characteristic"] != row["characteristic"]
        if is_last and (row["missing0"] or row["missing1"]):
            rows.append([_title(row | {"level": "missing"}), _count(row["missing0"]), _count(row["missing1"]), "", ""])
    return ["Characteristic", "Control", "Treated", "Difference within periods", "In SDs"], rows


def _sequence_table(found: Findings, table: pl.DataFrame) -> wording.TextTable:
    sequences = found._described.sequences
    parts = [part.to_dicts() for part in table.iter_slices(len(sequences.names))]
    rows = [["Clusters", *(_count(int((sequences.of_cluster == at).sum())) for at in range(len(sequences.names)))]]
    people = None
    for at, part in enumerate(parts):
        if (own := [_count(row["n"] + row["missing"]) for row in part]) != people:
            is_outcome = not at and found._described.outcome is not None
            rows.append(["People at baseline" if is_outcome else "People", *(people := own)])
        rows.append([_title(part[0]), *(_summary(row, "", _places(part, ("",))) for row in part)])
        is_last = at + 1 == len(parts) or parts[at + 1][0]["characteristic"] != part[0]["characteristic"]
        if is_last and any(row["missing"] for row in part):
            rows.append([_title(part[0] | {"level": "missing"}), *(_count(row["missing"]) for row in part)])
    return ["Characteristic", *map(wording.name, sequences.names)], rows


def baseline_section(found: Findings) -> list[str]:
    if (described := found._description) is None:
        return []
    parts = [element("p", text, "warning") for text in [*described.omissions(), *described.warnings]]
    if len(described.sequences.names) > MOST_SEQUENCES:
        parts.append(_too_large("table by sequence", 'baseline("sequence")', "baseline_by_sequence"))
    elif described.outcome or described.characteristics:
        parts += markup.in_blocks(_sequence_table(found, description.by_sequence(described)), "By sequence", 1)
        parts.append(element("p", " ".join(_who_is_described(found)), "aside"))
    if not described.characteristics:
        none = f"There are no covariates to describe. To add columns, use {description.HOW_TO_ADD}."
        return [*parts, "" if described.lacking else element("p", none)]
    table = description.by_condition(described)
    people = [table[f"n{k}"][0] + table[f"missing{k}"][0] for k in "01"]
    key = (
        "Control and Treated pool all the periods, so the gap between them can be one of calendar time. The "
        "difference is treated less control within each period that has both arms, averaged with the periods' sizes "
        "as weights. “In SDs” divides it by the standard deviation within a period and condition."
        + (" A person counts once for each visit." if found.spec.subject else "")
    )
    shown = _condition_table(table, people, "Visits" if found.spec.subject else "People")
    return [*parts, markup.table(shown, "By condition", 1), element("p", key, "aside")]


def _who_is_described(found: Findings) -> list[str]:
    spec, described = found.spec, found._described
    who = "in each cluster's first period" if spec.subject else "in all periods"
    sentences = [f"Entries are means (standard deviations) or percentages of the people analysed {who}."]
    if (cohort := found.design.attendance) and cohort.late_entries:
        sentences.append(f"That leaves out {plural(cohort.late_entries, 'person', 'people')} who joined later.")
    if described.outcome:
        sentences.append("The outcome at baseline is that before any cluster left control.")
    if spec.person_time and rows_are_sized(*analysed(spec)):
        sentences.append("Each row of the data counts in proportion to its person-time.")
    if found.imputations:
        sentences.append("The working model's variables are averaged over the imputations.")
        sentences += ["Added columns are as observed."] if described.added else []
    return sentences
