"""Assemble graphs into programs for the path kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpu_vr._graph import Node, entries, inputs, literal
from gpu_vr._lowering import SIMPLE_COST, Lowering, cost
from gpu_vr._noise import Noise
from gpu_vr.host.paths import Program
from gpu_vr.kernels.interface import Source


class Grid(Protocol):
    steps: int
    dt: float
    noise: Noise


class Control(NamedTuple):
    """What ``control.cuh`` adds up in each step, and with ``outcomes``, for each of these."""

    outputs: int
    position: Node  # of the first coefficient in the step's row of the table
    weights: Sequence[Node]
    features: Sequence[Node]
    stride: int  # between the coefficients of two outputs
    limit: float = math.inf
    outcomes: np.ndarray = np.empty((0, 0))


def build_program(
    grid: Grid,
    start: Sequence[float] | np.ndarray,
    following: Sequence[Node],
    results: Sequence[Node],
    control: Control | None = None,
    noise: Noise | None = None,
) -> Program:
    """The control's sums follow the state in ``x``, where ``results`` can read them."""
    noise, lower = noise or grid.noise, Lowering()
    control = control or Control(0, literal(0), [], [], 0)
    parts = [control.position, *control.weights, *control.features] if control.outputs else []
    branches = len(control.outcomes)
    state = [*following, *entries("x", control.outputs, len(start))]
    functions = {
        "step": lower(state if branches else state + parts),
        "branch": lower(parts if branches else []),
        "finish": lower(results),
    }
    local, finish_draws = control.position.value is None, bool(inputs(results, "xi"))
    sizes = {"STATE": len(start) + control.outputs, "OUTPUTS": len(results), "FINISH_DRAWS": int(finish_draws)}
    sizes |= {"CONTROLS": control.outputs, "TERMS": len(control.weights), "FEATURES": len(control.features)}
    sizes |= {"LOCAL": int(local), **noise.sizes}
    products = control.outputs * max(len(control.weights), 2) * len(control.features)
    accumulation = cost(functions["branch"]) + products * SIMPLE_COST * (8 if local else 1)
    return Program(
        Source(functions, sizes),
        lower.params,
        np.array(start, float),
        grid.steps,
        grid.dt,
        step_cost=0.3 + noise.cost + cost(functions["step"]) + max(branches, 1) * accumulation,
        finish_cost=cost(functions["finish"]) + len(results) + 0.3 * len(start) + finish_draws * (noise.cost + 2),
        outcomes=control.outcomes,
        control_stride=control.stride,
        limit=control.limit,
    )
