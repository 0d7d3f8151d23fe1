"""The grids that a problem's dependence on time calls for: the times at which it switches, and how fast it varies."""

import contextlib

import numpy as np

from gpu_vr._chain.chain import discretise
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._floats import BISECTIONS, ROUNDING, TINY_IN_FLOAT64
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import TIME, ZERO, Node, apply, entries, evaluate, parameter, substitute, walk
from gpu_vr._tracing.schedule import functions_of_time, switches_in_time, tabulate
from gpu_vr._tracing.variables import bound
from gpu_vr.host.errors import ModelError

_SCANNED_TIMES = 1 << 12  # at which a switch's changes are sought
_CHANGES_BETWEEN = 8  # at most, that are found between two of those times
_SAME_DATE = 1e-10  # of T: bisection finds one date from two switches no closer than this

# A function's variation is measured at so many times, unless all functions together would have too many values.
_COMPARED_TIMES = 1 << 17
_COMPARED_VALUES = 1 << 22
_SEEN_SHARE = 0.9  # of its total variation, that a grid must show


def _graphs(problem: Problem) -> list[Node]:
    """All that may depend on time. A user's own step is taken in the limit of short steps."""
    nodes = problem.nodes()
    if problem.scheme.name == "custom":
        with contextlib.suppress(ModelError):
            nodes += problem.scheme.step(problem.model, TimeGrid.of(1, TINY_IN_FLOAT64))
    return bound(nodes)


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


def switching_times(problem: Problem) -> np.ndarray:
    """The times within (0, T) at which the problem jumps or has a knot."""
    T = problem.model.T
    times = np.empty(0)
    for switch in switches_in_time(_graphs(problem)):
        # An inner switch's times are scanned too: the narrow window |t - a| < h lies about the kink at a.
        found = _times_of(switch, np.union1d(np.linspace(0, T, _SCANNED_TIMES + 1), times))
        times = np.union1d(times, found[(found > _SAME_DATE * T) & (found < (1 - _SAME_DATE) * T)])
    return times[np.diff(times, append=T) > _SAME_DATE * T]


def _at_fixed_points(problem: Problem, nodes: list[Node], grid: TimeGrid) -> list[Node]:
    """The nodes at x0 and at a point nearby, so that time shows even where it is mixed with x.

    An entry with a constant drift and no noise is a clock, and follows time.
    """
    model = problem.model
    clocks = {
        i: parameter(model.start[i]) + drift * TIME
        for i, drift in enumerate(model.drift)
        if drift.value and all(node.value == 0 for node in model.rows[i])
    }
    if not clocks and TIME not in walk(nodes):
        return []
    nearby = scales_of(discretise(problem, grid)).points[: model.dimension, 0]
    draws = entries("xi", model.noises)
    result = []
    for point in (model.start, nearby):
        state = [clocks.get(i) or parameter(value) for i, value in enumerate(point)]
        result += substitute(nodes, [*model.x, *draws], [*state, *[1.0] * len(draws)])
    return result


def _total_variation(values: np.ndarray) -> np.ndarray:
    """Of each column of (time, function), leaving out values that are not finite."""
    return np.nansum(np.abs(np.diff(np.where(np.isfinite(values), values, np.nan), axis=0)), axis=0)


def resolving_grid(problem: Problem, first: TimeGrid, max_steps: int) -> TimeGrid | None:
    """The coarsest halving of ``first`` that shows every function of time, or None if none within the limit does.

    A grid shows a function if the values at its times rise and fall nearly as much as the function does. That fails for
    a narrow bump between two times, and for a period that the step is a multiple of.
    """
    nodes = _graphs(problem)
    functions = functions_of_time(nodes + _at_fixed_points(problem, nodes, first))
    if not functions:
        return first
    count = max(min(_COMPARED_TIMES, _COMPARED_VALUES // len(functions)), _SCANNED_TIMES)
    jittered = (np.arange(count) + np.random.default_rng(0).random(count)) * (
        first.T / count
    )  # no period divides these
    values = evaluate(functions, [], {TIME: jittered}).T
    rounding = ROUNDING * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=0)
    wanted = _SEEN_SHARE * _total_variation(values) - rounding

    for halvings in range(first.halvings_within(max_steps) + 1):
        grid = first.halved(halvings)
        # The ends are taken as the jittered times have them, since a function may be infinite at 0 or T.
        on_grid = np.vstack([values[:1], tabulate(functions, grid.times)[1:-1], values[-1:]])
        if (_total_variation(on_grid) >= wanted).all():
            return grid
    return None
