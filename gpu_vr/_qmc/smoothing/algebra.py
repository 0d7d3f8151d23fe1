"""Operations on the smooth forms. The result stays a line or an exponential where it can, and is otherwise a curve."""

from collections.abc import Sequence

from gpu_vr._qmc.smoothing.forms import (
    Curve,
    Exponential,
    Line,
    Smooth,
    as_kind,
    common_kind,
    samples_of,
    with_parts,
)
from gpu_vr._qmc.smoothing.intervals import Flag
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, exp, log, rebuild

_MINUS_ONE = -ONE


def scaled(form: Smooth, factor: Node) -> Smooth:
    if isinstance(form, Node):
        return form * factor
    if factor is ZERO:
        return ZERO
    if isinstance(form, Exponential):
        return Exponential(form.scale * factor, form.rate, form.offset * factor)
    return with_parts(form, [part * factor for part in form.parts])


def _sum(op: str, a: Smooth, b: Smooth) -> Smooth:
    """``op`` is "add" or "sub"."""
    if isinstance(a, Node) and isinstance(b, Node):
        return apply(op, a, b)
    if b is ZERO or (a is ZERO and op == "add"):
        return a if b is ZERO else b
    if isinstance(a, Node | Line) and isinstance(b, Node | Line):
        a = a if isinstance(a, Line) else Line(a, ZERO)
        b = b if isinstance(b, Line) else Line(b, ZERO)
        return Line(apply(op, a.intercept, b.intercept), apply(op, a.slope, b.slope))
    if isinstance(a, Node) and isinstance(b, Exponential):
        a = Exponential(ZERO, b.rate, a)
    if isinstance(a, Exponential) and isinstance(b, Node):
        b = Exponential(ZERO, a.rate, b)
    if isinstance(a, Exponential) and isinstance(b, Exponential) and a.rate is b.rate:
        return Exponential(apply(op, a.scale, b.scale), a.rate, apply(op, a.offset, b.offset))
    return Curve([apply(op, *pair) for pair in zip(samples_of(a), samples_of(b), strict=True)])


def difference(a: Smooth, b: Smooth) -> Smooth:
    return _sum("sub", a, b)


def _pure(form: Smooth) -> Exponential | None:
    """It as an exponential without an offset, if it is one. A constant is."""
    if isinstance(form, Node):
        return Exponential(form, ZERO)
    return form if isinstance(form, Exponential) and form.offset is ZERO else None


def _product(op: str, a: Smooth, b: Smooth) -> Smooth | None:
    """``op`` is "mul" or "div"."""
    if isinstance(b, Node):
        return scaled(a, b if op == "mul" else 1 / b)
    if isinstance(a, Node) and op == "mul":
        return scaled(b, a)
    first = _pure(a)
    second = _pure(b)
    if not (first and second):
        return None
    rate = first.rate + second.rate if op == "mul" else first.rate - second.rate
    return Exponential(apply(op, first.scale, second.scale), rate)


def _function_of(op: str, form: Smooth, *constants: Node) -> Smooth | None:
    if isinstance(form, Line) and op in ("exp", "expm1"):
        return Exponential(exp(form.intercept), form.slope, ZERO if op == "exp" else _MINUS_ONE)
    pure = _pure(form)
    if pure and op == "log":
        return Line(log(pure.scale), pure.rate)
    if pure and op in ("sqrt", "power"):
        return Exponential(apply(op, pure.scale, *constants), pure.rate * (constants[0] if constants else 0.5))
    return None


def _chosen(op: str, condition: Sequence[Node], a: Smooth, b: Smooth) -> Smooth:
    """A choice by a condition that does not depend on z is made part by part."""
    kind = common_kind(a, b)
    first = as_kind(a, kind)
    second = as_kind(b, kind)
    assert not (isinstance(first, Node) or isinstance(second, Node))
    pairs = zip(first.parts, second.parts, strict=True)
    return with_parts(first, [one if one is other else apply(op, *condition, one, other) for one, other in pairs])


def _by_rule(op: str, args: Sequence[Smooth]) -> Smooth | None:
    constants = [arg for arg in args if isinstance(arg, Node)]
    if op in ("add", "sub"):
        return _sum(op, *args)
    if op in ("mul", "div"):
        return _product(op, *args)
    if op == "neg":
        return scaled(args[0], _MINUS_ONE)
    if op in ("frozen", "polyline"):
        return args[0]
    if op == "taint":  # the plain path has it
        return ZERO
    if op in ("where", "select") and all(isinstance(arg, Node) for arg in args[:-2]):
        return _chosen(op, constants[: len(args) - 2], *args[-2:])
    if len(constants) == len(args) - 1 and not isinstance(args[0], Node):
        return _function_of(op, args[0], *constants)
    return None


def operated(node: Node, args: Sequence[Smooth | Flag]) -> Smooth:
    """The node's operation on these arguments. Across a kink or a jump, a curve is only roughly right."""
    constants = [arg for arg in args if isinstance(arg, Node)]
    if len(constants) == len(args):
        return rebuild(node, constants)
    smooth = [Curve(samples_of(arg)) if isinstance(arg, Flag) else arg for arg in args]
    found = _by_rule(node.op, smooth)
    return found or Curve([rebuild(node, each) for each in zip(*map(samples_of, smooth), strict=True)])
