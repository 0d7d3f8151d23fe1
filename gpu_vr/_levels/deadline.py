"""``max_seconds``: the one place where a clock steers a run."""

import contextlib
from collections.abc import Iterator

from gpu_vr.host.run import Run


class OutOfTime(Exception):
    """Sampling was broken off. Every sample is as it was after its last whole request."""


class Deadline:
    """It only holds inside ``enforced``, so the first paths of the first levels, which a result needs, always run."""

    def __init__(self, run: Run, seconds: float) -> None:
        self.run = run
        self.seconds = seconds
        self._is_enforced = False

    @property
    def has_passed(self) -> bool:
        return self.run.seconds > self.seconds

    @property
    def cost_left(self) -> float:
        """The modelled cost that one core could still do."""
        return (self.seconds - self.run.seconds) * 1e9

    def stops_work(self) -> bool:
        return self._is_enforced and self.has_passed

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        self._is_enforced = True
        try:
            yield
        finally:
            self._is_enforced = False
