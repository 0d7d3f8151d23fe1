"""Choices that a builder makes by the problem's numbers, such as whether a path starts inside its barrier.

Graphs that were built for one scenario serve another only if it would make the same choices. So a builder reads such
numbers through this file, and a sweep has each choice noted and makes it again for all of its scenarios at once.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._tracing.graph import Node, apply, evaluate
from gpu_vr._tracing.variables import at_values, variables_in

Rule = Callable[[np.ndarray], Any]  # from values as (root, sample, scenario) to a choice for each scenario


class Decision(NamedTuple):
    roots: Sequence[Node]
    samples: Mapping[Node, Any]  # values of the inputs, each a number or an array with one axis
    rule: Rule

    def made_for(self, scenarios: Mapping[Node, np.ndarray]) -> np.ndarray:
        """The choice in each scenario. Those are given by an array of values for each variable that differs."""
        known = {node: np.reshape(values, (-1, 1)) for node, values in self.samples.items()}
        values = at_values(self.roots, scenarios, known) if scenarios else evaluate(self.roots, [], known)
        with np.errstate(all="ignore"):
            return self.rule(values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1))


_noted: ContextVar[list[Decision] | None] = ContextVar("noted", default=None)


@contextlib.contextmanager
def noting() -> Iterator[list[Decision]]:
    """The list gets the decisions that are made meanwhile, and that depend on a variable."""
    decisions: list[Decision] = []
    token = _noted.set(decisions)
    try:
        yield decisions
    finally:
        _noted.reset(token)


def note(decision: Decision) -> None:
    noted = _noted.get()
    if noted is not None and variables_in(decision.roots):
        noted.append(decision)


def holds(*flags: Node, samples: Mapping[Node, Any] | None = None) -> bool:
    """Whether all the flags are set, on all ``samples`` of their inputs."""
    if all(flag.value is not None for flag in flags):
        return all(flag.value == 1 for flag in flags)
    decision = Decision(flags, samples or {}, lambda values: (values == 1).all(axis=(0, 1)))
    note(decision)
    return bool(decision.made_for({}).item())


def is_below(low: Node | float, high: Node | float) -> bool:
    return holds(apply("lt", low, high))


def is_at_most(low: Node | float, high: Node | float) -> bool:
    return holds(apply("le", low, high))
