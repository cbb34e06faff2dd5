"""One analysis from file to outputs, whether flags or a plan described it."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.cli.streams import write_stdout
from lcrt_std.common.atomic import atomic_path, check_writable
from lcrt_std.engine.characteristics import named_columns, open_rows
from lcrt_std.errors import Notes, OptionError, OutputError
from lcrt_std.formula.implied import analysed
from lcrt_std.models.support import check_supported
from lcrt_std.pipeline.fit import fit
from lcrt_std.pipeline.stack import is_imputed
from lcrt_std.pipeline.summaries import as_summary, with_inherited_options
from lcrt_std.reporting import database, tables, wording
from lcrt_std.reporting.summary import table_text
from lcrt_std.results.findings import contrast_matrix
from lcrt_std.results.result import Result
from lcrt_std.sources.files import Source
from lcrt_std.sources.formats.addresses import is_address, resolved
from lcrt_std.sources.formats.folders import reads
from lcrt_std.spec import Spec, require_choice

FORMATS = ("text", "json", "csv")
SUFFIXES = {".txt": "text", ".json": "saved", ".csv": "csv", ".parquet": "parquet"}


@dataclass(frozen=True)
class Outputs:
    format: str | None = None
    files: Sequence[str] = ()
    table: str | None = None
    report: str | None = None
    show: str = "estimates"
    exponentiate: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class Job:
    source: Source
    formula: str
    options: dict[str, Any]
    imputing: dict[str, Any] | None = None
    contrast: list[list[float]] | None = None
    estimand: str | None = None
    outputs: Outputs = field(default_factory=Outputs)
    characteristics: Sequence[str] = ()

    def run(self) -> None:
        result = self.result()
        self._write(result)
        if self._stdout:
            write_stdout(self._text(result, self._stdout))

    def result(self) -> Result:
        """The data, which may hold open a database that is about to be written, is let go on returning."""
        data, options = with_inherited_options(self.source, self.options)
        spec = replace(self, options=options).check_options()
        self.check_outputs()
        self.check_characteristics(spec)
        if self.imputing is not None:
            from lcrt_std.imputation.api import impute

            data = impute(data, self.formula, keep=(), **self.imputing, **self.options)
        result = fit(data, self.formula, **self.options)
        if self.estimand:
            notes = [f"The pre-specified estimand is {self.estimand}.", *result.notes]
            result = replace(result, notes=notes, _prespecified=self.estimand)
        if self.characteristics:
            result = result.with_characteristics(self.source, self.characteristics)
        return result

    def check_options(self) -> Spec:
        """Refuse, before any data is read, whatever would otherwise fail after the fit."""
        formula, spec = analysed(Spec.from_options(self.formula, self.options))
        check_supported(formula, spec, False)
        require_choice("format", self.outputs.format or "text", FORMATS)
        tables.check_content(self.outputs.show, self.outputs.exponentiate, spec)
        if self.estimand is not None:
            require_choice("estimand", self.estimand, spec.estimands)
        if self.imputing is not None and spec.imputation:
            raise OptionError("--imputation says the data is imputed already, so it cannot go with --impute.")
        forms = {self._stdout, *map(_form_of, self._files)}
        has_tables = bool(forms & {"csv", "parquet", "database"})
        if self.outputs.show != "estimates" and not has_tables:
            raise OptionError("--show picks a table for CSV, Parquet or DuckDB. Add --format csv or --output.")
        if self.contrast is not None:
            contrast_matrix(self.contrast, spec)
            if not forms & {"text", "json", "saved"} and self.outputs.show != "tests":
                raise OptionError("The table written would not hold the test of --contrast. Add --show tests.")
        if self.outputs.table is not None and "database" not in forms:
            raise OptionError("--output-table needs a database: add --output results.duckdb.")
        return spec

    def check_characteristics(self, spec: Spec) -> None:
        """So that a long fit is not lost to a mistyped column."""
        if not self.characteristics:
            return
        if as_summary(self.source) is not None or is_imputed(self.source, replace(spec, imputation=None)):
            raise OptionError(
                f"--characteristics needs the trial's rows, but {self.source.path} holds summaries or imputations. "
                "Drop it, or in Python give the rows to Result.with_characteristics."
            )
        open_rows(self.source, named_columns(self.characteristics, spec), *analysed(spec), Notes())

    def check_outputs(self) -> None:
        outputs = self.outputs
        paths = [*self._files, *([] if outputs.report is None else [outputs.report])]
        if len({os.path.realpath(os.path.expanduser(path)) for path in paths}) < len(paths):
            raise OptionError(f"Two outputs have the same name among {', '.join(paths)}. Rename one.")
        for at, path in enumerate(paths):
            if at < len(self._files) and database.is_database(path):
                database.check_table(path, outputs.table, outputs.overwrite, is_source=self._reads(path))
            elif self._reads(path):
                raise OutputError(f"{path} is the data being read. Choose another name for the output.")
            else:
                check_writable(path, outputs.overwrite)

    def _reads(self, path: str) -> bool:
        return reads(os.fspath(self.source.path), path)

    @property
    def _files(self) -> list[str]:
        files, source = list(self.outputs.files), resolved(os.fspath(self.source.path))
        if self.outputs.table is not None and not is_address(source) and database.is_database(source):
            return files if any(map(database.is_database, files)) else [*files, source]
        return files

    @property
    def _stdout(self) -> str | None:
        return self.outputs.format or (None if self._files else "text")

    def _write(self, result: Result) -> None:
        """Every file is written in full before the first is moved into place."""
        outputs = self.outputs
        with ExitStack() as pending:
            if outputs.report is not None:
                page = result.report()
                pending.enter_context(atomic_path(outputs.report, outputs.overwrite)).write_text(page, "utf-8")
            # A table in an existing database cannot be taken back, so it comes last.
            for path in sorted(self._files, key=lambda path: (database.is_database(path), _exists(path))):
                form = _form_of(path)
                if form == "database":
                    database.write_table(self._table(result), path, outputs.table, outputs.overwrite, pending)
                else:
                    content = self._table(result) if form in ("csv", "parquet") else self._text(result, form)
                    tables.write_content(content, form, pending.enter_context(atomic_path(path, outputs.overwrite)))

    def _table(self, result: Result) -> pl.DataFrame:
        table = tables.table_of(result, self.outputs.show, self.outputs.exponentiate, self.contrast)
        if self.estimand and "estimand" in table.columns:
            return table.with_columns(prespecified=pl.col("estimand") == self.estimand)
        return table

    def _text(self, result: Result, form: str) -> str:
        if form == "csv":
            return tables.csv_text(self._table(result))
        if form == "text":
            if self.contrast is None:
                return f"{result}\n"
            rows = "; ".join(", ".join(f"{number:g}" for number in row) for row in self.contrast)
            return f"{result}\n\nTest of the contrast {rows}\n{table_text(wording.test_table(result, self.contrast))}\n"
        from lcrt_std.results import storage

        document = storage.overview(result, self.outputs.exponentiate, self.contrast)
        return storage.saved_text(result, document) if form == "saved" else storage.json_text(document)


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _form_of(path: str) -> str:
    if database.is_database(path):
        return "database"
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise OptionError(f"Cannot tell the format of {path!r}. End its name in {', '.join(SUFFIXES)} or .duckdb.")
    return SUFFIXES[suffix]
