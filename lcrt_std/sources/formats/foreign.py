"""Tables from SAS, Stata, SPSS and pandas."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.errors import DataError, Notes, label
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.opened import Opened, Request, Source
from lcrt_std.sources.values.headers import needs_by_column, unique_names
from lcrt_std.sources.values.labels import Labels, value_labels

READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "Stata": "read_dta", "SPSS": "read_sav"}
STATA_UNITS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years", "d": "days"}
# The formats that come with SAS only say how to print a value. Others hold labels.
SAS_OWN_FORMAT = re.compile(
    r"\$?(|[DEFZ]|BEST[DX]?|CHAR|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|NEGPAREN|PVALUE|HEX|UPCASE|NL\w+|(E|B|IS)8601\w+"
    r"|DATE(TIME|AMPM)?|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YEAR|TIME(AMPM)?|TOD|HHMM|(WEEK|WORD)DAT[EX])"
)


def read_statistical(path: Path, kind: str, source: Source, request: Request, notes: Notes) -> Opened:
    """Labelled values stay codes, and each program's own kinds of missing value are null."""
    import pyreadstat

    if kind == "SAS transport" and path.stat().st_size % 80:
        # The format does not count its rows, so nothing else would show that some are lost.
        raise DataError(f"{path.name} does not end on a whole 80-byte record, so it is cut short. Export it again.")
    encoding = source.encoding and source.encoding.upper().replace("LATIN-1", "LATIN1")
    try:
        frame, about, units = _load(path, kind, encoding, request, notes)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if source.encoding or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        frame, about, units = _load(path, kind, "LATIN1", request, notes)
        warn_of_latin_1(path, notes)
    used = needs_by_column(request, frame.columns)
    if kind == "Stata":
        for name in (name for name in used if frame[name].dtype.is_numeric() and name not in units):
            # pyreadstat makes dates of only some of the ways to display a day.
            if code := re.match(r"%-?(?:t([wmqhd])|d)", about.original_variable_types.get(name) or ""):
                units[name] = f"{STATA_UNITS[code[1] or 'd']} since 1960"
    if kind.startswith("SAS"):
        formats = {name: about.original_variable_types.get(name) or "" for name in used}
        formats = {name: text for name, text in formats.items() if not frame[name].dtype.is_temporal()}
        labels = _catalog_labels(path, formats, used, encoding, notes)
    else:
        labels = {name: _own_labels(about, name) for name in used}
    labels = {name: codes for name, codes in labels.items() if codes}
    return Opened(frame.lazy(), Polars(), in_memory=True, value_labels=labels, units=units)


def warn_of_latin_1(path: Path, notes: Notes) -> None:
    notes.warn(
        f"The text in {path.name} is not in the encoding it declares, and is read as Latin-1. "
        "If names look wrong, give encoding= (--encoding)."
    )


def date_if_midnight(moments: pl.Series) -> pl.Series:
    return moments.cast(pl.Date) if (moments == moments.dt.truncate("1d")).all() else moments


def _load(
    path: Path, kind: str, encoding: str | None, request: Request, notes: Notes
) -> tuple[pl.DataFrame, Any, dict[str, str]]:
    import pyreadstat

    def read(**options: Any) -> tuple[pl.DataFrame, Any]:
        return getattr(pyreadstat, READERS[kind])(str(path), encoding=encoding, output_format="polars", **options)

    _, about = read(metadataonly=True, **({"user_missing": True} if kind == "SPSS" else {}))
    names = about.column_names
    frame, _ = read(usecols=list(needs_by_column(request, names)) or None)
    frame = frame.with_columns(date_if_midnight(column) for column in frame if column.dtype == pl.Datetime)
    if times := [column.name for column in frame if column.dtype == pl.Time]:
        # As a time of day, a stay of 30 hours would be one of 6.
        stored, _ = read(usecols=times, disable_datetime_conversion=True)
        frame = frame.with_columns(column / (1000 if kind == "Stata" else 1) for column in stored)
        for name in needs_by_column(request.without_others(), times):
            notes.remark(f"Column {name!r} is a length of time, and is read as a number of secs.")
    unread = (pl.lit(None).alias(name) for name in names if name not in frame.columns)
    return frame.with_columns(unread).select(pl.selectors.by_name(*names)), about, dict.fromkeys(times, "secs")


def _own_labels(about: Any, name: str) -> Labels:
    spans = about.missing_ranges.get(name, [])
    is_text = about.readstat_variable_types[name] == "string"
    return value_labels(
        (code, text)
        for code, text in about.variable_value_labels.get(name, {}).items()
        # The letter of a missing value such as .a is text among numbers.
        if isinstance(code, str) == is_text and not any(span["lo"] <= code <= span["hi"] for span in spans)
    )


def _catalog_labels(
    path: Path, formats: Mapping[str, str], needs: Mapping[str, str], encoding: str | None, notes: Notes
) -> dict[str, Labels]:
    """A SAS file only names each column's format. The labels are in a catalog, which is looked for beside it."""
    wanted = {name: _bare(text) for name, text in formats.items() if not SAS_OWN_FORMAT.fullmatch(_bare(text))}
    if not wanted:
        return {}
    catalogs = [file for file in path.parent.iterdir() if file.suffix.lower() == ".sas7bcat"]
    known: dict[str, Labels] = {}
    # The file's namesake comes first, and then the catalog that SAS itself would search.
    for file in sorted(catalogs, key=lambda file: (file.stem != path.stem, file.stem.lower() != "formats", file)):
        found = _read_catalog(file, encoding, notes)
        if (found.keys() - known.keys()) & set(wanted.values()):
            notes.remark(f"Value labels are read from {file.name}.")
        known = found | known
    for name, text in wanted.items():
        if text not in known and needs[name] in ("value", "number", "any"):
            notes.warn(
                f"Column {name!r} has the SAS format {text}, which is in no catalog beside {path.name}, so what its "
                "codes mean cannot be checked. Put the .sas7bcat file in the same folder, or check the codes yourself."
            )
    return {name: known[text] for name, text in wanted.items() if text in known}


def _bare(sas_format: str) -> str:
    """Without its width and decimals."""
    return re.sub(r"\d*\.?\d*$", "", sas_format.upper())


def _read_catalog(path: Path, encoding: str | None, notes: Notes) -> dict[str, Labels]:
    import pyreadstat

    try:
        _, about = pyreadstat.read_sas7bcat(str(path), encoding=encoding, output_format="dict")
    except (UnicodeError, pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        notes.warn(f"The format catalog {path.name} cannot be read ({error}), so its value labels are not used.")
        return {}
    return {
        _bare(name): value_labels(pair for pair in codes.items() if isinstance(pair[0], str) == name.startswith("$"))
        for name, codes in about.value_labels.items()
    }


def from_pandas(data: Any, request: Request) -> Opened:
    """Only the columns in use are converted; the others keep their names."""
    if named := [name for name in data.index.names if name in request.needs and name not in data.columns]:
        data = data.reset_index(named)
    given = [str(name) for name in data.columns]
    names, repeated = (given, frozenset[str]()) if len(set(given)) == len(given) else unique_names(given)
    used = needs_by_column(request, names)
    columns = {}
    for at, name in enumerate(names):
        column = data.iloc[:, at]
        if name not in used:
            columns[name] = pl.repeat(None, len(data), eager=True)
        elif not _is_nested(column):
            columns[name] = _series(column)
        elif used[name] == "spare":
            columns[name] = pl.Series(column.tolist(), dtype=pl.Object)
        else:
            raise DataError(f"Column {name!r} holds lists or mappings; convert it to numbers or text.")
    return Opened(pl.LazyFrame(columns), Polars(), repeated=repeated)


def _is_nested(column: Any) -> bool:
    import pandas as pd

    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    return mixed and any(isinstance(value, list | dict | tuple | set | np.ndarray) for value in column)


def _series(column: Any) -> pl.Series:
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [label(level) for level in column.cat.categories]
        codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        text = pl.Series(levels, dtype=pl.String).gather(codes)
        return text.cast(pl.Enum(list(dict.fromkeys(levels))) if column.cat.ordered else pl.Categorical)
    is_object = column.dtype == object
    mixed = is_object and pd.api.types.infer_dtype(column).startswith(("mixed", "period"))
    if mixed or isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        values = [None if absent else label(value) for value, absent in zip(column, column.isna())]
        return pl.Series(values, dtype=pl.String)
    return pl.Series(pl.from_pandas(column.where(column.notna(), None).infer_objects() if is_object else column))
