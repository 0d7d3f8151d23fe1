"""Assemble graphs into programs for the path kernel."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from gpu_vr._chain.kahan import Compensation, compensated
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import Node, entries, inputs, literal, substitute
from gpu_vr._tracing.lowering import SIMPLE_COST, Lowering, cost
from gpu_vr.host.paths import Program
from gpu_vr.kernels.interface import Source
from gpu_vr.kernels.signatures import PathFunctions, PathSizes

# Modelled costs of the hand-written part of the kernel, in the lowering's units.
_LOOP_COST = 0.3  # of a turn of the loop over steps
_LOAD_COST = 0.3  # of an entry of a stored state
_FRESH_DRAW_COST = 2  # of a Philox block that no other step shares
_GATHER_PENALTY = 8  # a coefficient that differs between paths, over one that is broadcast
_TERMS_AT_ONCE = 2  # so one term costs as much as two


NO_OUTCOMES = np.empty((0, 0))


class Stepping(Protocol):
    grid: TimeGrid
    noise: Noise

    @property
    def compensation(self) -> Compensation: ...


class Control(NamedTuple):
    """What ``control.cuh`` adds up in each step, and with ``outcomes``, for each of these."""

    outputs: int
    position: Node  # of the first coefficient in the step's row of the table
    weights: Sequence[Node]
    features: Sequence[Sequence[Node]]  # sets of one length, each for an equal run of the outputs
    stride: int  # between the coefficients of two outputs
    limit: float = math.inf
    outcomes: np.ndarray = NO_OUTCOMES


def build_program(
    chain: Stepping,
    start: Sequence[float] | np.ndarray,
    following: Sequence[Node],
    results: Sequence[Node],
    control: Control | None = None,
    noise: Noise | None = None,
    compensation: Compensation | None = None,
    lower: Lowering | None = None,
) -> Program:
    """The control's sums follow the state in ``x``, where ``results`` can read them."""
    noise, lower = noise or chain.noise, lower or Lowering()
    control = control or Control(0, literal(0), [], [[]], 0)
    size, following = len(start), compensated(following, compensation or chain.compensation)
    if len(following) > size:  # the losses come between the state and the control's sums
        start = [*start, *[0.0] * (len(following) - size)]
        results = substitute(results, entries("x", control.outputs, size), entries("x", control.outputs, len(start)))
    parts = [control.position, *control.weights, *itertools.chain(*control.features)] if control.outputs else []
    branches = len(control.outcomes)
    state = [*following, *entries("x", control.outputs, len(start))]
    functions = PathFunctions(
        step=lower(state if branches else state + parts),
        branch=lower(parts if branches else []),
        finish=lower(results),
    )
    draw, draws, signs = noise.drawn
    sizes = PathSizes(
        state=len(start) + control.outputs,
        outputs=len(results),
        draw=int(draw),
        draws=draws,
        signs=signs,
        finish_draws=int(bool(inputs(results, "xi"))),
        controls=control.outputs,
        terms=len(control.weights),
        features=len(control.features[0]),
        feature_sets=len(control.features),
        local=int(control.position.value is None),
    )
    products = sizes.controls * max(sizes.terms, _TERMS_AT_ONCE) * sizes.features
    accumulation = cost(functions.branch) + products * SIMPLE_COST * (_GATHER_PENALTY if sizes.local else 1)
    last_draw = noise.cost + _FRESH_DRAW_COST if sizes.finish_draws else 0
    return Program(
        Source(functions, sizes),
        lower.params,
        np.array(start, float),
        lower.schedule(chain.grid.times),
        step_cost=_LOOP_COST + noise.cost + cost(functions.step) + max(branches, 1) * accumulation,
        finish_cost=cost(functions.finish) + len(results) + _LOAD_COST * len(start) + last_draw,
        outcomes=control.outcomes,
        control_stride=control.stride,
        limit=control.limit,
    )


class Portable:
    """A program that was built for an uneven grid, and serves any other, since only its schedule differs.

    Its graphs may read no series but the grid's own ``dt`` and ``end``.
    """

    def __init__(
        self, chain: Stepping, start: Sequence[float] | np.ndarray, following: Sequence[Node], results: Sequence[Node]
    ) -> None:
        self.grid, self._lower = chain.grid, Lowering()
        self._program = build_program(
            chain, start, following, results, compensation=Compensation.NONE, lower=self._lower
        )

    def on(self, grid: TimeGrid) -> Program:
        if grid is self.grid:
            return self._program
        series = {self.grid.dt: grid.per_step(grid.dts), self.grid.end: grid.end}
        return replace(self._program, schedule=self._lower.schedule(grid.times, series))
