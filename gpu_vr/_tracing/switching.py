"""Find the times at which graphs jump or have a knot."""

from collections.abc import Iterable

import numpy as np

from gpu_vr._floats import BISECTIONS, HUGE, ROUNDING
from gpu_vr._tracing.graph import TIME, ZERO, Node, apply, evaluate
from gpu_vr._tracing.schedule import switches_in_time

SCANNED_TIMES = 1 << 12  # at which a switch's changes are sought
_CHANGES_BETWEEN = 8  # at most, that are found between two of those times
_SAME_DATE = 1e-10  # of T: bisection finds one date from two switches no closer than this


def _side(switch: Node) -> Node:
    """A function that changes its value wherever the switch changes sides."""
    if switch.op in ("floor", "rint", "search"):
        return switch
    return apply("lt", switch.args[0], ZERO if switch.op == "abs" else switch.args[1])


def _changes(side: Node, scanned: np.ndarray) -> np.ndarray:
    """The times at which a piecewise constant function changes, by bisection between the scanned ones."""

    def at(times: np.ndarray) -> np.ndarray:
        return evaluate([side], [], {TIME: times})[0]

    changed = np.flatnonzero(np.abs(np.diff(at(scanned))) > 0)
    starts = scanned[changed]
    ends = scanned[changed + 1]
    found = [np.empty(0)]
    for _ in range(_CHANGES_BETWEEN):
        if not len(starts):
            break
        before = at(starts)
        low = starts
        high = ends
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_same = at(middle) == before
            low = np.where(is_same, middle, low)
            high = np.where(is_same, high, middle)
        found.append(high)
        changes_again = np.abs(at(high) - at(ends)) > 0
        starts = high[changes_again]
        ends = ends[changes_again]
    return np.concatenate(found)


def _times_of(switch: Node, scanned: np.ndarray) -> np.ndarray:
    if switch.op == "search" and switch.args[0] is TIME:
        return switch.data
    if len(switch.args) >= 2:  # a comparison of t itself with a number needs no search
        first, second = switch.args[:2]
        if first is TIME and second.value is not None:
            return np.array([second.value])
        if second is TIME and first.value is not None:
            return np.array([first.value])
    return _changes(_side(switch), scanned)


def times_of_switches(roots: Iterable[Node], T: float) -> np.ndarray:
    """Those within (0, T), in order."""
    times = np.empty(0)
    for switch in switches_in_time(roots):
        # An inner switch's times are scanned too: the narrow window |t - a| < h lies about the kink at a.
        found = _times_of(switch, np.union1d(np.linspace(0, T, SCANNED_TIMES + 1), times))
        times = np.union1d(times, found[(found > _SAME_DATE * T) & (found < (1 - _SAME_DATE) * T)])
    return times[np.diff(times, append=T) > _SAME_DATE * T] if len(times) else times


def times_of_jumps(roots: list[Node], T: float, x: np.ndarray) -> np.ndarray:
    """Those of the switches at which a root changes far more than it does just before and after, at the point x."""
    times = times_of_switches(roots, T)
    if not len(times):
        return times
    around = times + ROUNDING * T * np.array([[-3], [-1], [1], [3]])
    values = np.clip(evaluate([*roots, TIME], x, {TIME: around})[:-1], -HUGE, HUGE)  # (root, shift, time)
    before, across, after = np.abs(np.diff(values, axis=1)).swapaxes(0, 1)
    return times[(across > 2 * (before + after)).any(axis=0)]
