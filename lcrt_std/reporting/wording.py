"""The facts of a result in words and formatted numbers, shared by the text summary and the report."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from typing import Any

import polars as pl

from lcrt_std.errors import label, listing, plural
from lcrt_std.formula.implied import offset_gives_no_rate
from lcrt_std.formula.terms import parse_formula
from lcrt_std.results.findings import Attendance, Convergence, Findings

TextTable = tuple[list[str], list[list[str]]]
NOTHING = "-"
ARMS = {False: "control", True: "treated", None: "unknown"}
# Characters that reorder the text after them, or that XML forbids.
UNSAFE = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0xFFFE, 0xFFFF]))


def visible(text: str) -> str:
    """Control characters as escapes: a label must not move the cursor, break a line or spoil an image."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if c in UNSAFE or unicodedata.category(c) in hidden else c for c in text)


def name(value: object) -> str:
    """A cluster, period or term, as it is shown."""
    if isinstance(value, datetime) and value.time() == time():  # Spreadsheets store days as midnights.
        value = value.date()
    return visible(label(value))


def quantity(found: Findings) -> str:
    if found.spec.person_time:
        return "rate"
    is_per_person = offset_gives_no_rate(parse_formula(found.spec.formula), found.spec)
    return "mean count" if is_per_person else found.spec.distribution.quantity


def effect_name(found: Findings, scale: str | None = None) -> str:
    if (scale := scale or found.spec.scale) == "log_odds_ratio":
        return "odds ratio"
    return f"{quantity(found)} {'difference' if scale == 'difference' else 'ratio'}"


def is_ratio(found: Findings) -> bool:
    return found.spec.scale != "difference"


def confidence(found: Findings) -> str:
    return f"{found.spec.confidence * 100:.10g}%"


def fixed(value: float | None, decimals: int) -> str:
    """To `decimals` places, or to the same precision in scientific notation where that would be a row of zeros."""
    if value is None or math.isnan(value):
        return NOTHING
    if math.isinf(value) or (decimals <= 7 and abs(value) < 1e10):
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:z.{min(max(digits, 2), 11)}e}" if value else "0"


def decimals_for(errors: Iterable[float | None], size: float) -> int:
    """Three digits of the smallest error. One that is mere rounding, beside numbers of this `size`, is no guide."""
    real = [error for error in errors if error and 1e-13 * size < error < math.inf]
    return 2 - math.floor(math.log10(min(real, default=size / 10 or 1.0)))


def percent(share: float | None) -> str:
    """Only none is 0%, and only all is 100%."""
    if share is None or math.isnan(share):
        return NOTHING
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def p_text(value: float | None) -> str:
    return NOTHING if value is None else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def df_text(value: float | None) -> str:
    return NOTHING if value is None else f"{value:.1f}".removesuffix(".0")


def named(values: dict[str, float]) -> str:
    return ", ".join(f"{key} {value:.4g}" for key, value in values.items())


def attendance_patterns(cohort: Attendance) -> dict[str, int]:
    return {
        "complete": cohort.complete,
        "dropped out (monotone)": cohort.monotone,
        "intermittent": cohort.intermittent,
        "never observed": cohort.never_seen,
    }


def codings(found: Findings) -> dict[str, str]:
    """The two-valued columns that were not 0 and 1 already."""
    return {column: coding for column, coding in found.design.coding.items() if coding != "1 = 1, 0 = 0"}


def total_time(found: Findings) -> str:
    total = float(found.design.cells["person_time"].sum())
    return f"{total:{',.0f' if total >= 1000 else '.4g'}} of person-time in “{found.spec.person_time}”"


def why_dropped(found: Findings) -> str:
    return "missing values or no time at risk" if found.spec.person_time else "missing values"


def allocation(found: Findings) -> str:
    spec, cells = found.spec, found.design.cells
    if "chance" not in cells.columns:
        return ""
    chances = cells.filter(status="kept")["chance"].to_numpy()
    span = " to ".join(dict.fromkeys(f"{value:.2g}" for value in (chances.min(), chances.max())))
    source = f"within the strata of “{spec.strata}”" if spec.strata else f"with the chances in “{spec.probability}”"
    return f"{source}; a kept cell's chance of treatment was {span}"


def design_facts(found: Findings) -> list[tuple[str, str]]:
    design, spec = found.design, found.spec
    status = design.cells["status"]
    counts = f"{plural(design.rows, 'row')} used"
    counts += f" for {plural(design.people, 'observation')}" if spec.trials else ""
    counts += f" for {total_time(found)}" if spec.person_time else ""
    counts += f", {design.dropped_rows:,} dropped for {why_dropped(found)}" if design.dropped_rows else ", none dropped"
    if "implementation" in status and not spec.fit_implementation:
        counts += "; rows in implementation cells are set aside"
    kinds = {"kept": "kept", "one arm": "in other periods", "certain": "with only one possible arm"}
    kinds |= {"implementation": "implementation", "absent": "absent"}
    cells = [f"{(status == key).sum():,} {words}" for key, words in kinds.items() if key in status]
    sizes = design.cells["people"].filter(status == "kept").to_numpy()
    size = plural(int(sizes.max()), "person", "people")
    if sizes.min() < sizes.max():
        size = f"{sizes.min():,} to {size}"
    facts = [
        (
            "Design",
            f"{design.name}; {plural(len(design.clusters), 'cluster')}, {plural(len(design.periods), 'period')}",
        ),
        ("Kept periods", f"{listing(design.kept_periods, 12)} (those with both arms)"),
        ("Rows", counts),
        ("Cells", f"{', '.join(cells)}; {size} in a kept cell"),
        ("Allocation", allocation(found)),
        ("Coding", "; ".join(f"{column}: {coding}" for column, coding in codings(found).items())),
    ]
    if cohort := design.attendance:
        shown = ", ".join(f"{count:,} {key}" for key, count in attendance_patterns(cohort).items() if count)
        shown += f"; {cohort.late_entries:,} entered late" if cohort.late_entries else ""
        facts.append(("Cohort", f"{plural(cohort.people, 'person', 'people')}: {shown}"))
    if found.imputations:
        advice = f"{found.imputations}, pooled by Rubin's rules; {found.advisable_imputations} advisable"
        facts.append(("Imputations", advice))
    return [(key, visible(text)) for key, text in facts if text]


def shortcut_error(record: Convergence) -> str:
    return f"an estimated error of {record.error:.1e} standard errors" if record.converged else "an unknown error"


def model_facts(found: Findings) -> list[tuple[str, str]]:
    model = found.working_model
    record = model.convergence
    outcome = "all converged" if record.converged else "NOT all converged"
    counted = (
        f"{record.fits:,} exact fits"
        if record.exact == record.fits
        else f"{record.exact:,} of {record.fits:,} fits exact"
    )
    refits = f"{counted}, {outcome}"
    if record.method != "exact":
        refits += f"; the others by {record.method}, with {shortcut_error(record)}"
    facts = [
        ("Formula", " ".join(found.spec.formula.split())),
        ("Working model", model.description),
        ("Variances", named(model.variances) if len(model.variances) > 1 or model.icc else ""),
        ("Correlations", named(model.correlations)),
        ("ICC", named(model.icc)),
        ("Aliased", listing(model.aliased)),
        ("Jackknife", refits),
    ]
    return [(key, visible(text)) for key, text in facts if text]


def estimate_table(found: Findings, table: pl.DataFrame | None = None) -> TextTable:
    """`tidy()` by default, or another table with its columns. Ratios are shown as ratios."""
    table = found.tidy(exponentiate=is_ratio(found)) if table is None else table
    decimals = _column_decimals(found, table)
    keys = [key for key in ("estimand", "estimator", "period", "exposure") if key in table.columns]
    header = [key.capitalize() for key in keys]
    header += ["Estimate", "SE of log" if is_ratio(found) else "SE", f"{confidence(found)} CI"]
    header += ["df", "p", "mu(1)", "mu(0)", *(["FMI"] if found.imputations else [])]
    rows = []
    for row in table.iter_rows(named=True):
        shown = {key: fixed(row[key], places) for key, places in decimals.items()}
        limits = NOTHING if row["lower"] is None else f"{shown['lower']} to {shown['upper']}"
        rows.append([name(row[key]) for key in keys])
        rows[-1] += [shown["estimate"], shown["se"], limits, df_text(row["df"]), p_text(row["p_value"])]
        rows[-1] += [shown["mu1"], shown["mu0"], *([fixed(row["fmi"], 2)] if found.imputations else [])]
    return header, rows


def _column_decimals(found: Findings, table: pl.DataFrame) -> dict[str, int]:
    """A ratio, the standard error of its log and the means are in three units, and each needs its own digits."""
    low, high = pl.min_horizontal("mu1", "mu0"), pl.max_horizontal(pl.col("mu1", "mu0").abs())
    size = table.select(high.max()).item() or 0.0
    if not is_ratio(found):
        return dict.fromkeys(("estimate", "se", "lower", "upper", "mu1", "mu0"), decimals_for(table["se"], size))
    slope = low * (1 - low) if found.spec.scale == "log_odds_ratio" else low
    of_ratio = decimals_for(table["se"] * table["estimate"], 1.0)
    of_means = decimals_for(table.select(pl.col("se") * slope.abs()).to_series(), size)
    decimals = dict.fromkeys(("estimate", "lower", "upper"), max(of_ratio, 2))
    return decimals | {"se": decimals_for(table["se"], 1.0), "mu1": of_means, "mu0": of_means}


def f_test_cells(test: Sequence[Any], untested: str) -> list[str]:
    """`untested` says why a test has nothing to compare."""
    statistic, df1, df2, p = test
    verdict = untested if not df1 else "too few clusters" if p is None else p_text(p)
    return [fixed(statistic, 3), str(df1), df_text(df2), verdict]


def test_table(found: Findings, contrast: object = None) -> TextTable:
    rows = [[*row[:2], *f_test_cells(row[2:], "equal by design")] for row in found.size_tests(contrast).iter_rows()]
    return ["Test", "Estimator", "F", "df1", "df2", "p"], rows


def attendance_table(found: Findings) -> TextTable | None:
    if found.design.attendance is None:
        return None
    rows = [
        [name(period), ARMS[arm], f"{enrolled:,}", f"{seen:,}", percent(share)]
        for period, arm, enrolled, seen, share in found.design.attendance.by_period.select(
            "period", "treated", "enrolled", "observed", "share"
        ).iter_rows()
    ]
    return ["Period", "Arm", "Enrolled", "Observed", "Share"], rows
