"""Effects by exposure time, as tables of text and as sentences."""

import polars as pl

from lcrt_std.errors import listing
from lcrt_std.reporting import wording
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import Findings

CAUTION = (
    "Each exposure time rests on its own periods, so a trend over exposure can also be an effect that changes with "
    "calendar time."
)


def effect_table(found: Findings, distinct: Distinct | None = None) -> wording.TextTable:
    """The adjusted effects and their average, with each time's weight in the overall estimand."""
    ratio, first = wording.is_ratio(found), found._by_time.identified[0]
    by_time = found.exposure_effects(ratio).join(found.exposure_weights(), on=["estimand", "exposure"], how="left")
    average = found.exposure_average(first, exponentiate=ratio).with_columns(exposure=pl.lit("average"))
    table = pl.concat([by_time.sort("exposure"), average], how="diagonal_relaxed").filter(estimator="adjusted")
    table = table.sort(pl.col("estimand").cast(pl.Enum(found.spec.estimands)), maintain_order=True)
    table = distinct.titled(table) if distinct else table
    header, rows = wording.estimate_table(found, table.drop("estimator"))
    weights = [wording.fixed(weight, 2) for weight in table["weight"]]
    return [*header, "Weight"], [[*row, weight] for row, weight in zip(rows, weights)]


def time_table(found: Findings) -> wording.TextTable:
    rows = [
        [str(time), listing(list(map(wording.name, periods)), 8), f"{treated:,}", f"{control:,}"]
        if identified
        else [str(time), "none: not identified", wording.NOTHING, wording.NOTHING]
        for time, identified, periods, treated, control in found.exposure_times().iter_rows()
    ]
    return ["Exposure", "Periods", "Treated clusters", "Control clusters"], rows


def constancy_table(found: Findings, distinct: Distinct | None = None) -> wording.TextTable:
    tests = distinct.titled(found.exposure_test()) if distinct else found.exposure_test()
    rows = [[*row[:2], *wording.f_test_cells(row[2:], "too few times")] for row in tests.iter_rows()]
    return ["Estimand", "Estimator", "F", "df1", "df2", "p"], rows


def exposure_sentences(found: Findings) -> list[str]:
    if found._exposures is None:
        return []
    times = found._exposures
    sentences = [
        "We also estimated the effect at each exposure time, counted from 1 in a cluster's first treated period, from "
        f"the periods that held both that time and control (times {listing(times.identified, 12)}), and their plain "
        "average. That the effect is constant was tested by an F test with Hotelling's degrees of freedom."
    ]
    if times.unidentified:
        sentences.append(f"The design does not identify time(s) {listing(times.unidentified, 12)}.")
    return sentences
