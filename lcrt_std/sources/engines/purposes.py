"""What each scan is for and what it brings out of the engine, by the code that asks for it."""

import sys
from dataclasses import dataclass
from types import FrameType


@dataclass(frozen=True)
class Purpose:
    name: str
    brings: str
    # Whether it only prepares the main scan, and brings no table of people.
    prepares: bool = False


UNKNOWN = Purpose("another scan", "the columns that the query selects")
ROWS = "EVERY ROW"
STREAMED = f"{ROWS}, a batch at a time, to be summed in this process; only the sums for each cell are kept"
# The keys are modules, or functions in them.
PURPOSES = {
    "sources.table.open_table": Purpose("load a small file", "the columns in use, of a file already in memory", True),
    "sources.table": Purpose("a column's coding", "a few distinct values of one column, or a count", True),
    "sources.engines.dialects": Purpose("column types", "collations, levels, or one value of the wrong type", True),
    "sources.engines.watch": Purpose("checksum", "one count and one sum", True),
    "sources.formats.delimited": Purpose("types of a text file", "whether each column is all numbers", True),
    "sources.formats.stacking": Purpose("empty visits", "whether a column is empty", True),
    "sources.formats.stores": Purpose("files in the store", "the files' names", True),
    "sources.values.census": Purpose(
        "text columns", "counts, and distinct values of text; ids among them, unless aggregates_only", True
    ),
    "sources.values.plain": Purpose("column types", "the largest value of a decimal id", True),
    "sources.values.derived_labels": Purpose("derived labels", "distinct pairs of codes", True),
    "sources.values.expressions.rows": Purpose("check an expression", "a few distinct values, or the largest", True),
    "sources.values.whole": Purpose("rows to impute", f"{ROWS}, with all its columns"),
    "engine.rows": Purpose("the grid of cells", "counts and ranges, or the cells' names and arms", True),
    "engine.planner._look_at_first_rows": Purpose(
        "first rows", "for each cell of the first rows, a count and each column's lowest and highest value", True
    ),
    "engine.planner": Purpose("a factor's levels", "the distinct values of one factor", True),
    "engine.derived": Purpose(
        "cell functions and knots", "sums for each cell, or a column's range and quantiles", True
    ),
    "engine.scan": Purpose(
        "main scan", "for each cell, counts, sums of the columns and their products, and values constant in it"
    ),
    "engine.executors": Purpose("the table's size", "one count", True),
    "engine.compiled.moments": Purpose("main scan", STREAMED),
    "engine.compiled.attendance": Purpose("attendance", f"{ROWS}, in batches, to be summed by person in this process"),
    "engine.compiled.kernel_sums": Purpose("sums at the fitted model", STREAMED),
    "engine.diagnose.missing_counts": Purpose("missing values", "one count for each column"),
    "engine.diagnose": Purpose("find a fault", "counts, and the one value at fault", True),
    "engine.cohort.refuse_repeated_visit": Purpose("find a repeated visit", "one person's id", True),
    "engine.cohort": Purpose("attendance", "counts by cluster and pattern, with the lowest and highest numeric id"),
    "engine.nonlinear.collect_patterns": Purpose(
        "covariate patterns", "each cell's distinct covariates with outcome totals, which may be ONE ROW A PERSON"
    ),
    "engine.nonlinear": Purpose("sums at the fitted model", "further sums for each cell"),
    "engine.persons.scan_distinct_histories": Purpose(
        "histories", "each distinct history of covariates and outcomes, which may be ONE ROW A PERSON"
    ),
    "engine.persons": Purpose("sums by attendance", "sums and products for each cluster and attendance pattern"),
    "engine.characteristics": Purpose("characteristics", "a mean of each added column, and its sums for each cell"),
    "imputation.rows.gather._check_size": Purpose("count the rows", "one count", True),
    "imputation.rows.gather": Purpose("rows to impute", ROWS),
    "imputation.rows.laying_out": Purpose("lay out the visits", "the roles of rows that are already in memory"),
    "imputation.sums.scan.with_placeholder": Purpose("a typical outcome", "one mean", True),
    "imputation.sums.scan": Purpose("sums to impute from", "sums and products for each cluster and attendance pattern"),
    "imputation.sums.refusals": Purpose("the outcome's shape", "sums for each cell"),
    "pipeline.imputations": Purpose("imputations", "the imputations' numbers", True),
    "pipeline.stack": Purpose("stack the imputations", ROWS),
    "pipeline.subgroups": Purpose("subgroups", "each subgroup's name and count", True),
}
# These only pass a query on.
CARRIERS = ("sources.engines.", "engine.aggregate", "engine.compiled.streaming")


def purpose_of_caller() -> Purpose:
    frame: FrameType | None = sys._getframe()
    while frame:
        module = frame.f_globals.get("__name__", "").removeprefix("lcrt_std.")
        if found := PURPOSES.get(f"{module}.{frame.f_code.co_qualname.partition('.')[0]}") or PURPOSES.get(module):
            return found
        if not module.startswith(CARRIERS):
            break
        frame = frame.f_back
    return UNKNOWN
