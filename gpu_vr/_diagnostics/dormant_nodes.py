"""Find rare events from a graph's nodes that pilot paths leave dormant.

A node is *dormant* if nearly all paths leave it in one state: a flag that is off, a maximum that takes one side, a
table's last cell. The paths are then stretched about their median until some of them wake it. What that changes in the
value is the event's size, and the stretch that it took gives the event's chance.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._bases.reductions import skewness
from gpu_vr._chain.pilot import PILOT_PATHS
from gpu_vr._tracing.discontinuities import across_boundary
from gpu_vr._tracing.graph import TIME, Node, apply, evaluate, evaluate_all, inputs, maximum, minimum, parameter, walk

RARE_CHANCE = 12 / PILOT_PATHS  # a likelier event shows in the variance of any run
ENOUGH_WOKEN = 3  # paths, for a share that means something
FOUND_SHARE = 0.01  # of an event's part in a moment shows that it was met, as its chance is only known roughly
STRETCHES = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0)  # the last takes the pilot's edge to 14 standard deviations
STEPS = ("search", "floor", "rint")  # operations that are piecewise constant
KINKS_AND_COMPARISONS = ("lt", "le", "abs", "max", "min")

_STIRRED = 1e-3  # of a node's largest departure from its usual value; a smaller one does not count
_NEW_EVENT = 10  # times the size so far; a kink's own growth with the stretch is slower
_TAIL_SHARE = 0.01  # a tail takes more than this of the most stretched paths, and a narrow window does not
_MEDIAN_PATHS = 25  # if a node is dormant, the median of so few is its usual value
# Each of so many nodes costs an evaluation of the whole graph on so many paths, and a bisection for so many switches.
_MOST_NODES = 256
_MOST_PATHS = 32
_MOST_SWITCHES = 12

Values = dict[Node, Any]


class RareEvent(NamedTuple):
    size: np.ndarray  # what it adds to each of the chain's outputs
    likely: float  # its chance if the tails are normal, or 0 if there is no telling
    possible: float  # its chance if they are exponential


def usual_value(node: Node, values: Values) -> Node | None:
    """What a dormant node would be if it stayed as on nearly all paths, or None if it is not dormant.

    The values are as (path) or as (snapshot, path).
    """
    own = np.atleast_2d(values[node])
    few = max(1, round(RARE_CHANCE * own.shape[1]))

    def is_rare(flags: np.ndarray) -> bool:
        return bool(np.count_nonzero(flags.any(axis=0)) < few)

    if node.op in ("max", "min"):
        for side in node.args:
            if is_rare(own != values[side]):
                return side
    if node.op in STEPS:  # its outermost values are rare in any case
        low = np.sort(own.min(axis=0))[few]
        high = np.sort(own.max(axis=0))[-few]
        copy = Node(node.op, node.args, index=node.index, data=node.data)
        return minimum(maximum(copy, parameter(low)), parameter(high))
    median = np.median(own[:, :_MEDIAN_PATHS])
    departures = np.abs(own - median)
    return parameter(median) if is_rare(departures > _STIRRED * departures.max()) else None


def woken_paths(node: Node, usual: Node, values: Values) -> np.ndarray:
    """The numbers of the paths on which the node departs from its usual value."""
    departures = np.nan_to_num(np.abs(values[node] - evaluate_all([usual], [], values)[usual]), posinf=0)
    return np.flatnonzero(departures > _STIRRED * departures.max())


class Waking(NamedTuple):
    """What one stretch did."""

    stretch: float
    share: float  # of the paths, that it woke
    size: np.ndarray  # the mean change in their values


def events_from(wakings: Iterable[Waking]) -> Iterator[RareEvent]:
    """One for each stretch that finds something far larger than the ones before it."""
    largest = 0.0
    normal = NormalDist()
    for stretch, share, size in wakings:
        if size.max() > _NEW_EVENT * largest:
            largest = size.max()
            share = min(share, 0.5)
            yield RareEvent(size, likely=normal.cdf(stretch * normal.inv_cdf(share)), possible=share**stretch)


class StretchedStates:
    """States as (entry, path). An entry that is positive, and more symmetric in its logarithm, is stretched in that.

    One whose least value is exactly zero is absorbed there, and is not stretched below it.
    """

    def __init__(self, states: np.ndarray) -> None:
        self._median = np.median(states, axis=1, keepdims=True)
        self._in_logarithms = (skewness(np.log(states)) < skewness(states))[:, None]
        self._by_stretch = {1.0: states}
        self._low = np.where(states.min(axis=1, keepdims=True) == 0, 0, -np.inf)

    def by(self, stretch: float) -> np.ndarray:
        if stretch not in self._by_stretch:
            states = self._by_stretch[1.0]
            geometric = self._median * (states / self._median) ** stretch
            arithmetic = self._median + stretch * (states - self._median)
            self._by_stretch[stretch] = np.maximum(np.where(self._in_logarithms, geometric, arithmetic), self._low)
        return self._by_stretch[stretch]


class Search:
    """For the rare events of functions of the state, at one time."""

    def __init__(self, roots: Sequence[Node], time: float, states: StretchedStates) -> None:
        self.roots = roots
        self.time = {TIME: time}
        self.states = states
        self.values = cache(lambda stretch: evaluate_all(roots, states.by(stretch), self.time))
        self._seen_patterns: set[bytes] = set()

    def events(self, among: Sequence[Node] = ()) -> Iterator[RareEvent]:
        """Those of the nodes that are named, or else of all."""
        values = self.values(1.0)
        nodes = [node for node in among or walk(self.roots) if node in values and np.ndim(values[node])]
        usual_values = {node: usual_value(node, values) for node in nodes}
        dormant = [(node, usual) for node, usual in usual_values.items() if usual]
        for node, usual in dormant[:_MOST_NODES]:
            yield from self._events_of(node, usual)

    def _size(self, node: Node, usual: Node, points: np.ndarray) -> np.ndarray:
        """The mean change in the roots at points that wake the node."""
        points = points[:, :_MOST_PATHS]
        asleep = {node: evaluate([usual], points, self.time)[0]}
        change = evaluate(self.roots, points, self.time) - evaluate(self.roots, points, self.time | asleep)
        return np.nan_to_num(np.abs(change), posinf=0).mean(axis=1)

    def _events_of(self, node: Node, usual: Node) -> Iterator[RareEvent]:
        woken = {stretch: woken_paths(node, usual, self.values(stretch)) for stretch in STRETCHES}
        most_woken = max(map(len, woken.values()))
        pattern = np.concatenate(list(woken.values())).tobytes()
        if most_woken and pattern in self._seen_patterns:  # a multiple of a flag is the same event as the flag
            return
        self._seen_patterns.add(pattern)

        count = self.states.by(1.0).shape[1]
        window = self._narrow_window(node, usual) if most_woken < _TAIL_SHARE * count else None
        if window:
            yield window
        yield from events_from(
            Waking(stretch, len(paths) / count, self._size(node, usual, self.states.by(stretch)[:, paths]))
            for stretch, paths in woken.items()
            if len(paths) >= ENOUGH_WOKEN
        )

    def _beside_boundary(self, switch: Node) -> np.ndarray | None:
        """Points just on both sides of where the switch changes, if the paths cross that."""
        gap = switch.args[0] if switch.op == "abs" else switch.args[0] - switch.args[1]
        for stretch in (1.0, 2.0):
            sides = across_boundary(apply("lt", gap, 0), self.states.by(stretch), self.time)
            if sides is not None:
                return np.hstack(sides)
        return None

    def _narrow_window(self, node: Node, usual: Node) -> RareEvent | None:
        """No stretch finds a window such as |x − a| < h. It lies along the boundary of a switch that paths do cross."""
        switches = [each for each in walk([node]) if each.op in KINKS_AND_COMPARISONS and inputs([each], "x")]
        for switch in switches[-_MOST_SWITCHES:]:
            points = self._beside_boundary(switch)
            if points is None:
                continue
            inside = woken_paths(node, usual, evaluate_all([node], points, self.time))
            if not len(inside):
                continue
            size = self._size(node, usual, points[:, inside])
            if size.max() > _STIRRED * np.ptp(evaluate(self.roots, self.states.by(1.0), self.time)):
                return RareEvent(size, likely=0.0, possible=RARE_CHANCE)
        return None
