"""When a sample has seen enough of its rare parts for its variance to be believed."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_vr._diagnostics.rare_events import Branch
from gpu_vr.host.moments import SampleMoments

PATIENCE = 4e9  # the modelled work, a few seconds, that is spent on a doubt before giving up
FEW_CARRIERS = 5  # paths; a variance that rests on fewer may be off by orders of magnitude
_BELIEVED_CARRIERS = 16  # to stop on; where the variance is infinite, fewer turn up by luck
_HARMLESS = 1000  # times such a variance, if that would still meet the goal
_ROUNDING = 1e-6  # of the mean, in float32

_SIGHTINGS = 30  # of a branch, after which the variance speaks for it
_UNSEEN_SHARE = 1 / 6  # of the error, for one path in the branch: n paths miss a chance of 3/n only one time in 20
_FOUND_SHARE = 0.01  # a branch's chance may be off by orders of magnitude
_NEGLIGIBLE_SHARE = 0.1  # of the error


def carriers(moments: SampleMoments, columns: slice) -> np.ndarray:
    """About how many paths carry each column's variance. A column that never varies has none."""
    return np.nan_to_num(moments.paths / moments.kurtosis[columns], posinf=0)


def rests_on_few(moments: SampleMoments, outputs: int, few: int = FEW_CARRIERS) -> np.ndarray:
    varies = moments.variance[:outputs] > (_ROUNDING * moments.mean[:outputs]) ** 2
    return varies & (carriers(moments, slice(outputs)) < few)


def is_in_doubt(moments: SampleMoments, outputs: int, error: float) -> bool:
    """Whether a variance that rests on a few paths could decide if the error is met."""
    few = rests_on_few(moments, outputs, _BELIEVED_CARRIERS)
    return bool((few & (_HARMLESS * moments.variance[:outputs] / moments.paths > error * error)).any())


class RareParts:
    """The branches of a payoff that could matter at a given error."""

    def __init__(self, branches: Sequence[Branch], error: float) -> None:
        self.error = error
        self.branches = [each for each in branches if each.possible * each.size.max() > _NEGLIGIBLE_SHARE * error]

    def _settled_at(self, branch: Branch) -> float:
        """By this many paths it has been seen often, or is too rare to matter."""
        seen = _SIGHTINGS / branch.likely if branch.likely else math.inf
        return min(seen, branch.size.max() / (_UNSEEN_SHARE * self.error))

    def paths_wanted(self, path_cost: float) -> float:
        """A branch that probably does not matter is sought only as long as that is cheap."""
        wanted = [0.0]
        for branch in self.branches:
            matters = branch.likely * branch.size.max() > _UNSEEN_SHARE * self.error
            wanted.append(min(self._settled_at(branch), math.inf if matters else PATIENCE / path_cost))
        return max(wanted)

    def unseen_variance(self, paths: int) -> np.ndarray | float:
        """What one more path in a branch that has barely been seen would add to each output's variance."""
        sizes = [branch.size for branch in self.branches if paths * branch.likely < _SIGHTINGS]
        return np.max(sizes, axis=0) ** 2 / paths if sizes else 0.0

    def doubt(self, paths: int) -> str:
        """Why so many paths cannot tell whether the error is met, or nothing if they can."""
        unsettled = [branch.size.max() for branch in self.branches if paths < self._settled_at(branch)]
        if not unsettled:
            return ""
        return (
            f"a branch that is worth about {max(unsettled):.2g} has barely been seen in {paths:,} paths. "
            'Raise max_paths, or price it apart with MilsteinTretyakov(..., mode="importance")'
        )


def is_missed(branches: Sequence[Branch], paths: int, stderr: np.ndarray) -> bool:
    """Whether a branch that a fixed number of paths has barely seen probably outweighs their error bar."""
    chances = [(branch, branch.likely or 1 / paths) for branch in branches]
    return any(paths * chance < FEW_CARRIERS and (chance * branch.size > stderr).any() for branch, chance in chances)


def unseen_by_steering(branches: Sequence[Branch], plain_squares: np.ndarray) -> list[Branch]:
    """Steered paths that have found a branch show its share of the plain second moment."""
    return [each for each in branches if (plain_squares < _FOUND_SHARE * each.likely * each.size**2).any()]
