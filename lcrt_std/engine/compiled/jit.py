"""How the loops are compiled. None depends on the formula, so each is compiled once and cached.

The loops check no bounds, and are called only by their neighbours in this package, which do.
To compile sooner, they pass one another np.intp(0), since a bare 0 is a type of its own.
"""

import hashlib
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np

from lcrt_std.common.arrays import Array

# Numba renews a cached loop only when its own file changes, although it holds code and constants from the others.
EDITION = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()[:12]
INTEGER, SINGLE, DOUBLE = range(3)
# The types that the loops turn into doubles themselves.
KINDS = {np.dtype(f"i{size}"): INTEGER for size in (1, 2, 4, 8)} | {np.dtype("f4"): SINGLE, np.dtype("f8"): DOUBLE}


def compiled(
    freedoms: Collection[str] = (), is_inner: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`freedoms` are LLVM's fast-math flags. None may change the meaning of NaN or infinity.

    Only other loops may call one that `is_inner`, which saves compiling its way in from Python.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(freedoms)}
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
        function.__qualname__ += f"_{EDITION}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, so each process compiles.
            return numba.njit(**options)(function)

    return decorate


def described(columns: Sequence[Array], rows: int, kinds: Collection[Any] = ()) -> Array:
    """(column, 3): each one's address, the size of its items, and its kind. It must be of one of any `kinds` given.

    The loops take columns where they lie, so the caller must keep them until the loop returns.
    """
    if not all(x.shape == (rows,) and x.flags.c_contiguous and (not kinds or x.dtype in kinds) for x in columns):
        raise TypeError("A compiled loop takes contiguous columns of one length.")
    facts = [(x.ctypes.data, x.itemsize, KINDS.get(x.dtype, INTEGER)) for x in columns]
    return np.array(facts, np.intp).reshape(-1, 3)
