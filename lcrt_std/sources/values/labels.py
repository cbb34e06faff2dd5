"""Value labels: what the codes of a column stand for, whichever program wrote them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from lcrt_std.errors import Notes, label
from lcrt_std.sources.values import wording
from lcrt_std.sources.values.spelling import POINT_NUMBER, SPACES

# Keys come from `code_of`.
Labels = Mapping[Any, str]


def code_of(value: Any) -> Any:
    """One key for 1, 1.0, TRUE and "1"."""
    if not isinstance(value, str):
        return value
    text = value.strip(SPACES)
    return float(text) if re.match(POINT_NUMBER, text) else text


def value_labels(pairs: Iterable[tuple[Any, str | None]]) -> Labels:
    """From (code, text), without the labels of missing values."""
    known = ((code_of(code), text.strip(SPACES)) for code, text in pairs if code is not None and text)
    return {code: text for code, text in known if isinstance(code, str) or not math.isnan(code)}


def with_label(value: Any, labels: Labels) -> Any:
    """A value as messages show it."""
    return f"{label(value)} ({labels[code_of(value)]})" if code_of(value) in labels else value


def merged_labels(parts: Mapping[str, Labels], name: str, notes: Notes) -> Labels:
    """The labels of column `name`, which is stacked from the files or columns in `parts`."""
    merged: dict[Any, str] = {}
    places: dict[Any, str] = {}
    for place, labels in parts.items():
        for code, text in labels.items():
            first = places.setdefault(code, place)
            if wording.plain(merged.setdefault(code, text)) != wording.plain(text):
                notes.warn(
                    f"In column {name!r}, {label(code)} is labelled {merged[code]!r} in {first} but {text!r} in "
                    f"{place}. The codes are used as they are; check that each means the same throughout."
                )
    return merged
