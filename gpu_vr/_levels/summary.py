"""What a run over levels came to, whether they were coupled in pairs or nested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr._levels.choices import Choice
from gpu_vr._levels.climb import Outcome
from gpu_vr._levels.coupled import Ladder
from gpu_vr._results.estimate import as_result
from gpu_vr._results.levels import Level, describe_level
from gpu_vr._sampling.variance_reduction import Reduction
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Run
from gpu_vr.kernels.interface import SCRAMBLES


@dataclass(frozen=True, kw_only=True)
class Summary:
    value: np.ndarray
    variance: np.ndarray  # of the value
    plain_variance: np.ndarray  # of one path on the finest grid
    bias: float
    failure: str  # why the error was not reached, or nothing
    levels: tuple[Level, ...]
    reduction: Reduction
    sampler: str
    cost: float  # in plain steps
    finest: Sampler  # for plots
    scrambles: int = SCRAMBLES
    order: int = 0
    is_exact: bool = False

    def fields(self, run: Run, shape: tuple[int, ...]) -> dict[str, Any]:
        """Those of an ``Estimate``."""
        paths = sum(level.paths for level in self.levels)
        return {
            "value": as_result(self.value, shape),
            "stderr": as_result(np.sqrt(self.variance), shape),
            "variance": as_result(self.variance * paths, shape),
            "plain_variance": as_result(self.plain_variance, shape),
            "paths": paths,
            "seed": run.seed,
            "device": run.device_name,
            "seconds": run.seconds,
            "converged": not self.failure,
            "method": self.reduction.name,
            "fitted": self.reduction.fitted,
            "steps": self.levels[-1].steps,
            "sampler": self.sampler,
            "_scrambles": self.scrambles,
            "bias": self.bias,
            "rmse": as_result(np.hypot(np.sqrt(self.variance), self.bias), shape),
        }


def of_climb(ladder: Ladder, outcome: Outcome) -> Summary:
    start, jobs, variance, bias, failure = outcome
    samples, n, unit = [job.moments for job in jobs], ladder.outputs, ladder.chain(0).plain().step_cost
    levels = tuple(
        describe_level(ladder.steps(start.level + k), job.recipe.cost / unit, ladder.problem.shape, samples[: k + 1])
        for k, job in enumerate(jobs)
    )
    return Summary(
        value=np.sum([moments.mean[:n] for moments in samples], axis=0),
        variance=variance,
        plain_variance=samples[-1].variance[-n:],
        bias=bias,
        failure=failure,
        levels=levels,
        reduction=start.reduction,
        sampler="random",
        cost=start.training / unit + sum(level.paths * level.cost for level in levels),
        finest=ladder.chain(start.level + len(jobs) - 1).plain_sampler(ladder.run, 0),
    )


def of_refinement(choice: Choice) -> Summary:
    refinement, nest = choice.refinement, choice.refinement.nest
    reading, shape, n = refinement.reading(), nest.chain(0).shape, refinement.outputs
    value, variance = refinement.estimate(reading.order)
    finest = nest.level(refinement.top)
    unit = finest.sampler.program.step_cost
    levels = tuple(
        Level(
            steps=level.chain.steps,
            paths=term.paths,
            mean=as_result(term.mean, shape),
            variance=as_result(term.variance * term.paths, shape),
            cost=level.cost / unit,
            kurtosis=as_result(level.moments.kurtosis[:n], shape),
            consistency=0.0,
        )
        for level, term, _ in refinement.terms(reading.order)
    )
    return Summary(
        value=value,
        variance=variance,
        plain_variance=finest.moments.variance[:n],
        bias=reading.bias,
        failure=refinement.failure(reading, variance),
        levels=levels,
        # No other call has the conditioned problem's state, so its fit would suit none.
        reduction=choice.reduction._replace(fit=None) if nest.problem.martingales else choice.reduction,
        sampler="sobol" if nest.is_sobol else "random",
        cost=nest.spent / unit,
        finest=finest.sampler,
        scrambles=nest.points.scrambles,
        order=reading.order,
        is_exact=refinement.is_exact,
    )
