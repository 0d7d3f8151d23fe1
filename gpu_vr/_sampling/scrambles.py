"""The variance of a mean over Sobol points: the spread of its scrambles, and what they may all have missed.

Where one dimension decides a payoff, one point of each scramble has all of the error: that at the payoff's jump, or
that in its tail. All scrambles may then agree by chance, so the variance allows for a path that differs.
"""

from functools import cached_property

import numpy as np

from gpu_vr._bases.smoothing import has_kinks
from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._sampling.sample_size import TOO_FEW, Described, effective_size
from gpu_vr._tracing.discontinuities import is_discontinuous, may_be_discontinuous
from gpu_vr._tracing.graph import TIME

# The mean's relative error from the rounding of the draws and the model's numbers. It is the same in every scramble.
MEAN_ROUNDING = {"float32": 2e-7, "float64": 1e-13}

_UNSEEN_AT_A_JUMP = 1.5  # paths; with these, a count of a few among the scrambles gets a 95% interval
_NEGLIGIBLE = 0.1  # of the variance: a smaller allowance is not worth finding out whether the payoff jumps

# A heavy tail may hide 2.5 + 1000 / (effective sample size) paths. Both were set so that 95% intervals cover.
HEAVY_KURTOSIS = 30
_UNSEEN_IN_A_TAIL = 2.5
_UNSEEN_TIMES_SAMPLE_SIZE = 1000


def spread(means: np.ndarray) -> np.ndarray:
    """The variance of the mean of the scrambles' means, which are along the first axis."""
    count = len(means)
    centred = means - means.sum(axis=0) / count
    return (centred * centred).sum(axis=0) / (count * (count - 1))


def squared_outlier(moments: Described, outputs: int) -> np.ndarray:
    """The square of the values that carry the variance. For a payoff of two values it is that of their gap."""
    return np.fmax(moments.variance[:outputs] * (moments.kurtosis[:outputs] + 3), 0)


def unseen_tail(moments: Described, outputs: int) -> np.ndarray:
    """What a tail beyond the farthest point may add to the variance of the mean."""
    is_heavy = moments.kurtosis[:outputs] > HEAVY_KURTOSIS
    if not is_heavy.any():
        return np.zeros(outputs)
    sample_size = np.maximum(effective_size(moments, slice(outputs)), TOO_FEW)
    unseen_paths = _UNSEEN_IN_A_TAIL + _UNSEEN_TIMES_SAMPLE_SIZE / sample_size
    return np.where(is_heavy, unseen_paths * squared_outlier(moments, outputs) / moments.paths**2, 0)


def may_jump(chain: Chain) -> bool:
    """Whether, by their graphs, the chain's outputs may be discontinuous. A kink in the price is a jump in a Greek."""
    terms = chain.problem.terms
    paid = [*terms.payoff, *terms.memory.update, *terms.cashflow]
    return may_be_discontinuous(paid) or (chain.derivatives is not None and has_kinks(paid))


class ScrambleError:
    """For the outputs of one chain.

    A smoothed integrand may still have the payoff's jump on a sliver of its paths. ``least_squared_jump`` is for that,
    and ``least_error`` for what its closed forms lose by rounding.
    """

    def __init__(
        self,
        chain: Chain,
        rounding: float,
        least_squared_jump: np.ndarray | float = 0.0,
        least_error: np.ndarray | float = 0.0,
    ) -> None:
        self.least_error = least_error
        self.chain = chain
        self.least_squared_jump = least_squared_jump
        self.rounding = rounding  # of the mean, relative

    @cached_property
    def _jumps(self) -> bool:
        """A comparison in a payoff of the model's state alone is tried on rough points, as it may be a mere kink."""
        chain = self.chain
        if not may_jump(chain):
            return False
        if chain.derivatives or chain.problem.terms.memory.entries:
            return True
        return is_discontinuous(chain.payoff, scales_of(chain).points, {TIME: chain.grid.T})

    def with_unseen_jump(self, variance: np.ndarray, squared_jump: np.ndarray, paths: int) -> np.ndarray:
        """``variance`` is that of the mean of so many paths."""
        unseen = _UNSEEN_AT_A_JUMP * np.maximum(squared_jump, self.least_squared_jump) / paths / paths
        if (unseen > _NEGLIGIBLE * variance).any() and self._jumps:
            return variance + unseen
        return variance

    def variance(self, moments: Described, seen: np.ndarray, is_random: np.ndarray | bool = False) -> np.ndarray:
        """Of the mean of each of the first columns, if the scrambles' spread has been ``seen`` for these.

        ``is_random`` flags those that are known to be, even if all of these paths agree.
        """
        outputs = len(seen)
        outlier = squared_outlier(moments, outputs)
        variance = np.maximum(self.with_unseen_jump(seen, outlier, moments.paths), unseen_tail(moments, outputs))
        rounding = np.where(is_random | (outlier > 0), self.rounding * np.abs(moments.mean[:outputs]), 0)
        return variance + (rounding + self.least_error) ** 2
