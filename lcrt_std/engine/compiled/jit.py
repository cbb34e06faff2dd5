"""How the loops are compiled. None depends on the formula, so each is compiled once and cached.

The loops check no bounds, and are called only by their neighbours in this package, which do.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numba
import numpy as np

from lcrt_std.common.arrays import Array


def compiled(freedoms: Collection[str] = ()) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`freedoms` are LLVM's fast-math flags. None may change the meaning of NaN or infinity."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(freedoms)}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, so each process compiles.
            return numba.njit(**options)(function)

    return decorate


def addresses(columns: Sequence[Array], rows: int, kind: type | None = None) -> Array:
    """The loops take columns where they lie, so the caller must keep them until the loop returns."""
    if not all(x.shape == (rows,) and x.flags.c_contiguous and x.dtype == (kind or x.dtype) for x in columns):
        raise TypeError("A compiled loop takes contiguous columns of one length.")
    return np.array([x.ctypes.data for x in columns], np.intp)
