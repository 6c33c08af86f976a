"""64 float32 numbers as one value in compiled code, which LLVM keeps in vector registers.

A loop over an array must store its sums after each pass. A value of lanes is stored once.
Offsets count the elements of a C-ordered float32 array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamrff.backends.cpu.compile import inline
from streamrff.backends.cpu.trig import COS32, SIN32

LANES = 64
# Beyond this many columns, BLAS gives the phases faster than a loop over lanes.
MOST_COLUMNS = 64
# AVX-512's registers hold eight values of lanes. AVX2's and NEON's hold two.
_MANY_REGISTERS = "+avx512f" in get_host_cpu_features()
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_COSINE, _SINE = tuple(map(np.float32, COS32)), tuple(map(np.float32, SIN32))


def aligned(values: np.ndarray) -> np.ndarray:
    """A float32 copy that starts on a cache line, so that no load of lanes straddles two."""
    room = np.empty(values.size + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


def by_panel(rows: np.ndarray) -> np.ndarray:
    """(r, m) as (panels, r, LANES), aligned, and padded with zeros."""
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % LANES)))
    return aligned(padded.reshape(len(rows), -1, LANES).transpose(1, 0, 2))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    empty, index = ir.Constant(_VECTOR, None), ir.IntType(32)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float32), index(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, LANES), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any, flags: Any = ("fast",)) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=flags)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_lanes(array, types.intp), generate) if _is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, _lanes), generate) if _is_plain(array) else None


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return _lanes(value), lambda context, builder, _, x: _spread(context, builder, x[0], value)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), *arguments)

    return types.float32(_lanes), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda _, builder, __, given: _call(builder, "sqrt", _VECTOR, *given)


@intrinsic
def nearest(_: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda _, builder, __, given: _call(builder, "rint", _VECTOR, *given)


@intrinsic
def fused(_: Any, first: Any, second: Any, third: Any) -> Any:
    """first * second + third, with one rounding. Unlike the operators, it is never rearranged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [_spread(context, builder, *x) for x in zip(arguments, signature.args, strict=True)]
        return _call(builder, "fma", _VECTOR, *terms, flags=())

    return _lanes(first, second, third), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda first, second: _lanes if _lanes in (first, second) else None

    @lower_builtin(function, _Lanes, _Lanes)
    @lower_builtin(function, _Lanes, types.Number)
    @lower_builtin(function, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = (_spread(context, builder, *x) for x in zip(arguments, signature.args, strict=True))
        return getattr(builder, instruction)(*pair, flags=("fast",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inline
def two_phases(panels: np.ndarray, panel: int, U: np.ndarray, i: int, j: int) -> tuple[Any, Any]:
    """U[i] and U[j] times one panel of turns ``by_panel``, summed in the order of the columns.

    The rows share each load if the registers have room. If not, the sums would spill at each step.
    """
    first, second, d = filled(0), filled(0), U.shape[1]
    if _MANY_REGISTERS:
        for k in range(d):
            column = load(panels, (panel * d + k) * LANES)
            first, second = fused(column, U[i, k], first), fused(column, U[j, k], second)
    else:
        for k in range(d):
            first = fused(load(panels, (panel * d + k) * LANES), U[i, k], first)
        for k in range(d):
            second = fused(load(panels, (panel * d + k) * LANES), U[j, k], second)
    return first, second


@inline
def cos_sin(turns: Any) -> tuple[Any, Any]:
    r = turns - nearest(turns)
    x, c, s = r * r, _COSINE, _SINE
    cosine = (((((x * c[0] + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]
    return cosine, (((((x * s[0] + s[1]) * x + s[2]) * x + s[3]) * x + s[4]) * x + s[5]) * r
