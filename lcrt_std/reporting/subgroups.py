"""Comparisons of subgroups, outcomes or models, as tables."""

import polars as pl

from lcrt_std.reporting import wording
from lcrt_std.results.comparison import Comparison, subgroup_comparison
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import ESTIMATORS, Findings

SIMULTANEOUS = "Simultaneous intervals hold for all the rows that are compared, at once."


def subgroup_frame(found: Findings, exponentiate: bool = False) -> pl.DataFrame:
    """A row for each estimand, estimator and subgroup, with the p-value of the test that the subgroups are equal."""
    parts = []
    for estimand in found.spec.estimands:
        for estimator in ESTIMATORS:
            comparison = subgroup_comparison(found, estimand, estimator)
            table = comparison.tidy(exponentiate).rename({"name": "subgroup"})
            keys = pl.lit(estimand).alias("estimand"), pl.lit(estimator).alias("estimator")
            equal = pl.lit(comparison.equality_test()["p_value"].item(), pl.Float64)
            parts.append(table.select(*keys, pl.all(), equality_p_value=equal))
    return pl.concat(parts)


def shows_ratios(comparison: Comparison) -> bool:
    return comparison.has_one_scale and wording.is_ratio(comparison._first)


def effect_name(comparison: Comparison) -> str:
    names = dict.fromkeys(map(wording.effect_name, comparison._results.values()))
    return " or ".join(names) + ("" if comparison.has_one_scale else ", with ratios as logs")


def comparison_table(comparison: Comparison) -> wording.TextTable:
    ratio = shows_ratios(comparison)
    table = comparison.tidy(ratio)
    errors = table["se"] * table["estimate"] if ratio else table["se"]
    places = wording.decimals_for(errors, float(abs(table["estimate"].to_numpy()).max()))
    se_places = wording.decimals_for(table["se"], 1.0) if ratio else places

    def limits(row: dict[str, float], prefix: str) -> str:
        return " to ".join(wording.fixed(row[prefix + side], places) for side in ("lower", "upper"))

    level = wording.confidence(comparison._first)
    header = ["Estimand", "Name", "Estimate", "SE of log" if ratio else "SE", f"{level} CI", "p", "Simultaneous CI"]
    return header, [
        [
            *(comparison.estimand, wording.name(row["name"]), wording.fixed(row["estimate"], places)),
            *(wording.fixed(row["se"], se_places), limits(row, ""), wording.p_text(row["p_value"])),
            limits(row, "simultaneous_"),
        ]
        for row in table.iter_rows(named=True)
    ]


def equality_table(comparisons: list[Comparison]) -> wording.TextTable:
    rows = [
        [one.estimand, one.estimator, *wording.f_test_cells(one.equality_test().row(0), "equal by design")]
        for one in comparisons
    ]
    return ["Estimand", "Estimator", "F", "df1", "df2", "p"], rows


def subgroup_tables(found: Findings, distinct: Distinct | None = None) -> tuple[wording.TextTable, wording.TextTable]:
    """The adjusted effects, and the tests that they are equal."""
    estimands = distinct.estimands if distinct else found.spec.estimands
    comparisons = [subgroup_comparison(found, estimand, "adjusted") for estimand in estimands]
    tables = list(map(comparison_table, comparisons))
    header = [wording.name(found.spec.subgroup) if name == "Name" else name for name in tables[0][0]]
    effects, tests = (header, [row for _, rows in tables for row in rows]), equality_table(comparisons)
    for row in [*effects[1], *tests[1]]:
        row[0] = distinct.title(row[0]) if distinct else row[0]
    return effects, tests
