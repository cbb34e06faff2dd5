"""Arrays with a vector or a matrix of features for each cell, laid out in memory so that NumPy is quick on them.

NumPy loops over the axis that is innermost in memory, and is slow if that is short. With few features it should
therefore be the cells'. Arithmetic keeps a layout, so it is chosen only where an array is made.
"""

import numpy as np

from lcrt_std.common.arrays import Array

FEW_FEATURES = 10


def empty_by_cell(fits: int, cells: int, *features: int) -> Array:
    """(fit, cell, *features)"""
    if max(features, default=0) > FEW_FEATURES:
        return np.empty((fits, cells, *features))
    return np.empty((fits, *features, cells)).transpose(0, -1, *range(1, 1 + len(features)))


def laid_out(values: Array) -> Array:
    """`values` (cell, *features) in the layout of `empty_by_cell`."""
    if max(values.shape[1:], default=0) > FEW_FEATURES:
        return values
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(values, 0, -1)), -1, 0)


def times_matrices(vectors: Array, matrices: Array) -> Array:
    """(fit, cell, feature) times (cell, feature, feature)."""
    if matrices.shape[1] > FEW_FEATURES:
        return (vectors.swapaxes(0, 1) @ matrices).swapaxes(0, 1)
    return np.einsum("rca,cab->rcb", vectors, matrices, out=empty_by_cell(*vectors.shape))
