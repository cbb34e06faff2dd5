"""The instructions that Numba lacks: a column by its address, a scatter of whole vectors, and a prefetch."""

from collections.abc import Callable
from typing import Any

import numba.extending
from llvmlite import ir
from numba.core import cgutils

# Doubles in one vector, and in one line of the processor's cache. LLVM splits the vector for narrower processors.
LANES = 8
DOUBLES, INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
# Compiled code calls one without its first argument, which a type checker cannot follow.
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic


@intrinsic
def column_at(context: Any, address: Any, kind: Any) -> Any:
    """The numbers of a NumPy type that lie at an address."""
    pointer = numba.types.CPointer(kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(numba.intp, kind), generate


@intrinsic
def add_square(context: Any, sums: Any, place: Any, factors: Any, row: Any, product: Any) -> Any:
    """For i and j under LANES, adds to `sums[place[row + i] + product + j]` the product at `row + i` of the three
    columns whose addresses are `factors[product + j]`. Adding one number at a time takes three times as long."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, place, factors = (
            context.make_array(x)(context, builder, y).data for x, y in zip(signature.args, values[:3])
        )
        row, product = values[3:]

        def item(data: Any, start: Any, step: int) -> Any:
            return builder.load(builder.gep(data, [builder.add(start, INDEX(step))]))

        def vector_at(data: Any, at: Any) -> Any:
            return builder.bitcast(builder.gep(data, [at]), DOUBLES.as_pointer())

        def column(number: int) -> Any:
            address = item(factors, builder.mul(product, INDEX(3)), number)
            return builder.load(vector_at(builder.inttoptr(address, sums.type), row), align=8)

        products = [builder.fmul(builder.fmul(column(k), column(k + 1)), column(k + 2)) for k in range(0, 3 * LANES, 3)]
        targets = [vector_at(sums, builder.add(item(place, row, i), product)) for i in range(LANES)]
        for into, of_row in zip(targets, _transposed(builder, products)):
            builder.store(builder.fadd(builder.load(into, align=8), of_row), into, align=8)
        return context.get_dummy_value()

    return numba.void(sums, place, factors, numba.intp, numba.intp), generate


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Each round interleaves the first half of the vectors with the second."""
    half, lanes = LANES // 2, ir.VectorType(ir.IntType(32), LANES)
    orders = [lanes([start + i // 2 + i % 2 * LANES for i in range(LANES)]) for start in (0, half)]
    for _ in range(half.bit_length()):
        vectors = [
            builder.shuffle_vector(vectors[k], vectors[k + half], order) for k in range(half) for order in orders
        ]
    return vectors


@intrinsic
def prefetch(context: Any, values: Any, at: Any) -> Any:
    """Starts to bring `values[at]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        byte_pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        is_array = isinstance(values, numba.types.Array)
        data = context.make_array(values)(context, builder, given[0]).data if is_array else given[0]
        # To read, into the second level of the cache, as data.
        builder.call(
            function, [builder.bitcast(builder.gep(data, [given[1]]), byte_pointer), flag(0), flag(2), flag(1)]
        )
        return context.get_dummy_value()

    return numba.void(values, numba.intp), generate
