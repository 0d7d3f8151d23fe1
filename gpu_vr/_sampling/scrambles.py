"""The variance of a mean over Sobol points: the spread of its scrambles, and what they may all have missed."""

import math
from functools import cached_property

import numpy as np

from gpu_vr._bases.smoothing import has_kinks
from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.scales import reach_of
from gpu_vr._sampling.sample_size import FEW_CARRIERS, carriers
from gpu_vr._tracing.discontinuities import is_discontinuous, may_be_discontinuous
from gpu_vr._tracing.graph import TIME
from gpu_vr.host.moments import SampleMoments
from gpu_vr.kernels.interface import CHUNK

_UNSEEN_FLIPS = 1.5  # paths; with these, a count of a few among the scrambles gets a 95% interval
HEAVY_KURTOSIS = 30
# A heavy tail may hide this many squared steps, and more the fewer paths carry its variance.
_UNSEEN_IN_A_TAIL, _UNSEEN_TIMES_CARRIERS = 2.5, 1000
_NEGLIGIBLE = 0.1  # of the variance
# Of the mean, for the rounding of the draws and the model's numbers. It is the same in every scramble.
ROUNDING = {"float32": 2e-7, "float64": 1e-13}


def doubled(paths: float, cap: int) -> int:
    """Sobol points are evenest in powers of two. The least that holds ``paths``, or the cap."""
    return cap if paths >= cap else min(cap, max(CHUNK, 1 << math.ceil(math.log2(max(paths, 1)))))


def spread(means: np.ndarray) -> np.ndarray:
    """The variance of the mean of the scrambles' means, which are the first axis."""
    centred = means - means.sum(axis=0) / len(means)
    return (centred * centred).sum(axis=0) / (len(means) * (len(means) - 1))


def squared_step(moments: SampleMoments, outputs: int) -> np.ndarray:
    """The square of the values that carry the variance. For a payoff of two values it is that of their gap."""
    return np.nan_to_num(moments.variance[:outputs] * (moments.kurtosis[:outputs] + 3))


def unseen_tail(moments: SampleMoments, outputs: int) -> np.ndarray:
    """What a tail beyond the farthest point may add to the variance of the mean."""
    if not (is_heavy := moments.kurtosis[:outputs] > HEAVY_KURTOSIS).any():
        return np.zeros(outputs)
    steps = _UNSEEN_IN_A_TAIL + _UNSEEN_TIMES_CARRIERS / np.maximum(carriers(moments, slice(outputs)), FEW_CARRIERS)
    return is_heavy * steps * squared_step(moments, outputs) / moments.paths**2


class Scrambles:
    """Where one dimension decides a payoff, one point of each scramble has all of the error: that at the payoff's step,
    or that in its tail. All scrambles may then agree by chance, so the variance allows for a path that differs."""

    def __init__(self, chain: Chain, dtype: str) -> None:
        self.chain, self.rounding = chain, ROUNDING[dtype]

    @cached_property
    def may_step(self) -> bool:
        terms = self.chain.problem.terms
        roots = [*self.chain.base.payoff, *terms.update, *terms.cashflow]
        return may_be_discontinuous(roots) or bool(self.chain.plain_chain and has_kinks(roots))

    @cached_property
    def has_steps(self) -> bool:
        """A comparison in a payoff of the model's state alone is tried, as it may only be a kink."""
        chain = self.chain
        if not self.may_step or chain.plain_chain or len(chain.x) > chain.problem.model.dimension:
            return self.may_step
        return is_discontinuous(chain.payoff, reach_of(chain).points, {TIME: chain.grid.T})

    def with_unseen(self, variance: np.ndarray, step: np.ndarray, paths: int) -> np.ndarray:
        """``variance`` is the spread at ``paths`` paths, and ``step`` the squared step."""
        unseen = _UNSEEN_FLIPS * step / paths / paths
        return variance + unseen if (unseen > _NEGLIGIBLE * variance).any() and self.has_steps else variance

    def variance(self, moments: SampleMoments, seen: np.ndarray | None = None) -> np.ndarray:
        """Of the mean of each of the chain's outputs. ``seen`` stands in for the scrambles' own spread."""
        n = self.chain.outputs
        step, seen = squared_step(moments, n), spread(moments.scramble_means[:, :n]) if seen is None else seen
        tail = unseen_tail(moments, n)
        rounded = (self.rounding * moments.mean[:n]) ** 2 * (step > 0)
        return np.maximum(self.with_unseen(seen, step, moments.paths), tail) + rounded
