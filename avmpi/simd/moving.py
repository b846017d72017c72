"""Moving values between lanes and scattered places in memory.

These use plain loads and stores, which on many processors are quicker than their own gather and scatter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from avmpi.simd.compiling import inline
from avmpi.simd.lanes import FLOAT_LANES, INT_LANES, WIDTH, Ints, lane_numbers, load, spread, where

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _address(
    context: Any, builder: ir.IRBuilder, array_type: Any, array: ir.Value, place: ir.Value, llvm: ir.Type
) -> ir.Value:
    """Emit the address of the value or vector that begins at this place of the flattened array."""
    if array_type.layout != "C" or array_type.dtype.bitwidth != 32:
        raise TypeError(f"lanes need a C-contiguous array of 32-bit values, not {array_type}")
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for each in (place, builder.add(place, _I64(getattr(llvm, "count", 1) - 1))):
            cgutils.do_boundscheck(context, builder, each, fields.nitems)
    values = builder.bitcast(fields.data, _I32.as_pointer())
    return builder.bitcast(builder.gep(values, [place], source_etype=_I32), llvm.as_pointer())


def _each_lane(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    return [builder.zext(builder.extract_element(vector, _I32(lane)), _I64) for lane in range(vector.type.count)]


def _through_memory(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    """Return each lane's value by one store and sixteen loads, which is quicker than extracting each."""
    memory = cgutils.alloca_once(builder, vector.type)
    builder.store(vector, memory)
    lanes = builder.bitcast(memory, _I32.as_pointer())
    # Atomic, since LLVM turns ordinary loads back into extractions.
    return [
        builder.load_atomic(builder.gep(lanes, [_I32(lane)], source_etype=_I32), "monotonic", 4, typ=_I32)
        for lane in range(WIDTH)
    ]


def _own_places(builder: ir.IRBuilder, rows: ir.Value) -> list[ir.Value]:
    """Return the place of each lane's own column in its row."""
    places = builder.add(builder.mul(rows, rows.type([WIDTH] * WIDTH)), rows.type(list(range(WIDTH))))
    return [builder.zext(place, _I64) for place in _through_memory(builder, places)]


def _shuffled(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))


@intrinsic
def gather(_: Any, array: Any, rows: Any) -> Any:
    """Load `array[rows[lane], lane]` into each lane, from an integer array with sixteen columns."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        vector = INT_LANES.llvm(ir.Undefined)
        for lane, place in enumerate(_own_places(builder, values[1])):
            value = builder.load(_address(context, builder, array, values[0], place, _I32), typ=_I32, align=4)
            vector = builder.insert_element(vector, value, _I32(lane))
        return vector

    return INT_LANES(array, rows), code


@intrinsic
def scatter(_: Any, array: Any, rows: Any, value: Any) -> Any:
    """Store each lane's value in `array[rows[lane], lane]`."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        for place, own in zip(_own_places(builder, values[1]), _through_memory(builder, values[2]), strict=True):
            builder.store(own, _address(context, builder, array, values[0], place, _I32), align=4)
        return context.get_dummy_value()

    return types.none(array, rows, value), code


@intrinsic
def gather_four(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """Load four vectors: `table[rows[lane], column + i]` for i from 0 to 3."""
    lanes = FLOAT_LANES if isinstance(table.dtype, types.Float) else INT_LANES
    result, four = types.UniTuple(lanes, 4), ir.VectorType(lanes.llvm.element, 4)

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        columns = builder.extract_value(context.make_array(table)(context, builder, values[0]).shape, 1)
        places = [builder.add(builder.mul(row, columns), values[2]) for row in _each_lane(builder, values[1])]
        addresses = [_address(context, builder, table, values[0], place, four) for place in places]
        fours = [builder.load(address, typ=four, align=4) for address in addresses]
        # Four transposes of 4 x 4 side by side, which is what processors have quick shuffles for.
        eights = {i: _shuffled(builder, fours[i], fours[i + 4], range(8)) for i in (*range(4), *range(8, 12))}
        a, b, c, d = (_shuffled(builder, eights[i], eights[i + 8], range(WIDTH)) for i in range(4))

        def mixed(first: ir.Value, second: ir.Value, pattern: tuple[int, ...]) -> ir.Value:
            return _shuffled(builder, first, second, [at + i for at in range(0, WIDTH, 4) for i in pattern])

        halves = [(mixed(a, b, pattern), mixed(c, d, pattern)) for pattern in ((0, 16, 1, 17), (2, 18, 3, 19))]
        vectors = [mixed(*pair, pattern) for pair in halves for pattern in ((0, 1, 16, 17), (2, 3, 18, 19))]
        return context.make_tuple(builder, result, vectors)

    return result(table, rows, types.intp), code


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """Count the bits that are set."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set, or 64 if none is."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), code


@intrinsic
def load_at(_: Any, array: Any, place: Any) -> Any:
    """Load sixteen values from any place of the flattened array."""
    lanes = FLOAT_LANES if isinstance(array.dtype, types.Float) else INT_LANES

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        address = _address(context, builder, array, values[0], values[1], lanes.llvm)
        return builder.load(address, typ=lanes.llvm, align=4)

    return lanes(array, types.intp), code


@inline
def lanes_from(values: NDArray[np.int32], first: int) -> Ints:
    """Load sixteen values from a multiple of sixteen on. The last one fills the lanes that have none."""
    if first + WIDTH <= len(values):
        return load(values, first // WIDTH)
    lanes = spread(0)
    for lane in range(len(values) - first):
        lanes = where(lane_numbers() >= lane, values[first + lane], lanes)
    return lanes
