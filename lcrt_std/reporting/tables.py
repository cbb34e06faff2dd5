"""A result's tables, and writing a table as CSV or Parquet."""

from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.errors import OptionError, OutputError
from lcrt_std.reporting import wording
from lcrt_std.reporting.subgroups import subgroup_frame
from lcrt_std.results.findings import Findings
from lcrt_std.spec import Spec, require_choice

CONTENTS: tuple[str, ...] = ("estimates", "tests", "periods", "arms", "replicates", "cells")
OF_EXPOSURE = ("exposure", "exposure_average", "exposure_test", "exposure_times", "exposure_weights")
CONTENTS += (*OF_EXPOSURE, "subgroups", "baseline", "baseline_by_sequence", "flow", "effect_measures")

FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"
NUMBER = r"^ *[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)? *$"


def check_content(content: str, exponentiate: bool, spec: Spec) -> None:
    require_choice("show", content, CONTENTS)
    if content in OF_EXPOSURE and not spec.by_exposure:
        raise OptionError(f"--show {content} needs --by-exposure.")
    if content == "subgroups" and not spec.subgroup:
        raise OptionError("--show subgroups needs --subgroup COLUMN.")
    if exponentiate and spec.scale == "difference":
        raise OptionError("--exponentiate needs a ratio: add --scale log_ratio or --scale log_odds_ratio.")
    if exponentiate and content == "replicates":
        raise OptionError("Replicates stay on the log scale; drop --exponentiate.")


def table_of(found: Findings, content: str, exponentiate: bool = False, contrast: Any = None) -> pl.DataFrame:
    match content:
        case "tests":
            tests = [found.size_tests(), *([] if contrast is None else [found.size_tests(contrast)])]
            return pl.concat(tests, how="vertical_relaxed")
        case "periods":
            return found.period_effects(exponentiate)
        case "arms":
            return found.arm_means()
        case "replicates":
            return found.replicates()
        case "cells":
            return found.design.cells
        case "exposure":
            return found.exposure_effects(exponentiate)
        case "exposure_average":
            return found.exposure_average(found._by_time.identified[0], exponentiate=exponentiate)
        case "exposure_test":
            return found.exposure_test()
        case "exposure_times":
            times = found.exposure_times()
            listed = [", ".join(map(wording.name, periods)) for periods in times["periods"]]
            return times.with_columns(periods=pl.Series(listed))
        case "exposure_weights":
            return found.exposure_weights()
        case "baseline":
            return found.baseline()
        case "baseline_by_sequence":
            return found.baseline("sequence")
        case "flow":
            return found.flow()
        case "effect_measures":
            return found.effect_measures()
        case "subgroups":
            return subgroup_frame(found, exponentiate)
    return found.tidy(exponentiate)


def spreadsheet_safe(table: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before each text or header that a spreadsheet would run as a formula."""

    def guarded(column: pl.Series) -> pl.Series:
        if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
            return column
        text = column.cast(pl.String)
        runs = text.str.contains(FORMULA_START) & ~text.str.contains(NUMBER)
        return ("'" + text).zip_with(runs.fill_null(False), text)

    headers = guarded(pl.Series(table.columns, dtype=pl.String))
    return pl.DataFrame([guarded(column).alias(header) for column, header in zip(table, headers)])


def csv_text(table: pl.DataFrame) -> str:
    return spreadsheet_safe(table).write_csv()


def write_content(content: pl.DataFrame | str, form: str, path: Path) -> None:
    """Write text as it is, or a table in the `form` "csv" or "parquet"."""
    try:
        with path.open("wb") as file:
            if isinstance(content, str):
                file.write(content.encode(errors="backslashreplace"))
            elif form == "csv":
                spreadsheet_safe(content).write_csv(file)
            else:
                content.write_parquet(file)
    except pl.exceptions.PolarsError as error:
        raise OutputError(f"Cannot write {path.name}: {error}") from error
