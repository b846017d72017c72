"""Sixteen 32-bit lanes as one numba value. LLVM lowers them to AVX-512, AVX2, NEON or whatever the CPU has.

Operators work lane by lane, and a plain number stands for itself in every lane. Integers wrap, compare as signed
and shift in zeros.

Given a tuple of arrays, `load` and `store` take a row of each as one wider vector. Code whose every step waits for the
last then keeps the processor busy with the other rows.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

WIDTH = 16
# For annotations: these values exist only inside compiled code.
Floats: TypeAlias = Any
Ints: TypeAlias = Any
Mask: TypeAlias = Any

_I32, _F32 = ir.IntType(32), ir.FloatType()
_INTS = ir.VectorType(_I32, WIDTH)


class _Lanes(types.Type):
    """The numba type of a vector of floats, integers or booleans."""

    def __init__(self, scalar: types.Type, width: int) -> None:
        super().__init__(f"avmpi_{width}_{scalar}")
        element = {types.float32: _F32, types.int32: _I32, types.boolean: ir.IntType(1)}[scalar]
        self.llvm, self.scalar, self.width = ir.VectorType(element, width), scalar, width


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an uninitialised array of 32-bit values whose rows of lanes do not straddle cache lines."""
    memory = np.empty(math.prod(shape) + WIDTH, dtype)
    return np.ndarray(shape, dtype, memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64)


def blocks_for(count: int) -> int:
    """Return how many rows of lanes hold `count` values."""
    return -(-count // WIDTH)


def lanes_for(*kinds: types.Type, scalar: types.Type | None = None) -> _Lanes:
    """Return the vector type of an operation on these vectors or numbers, or one as wide that holds `scalar`."""
    vector = next((kind for kind in kinds if isinstance(kind, _Lanes)), None)
    if vector is not None:
        return _Lanes(scalar or vector.scalar, vector.width)
    has_floats = any(isinstance(kind, types.Float) for kind in kinds)
    return _Lanes(scalar or (types.float32 if has_floats else types.int32), WIDTH)


def lanes_of(arrays: types.Type) -> _Lanes:
    """Return the vector type of a row of an array, or of each array in a tuple."""
    array, count = (arrays.dtype, arrays.count) if isinstance(arrays, types.UniTuple) else (arrays, 1)
    if array.layout != "C" or array.dtype.bitwidth != 32:
        raise TypeError(f"lanes need a C-contiguous array of 32-bit values, not {array}")
    return _Lanes(lanes_for(array.dtype).scalar, count * WIDTH)


def fields_of(context: Any, builder: ir.IRBuilder, kind: types.Type, arrays: ir.Value) -> list[Any]:
    """Return numba's structure of an array, or of each array in a tuple."""
    if isinstance(kind, types.UniTuple):
        return [
            context.make_array(kind.dtype)(context, builder, each) for each in cgutils.unpack_tuple(builder, arrays)
        ]
    return [context.make_array(kind)(context, builder, arrays)]


def shuffled(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Emit a vector of these lanes, counted through `a` and then `b`."""
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))


def joined(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> ir.Value:
    """Emit one vector with the lanes of all these, whose count is a power of two."""
    if len(vectors) == 1:
        return vectors[0]
    a, b = joined(builder, vectors[: len(vectors) // 2]), joined(builder, vectors[len(vectors) // 2 :])
    return shuffled(builder, a, b, range(2 * a.type.count))


def _spread(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value, lanes: _Lanes) -> ir.Value:
    """Emit code that copies a scalar into every lane. A vector is left as it is."""
    if isinstance(kind, _Lanes):
        return value
    first = builder.insert_element(lanes.llvm(ir.Undefined), context.cast(builder, value, kind, lanes.scalar), _I32(0))
    return shuffled(builder, first, first, [0] * lanes.width)


def _llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    """Emit a call of the LLVM intrinsic `name` on vectors."""
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    suffix = f"v{values[0].type.count}{'f32' if values[0].type.element == _F32 else 'i32'}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values)


def _lanewise(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Return a numba code generator that turns all arguments into vectors, and passes them to `emit`."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        lanes = lanes_for(*signature.args)
        return emit(
            builder, *(_spread(context, builder, *pair, lanes) for pair in zip(signature.args, values, strict=True))
        )

    return code


def _bind(symbols: Sequence[Any], emit: Callable[..., ir.Value], result: types.Type | None = None) -> None:
    """Define these binary operators for two vectors, and for a vector and a number."""

    def typer(a: types.Type, b: types.Type) -> _Lanes | None:
        vectors = {kind for kind in (a, b) if isinstance(kind, _Lanes)}
        return lanes_for(a, b, scalar=result) if len(vectors) == 1 else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(symbol, *pair)(_lanewise(emit))


def _by_type(for_floats: str, for_ints: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: getattr(builder, for_floats if a.type.element == _F32 else for_ints)(a, b)


def _compare(relation: str) -> Callable[..., ir.Value]:
    return lambda to, a, b: (to.fcmp_ordered if a.type.element == _F32 else to.icmp_signed)(relation, a, b)


_bind((operator.add, operator.iadd), _by_type("fadd", "add"))
_bind((operator.sub, operator.isub), _by_type("fsub", "sub"))
_bind((operator.mul, operator.imul), _by_type("fmul", "mul"))
_bind((operator.truediv,), ir.IRBuilder.fdiv)
_bind((operator.and_, operator.iand), ir.IRBuilder.and_)
_bind((operator.or_, operator.ior), ir.IRBuilder.or_)
_bind((operator.xor,), ir.IRBuilder.xor)
_bind((operator.lshift,), ir.IRBuilder.shl)
_bind((operator.rshift,), ir.IRBuilder.lshr)
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _bind((getattr(operator, _name),), _compare(_relation), types.boolean)
type_callable(operator.invert)(lambda _: lambda a: a if isinstance(a, _Lanes) else None)
lower_builtin(operator.invert, _Lanes)(_lanewise(ir.IRBuilder.not_))


def _unary(scalar: types.Type | None, emit: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a: (lanes_for(a, scalar=scalar)(a), _lanewise(emit)))


def _conversion(scalar: types.Type, instruction: str) -> Any:
    return _unary(scalar, lambda builder, a: getattr(builder, instruction)(a, _Lanes(scalar, a.type.count).llvm))


def _reduction(result: types.Type, emit: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a: (result(a), _lanewise(emit)))


def _binary(emit: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a, b: (lanes_for(a, b)(a, b), _lanewise(emit)))


def _bits(builder: ir.IRBuilder, chosen: ir.Value) -> ir.Value:
    """Emit code that packs a mask into an integer, with lane 0 as the lowest bit."""
    return builder.zext(builder.bitcast(chosen, ir.IntType(chosen.type.count)), ir.IntType(64))


def _folded(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Return an emitter that reduces the lanes to one value by halves, so that the order of a sum is fixed."""

    def fold(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        half = width = value.type.count
        while half := half // 2:
            value = emit(builder, value, shuffled(builder, value, value, [i ^ half for i in range(width)]))
        return builder.extract_element(value, _I32(0))

    return fold


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(_compare(">")(builder, a, b), a, b)


spread = _unary(None, lambda builder, a: a)
sqrt = _unary(types.float32, lambda builder, a: _llvm(builder, "sqrt", a))
to_floats = _conversion(types.float32, "sitofp")
truncate = _conversion(types.int32, "fptosi")
as_floats = _conversion(types.float32, "bitcast")
as_ints = _conversion(types.int32, "bitcast")
lane_bits = _reduction(types.int64, _bits)
any_lane = _reduction(
    types.boolean, lambda builder, a: builder.icmp_unsigned("!=", _bits(builder, a), ir.IntType(64)(0))
)
total = _reduction(types.float32, _folded(ir.IRBuilder.fadd))
largest = _reduction(types.float32, _folded(_larger))
maximum = _binary(_larger)
minimum = _binary(lambda builder, a, b: builder.select(_compare("<")(builder, a, b), a, b))
minimum_unsigned = _binary(lambda builder, a, b: _llvm(builder, "umin", a, b))
rotate = _binary(lambda builder, a, places: _llvm(builder, "fshl", a, a, places))
multiply_add = intrinsic(
    lambda _, a, b, c: (
        lanes_for(a, b, c, scalar=types.float32)(a, b, c),
        _lanewise(lambda to, *abc: _llvm(to, "fmuladd", *abc)),
    )
)
lane_numbers = intrinsic(lambda _: (lanes_for()(), lambda *_: _INTS(list(range(WIDTH)))))


@intrinsic
def spread_like(_: Any, vector: Any, value: Any) -> Any:
    """Copy a number into as many lanes as `vector` has."""
    lanes = lanes_for(vector, scalar=lanes_for(value).scalar)
    return lanes(vector, value), lambda context, builder, _, values: _spread(context, builder, value, values[1], lanes)


@intrinsic
def where(_: Any, chosen: Any, a: Any, b: Any) -> Any:
    """Return `a` in the chosen lanes and `b` in the rest."""
    lanes = lanes_for(chosen, scalar=lanes_for(a, b).scalar)

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return builder.select(
            *(_spread(context, builder, *pair, lanes) for pair in zip(signature.args, values, strict=True))
        )

    return lanes(chosen, a, b), code


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial by Horner's rule. `coefficients` is a tuple with the constant term first."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        *terms, result = (
            _spread(context, builder, coefficients.dtype, term, x) for term in cgutils.unpack_tuple(builder, values[1])
        )
        for term in reversed(terms):
            result = _llvm(builder, "fmuladd", result, values[0], term)
        return result

    return x(x, coefficients), code


def _rows(context: Any, builder: ir.IRBuilder, kind: types.Type, arrays: ir.Value, row: ir.Value) -> list[ir.Value]:
    """Emit the address of each array's row of sixteen values."""
    llvm, addresses = ir.VectorType(lanes_of(kind).llvm.element, WIDTH), []
    for fields in fields_of(context, builder, kind, arrays):
        if context.enable_boundscheck:  # NUMBA_BOUNDSCHECK=1, under which numba checks ordinary indices too
            whole_rows = builder.sdiv(fields.nitems, fields.nitems.type(WIDTH))
            cgutils.do_boundscheck(context, builder, builder.sext(row, whole_rows.type), whole_rows)
        addresses.append(builder.gep(builder.bitcast(fields.data, llvm.as_pointer()), [row], source_etype=llvm))
    return addresses


@intrinsic
def load(_: Any, arrays: Any, row: Any) -> Any:
    """Load values `16 * row` to `16 * row + 15` of an array of any shape, or of each in a tuple."""
    llvm = ir.VectorType(lanes_of(arrays).llvm.element, WIDTH)

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return joined(builder, [builder.load(at, typ=llvm, align=4) for at in _rows(context, builder, arrays, *values)])

    return lanes_of(arrays)(arrays, types.intp), code


@intrinsic
def store(_: Any, arrays: Any, row: Any, value: Any) -> Any:
    """Store a vector as values `16 * row` to `16 * row + 15` of an array of any shape, or of each in a tuple."""
    if lanes_for(value, lanes_of(arrays)).width != lanes_of(arrays).width:
        raise TypeError(f"{value} does not fit a row of {arrays}")

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        vector = _spread(context, builder, value, values[2], lanes_of(arrays))
        for number, address in enumerate(_rows(context, builder, arrays, *values[:2])):
            own = shuffled(builder, vector, vector, range(number * WIDTH, (number + 1) * WIDTH))
            builder.store(own, address, align=4)
        return context.get_dummy_value()

    return types.none(arrays, types.intp, value), code
