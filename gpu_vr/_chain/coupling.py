"""Fine and coarse paths that share their Brownian increments and their jumps, for multilevel Monte Carlo.

One step of the program is one coarse step, and two fine ones. Giles and Szpruch's antithetic path swaps the draws of
those two. Averaging it with the fine path cancels the leading error of leaving out Lévy areas.
"""

import math

import numpy as np

from gpu_vr._chain.chain import Chain, discretise
from gpu_vr._chain.program import build_program
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import Node, entries
from gpu_vr.host.paths import Program


def _two_steps(fine: Chain, state: list[Node], first_draws: list[Node], second_draws: list[Node]) -> list[Node]:
    first_halves = np.arange(0, fine.steps + 1, 2)
    second_halves = np.minimum(first_halves + 1, fine.steps)
    midway = fine.advance(state, first_draws, first_halves)
    return fine.advance(midway, second_draws, second_halves)


def coupled(fine: Chain, coarse: Chain, antithetic: bool) -> Program:
    """Its outputs are the fine values less the coarse ones, and then the fine values."""
    if fine.noise.for_jumps:
        coarse = discretise(coarse.problem, coarse.grid, half_step=fine.step)
    draws = len(fine.noise.all_draws)
    early = entries("xi", draws)
    late = entries("xi", draws, draws)

    size = len(fine.path_state)
    fine_state = entries("x", size)
    fine_values = fine.value(fine_state)
    initial = list(fine.path_start)
    next_state = _two_steps(fine, fine_state, early, late)
    means = fine_values
    if antithetic:
        twin_state = entries("x", size, size)
        initial += fine.path_start
        swapped = draws - len(fine.step.dated_draws)
        next_state += _two_steps(fine, twin_state, late[:swapped] + early[swapped:], early[:swapped] + late[swapped:])
        means = [0.5 * (own + twin) for own, twin in zip(fine_values, fine.value(twin_state), strict=True)]

    brownian = fine.noise.count
    summed = [(early[k] + late[k]) * math.sqrt(0.5) for k in range(brownian)]
    coarse_state = entries("x", size, len(initial))
    initial += coarse.path_start
    next_state += coarse.advance(coarse_state, summed + early[brownian:] + late[brownian:])

    differences = [mean - value for mean, value in zip(means, coarse.value(coarse_state), strict=True)]
    return build_program(coarse, initial, next_state, differences + fine_values, noise=Noise("normal", 2 * draws))
