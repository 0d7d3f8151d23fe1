"""How long a run on one grid samples, and the counts of paths that it may take."""

import math
from dataclasses import dataclass

from gpu_vr import _checks
from gpu_vr.host.sobol import MOST_PATHS
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES

DEFAULT_MAX_PATHS = 10**9
_SPARE = 1.02  # times the paths that seem needed, so that one more round is seldom called for


@dataclass(frozen=True)
class Goal:
    """Sample ``paths`` paths, or until ``stderr`` under a cap of ``paths``."""

    paths: int
    stderr: float | None

    @classmethod
    def of(cls, paths: object, stderr: object, max_paths: object) -> "Goal":
        """Check a user's arguments."""
        cap = _checks.count("max_paths", max_paths)
        if (paths is None) == (stderr is None):
            raise ValueError("give either paths, or the stderr to reach, but not both. max_paths caps a stderr run.")
        if stderr is None:
            return cls(_checks.count("paths", paths), None)
        return cls(cap, _checks.positive("stderr", stderr))

    def for_sobol(self) -> "Goal":
        """All scrambles get the same number of paths: in all at least those asked for, or at most the cap."""
        if self.stderr is not None:
            points = max(self.paths // SCRAMBLES, 1)
            return Goal(min(points * SCRAMBLES, MOST_PATHS), self.stderr)
        if self.paths > MOST_PATHS:
            raise ValueError(f'Sobol points run out after {MOST_PATHS:,} paths. Take fewer, or use sampler="random".')
        return Goal(math.ceil(self.paths / SCRAMBLES) * SCRAMBLES, None)


def whole_chunks(paths: float, cap: int) -> int:
    """A little more than so many random paths, or the cap. A sample can only be extended after whole chunks."""
    if _SPARE * paths >= cap:
        return cap
    return min(CHUNK * math.ceil(_SPARE * paths / CHUNK), cap)


def power_of_two(paths: float, cap: int) -> int:
    """At least so many Sobol points, or the cap. They are evenest in powers of two."""
    if paths >= cap:
        return cap
    return min(cap, 1 << math.ceil(math.log2(max(paths, CHUNK))))


def power_of_two_within(cap: int) -> int:
    """The most Sobol points that a cap allows, but at least a chunk."""
    return min(max(CHUNK, 1 << (cap.bit_length() - 1)), MOST_PATHS)
