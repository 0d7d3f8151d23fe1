"""Read graphs as functions of one normal draw z, with all else held fixed.

A kink or a jump is a *switch*. Where a payment has one that moves with z, the payment is split into *branches* at its
root, and is smooth on each. So it can be integrated piece by piece.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

from gpu_vr._qmc.smoothing.algebra import difference, operated, scaled
from gpu_vr._qmc.smoothing.forms import Curve, Smooth
from gpu_vr._qmc.smoothing.intervals import Flag, Interval
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entry, parameter, rebuild, walk

_COMPARISONS = ("lt", "le")
_KINKS = ("max", "min", "abs")
_MOST_BRANCHES = 8  # of one term of a payment; one with more is taken for a curve
_NO_SLOPE = 1e-12  # what rounding leaves, where a draw is at right angles to z


@dataclass(frozen=True, eq=False)
class Branches:
    flag: Flag
    if_set: "Form"
    otherwise: "Form"


Form = Smooth | Flag | Branches


class Piece(NamedTuple):
    """A function that is ``body`` on the interval, and zero elsewhere."""

    interval: Interval
    body: Smooth
    has_exact_ends: bool  # or else they are a curve's roots, or those of a flag that has lost a part

    @property
    def is_exact(self) -> bool:
        return self.has_exact_ends and not isinstance(self.body, Curve)

    def integral(self) -> Node:
        """Under the standard normal law."""
        if isinstance(self.body, Node):
            return self.body * self.interval.chance()
        return self.body.integral(self.interval)

    def at(self, z: Node) -> Node:
        return self.interval.at(z, self.body if isinstance(self.body, Node) else self.body.at(z))


def _is_number(form: Form, value: float) -> bool:
    return isinstance(form, Node) and form.value == value


def _is_truth_value(node: Node) -> bool:
    if node.value is not None:
        return node.value in (0, 1)
    if node.op == "sub":
        return node.args[0].value == 1 and _is_truth_value(node.args[1])
    if node.op in ("mul", "max", "min"):
        return node.args[0].op != node.op and all(map(_is_truth_value, node.args))
    return node.op in (*_COMPARISONS, "eq", "and")


def _joins_truth_values(kink: Node) -> bool:
    """Whether a maximum or a minimum is one of comparisons, and so means "or" or "and"."""
    return kink.args[-1].value is None and _is_truth_value(kink.args[-1])


def as_flag(form: Form) -> Flag | None:
    """It as a flag, if it is one, or is a truth value that does not depend on z."""
    if isinstance(form, Node) and _is_truth_value(form):
        return Flag.constant(form)
    return form if isinstance(form, Flag) else None


def _branched(flag: Flag, if_set: Form, otherwise: Form) -> Form:
    """The choice between two forms. That between a truth value and a constant one is again a flag."""
    if if_set is otherwise or any(_is_number(if_set, value) and _is_number(otherwise, value) for value in (0, 1)):
        return if_set
    for condition, chosen, other in ((flag, if_set, otherwise), (~flag, otherwise, if_set)):
        if _is_number(chosen, 1) and _is_number(other, 0):
            return condition
    for condition, chosen, other in ((flag, if_set, otherwise), (~flag, otherwise, if_set)):
        second = as_flag(chosen)
        if second and _is_number(other, 0):
            return condition & second
        if second and _is_number(other, 1):
            return ~condition | second
    return Branches(flag, if_set, otherwise)


def _given(form: Form, flag: Flag, is_set: bool) -> Form:
    """The form, for those z at which the flag is as said."""
    if form is flag:
        return ONE if is_set else ZERO
    if isinstance(form, Branches) and form.flag is flag:
        return form.if_set if is_set else form.otherwise
    return form


def _count(form: Form) -> int:
    """Of its branches that are not zero."""
    if isinstance(form, Branches):
        return _count(form.if_set) + _count(form.otherwise)
    return 0 if _is_number(form, 0) else 1


def _pieces(form: Form, within: Interval, has_exact_ends: bool) -> Iterator[Piece]:
    if isinstance(form, Flag):
        form = Branches(form, ONE, ZERO)
    if isinstance(form, Branches):
        for flag, branch in ((form.flag, form.if_set), (~form.flag, form.otherwise)):
            for part in flag.parts() if _count(branch) else []:
                yield from _pieces(branch, within.intersection(part), has_exact_ends and flag.is_exact)
    elif _count(form):
        yield Piece(within, form, has_exact_ends)


def _compared_one_by_one(op: str, less: Node, greater: Node) -> Node:
    """A comparison with a maximum or a minimum, as comparisons with each of its terms. Those have no kinks."""
    pairs = [(less, greater)]
    must_all_hold = less.op == "max" or (less.op != "min" and greater.op == "min")
    splits_less, splits_greater = ("max", "min") if must_all_hold else ("min", "max")
    flags = []
    while pairs:
        a, b = pairs.pop()
        if a.op == splits_less and a.value is None:
            pairs += [(term, b) for term in a.args]
        elif b.op == splits_greater and b.value is None:
            pairs += [(a, term) for term in b.args]
        else:
            flags.append(apply(op, a, b))
    result = flags[0]
    for flag in flags[1:]:
        result = apply("min" if must_all_hold else "max", result, flag)
    return result


def with_simple_comparisons(roots: Sequence[Node]) -> list[Node]:
    """The same functions, in which no comparison is with a maximum or a minimum."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        if node.args and node.value is None:
            new = rebuild(node, [done.get(arg, arg) for arg in node.args])
            if new.op in _COMPARISONS and any(arg.op in ("max", "min") for arg in new.args):
                new = _compared_one_by_one(new.op, *new.args)
            done[node] = new
    return [done.get(root, root) for root in roots]


def slopes_of_noise(roots: Iterable[Node], axis: Sequence[float]) -> dict[Node, Node]:
    """The largest sums of draws times numbers under the roots, each with its slope as the draws move along the axis."""
    slopes = {entry("xi", k): float(weight) for k, weight in enumerate(axis)}
    roots = list(roots)
    read = {root for root in roots if root in slopes}
    for node in walk(roots):
        if node.value is not None or not node.args:
            continue
        first = node.args[0]
        last = node.args[-1]
        if node.op in ("add", "sub") and first in slopes and last in slopes:
            slopes[node] = slopes[first] + slopes[last] if node.op == "add" else slopes[first] - slopes[last]
        elif node.op == "mul" and first.value is not None and last in slopes:
            slopes[node] = first.value * slopes[last]
        elif node.op == "mul" and last.value is not None and first in slopes:
            slopes[node] = last.value * slopes[first]
        else:
            read.update(arg for arg in node.args if arg in slopes)
    read.update(root for root in roots if root in slopes)
    return {node: parameter(slopes[node]) if abs(slopes[node]) > _NO_SLOPE else ZERO for node in read}


class AlongDraw:
    """The forms of graphs, given those of their inputs. Other inputs do not depend on z.

    ``smooth`` takes no notice of switches, which suits a model's step. ``split`` does, and takes over what ``smooth``
    has read before it.
    """

    def __init__(self, inputs: Mapping[Node, Smooth | Flag]) -> None:
        self._smooth: dict[Node, Smooth | Flag] = dict(inputs)
        self._split: dict[Node, Form] = {}
        self._flags: dict[tuple[Smooth, Smooth], Flag] = {}

    def smooth(self, roots: Sequence[Node]) -> list[Smooth | Flag]:
        forms = self._smooth
        for node in walk(roots, known=forms):
            is_leaf = node.value is not None or not node.args
            forms[node] = node if is_leaf else operated(node, [forms[arg] for arg in node.args])
        return [forms[root] for root in roots]

    def _is_less(self, a: Smooth, b: Smooth) -> Flag:
        if (a, b) not in self._flags:
            gap = difference(b, a)
            if isinstance(gap, Node):
                return Flag.constant(apply("lt", 0, gap))
            self._flags[a, b] = gap.is_positive()
        return self._flags[a, b]

    def _switched(self, node: Node, args: Sequence[Smooth]) -> Form:
        if all(isinstance(arg, Node) for arg in args[:2]):
            return operated(node, args)
        if node.op in _COMPARISONS:
            return self._is_less(*args)
        if node.op == "abs":
            return Branches(self._is_less(args[0], ZERO), scaled(args[0], -ONE), args[0])
        if node.op in ("max", "min"):
            chosen = args[::-1] if node.op == "max" else args
            return Branches(self._is_less(*args), *chosen)
        if node.op == "select":
            return _branched(self._is_less(*args[:2]), *args[2:])
        return operated(node, args)

    def _on_branches(self, node: Node, args: Sequence[Form]) -> Form:
        if node.op in ("where", "select"):
            condition = [arg for arg in args[:-2] if isinstance(arg, Node)]
            first, second = map(as_flag, args[-2:])
            is_fixed = len(condition) == len(args) - 2
            if is_fixed and node.op == "where" and condition[0].value is not None:
                return args[1] if condition[0].value else args[2]
            if is_fixed and first and second and any(isinstance(arg, Flag) for arg in args):
                return _one_of(node.op, condition, first, second)
        if node.op == "mul" and any(_is_number(arg, 0) for arg in args):
            return ZERO
        for arg in args:
            if isinstance(arg, Flag | Branches):
                flag = arg if isinstance(arg, Flag) else arg.flag
                if_set = self._on_branches(node, [_given(each, flag, True) for each in args])
                otherwise = self._on_branches(node, [_given(each, flag, False) for each in args])
                return _branched(flag, if_set, otherwise)
        return self._switched(node, [arg for arg in args if not isinstance(arg, Flag | Branches)])

    def _moving(self, order: Sequence[Node]) -> set[Node]:
        """Those of a walk's nodes, and of their arguments, that depend on z."""
        moving = {node for node, form in self._smooth.items() if not isinstance(form, Node)}
        for node in order:
            if not moving.isdisjoint(node.args):
                moving.add(node)
        return moving

    def _deep_kinks(self, roots: Sequence[Node]) -> list[Node]:
        """Those with a switch both above and below them. The maximum of many assets would have too many branches."""
        order = walk(roots, known=self._smooth)
        moving = self._moving(order)
        switches = {node for node in order if node in moving and node.op in (*_COMPARISONS, *_KINKS)}
        switches = {node for node in switches if node.op in _COMPARISONS or not _joins_truth_values(node)}
        above_a_switch: set[Node] = set()
        for node in order:
            if any(arg in above_a_switch or (arg in switches and arg.op in _KINKS) for arg in node.args):
                above_a_switch.add(node)
        below_a_switch = set(walk((arg for node in switches for arg in node.args), known=self._smooth))
        deep = switches & above_a_switch & below_a_switch
        return [node for node in order if node in deep and node.op in _KINKS]

    def split(self, roots: Sequence[Node]) -> list[Form]:
        self.smooth(self._deep_kinks(roots))
        forms = self._split = self._smooth | self._split
        for node in walk(roots, known=forms):
            if node.value is not None or not node.args:
                forms[node] = node
                continue
            args = [forms[arg] for arg in node.args]
            if prod(max(_count(arg), 1) for arg in args) > _MOST_BRANCHES:
                (forms[node],) = self.smooth([node])
            else:
                forms[node] = self._on_branches(node, args)
        return [forms[root] for root in roots]

    def _terms(self, payment: Node) -> dict[Node, Node]:
        """It as a sum of terms, each with a factor that does not depend on z. A sum of options splits term by term."""
        order = walk([payment], known=self._smooth)
        moving = self._moving(order)
        switching: set[Node] = set()
        for node in order:
            if node in moving and (
                node.op in (*_COMPARISONS, *_KINKS, "select") or not switching.isdisjoint(node.args)
            ):
                switching.add(node)

        factors = {payment: ONE}
        for node in reversed(order):
            if node in factors and node in switching:
                linear = _linear_parts(node, moving)
                factor = factors.pop(node) if linear else ZERO
                for part, weight in linear:
                    factors[part] = factors.get(part, ZERO) + factor * weight
        return factors

    def pieces(self, payment: Node) -> list[Piece]:
        """Pieces that add up to it."""
        terms = self._terms(payment)
        factors = [factor for factor in self.split(list(terms.values())) if isinstance(factor, Node)]
        return [
            piece._replace(body=scaled(piece.body, factor))
            for form, factor in zip(self.split(list(terms)), factors, strict=True)
            for piece in _pieces(form, Interval(), has_exact_ends=True)
        ]


def _one_of(op: str, condition: Sequence[Node], first: Flag, second: Flag) -> Flag:
    """The choice between two flags by a condition that does not depend on z."""

    def chosen(one: Node, other: Node) -> Node:
        return one if one is other else apply(op, *condition, one, other)

    interval = Interval(*map(chosen, first.interval, second.interval))
    return Flag(interval, chosen(first.is_inverted, second.is_inverted), first.is_exact and second.is_exact)


def _linear_parts(node: Node, moving: set[Node]) -> list[tuple[Node, Node]]:
    """Its arguments and their weights, if it is linear in those that move with z. Otherwise nothing."""
    first = node.args[0]
    last = node.args[-1]
    if node.op in ("add", "sub"):
        return [(first, ONE), (last, ONE if node.op == "add" else -ONE)]
    if node.op == "neg":
        return [(first, -ONE)]
    if node.op == "mul" and first not in moving:
        return [(last, first)]
    if node.op in ("mul", "div") and last not in moving:
        return [(first, last if node.op == "mul" else 1 / last)]
    if node.op in ("where", "select") and moving.isdisjoint(node.args[:-2]):
        condition = node.args[:-2]
        return [(node.args[-2], apply(node.op, *condition, 1, 0)), (last, apply(node.op, *condition, 0, 1))]
    return []
