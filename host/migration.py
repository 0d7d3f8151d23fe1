"""The work in a checkpoint that another release wrote.

Its keys are hashes of that release's generated code, so they say nothing here. Instead the work is replayed in part: a
moments belongs to a job if the job's own paths give the moments of a few of its chunks again.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from gpu_vr.kernels.interface import CHUNK, Moment

PREFIX = "earlier "  # of such work's keys
HEAD = " head"  # after a moments's key: its first chunks, which are kept because merged ones cannot be replayed
WITNESSES = 4  # chunks; a payoff of few values could match on one by chance

# Moments agree within a share of their own column's size, and a share of the largest column's, whose rounding a
# difference or a reduced value inherits.
_TOLERANCES = {"float64": (1e-7, 1e-11), "float32": (1e-4, 1e-5)}
_COMPARED_CHUNKS, _STANDARD_ERRORS = 16, 6
_REPLAYED_OTHERWISE = "some saved paths match none that this release takes, as a grid, a step or a method differs"

Replay = Callable[[tuple[int, int]], np.ndarray]  # from a span of paths to its (chunk, column, field) moments


def _mean_and_spread(chunk: np.ndarray) -> np.ndarray:
    return np.array([chunk[:, Moment.MEAN], np.sqrt(chunk[:, Moment.M2] / chunk[:, Moment.COUNT])])


def _witnesses(state: np.ndarray, head: np.ndarray | None) -> list[tuple[int, np.ndarray]]:
    """The first path and the moments of the unmerged chunks that vary most."""
    ends = state[:, 0, Moment.COUNT].cumsum().astype(int).tolist()
    chunks = {first: part for first, part in zip(ends, state[1:], strict=False) if part[0, Moment.COUNT] <= CHUNK}
    chunks |= {n * CHUNK: chunk for n, chunk in enumerate(() if head is None else head)}
    return sorted(chunks.items(), key=lambda item: -item[1][:, Moment.M2].sum())[:WITNESSES]


def _is_like(state: np.ndarray, replay: Replay) -> bool:
    """Whether fresh paths could have come from the same law as the merged ones."""
    merged, fresh = state[0], replay((0, _COMPARED_CHUNKS * CHUNK))
    mean, spread = _mean_and_spread(merged if merged[0, Moment.COUNT] else state[1])
    gap = np.abs(fresh[..., Moment.MEAN].mean(axis=0) - mean)
    return bool((gap <= _STANDARD_ERRORS * spread / np.sqrt(_COMPARED_CHUNKS * CHUNK) + 1e-12 * np.abs(mean)).all())


class Migration:
    """A view of a checkpoint's entries. It remembers which of them have been put to use."""

    def __init__(self, path: Path, entries: dict[str, np.ndarray], dtype: str) -> None:
        self.path, self.entries, self.dtype = path, entries, dtype
        self.unused = [key for key in entries if key.startswith(PREFIX) and not key.endswith(HEAD)]
        self._done_anew: list[str] = []

    def _unused(self, ndim: int) -> Iterator[str]:
        """Tables have two axes, and samples three."""
        return (key for key in self.unused if self.entries[key].ndim == ndim and not key.startswith(f"{PREFIX}step"))

    def _agree(self, saved: np.ndarray, replayed: np.ndarray) -> bool:
        first, second = _mean_and_spread(saved), _mean_and_spread(replayed)
        (own, shared), sizes = _TOLERANCES[self.dtype], np.abs(first).sum(axis=0)
        return bool((np.abs(first - second) <= own * sizes + shared * sizes.max()).all())

    def matching(self, columns: int, replay: Replay, sole: bool = False) -> list[str]:
        """The keys of the samples that hold the paths which ``replay`` runs.

        A moments may have no chunk that tells. It still counts if the job is the run's ``sole`` long one, is known to
        be computed as it was, and gives paths like the moments's.
        """
        keys, replayed = [], cache(lambda span: replay(span)[0])
        for key in self._unused(3):
            state = self.entries[key]
            if state.shape[1] != columns:
                continue
            witnesses = _witnesses(state, self.entries.get(key + HEAD))
            if any(chunk[:, Moment.M2].any() for _, chunk in witnesses):
                spans = (((first, first + int(chunk[0, Moment.COUNT])), chunk) for first, chunk in witnesses)
                matches = all(self._agree(chunk, replayed(span)) for span, chunk in spans)
            else:
                matches = sole and _is_like(state, replay)
            if matches:
                keys.append(key)
        return keys

    def take_moments(self, columns: int, replay: Replay, sole: bool) -> dict[int, np.ndarray]:
        """The matching samples' states, by their numbers of paths."""
        states = [self._take(key) for key in self.matching(columns, replay, sole)]
        return {int(state[:, 0, Moment.COUNT].sum()): state for state in states}

    def take_table(self, shape: tuple[int, int], is_right: Callable[[np.ndarray], bool]) -> np.ndarray | None:
        work, keys = (
            f"the training on {shape[0] - 1} steps",
            [k for k in self._unused(2) if self.entries[k].shape == shape],
        )
        for key in keys:
            if is_right(self.entries[key]):
                return self._take(key)
        if keys:
            self.unused.remove(keys[0])
            self.redo(work, "the checkpoint has no paths that this release gets again from the saved table")
        else:
            self._done_anew.append(work)
        return None

    def take_steps(self) -> dict[int, np.ndarray]:
        """SRMDP's coefficients, by step. They are large, so they leave the file."""
        keys = [key for key in self.unused if key.startswith(f"{PREFIX}step")]
        self.unused = [key for key in self.unused if key not in keys]
        return {int(key.removeprefix(f"{PREFIX}step")): self.entries.pop(key) for key in keys}

    def _take(self, key: str) -> np.ndarray:
        self.unused.remove(key)
        return self.entries[key]

    def found_no_moments(self, title: str, is_last: bool) -> None:
        """Unless no job follows, only the end shows whether this one took the place of saved work."""
        self._done_anew.append(f"the {title}")
        if is_last:
            self._report()

    def _report(self) -> None:
        if self._done_anew and self.unused:
            self.redo(", ".join(dict.fromkeys(self._done_anew)), _REPLAYED_OTHERWISE)
            self.unused = []

    def redo(self, work: str, reason: str) -> None:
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
