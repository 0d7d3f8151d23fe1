"""Whether float32 can follow a problem, and which of its sums then need Kahan's compensation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import discretise
from gpu_vr._chain.kahan import PlainSums
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._model.grid import TimeGrid
from gpu_vr.host.run import Run

# An entry's move up to T, over its size.
_TOO_LITTLE = 1e-3  # float32 has too few values within such a move to place a payoff's kink or step
_LITTLE = 3e-2  # a step's increment is then not large beside the rounding, so its errors do not cancel

# The steps whose roundings stay within a millionth, where they add up and where they are random.
_PLAIN_SUMS = PlainSums(noiseless=32, noisy=1000)


class Precision(NamedTuple):
    run: Run
    problem: Problem
    notes: list[str]  # for the user


def in_enough_precision(run: Run, problem: Problem, grid: TimeGrid) -> Precision:
    """The run and the problem as they must be for about six digits: with compensated sums, or else in float64."""
    if run.dtype == "float64":
        return Precision(run, problem, [])
    scales = scales_of(discretise(problem, grid))
    moves = np.where(scales.by_noise > 0, scales.by_noise, scales.by_drift)
    sizes = np.abs(problem.start) + scales.by_drift
    relative_moves = np.divide(moves, sizes, out=np.ones_like(moves), where=moves * sizes > 0)
    if relative_moves.min() < _TOO_LITTLE:
        name = f"x[{relative_moves.argmin()}]" if problem.model.shape else "x"
        note = f"It ran in float64, as {name} moves too little for float32 to show. Measure it from its start."
        return Precision(replace(run, dtype="float64"), problem, [note])
    plain_sums = _PLAIN_SUMS
    if relative_moves.min() < _LITTLE:
        plain_sums = plain_sums._replace(noisy=plain_sums.noiseless)
    return Precision(run, replace(problem, plain_sums=plain_sums), [])
