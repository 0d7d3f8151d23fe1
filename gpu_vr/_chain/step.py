"""One whole step: the scheme's move, the jumps, and the contract's part, with the draws that they need.

The draws are numbered in that order: the scheme's, two for ``Extremes``, and those for jumps.
"""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.problem import Problem
from gpu_vr._model.bridge import StepEnds
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.jumps import Arrival, JumpLaw, room_for
from gpu_vr._model.settlement import Settlement, settle
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import Node, entries, entry, inputs, substitute


class Step(NamedTuple):
    settlement: Settlement
    noise: Noise
    arrivals: list[Arrival]
    jump_span: int  # steps in a row that may share their draws for jumps, or 0


def _scheme_move(problem: Problem, grid: TimeGrid) -> tuple[list[Node], Noise]:
    """The next state before any jumps, and its noise. Draws that the scheme never reads are not made."""
    model = problem.model
    scheme = problem.scheme
    moved = scheme.step(model, grid)
    used = sorted(inputs(moved, "xi")) or [0]
    if scheme.keeps_draws:
        used = list(range(max(used[-1] + 1, model.noises)))
    if used != list(range(len(used))):
        moved = substitute(moved, [entry("xi", k) for k in used], entries("xi", len(used)))
    if scheme.noise == "normal":
        return moved, Noise("normal", len(used))
    brownian = len([k for k in used if k < model.noises])
    return moved, Noise(scheme.noise, brownian, signs=len(used) - brownian)


def _shared_arrivals(jumps: JumpLaw, rate: float, grid: TimeGrid, span: int, first: int) -> tuple[list[Arrival], int]:
    """The arrivals, and the number of draws that they take from ``first`` on."""
    longest_span = np.diff(np.append(grid.times[:-1:span], grid.T)).max()
    room = room_for(rate * longest_span)
    draws = entries("xi", jumps.draws_in_a_span(room), first)
    return jumps.shared_arrivals(grid, span, room, draws), len(draws)


def _own_arrivals(jumps: JumpLaw, lengths: list[Node], room: int, first: int) -> tuple[list[Arrival], int]:
    """The same, for parts of a step that each have their own draws."""
    each = jumps.draws_in_a_step(room)
    arrivals = []
    for number, length in enumerate(lengths):
        arrivals += jumps.arrivals(length, room, entries("xi", each, first + number * each))
    return arrivals, each * len(lengths)


def whole_step(problem: Problem, grid: TimeGrid, jump_span: int = 0, half_step: Step | None = None) -> Step:
    """With ``half_step``, the step takes the jumps of two such steps, which couples a coarse path to a fine one."""
    model = problem.model
    moved, noise = _scheme_move(problem, grid)
    for_extremes = entries("xi", 2, noise.count) if problem.terms.has_extremes or problem.draws_for_extremes else []
    count = noise.count + len(for_extremes)

    arrivals: list[Arrival] = []
    for_jumps = 0
    jumped = moved
    if model.jumps and not problem.jumps_in_a_loop:
        if jump_span:
            arrivals, for_jumps = _shared_arrivals(model.jumps, model.highest_jump_rate, grid, jump_span, count)
        elif half_step:
            arrivals, for_jumps = _own_arrivals(model.jumps, [0.5 * grid.dt] * 2, len(half_step.arrivals), count)
        else:
            room = room_for(model.highest_jump_rate * grid.dts.max())
            arrivals, for_jumps = _own_arrivals(model.jumps, [grid.dt], room, count)
        jumped = model.jumps.after(moved, arrivals)

    settlement = settle(problem.terms, StepEnds(model, grid, moved, jumped), for_extremes, problem.reduces_bias)
    return Step(settlement, Noise(noise.kind, count, noise.signs, for_jumps), arrivals, jump_span)
