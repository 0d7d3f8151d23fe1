"""Fine and coarse paths that share their Brownian increments, for multilevel Monte Carlo."""

import math

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import entries
from gpu_vr.host.paths import Program


def coupled(fine: Chain, coarse: Chain, antithetic: bool) -> Program:
    """Its outputs are the differences, and then the fine values. ``coarse`` takes the jumps of both fine steps.

    Giles and Szpruch's antithetic path swaps the two fine increments within each coarse step. Averaging it with the
    fine path cancels the leading error of leaving out Lévy areas.
    """
    m, size = fine.noise.count + fine.noise.for_jumps, len(fine.state)
    early, late = entries("xi", m), entries("xi", m, m)
    first_halves = np.arange(0, fine.steps + 1, 2)
    second_halves = np.minimum(first_halves + 1, fine.steps)
    orders = [(early, late), (late, early)] if antithetic else [(early, late)]
    *states, rough = (entries("x", size, n * size) for n in range(len(orders) + 1))
    following = []
    for state, (first, second) in zip(states, orders, strict=True):
        following += fine.advance(fine.advance(state, first, first_halves), second, second_halves)
    brownian = fine.noise.count
    summed = [(a + b) * math.sqrt(0.5) for a, b in zip(early[:brownian], late, strict=False)]
    following += coarse.advance(rough, summed + early[brownian:] + late[brownian:])
    values = fine.value(states[0])
    means = [0.5 * (a + b) for a, b in zip(values, fine.value(states[1]), strict=True)] if antithetic else values
    differences = [mean - value for mean, value in zip(means, coarse.value(rough), strict=True)]
    initial = fine.initial * len(orders) + coarse.initial
    return build_program(coarse, initial, following, differences + values, noise=Noise("normal", 2 * m))
