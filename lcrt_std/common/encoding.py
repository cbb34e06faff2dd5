"""Dataclasses, arrays, tables and labels as strict JSON values, and back without loss.

A value that JSON lacks is an object whose key "$" names its kind. Reading builds only the kinds listed
here and the dataclasses that the target's annotations name, so a file cannot make code run.
"""

import datetime as dt
import math
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl

KIND = "$"
PLAIN_TYPES = {
    str(dtype()): dtype
    for dtype in (
        *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Int128, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
        *(pl.Float32, pl.Float64, pl.Boolean, pl.String, pl.Categorical, pl.Date, pl.Time, pl.Null),
    )
}


def encode(value: Any) -> Any:
    match value:
        case np.generic():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {KIND: "float", "value": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {KIND: "tuple", "value": [encode(item) for item in value]}
        case dict() if all(isinstance(key, str) and key != KIND for key in value):
            return {key: encode(item) for key, item in value.items()}
        case dict():
            return {KIND: "mapping", "value": [[encode(key), encode(item)] for key, item in value.items()]}
        case np.ndarray():
            return _encode_array(value)
        case pl.DataFrame():
            return {KIND: "table", "value": [_encode_column(column) for column in value]}
        case dt.datetime():
            return {KIND: "datetime", "value": value.isoformat(), "zone": getattr(value.tzinfo, "key", None)}
        case dt.date() | dt.time():
            return {KIND: "date" if isinstance(value, dt.date) else "time", "value": value.isoformat()}
        case dt.timedelta():
            return {KIND: "duration", "value": [value.days, value.seconds, value.microseconds]}
        case Decimal():
            return {KIND: "decimal", "value": str(value)}
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    # Only options such as treated= can hold anything else, and they are matched to the data as text.
    return str(value)


def decode(stored: Any, hint: Any = Any) -> Any:
    """`hint` is the annotation of the place that `stored` fills."""
    inner = get_args(hint)
    if isinstance(stored, list):
        return [decode(item, inner[0] if get_origin(hint) is list else Any) for item in stored]
    if not isinstance(stored, dict):
        return stored
    is_mapping = get_origin(hint) is dict
    classes = [] if is_mapping else [one for one in (hint, *inner) if isinstance(one, type)]
    if KIND in stored:
        value = _decode_kind(stored[KIND], stored["value"], stored)
    elif record := next((one for one in classes if is_dataclass(one)), None):
        # A field that the file lacks takes its default, and one that this version lacks is passed over.
        hints = get_type_hints(record)
        return record(**{f.name: decode(stored[f.name], hints[f.name]) for f in fields(record) if f.name in stored})
    else:
        value = {key: decode(item, inner[1] if is_mapping else Any) for key, item in stored.items()}
    return next((one(value) for one in classes if issubclass(one, dict)), value)


def _decode_kind(kind: str, value: Any, stored: dict[str, Any]) -> Any:
    match kind:
        case "float":
            return float(value)
        case "tuple":
            return tuple(decode(value))
        case "mapping":
            return dict(decode(value))
        case "array":
            return _decode_array(stored)
        case "table":
            return pl.DataFrame([_decode_column(column) for column in value])
        case "datetime":
            from zoneinfo import ZoneInfo

            moment = dt.datetime.fromisoformat(value)
            return moment.astimezone(ZoneInfo(stored["zone"])) if stored["zone"] else moment
        case "date":
            return dt.date.fromisoformat(value)
        case "time":
            return dt.time.fromisoformat(value)
        case "duration":
            return dt.timedelta(*value)
        case "decimal":
            return Decimal(value)
    raise ValueError(f"unknown kind of value {kind!r}")


def _encode_array(array: Any) -> dict[str, Any]:
    values = array.ravel().tolist()
    for at in np.flatnonzero(~np.isfinite(array.ravel())):
        values[at] = str(values[at])
    # NumPy's rounding depends on the order of the axes in memory, so that is kept too.
    layout = np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
    return {KIND: "array", "type": array.dtype.name, "shape": list(array.shape), "layout": layout, "value": values}


def _decode_array(stored: dict[str, Any]) -> Any:
    if np.dtype(stored["type"]).kind not in "biuf":
        raise ValueError(f"unknown type of array {stored['type']!r}")
    array = np.array(stored["value"], stored["type"]).reshape(stored["shape"])
    return array.transpose(stored["layout"]).copy().transpose(np.argsort(stored["layout"]))


def _encode_column(column: pl.Series) -> dict[str, Any]:
    """Dates and times are counts of their unit, as Python's own types stop at microseconds."""
    dtype = column.dtype
    names = {"Datetime": ("time_unit", "time_zone"), "Duration": ("time_unit",), "Decimal": ("precision", "scale")}
    kind = dtype.base_type().__name__
    arguments = [getattr(dtype, name) for name in names.get(kind, ())]
    if isinstance(dtype, pl.Enum):
        arguments = [dtype.categories.to_list()]
    values = (column.to_physical() if dtype.is_temporal() else column).to_list()
    return {"name": column.name, "type": [kind, *arguments], "values": encode(values)}


def _decode_column(stored: dict[str, Any]) -> pl.Series:
    kind, *arguments = stored["type"]
    kinds: dict[str, Any] = {"Datetime": pl.Datetime, "Duration": pl.Duration, "Decimal": pl.Decimal, "Enum": pl.Enum}
    dtype = (kinds | PLAIN_TYPES)[kind](*arguments)
    return pl.Series(stored["name"], decode(stored["values"]), pl.Int64 if dtype.is_temporal() else dtype).cast(dtype)
