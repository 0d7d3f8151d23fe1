"""Kahan's compensated sums for a float32 state, where plain ones would lose digits.

A step x + increment rounds at the size of x. Where the increment is random the roundings mostly cancel, and where it is
not they add up.
"""

from collections.abc import Sequence
from enum import Enum

from gpu_vr._tracing.graph import ONE, Node, apply, entry, total, walk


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
        factor = following.args[following.args[0] is x]
        if factor.op == "exp":
            return total([x * apply("expm1", factor.args[0]), *terms])
        if factor.op == "add" and (growth := _increment(_one_in(factor), factor)):
            return total([x * growth, *terms])
    return total(reversed(terms)) if following is x and terms else None


def _one_in(factor: Node) -> Node:
    """The 1 that a sum such as 1 + a + b starts with."""
    while factor.op == "add" and factor.args:
        factor = factor.args[0]
    return factor if factor.value == 1 else ONE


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
