"""Steering test paths by a fitted value û.

The ideal shift of a step's noise is ∇û·σ√dt / û. A regression cannot be trusted where û is near zero or negative, which
for a rare payoff is almost everywhere. So the shift is

    (∇û·σ√dt, where û > 0,  +  floor · steady) / (max(û, 0) + floor),  and of bounded length.

``steady`` is the best constant shift, which takes over as û falls below ``floor``. A control variate on steered paths
meets large likelihood ratios just where û is worst, so it fades out below a second floor. Both floors are tuned on
held-out paths.
"""

import math

import numpy as np

from gpu_vr._methods.layout import Layout
from gpu_vr._methods.training import Training
from gpu_vr._problem.chain import Chain
from gpu_vr._problem.program import build_program
from gpu_vr._tracing.graph import Node, apply, dot, entries, maximum, parameter, pick, sqrt, total
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Purpose

_LONGEST = 8.0  # standard deviations that the shifts of a whole path can add up to
_LONGEST_STEP = 4.0  # and that one step's shift can be
_FLOORS = (1e9, 100.0, 10.0, 1.0, 0.1, 0.001)  # in mean absolute payoffs, from the safest to the boldest
_HELD_OUT = 16384
_MARGIN = 0.8  # bolder weights have heavier tails than held-out paths show


def table_entries(chain: Chain) -> int:
    """The payoff's sign, the two floors, and the steady shift."""
    return 3 + chain.noise.count


def tilt(chain: Chain, layout: Layout, value: Node, slopes: list[Node]) -> tuple[list[Node], Node]:
    """The shifts, and the share of the control variate to use."""
    sign, floor, control_floor, *steady = entries("table", table_entries(chain), layout.frame_size)
    size = sign * value
    trusted = pick(0, size, size, 0)
    scale = 1 / (trusted + floor)
    shifts = [
        (pick(0, size, sign * slope, 0) + floor * usual) * scale for slope, usual in zip(slopes, steady, strict=True)
    ]
    longest = parameter(min(_LONGEST / math.sqrt(chain.steps), _LONGEST_STEP))
    shrink = longest / maximum(sqrt(dot(shifts, shifts)), longest)
    return [shift * shrink for shift in shifts], pick(0, control_floor, trusted / (trusted + control_floor), 1)


def _steady(training: Training) -> tuple[float, float, np.ndarray]:
    """The payoff's sign, its mean size, and the mean of the summed noise with each path weighted by that size."""
    chain, run = training.chain, training.run
    draws = chain.noise.xi[: chain.noise.count]
    sums, value = entries("x", len(draws), len(chain.state)), total(chain.value(chain.state))
    following = chain.advance(chain.state) + [so_far + draw for so_far, draw in zip(sums, draws, strict=True)]
    size = apply("abs", value)
    program = build_program(
        chain, chain.initial + [0.0] * len(sums), following, [value, size, *(size * s for s in sums)]
    )
    mean, weight, *moments = (
        Job(run, Sampler(program, run.dtype, run.seed, Purpose.TRAIN.stream())).sample(training.paths).mean
    )
    return math.copysign(1, mean), weight or 1.0, np.array(moments) / (weight or 1.0)


def tune(training: Training, chain: Chain, program: Program, table: np.ndarray, with_control: bool) -> None:
    """Fill in the table's entries for the tilt."""
    run, start = training.run, training.layout.frame_size
    sign, size, summed = _steady(training)
    steady = summed / math.sqrt(training.chain.steps * chain.steps)
    floors, off = [floor * size for floor in _FLOORS], _FLOORS[0] * size
    best, least = [sign, off, off, *steady], math.inf

    def consider(*choice: float) -> None:
        nonlocal best, least
        table[:, start : start + len(choice)] = choice
        job = Job(run, Sampler(program, run.dtype, run.seed, Purpose.HELD_OUT.stream(), table))
        if 0 < (variance := job.sample(_HELD_OUT, "tuning").variance[: chain.outputs].sum()) < _MARGIN * least:
            best, least = list(choice), variance

    for floor in floors:
        consider(sign, floor, off, *steady)
    if with_control:
        for control_floor in [*floors[1:], 0]:
            consider(sign, best[1], control_floor, *steady)
    consider(sign, off, 0, *(0 * steady))  # some payoffs gain nothing from a shift
    table[:, start : start + len(best)] = best
