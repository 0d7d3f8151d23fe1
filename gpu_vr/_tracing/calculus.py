"""Derivatives of expression graphs, forwards and backwards, and proofs that an expression vanishes."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gpu_vr._floats import TINY_IN_FLOAT64
from gpu_vr._tracing.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    evaluate,
    finite,
    log,
    parameter,
    select,
    sqrt,
    substitute,
    symbols,
    total,
    walk,
)

_MOST_OPERATIONS_TO_SIMPLIFY = 100  # SymPy can take minutes over more

# The derivative of y = op(a). Where it is infinite, as for sqrt(max(v, 0)) at v < 0, the inner derivative is usually
# zero, and `finite` keeps their product from being NaN.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sqrt": lambda y, a: finite(0.5 / y),
    "cbrt": lambda y, a: finite(1 / (3 * y * y)),
    "exp": lambda y, a: y,
    "expm1": lambda y, a: y + 1,
    "log": lambda y, a: finite(1 / a),
    "log1p": lambda y, a: finite(1 / (1 + a)),
    "sin": lambda y, a: apply("cos", a),
    "cos": lambda y, a: -apply("sin", a),
    "tan": lambda y, a: 1 + y * y,
    "sinh": lambda y, a: apply("cosh", a),
    "cosh": lambda y, a: apply("sinh", a),
    "tanh": lambda y, a: 1 - y * y,
    "asin": lambda y, a: finite(1 / sqrt(1 - a * a)),
    "acos": lambda y, a: finite(-1 / sqrt(1 - a * a)),
    "atan": lambda y, a: 1 / (1 + a * a),
    "asinh": lambda y, a: 1 / sqrt(1 + a * a),
    "acosh": lambda y, a: finite(1 / sqrt(a * a - 1)),
    "atanh": lambda y, a: finite(1 / (1 - a * a)),
    "erf": lambda y, a: 2 / math.sqrt(math.pi) * apply("exp", -(a * a)),
    "erfc": lambda y, a: -2 / math.sqrt(math.pi) * apply("exp", -(a * a)),
}
# These can give NaN or infinity for finite arguments.
_MAY_FAIL = ("div", "sqrt", "log", "log1p", "power", "exp", "asin", "acos", "acosh", "atanh")
# The derivatives of these are finite whatever their arguments are.
_SAFE_SLOPES = (
    "add",
    "sub",
    "neg",
    "max",
    "min",
    "abs",
    "where",
    "select",
    "polyline",
    "sqrt",
    "log",
    "log1p",
    "power",
)


def _chain_rule(node: Node, position: int, change: Node) -> Node:
    """``change`` times the derivative of ``node`` in its argument at ``position``. Both modes are built on this."""
    op = node.op
    args = node.args
    is_first = position == 0
    if op in _SLOPES:
        return change * _SLOPES[op](node, args[0])
    match op:
        case "add":
            return change
        case "polyline" if is_first:
            return change
        case "sub":
            return change if is_first else -change
        case "neg":
            return -change
        case "mul":
            return change * args[1 - position]
        case "div":
            reciprocal = 1 / args[1]
            return change * reciprocal if is_first else -change * (node * reciprocal)
        case "abs":
            return select(args[0], 0, -change, change)
        case "max" | "min":
            a, b = args if op == "max" else args[::-1]  # the result is the second argument where a < b
            return select(a, b, 0, change) if is_first else select(a, b, change, 0)
        case "where" | "select" if position >= len(args) - 2:  # the last two arguments are the branches
            branches = (ZERO, change) if position == len(args) - 1 else (change, ZERO)
            return apply(op, *args[:-2], *branches)
        case "power":
            base, exponent = args
            slope = exponent * apply("power", base, exponent - 1) if is_first else node * log(base)
            return change * finite(slope)
        case "atan2":
            y, x = args
            numerator = x if is_first else -y
            return change * finite(numerator / (y * y + x * x))
    return ZERO


def tangent(roots: Iterable[Node], variables: Iterable[Node], direction: Iterable[Node]) -> list[Node]:
    """The derivatives of ``roots`` as ``variables`` move along ``direction``."""
    roots = list(roots)
    changes = {leaf: change for leaf, change in zip(variables, direction, strict=True) if change is not ZERO}
    for node in walk(roots):
        change = total(_chain_rule(node, n, changes[arg]) for n, arg in enumerate(node.args) if arg in changes)
        if change is not ZERO:
            changes[node] = change
    return [changes.get(root, ZERO) for root in roots]


def have_slopes(roots: Iterable[Node], variables: Sequence[Node]) -> list[bool]:
    """Whether each root has a derivative in any of the variables, by its structure."""
    return [slope is not ZERO for slope in tangent(roots, variables, symbols(1) * len(variables))]


def slope_along_any(root: Node, variables: Sequence[Node]) -> Node:
    """The derivative along a fixed random direction, in which the partial derivatives will not cancel."""
    direction = np.random.default_rng(0).uniform(1, 2, len(variables))
    return tangent([root], variables, map(parameter, direction))[0]


def partial(roots: Iterable[Node], variable: Node) -> list[Node]:
    """The partial derivatives of ``roots`` in one variable."""
    return tangent(roots, [variable], [ONE])


def curvature(roots: Iterable[Node], variables: Sequence[Node], direction: Sequence[Node]) -> list[Node]:
    """Second derivatives along a direction that is held fixed, even if it depends on the variables."""
    fixed = [ZERO if step is ZERO else held for step, held in zip(direction, symbols(len(direction)), strict=True)]
    twice = tangent(tangent(roots, variables, fixed), variables, fixed)
    return substitute(twice, fixed, direction)


def _may_fail(order: Sequence[Node]) -> set[Node]:
    """The nodes that can be NaN or infinite though all inputs are finite."""
    found: set[Node] = set()
    for node in order:
        fails_itself = node.op in _MAY_FAIL and node.value is None
        if fails_itself or not found.isdisjoint(node.args):
            found.add(node)
    return found


def gradient(root: Node, variables: Sequence[Node], is_guarded: bool = False) -> list[Node]:
    """All partial derivatives of one expression, in one backward sweep.

    ``is_guarded`` keeps a NaN in a branch that was not taken out of the result, as it is kept out of a tangent.
    """
    order = walk([root])
    moving = set(variables)
    for node in order:
        if any(arg in moving for arg in node.args):
            moving.add(node)
    adjoints = {root: ONE}
    in_a_branch = set[Node]()
    may_fail = _may_fail(order) if is_guarded else set()
    for node in reversed(order):
        adjoint = adjoints.get(node, ZERO)
        if adjoint is ZERO:
            continue
        if node in in_a_branch or node.op in ("where", "select"):
            in_a_branch.update(node.args)
        for n, arg in enumerate(node.args):
            if arg not in moving:
                continue
            change = _chain_rule(node, n, adjoint)
            slope = node.args[1 - n] if node.op == "mul" else node
            if node in in_a_branch and slope in may_fail and node.op not in _SAFE_SLOPES:
                change = select(0, apply("abs", adjoint), change, 0)  # a zero adjoint means the branch was not taken
            adjoints[arg] = adjoints.get(arg, ZERO) + change
    return [adjoints.get(variable, ZERO) for variable in variables]


def provably_equal(left: Node, right: Node, near: np.ndarray) -> bool:
    """Whether two functions of t and x are the same. Trial points around ``near`` settle most cases without SymPy."""
    if left is right:
        return True
    sizes = np.where(near == 0, 1, near)
    trials = np.random.default_rng(0).uniform(0.5, 1.5, (len(near), 8)) * sizes[:, None]
    first, second = evaluate([left, right], trials)
    if not np.allclose(first, second, rtol=1e-9, atol=TINY_IN_FLOAT64, equal_nan=True):
        return False
    return _equal_by_sympy(left, right)


def _equal_by_sympy(left: Node, right: Node) -> bool:
    import sympy

    known: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
    known |= {"neg": operator.neg, "power": operator.pow}
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
        known[name] = getattr(sympy, name)
    forms: dict[Node, Any] = {}
    for node in walk([left, right]):
        if node.value is not None:
            forms[node] = sympy.Rational(node.value) if math.isfinite(node.value) else sympy.Symbol(repr(node.value))
        elif node.args:  # max, where and the like stay opaque: SymPy's own are slow
            name = f"op_{node.op}_{node.index}_{id(node.data)}"
            function = known.get(node.op, sympy.Function(name))
            forms[node] = function(*(forms[arg] for arg in node.args))
        else:
            forms[node] = sympy.Symbol(f"{node.op}_{node.index}", real=True)
    difference = sympy.expand(forms[left] - forms[right])
    if difference == 0:
        return True
    return bool(sympy.count_ops(difference) < _MOST_OPERATIONS_TO_SIMPLIFY and sympy.simplify(difference) == 0)
