"""What the finest levels' corrections say of the bias that is left."""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._results.levels import decay_rate

BIAS_LEVELS = 3  # the last level's mean can be small by chance, so two more have a say
CLEAR, _LIKELY, _SHOWING, _VERY_CLEAR = 3, 1.5, 2, 5  # standard errors
_SLOWEST_RATE, _SLOWEST_CLEAR_RATE = 0.5, 0.25  # that the bias is extrapolated at
_SPEAKING_LEVELS = 2
_ORDERS = (1, 2)
_ORDER_TOLERANCES = (0.4, 0.25)  # of a correction, on the last level but one and on the last


class Corrections(NamedTuple):
    """Their means and standard errors, as (level, output), from coarse to fine."""

    means: np.ndarray
    errors: np.ndarray

    def sizes(self, margin: float = 0) -> np.ndarray:
        """Each level's largest mean, with ``margin`` standard errors added."""
        return (np.abs(self.means) + margin * self.errors).max(axis=1, initial=0)

    def clear_rate(self) -> float:
        """The rate at which the means halve, from those that stand clear of their noise.

        Means are small where their sign changes, which would make the fall seem slow. So it counts from the last rise
        that a clear mean follows. Where two later means are lost in their noise, it is at least as fast as that shows.
        """
        sizes, lows, highs = self.sizes(), self.sizes(-_LIKELY), self.sizes(_LIKELY)
        clear = np.flatnonzero(self.sizes(-CLEAR) > 0).tolist()
        since = max((level for level in clear[:-1] if level and lows[level] > highs[level - 1]), default=0)
        rate = decay_rate([sizes[level] if level in clear else 0.0 for level in range(since, len(sizes))])
        later = self.sizes(1)[clear[-1] + 1 :][:_SPEAKING_LEVELS] if clear else highs[:0]
        if len(later) < _SPEAKING_LEVELS or not later.all():
            return rate
        return float(np.fmax(rate, min(math.log2(sizes[clear[-1]] / high) / (n + 1) for n, high in enumerate(later))))

    def keeps_its_sign(self) -> bool:
        """Whether the last two clear means of the largest output have one sign."""
        output = np.abs(self.means[-BIAS_LEVELS:]).max(axis=0, initial=0).argmax()
        means = self.means[:, output][np.abs(self.means[:, output]) > CLEAR * self.errors[:, output]]
        return len(means) > 1 and bool(means[-1] * means[-2] > 0)

    def bias(self, usual: float = _SLOWEST_RATE, fastest: float = 1.0, levels: int = BIAS_LEVELS) -> float:
        """What the levels above would add, if the means went on falling as they do, or else at the ``usual`` rate.

        A mean that is lost in its noise is predicted from the level below, as far as its error bar allows. Taking it as
        it is would add levels until three in a row were small by luck.
        """
        if not len(self.means):
            return math.inf
        sizes, is_clear, rate = self.sizes().tolist(), self.sizes(-CLEAR) > 0, self.clear_rate()
        slowest = _SLOWEST_CLEAR_RATE if is_clear[-levels:].all() else _SLOWEST_RATE
        together = Corrections(self.means[-levels:].sum(axis=0)[None], np.hypot.reduce(self.errors[-levels:])[None])
        if not (is_clear[-levels:].any() or together.sizes(-_SHOWING).any()):  # a slow fall would still show
            slowest = usual
        ratio = 2 ** min(max(usual if math.isnan(rate) else rate, slowest), fastest)
        lows, highs = self.sizes(-_LIKELY), self.sizes(_LIKELY)
        for n in np.flatnonzero(~is_clear[1:]) + 1:
            sizes[n] = min(max(sizes[n - 1] / ratio, lows[n]), highs[n])
        return float(max(size / ratio**n for n, size in enumerate(sizes[::-1][:levels])) / (ratio - 1))

    def order(self) -> int:
        """The whole order at which the last three means are seen to fall, or 0. The largest output decides."""
        if len(self.means) < BIAS_LEVELS:
            return 0
        output = np.abs(self.means[-2]).argmax()
        means, errors = self.means[-BIAS_LEVELS:, output], self.errors[-BIAS_LEVELS:, output]
        if (np.abs(means[:-1]) <= _VERY_CLEAR * errors[:-1]).any():
            return 0
        for order in _ORDERS:
            expected = means[:-1] / 2**order
            if (np.abs(means[1:] - expected) <= _ORDER_TOLERANCES * np.abs(expected) + errors[1:]).all():
                return order
        return 0

    def extrapolated(self, order: int) -> "Corrections":
        """Those between the levels' Richardson extrapolations."""
        means, errors, factor = self.means, self.errors, 2**order
        return Corrections(
            (factor * means[1:] - means[:-1]) / (factor - 1), np.hypot(factor * errors[1:], errors[:-1]) / (factor - 1)
        )
