"""``expectation``: the mean of a functional of the paths, to a requested error or on a given grid."""

import functools
import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._levels.controller import Limits
from gpu_vr._levels.first_grid import DEFAULT_MAX_STEPS
from gpu_vr._levels.to_error import to_error
from gpu_vr._methods.fitted import Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.fixed_grid import DEFAULT_MAX_PATHS, Goal, estimate
from gpu_vr._sampling.variance_reduction import check_method
from gpu_vr._schemes.catalogue import Scheme


class _Default(str):
    """An argument that was not given."""


EULER = _Default("euler")


def goal_of(rmse: Any, steps: Any, paths: Any, stderr: Any, max_paths: Any, max_steps: Any) -> Limits | Goal:
    if rmse is not None:
        others = {"steps": steps, "paths": paths, "stderr": stderr}
        if given := [name for name, value in others.items() if value is not None]:
            raise ValueError(f"rmse chooses the steps and the paths itself. Leave out {' and '.join(given)}, or rmse.")
        return Limits.of(rmse, max_steps, max_paths)
    if steps is None:
        raise TypeError("give the rmse to reach, as in rmse=1e-3, or else steps with paths or stderr")
    _checks.steps("steps", steps)
    return Goal.of(paths, stderr, max_paths)


def expectation(
    sde: SDE,
    payoff: Any,
    *,
    rmse: float | None = None,
    steps: int | ArrayLike | None = None,
    paths: int | None = None,
    stderr: float | None = None,
    scheme: str | Scheme = EULER,
    method: Method | Fitted | str | None = None,
    sampler: str | None = None,
    discount: Any = None,
    running: Any = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Estimate:
    """Estimate E[payoff(X_T)·D_T + ∫ running(t, X)·D dt], where D_t = exp(−∫ discount(s, X) ds).

    Give the ``rmse`` to reach, step bias included. Whichever of ``scheme``, ``method`` and ``sampler`` is not given is
    then chosen, as are the grids, of at most ``max_steps`` steps. Or give ``steps``, with ``paths`` or with the
    ``stderr`` to reach within ``max_paths``.

    The payoff may return a vector. ``method`` is a variance-reduction method, ``"auto"``, or an earlier
    ``estimate.fitted``; none of them changes the mean. ``sampler`` is ``"random"`` or ``"sobol"``. With ``checkpoint``,
    progress is kept in that file, and the same call resumes from it.
    """
    checked, sampler = check_method(method), None if sampler is None else _checks.choice("sampler", sampler, SAMPLERS)
    goal = goal_of(rmse, steps, paths, stderr, max_paths, max_steps)
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        posed = functools.partial(Problem, sde, payoff=payoff, discount=discount, running=running)
        if isinstance(goal, Limits):
            return to_error(run, posed, None if scheme is EULER else scheme, sampler, checked, goal, checkpoint)
        chain = posed(scheme).chain_for(sampler or "random", _checks.steps("steps", steps))
        notes = settle_precision(run, chain)
        return estimate(run, chain, goal, checked, sampler or "random", checkpoint, "expectation", notes)
