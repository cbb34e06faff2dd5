"""Sums of products of features, a few clusters at a time. With many features, all the cells' would fill the memory."""

from collections.abc import Iterator, Sequence

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.models.numerics.basis import Basis
from lcrt_std.models.numerics.patterns import RowSums


def sums_in_parts(
    rows: RowSums, basis: Basis, view: str, gamma: Array, terms: Sequence[KernelSum], entries_each: int = 0
) -> Iterator[tuple[Basis, list[Array]]]:
    """`rows.sums` for each of `basis.in_parts`. The caller itself will hold so many `entries_each` for a cluster."""
    if any(term.degree == 2 for term in terms):
        entries_each += len(gamma) * basis.periods * basis.features**2
    whole = None
    for part in basis.in_parts(entries_each):
        if part is not basis and (some := rows.of_cells(part.cells)):
            yield part, some.sums(view, gamma[:, part.cells], terms)
        else:
            whole = whole or rows.sums(view, gamma, terms)
            yield part, [sums[:, part.cells] for sums in whole]
