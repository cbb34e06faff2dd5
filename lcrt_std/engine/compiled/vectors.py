"""The instructions that Numba lacks: a column by its address, a scatter of whole vectors, and a prefetch."""

from collections.abc import Callable
from typing import Any

import numba.extending
from llvmlite import ir
from numba.core import cgutils

# Doubles in one vector, which LLVM splits for narrower processors, and in one line of the processor's cache.
LANES, LINE = 4, 8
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
def add_square(context: Any, targets: Any, product: Any, sides: Any, row: Any) -> Any:
    """For i and j under LANES, adds to the sum `product + j` at the address `targets[i]` that product at `row + i`.

    `sides` points to the addresses of each product's two columns. Adding one number at a time takes four times as long.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        targets, product, sides, row = values

        def vector_at(address: Any, at: Any) -> Any:
            data = builder.inttoptr(address, DOUBLES.element.as_pointer())
            return builder.bitcast(builder.gep(data, [at]), DOUBLES.as_pointer())

        def column(number: int) -> Any:
            address = builder.load(builder.gep(sides, [builder.add(builder.mul(product, INDEX(2)), INDEX(number))]))
            return builder.load(vector_at(address, row), align=8)

        products = [builder.fmul(column(k), column(k + 1)) for k in range(0, 2 * LANES, 2)]
        for i, of_row in enumerate(_transposed(builder, products)):
            into = vector_at(builder.extract_value(targets, i), product)
            builder.store(builder.fadd(builder.load(into, align=8), of_row), into, align=8)
        return context.get_dummy_value()

    return numba.void(targets, numba.intp, sides, numba.intp), generate


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """First single numbers change places, and then halves. Processors have one instruction for each."""
    order = ir.VectorType(ir.IntType(32), LANES)
    a, b, c, d = vectors
    pairs = [
        [builder.shuffle_vector(x, y, order([k, k + 4, k + 2, k + 6])) for x, y in ((a, b), (c, d))] for k in (0, 1)
    ]
    return [builder.shuffle_vector(x, y, order([k, k + 1, k + 4, k + 5])) for k in (0, 2) for x, y in pairs]


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Starts to bring what lies there into the cache. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        byte_pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To read, into the second level of the cache, as data.
        builder.call(function, [builder.inttoptr(given[0], byte_pointer), flag(0), flag(2), flag(1)])
        return context.get_dummy_value()

    return numba.void(numba.intp), generate
