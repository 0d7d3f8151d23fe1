"""Kahan's compensated sums for a float32 state, where plain ones would lose digits.

A step x + increment rounds at the size of x. Where the increment is random the roundings mostly cancel, and where it is
not they add up.
"""

from collections.abc import Sequence
from enum import Enum

from gpu_vr._tracing.graph import Node, apply, entry, total, walk
from gpu_vr._tracing.schedule import of_time_alone


class Compensation(Enum):
    NONE = 0
    NOISELESS = 1  # the entries whose step has no draw, such as the discount
    ALL = 2


def _increment(x: Node, following: Node) -> Node | None:
    """``following`` less x, if the step is written so that this takes no subtraction."""
    terms = []
    while following.op in ("add", "sub") and following.value is None:
        first, second = following.args
        if following.op == "add" and second is x:
            first, second = second, first
        terms.append(second if following.op == "add" else -second)
        following = first
    if following.op == "mul" and x in following.args:
        growth = _less_one(following.args[following.args[0] is x])
        return total([x * growth, *terms]) if growth else None
    return total(reversed(terms)) if following is x and terms else None


def _less_one(factor: Node) -> Node | None:
    """A factor near 1, less 1, if that can be had without rounding the factor to float32 first."""
    if factor.value is not None:
        return factor - 1 if abs(factor.value - 1) < 0.5 else None
    if factor in of_time_alone(walk([factor])):
        return factor - 1
    if factor.op == "exp":
        return apply("expm1", factor.args[0])
    if factor.op in ("add", "sub") and (first := _less_one(factor.args[0])):
        return apply(factor.op, first, factor.args[1])
    return None


def compensated(following: Sequence[Node], which: Compensation) -> list[Node]:
    """The next state, and after it what each compensated entry has lost so far. Those start at zero."""
    if which is Compensation.NONE:
        return list(following)
    noisy: set[Node] = set()
    for node in walk(following) if which is Compensation.NOISELESS else ():
        if node.op == "xi" or not noisy.isdisjoint(node.args):
            noisy.add(node)
    state, losses = list(following), list[Node]()
    for i, node in enumerate(following):
        x = entry("x", i)
        if node not in noisy and (increment := _increment(x, node)):
            owed = increment + entry("x", len(following) + len(losses))
            state[i] = x + owed
            losses.append(owed - (state[i] - x))
    return state + losses
