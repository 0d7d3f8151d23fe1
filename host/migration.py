"""Use the work in a checkpoint that another release wrote.

Its keys are hashes of that release's generated code, so they say nothing here. Instead the work is replayed in part.
Saved moments belong to a job if the job's own paths give the moments of a few of their chunks again.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from gpu_vr.kernels.interface import CHUNK, Moment

PREFIX = "earlier "  # marks the keys of another release's work
HEAD = " head"  # after the key of some moments: their first chunks, kept because merged ones cannot be replayed
WITNESSES = 4  # chunks that are replayed; a payoff of few values could match on one by chance
_SRMDP_STEP = PREFIX + "step"

# Moments agree within a share of their own column's size, and a share of the largest column's, whose rounding a
# difference or a reduced value inherits.
_TOLERANCES = {"float64": (1e-7, 1e-11), "float32": (1e-4, 1e-5)}
# Where no chunk can be replayed, so many fresh chunks must have the saved mean, within so many standard errors.
_FRESH_CHUNKS = 16
_STANDARD_ERRORS = 6

# A saved array's number of axes tells what it is.
_TABLE_AXES = 2
_MOMENTS_AXES = 3

Replay = Callable[[tuple[int, int]], np.ndarray]  # from a span of paths to its (chunk, column, field) moments


def _mean_and_spread(chunk: np.ndarray) -> np.ndarray:
    return np.array([chunk[:, Moment.MEAN], np.sqrt(chunk[:, Moment.M2] / chunk[:, Moment.COUNT])])


def _witnesses(state: np.ndarray, head: np.ndarray | None) -> list[tuple[int, np.ndarray]]:
    """The unmerged chunks that vary most, each as its first path and its moments."""
    first_paths = state[:, 0, Moment.COUNT].cumsum().astype(int).tolist()
    chunks = {}
    for first, subtree in zip(first_paths, state[1:], strict=False):
        if subtree[0, Moment.COUNT] <= CHUNK:
            chunks[first] = subtree
    if head is not None:
        chunks |= {number * CHUNK: chunk for number, chunk in enumerate(head)}
    return sorted(chunks.items(), key=lambda item: -item[1][:, Moment.M2].sum())[:WITNESSES]


def _has_the_same_mean(state: np.ndarray, replay: Replay) -> bool:
    """Whether fresh paths could have come from the same law as the merged ones."""
    merged = state[0] if state[0, 0, Moment.COUNT] else state[1]
    mean, spread = _mean_and_spread(merged)
    paths = _FRESH_CHUNKS * CHUNK
    fresh_mean = replay((0, paths))[..., Moment.MEAN].mean(axis=0)
    allowed = _STANDARD_ERRORS * spread / np.sqrt(paths) + 1e-12 * np.abs(mean)
    return bool((np.abs(fresh_mean - mean) <= allowed).all())


class Migration:
    """The entries of a checkpoint that another release wrote, and which of them have been put to use.

    ``has_released_steps`` says that every earlier release took the very same steps for this problem.
    """

    def __init__(self, path: Path, entries: dict[str, np.ndarray], dtype: str, has_released_steps: bool) -> None:
        self.path = path
        self.entries = entries
        self.dtype = dtype
        self.has_released_steps = has_released_steps
        self.unused = [key for key in entries if key.startswith(PREFIX) and not key.endswith(HEAD)]
        self._done_anew: list[str] = []

    def _unused(self, axes: int) -> Iterator[str]:
        return (key for key in self.unused if self.entries[key].ndim == axes and not key.startswith(_SRMDP_STEP))

    def _take(self, key: str) -> np.ndarray:
        self.unused.remove(key)
        return self.entries[key]

    def _agree(self, saved: np.ndarray, replayed: np.ndarray) -> bool:
        own_share, shared_share = _TOLERANCES[self.dtype]
        expected = _mean_and_spread(saved)
        sizes = np.abs(expected).sum(axis=0)
        gaps = np.abs(expected - _mean_and_spread(replayed))
        return bool((gaps <= own_share * sizes + shared_share * sizes.max()).all())

    def matching(self, columns: int, replay: Replay, sole: bool = False) -> list[str]:
        """The keys of the saved moments that hold the paths which ``replay`` runs.

        Saved moments may have no chunk that tells. They still count if the job is the run's ``sole`` long one, is known
        to be computed as it was, and gives paths with the same mean.
        """

        @cache
        def replayed(first: int, paths: int) -> np.ndarray:
            return replay((first, first + paths))[0]

        def is_replayed(first: int, chunk: np.ndarray) -> bool:
            return self._agree(chunk, replayed(first, int(chunk[0, Moment.COUNT])))

        keys = []
        for key in self._unused(_MOMENTS_AXES):
            state = self.entries[key]
            if state.shape[1] != columns:
                continue
            witnesses = _witnesses(state, self.entries.get(key + HEAD))
            if any(chunk[:, Moment.M2].any() for _, chunk in witnesses):
                matches = all(is_replayed(first, chunk) for first, chunk in witnesses)
            else:
                matches = sole and self.has_released_steps and _has_the_same_mean(state, replay)
            if matches:
                keys.append(key)
        return keys

    def take_moments(self, columns: int, replay: Replay, sole: bool) -> dict[int, np.ndarray]:
        """The states of the matching moments, by their numbers of paths."""
        states = [self._take(key) for key in self.matching(columns, replay, sole)]
        return {int(state[:, 0, Moment.COUNT].sum()): state for state in states}

    def take_table(self, shape: tuple[int, ...], is_right: Callable[[np.ndarray], bool]) -> np.ndarray | None:
        """A saved table of that shape which passes the test, or None if the training must be done again."""
        keys = [key for key in self._unused(_TABLE_AXES) if self.entries[key].shape == shape]
        for key in keys:
            if is_right(self.entries[key]):
                return self._take(key)
        work = f"the training on {shape[0] - 1} steps"
        if keys:
            self.unused.remove(keys[0])
            self.redo(work, "the checkpoint has no paths that this release gets again from the saved table")
        else:
            self._done_anew.append(work)
        return None

    def take_steps(self) -> dict[int, np.ndarray]:
        """SRMDP's coefficients, by step. They are large, so they leave the file."""
        keys = [key for key in self.unused if key.startswith(_SRMDP_STEP)]
        self.unused = [key for key in self.unused if key not in keys]
        return {int(key.removeprefix(_SRMDP_STEP)): self.entries.pop(key) for key in keys}

    def found_no_moments(self, title: str, is_last: bool) -> None:
        """Note that a job starts afresh. Only after the last job is it clear whether it replaced saved work."""
        self._done_anew.append(f"the {title}")
        if is_last:
            self._report()

    def _report(self) -> None:
        if self._done_anew and self.unused:
            work = ", ".join(dict.fromkeys(self._done_anew))
            self.redo(
                work, "some saved paths match none that this release takes, as a grid, a step or a method differs"
            )
            self.unused = []

    def redo(self, work: str, reason: str) -> None:
        """Warn that saved work must be done again."""
        warnings.warn(
            f"{self.path} is from another release of gpu_vr, and {work} must be done again: {reason}. The rest of its "
            "work is used, and so is its seed.",
            RuntimeWarning,
            stacklevel=2,
        )

    def finish(self) -> bool:
        """Drop what the finished run no longer needs, and say whether there was any."""
        self._report()
        keys = [key for key in self.entries if key.startswith(PREFIX)]
        for key in keys:
            del self.entries[key]
        return bool(keys)
