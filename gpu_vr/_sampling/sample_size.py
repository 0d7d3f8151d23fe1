"""When a sample is large enough for its variance to be believed.

Two things can make it too small. The variance may rest on a few paths, which shows in the *effective sample size*,
paths / kurtosis. Or the sample may not have met a rare event that ``_diagnostics/rare_events.py`` has found.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gpu_vr._diagnostics.dormant_nodes import FOUND_SHARE, RareEvent
from gpu_vr._floats import ROUNDING, finite_or_zero

PATIENCE = 4e9  # the modelled work, a few seconds, that is spent on a doubt before giving up
_PATHS_TO_SEE_VARIATION = 1 << 22  # that are taken before believing that a payoff never varies

# Effective sample sizes.
TOO_FEW = 5  # a variance that rests on fewer paths may be off by orders of magnitude
ROUGHLY_ENOUGH = 10  # these give a variance to about a third
_SIGHTINGS = 30  # after so many, the sample's own variance speaks for an event. In an infinite one, fewer come by luck.
_FAR_TOO_SMALL = 1000  # a doubtful variance is harmless if so many times it would still meet the goal

# Rare events.
_UNSEEN_SHARE = 1 / 6  # of the error, for one path in an event: n paths miss a chance of 3/n only one time in 20
_NEGLIGIBLE_SHARE = 0.1  # of the error
_OUT_OF_REACH = 1e15  # paths, which no cap allows
_LARGEST_SIZE = 1e150  # whose square is finite

Errors = float | np.ndarray  # that the outputs may have: one for all, or one for each


class Described(Protocol):
    """The moments of a sample's columns. They may each have their own number of paths."""

    @property
    def paths(self) -> Any: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def variance(self) -> np.ndarray: ...
    @property
    def kurtosis(self) -> np.ndarray: ...


def effective_size(moments: Described, columns: slice) -> np.ndarray:
    """About how many paths carry each column's variance. A column that never varies has none."""
    return finite_or_zero(moments.paths / moments.kurtosis[columns])


def rests_on_few(moments: Described, outputs: int, few: int = TOO_FEW) -> np.ndarray:
    """Flags for the outputs that vary by more than rounding, and on fewer than so many paths."""
    varies = moments.variance[:outputs] > (ROUNDING * moments.mean[:outputs]) ** 2
    return varies & (effective_size(moments, slice(outputs)) < few)


def doubtful(moments: Described, outputs: int, error: Errors) -> np.ndarray:
    """Flags for the variances that rest on a few paths, and could decide if the error is met."""
    could_matter = _FAR_TOO_SMALL * moments.variance[:outputs] / moments.paths > error * error
    return could_matter & rests_on_few(moments, outputs, _SIGHTINGS)


def is_in_doubt(moments: Described, outputs: int, error: Errors) -> bool:
    return bool(doubtful(moments, outputs, error).any())


def paths_to_see_variation(moments: Described, outputs: int) -> int:
    """Those that are taken before believing that a payoff never varies, or 0 if it has."""
    return 0 if moments.variance[:outputs].any() else _PATHS_TO_SEE_VARIATION


def paths_to_believe(moments: Described, outputs: int, error: Errors) -> float:
    """About how many it will take until every variance rests on enough paths, or is too small to matter."""
    to_rest_on = _SIGHTINGS * finite_or_zero(moments.kurtosis[:outputs])
    return float(np.minimum(to_rest_on, _FAR_TOO_SMALL * moments.variance[:outputs] / (error * error)).max())


def paths_to_settle_doubts(
    moments: Described, outputs: int, error: Errors, path_cost: float, is_known_to_vary: bool = False
) -> int:
    """Twice the sample's paths while it has no variance or a doubtful one, as long as that is cheap. Otherwise 0."""
    never_varied = not is_known_to_vary and moments.paths < paths_to_see_variation(moments, outputs)
    if moments.paths * path_cost < PATIENCE and (never_varied or is_in_doubt(moments, outputs, error)):
        return 2 * moments.paths
    return 0


class RareEvents:
    """Those that could matter at a given error."""

    def __init__(self, events: Sequence[RareEvent], error: Errors) -> None:
        self.error = error
        self.events = [each for each in events if each.possible * self._weight(each) > _NEGLIGIBLE_SHARE]

    def _weight(self, event: RareEvent) -> float:
        """Its size over the error, for the output where that is largest."""
        return float((event.size / self.error).max())

    def _settled_at(self, event: RareEvent) -> float:
        """By this many paths it has been seen often, or is too rare to matter."""
        seen_often = _SIGHTINGS / event.likely if event.likely else math.inf
        return min(seen_often, self._weight(event) / _UNSEEN_SHARE)

    def paths_wanted(self, path_cost: float) -> float:
        """Enough to settle each. One that probably does not matter is sought only as long as that is cheap."""
        wanted = 0.0
        for event in self.events:
            probably_matters = event.likely * self._weight(event) > _UNSEEN_SHARE
            affordable = math.inf if probably_matters else PATIENCE / path_cost
            wanted = max(wanted, min(self._settled_at(event), affordable))
        return wanted

    def paths_to_average(self, rate: float) -> float:
        """About how many plain paths bring each one's own variance down to the error, if that falls at this rate."""
        masses = [(event.likely * self._weight(event), event.likely) for event in self.events if event.likely]
        return max((mass ** (2 / rate) / chance for mass, chance in masses if mass > 1), default=0)

    def unseen_variance(self, paths: int) -> np.ndarray | float:
        """What one more path in an event that has barely been seen would add to each output's sample variance."""
        sizes = [event.size for event in self.events if paths * event.likely < _SIGHTINGS]
        return np.minimum(np.max(sizes, axis=0), _LARGEST_SIZE) ** 2 / paths if sizes else 0.0

    @staticmethod
    def allowance(event: RareEvent, paths: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For outputs that have their own paths: what it adds to the mean's variance, and where it is unsettled."""
        counts = (event.possible * event.size > _NEGLIGIBLE_SHARE * errors) & (paths * event.likely < _SIGHTINGS)
        one_path = np.where(counts, np.minimum(event.size, _LARGEST_SIZE) / paths, 0)
        return one_path * one_path, one_path > _UNSEEN_SHARE * errors

    def doubt(self, paths: int) -> str:
        """Why so many paths cannot tell whether the error is met, or nothing if they can."""
        unsettled = [event for event in self.events if paths < self._settled_at(event)]
        if not unsettled:
            return ""
        size = max(event.size.max() for event in unsettled)
        cause = f"a rare event that is worth about {size:.2g} has barely been seen in {paths:,} paths"
        steering = 'give steps and stderr with method=MilsteinTretyakov(..., mode="importance")'
        if max(map(self._settled_at, unsettled)) > _OUT_OF_REACH:
            return f"{cause}, so a few paths carry the mean. Cap the largest values of the payoff, or {steering}"
        return f"{cause}. Raise max_paths, or {steering}"


def is_missed(events: Sequence[RareEvent], paths: int, stderr: np.ndarray) -> bool:
    """Whether an event that a fixed number of paths has barely seen probably outweighs their error bar."""
    for event in events:
        chance = event.likely or 1 / paths
        if paths * chance < TOO_FEW and (chance * event.size > stderr).any():
            return True
    return False


def missed_by_steering(events: Sequence[RareEvent], plain_squares: np.ndarray) -> list[RareEvent]:
    """Steered paths that have found an event show its part in the plain second moment. These are the others."""
    return [each for each in events if (plain_squares < FOUND_SHARE * each.likely * each.size**2).any()]
