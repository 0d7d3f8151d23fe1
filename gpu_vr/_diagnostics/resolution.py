"""The grids that a problem's dependence on time calls for: the times at which it switches, and how fast it varies."""

import contextlib
from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import discretise
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._floats import ROUNDING, TINY_IN_FLOAT64
from gpu_vr._model.grid import DATE_ROUNDING, TimeGrid
from gpu_vr._tracing.graph import TIME, Node, entries, evaluate, parameter, substitute, walk
from gpu_vr._tracing.schedule import functions_of_time, tabulate
from gpu_vr._tracing.switching import SCANNED_TIMES, times_of_switches
from gpu_vr._tracing.variables import bound
from gpu_vr.host.errors import ModelError

_DATE_TOLERANCE = 2e-5  # of T: the default of np.isclose, which is the widest in common use

# A function's variation is measured at so many times, unless all functions together would have too many values.
_COMPARED_TIMES = 1 << 17
_COMPARED_VALUES = 1 << 22
_SEEN_SHARE = 0.9  # of its total variation, that a grid must show


def _own_step(problem: Problem) -> list[Node]:
    """A user's own step, in the limit of short steps."""
    if problem.scheme.name == "custom":
        with contextlib.suppress(ModelError):
            return problem.scheme.step(problem.model, TimeGrid.of(1, TINY_IN_FLOAT64))
    return []


def _between_dates(problem: Problem) -> Problem:
    """Without the impulses, and without a payoff that has times of its own. Each is read on its dates alone."""
    if len(problem.terms.times):
        problem = problem.with_terms(payoff=[])
    return replace(problem, model=replace(problem.model, impulses=None)) if problem.model.impulses else problem


def _graphs(problem: Problem) -> list[Node]:
    """All that may depend on time between the grid's times. What a contract does on its dates does not."""
    dated = {*problem.terms.memory.update, *problem.terms.cashflow}
    return bound([node for node in _between_dates(problem).nodes() if node not in dated] + _own_step(problem))


def switching_times(problem: Problem) -> np.ndarray:
    """The times within (0, T) at which the problem jumps or has a knot."""
    T = problem.model.T
    times = times_of_switches(_between_dates(problem).nodes(), T)
    if problem.scheme.name != "custom":
        return times
    # A step finds its date by a test with a tolerance, such as |t + dt − date| < 1e-9. The window's ends are no dates:
    # with those on the grid, several steps would pass the test.
    in_own_step = times_of_switches(_own_step(problem), T)
    for window in np.split(in_own_step, 1 + np.flatnonzero(np.diff(in_own_step) > _DATE_TOLERANCE * T)):
        if len(window) and not (np.abs(times - np.median(window)) <= DATE_ROUNDING * T).any():
            times = np.union1d(times, [np.median(window)])
    return times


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
    count = max(min(_COMPARED_TIMES, _COMPARED_VALUES // len(functions)), SCANNED_TIMES)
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
