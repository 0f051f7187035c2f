"""A SIMD vector type for Numba: a few scenarios or model points as one value in a kernel.

The compiler vectorises only an innermost loop. With scenarios or model points innermost, each sum
over accounts, cohorts or states would be a pass over memory. With SIMD vectors, which stay in
registers, those sums are the inner loops.

Vectors take ``+ - * / > !=``, also with plain numbers. The public functions say in NumPy what the
rest of this module teaches Numba, in LLVM's terms. A kernel that stores vectors must define no
inner function, or Numba may drop the stores as dead.
"""

# mypy: disable-error-code="import-untyped, misc, untyped-decorator"

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ultimo.engine.numerics.arrays import Flags, Floats

SIMD_WIDTH = 16
"""How many numbers a SIMD vector contains."""

_AHEAD = 1024  # bytes


def padded(array: Floats) -> Floats:
    """Make an array contiguous, with zeros to fill the last SIMD vector of its last axis."""
    size = array.shape[-1]
    if not size % SIMD_WIDTH:
        return np.ascontiguousarray(array)
    out = np.zeros((*array.shape[:-1], size + -size % SIMD_WIDTH))
    out[..., :size] = array
    return out


def scratch(*shape: int) -> Floats:
    """Give zeros that start on a cache line, where vectors are read and written fastest."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size].reshape(shape)


def vectors(array: Floats, first: int) -> Floats:
    """View a contiguous array from ``first`` on its last axis: the other indices pick a vector."""
    return array[..., first : first + SIMD_WIDTH]


def filled(value: float) -> Floats:
    """Give a SIMD vector whose elements are all ``value``."""
    return np.full(SIMD_WIDTH, value)


def where(condition: Flags, chosen: Floats | float, otherwise: Floats | float) -> Floats:
    """Take each element from ``chosen`` where the condition is true, else from ``otherwise``."""
    return np.where(condition, chosen, otherwise)


def larger(one: Floats, other: Floats | float) -> Floats:
    """Take the larger of each pair of elements; that of ``other`` if either is NaN."""
    return where(one > other, one, other)


def smaller(one: Floats, other: Floats | float) -> Floats:
    """Take the smaller of each pair of elements; that of ``other`` if either is NaN."""
    return where(other > one, one, other)


def floor(values: Floats) -> Floats:
    """Round each element down to a whole number."""
    return np.floor(values)


def multiply_add(one: Floats | float, other: Floats, plus: Floats | float) -> Floats:
    """Give one * other + plus, rounded in the same way wherever it is used."""
    return one * other + plus


def least(values: Floats) -> float:
    """Give the smallest element, of a vector without NaN."""
    return float(values.min())


def any_of(condition: Flags) -> bool:
    """Tell whether the condition is true for any element."""
    return bool(condition.any())


def load(address: int, lanes: int) -> Floats:
    """Read a vector whose first ``lanes`` numbers are at an address in memory; the rest are 0."""
    return padded(_numbers_at(address, min(lanes, SIMD_WIDTH)).copy())


def store(address: int, lanes: int, values: Floats) -> None:
    """Write the first ``lanes`` numbers of a vector to an address in memory."""
    _numbers_at(address, min(lanes, SIMD_WIDTH))[:] = values[:lanes]


def _numbers_at(address: int, count: int) -> Floats:
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(int(address)))


class _Vector(types.Type):
    """Numba's type for a SIMD vector of numbers or of flags."""

    def __init__(self, element: ir.Type) -> None:
        self.machine = ir.VectorType(element, SIMD_WIDTH)
        super().__init__(f"simd_vector({self.machine})")


class _View(types.Type):
    """Numba's type for the result of ``vectors``: an address, and the strides of ``axes`` axes.

    Unlike an array's view, it counts no references.
    """

    def __init__(self, axes: int) -> None:
        self.axes = axes
        super().__init__(f"simd_view({axes})")


_NUMBERS, _FLAGS = _Vector(ir.DoubleType()), _Vector(ir.IntType(1))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Represents a vector as LLVM's own vector type."""

    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.machine)


@register_model(_View)
class _ViewModel(models.StructModel):
    """Represents a view as a pointer and a tuple of strides in bytes."""

    def __init__(self, manager: Any, kind: _View) -> None:
        strides = types.UniTuple(types.intp, kind.axes)
        super().__init__(manager, kind, [("data", types.voidptr), ("strides", strides)])


def _broadcast(builder: Any, value: Any) -> Any:
    """Copy a plain number to each element of a vector, and leave anything else as it is."""
    if not isinstance(value.type, ir.DoubleType):
        return value
    one = builder.insert_element(_NUMBERS.machine(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), SIMD_WIDTH)(None))


def _define(
    function: Callable[..., Any], result: types.Type, emit: Callable[..., Any], *accepted: Any
) -> None:
    """Compile ``function`` to ``emit(builder, *vectors)``, for each of the ``accepted`` types."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        return result if tuple(kind for kind in (a, b, c) if kind is not None) in accepted else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(builder, value) for value in values))

    type_callable(function)(lambda context: typer)
    for kinds in accepted:
        lower_builtin(function, *kinds)(lower)


_PLAIN = types.float64
_PAIRS = ((_NUMBERS, _NUMBERS), (_NUMBERS, _PLAIN), (_PLAIN, _NUMBERS))
for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, _NUMBERS, getattr(ir.IRBuilder, _emit), *_PAIRS)
_define(operator.gt, _FLAGS, lambda code, a, b: code.fcmp_ordered(">", a, b), *_PAIRS)
_define(operator.ne, _FLAGS, lambda code, a, b: code.fcmp_unordered("!=", a, b), *_PAIRS)
_define(filled, _NUMBERS, lambda code, a: a, (_PLAIN,))
_define(where, _NUMBERS, ir.IRBuilder.select, *((_FLAGS, *p) for p in (*_PAIRS, (_PLAIN, _PLAIN))))
_define(
    larger, _NUMBERS, lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b), *_PAIRS
)
_define(
    smaller, _NUMBERS, lambda code, a, b: code.select(code.fcmp_ordered("<", a, b), a, b), *_PAIRS
)


def _intrinsic(name: str, result: ir.Type = _NUMBERS.machine) -> Callable[..., Any]:
    """Give what emits a call of one of LLVM's own functions on vectors."""

    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        full_name = f"llvm.{name}.v{SIMD_WIDTH}f64{'.p0' if 'masked' in name else ''}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return emit


_define(floor, _NUMBERS, _intrinsic("floor"), (_NUMBERS,))
_EITHER = (_NUMBERS, _PLAIN)
_define(
    multiply_add,
    _NUMBERS,
    _intrinsic("fmuladd"),
    *((one, _NUMBERS, plus) for one in _EITHER for plus in _EITHER),
)


def _emit_least(builder: Any, values: Any) -> Any:
    """Emit ``least``, by taking the smaller of the vector's two halves again and again."""
    while (half := values.type.count // 2) > 0:
        places = ir.VectorType(ir.IntType(32), half)
        a, b = (
            builder.shuffle_vector(values, values, places(list(range(first, first + half))))
            for first in (0, half)
        )
        values = builder.select(builder.fcmp_ordered("<", a, b), a, b)
    return builder.extract_element(values, ir.IntType(32)(0))


_define(least, _PLAIN, _emit_least, (_NUMBERS,))
_BITS = ir.IntType(SIMD_WIDTH)
_define(
    any_of,
    types.boolean,
    lambda code, flags: code.icmp_unsigned("!=", code.bitcast(flags, _BITS), _BITS(0)),
    (_FLAGS,),
)


def _is_part(builder: Any, lanes: Any) -> Any:
    return builder.icmp_signed("<", lanes, lanes.type(SIMD_WIDTH))


def _first_lanes(builder: Any, lanes: Any) -> Any:
    """Emit the flags that are true in the first so many ``lanes``."""
    numbers = _NUMBERS.machine([float(lane) for lane in range(SIMD_WIDTH)])
    count = _broadcast(builder, builder.sitofp(lanes, ir.DoubleType()))
    return builder.fcmp_ordered("<", numbers, count)


def _fetch_ahead(builder: Any, address: Any, *, to_write: bool) -> None:
    """Start to bring the vector that lies ``_AHEAD`` of an address into the processor's cache.

    The processor does that itself for a few arrays, but a kernel here works on dozens at once.
    """
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    flags = [cgutils.int32_t(flag) for flag in (int(to_write), 3, 1)]
    for line in range(_AHEAD, _AHEAD + 8 * SIMD_WIDTH, 64):
        place = builder.inttoptr(builder.add(address, address.type(line)), cgutils.voidptr_t)
        builder.call(function, [place, *flags])


def _emit_load(builder: Any, address: Any, lanes: Any) -> Any:
    """Emit ``load``. A part of a vector is read under a mask, so nothing beyond it is touched."""
    _fetch_ahead(builder, address, to_write=False)
    place, found = builder.inttoptr(address, _NUMBERS.machine.as_pointer()), []
    with builder.if_else(_is_part(builder, lanes), likely=False) as (part, whole):
        with part:
            masked = place, ir.IntType(32)(8), _first_lanes(builder, lanes), _NUMBERS.machine(None)
            found.append((_intrinsic("masked.load")(builder, *masked), builder.block))
        with whole:
            found.append((builder.load(place, align=8), builder.block))
    values = builder.phi(_NUMBERS.machine)
    for incoming in found:
        values.add_incoming(*incoming)
    return values


def _emit_store(builder: Any, address: Any, lanes: Any, values: Any) -> Any:
    """Emit ``store``, with a mask for a part of a vector."""
    _fetch_ahead(builder, address, to_write=True)
    place = builder.inttoptr(address, _NUMBERS.machine.as_pointer())
    with builder.if_else(_is_part(builder, lanes), likely=False) as (part, whole):
        with part:
            masked = values, place, ir.IntType(32)(8), _first_lanes(builder, lanes)
            _intrinsic("masked.store", ir.VoidType())(builder, *masked)
        with whole:
            builder.store(values, place, align=8)
    return cgutils.voidptr_t(None)


_define(load, _NUMBERS, _emit_load, (types.int64, types.int64))
_define(store, types.none, _emit_store, (types.int64, types.int64, _NUMBERS))


@type_callable(vectors)
def _type_view(context: Any) -> Any:
    """Accept only a contiguous array of 64-bit floats in ``vectors``."""

    def typer(array: Any, first: Any) -> _View | None:
        return _View(array.ndim - 1) if (array.dtype, array.layout) == (_PLAIN, "C") else None

    return typer


@lower_builtin(vectors, types.Array, types.Integer)
def _lower_view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the code of ``vectors``."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    out = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    out.data = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
    out.strides = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, array.strides)[:-1])
    return out._getvalue()


def _picks_a_vector(rows: Any, index: Any) -> bool:
    """Tell whether an index has one entry for each axis of a view."""
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return isinstance(rows, _View) and rows.axes == axes


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of the vector that an index picks from a view."""
    rows = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1]) if signature.args[0].axes > 1 else values[1:2]
    address = rows.data
    for place, stride in zip(index, cgutils.unpack_tuple(builder, rows.strides), strict=True):
        address = builder.gep(address, [builder.mul(place, stride)])
    return builder.bitcast(address, _NUMBERS.machine.as_pointer())


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda rows, index: _NUMBERS if _picks_a_vector(rows, index) else None


@lower_builtin(operator.getitem, _View, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda rows, index, value: types.none if _picks_a_vector(rows, index) else None


@lower_builtin(operator.setitem, _View, types.Any, _NUMBERS)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic
def prefetch(context: Any, array: Any, position: Any) -> Any:
    """Start to load an array's element, by its flat ``position``, into the processor's cache.

    It has no other effect, and a position outside the array is harmless.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        builder.call(function, [address, for_reading, keep_close, as_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit
