"""``expectation``: the mean of a functional of the paths, on a given grid."""

import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._methods.fitted import Fitted
from gpu_vr._methods.method import Method
from gpu_vr._problem.chain import Problem
from gpu_vr._problem.points import SAMPLERS
from gpu_vr._problem.reach import settle_precision
from gpu_vr._problem.schemes import Scheme
from gpu_vr._problem.sde import SDE
from gpu_vr._results.estimate import Estimate
from gpu_vr._solvers.reduction import check_method
from gpu_vr._solvers.sampling import DEFAULT_MAX_PATHS, Goal, estimate


def expectation(
    sde: SDE,
    payoff: Any,
    *,
    steps: int | ArrayLike,
    paths: int | None = None,
    stderr: float | None = None,
    scheme: str | Scheme = "euler",
    method: Method | Fitted | str | None = None,
    sampler: str | None = None,
    discount: Any = None,
    running: Any = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Estimate:
    """Estimate E[payoff(X_T)·D_T + ∫ running(t, X)·D dt], where D_t = exp(−∫ discount(s, X) ds).

    Give ``paths``, or the ``stderr`` to reach within ``max_paths``. The payoff may return a vector. ``method`` is a
    variance-reduction method, ``"auto"``, or an earlier ``estimate.fitted``; none of them changes the mean. With
    ``checkpoint``, progress is kept in that file, and the same call resumes from it.
    """
    steps, goal, checked = _checks.steps("steps", steps), Goal.of(paths, stderr, max_paths), check_method(method)
    sampler = _checks.choice("sampler", sampler or "random", SAMPLERS)
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        chain = Problem(sde, scheme, payoff, discount, running).chain_for(sampler, steps)
        notes = settle_precision(run, chain)
        return estimate(run, chain, goal, checked, sampler, checkpoint, "expectation", notes)
