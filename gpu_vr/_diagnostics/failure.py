"""Why a path turned NaN or infinite. It is run again, and the user's functions are tried on its last finite state."""

from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.problem import Problem
from gpu_vr._tracing.graph import TIME, Node, evaluate, evaluate_all, walk
from gpu_vr._tracing.variables import bound
from gpu_vr.host.adjoint import Sweep
from gpu_vr.host.paths import Launcher, Sampler
from gpu_vr.host.run import Run
from gpu_vr.kernels.interface import LANES, Origin

_MOST_NUMBERS = 1 << 24  # that are recorded
_BLOWN_UP = 1e10  # times the state's size at the start; no model that stays finite grows so far by chance
_TURNS = 4  # a run fails for good only on a fine grid, where a step has few jumps
_OUTSIDE_DOMAIN = {"sqrt": "np.sqrt", "log": "np.log", "log1p": "np.log1p", "power": "a power"}


def _states(run: Run, chain: Chain, sampler: Sampler, index: int) -> np.ndarray | None:
    """The path's x after each step, as (step, entry), if it can be recorded."""
    program = sampler.program
    if isinstance(program, Sweep):  # its kernel records nothing, and the price's follows the same paths
        bridge = program.bridge
        program = chain.base.program.drawing(Origin.SOBOL, bridge) if bridge else chain.base.program
    if program.steps * program.room * LANES > _MOST_NUMBERS:
        return None
    launcher = replace(sampler, program=program).bind(run.cpu)
    assert isinstance(launcher, Launcher)
    first = index // LANES * LANES
    return launcher.whole_paths((first, first + LANES))[index - first, :, : len(chain.problem.x)].astype(float)


def _first_fault(roots: list[Node], x: np.ndarray, t: float) -> str:
    """What goes wrong first in these functions, or nothing."""
    roots = bound(roots)
    values = evaluate_all(roots, x, {TIME: t})
    if all(np.isfinite(values[root]) for root in roots):
        return ""
    node = next(node for node in walk(roots) if node.args and not np.isfinite(values[node]))
    argument = float(values[node.args[0]])
    if node.op == "div":
        return "divides by zero. Keep the divisor away from it, as in np.maximum(divisor, 1e-12)"
    if node.op in _OUTSIDE_DOMAIN and argument <= 0:
        guard = "np.sqrt(np.maximum(v, 0))" if node.op in ("sqrt", "power") else "np.log(np.maximum(v, 1e-12))"
        return f"has left its domain: it takes {_OUTSIDE_DOMAIN[node.op]} of {argument:.3g}. Guard that, as in {guard}"
    return f"is not finite at {node.op}({argument:.3g}). Keep that argument in range with np.clip"


def _negative_rate(problem: Problem, x: np.ndarray, t: float) -> float:
    """The jump rate if it is negative, or else 0. A loop of jumps may have got there in its last few turns."""
    jumps = problem.model.jumps
    if jumps is None:
        return 0
    x = x[: len(jumps.size)]
    for _ in range(_TURNS if problem.jumps_in_a_loop else 1):
        rate, *sizes = evaluate([jumps.rate, *jumps.size], x, {TIME: t})
        if rate <= 0:
            return float(rate)
        x = x + sizes
    return 0


def _faulty_function(problem: Problem, x: np.ndarray, t: float, is_last: bool) -> str:
    problem = problem.unconditioned or problem
    model = problem.model
    functions = {"drift": model.drift, "diffusion": [node for row in model.sparse_rows for node in row.values()]}
    functions |= {"discount": [problem.rate], "running reward": problem.running}
    if is_last:
        functions["payoff"] = problem.payoff
    rate = _negative_rate(problem, x, t)
    if rate:
        return f"the jump rate has turned negative: it is {rate:.3g}. Write it as np.maximum(rate, 0)"
    for name, roots in functions.items():
        fault = _first_fault(roots, x, t)
        if fault:
            return f"the {name} {fault}"
    return ""


def advice_on_path(run: Run, chain: Chain, sampler: Sampler, index: int) -> str:
    """The cause of the path's failure and its remedy, where that can be seen. Otherwise what the causes may be."""
    problem = chain.problem
    later = _states(run, chain, sampler, index) if sampler.program.steps == chain.steps else None
    if later is None:
        return problem.advice_on_failure
    states = np.vstack([problem.start, later])
    last = int(np.logical_and.accumulate(np.isfinite(states).all(axis=1)).sum()) - 1
    x = states[last]
    t = float(chain.grid.times[last])
    if np.abs(x).max() > _BLOWN_UP * (np.abs(problem.start).max() + 1):
        remedy = 'Take more steps, or use rmse= or scheme="auto"'
        if problem.reduces_bias:
            remedy = "Finer grids did not help, so the solution itself may explode. Lower T, or stop paths at a Barrier"
        return f"By t = {t:.3g} its state had grown to {np.abs(x).max():.1e}, and it overflowed. {remedy}."
    fault = _faulty_function(problem, x, t, is_last=last == chain.steps)
    where = np.array2string(x if problem.model.shape else x[0], precision=3, threshold=6, separator=", ")
    return f"At t = {t:.3g} and x = {where}, {fault}." if fault else problem.advice_on_failure
