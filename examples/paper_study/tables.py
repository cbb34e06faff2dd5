"""The study's results as the Markdown tables of docs/validation.md."""

import polars as pl

KEYS = ["study", "scenario", "model", "estimator", "estimand"]
NAMES = {"unadjusted": "Unadjusted", "adjusted": "Standardized", "coef": "Coef", "ancova3": "ANCOVA III"}


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def span(values, digits):
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low}-{high}"


def ranges(results, study):
    """Each estimator's range over working models and estimands, with the paper's in brackets."""
    rows = []
    for (scenario, estimator), part in results.filter(study=study).group_by(
        "scenario", "estimator", maintain_order=True
    ):
        if study != "main" and estimator == "ancova3":
            continue

        def both(column, digits, factor=1, part=part):
            ours, theirs = part[column].abs() * factor, part[f"{column}_paper"].drop_nulls() * factor
            return span(ours, digits) + (f" ({span(theirs, digits)})" if len(theirs) else "")

        numbers = [both("bias", 1), f"{part['bias_error'].max():.1f}", both("sd", 2), both("mean_se", 2)]
        rows.append([scenario, NAMES[estimator], *numbers, both("coverage", 1, 100)])
    return markdown(["Scenario", "Estimator", "Bias %", "Its MC error", "MC SD", "Mean SE", "Coverage %"], rows)


def by_model(results, scenarios, estimand):
    part = results.filter(pl.col("scenario").is_in(scenarios), pl.col("model") != "", study="main", estimand=estimand)
    rows = []
    for (scenario, model), pair in part.group_by("scenario", "model", maintain_order=True):
        rows.append([scenario, model])
        for row in pair.sort("estimator").iter_rows(named=True):
            rows[-1].append(f"{abs(row['bias']):.1f} ({row['bias_paper']:.1f})")
            rows[-1].append(f"{100 * row['coverage']:.1f} ({100 * row['coverage_paper']:.1f})")
    return markdown(["Scenario", "Model", "Standardized bias %", "Coverage %", "Coef bias %", "Coverage %"], rows)


def percentages(table, index, on, values):
    wide = table.with_columns((pl.col(values) * 100).round(1)).pivot(on, index=index, values=values)
    return markdown([name[0].upper() + name[1:] if name in index else name for name in wide.columns], wide.rows())


def tables(folder, published):
    """Title to table, for the results that `folder` holds."""
    found = {}
    if (path := folder / "estimators.csv").exists():
        ours, theirs = (pl.read_csv(file).with_columns(pl.col("model").fill_null("")) for file in (path, published))
        results = ours.join(theirs, KEYS, "left", suffix="_paper", maintain_order="left")
        found |= {study: ranges(results, study) for study in results["study"].unique(maintain_order=True)}
        found["h-iATE by working model"] = by_model(results, ["C2", "B1"], "h-iATE")
    if (path := folder / "more_clusters.csv").exists():
        found["more clusters"] = percentages(pl.read_csv(path), ["scenario", "clusters"], "estimand", "bias")
    if (path := folder / "size_tests.csv").exists():
        tests = pl.read_csv(path).filter(pl.col("test").is_in(["global", "h-iATE = h-cATE", "v-iATE = v-cATE"]))
        found["size tests"] = percentages(
            tests.filter(estimator="adjusted"), ["scenario", "informative"], "test", "rejected"
        )
    if (path := folder / "randomization.csv").exists():
        tests = (
            pl.read_csv(path)
            .filter(estimator="adjusted")
            .rename({"rejected": "randomization", "t_test": "jackknife t"})
        )
        tests = tests.unpivot(["randomization", "jackknife t"], index=["clusters", "estimand"], variable_name="test")
        found["randomization"] = percentages(
            tests.sort("clusters", maintain_order=True), ["clusters", "test"], "estimand", "value"
        )
    return found


def print_tables(folder, published):
    for title, table in tables(folder, published).items():
        print(f"{title}\n\n{table}\n")
