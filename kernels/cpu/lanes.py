"""A numba type that is an LLVM vector, so that a CPU kernel reads like one CUDA thread.

Scalars mix freely with lanes and take their type. Memory is reached through bare pointers, as in CUDA.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from gpu_vr.kernels.cpu.vector import F32, F64, I1, I32, I64, Vector
from gpu_vr.kernels.interface import LANES

Pointer = Any
Lanes = Any

inline = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

_ELEMENTS = {types.float32: F32, types.float64: F64, types.uint32: I32, types.int64: I64, types.boolean: I1}


class LanesType(types.Type):
    """numba's type for a vector of ``width`` values of ``dtype``."""

    def __init__(self, dtype: Any, width: int = LANES) -> None:
        self.dtype = dtype
        self.width = width
        self.element = _ELEMENTS[dtype]
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: LanesType) -> Vector:
    if isinstance(kind, LanesType):
        return Vector(builder, value)
    return Vector.splat(builder, context.cast(builder, value, kind, wanted.dtype), wanted.width)


def _overload(function: Callable[..., Any], compares: bool = False) -> None:
    """Teach numba an operator on lanes, or on lanes and a number. With ``compares`` its result is flags."""

    def lanes_among(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, LanesType)), None)

    class Template(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            lanes = lanes_among(kinds)
            if lanes is not None and all(kind == lanes or isinstance(kind, types.Number) for kind in kinds):
                return (LanesType(types.boolean, lanes.width) if compares else lanes)(*kinds)
            return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = lanes_among(signature.args)
        pairs = zip(values, signature.args, strict=True)
        return function(*(_as_lanes(context, builder, value, kind, lanes) for value, kind in pairs)).value

    infer_global(function)(Template)
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(lower)


for _name in ("add", "iadd", "sub", "isub", "mul", "and_", "xor", "lshift", "rshift"):
    _overload(getattr(operator, _name))
for _name in ("lt", "gt", "ge"):
    _overload(getattr(operator, _name), compares=True)


def primitive(result: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    """Make a function that kernels can call. ``result`` maps its arguments' types to its result's.

    ``emit(builder, result_type, *arguments)`` gets lanes as ``Vector``, integers as int64, and the rest as they are.
    """

    def define(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def unpack(value: Any, kind: Any) -> Any:
                if isinstance(kind, types.Integer):
                    return context.cast(builder, value, kind, types.int64)
                return Vector(builder, value) if isinstance(kind, LanesType) else value

            value = emit(builder, signature.return_type, *map(unpack, values, signature.args))
            if isinstance(value, tuple):
                return context.make_tuple(builder, signature.return_type, [part.value for part in value])
            if value is None:
                return context.get_dummy_value()
            return value.value if isinstance(value, Vector) else value

        return result(*kinds)(*kinds), generate

    # numba reads the number of arguments from the Python signature.
    by_arity = (
        lambda _, a: define(a),
        lambda _, a, b: define(a, b),
        lambda _, a, b, c: define(a, b, c),
        lambda _, a, b, c, d: define(a, b, c, d),
    )
    return intrinsic(by_arity[result.__code__.co_argcount - 1])


def _first(builder: Any, count: Any, width: int) -> Vector:
    """Flags for the first ``count`` lanes."""
    limit = Vector.splat(builder, count, width)
    return limit.wrap(builder.icmp_signed("<", limit.lane_numbers().value, limit.value))


def _convert(_: Any, kind: LanesType, lanes: Vector) -> Vector:
    """Convert lanes to another type. Integers count as signed, and a narrower one keeps the low bits."""
    if lanes.element == kind.element:
        return lanes
    if isinstance(kind.dtype, types.Float):
        between_floats = "fptrunc" if lanes.is_double else "fpext"
        return lanes.convert(between_floats if lanes.is_float else "sitofp", kind.element)
    between_integers = "trunc" if kind.element == I32 else "zext"
    return lanes.convert("fptosi" if lanes.is_float else between_integers, kind.element)


def _dot(_: Any, __: Any, a: Vector, b: Vector) -> Any:
    """The dot product. Chains of multiply-adds, two registers wide, leave little for the slow sum across lanes."""
    pieces = [list(range(start, start + 16)) for start in range(0, a.width, 16)]
    result = a.shuffle(pieces[0]) * b.shuffle(pieces[0])
    for piece in pieces[1:]:
        result = result + a.shuffle(piece) * b.shuffle(piece)
    return result.total()


def converter(dtype: Any) -> Any:
    return primitive(lambda lanes: LanesType(dtype, lanes.width), _convert)


def loader(width: int) -> Any:
    """``load(pointer, index)`` for ``width`` adjacent values."""
    return primitive(
        lambda pointer, index: LanesType(pointer.dtype, width),
        lambda b, kind, pointer, index: Vector.load(b, b.gep(pointer, [index]), kind.element, width),
    )


def pointer_cast(dtype: Any) -> Any:
    return primitive(
        lambda pointer: types.CPointer(dtype), lambda b, _, pointer: b.bitcast(pointer, _ELEMENTS[dtype].as_pointer())
    )


# What kernels call. In each, the first function names the arguments and gives the result's type, and the second emits
# the code with the builder `b`. Those that end in `_first` touch only the first `count` lanes.
load = loader(LANES)
store = primitive(lambda pointer, index, lanes: types.void, lambda b, _, p, i, lanes: lanes.store(b.gep(p, [i])))
load_first = primitive(
    lambda pointer, index, count: LanesType(pointer.dtype),
    lambda b, kind, p, i, count: _first(b, count, LANES).load_where(b.gep(p, [i]), kind.element),
)
store_first = primitive(
    lambda pointer, index, count, lanes: types.void,
    lambda b, _, p, i, count, lanes: _first(b, count, lanes.width).store_where(b.gep(p, [i]), lanes),
)
gather = primitive(
    lambda pointer, indices: LanesType(pointer.dtype), lambda _, kind, p, indices: indices.gather(p, kind.element)
)
spread = primitive(
    lambda pointer, index: LanesType(pointer.dtype),
    lambda b, _, p, i: Vector.splat(b, b.load(b.gep(p, [i])), LANES),
)
zeros = primitive(lambda pointer: LanesType(pointer.dtype), lambda b, kind, _: Vector.splat(b, kind.element(0), LANES))
counting_from = primitive(
    lambda start: LanesType(types.int64),
    lambda b, _, start: Vector.splat(b, start, LANES) + Vector.splat(b, start, LANES).lane_numbers(),
)
select = primitive(lambda flags, yes, no: yes, lambda b, _, flags, yes, no: flags.choose(yes, no))
any_lane = primitive(lambda integers: types.boolean, lambda b, _, lanes: (lanes > 0).any())
total = primitive(lambda lanes: lanes.dtype, lambda b, _, lanes: lanes.total())
dot_lanes = primitive(lambda a, b: a.dtype, _dot)
to_type_of = primitive(lambda pointer, lanes: LanesType(pointer.dtype), lambda b, kind, _, v: _convert(b, kind, v))
to_double = converter(types.float64)
to_int64 = converter(types.int64)
to_uint32 = converter(types.uint32)
as_doubles = pointer_cast(types.float64)
as_int64s = pointer_cast(types.int64)
as_words = pointer_cast(types.uint32)
offset = primitive(lambda pointer, index: pointer, lambda b, _, pointer, index: b.gep(pointer, [index]))
null_like = primitive(lambda pointer: pointer, lambda b, _, pointer: ir.Constant(pointer.type, None))
is_null = primitive(lambda pointer: types.boolean, lambda b, _, p: b.icmp_unsigned("==", b.ptrtoint(p, I64), I64(0)))


@intrinsic
def call(_: Any, address: Any, now: Any, x: Any, xi: Any, extra: Any, params: Any, table: Any, out: Any) -> Any:
    """Call a generated function."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = values[1:]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(address, now, x, xi, extra, params, table, out), generate


@inline
def clip(lanes: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """Hold each lane between the limits. NaN passes through."""
    return select(lanes > high, high, select(lanes < low, low, lanes))
