"""Kahan summation for a float32 state, where plain sums would lose digits.

A step x + increment rounds at the size of x. Where the increment is random the roundings mostly cancel, and where it is
not they add up. A compensated entry keeps what it has lost in a further entry, and adds that to its next increment.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from gpu_vr._tracing.graph import Node, apply, entry, total, walk
from gpu_vr._tracing.schedule import of_time_alone


class Compensation(Enum):
    """Which entries are compensated."""

    NONE = 0
    NOISELESS = 1  # those whose step has no draw, such as the discount
    ALL = 2


class PlainSums(NamedTuple):
    """The most steps for which plain sums are accurate enough, in entries without noise and with it."""

    noiseless: float = math.inf
    noisy: float = math.inf

    def compensation(self, steps: int) -> Compensation:
        if steps > self.noisy:
            return Compensation.ALL
        return Compensation.NOISELESS if steps > self.noiseless else Compensation.NONE


def _less_one(factor: Node) -> Node | None:
    """A factor near 1, less 1, if that can be had without rounding the factor to float32 first."""
    if factor.value is not None:
        return factor - 1 if abs(factor.value - 1) < 0.5 else None
    if factor in of_time_alone(walk([factor])):  # the host computes it in float64
        return factor - 1
    if factor.op == "exp":
        return apply("expm1", factor.args[0])
    if factor.op in ("add", "sub"):
        first = _less_one(factor.args[0])
        return first and apply(factor.op, first, factor.args[1])
    return None


def _increment(x: Node, next_x: Node) -> Node | None:
    """``next_x`` less x, if it is written as x or a multiple of x, plus some terms. That takes no subtraction."""
    terms = []
    leading = next_x
    while leading.op in ("add", "sub") and leading.value is None:
        first, second = leading.args
        if leading.op == "add" and second is x:
            first, second = second, first
        terms.append(second if leading.op == "add" else -second)
        leading = first
    if leading is x and terms:
        return total(reversed(terms))
    if leading.op == "mul" and x in leading.args:
        first, second = leading.args
        growth = _less_one(second if first is x else first)
        return growth and total([x * growth, *terms])
    return None


def _noisy_nodes(roots: Sequence[Node]) -> set[Node]:
    noisy: set[Node] = set()
    for node in walk(roots):
        if node.op == "xi" or not noisy.isdisjoint(node.args):
            noisy.add(node)
    return noisy


def compensated(next_state: Sequence[Node], which: Compensation) -> list[Node]:
    """The next state, and after it what each compensated entry has lost so far. Those start at zero."""
    if which is Compensation.NONE:
        return list(next_state)
    left_plain = _noisy_nodes(next_state) if which is Compensation.NOISELESS else set()
    state = list(next_state)
    losses: list[Node] = []
    for i, node in enumerate(next_state):
        x = entry("x", i)
        increment = None if node in left_plain else _increment(x, node)
        if increment:
            owed = increment + entry("x", len(next_state) + len(losses))
            state[i] = x + owed
            losses.append(owed - (state[i] - x))
    return state + losses
