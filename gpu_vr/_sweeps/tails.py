"""What lies beyond the paths that a row has seen.

A far wing may pay on none of a row's paths, and then looks certain. So each row also runs a few paths whose leading
draws are spread wide, and their likelihood ratios give the mean that comes from larger departures than it has met. An
early time has little part in the draws for T, so the spread is a mixture over several horizons.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from gpu_vr._chain.rows import MOST_SHARED_DRAWS, RowProgram
from gpu_vr._qmc.points import Rotation
from gpu_vr._qmc.wide_pilot import SPREAD, SPREAD_DIMENSIONS, WIDEST_SPREAD
from gpu_vr.host.rows import RowJob
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import Origin

_PATHS = 512
_WIDEST_PATHS = 32  # of those, for a mean that lies wholly out of the others' reach
_HORIZON_RATIO = 3  # of one to the next: a time a third as long still has its own draw spread 1.7 times
_MOST_HORIZONS = 6


def _horizons(program: RowProgram) -> list[int]:
    """In steps, from the last stop down."""
    times = program.chain.grid.times[program.stops]
    ratio = max(_HORIZON_RATIO, (times[-1] / times[0]) ** (1 / _MOST_HORIZONS))
    chosen = [len(times) - 1]
    while times[0] * ratio <= times[chosen[-1]]:
        chosen.append(int(np.searchsorted(times, times[chosen[-1]] / ratio, side="right")) - 1)
    return program.stops[chosen].tolist()


def _directions(program: RowProgram, rotation: Rotation, horizon: int) -> np.ndarray:
    """Orthonormal, as (direction, step and draw): the slowest cosines up to the horizon, along the leading noises."""
    chain = program.chain
    noises = chain.noise.count
    axes = np.vstack([np.pad(rotation.axes, ((0, 0), (0, noises - rotation.axes.shape[1]))), np.eye(noises)])
    axes = np.linalg.qr(axes.T)[0].T[:SPREAD_DIMENSIONS]
    has_memory = bool(chain.problem.terms.memory.entries)
    modes = min(horizon, max(SPREAD_DIMENSIONS // len(axes), 1), SPREAD_DIMENSIONS if has_memory else 2)
    dts = chain.grid.dts[:horizon]
    middles = (dts.cumsum() - dts / 2) / dts.sum()
    shapes = np.linalg.qr(np.sqrt(dts)[:, None] * np.cos(np.pi * np.outer(middles, np.arange(modes))))[0].T
    directions = np.zeros((modes, len(axes), chain.steps, program.draws_a_step))
    directions[:, :, :horizon, :noises] = shapes[:, None, :, None] * axes[:, None, :]
    return directions.reshape(modes * len(axes), -1)


@functools.lru_cache(maxsize=1)
def _standard_draws(count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, _PATHS))


def over_horizons(program: RowProgram, rotation: Rotation) -> list[np.ndarray]:
    return [_directions(program, rotation, horizon) for horizon in _horizons(program)]


def can_be_spread(program: RowProgram) -> bool:
    """Discrete noise cannot, and that of very many steps would take too much memory."""
    return program.chain.noise.kind == "normal" and program.chain.steps * program.draws_a_step <= 2 * MOST_SHARED_DRAWS


def wide_paths(
    run: Run, program: RowProgram, mixture: list[np.ndarray], integrated: tuple[np.ndarray, np.ndarray] | None
) -> RowJob:
    """A preintegrated program also reads the draw along its ``integrated`` direction."""
    chain = program.chain
    count = chain.steps * program.draws_a_step
    noise = _standard_draws(count).copy()
    parts = [(directions, SPREAD) for directions in mixture] + [(mixture[0][:1], WIDEST_SPREAD)]
    part_of_path = np.append(np.arange(_PATHS - _WIDEST_PATHS) % len(mixture), np.full(_WIDEST_PATHS, len(mixture)))
    for number, (directions, spread) in enumerate(parts):
        is_own = part_of_path == number
        noise[:, is_own] += (spread - 1) * (directions.T @ (directions @ noise[:, is_own]))

    # The mixture's density over the standard one.
    with np.errstate(over="ignore"):
        densities = [
            np.exp(0.5 * (1 - spread**-2) * ((each @ noise) ** 2).sum(axis=0) - len(each) * math.log(spread))
            for each, spread in parts
        ]
        weights = 1 / (np.bincount(part_of_path) @ densities)
    noise = noise.reshape(chain.steps, program.draws_a_step, _PATHS)
    if integrated:
        by_step, axis = integrated
        noise[:, -1] = np.einsum("s,k,skp->p", by_step, axis, noise[:, : len(axis)])
    sampler = program.sampler(run, Purpose.PILOT.stream(), Origin.GIVEN)
    return RowJob(run, replace(sampler, given=noise, weights=weights))
