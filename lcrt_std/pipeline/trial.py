"""The stages of an analysis that come before the working model: scan, and check the design and the covariates."""

from dataclasses import dataclass
from typing import Any

from lcrt_std.errors import Notes
from lcrt_std.formula.implied import analysed
from lcrt_std.formula.terms import Formula
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.protection import check_protected
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.inference.totals import warn_of_wrong_totals
from lcrt_std.models.support import check_supported
from lcrt_std.pipeline.data_sets import DataSets, from_table
from lcrt_std.pipeline.imputations import from_imputations
from lcrt_std.pipeline.stack import is_imputed
from lcrt_std.pipeline.summaries import as_summary, from_summary
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Trial:
    formula: Formula
    data_sets: DataSets
    # Of the first data set.
    standardizer: Standardizer

    @property
    def spec(self) -> Spec:
        return self.data_sets.spec


def open_trial(data: Any, spec: Spec, notes: Notes, is_custom: bool = False) -> Trial:
    return checked_trial(*scan_trial(data, spec, notes, is_custom), notes)


def scan_trial(data: Any, spec: Spec, notes: Notes, is_custom: bool) -> tuple[Formula, DataSets]:
    formula, spec = analysed(spec)
    check_supported(formula, spec, is_custom)
    if (summary := as_summary(data)) is not None:
        return formula, from_summary(summary, formula, spec, is_custom, notes)
    stage = from_imputations if is_imputed(data, spec) else from_table
    return formula, stage(data, formula, spec, is_custom, notes)


def checked_trial(formula: Formula, data_sets: DataSets, notes: Notes) -> Trial:
    spec, matrix = data_sets.spec, data_sets.first.matrix
    standardizer = Standardizer(matrix, spec.v_cate)
    check_identified(matrix.cells, standardizer.eligible, spec, notes)
    check_protected(matrix, formula, spec, notes)
    warn_of_wrong_totals(matrix.cells, formula.response, spec, notes)
    return Trial(formula, data_sets, standardizer)
