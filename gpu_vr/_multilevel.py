"""Giles's adaptive multilevel algorithm, with Belomestny and Nagapetyan's control variate on the first level."""

import math
import os
import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain import Problem
from gpu_vr._estimate import Estimate, as_result
from gpu_vr._expectation import check_method, describe_method, whole_chunks
from gpu_vr._levels import MultilevelEstimate, coupled, decay_rate, describe_level
from gpu_vr._methods.auto import Budget, choose
from gpu_vr._methods.method import Fitted, Method
from gpu_vr._methods.training import FAILED_PATHS, train, training_cost
from gpu_vr._schemes import Scheme
from gpu_vr._sde import SDE
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Job, Purpose, Run
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

_BIAS_SHARE = 0.25  # of the mean squared error
_PILOT_PATHS = 4 * CHUNK
_SEARCHED_PATHS = 1 << 20  # on each level, before believing that a payoff never varies
_FEWEST_LEVELS = 4


class _Start(NamedTuple):
    steps: int
    fitted: Fitted | None
    name: str


class _Ladder:
    """The levels of one problem, by their step counts."""

    def __init__(
        self, run: Run, problem: Problem, antithetic: bool, rmse: float, max_steps: int, max_paths: int
    ) -> None:
        self.run, self.antithetic, self.max_steps, self.max_paths = run, antithetic, max_steps, max_paths
        self.chain, self.outputs = cache(problem.chain), len(problem.payoff)
        self.rmse, self.variance_goal = rmse, (1 - _BIAS_SHARE) * rmse * rmse
        self.training = 0.0  # the modelled cost of all of it, also on the levels that were passed over

    def first(self, start: _Start, purpose: Purpose) -> Job:
        run, chain, stream = self.run, self.chain(start.steps), purpose.stream()
        plain = Sampler(chain.plain(), run.dtype, run.seed, stream)
        return Job(run, start.fitted._sampler(run, chain, stream) if start.fitted else plain)

    def correction(self, steps: int, purpose: Purpose) -> Job:
        program = coupled(self.chain(steps), self.chain(steps // 2), self.antithetic)
        return Job(self.run, Sampler(program, self.run.dtype, self.run.seed, purpose.stream(steps)))

    def variance(self, job: Job, paths: int, steps: int) -> float:
        tally = job.sample(min(paths, self.max_paths), f"level of {steps} steps")
        tally.check(
            f"paths on the level of {steps} steps", f"{FAILED_PATHS} min_steps skips levels that are too coarse."
        )
        return float(tally.variance[: self.outputs].max())

    def best_start(self, steps: int, method: Method | str) -> _Start:
        """Train on finer and finer first levels, for as long as that lowers the modelled cost of the whole run."""

        def effort(job: Job, steps: int) -> float:
            """The square root of variance times cost. The run costs the square of their sum over the goal."""
            return math.sqrt(self.variance(job, _PILOT_PATHS, steps) * job.recipe.cost)

        @cache
        def correction_effort(steps: int) -> float:
            return effort(self.correction(steps, Purpose.LEVEL_PILOT), steps) if steps <= self.max_steps else 0.0

        best, least, misses = None, math.inf, 0
        while True:
            chain = self.chain(steps)
            if isinstance(method, str):
                start = _Start(steps, *choose(self.run, chain, Budget(self.max_paths, math.sqrt(self.variance_goal))))
            else:
                fitted = train(self.run, chain, method)
                start = _Start(steps, fitted, fitted._name)
            spent = training_cost(start.fitted._method, chain, start.fitted._features) if start.fitted else 0.0
            self.training += spent
            above = sum(correction_effort(steps << n) for n in range(1, 6 if steps < 16 else _FEWEST_LEVELS + 1))
            cost = (effort(self.first(start, Purpose.LEVEL_PILOT), steps) + above) ** 2 / self.variance_goal
            if best is None or cost < least:
                best, least, misses = start, cost, 0
            else:
                misses += steps >= 8  # on coarser grids the costs are erratic
            steps *= 2
            # The next training costs twice the last, and could at best save about half of the run.
            if misses == 2 or 2 * spent > least / 2 or steps << 2 > self.max_steps:
                return best

    def bias(self, tallies: list[Tally]) -> float:
        """What the missing levels add up to. The last level's mean can be small by chance, so two more have a say."""
        means = [float(np.abs(tally.mean[: self.outputs]).max()) for tally in tallies[1:]]
        if not means:
            return math.inf
        ratio = 2 ** np.nan_to_num(np.clip(decay_rate(means), 0.5, 1), nan=1)
        return float(max(mean / ratio**n for n, mean in enumerate(means[:-4:-1])) / (ratio - 1))

    def _fill(self, jobs: dict[int, Job]) -> None:
        """Share out paths so that the variance goal is met at the least cost, or until the levels reach their cap."""
        costs = np.array([job.recipe.cost for job in jobs.values()])
        wanted = [job.tally.paths or (_PILOT_PATHS if steps <= 256 else CHUNK) for steps, job in jobs.items()]
        while True:
            variances = np.array([self.variance(jobs[steps], n, steps) for steps, n in zip(jobs, wanted, strict=True)])
            for k in range(2, len(jobs)):  # with a jump in the payoff, a fine level's few paths can all agree by chance
                variances[k] = max(variances[k], variances[k - 1] / 8)
            needed = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / self.variance_goal
            if not variances.any():
                needed[:] = _SEARCHED_PATHS
            have = [job.tally.paths for job in jobs.values()]
            pairs = zip(needed, have, strict=True)
            wanted = [whole_chunks(min(1.02 * n, 64 * k), self.max_paths) if n > k else k for n, k in pairs]
            if wanted == have:
                return

    def climb(self, start: _Start) -> list[Job]:
        """Add levels until the bias is small enough, or until ``max_steps``."""
        jobs, steps = {start.steps: self.first(start, Purpose.LEVEL)}, 2 * start.steps
        while True:
            if len(jobs) >= _FEWEST_LEVELS or steps > self.max_steps:
                self._fill(jobs)
                bias = self.bias([job.tally for job in jobs.values()])
                if bias <= math.sqrt(_BIAS_SHARE) * self.rmse or steps > self.max_steps:
                    return list(jobs.values())
            jobs[steps] = self.correction(steps, Purpose.LEVEL)
            steps *= 2


def multilevel(
    sde: SDE,
    payoff: Any,
    *,
    rmse: float,
    scheme: str | Scheme = "milstein",
    antithetic: bool | None = None,
    method: Method | Fitted | str | None = None,
    discount: Any = None,
    running: Any = None,
    min_steps: int = 1,
    max_steps: int = 1 << 16,
    max_paths: int = 10**11,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> MultilevelEstimate:
    """Estimate what ``expectation`` does, for the SDE itself, to a root-mean-square error, step bias included.

    Each level doubles the steps, from ``min_steps`` up to at most ``max_steps``, and takes at most ``max_paths`` paths.
    The scheme's noise must be normal. ``antithetic=None`` turns that coupling on where the noise does not commute.
    ``method`` puts a control variate on the first level, whose step count is then chosen to make the run cheapest.
    """
    rmse, checked = _checks.positive("rmse", rmse), check_method(method)
    min_steps, max_steps = _checks.step_count("min_steps", min_steps), _checks.step_count("max_steps", max_steps)
    if isinstance(checked, Fitted):
        min_steps = checked._fits["step count"]
    if max_steps < min_steps:
        raise ValueError(f"max_steps must be at least the first level's {min_steps} steps, not {max_steps}")
    max_paths, problem = _checks.count("max_paths", max_paths, 2), Problem(sde, scheme, payoff, discount, running)
    if problem.scheme.noise != "normal":
        raise ValueError(
            f"multilevel cannot couple {problem.scheme.noise} noise: two fine draws do not add up to a coarse "
            'one of the same law. Use "milstein", "euler" or a Scheme with noise="normal".'
        )
    antithetic = bool(problem.model.commutators) if antithetic is None else _checks.flag("antithetic", antithetic)

    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        ladder = _Ladder(run, problem, antithetic, rmse, max_steps, max_paths)
        chain = ladder.chain(min_steps)
        run.resume(
            checkpoint, lambda: (problem.identity(min_steps), rmse, antithetic, describe_method(run, chain, checked))
        )
        if isinstance(checked, Method | str):
            start = ladder.best_start(min_steps, checked)
        else:
            start = _Start(min_steps, checked, checked._name if checked else Estimate.method)
        jobs = ladder.climb(start)

    tallies, n, unit = [job.tally for job in jobs], ladder.outputs, chain.plain().step_cost
    levels = tuple(
        describe_level(start.steps << k, job.recipe.cost / unit, problem.shape, tallies[: k + 1])
        for k, job in enumerate(jobs)
    )
    error, bias = sum(tally.variance[:n] / tally.paths for tally in tallies), ladder.bias(tallies)
    reached, paths = math.sqrt(np.max(error) + bias * bias), sum(level.paths for level in levels)
    converged = reached <= rmse
    if not converged:
        cap = f"max_paths={max_paths:,}" if np.max(error) > ladder.variance_goal else f"max_steps={max_steps:,}"
        message = f"multilevel stopped at {cap} with an error of about {reached:.3g}, not {rmse:g}. Raise that cap."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return MultilevelEstimate(
        value=as_result(np.sum([tally.mean[:n] for tally in tallies], axis=0), problem.shape),
        stderr=as_result(np.sqrt(error), problem.shape),
        variance=as_result(np.multiply(error, paths), problem.shape),
        plain_variance=as_result(tallies[-1].variance[-n:], problem.shape),
        paths=paths,
        seed=run.seed,
        device=run.device_name,
        seconds=run.seconds,
        converged=converged,
        method=start.name,
        fitted=start.fitted,
        levels=levels,
        alpha=decay_rate([float(np.abs(level.mean).max()) for level in levels[1:]]),
        beta=decay_rate([float(np.max(level.variance)) for level in levels[1:]]),
        bias=bias,
        cost=ladder.training / unit + sum(level.paths * level.cost for level in levels),
        antithetic=antithetic,
    )
