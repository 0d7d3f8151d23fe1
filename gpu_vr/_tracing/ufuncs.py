"""NumPy's elementwise functions, on single nodes."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from gpu_vr._tracing.graph import Node, apply, exp, log, maximum, select, sqrt, whole_power

_LARGEST_UNROLLED_POWER = 64  # beyond it, products save nothing over exp and log
_LOWEST_LOGIT = -80  # exp of its negative is finite in float32, and so is the sigmoid's slope


def _power(base: Node, exponent: Node) -> Node:
    """A power. Small multiples of 1/4 become products and square roots, so a new one of these compiles again."""
    value = exponent.value
    if value is None or not abs(value) <= _LARGEST_UNROLLED_POWER or 4 * value % 1:
        return apply("power", base, exponent)
    if value < 0:
        return 1 / _power(base, -exponent)
    whole, quarters = divmod(int(4 * value), 4)
    fraction = whole_power(sqrt(base), quarters // 2) * whole_power(sqrt(sqrt(base)), quarters % 2)
    return whole_power(base, whole) * fraction


def _as_flag(node: Node) -> Node:
    """The node as a truth value: 1 wherever it is not zero."""
    return node if node.op in ("lt", "le", "eq", "and") else 1 - apply("eq", node, 0)


def _and(a: Node, b: Node) -> Node:
    return apply("and", _as_flag(a), _as_flag(b))


def _floor_divide(a: Node, b: Node) -> Node:
    return apply("floor", a / b)


def _log_add_exp(a: Node, b: Node) -> Node:
    """log(exp(a) + exp(b)), without overflow. The result does not depend on the shift, so that is frozen."""
    top = apply("frozen", maximum(a, b))
    return top + apply("log1p", apply("expm1", a - top) + exp(b - top))


def _sigmoid(a: Node) -> Node:
    return 1 / (1 + exp(-maximum(a, _LOWEST_LOGIT)))


# These give truth values.
PREDICATES: dict[str, Callable[..., Node]] = {
    "less": partial(apply, "lt"),
    "less_equal": partial(apply, "le"),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "equal": partial(apply, "eq"),
    "not_equal": lambda a, b: 1 - apply("eq", a, b),
    "logical_not": lambda a: 1 - _as_flag(a),
    "logical_and": _and,
    "logical_or": lambda a, b: 1 - apply("and", 1 - _as_flag(a), 1 - _as_flag(b)),
    "logical_xor": lambda a, b: 1 - apply("eq", _as_flag(a), _as_flag(b)),
    "isfinite": lambda a: select(apply("abs", a), math.inf, 1, 0),
}
PREDICATES |= {f"bitwise_{name}": PREDICATES[f"logical_{name}"] for name in ("and", "or", "xor")}
PREDICATES["invert"] = PREDICATES["logical_not"]

# A zero that meets one of these is a parameter like any other number: a rate of 0 is not a new model.
ARITHMETIC: dict[str, Callable[..., Node]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}

UFUNCS: dict[str, Callable[..., Any]] = {
    **PREDICATES,
    **ARITHMETIC,
    **{name: partial(apply, name) for name in ("sqrt", "cbrt", "floor", "rint", "exp", "expm1", "log", "log1p")},
    **{name: partial(apply, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")},
    **{f"arc{name}": partial(apply, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("absolute", "fabs"), partial(apply, "abs")),
    **dict.fromkeys(("maximum", "fmax"), partial(apply, "max")),
    **dict.fromkeys(("minimum", "fmin"), partial(apply, "min")),
    **dict.fromkeys(("power", "float_power"), _power),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "negative": operator.neg,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "sign": lambda a: apply("lt", 0, a) - apply("lt", a, 0),
    "heaviside": lambda a, at_zero: apply("lt", 0, a) + apply("eq", a, 0) * at_zero,
    "ceil": lambda a: -apply("floor", -a),
    "trunc": lambda a: select(a, 0, -apply("floor", -a), apply("floor", a)),
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: a - b * _floor_divide(a, b),
    "exp2": lambda a: exp(a * math.log(2)),
    "log2": lambda a: log(a) * (1 / math.log(2)),
    "log10": lambda a: log(a) * (1 / math.log(10)),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "logaddexp": _log_add_exp,
    "expit": _sigmoid,
    "ndtr": lambda a: 0.5 * apply("erfc", a * -math.sqrt(0.5)),
}
