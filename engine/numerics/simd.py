"""The numbers of a few scenarios or cells as one value in a kernel, which stays in registers.

The compiler vectorises only an innermost loop. With scenarios innermost, each sum over slots or
cohorts would be a pass over memory. Written on packs, the loop over scenarios is the outermost.

Packs take ``+ - * / >``, also with plain numbers. The functions below say in NumPy what the rest
of this module teaches Numba.
A kernel that stores packs must define no inner function, or Numba may drop the stores as dead.
"""

# mypy: disable-error-code="import-untyped, misc, untyped-decorator"

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ultimo.engine.numerics.arrays import Flags, Floats

PACK = 16
"""The numbers in a pack."""


def whole_packs(array: Floats) -> Floats:
    """The array as a kernel needs it: contiguous, with zeros to fill the last pack."""
    size = array.shape[-1]
    if not size % PACK:
        return np.ascontiguousarray(array)
    out = np.zeros((*array.shape[:-1], size + -size % PACK))
    out[..., :size] = array
    return out


def packs(array: Floats, first: int) -> Floats:
    """A contiguous array from ``first`` on its last axis: indices of the others pick a pack."""
    return array[..., first : first + PACK]


def filled(value: float) -> Floats:
    return np.full(PACK, value)


def where(condition: Flags, chosen: Floats | float, otherwise: Floats | float) -> Floats:
    return np.where(condition, chosen, otherwise)


def larger(one: Floats, other: Floats | float) -> Floats:
    return where(one > other, one, other)


class _Vector(types.Type):
    def __init__(self, element: ir.Type) -> None:
        self.machine = ir.VectorType(element, PACK)
        super().__init__(f"pack({self.machine})")


class _Packs(types.Type):
    """An address and the strides of ``axes`` axes. Unlike a view it counts no references."""

    def __init__(self, axes: int) -> None:
        self.axes = axes
        super().__init__(f"packs({axes})")


_NUMBERS, _FLAGS = _Vector(ir.DoubleType()), _Vector(ir.IntType(1))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.machine)


@register_model(_Packs)
class _PacksModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Packs) -> None:
        strides = types.UniTuple(types.intp, kind.axes)
        super().__init__(manager, kind, [("data", types.voidptr), ("strides", strides)])


def _spread(builder: Any, value: Any) -> Any:
    """A plain number in each place of a pack; anything else as it is."""
    if not isinstance(value.type, ir.DoubleType):
        return value
    one = builder.insert_element(_NUMBERS.machine(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), PACK)(None))


def _define(
    function: Callable[..., Any], result: types.Type, emit: Callable[..., Any], *accepted: Any
) -> None:
    """Compile ``function`` to ``emit(builder, *packs)``, for each of the ``accepted`` types."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        return result if tuple(kind for kind in (a, b, c) if kind is not None) in accepted else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(builder, value) for value in values))

    type_callable(function)(lambda context: typer)
    for kinds in accepted:
        lower_builtin(function, *kinds)(lower)


_PLAIN = types.float64
_PAIRS = ((_NUMBERS, _NUMBERS), (_NUMBERS, _PLAIN), (_PLAIN, _NUMBERS))
for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, _NUMBERS, getattr(ir.IRBuilder, _emit), *_PAIRS)
_define(operator.gt, _FLAGS, lambda code, a, b: code.fcmp_ordered(">", a, b), *_PAIRS)
_define(filled, _NUMBERS, lambda code, a: a, (_PLAIN,))
_define(where, _NUMBERS, ir.IRBuilder.select, *((_FLAGS, *p) for p in (*_PAIRS, (_PLAIN, _PLAIN))))
_define(
    larger, _NUMBERS, lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b), *_PAIRS
)


@type_callable(packs)
def _type_packs(context: Any) -> Any:
    def typer(array: Any, first: Any) -> _Packs | None:
        return _Packs(array.ndim - 1) if (array.dtype, array.layout) == (_PLAIN, "C") else None

    return typer


@lower_builtin(packs, types.Array, types.Integer)
def _lower_packs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    out = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    out.data = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
    out.strides = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, array.strides)[:-1])
    return out._getvalue()


def _picks_a_pack(rows: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return isinstance(rows, _Packs) and rows.axes == axes


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1]) if signature.args[0].axes > 1 else values[1:2]
    address = rows.data
    for place, stride in zip(index, cgutils.unpack_tuple(builder, rows.strides), strict=True):
        address = builder.gep(address, [builder.mul(place, stride)])
    return builder.bitcast(address, _NUMBERS.machine.as_pointer())


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda rows, index: _NUMBERS if _picks_a_pack(rows, index) else None


@lower_builtin(operator.getitem, _Packs, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda rows, index, value: types.none if _picks_a_pack(rows, index) else None


@lower_builtin(operator.setitem, _Packs, types.Any, _NUMBERS)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()
