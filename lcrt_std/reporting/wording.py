"""The facts of a result in words and formatted numbers, shared by the text summary and the report."""

import math

import polars as pl

from lcrt_std.errors import listing, plural
from lcrt_std.findings import Findings

Table = tuple[list[str], list[list[str]]]
NOTHING = "-"


def effect_name(found: Findings) -> str:
    family, scale = found.spec.family, found.spec.scale
    quantity = {"gaussian": "mean", "binomial": "risk", "poisson": "rate"}[family]
    if scale == "log_odds_ratio":
        return "odds ratio"
    return f"{quantity} {'difference' if scale == 'difference' else 'ratio'}"


def is_ratio(found: Findings) -> bool:
    return found.spec.scale != "difference"


def fixed(value: float | None, decimals: int) -> str:
    if value is None:
        return NOTHING
    return f"{value:.{decimals}f}" if decimals <= 8 and abs(value) < 1e12 else f"{value:.4g}"


def p_text(value: float | None) -> str:
    return NOTHING if value is None else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def df_text(value: float | None) -> str:
    return NOTHING if value is None else f"{value:.1f}".removesuffix(".0")


def named(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in values.items())


def design_facts(found: Findings) -> list[tuple[str, str]]:
    design, spec = found.design, found.spec
    status = design.cells["status"]
    counts = f"{plural(design.rows, 'row')} used"
    counts += f" for {plural(design.people, 'person', 'people')}" if spec.trials else ""
    counts += f", {design.dropped_rows:,} dropped for missing values" if design.dropped_rows else ", none dropped"
    cells = [f"{(status == name).sum():,} {name}" for name in ("kept", "implementation", "absent") if name in status]
    sizes = design.cells["people"].filter(status == "kept").to_numpy()
    facts = [
        (
            "Design",
            f"{design.name}; {plural(len(design.clusters), 'cluster')}, {plural(len(design.periods), 'period')}",
        ),
        ("Kept periods", f"{listing(design.kept_periods, 12)} (those with both arms)"),
        ("Rows", counts),
        (
            "Cells",
            f"{', '.join(cells)}; {sizes.min():,} to {sizes.max():,} people in a kept cell",
        ),
        (
            "Coding",
            "; ".join(f"{name}: {coding}" for name, coding in design.coding.items() if coding != "1 = 1, 0 = 0"),
        ),
    ]
    if cohort := design.attendance:
        patterns = {
            "complete": cohort.complete,
            "dropped out (monotone)": cohort.monotone,
            "intermittent": cohort.intermittent,
            "never observed": cohort.never_seen,
        }
        shown = ", ".join(f"{count:,} {name}" for name, count in patterns.items() if count)
        facts.append(("Cohort", f"{plural(cohort.people, 'person', 'people')}: {shown}"))
    if found.imputations:
        advice = f"{found.imputations}, pooled by Rubin's rules; {found.advisable_imputations} advisable"
        facts.append(("Imputations", advice))
    return [(name, text) for name, text in facts if text]


def model_facts(found: Findings) -> list[tuple[str, str]]:
    model = found.working_model
    record = model.convergence
    outcome = "all converged" if record.converged else "NOT all converged"
    refits = f"{record.fits:,} exact fits, {outcome}"
    if record.method != "exact":
        refits = (
            f"{record.exact:,} of {record.fits:,} fits exact, {outcome}; the others by {record.method}, "
            f"with an estimated error of {record.error:.1e} standard errors"
        )
    facts = [
        ("Formula", " ".join(found.spec.formula.split())),
        ("Working model", model.description),
        ("Variances", named(model.variances) if len(model.variances) > 1 or model.icc else ""),
        ("Correlations", named(model.correlations)),
        ("ICC", named(model.icc)),
        ("Aliased", listing(model.aliased)),
        ("Jackknife", refits),
    ]
    return [(name, text) for name, text in facts if text]


def estimate_table(found: Findings, table: pl.DataFrame | None = None) -> Table:
    """`tidy()` by default, or another table with its columns. Ratios are shown as ratios."""
    table = found.tidy(exponentiate=is_ratio(found)) if table is None else table
    smallest = min((se for se in table["se"] if se), default=1.0)
    decimals = max(2, 2 - math.floor(math.log10(smallest)))
    keys = [name for name in ("estimand", "estimator", "period") if name in table.columns]
    header = [name.capitalize() for name in keys]
    header += ["Estimate", "SE of log" if is_ratio(found) else "SE", f"{found.spec.confidence * 100:g}% CI"]
    header += ["df", "p", "mu(1)", "mu(0)", *(["FMI"] if found.imputations else [])]
    rows = []
    for row in table.iter_rows(named=True):
        shown = {name: fixed(row[name], decimals) for name in ("estimate", "se", "lower", "upper", "mu1", "mu0")}
        limits = NOTHING if row["lower"] is None else f"{shown['lower']} to {shown['upper']}"
        rows.append([listing([row[name]]) for name in keys])
        rows[-1] += [shown["estimate"], shown["se"], limits, df_text(row["df"]), p_text(row["p_value"])]
        rows[-1] += [shown["mu1"], shown["mu0"], *([fixed(row["fmi"], 2)] if found.imputations else [])]
    return header, rows


def test_table(found: Findings, contrast: object = None) -> Table:
    rows = [
        [
            test,
            estimator,
            fixed(statistic, 3),
            str(df1),
            df_text(df2),
            p_text(p) if df1 else "equal by design",
        ]
        for test, estimator, statistic, df1, df2, p in found.size_tests(contrast).iter_rows()
    ]
    return ["Test", "Estimator", "F", "df1", "df2", "p"], rows


def attendance_table(found: Findings) -> Table | None:
    if found.design.attendance is None:
        return None
    rows = [
        [
            listing([period]),
            {True: "treated", False: "control", None: "unknown"}[arm],
            f"{enrolled:,}",
            f"{seen:,}",
            f"{share:.0%}",
        ]
        for period, arm, enrolled, seen, share in found.design.attendance.by_period.iter_rows()
    ]
    return ["Period", "Arm", "Enrolled", "Observed", "Share"], rows
