"""What the sampler holds fixed: which responses were seen, and the cell that each lies in.

A *history* is one person's responses. It has one for each period of a cohort, or for the one period of any other
trial, and within a period one for each *part* of the outcome. A cluster has a *slot* for each period and part.
A history may also be made up, so as to carry the sums of many people.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array, batches
from lcrt_std.errors import LimitError

# A pattern with this many histories is worth a matrix product of its own.
COMMON = 256


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean table, sorted, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(table, axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[first], which


def patterns_of(seen: Array, sequence: Array) -> tuple[Array, Array, Array]:
    """Of histories: each distinct pattern's responses seen and its sequence, and each history's pattern."""
    masks, mask = distinct_rows(seen)
    codes, pattern = np.unique(sequence * len(masks) + mask, return_inverse=True)
    return masks[codes % len(masks)], np.unique(codes // len(masks), return_inverse=True)[1], pattern


@dataclass(frozen=True)
class Groups:
    """The histories that lie in the same cells and have the same pattern."""

    pattern: Array  # (group,)
    cell: Array  # (group, response)
    pairs: Array  # (group x response x response,): each pair's place among all the clusters' pairs of slots
    people: Array  # (group,)
    members: Any  # (group, history), sparse: each member's root
    to_cells: Any  # (cell, group x response), sparse


@dataclass(frozen=True)
class Layout:
    cluster: Array  # (history,)
    first_slot: Array  # (history,)
    pattern: Array  # (history,)
    root: Array  # (history,): the square root of the people whose mean it is, or 0 if it only adds spread
    seen: Array  # (pattern, response)
    sequence: Array  # (pattern,): each sequence of arms has a covariance of its own
    spare: Array  # (pattern,): its people, less its histories
    mean: Array  # (cluster, period): which fixed mean the cell has
    parts: int = 1
    cluster_effect: bool = True
    # The first period's responses are also a predictor, which leaves nothing for its cells' effects to explain.
    first_is_known: bool = False

    def __post_init__(self) -> None:
        clusters, periods = self.mean.shape
        if max(clusters, len(self.seen)) * self.slots**2 * 2 > limits.ARRAY_ENTRIES:
            raise LimitError(f"{clusters:,} clusters by {periods:,} periods is too many to impute. Use longer periods.")

    @property
    def slots(self) -> int:
        return self.mean.shape[1] * self.parts

    @property
    def responses(self) -> int:
        return self.seen.shape[1]

    @cached_property
    def cell(self) -> Array:
        """(history, response): its place among all the clusters' slots."""
        return (self.cluster * self.slots + self.first_slot)[:, None] + np.arange(self.responses)

    @cached_property
    def means(self) -> Array:
        """(cluster, slot, fixed mean): 1 at the slot's own. Each part has its own set, next to the other's."""
        number = (self.mean[:, :, None] * self.parts + np.arange(self.parts)).reshape(len(self.mean), -1)
        return (number[:, :, None] == np.arange(number.max() + 1)).astype(float)

    @cached_property
    def loading(self) -> Array:
        """(slot, effect): a cluster's effects are its own for each part, then one for each slot."""
        loading = np.hstack([np.tile(np.eye(self.parts), (self.mean.shape[1], 1)), np.eye(self.slots)])
        if self.first_is_known:
            loading[: self.parts] = 0
        return loading

    @cached_property
    def components(self) -> dict[tuple[str, int], Array]:
        """The effects that share a variance, by their kind and part."""
        clusters, periods = self.mean.shape
        found = {}
        for part in range(self.parts):
            if self.cluster_effect and clusters > 1:
                found["cluster", part] = np.array([part])
            if periods > 1:
                found["cell", part] = self.parts + np.arange(part, self.slots, self.parts)
        return found

    @cached_property
    def groups(self) -> Groups:
        from scipy.sparse import csr_array

        _, first, group = np.unique(self.cell[:, 0] * len(self.seen) + self.pattern, True, True)
        cell = self.cell[first]
        members = csr_array((self.root, (group, np.arange(len(group)))))
        shape = len(self.mean) * self.slots, cell.size
        to_cells = csr_array((np.ones(cell.size), (cell.ravel(), np.arange(cell.size))), shape=shape)
        pairs = (cell[:, :, None] * self.slots + cell[:, None, :] % self.slots).ravel()
        return Groups(self.pattern[first], cell, pairs, members @ self.root, members, to_cells)

    @cached_property
    def _by_pattern(self) -> tuple[dict[int, Array], Array]:
        """The histories of each common pattern, and all the others."""
        is_common = np.bincount(self.pattern, minlength=len(self.seen)) >= COMMON
        common = {int(pattern): np.flatnonzero(self.pattern == pattern) for pattern in np.flatnonzero(is_common)}
        return common, np.flatnonzero(~is_common[self.pattern])

    def apply(self, matrices: Array, values: Array) -> Array:
        """Each history's `values` times its pattern's one of the `matrices`."""
        if len(matrices) == 1:
            return values @ matrices[0].T
        result = np.empty(values.shape)
        common, others = self._by_pattern
        for pattern, histories in common.items():
            result[histories] = values.take(histories, axis=0) @ matrices[pattern].T
        for batch in batches(len(others), self.responses**2):
            result[others[batch]] = np.matvec(matrices[self.pattern[others[batch]]], values[others[batch]])
        return result


def condensed(values: Array) -> Array:
    """At most as many rows as one row has entries, with the same sums of products."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    if len(flat) <= flat.shape[1]:
        return values
    strengths, axes = np.linalg.eigh(flat.T @ flat)
    # The symmetric root does not depend on the axes' signs, which rounding can flip.
    root = (axes * np.sqrt(np.where(strengths > 1e-13 * strengths.max(initial=0), strengths, 0))) @ axes.T
    return root.reshape(flat.shape[1], *values.shape[1:])


@dataclass(frozen=True)
class Regressors:
    """The predictors, and what every step needs of them."""

    x: Array  # (history, response, predictor)
    prior_sd: Array  # (predictor,)
    totals: Array  # (group, response, predictor)
    few: Array  # (k, response, predictor): as few histories as have each pattern's cross-products
    few_pattern: Array  # (k,)

    @classmethod
    def of(cls, layout: Layout, x: Array, prior_sd: Array) -> "Regressors":
        size = x[0].size
        totals = (layout.groups.members @ x.reshape(len(x), size)).reshape(len(layout.groups.people), *x.shape[1:])
        is_large = np.bincount(layout.pattern) > max(8 * size, COMMON)
        rest = ~is_large[layout.pattern]
        large = {pattern: condensed(x[layout.pattern == pattern]) for pattern in np.flatnonzero(is_large)}
        patterns = [layout.pattern[rest], *(np.full(len(rows), pattern) for pattern, rows in large.items())]
        return cls(x, prior_sd, totals, np.concatenate([x[rest], *large.values()]), np.concatenate(patterns))

    def times(self, slopes: Array) -> Array:
        """(history, response)"""
        histories, responses, count = self.x.shape
        return (self.x.reshape(histories * responses, count) @ slopes).reshape(histories, responses)
