"""A first grid with short steps where the drift's own path is stiff, as it is from a start far up a steep well."""

import numpy as np

from gpu_vr._problem.automatic import MOST_COUPLED, linearised
from gpu_vr._problem.chain import Problem
from gpu_vr._problem.grid import TimeGrid
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import TIME, evaluate

_STEPS = 8
_TIMES = np.linspace(0, 1, 25) ** 3  # of T, along the path
_POWER = 2 / 3  # of the stiffness, for the density of steps
_UNEVEN = 3  # times the mean density


def graded(problem: Problem, first: TimeGrid) -> TimeGrid:
    """``first`` itself, unless the density calls for far shorter steps at the start than on average."""
    model = problem.model
    if problem.scheme.name != "auto" or first.steps >= _STEPS or model.dimension > MOST_COUPLED:
        return first
    if not linearised(model, first):
        return first
    slopes = [gradient(drift, [x])[0] for drift, x in zip(model.drift, model.x, strict=True)]
    times, x, stiffness = _TIMES * model.T, model.start, []
    with np.errstate(all="ignore"):
        for t, dt in zip(times, np.diff(times), strict=False):
            drift, slope = np.split(evaluate([*model.drift, *slopes], x, {TIME: t}), 2)
            stiffness.append(np.abs(slope).max())
            x = x + drift * dt / (1 + np.abs(slope) * dt)
    density = (1 / model.T + np.array(stiffness)) ** _POWER
    passed = np.append(0, np.cumsum(density * np.diff(times)))
    if not (np.isfinite(passed[-1]) and density[0] > _UNEVEN * passed[-1] / model.T):
        return first
    return first.with_dates(np.interp(np.arange(1, _STEPS) / _STEPS * passed[-1], passed, times))
