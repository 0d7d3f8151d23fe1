"""Print generated functions as LLVM vector code, which the numba kernels call through pointers.

Going round numba's type inference takes a new model from seconds to a fraction of one, and lets each hand-written
kernel be compiled once for all models. A lane array holds ``LANES`` values of entry 0, then of entry 1, and so on.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from gpu_vr.kernels.cpu import elementary
from gpu_vr.kernels.cpu.vector import F32, F64, I32, I64, Vector
from gpu_vr.kernels.interface import LANES, Listing, Source


def _truth(flag: Vector, a: Vector, b: Vector) -> Vector:
    return (a.is_nan() | b.is_nan()).choose(math.nan, flag.choose(a.like(1), 0))


_SHORT: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": lambda a: a.call("sqrt"),
    "floor": lambda a: a.call("floor"),
    "rint": lambda a: a.call("rint"),
    "max": lambda a, b: b.is_nan().choose(b, (b > a).choose(b, a)),
    "min": lambda a, b: b.is_nan().choose(b, (b < a).choose(b, a)),
    "lt": lambda a, b: _truth(a < b, a, b),
    "le": lambda a, b: _truth(a <= b, a, b),
    "eq": lambda a, b: _truth(a.equals(b), a, b),
    "and": lambda a, b: (a.equals(0) | b.equals(0)).choose(0, a * b),
    "where": lambda flag, a, b: flag.is_nan().choose(flag, flag.equals(0).choose(b, a)),
    "pick": lambda a, b, below, otherwise: (a < b).choose(below, otherwise),
    "taint": lambda a: a * 0,
}
_FROM_C_LIBRARY = ("erf", "erfc", "atan2", "cbrt")
_INLINED_CALLS = 24  # beyond this many, inlining costs more in compile time and instruction cache than it saves


def _helper(module: Any, name: str, kind: Any, arity: int, inline: bool) -> Any:
    """An elementary function, defined once for each vector width. Its results come in a struct."""
    label = f"{name}.{kind.count}.{inline}"
    if label not in module.globals:
        result = ir.LiteralStructType([kind] * (2 if name == "sincos" else 1))
        function = ir.Function(module, ir.FunctionType(result, [kind] * arity), label)
        function.linkage = "internal"
        function.attributes.add("alwaysinline" if inline else "noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        first, *rest = (Vector(builder, argument) for argument in function.args)
        values = first.each_lane(name, *rest) if name in _FROM_C_LIBRARY else getattr(elementary, name)(first, *rest)
        packed = ir.Constant(result, None)
        for position, value in enumerate(values if name == "sincos" else [values]):
            packed = builder.insert_value(packed, value.value, position)
        builder.ret(packed)
    return module.globals[label]


def _define(module: Any, name: str, listing: Listing, real: Any) -> None:
    code = listing.instructions
    calls = sum(hasattr(elementary, op) or op in ("sin", "cos") for op, *_ in code)
    # A short function takes all lanes at once, to hide latency. A long one has enough to overlap, and loops.
    size = len(code) + 30 * calls
    width = LANES if size < 200 else LANES // 2 if size < 1500 or real == F32 else LANES // 4
    arrays = ("x", "xi", "extra", "params", "table", "out")
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [real] + [real.as_pointer()] * len(arrays)), name)
    pointers = dict(zip(arrays, function.args[1:], strict=True))
    entry, body, leave = (function.append_basic_block() for _ in range(3))
    ir.IRBuilder(entry).branch(body)
    builder = ir.IRBuilder(body)
    lane = builder.phi(I64)
    starts = {array: builder.gep(pointers[array], [lane]) for array in ("x", "xi", "out")}
    values: list[Any] = []
    called: dict[tuple[Any, ...], Any] = {}
    for op, *operands in code:
        value = None
        if op == "t":
            value = Vector.splat(builder, function.args[0], width)
        elif op == "literal":
            value = Vector.splat(builder, real(operands[0]), width)
        elif op == "out":
            values[operands[0]].store(builder.gep(starts[op], [I64(operands[1] * LANES)]))
        elif op in starts:
            value = Vector.load(builder, builder.gep(starts[op], [I64(operands[0] * LANES)]), real, width)
        elif op in pointers:
            value = Vector.splat(builder, builder.load(builder.gep(pointers[op], [I64(operands[0])])), width)
        elif op == "gather":
            base = builder.gep(pointers["table"], [I64(operands[1])])
            value = values[operands[0]].convert("fptosi", I32).gather(base, real)
        elif op in _SHORT:
            value = _SHORT[op](*(values[n] for n in operands))
        else:
            key = ("sincos" if op in ("sin", "cos") else op, *operands)
            if key not in called:
                helper = _helper(module, key[0], ir.VectorType(real, width), len(operands), calls <= _INLINED_CALLS)
                called[key] = builder.call(helper, [values[n].value for n in operands])
            value = Vector(builder, builder.extract_value(called[key], int(op == "cos")))
        values.append(value)
    following = builder.add(lane, I64(width))
    lane.add_incoming(I64(0), entry)
    if width < LANES:
        lane.add_incoming(following, body)
        builder.cbranch(builder.icmp_signed("<", following, I64(LANES)), body, leave)
    else:
        builder.branch(leave)
    ir.IRBuilder(leave).ret_void()


def print_module(source: Source, dtype: str) -> str:
    module = ir.Module()
    for name, listing in source.functions.items():
        _define(module, name, listing, F64 if dtype == "float64" else F32)
    return str(module)
