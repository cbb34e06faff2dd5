"""The study's results as Markdown tables. docs/validation.md shows all but the three long tables of ranges."""

import polars as pl

KEYS = ["study", "scenario", "model", "estimator", "estimand"]
NAMES = {"unadjusted": "Unadjusted", "adjusted": "Standardized", "coef": "Coef", "ancova3": "ANCOVA III"}
# As printed, these do not have the true effects of the paper's tables, so its figures go beside the inferred ones.
NOT_THE_PAPERS = ["C3", "B2", "B3"]


def beside_the_paper(estimators, published):
    ours, theirs = (pl.read_csv(file).with_columns(pl.col("model").fill_null("")) for file in (estimators, published))
    theirs = theirs.with_columns(pl.col("scenario").replace({name: f"{name}-inferred" for name in NOT_THE_PAPERS}))
    return ours.join(theirs, KEYS, "left", suffix="_paper", maintain_order="left")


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
        rows.append([scenario, NAMES[estimator], span(part["trials"], 0), *numbers, both("coverage", 1, 100)])
    header = ["Scenario", "Estimator", "Trials", "Bias %", "Its MC error", "MC SD", "Mean SE", "Coverage %"]
    return markdown(header, rows)


def by_scenario(results):
    """The h-iATE under the first working model, wherever the paper has the same scenario with 30 clusters."""
    part = results.filter(~pl.col("scenario").is_in(NOT_THE_PAPERS), study="main", estimand="h-iATE")
    rows = []
    for row in part.filter(pl.col("model").is_in(["W1", "W7"]), estimator="adjusted").sort(by_outcome()).to_dicts():
        plain = part.filter(scenario=row["scenario"], estimator="unadjusted").row(0, named=True)
        numbers = [paired(row, "bias", 1), paired(row, "coverage", 1, 100), paired(row, "mean_se", 2)]
        rows.append([row["scenario"], *numbers, paired(row, "sd", 2), paired(plain, "sd", 2)])
    return markdown(["Scenario", "Bias %", "Coverage %", "Mean SE", "SD", "SD if unadjusted"], rows)


def true_effects(results):
    part, rows = results.filter(study="main", estimator="unadjusted"), []
    for name in NOT_THE_PAPERS:
        printed, inferred = (part.filter(scenario=scenario) for scenario in (name, f"{name}-inferred"))
        sources = {
            "The paper's tables": inferred["truth_paper"],
            "Inferred": inferred["truth"],
            "As printed": printed["truth"],
        }
        rows += [[name, source, *(f"{x:.3f}" for x in truths)] for source, truths in sources.items() if len(truths)]
    return markdown(["Scenario", "Source", *part["estimand"].unique(maintain_order=True)], rows)


def by_outcome():
    return pl.col("scenario").str.starts_with("B"), "scenario"


def paired(row, column, digits, factor=1):
    return f"{factor * abs(row[column]):.{digits}f} ({factor * row[f'{column}_paper']:.{digits}f})"


def by_model(results, scenarios, estimand):
    part = results.filter(pl.col("scenario").is_in(scenarios), pl.col("model") != "", study="main", estimand=estimand)
    rows = []
    for (scenario, model), pair in part.group_by("scenario", "model", maintain_order=True):
        rows.append([scenario, model])
        for row in pair.sort("estimator").iter_rows(named=True):
            rows[-1] += [paired(row, "bias", 1), paired(row, "coverage", 1, 100)]
    return markdown(["Scenario", "Model", "Standardized bias %", "Coverage %", "Coef bias %", "Coverage %"], rows)


def percentages(table, index, on, values):
    wide = table.with_columns((pl.col(values) * 100).round(1)).pivot(on, index=index, values=values)
    return markdown([name[0].upper() + name[1:] if name in index else name for name in wide.columns], wide.rows())


def tables(folder, published):
    """Title to table, for the results that `folder` holds."""
    found = {}
    if (path := folder / "estimators.csv").exists():
        results = beside_the_paper(path, published)
        found |= {study: ranges(results, study) for study in results["study"].unique(maintain_order=True)}
        found["true effects"] = true_effects(results)
        found["h-iATE by scenario"] = by_scenario(results)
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
