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
from avmpi.simd.lanes import (
    WIDTH,
    Ints,
    fields_of,
    joined,
    lane_numbers,
    lanes_for,
    lanes_of,
    load,
    shuffled,
    spread,
    where,
)

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _address(context: Any, builder: ir.IRBuilder, fields: Any, place: ir.Value, llvm: ir.Type) -> ir.Value:
    """Emit the address of the value or vector that begins at this place of the flattened array."""
    if context.enable_boundscheck:
        for each in (place, builder.add(place, _I64(getattr(llvm, "count", 1) - 1))):
            cgutils.do_boundscheck(context, builder, each, fields.nitems)
    values = builder.bitcast(fields.data, _I32.as_pointer())
    return builder.bitcast(builder.gep(values, [place], source_etype=_I32), llvm.as_pointer())


def _each_lane(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    return [builder.extract_element(vector, _I32(lane)) for lane in range(vector.type.count)]


def _own_addresses(
    context: Any, builder: ir.IRBuilder, kind: Any, arrays: ir.Value, first_row: ir.Value, rows: ir.Value
) -> list[ir.Value]:
    """Emit the address of each lane's own column in its row."""
    fields, addresses = fields_of(context, builder, kind, arrays), []
    first = builder.mul(first_row, _I64(WIDTH))
    for lane, start in enumerate(_each_lane(builder, builder.mul(rows, rows.type([WIDTH] * rows.type.count)))):
        place = builder.add(builder.add(first, _I64(lane % WIDTH)), builder.zext(start, _I64))
        addresses.append(_address(context, builder, fields[lane // WIDTH], place, _I32))
    return addresses


@intrinsic
def gather(_: Any, arrays: Any, first_row: Any, rows: Any) -> Any:
    """Load `array[first_row + rows[lane], lane]` into each lane, from integer arrays with sixteen columns."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        vector = rows.llvm(ir.Undefined)
        for lane, address in enumerate(_own_addresses(context, builder, arrays, *values)):
            vector = builder.insert_element(vector, builder.load(address, typ=_I32, align=4), _I32(lane))
        return vector

    return lanes_of(arrays)(arrays, types.intp, rows), code


@intrinsic
def scatter(_: Any, arrays: Any, first_row: Any, rows: Any, value: Any) -> Any:
    """Store each lane's value in `array[first_row + rows[lane], lane]`."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        addresses = _own_addresses(context, builder, arrays, *values[:3])
        for address, own in zip(addresses, _each_lane(builder, values[3]), strict=True):
            builder.store(own, address, align=4)
        return context.get_dummy_value()

    return types.none(arrays, types.intp, rows, value), code


@intrinsic
def gather_four(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """Load four vectors: `table[rows[lane], column + i]` for i from 0 to 3."""
    lanes = lanes_for(rows, scalar=lanes_of(table).scalar)
    result, four = types.UniTuple(lanes, 4), ir.VectorType(lanes.llvm.element, 4)

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        [fields] = fields_of(context, builder, table, values[0])
        columns, fours = builder.extract_value(fields.shape, 1), []
        for row in _each_lane(builder, values[1]):
            place = builder.add(builder.mul(builder.zext(row, _I64), columns), values[2])
            fours.append(builder.load(_address(context, builder, fields, place, four), typ=four, align=4))
        return context.make_tuple(
            builder, result, _transposed(builder, [joined(builder, fours[i::4]) for i in range(4)])
        )

    return result(table, rows, types.intp), code


@intrinsic
def store_four(_: Any, table: Any, first_row: Any, column: Any, vectors: Any) -> Any:
    """Store four vectors: lane by lane in `table[first_row + lane, column + i]`, for i from 0 to 3."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        [fields] = fields_of(context, builder, table, values[0])
        columns = builder.extract_value(fields.shape, 1)
        mixed = _transposed(builder, cgutils.unpack_tuple(builder, values[3]))
        for lane in range(vectors.dtype.width):
            four = shuffled(builder, mixed[lane % 4], mixed[lane % 4], range(lane - lane % 4, lane - lane % 4 + 4))
            place = builder.add(builder.mul(builder.add(values[1], _I64(lane)), columns), values[2])
            builder.store(four, _address(context, builder, fields, place, four.type), align=4)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, vectors), code


def _transposed(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> list[ir.Value]:
    """Emit transposes of 4 x 4 side by side, which is what processors have quick shuffles for."""
    a, b, c, d = vectors
    width = a.type.count

    def mixed(first: ir.Value, second: ir.Value, pattern: tuple[int, ...]) -> ir.Value:
        return shuffled(builder, first, second, [at + i for at in range(0, width, 4) for i in pattern])

    halves = [
        (mixed(a, b, each), mixed(c, d, each)) for each in ((0, width, 1, width + 1), (2, width + 2, 3, width + 3))
    ]
    return [mixed(*pair, each) for pair in halves for each in ((0, 1, width, width + 1), (2, 3, width + 2, width + 3))]


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set, or 64 if none is."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), code


@intrinsic
def load_at(_: Any, array: Any, place: Any) -> Any:
    """Load sixteen values from any place of the flattened array."""
    lanes = lanes_of(array)

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        [fields] = fields_of(context, builder, array, values[0])
        address = _address(context, builder, fields, values[1], lanes.llvm)
        return builder.load(address, typ=lanes.llvm, align=4)

    return lanes(array, types.intp), code


@inline
def lanes_from(values: NDArray[np.int32], first: int) -> Ints:
    """Load sixteen values from a multiple of sixteen on. The last one, or else zero, fills the other lanes."""
    if first + WIDTH <= len(values):
        return load(values, first // WIDTH)
    lanes = spread(0)
    for lane in range(len(values) - first):
        lanes = where(lane_numbers() >= lane, values[first + lane], lanes)
    return lanes
