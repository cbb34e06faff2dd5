"""The stages of an analysis that come before the working model: open, scan, and check the design."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lcrt_std.engine.cells import Cells, ModelMatrix
from lcrt_std.engine.cohort import Attendance, scan_attendance
from lcrt_std.engine.rows import prepare_rows, request_of
from lcrt_std.engine.summarize import imputation_numbers, one_imputation, summarize
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import parse_formula
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.protection import check_protected
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.inference.totals import warn_of_wrong_totals
from lcrt_std.models.support import check_supported
from lcrt_std.pipeline import assemble
from lcrt_std.pipeline.stack import as_stack
from lcrt_std.results.findings import Design, ImputationModel
from lcrt_std.sources.table import open_table
from lcrt_std.spec import Spec


class Trial:
    def __init__(self, data: Any, spec: Spec, is_custom: bool = False) -> None:
        self.notes = Notes()
        self.formula = parse_formula(spec.formula)
        check_supported(self.formula, spec, is_custom)
        stack = as_stack(data, spec, request_of(self.formula, spec), self.notes)
        self.spec, self.original = stack.spec, stack.original
        self.imputation_model = None
        if record := stack.record:
            kinds = {name: kind for name, (kind, _) in record.variables.items()}
            self.imputation_model = ImputationModel(record.imputer, record.formula, kinds, list(record.delta))
        self.table = open_table(stack.data, request_of(self.formula, self.spec), self.notes)
        self.is_custom = is_custom
        if is_custom:
            self.table.expect_scans()
        column = self.spec.imputation
        self.copies = imputation_numbers(self.table, column, stack.shared) if column else [None]

    def data_sets(self) -> Iterator[tuple[ModelMatrix, Standardizer]]:
        """The one data set, or each imputation."""
        standardizer: Standardizer | None = None
        for matrix in summarize(self.table, self.formula, self.spec, self.notes, self.copies):
            if self.is_custom:
                self.table.expect_scans()
            if standardizer is None:
                standardizer = Standardizer(matrix, self.spec.v_cate)
                check_identified(matrix.cells, standardizer.eligible, self.spec, self.notes)
                check_protected(matrix, self.formula, self.spec, self.notes)
                warn_of_wrong_totals(matrix.cells, self.formula.response, self.spec, self.notes)
                self.first = matrix, standardizer.eligible[-1], self._attendance(matrix.cells)
            else:
                standardizer = standardizer.for_imputation(matrix)
            yield matrix, standardizer

    def design(self) -> Design:
        """Once every scan is done."""
        self.table.confirm_unchanged()
        return assemble.design_of(*self.first, self.spec, self.notes)

    def _attendance(self, cells: Cells) -> Attendance | None:
        """Before any imputation; None if only the completed tables are at hand."""
        spec, table, imputed = self.spec, self.table, self.spec.imputation is not None
        if not spec.subject:
            return None
        if self.original is not None:
            spec = replace(spec, imputation=None)
            table = open_table(self.original, request_of(self.formula, spec), Notes())
        elif spec.imputation:
            # Only to check that no one has two rows in a period.
            completed = one_imputation(table, spec.imputation, self.copies[0])
            scan_attendance(prepare_rows(completed, self.formula, spec, self.notes), cells, Notes(), imputed)
            table = table.where(table.column(spec.imputation) == 0)
            if not table.distinct(spec.imputation, 1):
                return None
        return scan_attendance(prepare_rows(table, self.formula, spec, self.notes), cells, self.notes, imputed)
