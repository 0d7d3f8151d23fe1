"""LLVM vector values with Python operators. Running such code emits instructions; it computes nothing."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

F32 = ir.FloatType()
F64 = ir.DoubleType()
I1 = ir.IntType(1)
I32 = ir.IntType(32)
I64 = ir.IntType(64)

# Fused multiply-adds are the only liberty taken: any other fast-math flag would let LLVM delete the NaN checks.
_FLAGS = ("contract",)


def declare(module: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


def _mangled(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _arithmetic(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[["Vector", Any], "Vector"]:
    """The method of ``Vector`` for an operator, from the names of its instructions on floats and on integers."""

    def method(self: "Vector", other: Any) -> "Vector":
        pair = (self.like(other).value, self.value) if reflected else (self.value, self.like(other).value)
        if self.is_float:
            return self.wrap(getattr(self.builder, on_floats)(*pair, flags=_FLAGS))
        return self.wrap(getattr(self.builder, on_integers)(*pair))

    return method


def _comparison(symbol: str) -> Callable[["Vector", Any], "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_unsigned
        return self.wrap(compare(symbol, self.value, self.like(other).value))

    return method


class Vector:
    """Lanes of floats, of unsigned integers, or of flags."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.element = value.type.element
        self.width: int = value.type.count
        self.is_float = not isinstance(self.element, ir.IntType)
        self.is_double: bool = self.element == F64

    @classmethod
    def splat(cls, builder: Any, scalar: Any, width: int) -> "Vector":
        """A vector that has ``scalar`` in every lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, width), None)
        return cls(builder, builder.insert_element(empty, scalar, I32(0))).shuffle([0] * width)

    @classmethod
    def load(cls, builder: Any, pointer: Any, element: Any, width: int) -> "Vector":
        kind = ir.VectorType(element, width)
        return cls(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4, typ=kind))

    def store(self, pointer: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, self.value.type.as_pointer()), align=4)

    def wrap(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def like(self, other: Any) -> "Vector":
        """A number as a vector of this one's type. A vector is returned as it is."""
        if isinstance(other, Vector):
            return other
        return Vector.splat(self.builder, self.element(float(other) if self.is_float else other), self.width)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__ = _arithmetic("fsub", "sub")
    __rsub__ = _arithmetic("fsub", "sub", reflected=True)
    __truediv__ = _arithmetic("fdiv", "")
    __rtruediv__ = _arithmetic("fdiv", "", reflected=True)
    __and__ = _arithmetic("", "and_")
    __or__ = _arithmetic("", "or_")
    __xor__ = _arithmetic("", "xor")
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "lshr")
    signed_shift = _arithmetic("", "ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> "Vector":
        return self.wrap(self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def is_nan(self) -> "Vector":
        return self.wrap(self.builder.fcmp_unordered("uno", self.value, self.value))

    def choose(self, yes: Any, no: Any) -> "Vector":
        """Take ``yes`` where this flag is set. One of the two may be a number."""
        model = yes if isinstance(yes, Vector) else no
        return self.wrap(self.builder.select(self.value, model.like(yes).value, model.like(no).value))

    def seldom(self, rare: Callable[[], list["Vector"]], usual: Sequence["Vector"]) -> list["Vector"]:
        """Take ``rare()`` where this flag is set. It is computed only if some lane needs it."""
        builder = self.builder
        before = self.builder.block
        with builder.if_then(self.any(), likely=False):
            mixed = [self.choose(yes, no) for yes, no in zip(rare(), usual, strict=True)]
            inside = builder.block
        results = [builder.phi(vector.value.type) for vector in usual]
        for result, without, within in zip(results, usual, mixed, strict=True):
            result.add_incoming(without.value, before)
            result.add_incoming(within.value, inside)
        return list(map(self.wrap, results))

    def call(self, intrinsic: str, *others: "Vector") -> "Vector":
        """Call an LLVM intrinsic, such as "sqrt", with this vector as its first argument."""
        kind = self.value.type
        function = declare(self.builder.module, f"llvm.{intrinsic}.{_mangled(kind)}", kind, [kind] * (1 + len(others)))
        return self.wrap(self.builder.call(function, [self.value, *(other.value for other in others)]))

    def convert(self, instruction: str, element: Any) -> "Vector":
        return self.wrap(getattr(self.builder, instruction)(self.value, ir.VectorType(element, self.width)))

    def bits(self) -> "Vector":
        """Floats as the integers that have the same bits. ``from_bits`` is the inverse."""
        return self.convert("bitcast", I64 if self.is_double else I32)

    def from_bits(self) -> "Vector":
        return self.convert("bitcast", F64 if self.element == I64 else F32)

    def shuffle(self, lanes: list[int], second: "Vector | None" = None) -> "Vector":
        """Pick lanes from this vector, followed by ``second``."""
        order = ir.Constant(ir.VectorType(I32, len(lanes)), lanes)
        return self.wrap(self.builder.shuffle_vector(self.value, (second or self).value, order))

    def rows(self, pointer: Any, element: Any, length: int, indices: Any) -> list["Vector"]:
        """Load ``length`` adjacent values at ``pointer[self]``, a power of two, and return a vector for each place.

        The lanes go through the memory at ``indices``, which is cheaper than extracting each.
        """
        builder = self.builder
        self.store(indices)
        places = (builder.gep(pointer, [builder.load(builder.gep(indices, [I32(lane)]))]) for lane in range(self.width))
        whole = joined([Vector.load(builder, place, element, length) for place in places])
        return transposed(whole, length)

    def any(self) -> Any:
        packed = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def total(self) -> Any:
        """Add the lanes in a fixed tree."""
        vector = self
        while vector.width > 1:
            half = vector.width // 2
            vector = vector.shuffle(list(range(half))) + vector.shuffle(list(range(half, 2 * half)))
        return self.builder.extract_element(vector.value, I32(0))

    def lane_numbers(self) -> "Vector":
        return self.wrap(ir.Constant(self.value.type, list(range(self.width))))

    def load_where(self, pointer: Any, element: Any) -> "Vector":
        """Load the lanes in which this flag is set, and touch no other memory. The rest are zero."""
        kind = ir.VectorType(element, self.width)
        return self.wrap(self._masked("load", kind, kind, [pointer, I32(4), self.value, ir.Constant(kind, None)]))

    def store_where(self, pointer: Any, vector: "Vector") -> None:
        self._masked("store", vector.value.type, ir.VoidType(), [vector.value, pointer, I32(4), self.value])

    def gather(self, pointer: Any, element: Any) -> "Vector":
        """Load ``pointer[self]``."""
        addresses = self.builder.gep(pointer, [self.value], source_etype=element)
        addresses.type = ir.VectorType(pointer.type, self.width)  # llvmlite does not infer vectors of pointers
        kind = ir.VectorType(element, self.width)
        everywhere = ir.Constant(ir.VectorType(I1, self.width), [1] * self.width)
        return self.wrap(self._masked("gather", kind, kind, [addresses, I32(4), everywhere, ir.Constant(kind, None)]))

    def _masked(self, access: str, kind: Any, result: Any, arguments: list[Any]) -> Any:
        pointer = f"v{self.width}p0" if access == "gather" else "p0"
        name = f"llvm.masked.{access}.{_mangled(kind)}.{pointer}"
        return self.builder.call(declare(self.builder.module, name, result, [a.type for a in arguments]), arguments)

    def each_lane(self, name: str, *others: "Vector") -> "Vector":
        """Call the C library's function once per lane."""
        builder = self.builder
        kinds = [self.element] * (1 + len(others))
        function = declare(builder.module, name + ("" if self.is_double else "f"), self.element, kinds)
        result = self.value
        for lane in map(I32, range(self.width)):
            scalars = [builder.extract_element(vector.value, lane) for vector in (self, *others)]
            result = builder.insert_element(result, builder.call(function, scalars), lane)
        return self.wrap(result)


def joined(parts: list[Vector]) -> Vector:
    """The parts end to end, as one vector. Their number is a power of two."""
    while len(parts) > 1:
        parts = [a.shuffle(list(range(2 * a.width)), b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def transposed(rows: Vector, length: int) -> list[Vector]:
    """The columns of rows of ``length``, by parting the even and the odd entries once for each bit of that length."""
    height = rows.width // length
    parts = [rows.shuffle(list(range(start, start + height))) for start in range(0, rows.width, height)]
    for _ in range(length.bit_length() - 1):
        pairs = list(zip(parts[::2], parts[1::2], strict=True))
        parts = [a.shuffle(list(range(odd, 2 * height, 2)), b) for odd in (0, 1) for a, b in pairs]
    return parts
