"""What a run over levels aims for, and the rules that its controller follows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._levels.bias import BIAS_LEVELS, SLOWEST_RATE, Corrections
from gpu_vr._levels.tolerance import Tolerance

DEFAULT_MAX_STEPS = 1 << 16
FINE_STEPS = 1024  # a grid that shows what coarse ones miss, and on which a sound model no longer fails
_GAINED_RATE = 0.7  # at most, by extrapolation; in theory it is 1


class Target(NamedTuple):
    """The root-mean-square error to reach, and the user's caps on each level and on the time."""

    tolerance: Tolerance
    max_steps: int
    max_paths: int
    max_seconds: float

    @classmethod
    def of(cls, tolerance: Tolerance, max_steps: object, max_paths: object, max_seconds: object) -> "Target":
        """Check a user's arguments."""
        return cls(
            tolerance,
            _checks.step_count("max_steps", max_steps),
            _checks.count("max_paths", max_paths),
            math.inf if max_seconds in (None, math.inf) else _checks.positive("max_seconds", max_seconds),
        )

    def for_shape(self, shape: tuple[int, ...]) -> "Target":
        """With the tolerances in the order of the outputs of a result of that shape."""
        return self._replace(tolerance=self.tolerance.flat(shape))


@dataclass(frozen=True, kw_only=True)
class Settings:
    bias_share: float  # of the error, at most
    samples_get_the_rest: bool  # whether sampling may also take what the bias leaves of that share
    # A bias is taken to fall as a power of the step: the first if the corrections show none, and at most the second.
    usual_rate: float
    fastest_rate: float
    wavering_rate: float = 1  # at most, if the corrections are not seen to keep their sign
    extrapolates: bool  # by Richardson's rule, once an order has been seen
    fewest_corrections: int  # in the estimate. With 0, the finest level's own value may be all of it.
    resolves_bias: bool  # whether corrections that are lost in noise get more paths before a level is added
    cheap_run: float = 0  # the modelled cost up to which it aims for half the error, as a margin
    looks_ahead: bool = True  # at far finer grids, before it stops
    smooths: bool = False  # whether a long run on Sobol points tries integrands that are smoother than the payoff

    def rate_limit(self, has_order_2: bool) -> float:
        """The fastest that a bias is taken to fall."""
        return 2 if has_order_2 and self.extrapolates else self.fastest_rate

    def plain_bias(self, corrections: Corrections, has_order_2: bool) -> Any:
        """What the levels leave without extrapolation."""
        fastest = np.where(corrections.keeps_its_sign(), self.rate_limit(has_order_2), self.wavering_rate)
        return corrections.bias(self.usual_rate, fastest)

    def judged_bias(
        self, corrections: Corrections, has_order_2: bool, orders: Sequence[int], allowed: float
    ) -> tuple[Any, Any]:
        """The least bias that the levels leave, and which of the ``orders`` of extrapolation that takes, or 0."""
        size = self.plain_bias(corrections, has_order_2)
        is_worthwhile = size > allowed / 2  # extrapolation adds variance
        seen = np.where(is_worthwhile, corrections.order(orders if np.any(is_worthwhile) else ()), 0)
        taken = np.zeros_like(seen)
        for order in orders:
            if (seen == order).any():
                left = corrections.extrapolated(order).bias(usual=(order + 1) / 2, fastest=order + _GAINED_RATE)
                taken = np.where((seen == order) & (left < size), order, taken)
                size = np.where(taken == order, left, size)
        return size, taken


# Giles, "Multilevel Monte Carlo methods": a quarter of the squared error goes to the bias.
GILES = Settings(
    bias_share=0.5,
    samples_get_the_rest=False,
    usual_rate=SLOWEST_RATE,
    fastest_rate=1.0,
    extrapolates=False,
    fewest_corrections=BIAS_LEVELS,
    resolves_bias=False,
)

# For `rmse=`. Its steps have weak order 1 or better, and a Sobol point is cheap beside a further level.
FASTEST = Settings(
    bias_share=0.6,
    samples_get_the_rest=True,
    usual_rate=1.0,
    fastest_rate=1.5,
    extrapolates=True,
    fewest_corrections=0,
    resolves_bias=True,
    cheap_run=5e6,  # about what it costs to set a call up
    smooths=True,
)
