"""What a run over levels came to, for a result to be made from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._levels.nested import NestedLevels
from gpu_vr._levels.restarts import Outcome
from gpu_vr._results.estimate import as_result
from gpu_vr._results.levels import Level
from gpu_vr._sampling.variance_reduction import VarianceReduction
from gpu_vr.host.run import Run
from gpu_vr.kernels.interface import SCRAMBLES


@dataclass(frozen=True, kw_only=True)
class Summary:
    value: np.ndarray
    variance: np.ndarray  # of the value
    plain_variance: np.ndarray  # of one path on the finest grid
    shape: tuple[int, ...]
    bias: float
    order: int  # of the extrapolation, or 0
    failure: str  # why the error was not reached, or nothing
    levels: tuple[Level, ...]
    reduction: VarianceReduction
    sampler: str
    smoothing: str
    scrambles: int
    cost: float  # in plain steps

    @classmethod
    def of(cls, outcome: Outcome) -> "Summary":
        controller, reduction = outcome
        levels = controller.levels
        bias = controller.bias_of_estimate()
        value, variance = controller.estimate(bias.order)
        terms = controller.terms()
        if levels.survey.problem.unconditioned:  # no other call has this problem's state, so its fit would suit none
            reduction = reduction._replace(fit=None)
        return cls(
            value=value,
            variance=variance,
            plain_variance=levels.plain_variance(terms[-1]),
            shape=levels.chain(0).shape,
            bias=bias.size,
            order=bias.order,
            failure=controller.failure(bias, variance),
            levels=levels.statistics(terms),
            reduction=reduction,
            sampler=levels.sampler_name,
            smoothing=levels.smoothing,
            scrambles=levels.scrambles if isinstance(levels, NestedLevels) else SCRAMBLES,
            cost=levels.work(terms),
        )

    def warn_if_missed(self, solver: str, rmse: float) -> None:
        if self.failure:
            reached = math.sqrt(self.variance.max() + self.bias**2)
            _checks.warn(
                f"{solver} cannot vouch for an error of {rmse:g}, and estimates {reached:.3g}: {self.failure}."
            )

    def fields(self, run: Run) -> dict[str, Any]:
        """Those of an ``Estimate``."""
        paths = sum(level.paths for level in self.levels)
        return {
            "value": as_result(self.value, self.shape),
            "stderr": as_result(np.sqrt(self.variance), self.shape),
            "variance": as_result(self.variance * paths, self.shape),
            "plain_variance": as_result(self.plain_variance, self.shape),
            "paths": paths,
            "seed": run.seed,
            "device": run.device_name,
            "seconds": run.seconds,
            "converged": not self.failure,
            "method": self.reduction.name,
            "fitted": self.reduction.fitted,
            "steps": self.levels[-1].steps,
            "sampler": self.sampler,
            "bias": self.bias,
            "rmse": as_result(np.hypot(np.sqrt(self.variance), self.bias), self.shape),
            "_scrambles": self.scrambles,
        }
