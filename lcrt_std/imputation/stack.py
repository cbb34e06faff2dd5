"""Imputations in any form, as one stacked table that a single scan covers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lcrt_std.errors import Notes
from lcrt_std.sources.table import Need
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Stack:
    """`spec.imputation` names the column of `data` that numbers the imputations, if there are any.

    With `shared`, rows numbered SHARED belong to every imputation. `original` is the incomplete table, if
    it is held apart from the stack.
    """

    data: Any
    spec: Spec
    shared: bool = False
    original: Any = None


def as_stack(data: Any, spec: Spec, needs: Mapping[str, Need], notes: Notes) -> Stack:
    return Stack(data, spec)
