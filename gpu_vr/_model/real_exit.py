"""A barrier that paths really leave, for the law of what they pay. A mean weighs each by its chance of staying.

A path carries a uniform *lot*. It crosses a boundary in a step if the lot exceeds the chance of not crossing, and
either way what is left of the lot is uniform again. So one draw serves the whole path, and it leaves at about the same
time on every grid. A second, normal lot places that time within the step.
"""

from gpu_vr._floats import TINY
from gpu_vr._model.bridge import Crossing, Exit, StepEnds, boundaries, crossing_point
from gpu_vr._tracing.graph import ONE, TIME, ZERO, Node, apply, select, sqrt, substitute, tainted, where


def _time_of(crossing: Crossing, normal: Node, uniform: Node) -> Node:
    """The share τ of the step. τ / (1 − τ) is inverse Gaussian, and is drawn by Michael, Schucany and Haas's method."""
    start, end = crossing.scores
    root = 0.5 * (apply("abs", normal) + sqrt(normal * normal + 4 * start * end))
    square = root * root + TINY
    earlier = start * start / (start * start + square)
    later = square / (square + end * end)
    return select(uniform * (square + start * end), square, earlier, later)


def real_exit(
    step: StepEnds, inside: list[Node], rebates: list[Node], lots: list[Node], reduces_bias: bool
) -> tuple[Exit, list[Node]]:
    """The exit by the diffusion, whose survival is 1 or 0, and the lots for the next step."""
    lot, normal = lots
    survival = ONE
    paid = [ZERO] * len(rebates)
    time = ZERO
    for boundary in boundaries(step, inside, reduces_bias):
        chance = boundary.crossing.chance
        stays = select(lot, 1 - chance, 1, 0)
        leaves_here = survival * (1 - stays)
        own_time = _time_of(boundary.crossing, normal, (1 - lot) / chance)
        _, *point = crossing_point(step, boundary)
        on_exit = substitute(rebates, [TIME, *step.model.x], [TIME + own_time * step.grid.dt, *point])
        paid = [where(leaves_here, own, other) for own, other in zip(on_exit, paid, strict=True)]
        time = where(leaves_here, own_time, time)
        survival = tainted(survival * stays, [chance])
        lot = where(stays, lot / (1 - chance), lot)
    return Exit(survival, paid, time), [lot, normal]
