"""One whole step: the scheme's move, the jumps, and the contract's part, with the draws that they need."""

from typing import NamedTuple

import numpy as np

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.jumps import Arrival
from gpu_vr._model.sde import Dynamics
from gpu_vr._model.terms import Settlement, Terms
from gpu_vr._schemes.catalogue import Stepper
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import entries, entry, inputs, substitute


class Step(NamedTuple):
    settlement: Settlement
    noise: Noise
    arrivals: list[Arrival]
    hold: int  # steps that may share their draws for jumps, or 0


def whole_step(
    model: Dynamics, scheme: Stepper, terms: Terms, grid: TimeGrid, room_in_a_half: int = 0, hold: int = 0
) -> Step:
    """With ``room_in_a_half``, each half of the step has its own draws for so many jumps. See ``Step.hold``."""
    moved = scheme.step(model, grid)
    used = sorted(inputs(moved, "xi")) or [0]
    if scheme.keeps_draws:
        used = list(range(max(used[-1] + 1, model.noises)))
    if used[-1] >= len(used):  # draws that the scheme never reads are not made
        moved = substitute(moved, [entry("xi", k) for k in used], entries("xi", len(used)))
    count = len(used) if scheme.noise == "normal" else sum(k < model.noises for k in used)
    for_extremes = entries("xi", 2 * terms.has_extremes, count)
    count, signs = count + len(for_extremes), len(used) - count

    jumped, arrivals, drawn = moved, list[Arrival](), 0
    if (jumps := model.jumps) and hold:
        ends = np.append(grid.times[:-1:hold], grid.T)
        room = jumps.room(model.highest_jump_rate * np.diff(ends).max())
        drawn = 1 + room * (len(jumps.z) + 1)
        arrivals = jumps.held_arrivals(grid, hold, room, entries("xi", drawn, count))
        jumped = jumps.after(moved, arrivals)
    elif jumps:
        room = room_in_a_half or jumps.room(model.highest_jump_rate * grid.dts.max())
        for length in [0.5 * grid.dt] * 2 if room_in_a_half else [grid.dt]:
            arrivals += jumps.arrivals(length, room, entries("xi", jumps.draws(room), count + drawn))
            drawn += jumps.draws(room)
        jumped = jumps.after(moved, arrivals)
    return Step(
        terms.settle(grid, moved, jumped, for_extremes), Noise(scheme.noise, count, signs, drawn), arrivals, hold
    )
