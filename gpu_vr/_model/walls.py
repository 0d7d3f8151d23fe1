"""Reflecting walls: a level below an entry, above it, or both. ``bridge.py`` finds how far they push a path."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._model.random_start import StartLaw
from gpu_vr._tracing.graph import Node, evaluate, maximum, minimum, parameter
from gpu_vr._tracing.labels import Labels, is_pandas
from gpu_vr._tracing.parameter import as_differentiated, plain
from gpu_vr._tracing.variables import Rebinding

_FORM = "reflect must be (low, high), each None, a number, or one of these for each entry of x0"


def _side(given: Any, dimension: int, no_wall: float) -> dict[int, Node]:
    """The levels by entry, of those that have one."""
    if is_pandas(given):
        given = given.to_numpy()
    is_per_entry = isinstance(given, list | tuple) or np.ndim(plain(given)) > 0
    values = list(given) if is_per_entry else [given] * dimension
    if len(values) != dimension:
        raise ValueError(f"{_FORM}, but one has {len(values)} entries and x0 has {dimension}")
    levels = {}
    for i, value in enumerate(values):
        if callable(value):
            raise TypeError(f"{_FORM}. For a wall that moves, write the equation for the distance from it.")
        number = no_wall if value is None else _checks.array("reflect", plain(value), finite=False)
        if np.ndim(number) or number == -no_wall:
            raise ValueError(f"{_FORM}, with low below high")
        if number != no_wall:
            (levels[i],) = as_differentiated(value) or [parameter(number)]
    return levels


class Walls(NamedTuple):
    """Each side has a level for those entries that have a wall there."""

    low: dict[int, Node]
    high: dict[int, Node]

    @classmethod
    def of(cls, reflect: Any, dimension: int, labels: Labels) -> "Walls":
        try:
            low, high = (None, None) if reflect is None else reflect
        except (TypeError, ValueError):
            raise ValueError(f"{_FORM}, not {reflect!r}. For one wall below, write reflect=(level, None).") from None
        low, high = (labels.aligned("reflect", side) for side in (low, high))
        return cls(_side(low, dimension, -math.inf), _side(high, dimension, math.inf))

    @property
    def entries(self) -> list[int]:
        return sorted({*self.low, *self.high})

    @property
    def levels(self) -> list[Node]:
        return [*self.low.values(), *self.high.values()]

    @property
    def widths(self) -> dict[int, Node]:
        """For the entries that have two walls."""
        return {i: self.high[i] - low for i, low in self.low.items() if i in self.high}

    def rebound(self, rebind: Rebinding) -> "Walls":
        return Walls(*(dict(zip(side, rebind(list(side.values())), strict=True)) for side in self))

    def clipped_entry(self, i: int, value: Node) -> Node:
        if i in self.low:
            value = maximum(value, self.low[i])
        return minimum(value, self.high[i]) if i in self.high else value

    def clipped(self, state: Sequence[Node]) -> list[Node]:
        return [self.clipped_entry(i, value) for i, value in enumerate(state)]

    def distances(self, state: Sequence[Node]) -> list[Node]:
        """None is negative if the state lies between the walls."""
        return [state[i] - low for i, low in self.low.items()] + [high - state[i] for i, high in self.high.items()]

    def check(self, start: StartLaw) -> None:
        """Raise unless the walls are in order, and the start lies between them."""
        if not self.entries:
            return
        starts = start.sample()
        for i in self.entries:
            low, high = evaluate([self.low.get(i, parameter(-math.inf)), self.high.get(i, parameter(math.inf))], [])
            if not low < high:
                raise ValueError(f"reflect must have low below high, not ({low:g}, {high:g})")
            outside = starts[i, (starts[i] < low) | (starts[i] > high)]
            if len(outside):
                name = f"x0[{i}]" if len(starts) > 1 else "x0"
                remedy = "Keep the draw inside, as np.abs or np.clip do" if start.z else "Move it, or the wall"
                raise ValueError(
                    f"{name} {'can be' if start.z else 'is'} {outside[0]:g}, which lies outside the walls "
                    f"({low:g}, {high:g}) of reflect. {remedy}."
                )
