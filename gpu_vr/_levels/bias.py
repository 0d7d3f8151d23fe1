"""What the finest levels' corrections say of the bias that is left.

If each correction is 2^rate times smaller than the one before, all those still to come add up to the last one over
2^rate − 1. That is Giles's estimate. Most of this file guards it against means that are lost in their noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr._results.levels import decay_rate

BIAS_LEVELS = 3  # the last level's mean can be small by chance, so two more have a say

# In standard errors.
_LIKELY = 1.5  # the range in which a mean probably lies
_SHOWING = 2  # a sum of means that hints at a bias
CLEAR = 3  # a mean that is not noise
_VERY_CLEAR = 5  # a mean that is exact enough to show an order

SLOWEST_RATE = 0.5  # that a bias is taken to fall at, as Giles does; a barrier watched on the grid has it
_SLOWEST_CLEAR_RATE = 0.25  # unless clear means show a slower one
_ORDER_TOLERANCES = (0.4, 0.25)  # of a correction, on the last level but one and on the last


class Corrections(NamedTuple):
    """Their means and standard errors, as (level, output), from coarse to fine."""

    means: np.ndarray
    errors: np.ndarray

    def sizes(self, margin: float = 0) -> np.ndarray:
        """Each level's largest mean, with ``margin`` standard errors added. None is below zero."""
        return (np.abs(self.means) + margin * self.errors).max(axis=1, initial=0)

    def are_clear(self) -> np.ndarray:
        """Flags for the levels on which a mean stands clear of its noise."""
        return self.sizes(-CLEAR) > 0

    def of_output(self, output: int) -> "Corrections":
        return Corrections(self.means[:, [output]], self.errors[:, [output]])

    def clear_rate(self) -> float:
        """The rate at which the clear means halve, or NaN if there are too few."""
        sizes = self.sizes()
        clear = np.flatnonzero(self.are_clear()).tolist()
        if not clear:
            return math.nan

        # Means are small where their sign changes, which would make the fall seem slow. So it counts from the last rise
        # that a clear mean follows.
        lows = self.sizes(-_LIKELY)
        highs = self.sizes(_LIKELY)
        last_rise = max((level for level in clear[:-1] if level > 0 and lows[level] > highs[level - 1]), default=0)
        rate = decay_rate([sizes[level] if level in clear else 0.0 for level in range(last_rise, len(sizes))])

        # If the next two means are lost in their noise, the fall is at least as fast as that shows.
        next_two = self.sizes(1)[clear[-1] + 1 :][:2]
        if len(next_two) < 2 or not next_two.all():
            return rate
        at_least = min(math.log2(sizes[clear[-1]] / size) / (n + 1) for n, size in enumerate(next_two))
        return float(np.fmax(rate, at_least))

    def keeps_its_sign(self) -> bool:
        """Whether the last two clear means of the largest output have one sign."""
        output = np.abs(self.means[-BIAS_LEVELS:]).max(axis=0, initial=0).argmax()
        means = self.means[:, output]
        clear_means = means[np.abs(means) > CLEAR * self.errors[:, output]]
        return len(clear_means) > 1 and bool(clear_means[-1] * clear_means[-2] > 0)

    def _slowest_rate(self, usual: float) -> float:
        """The slowest fall that the last levels leave room for."""
        are_clear = self.are_clear()[-BIAS_LEVELS:]
        if are_clear.all():
            return _SLOWEST_CLEAR_RATE
        # A slow fall would show in the sum of the means, if not in any one of them.
        summed = self.means[-BIAS_LEVELS:].sum(axis=0)
        sum_shows = (np.abs(summed) > _SHOWING * np.hypot.reduce(self.errors[-BIAS_LEVELS:])).any()
        return SLOWEST_RATE if are_clear.any() or sum_shows else usual

    def bias(self, usual: float = SLOWEST_RATE, fastest: float = 1.0) -> float:
        """What the levels above would add, if the means went on falling as they do, or else at the ``usual`` rate."""
        if not len(self.means):
            return math.inf
        rate = self.clear_rate()
        if math.isnan(rate):
            rate = usual
        ratio = 2 ** min(max(rate, self._slowest_rate(usual)), fastest)

        # A mean that is lost in its noise is predicted from the level below, as far as its error bar allows. Taking it
        # as it is would add levels until three in a row were small by luck.
        sizes = self.sizes().tolist()
        lows = self.sizes(-_LIKELY)
        highs = self.sizes(_LIKELY)
        for level, is_clear in enumerate(self.are_clear()):
            if level > 0 and not is_clear:
                sizes[level] = min(max(sizes[level - 1] / ratio, lows[level]), highs[level])
        last_by_each = [size / ratio**n for n, size in enumerate(reversed(sizes[-BIAS_LEVELS:]))]
        return float(max(last_by_each) / (ratio - 1))

    def least_bias(self, fastest: float) -> float:
        """What ``bias`` will give at least, however many paths the levels get."""
        ratio = 2**fastest
        sizes = self.sizes(-CLEAR)[-BIAS_LEVELS:]
        return float(max(sizes[::-1] / ratio ** np.arange(len(sizes)), default=0) / (ratio - 1))

    def _last_of_largest_output(self) -> tuple[np.ndarray, np.ndarray]:
        output = np.abs(self.means[-2]).argmax()
        return self.means[-BIAS_LEVELS:, output], self.errors[-BIAS_LEVELS:, output]

    def _falls_at(self, order: int, margin: float) -> bool:
        """Whether the last three means do, within a tolerance and so many standard errors."""
        means, errors = self._last_of_largest_output()
        expected = means[:-1] / 2**order
        return bool((np.abs(means[1:] - expected) <= _ORDER_TOLERANCES * np.abs(expected) + margin * errors[1:]).all())

    def may_show_an_order(self, orders: Sequence[int]) -> bool:
        """With more paths."""
        return len(self.means) >= BIAS_LEVELS and any(self._falls_at(order, margin=CLEAR) for order in orders)

    def order(self, orders: Sequence[int] = (1, 2)) -> int:
        """The one of the ``orders`` at which the last three means are seen to fall, or 0.

        The largest output decides.
        """
        if len(self.means) < BIAS_LEVELS:
            return 0
        means, errors = self._last_of_largest_output()
        if (np.abs(means[:-1]) <= _VERY_CLEAR * errors[:-1]).any():
            return 0
        return next((order for order in orders if self._falls_at(order, margin=1)), 0)

    def extrapolated(self, order: int) -> "Corrections":
        """The corrections between the levels' Richardson extrapolations. At order 0 these are the same ones."""
        if order == 0:
            return self
        factor = 2**order
        means = (factor * self.means[1:] - self.means[:-1]) / (factor - 1)
        errors = np.hypot(factor * self.errors[1:], self.errors[:-1]) / (factor - 1)
        return Corrections(means, errors)
