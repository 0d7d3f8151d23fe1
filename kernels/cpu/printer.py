"""Print generated functions as LLVM vector code, which the numba kernels call through pointers.

Going round numba's type inference takes a new model from seconds to a fraction of one, and lets each hand-written
kernel be compiled once for all models. A lane array holds ``LANES`` values of entry 0, then of entry 1, and so on.
"""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir

from gpu_vr.kernels.cpu import elementary
from gpu_vr.kernels.cpu.vector import F32, F64, I32, I64, Vector
from gpu_vr.kernels.interface import INPUTS, LANES, ROW_SLACK, Listing


def _truth(flag: Vector, a: Vector, b: Vector) -> Vector:
    """A comparison's flag as 1 or 0, or NaN if either side is NaN."""
    return (a.is_nan() | b.is_nan()).choose(math.nan, flag.choose(a.like(1), 0))


# The operations that take a few instructions. The rest are calls of elementary functions.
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
    "select": lambda a, b, below, otherwise: (a < b).choose(below, otherwise),
    "taint": lambda a: a * 0,
}
_ARRAYS = (*INPUTS, "out")
_FROM_C_LIBRARY = ("erf", "atan2", "cbrt")
_INLINED_CALLS = 48  # beyond this many, inlining costs more in compile time and instruction cache than it saves
_CALL_LENGTH = 30  # instructions in a typical elementary function
# Beyond each of these numbers of instructions, the wider vectors spill more registers than they save time.
_SHORT_FUNCTION = 600
_LONG_FUNCTION = 4000
_BLOCK = 512  # instructions in a basic block of a long function, since LLVM's time grows as the square of its length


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
        for position, value in enumerate(values if isinstance(values, tuple) else [values]):
            packed = builder.insert_value(packed, value.value, position)
        builder.ret(packed)
    return module.globals[label]


def _width(instructions: int, calls: int, real: Any) -> int:
    """The lanes to compute at a time. A short function takes all, to hide latency, and a long one needs fewer."""
    length = instructions + _CALL_LENGTH * calls
    if length < _SHORT_FUNCTION:
        return LANES
    return LANES // 2 if length < _LONG_FUNCTION or real == F32 else LANES // 4


class _Function:
    """One generated function, which loops over the lanes.

    What is the same in every lane is computed once before the loop, in a narrow vector.
    """

    def __init__(self, module: Any, name: str, listing: Listing, real: Any) -> None:
        self.module = module
        self.real = real
        code = listing.instructions
        calls = len([op for op, *_ in code if hasattr(elementary, op) or op in ("sin", "cos")])
        self.inline = calls <= _INLINED_CALLS
        self.width = _width(len(code), calls, real)
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [real.as_pointer()] * len(_ARRAYS)), name)
        self.arrays = dict(zip(_ARRAYS, function.args, strict=True))
        self.before, self.body, leave = (ir.IRBuilder(function.append_basic_block()) for _ in range(3))
        top = self.body.block
        self.lane = self.body.phi(I64)
        self.called: dict[tuple[Any, ...], Any] = {}
        self.varying: dict[int, Vector] = {}
        self.uniform: dict[int, Callable[[Any], Any]] = {}  # each makes its scalar with the builder that it is given
        self.lookups = [tuple(operands) for op, *operands in code if op == "lookup"]
        self.rows: dict[tuple[int, int], list[Vector]] = {}
        for number, (op, *operands) in enumerate(code):
            if len(code) > _LONG_FUNCTION and number % _BLOCK == _BLOCK - 1:
                self._start_block(number, leave.block)
            self._emit(number, op, operands)
        following = self.body.add(self.lane, I64(self.width))
        self.before.branch(top)
        self.lane.add_incoming(I64(0), self.before.block)
        if self.width < LANES:
            self.lane.add_incoming(following, self.body.block)
            self.body.cbranch(self.body.icmp_signed("<", following, I64(LANES)), top, leave.block)
        else:
            self.body.branch(leave.block)
        leave.ret_void()

    def _start_block(self, number: int, leave: Any) -> None:
        """No array has an odd address, so the way out is never taken.

        Without it, LLVM would join the two blocks again.
        """
        block = self.body.append_basic_block()
        address = self.body.ptrtoint(self.arrays["out"], I64)
        self.body.cbranch(self.body.icmp_unsigned("!=", address, I64(2 * number + 1)), block, leave)
        self.body.position_at_end(block)

    def _lanes(self, number: int) -> Vector:
        """A value as a vector inside the loop, whether or not it differs between lanes."""
        return self.varying.get(number) or Vector.splat(self.body, self.uniform[number](self.body), self.width)

    def _address(self, array: str, index: int) -> Any:
        return self.body.gep(self.body.gep(self.arrays[array], [self.lane]), [I64(index * LANES)])

    def _looked_up(self, position: int, offset: int) -> Vector:
        """Lookups at one position read adjacent entries. Each lane loads them as a row, which beats a gather."""
        block, place = divmod(offset, ROW_SLACK)
        if (position, block) not in self.rows:
            offsets = [n for other, n in self.lookups if other == position and n // ROW_SLACK == block]
            last = max(offsets) % ROW_SLACK
            base = self.body.gep(self.arrays["params"], [I64(block * ROW_SLACK)])
            lanes = self._lanes(position).convert("fptosi", I32)
            indices = self.before.alloca(I32, self.width)
            self.rows[position, block] = lanes.rows(base, self.real, 1 << last.bit_length(), indices)
        return self.rows[position, block][place]

    def _emit(self, number: int, op: str, operands: list[Any]) -> None:
        if op == "literal":
            self.uniform[number] = lambda _: self.real(operands[0])
        elif op in ("schedule", "extra", "params", "table"):
            self.uniform[number] = lambda builder: builder.load(builder.gep(self.arrays[op], [I64(operands[0])]))
        elif op in ("x", "xi"):
            self.varying[number] = Vector.load(self.body, self._address(op, operands[0]), self.real, self.width)
        elif op == "out":
            self._lanes(operands[0]).store(self._address(op, operands[1]))
        elif op == "lookup":
            self.varying[number] = self._looked_up(*operands)
        elif op == "gather":
            base = self.body.gep(self.arrays["table"], [I64(operands[1])])
            self.varying[number] = self._lanes(operands[0]).convert("fptosi", I32).gather(base, self.real)
        elif all(operand in self.uniform for operand in operands):
            narrow = [Vector.splat(self.before, self.uniform[n](self.before), 2) for n in operands]
            scalar = self.before.extract_element(self._apply(op, operands, narrow).value, I32(0))
            self.uniform[number] = lambda _: scalar
        else:
            self.varying[number] = self._apply(op, operands, [self._lanes(n) for n in operands])

    def _apply(self, op: str, operands: list[int], vectors: list[Vector]) -> Vector:
        if op in _SHORT:
            return _SHORT[op](*vectors)
        builder = vectors[0].builder
        name = "sincos" if op in ("sin", "cos") else op
        key = (name, *operands)
        if key not in self.called:
            helper = _helper(self.module, name, vectors[0].value.type, len(vectors), self.inline)
            self.called[key] = builder.call(helper, [vector.value for vector in vectors])
        which = 1 if op == "cos" else 0  # sincos has two results
        return Vector(builder, builder.extract_value(self.called[key], which))


def print_module(functions: Mapping[str, Listing], dtype: str) -> str:
    """The LLVM text of some of a model's functions, by name."""
    module = ir.Module()
    for name, listing in functions.items():
        _Function(module, name, listing, F64 if dtype == "float64" else F32)
    return str(module)
