"""Single-level Monte Carlo over a chain, for ``expectation`` and ``delta``."""

import math
import os
import warnings
from dataclasses import dataclass

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import sampler_for
from gpu_vr._methods.method import algorithm_of
from gpu_vr._methods.training import FAILED_PATHS
from gpu_vr._problem.chain import Chain, Problem
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._solvers.checkpoints import resume
from gpu_vr._solvers.reduction import Request, describe_method, prepare
from gpu_vr.host.job import Job
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

DEFAULT_MAX_PATHS = 10**9
SPARE = 1.02  # times the paths that seem needed, so that one more round is seldom called for
_FIRST_PATHS = 8 * CHUNK
_SEARCHED_PATHS = 1 << 22  # before believing that a payoff never varies
_LONGEST_LEAP = 16  # an early variance is rough, so it is not trusted for a larger multiple of its paths
_FAR_OFF = 6  # standard errors
_FEW_CARRIERS = 4  # paths
_ROUNDING = 1e-6  # of the mean, in float32


@dataclass(frozen=True)
class Goal:
    """How long to sample: for ``paths``, or until ``stderr`` under a cap of ``paths``."""

    paths: int
    stderr: float | None

    @classmethod
    def of(cls, paths: int | None, stderr: float | None, max_paths: int) -> "Goal":
        max_paths = _checks.count("max_paths", max_paths)
        if (paths is None) == (stderr is None):
            raise ValueError("give either paths, or the stderr to reach, but not both. max_paths caps a stderr run.")
        if stderr is None:
            return cls(_checks.count("paths", paths), None)
        return cls(max_paths, _checks.positive("stderr", stderr))


def whole_chunks(paths: float, cap: int) -> int:
    """A tally can only be extended after a whole number of chunks."""
    return cap if paths >= cap else min(CHUNK * math.ceil(paths / CHUNK), cap)


def estimate(
    run: Run,
    chain: Chain,
    goal: Goal,
    method: Request,
    checkpoint: str | os.PathLike[str] | None,
    kind: str,
    advice: str = "",
) -> Estimate:
    """``kind`` names what is estimated, for the checkpoint."""
    size = goal.stderr or goal.paths

    def describe(problem: Problem) -> object:
        return kind, problem.identity(chain.grid), size, describe_method(run, chain, method)

    resume(run, checkpoint, chain.problem, describe)
    reduction = prepare(run, chain, method, Budget(goal.paths, goal.stderr))
    fit, stream = reduction.fit, Purpose.TEST.stream()
    sampler = sampler_for(run, chain, fit, stream)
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
    plain_mean, plain_variance = algorithm_of(fit.method, chain).plain_moments(*moments) if fit else moments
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
        method=reduction.name,
        fitted=reduction.fitted,
        _note=_caution(tally, plain_mean, plain_variance),
        _sampler=sampler,
        _plain=chain.plain_sampler(run, stream) if fit else None,
    )


def _caution(tally: Tally, plain_mean: np.ndarray, plain_variance: np.ndarray) -> str:
    """Signs of tails too heavy for the sample. Paths over kurtosis is about how many paths carry the variance."""
    n = len(plain_mean)
    mean, variance, rounding = tally.mean[:n], tally.variance[:n], (_ROUNDING * tally.mean[:n]) ** 2
    if tally.paths < CHUNK:
        return ""
    if ((mean - plain_mean) ** 2 > _FAR_OFF**2 * (variance + plain_variance) / tally.paths + rounding).any():
        return "The plain mean of these paths is far off: rare paths matter, so the error bar may be too small."
    if ((variance > rounding) & (tally.kurtosis[:n] > tally.paths / _FEW_CARRIERS)).any():
        return "A few paths carry most of the variance, so the error bar may be too small."
    return ""


def _sample(job: Job, goal: Goal, outputs: int, advice: str) -> Tally:
    wanted = goal.paths if goal.stderr is None else min(_FIRST_PATHS, goal.paths)
    while True:
        tally = job.sample(wanted)
        tally.check("paths", advice)
        wanted = tally.paths
        if goal.stderr is None or wanted >= goal.paths:
            return tally
        needed = tally.variance[:outputs].max() / goal.stderr / goal.stderr
        if not tally.variance.any() and wanted < _SEARCHED_PATHS:
            needed = math.inf
        if needed <= wanted:
            return tally
        wanted = whole_chunks(min(SPARE * needed, _LONGEST_LEAP * wanted), goal.paths)
