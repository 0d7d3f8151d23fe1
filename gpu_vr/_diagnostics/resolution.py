"""The grids that a problem's dependence on time calls for."""

import contextlib
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.scales import reach_of
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import TIME, Node, apply, entries, evaluate, literal, parameter, substitute, walk
from gpu_vr._tracing.schedule import functions_of_time, switches_in_time, tabulate
from gpu_vr._tracing.variables import bound
from gpu_vr.host.errors import ModelError

_SCANNED = 1 << 12  # times at which a switch's changes are sought
_BISECTIONS = 60
_ROUNDS = 8  # each finds one more change between two scanned times
_SAME_DATE = 1e-10  # of T
_FINEST, _FINEST_ENTRIES = 1 << 17, 1 << 22  # times at which functions of time are compared, and values in all
_SEEN_SHARE = 0.9  # of a function's total variation
_FLAT = 1e-6  # of a function's mean size; a variation below this is rounding
_NO_STEP = 1e-300


def _traced(problem: Problem) -> list[Node]:
    """A user's own step is taken in the limit of short steps."""
    nodes = problem.nodes()
    if problem.scheme.name == "custom":
        with contextlib.suppress(ModelError):
            nodes += problem.scheme.step(problem.model, TimeGrid.of(1, _NO_STEP))
    return bound(nodes)


def _side(switch: Node) -> Node:
    """What changes where the switch does."""
    if switch.op in ("floor", "rint", "search"):
        return switch
    return apply("lt", switch.args[0], literal(0) if switch.op == "abs" else switch.args[1])


def _changes(side: Node, known: np.ndarray) -> np.ndarray:
    def at(times: np.ndarray) -> np.ndarray:
        return evaluate([side], [], {TIME: times})[0]

    changed = np.flatnonzero(np.abs(np.diff(at(known))) > 0)
    starts, ends, found = known[changed], known[changed + 1], [np.empty(0)]
    for _ in range(_ROUNDS):
        if not len(starts):
            break
        low, high, before = starts, ends, at(starts)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            same = at(middle) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found.append(high)
        more = np.abs(at(high) - at(ends)) > 0
        starts, ends = high[more], ends[more]
    return np.concatenate(found)


def _dates(switch: Node, known: np.ndarray) -> np.ndarray:
    if switch.op == "search" and switch.args[0] is TIME:
        return switch.data
    compared = switch.args[:2]
    if len(compared) == 2 and TIME in compared and (date := compared[compared[0] is TIME].value) is not None:
        return np.array([date])
    return _changes(_side(switch), known)


def dates_of(problem: Problem) -> np.ndarray:
    """The times within (0, T) at which the problem jumps or has a knot."""
    T, dates = problem.model.T, np.empty(0)
    for switch in switches_in_time(_traced(problem)):
        # An inner switch's dates are scanned too: the narrow window |t - a| < h lies about the kink at a.
        found = _dates(switch, np.union1d(np.linspace(0, T, _SCANNED + 1), dates))
        dates = np.union1d(dates, found[(found > _SAME_DATE * T) & (found < (1 - _SAME_DATE) * T)])
    return dates[np.diff(dates, append=T) > _SAME_DATE * T]


def holds_its_dates(problem: Problem, grid: TimeGrid) -> bool:
    return grid.with_dates(dates_of(problem)) is grid


def _at_fixed_points(problem: Problem, nodes: list[Node], grid: TimeGrid) -> list[Node]:
    """The nodes at x0 and at a point nearby, so that time shows even where it is mixed with x.

    An entry with a constant drift and no noise is a clock, and follows time.
    """
    model, moved = problem.model, []
    is_clock = [
        drift.value and all(column[i].value == 0 for column in model.columns) for i, drift in enumerate(model.drift)
    ]
    if not any(is_clock) and not any(node is TIME for node in walk(nodes)):
        return []
    chain = problem.chain(grid).base
    for point in (model.start, reach_of(chain).points[: model.dimension, 0]):
        state = [
            parameter(start) + drift * TIME if clock else parameter(value)
            for start, drift, clock, value in zip(model.start, model.drift, is_clock, point, strict=True)
        ]
        moved += substitute(nodes, [*model.x, *entries("xi", model.noises)], [*state, *[1.0] * model.noises])
    return moved


class Resolution(NamedTuple):
    halvings: int  # of the first grid, until it shows every function of time
    is_enough: bool  # False if no grid within the limit does


def resolution_of(problem: Problem, first: TimeGrid, most_halvings: int) -> Resolution:
    """A grid shows a function if the values at its times rise and fall nearly as much as the function does.

    That fails for a narrow bump between two times, and for a period that the step is a multiple of.
    """
    nodes, T = _traced(problem), first.T
    functions = functions_of_time(nodes + _at_fixed_points(problem, nodes, first))
    if not functions:
        return Resolution(0, True)
    count = max(min(_FINEST, _FINEST_ENTRIES // len(functions)), _SCANNED)
    scattered = (np.arange(count) + np.random.default_rng(0).random(count)) * (T / count)  # no period divides these

    def variation(values: np.ndarray) -> np.ndarray:
        return np.nansum(np.abs(np.diff(np.where(np.isfinite(values), values, np.nan), axis=0)), axis=0)

    values = evaluate(functions, [], {TIME: scattered}).T
    wanted = _SEEN_SHARE * variation(values) - _FLAT * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=0)
    grid = first
    for halvings in range(most_halvings + 1):
        # The ends are taken as the scattered times have them, since a function may be infinite there.
        if (variation(np.vstack([values[:1], tabulate(functions, grid.times)[1:-1], values[-1:]])) >= wanted).all():
            return Resolution(halvings, True)
        grid = grid.halved()
    return Resolution(most_halvings, False)
