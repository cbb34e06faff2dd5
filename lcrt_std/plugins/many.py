"""Many analyses of one table, gathered into one tidy frame."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import polars as pl

from lcrt_std.common.progress import progress
from lcrt_std.errors import DataError, FormulaError, LcrtError, OptionError, label, listing, pass_on
from lcrt_std.formula.terms import parse_formula
from lcrt_std.pipeline.analysis import analyse
from lcrt_std.plugins.stages import refuse_clash
from lcrt_std.results.result import Result
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.values.headers import exact_position
from lcrt_std.spec import Spec

NUMBERS = ("estimate", "se", "df", "lower", "upper", "p_value", "mu1", "mu0")
LEFT_SIDE = re.compile(r"(?:`(?:[^`\\]|\\.)*`|[^`~])*~")
POOLED = ("fmi", "riv", "mc_error")


def fit_many(
    frame: pl.DataFrame | pl.LazyFrame,
    formulas: Sequence[str],
    by: Sequence[str],
    outcomes: Sequence[str],
    exponentiate: bool,
    model: Any,
    options: dict[str, Any],
) -> pl.DataFrame:
    """`tidy()` for each group, formula and outcome, with `warnings` and `error`. A failure takes one row."""
    analyses = _analyses(formulas, outcomes, options)
    tags, spec = analyses[0]
    if exponentiate and spec.scale == "difference":
        raise OptionError("exponentiate=True needs scale='log_ratio' or 'log_odds_ratio'.")
    numbers = dict.fromkeys((*NUMBERS, *(POOLED if spec.imputation else ())), pl.Float64)
    texts = dict.fromkeys((*tags, "estimand", "estimator"), pl.String)
    blank = pl.DataFrame(schema={**texts, **numbers, "warnings": pl.String, "error": pl.String})
    refuse_clash(by, blank.columns)

    parts, failed, warned = [], [], []
    with progress("Analyses") as advance:
        for key, rows in _groups(frame, by):
            for tags, spec in analyses:
                table, messages, error = _attempt(rows, spec, model, exponentiate)
                notes = tags | {"warnings": "\n".join(messages) or None, "error": error}
                table = table.with_columns(pl.lit(text, pl.String).alias(name) for name, text in notes.items())
                table = pl.concat([blank, table], how="diagonal_relaxed")
                parts.append(key[[0] * len(table)].hstack(table) if by else table)
                title = _title(key, tags)
                if error:
                    failed.append(title)
                if messages:
                    warned.append(title)
                advance(1)
    for titles, what, column in ((failed, "failed", "error"), (warned, "gave warnings", "warnings")):
        if titles:
            message = f"{len(titles):,} of {len(parts):,} analyses {what}: {listing(titles)}. See column {column!r}."
            pass_on([message])
    return pl.concat(parts)


def fit_each(
    frame: pl.DataFrame | pl.LazyFrame,
    formulas: Sequence[str],
    by: Sequence[str],
    outcomes: Sequence[str],
    model: Any,
    options: dict[str, Any],
) -> dict[str, Result]:
    """The same analyses by name, to be compared. That needs them all, so a failure is an error."""
    analyses, results = _analyses(formulas, outcomes, options), {}
    for key, rows in _groups(frame, by):
        for tags, spec in analyses:
            if (title := _title(key, tags)) in results:
                raise OptionError(f"Two analyses are both called {title!r}. Give each formula and outcome once.")
            try:
                results[title] = analyse(rows, spec, model)
            except LcrtError as error:
                raise type(error)(f"{title}: {error}") from error
            pass_on(f"{title}: {message}" for message in results[title].warnings)
    return results


def _analyses(
    formulas: Sequence[str], outcomes: Sequence[str], options: dict[str, Any]
) -> list[tuple[dict[str, str], Spec]]:
    if not formulas:
        raise OptionError("Give at least one formula.")
    if options.get("subgroup") or options.get("by_exposure"):
        raise OptionError("Many analyses give only their overall effects. For subgroup= or by_exposure=, fit one.")
    analyses = []
    for formula, outcome in product(formulas, outcomes or (None,)):
        spec = Spec.from_options(formula if outcome is None else _with_outcome(formula, outcome), options)
        parse_formula(spec.formula)
        tags = ({"formula": formula} if len(formulas) > 1 else {}) | ({} if outcome is None else {"outcome": outcome})
        analyses.append((tags, spec))
    return analyses


def _title(key: pl.DataFrame, tags: dict[str, str]) -> str:
    return " / ".join(label(value) for value in (*(key.row(0) if key.width else ()), *tags.values()))


def _attempt(rows: Any, spec: Spec, model: Any, exponentiate: bool) -> tuple[pl.DataFrame, list[str], str | None]:
    try:
        result = analyse(rows, spec, model)
        return result.tidy(exponentiate), result.warnings, None
    except Exception as error:  # Whatever it is, the other groups' results are still wanted.
        reason = str(error) if isinstance(error, LcrtError) else f"{type(error).__name__}: {error}"
        return pl.DataFrame({"error": [reason]}), [], reason


def _groups(frame: pl.DataFrame | pl.LazyFrame, by: Sequence[str]) -> Iterator[tuple[pl.DataFrame, pl.LazyFrame]]:
    """Each group's key as a table of one row, and its rows. Null is a group like any other."""
    if not by:
        yield pl.DataFrame(), frame.lazy()
        return
    with Polars().reading():
        columns = [pl.nth(exact_position(name, frame.collect_schema().names())) for name in by]
        plain = [f"key{k}" for k in range(len(by))]
        keys = frame.lazy().select(**dict(zip(plain, columns))).unique().sort(plain, nulls_last=True)
        found = keys.collect(engine="streaming")
    if found.is_empty():
        raise DataError("The table has no rows, so it has no groups. Check the file and any filter.")
    found.columns = list(by)
    for key in found.iter_slices(1):
        yield key, frame.lazy().filter(column.eq_missing(pl.lit(value).first()) for column, value in zip(columns, key))


def _with_outcome(formula: str, outcome: str) -> str:
    """The formula with `outcome` as its left side, which may have been left empty."""
    left = LEFT_SIDE.match(formula)
    if left is None:
        raise FormulaError(f"The formula {formula!r} needs a ~, as in '~ factor(period) + trt'.")
    name = outcome.replace("\\", "\\\\").replace("`", "\\`")
    return f"`{name}` ~{formula[left.end() :]}"
