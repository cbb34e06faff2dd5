"""The summary that `print(result)` and the command line show."""

import textwrap

from lcrt_std.reporting import exposure, subgroups, wording
from lcrt_std.results.comparison import Comparison
from lcrt_std.results.findings import Findings

WIDTH = 100
LABEL_WIDTH = 15


def summary_text(found: Findings) -> str:
    sections = [
        "Model-robust standardization",
        facts_text(wording.design_facts(found) + wording.model_facts(found)),
        f"Treatment effect: {wording.effect_name(found)}\n" + table_text(wording.estimate_table(found)),
        "Tests for informative sizes\n" + table_text(wording.test_table(found)),
    ]
    if found._exposures:
        sections += [
            "Adjusted effects by exposure time, with their weights in the overall effect\n"
            + table_text(exposure.effect_table(found)),
            f"{_wrapped('', exposure.CAUTION)}\n{table_text(exposure.time_table(found))}",
            "Tests that the effect is constant over exposure time\n" + table_text(exposure.constancy_table(found)),
        ]
    if found._subgroups:
        effects, tests = map(table_text, subgroups.subgroup_tables(found))
        sections += [
            f"Adjusted effects by subgroup\n{effects}",
            f"Tests that the subgroups' effects are equal\n{tests}",
        ]
    cohort, attendance = found.design.attendance, wording.attendance_table(found)
    if cohort and attendance and cohort.complete < cohort.people:
        sections.append("Attendance\n" + table_text(attendance))
    for title, messages in (("Warnings", found.warnings), ("Notes", found.notes)):
        if messages:
            sections.append("\n".join([title, *(_wrapped("  - ", message) for message in messages)]))
    return printable("\n\n".join(sections))


def comparison_text(comparison: Comparison) -> str:
    title = f"Joint inference on the {comparison.estimator} {subgroups.effect_name(comparison)}"
    sections = [f"{title}\n{table_text(subgroups.comparison_table(comparison))}", subgroups.SIMULTANEOUS]
    if comparison.has_one_scale:
        sections.append("Test that the effects are equal\n" + table_text(subgroups.equality_table([comparison])))
    if comparison.warnings:
        sections.append("\n".join(["Warnings", *(_wrapped("  - ", message) for message in comparison.warnings)]))
    return printable("\n\n".join(sections))


def printable(text: str) -> str:
    """A label from the data must not be able to move the terminal's cursor."""
    return "\n".join(map(wording.visible, text.split("\n")))


def facts_text(facts: list[tuple[str, str]]) -> str:
    return "\n".join(_wrapped(name.ljust(LABEL_WIDTH), text) for name, text in facts)


def _wrapped(lead: str, text: str) -> str:
    return textwrap.fill(
        wording.visible(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def table_text(table: wording.TextTable) -> str:
    """The first two columns are labels; a repeated first label is shown once."""
    header, rows = table
    rows = [["" if k and row[0] == rows[k - 1][0] else row[0], *row[1:]] for k, row in enumerate(rows)]
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return "\n".join(
        "  " + "  ".join(text.ljust(w) if k < 2 else text.rjust(w) for k, (text, w) in enumerate(zip(row, widths)))
        for row in [header, *rows]
    )
