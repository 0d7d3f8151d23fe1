"""Derivatives of expression graphs, forwards and backwards, and proofs that an expression vanishes."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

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

_SIMPLIFIABLE = 100  # operations; SymPy can take minutes over more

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
_PARTIAL = ("div", "sqrt", "log", "log1p", "power", "exp", "asin", "acos", "acosh", "atanh")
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


def _through(node: Node, position: int, change: Node) -> Node:
    """``change`` times the derivative of ``node`` in one argument. Both modes need only this."""
    op = node.op
    args = node.args
    first = position == 0
    if op in _SLOPES:
        return change * _SLOPES[op](node, args[0])
    match op:
        case "add":
            return change
        case "polyline" if first:
            return change
        case "sub" | "neg":
            return change if op == "sub" and first else -change
        case "mul":
            return change * args[1 - position]
        case "div":
            return change * (1 / args[1]) if first else -change * (node * (1 / args[1]))
        case "abs":
            return select(args[0], 0, -change, change)
        case "max" | "min":
            low, high = args if op == "max" else args[::-1]
            return select(low, high, 0, change) if first else select(low, high, change, 0)
        case "where" | "select" if position >= len(args) - 2:
            branches = (ZERO, change) if position == len(args) - 1 else (change, ZERO)
            return apply(op, *args[:-2], *branches)
        case "power":
            base, exponent = args
            return change * finite(exponent * apply("power", base, exponent - 1) if first else node * log(base))
        case "atan2":
            return change * finite((args[1] if first else -args[0]) / (args[0] * args[0] + args[1] * args[1]))
    return ZERO


def tangent(roots: Iterable[Node], variables: Iterable[Node], direction: Iterable[Node]) -> list[Node]:
    """The derivatives of ``roots`` as ``variables`` move along ``direction``."""
    roots = list(roots)
    changes = {leaf: change for leaf, change in zip(variables, direction, strict=True) if change is not ZERO}
    for node in walk(roots):
        moved = [_through(node, n, changes[arg]) for n, arg in enumerate(node.args) if arg in changes]
        if moved and (change := total(moved)) is not ZERO:
            changes[node] = change
    return [changes.get(root, ZERO) for root in roots]


def have_slopes(roots: Iterable[Node], variables: Sequence[Node]) -> list[bool]:
    """Whether each root has a derivative in any of the variables, by its structure."""
    return [slope is not ZERO for slope in tangent(roots, variables, symbols(1) * len(variables))]


def slope_along_any(root: Node, variables: Sequence[Node]) -> Node:
    """Along a direction in which no derivatives cancel."""
    return tangent([root], variables, map(parameter, np.random.default_rng(0).uniform(1, 2, len(variables))))[0]


def partial(roots: Iterable[Node], variable: Node) -> list[Node]:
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
        is_partial = node.op in _PARTIAL and node.value is None
        if is_partial or not found.isdisjoint(node.args):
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
        if (adjoint := adjoints.get(node, ZERO)) is not ZERO:
            if node in in_a_branch or node.op in ("where", "select"):
                in_a_branch.update(node.args)
            for n, arg in enumerate(node.args):
                if arg in moving:
                    change = _through(node, n, adjoint)
                    slope = node.args[1 - n] if node.op == "mul" else node
                    if node in in_a_branch and slope in may_fail and node.op not in _SAFE_SLOPES:
                        change = select(0, apply("abs", adjoint), change, 0)
                    adjoints[arg] = adjoints.get(arg, ZERO) + change
    return [adjoints.get(variable, ZERO) for variable in variables]


def provably_equal(left: Node, right: Node, near: np.ndarray) -> bool:
    """Whether two functions of t and x are the same. Trial points around ``near`` settle most cases without SymPy."""
    if left is right:
        return True
    trials = np.random.default_rng(0).uniform(0.5, 1.5, (len(near), 8)) * np.where(near == 0, 1, near)[:, None]
    first, second = evaluate([left, right], trials)
    if not np.allclose(first, second, rtol=1e-9, atol=1e-300, equal_nan=True):
        return False
    import sympy

    known: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
    known |= {"neg": operator.neg, "power": operator.pow}
    known |= {
        name: getattr(sympy, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    }
    forms: dict[Node, Any] = {}
    for node in walk([left, right]):
        if node.value is not None:
            forms[node] = sympy.Rational(node.value) if math.isfinite(node.value) else sympy.Symbol(repr(node.value))
        elif node.args:  # max, where and the like stay opaque: SymPy's own are slow
            name = f"op_{node.op}_{node.index}_{id(node.data)}"
            forms[node] = known.get(node.op, sympy.Function(name))(*(forms[arg] for arg in node.args))
        else:
            forms[node] = sympy.Symbol(f"{node.op}_{node.index}", real=True)
    difference = sympy.expand(forms[left] - forms[right])
    return bool(difference == 0 or (sympy.count_ops(difference) < _SIMPLIFIABLE and sympy.simplify(difference) == 0))
