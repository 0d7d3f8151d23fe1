"""Progress bars."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.5  # a shorter run shows no bar unless it was asked to


def _in_words(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


class Progress:
    """One bar at a time. ``shown=None`` shows it on a terminal or in a notebook, once the run has taken a while."""

    def __init__(self, shown: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled = watched if shown is None else shown
        self._from = time.monotonic() + (0 if shown else _QUIET_SECONDS)
        self._bar: Any = None
        self._stage: dict[str, Any] = {}
        self._forecast = ""

    def foresee(self, seconds: float) -> None:
        """Have the bars say how long the whole run is expected to take."""
        self._forecast = f"about {_in_words(seconds)} in all"

    def begin(self, title: str, total: int, unit: str, done: int = 0) -> None:
        self.close()
        self._stage = {"desc": title, "total": total, "unit": f" {unit}", "initial": done, "postfix": self._forecast}

    def advance(self, amount: int) -> None:
        if self._bar is not None:
            self._bar.update(amount)
            return
        self._stage["initial"] += amount
        if self._enabled and time.monotonic() >= self._from:
            from tqdm.auto import tqdm

            self._bar = tqdm(**self._stage, unit_scale=self._stage["total"] > 9999, leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
