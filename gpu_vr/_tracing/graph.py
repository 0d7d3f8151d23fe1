"""Scalar expression graphs: the one form in which the mathematics is written.

There are two kinds of number. A *literal* is part of the structure, like the 1/2 in Milstein's scheme, and is printed
in the source. A *parameter* comes from the user and reaches the kernel at run time, so changing it compiles nothing.
Truth values are 0, 1 or NaN, so that a NaN cannot hide behind a comparison.
"""

import math
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import reduce
from typing import Any, SupportsFloat

import numpy as np


def _truth(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The comparison as an operation that gives 1 or 0, or NaN if an operand is NaN."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _each(function: Callable[[float], float], values: Any) -> Any:
    """Apply a function of one float, which NumPy lacks, to every entry."""
    results = [function(value) for value in np.ravel(values).tolist()]
    return np.reshape(results, np.shape(values))


# Every operation, and what it means.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "where": lambda flag, a, b: np.where(np.isnan(flag), np.nan, np.where(flag == 0, b, a)),
    "select": lambda a, b, below, otherwise: np.where(a < b, below, otherwise),
    "taint": lambda a: a * 0,  # zero, or NaN if `a` is not finite
    "polyline": lambda value, x: value,  # marks an interpolation in x, so that its kinks can be smoothed
    "frozen": lambda a: a,  # has no derivative: for a term that the result does not depend on
    "variable": lambda a: a,  # see `variables.py`
    "erf": lambda a: _each(math.erf, a),
    "erfc": lambda a: _each(math.erfc, a),
    **{name: getattr(np, name) for name in ("abs", "sqrt", "cbrt", "floor", "rint", "power", "exp", "expm1", "log")},
    **{name: getattr(np, name) for name in ("log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos")},
    **{name: getattr(np, name) for name in ("atan", "atan2", "asinh", "acosh", "atanh")},
}


# On single numbers Python's operators are ten times as quick as NumPy's, and these four never raise.
_NEVER_FAIL: dict[str, Callable[..., float]] = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")}
NO_DATA = np.empty(0)
TYPICAL = 0.7  # a value for an input that is beside the point. Zero or one would hide what multiplies it.


def _operator(name: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    """The method of ``Node`` for an arithmetic operator. With an array, it lets NumPy go entry by entry."""

    def method(self: "Node", other: Any) -> Any:
        if type(other) is not Node:
            if isinstance(other, np.ndarray):
                return NotImplemented
            other = literal(other)
        return _binary(name, other, self) if reflected else _binary(name, self, other)

    return method


class Node:
    """An operation on other nodes, or a leaf. ``value`` is known if the node depends on numbers alone.

    ``index`` is the position of an input's entry, or the offset of a lookup. A ``series``, a ``search``, a ``lookup``,
    a ``bump`` and a ``polyline`` have an array as their ``data``.
    """

    __slots__ = ("op", "args", "value", "index", "data", "owner")
    owner: object  # a variable alone has one: see `variables.py`

    def __init__(
        self,
        op: str,
        args: tuple["Node", ...] = (),
        value: float | None = None,
        index: int = 0,
        data: np.ndarray = NO_DATA,
    ) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.index = index
        self.data = data

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)

    def __neg__(self) -> "Node":
        return apply("neg", self)


Number = Node | float
ZERO = Node("literal", value=0.0)
ONE = Node("literal", value=1.0)
TIME = Node("t")


def literal(value: Number) -> Node:
    """A number that is printed in the generated source. A node is returned as it is."""
    if isinstance(value, Node):
        return value
    if value in (0, 1):
        return ONE if value else ZERO
    return Node("literal", value=float(value))


def parameter(value: SupportsFloat) -> Node:
    """A number that reaches the kernel at run time."""
    return Node("parameter", value=float(value))


_ENTRIES: dict[tuple[str, int], Node] = {}


def entry(array: str, index: int) -> Node:
    """An entry of one of a generated function's inputs: ``x``, ``xi``, ``extra`` or ``table``.

    There is one node for each entry, so entries can be compared by identity.
    """
    key = (array, index)
    return _ENTRIES.get(key) or _ENTRIES.setdefault(key, Node(array, index=index))


def entries(array: str, count: int, start: int = 0) -> list[Node]:
    return [entry(array, start + n) for n in range(count)]


def symbols(count: int) -> list[Node]:
    """Fresh unknowns, to be substituted away."""
    return [Node("symbol") for _ in range(count)]


def gather(position: Node, offset: int) -> Node:
    """``table[offset + position]``."""
    if position.op == "literal":
        return entry("table", offset + int(position.value or 0))
    return Node("gather", (position,), index=offset)


def series(values: np.ndarray, is_time: bool = False) -> Node:
    """A leaf that has one of ``values`` at each time of the grid. ``is_time`` says that they are times too."""
    return Node("series", index=int(is_time), data=values)


class Seam(IntEnum):
    """How smooth a piecewise function is at the roughest of its knots."""

    KINK = 0
    JUMP = 1
    SMOOTH = 2


def search(x: Node, knots: np.ndarray, seam: Seam) -> Node:
    """How many of the sorted ``knots`` are at most x. ``seam`` describes the function that has these knots."""
    return _folded(Node("search", (x,), index=int(seam), data=knots))


def lookup(position: Node, data: np.ndarray, offset: int = 0) -> Node:
    """``data[offset + position]``."""
    return _folded(Node("lookup", (position,), index=offset, data=data))


def _folded(node: Node) -> Node:
    """A search or a lookup as a parameter, if its argument is a known number. Otherwise the node itself."""
    if node.op == "bump" or any(arg.value is None for arg in node.args):
        return node
    return parameter(compute(node, [np.float64(arg.value) for arg in node.args]))


def compute(node: Node, operands: Sequence[Any]) -> Any:
    """The node's value, from those of its arguments."""
    if node.op == "search":
        return np.searchsorted(node.data, operands[0], side="right") * 1.0
    if node.op == "lookup":
        return node.data[node.index + np.asarray(operands[0]).astype(np.intp)]
    if node.op == "bump":
        return operands[0] * 0
    return OPERATIONS[node.op](*operands)


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """The result of an operation that a literal 0 or 1 makes trivial, or else None."""
    if op == "mul" and (a is ZERO or b is ZERO):
        return ZERO
    if (op == "add" and a is ZERO) or (op == "mul" and a is ONE):
        return b
    if (op in ("add", "sub") and b is ZERO) or (op in ("mul", "div") and b is ONE):
        return a
    if op == "sub" and a is ZERO:
        return -b
    if op == "div" and a is ZERO:
        return ZERO
    return None


def _known(op: str, args: tuple[Node, ...], values: Sequence[Any]) -> Node:
    """The node for an operation whose arguments are all numbers."""
    if op in _NEVER_FAIL:
        value = _NEVER_FAIL[op](*values)
    elif op == "div" and values[1]:
        value = values[0] / values[1]
    elif op == "sqrt" and values[0] >= 0:
        value = math.sqrt(values[0])
    else:
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[op](*map(np.float64, values)))
    for arg in args:
        if arg.op != "literal":
            return Node(op, args, value)
    return literal(value)


def _binary(op: str, a: Node, b: Node) -> Node:
    """``apply`` for two nodes. Most of the time of building a graph is spent here."""
    if a is ZERO or b is ZERO or a is ONE or b is ONE:
        simpler = _simplified(op, a, b)
        if simpler is not None:
            return simpler
    if a.value is None or b.value is None:
        return Node(op, (a, b))
    return _known(op, (a, b), (a.value, b.value))


def apply(op: str, *operands: Number) -> Node:
    """The node for an operation. Plain numbers count as literals, and what is known already is computed here."""
    args = tuple([operand if type(operand) is Node else literal(operand) for operand in operands])
    if len(args) == 2:
        return _binary(op, *args)
    if op in ("where", "select") and args[-1] is ZERO and args[-2] is ZERO:
        return ZERO
    values = [arg.value for arg in args]
    return Node(op, args) if None in values else _known(op, args, values)


def exp(a: Number) -> Node:
    return apply("exp", a)


def log(a: Number) -> Node:
    return apply("log", a)


def sqrt(a: Number) -> Node:
    return apply("sqrt", a)


def maximum(a: Number, b: Number) -> Node:
    return apply("max", a, b)


def minimum(a: Number, b: Number) -> Node:
    return apply("min", a, b)


def select(a: Any, b: Any, below: Any, otherwise: Any) -> Node:
    """``below`` where a < b, and ``otherwise`` elsewhere, also for NaN. Each is a node or a number."""
    return apply("select", a, b, below, otherwise)


def where(flag: Node, if_set: Number, otherwise: Number) -> Node:
    """Choose by a flag that is 1 or 0. NaN counts as 0 here, while a user's ``np.where`` passes NaN on."""
    return select(0, flag, if_set, otherwise)


def finite(node: Node) -> Node:
    """The node's value, or zero where that is NaN or infinite."""
    return select(apply("abs", node), math.inf, node, 0)


def total(terms: Iterable[Number]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def dot(left: Iterable[Number], right: Iterable[Number]) -> Node:
    result = ZERO
    for a, b in zip(left, right, strict=True):
        if a is not ZERO and b is not ZERO:
            result = _binary("add", result, _binary("mul", literal(a), literal(b)))
    return result


def squared_length(vector: Sequence[Node]) -> Node:
    """``dot(vector, vector)``. That of many numbers is one parameter, which saves building a node for each."""
    values = [node.value for node in vector if node is not ZERO]
    if len(values) < 3 or None in values:
        return dot(vector, vector)
    return parameter(reduce(operator.add, [value * value for value in values if value is not None]))


def tainted(node: Node, by: Iterable[Node]) -> Node:
    """``node``, or NaN if any of ``by`` is not finite."""
    return node + total(apply("taint", other) for other in by)


def whole_power(base: Node, exponent: int) -> Node:
    """An integer power, by repeated squaring."""
    if exponent < 0:
        return 1 / whole_power(base, -exponent)
    if exponent < 2:
        return base if exponent else ONE
    half = whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def walk(roots: Iterable[Node], numbers_are_leaves: bool = True, known: Container[Any] = ()) -> list[Node]:
    """The nodes under ``roots``, each after its arguments. It does not recurse, so any depth will do.

    With ``numbers_are_leaves``, it does not look under a node whose value is known. Nodes in ``known`` are left out,
    with what lies under them.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    parents: list[tuple[Node, Iterator[Node]]] = []
    waiting = iter(roots)
    while True:
        for node in waiting:
            if node not in seen and node not in known:
                seen.add(node)
                if node.args and (node.value is None or not numbers_are_leaves):
                    parents.append((node, waiting))
                    waiting = iter(node.args)
                    break
                order.append(node)
        else:  # all of the parent's arguments are done
            if not parents:
                return order
            node, waiting = parents.pop()
            order.append(node)


def inputs(roots: Iterable[Node], array: str) -> set[int]:
    """The indices of the entries of ``array`` that ``roots`` depend on."""
    return {node.index for node in walk(roots) if node.op == array}


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if tuple(args) == node.args:
        return node
    if node.data is not NO_DATA:
        return _folded(Node(node.op, tuple(args), index=node.index, data=node.data))
    if len(args) == 2:
        return _binary(node.op, *args)
    return gather(args[0], node.index) if node.op == "gather" else apply(node.op, *args)


def substitute(roots: Iterable[Node], old: Iterable[Node], new: Iterable[Number]) -> list[Node]:
    """The roots, with each of ``old`` replaced by its counterpart in ``new``, all at once."""
    roots = list(roots)
    done = {before: after for before, after in zip(old, map(literal, new), strict=True) if before is not after}
    changed = done.keys()
    for node in walk(roots, known=done) if done else ():
        if node.value is None and not changed.isdisjoint(node.args):
            done[node] = rebuild(node, [done.get(arg, arg) for arg in node.args])
    return [done.get(root, root) for root in roots]


def evaluate_all(roots: Iterable[Node], x: Iterable[Any], others: Mapping[Node, Any] | None = None) -> dict[Node, Any]:
    """The value of every node under ``roots``. ``others`` gives leaves other than x, and overrides any node.

    By default ``t`` and the noise are zero, and a series has its first value.
    """
    values: dict[Node, Any] = {entry("x", i): np.asarray(value, float) for i, value in enumerate(x)}
    values.update(others or {})
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node in values:
                continue
            if node.value is not None or not node.args:
                values[node] = node.data[0] if node.op == "series" else np.float64(node.value or 0)
            elif node.op in _NEVER_FAIL and len(node.args) == 2:  # the usual case, without the calls between
                values[node] = _NEVER_FAIL[node.op](values[node.args[0]], values[node.args[1]])
            else:
                values[node] = compute(node, [values[arg] for arg in node.args])
    return values


def evaluate(roots: Sequence[Node], x: Iterable[Any], others: Mapping[Node, Any] | None = None) -> np.ndarray:
    """The roots' values by NumPy, with shape (root, ...). The arguments are those of ``evaluate_all``."""
    x = list(x)
    values = evaluate_all(roots, x, others)
    shapes = {np.shape(value) for value in x} | {np.shape(values[root]) for root in roots}
    shapes.discard(())
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    result = np.empty((len(roots), *shape))
    for n, root in enumerate(roots):
        result[n] = values[root]
    return result
