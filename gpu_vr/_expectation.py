"""Single-level Monte Carlo: ``simulate`` and ``expectation``."""

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases import Setting
from gpu_vr._chain import Chain, Problem
from gpu_vr._estimate import Estimate, as_result
from gpu_vr._methods.auto import Budget, choose
from gpu_vr._methods.method import Fitted, Method
from gpu_vr._methods.training import FAILED_PATHS, train
from gpu_vr._schemes import Scheme
from gpu_vr._sde import SDE
from gpu_vr._serial import pack_graph
from gpu_vr.host import memory
from gpu_vr.host.device import spans
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Job, Purpose, Run
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

DEFAULT_MAX_PATHS = 10**9
_FIRST_PATHS = 8 * CHUNK
_SEARCHED_PATHS = 1 << 22  # before believing that a payoff never varies


class Paths(np.ndarray):
    """An array of paths that also tells its ``seed``."""

    seed: int | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def simulate(
    sde: SDE,
    *,
    steps: int,
    paths: int,
    scheme: str | Scheme = "euler",
    first_path: int = 0,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Paths:
    """The paths themselves, as an array of shape ``(paths, steps + 1) + shape(x0)`` with a ``seed`` attribute.

    They are paths ``first_path`` onwards of those that ``expectation`` averages with the same seed, so one outlier can
    be replayed by its index. For the same reason a path that is not finite is returned, with a warning.
    """
    steps, paths = _checks.step_count("steps", steps), _checks.count("paths", paths)
    first_path = _checks.count("first_path", first_path, 0, 2**63 - 1 - paths)
    chain = Problem(sde, scheme, 0).chain(steps)
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        path_bytes = np.dtype(run.dtype).itemsize * (steps + 1) * len(chain.x)
        remedy = "Lower paths, and take the rest with first_path. `expectation` stores no paths."
        memory.require(paths * path_bytes, memory.free_bytes(), "the host", f"storing {paths:,} paths", remedy)
        result = np.empty((paths, steps + 1, len(chain.x)), run.dtype)
        result[:, 0] = chain.start
        job = Job(run, Sampler(chain.forward(), run.dtype, run.seed, Purpose.TEST.stream()))
        size = max(run.batch_size(paths, 1, job.recipe.cost, path_bytes), 32)
        run.progress.begin("paths", paths, "paths")
        done, failed = 0, []
        with job.map("whole_paths", spans(first_path, first_path + paths, size)) as batches:
            for batch in batches:
                result[done : done + len(batch), 1:] = batch
                failed.append(first_path + done + np.flatnonzero(~np.isfinite(batch[:, -1]).all(axis=1)))
                done += len(batch)
                run.progress.advance(len(batch))
    if len(bad := np.concatenate(failed)):
        message = f"{len(bad)} of {paths} paths turned NaN or infinite; the first has index {bad[0]}. {FAILED_PATHS}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    shaped = result.reshape(paths, steps + 1, *chain.problem.model.shape).view(Paths)
    shaped.seed = run.seed
    return shaped


@dataclass(frozen=True)
class Goal:
    """How long to sample: for ``paths``, or until ``stderr`` under a cap of ``paths``."""

    paths: int
    stderr: float | None

    @classmethod
    def of(cls, paths: Any, stderr: Any, max_paths: Any) -> "Goal":
        max_paths = _checks.count("max_paths", max_paths)
        if (paths is None) == (stderr is None):
            raise ValueError("give either paths, or the stderr to reach, but not both. max_paths caps a stderr run.")
        if stderr is None:
            return cls(_checks.count("paths", paths), None)
        return cls(max_paths, _checks.positive("stderr", stderr))


def whole_chunks(paths: float, cap: int) -> int:
    """A tally can only be extended after a whole number of chunks."""
    return cap if paths >= cap else min(CHUNK * math.ceil(paths / CHUNK), cap)


def check_method(method: Any) -> Method | Fitted | str | None:
    if method is None or isinstance(method, Method | Fitted):
        return method
    if isinstance(method, str) and method.strip().lower() == "auto":
        return "auto"
    raise (ValueError if isinstance(method, str) else TypeError)(
        'method must be None, "auto", an earlier estimate.fitted, or a method with its basis, such as '
        f"GradientCV(Polynomial(2), paths=20_000); not {method!r}"
    )


def describe_method(run: Run, chain: Chain, method: Method | Fitted | str | None) -> Any:
    """What tells one method from another in a checkpoint."""
    if isinstance(method, Fitted):
        return repr(method), method._table
    if isinstance(method, Method):
        return repr(method), [list(pack_graph(nodes).values()) for nodes in method.basis._own(Setting(chain, run))]
    return method


def estimate(run: Run, chain: Chain, goal: Goal, method: Any, checkpoint: Any, kind: str, advice: str = "") -> Estimate:
    """``kind`` names what is estimated, for the checkpoint."""
    size = goal.stderr or goal.paths
    run.resume(
        checkpoint, lambda: (kind, chain.problem.identity(chain.steps), size, describe_method(run, chain, method))
    )
    name = Estimate.method
    if isinstance(method, str):
        fitted, name = choose(run, chain, Budget(goal.paths, goal.stderr))
    elif (fitted := train(run, chain, method) if isinstance(method, Method) else method) is not None:
        name = fitted._name
    stream = Purpose.TEST.stream()
    plain = Sampler(chain.plain(), run.dtype, run.seed, stream)
    sampler = fitted._sampler(run, chain, stream) if fitted else plain
    advice = advice or f"{FAILED_PATHS} simulate(..., first_path={{first}}, paths=1, seed={run.seed}) replays it."
    tally = _sample(Job(run, sampler), goal, chain.outputs, advice)

    variance = tally.variance[: chain.outputs]
    stderr = np.sqrt(variance / tally.paths)
    converged = goal.stderr is None or bool(stderr.max() <= goal.stderr)
    if not converged:
        warnings.warn(
            f"the standard error is {stderr.max():.3g} after max_paths={goal.paths:,} paths, not the {goal.stderr:g} "
            'asked for. Raise max_paths, or cut the variance with method="auto".',
            RuntimeWarning,
            stacklevel=3,
        )
    moments = tally.mean, tally.variance
    plain_mean, plain_variance = fitted._method._plain_moments(*moments) if fitted else moments
    return Estimate(
        value=as_result(tally.mean[: chain.outputs], chain.shape),
        stderr=as_result(stderr, chain.shape),
        variance=as_result(variance, chain.shape),
        plain_variance=as_result(plain_variance, chain.shape),
        paths=tally.paths,
        seed=run.seed,
        device=run.device_name,
        seconds=run.seconds,
        converged=converged,
        method=name,
        fitted=fitted,
        _note=_caution(tally, plain_mean, plain_variance),
        _sampler=sampler,
        _plain=plain if fitted else None,
    )


def _caution(tally: Tally, plain_mean: np.ndarray, plain_variance: np.ndarray) -> str:
    """Signs of tails too heavy for the sample. Paths over kurtosis is about how many paths carry the variance."""
    n = len(plain_mean)
    mean, variance, rounding = tally.mean[:n], tally.variance[:n], (1e-6 * tally.mean[:n]) ** 2
    if tally.paths < CHUNK:
        return ""
    if ((mean - plain_mean) ** 2 > 36 * (variance + plain_variance) / tally.paths + rounding).any():
        return "The plain mean of these paths is far off: rare paths matter, so the error bar may be too small."
    if ((variance > rounding) & (tally.kurtosis[:n] > tally.paths / 4)).any():
        return "A few paths carry most of the variance, so the error bar may be too small."
    return ""


def _sample(job: Job, goal: Goal, outputs: int, advice: str) -> Tally:
    wanted = goal.paths if goal.stderr is None else min(_FIRST_PATHS, goal.paths)
    while True:
        tally = job.sample(wanted)
        tally.check("paths", advice)
        if goal.stderr is None or wanted == goal.paths:
            return tally
        needed = tally.variance[:outputs].max() / goal.stderr / goal.stderr
        if not tally.variance.any() and wanted < _SEARCHED_PATHS:
            needed = math.inf
        if needed <= wanted:
            return tally
        # An early variance is rough, so it is not trusted for more than a sixteenfold leap.
        wanted = whole_chunks(min(1.02 * needed, 16 * wanted), goal.paths)


def expectation(
    sde: SDE,
    payoff: Any,
    *,
    steps: int,
    paths: int | None = None,
    stderr: float | None = None,
    scheme: str | Scheme = "euler",
    method: Method | Fitted | str | None = None,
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
    steps, goal, checked = _checks.step_count("steps", steps), Goal.of(paths, stderr, max_paths), check_method(method)
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        chain = Problem(sde, scheme, payoff, discount, running).chain(steps)
        return estimate(run, chain, goal, checked, checkpoint, "expectation")
