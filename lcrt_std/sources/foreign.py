"""Tables from SAS, Stata, SPSS, R and pandas."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.errors import DataError, Notes, label
from lcrt_std.sources.backends import Polars
from lcrt_std.sources.database import choose
from lcrt_std.sources.headers import needs_by_column, unique_names
from lcrt_std.sources.opened import Opened, Request, Source

READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "Stata": "read_dta", "SPSS": "read_sav"}


def read_statistical(path: Path, kind: str, source: Source, request: Request, notes: Notes) -> Opened:
    """Labelled values stay codes, and each program's own kinds of missing value are null."""
    import pyreadstat

    if kind == "SAS transport" and path.stat().st_size % 80:
        # The format does not count its rows, so nothing else would show that some are lost.
        raise DataError(f"{path.name} does not end on a whole 80-byte record, so it is cut short. Export it again.")

    def load(encoding: str | None) -> tuple[pl.DataFrame, Any]:
        reader = getattr(pyreadstat, READERS[kind])
        options = {"encoding": encoding, "output_format": "polars"}
        names = reader(str(path), metadataonly=True, **options)[1].column_names
        frame, about = reader(str(path), usecols=list(needs_by_column(request, names)) or None, **options)
        unread = (pl.lit(None).alias(name) for name in names if name not in frame.columns)
        return frame.with_columns(unread).select(pl.selectors.by_name(*names)), about

    try:
        frame, about = load(source.encoding and source.encoding.upper().replace("LATIN-1", "LATIN1"))
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if source.encoding or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        frame, about = load("LATIN1")
        notes.warn(
            f"The text in {path.name} is not in the encoding it declares, and is read as Latin-1. "
            "If names look wrong, give encoding= (--encoding)."
        )
    return Opened(frame.lazy(), Polars(), in_memory=True, value_labels=about.variable_value_labels)


def read_r(path: Path, source: Source, request: Request, notes: Notes) -> Opened:
    import pandas as pd
    import rdata

    def factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
        levels = list(attributes["levels"])
        codes = np.ma.filled(codes, 0).astype(int) - 1
        known = [at for at, level in enumerate(levels) if level is not None]
        kept = [str(levels[at]) for at in known]
        # R sorts levels by default, and then their order says nothing about time.
        chosen = "ordered" in attributes["class"] or kept not in (sorted(kept), sorted(kept, key=str.casefold))
        return pd.Categorical.from_codes(pd.Index(known).get_indexer(codes), kept, ordered=chosen)

    def moment(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(values.astype(float), np.nan), unit=unit)

    classes: dict[Any, Any] = {"factor": factor, "ordered": factor, "Date": moment("D"), "POSIXct": moment("s")}
    with warnings.catch_warnings():
        # The library warns of each class it does not know, such as a tibble's, and reads the data beneath.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_file(path)
        constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}
        found = rdata.conversion.convert(parsed, constructors, default_encoding=source.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {path.stem: found}
    tables = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    chosen = choose(list(tables), source.table, "table", path.name)
    if len(objects) > 1:
        notes.remark(f"The data frame {chosen!r} of {path.name} is read.")
    opened = from_pandas(tables[chosen], request)
    frame = opened.native.collect()
    times = [column for column in frame if column.dtype == pl.Datetime]
    dates = [column.cast(pl.Date) for column in times if (column == column.dt.truncate("1d")).all()]
    return Opened(frame.with_columns(dates).lazy(), Polars(), in_memory=True, repeated=opened.repeated)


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
