"""Moments of many paths, merged in a fixed tree: threads, batch sizes and workers cannot change a bit of them.

Chunks merge pairwise within a block, and blocks merge in turn. A device merges a batch as far as that tree allows, so
the host gets only a few *subtrees*, each as (column, field).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import numpy as np
from numpy.typing import DTypeLike

from gpu_vr.host.device import Array, Device, Later, spans, stride
from gpu_vr.host.errors import NumericalError
from gpu_vr.kernels import pebay
from gpu_vr.kernels.interface import BLOCK, CHUNK, Moment
from gpu_vr.kernels.signatures import Merge, Moments

_CHUNK_COST = 600  # modelled nanoseconds for the moments of one column of a chunk
_MERGE_COST = 15  # modelled nanoseconds to merge two such
_FEW_COLUMNS = 8  # these merge sooner one by one, as floats, than as arrays
MAX_PATHS = 1 << 53  # counts are exact in float64


def empty_partials(device: Device, paths: int, columns: int) -> Array:
    return device.xp.empty((math.ceil(paths / CHUNK), columns, len(Moment)), np.float64)


def chunk_moments(device: Device, values: Array, scrambles: int = 0, group: int = 1, out: Array = None) -> Array:
    """The partial moments of a (column, path) array, as (chunk, column, field) on the device.

    With ``scrambles``, the columns are followed by each scramble's means of them. With ``group``, each value is the sum
    of so many paths.
    """
    columns = len(values)
    paths = group * values.shape[1]
    partials = empty_partials(device, paths, (1 + scrambles) * columns) if out is None else out
    arguments = Moments(values, stride(values), paths, columns, partials, scrambles, group)
    device.launch(arguments, values.dtype, len(partials) * columns, _CHUNK_COST / group)
    return partials


def subtree_moments(device: Device, values: Array, first_path: int = 0, scrambles: int = 0) -> Later:
    """Start the download of a batch's moments, merged into as few subtrees as the fixed tree allows."""
    partials = chunk_moments(device, values, scrambles)
    return merged_subtrees(device, partials, values.dtype, first_path, values.shape[1])


def merged_subtrees(device: Device, partials: Array, dtype: DTypeLike, first_path: int, count: int) -> Later:
    """The same, from the moments of the chunks of so many paths. ``dtype`` is the run's."""
    columns = partials.shape[1]
    first = first_path // CHUNK
    chunk = first
    subtrees = 0
    while chunk < first + len(partials):
        chunk += pebay.subtree_size(chunk, first + count // CHUNK)
        subtrees += 1
    if subtrees == len(partials):
        return device.download_later(partials)
    out = device.xp.empty((subtrees, columns, len(Moment)), np.float64)
    arguments = Merge(partials=partials, first_chunk=first, whole_chunks=count // CHUNK, columns=columns, out=out)
    device.launch(arguments, dtype, subtrees * columns, _MERGE_COST * len(partials) / subtrees)
    return device.download_later(out)


class Sampled(ABC):
    """Work on a device whose paths' moments are taken. A span of paths starts at a whole number of chunks."""

    device: Device
    scrambles = 0  # of Sobol points

    @abstractmethod
    def results(self, first: int, last: int) -> Array:
        """The outputs of paths ``first`` to ``last`` - 1, as (output, path)."""

    def moments(self, span: tuple[int, int]) -> Later:
        """The moments of a span of paths, as ``subtree_moments`` gives them."""
        return subtree_moments(self.device, self.results(*span), span[0], self.scrambles)

    def chunks(self, span: tuple[int, int]) -> np.ndarray:
        """Each chunk's moments, unmerged."""
        return self.device.download(chunk_moments(self.device, self.results(*span), self.scrambles))

    def moments_in_batches(self, task: tuple[int, int, int]) -> np.ndarray:
        """The moments of a Dask task, (first, last, bytes a path), in batches that fit the device."""
        first, last, path_bytes = task
        chunks = max(1, self.device.batch_bytes // (CHUNK * path_bytes))
        subtrees = np.concatenate(list(self.device.map(self.moments, aligned_spans(first, last, chunks))))
        return np.array(_joined([], first // CHUNK, subtrees))


def aligned_spans(first: int, last: int, chunks: int) -> Iterator[tuple[int, int]]:
    """Batches of at most so many chunks that are whole subtrees, or whole blocks, where the ends allow."""
    whole_blocks = chunks // BLOCK * BLOCK
    power_of_two = 1 << (chunks.bit_length() - 1)
    size = CHUNK * (whole_blocks or power_of_two)
    return ((max(start, first), stop) for start, stop in spans(first // size * size, last, size))


def _merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if len(first) <= _FEW_COLUMNS:
        return np.array(list(map(pebay.merged, first.tolist(), second.tolist())))
    with np.errstate(all="ignore"):
        return np.array(pebay.merged(first.T, second.T)).T


def _paths(subtree: np.ndarray) -> int:
    return int(subtree[0, Moment.COUNT])


def _joined(stack: list[np.ndarray], chunk: int, subtrees: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Push subtrees, the first of which starts at ``chunk``, and merge each with its sibling once both are there."""
    end = chunk * CHUNK
    for subtree in subtrees:
        size = _paths(subtree)
        end += size
        # Siblings are whole chunks, have one size below a block's, and together end at a multiple of their total.
        while stack and CHUNK <= size == _paths(stack[-1]) < BLOCK * CHUNK and end % (2 * size) == 0:
            subtree = _merge(stack.pop(), subtree)
            size = 2 * size
        stack.append(subtree)
    return stack


def merged_in_tree(subtrees: Iterable[np.ndarray]) -> np.ndarray:
    """The moments of at most one block, from its subtrees in order."""
    return reduce(lambda later, earlier: _merge(earlier, later), reversed(_joined([], 0, subtrees)))


def whole_chunks_of(state: np.ndarray) -> np.ndarray:
    """The part of a ``SampleMoments.state`` that covers whole chunks, and so can be extended."""
    if state[0, 0, Moment.COUNT] % CHUNK:
        return np.zeros_like(state[:1])
    return state[:-1] if state[-1, 0, Moment.COUNT] % CHUNK else state


class SampleMoments:
    """The moments of each column over paths 0 to ``paths`` - 1. It can be extended after a whole number of chunks."""

    def __init__(self, columns: int, scrambles: int = 0) -> None:
        self.columns = columns
        self.scrambles = scrambles
        self.width = (1 + scrambles) * columns
        self.restore(np.zeros((1, self.width, len(Moment))))

    @classmethod
    def of(cls, device: Device, values: Array) -> "SampleMoments":
        """The moments of a (column, path) array on a device."""
        moments = cls(len(values))
        moments.add(device.arrived(subtree_moments(device, values)))
        return moments

    def state(self) -> np.ndarray:
        """The merged blocks, and then the subtrees of the open block."""
        return np.array([self._closed, *self._open])

    def restore(self, state: np.ndarray) -> None:
        """Return to what ``state`` gave."""
        self._closed = state[0]
        self._open: list[np.ndarray] = []
        self._fields: np.ndarray | None = None
        self._kurtosis: np.ndarray | None = None
        self.milestones: dict[int, np.ndarray] = {}  # the scrambles' means at each power of two that a subtree ended on
        self.paths = _paths(state[0])
        self.stopped = bool(state[0, :, Moment.BAD].any())
        self.add(state[1:])

    def add(self, subtrees: np.ndarray) -> None:
        """Take the next subtrees. Nothing is added after the block in which a path failed."""
        for subtree in subtrees:
            if self.stopped:
                return
            _joined(self._open, self.paths // CHUNK, [subtree])
            self.paths += _paths(subtree)
            self._fields = None
            self._kurtosis = None
            if _paths(self._open[0]) == BLOCK * CHUNK:
                self._closed = self._merged()
                self._open = []
                self.stopped = bool(self._closed[:, Moment.BAD].any())
            if self.scrambles and self.paths.bit_count() == 1:
                self.milestones[self.paths] = self.scramble_means

    def _merged(self) -> np.ndarray:
        """The moments of all paths so far. The open block's subtrees are merged from the last back."""
        if self._fields is None:
            self._fields = self._closed
            if self._open:
                rest = reduce(lambda later, earlier: _merge(earlier, later), reversed(self._open))
                self._fields = _merge(self._closed, rest) if _paths(self._closed) else rest
        return self._fields

    @property
    def fields(self) -> np.ndarray:
        """The moments as (column, field), with the fields of ``Moment``."""
        return self._merged()[: self.columns]

    @property
    def scramble_means(self) -> np.ndarray:
        """The mean over each scramble of the Sobol points, as (scramble, column)."""
        return self._merged()[self.columns :, Moment.MEAN].reshape(self.scrambles, self.columns)

    @property
    def mean(self) -> np.ndarray:
        return self.fields[:, Moment.MEAN]

    @property
    def variance(self) -> np.ndarray:
        """The sample variance. It is infinite for a single path, which says nothing of the spread."""
        return self.fields[:, Moment.M2] / (self.paths - 1) if self.paths > 1 else np.full_like(self.mean, np.inf)

    @property
    def stderr(self) -> np.ndarray:
        if self.scrambles:
            return self.scramble_means.std(axis=0, ddof=1) / math.sqrt(self.scrambles)
        return np.sqrt(self.variance / self.paths)

    @property
    def kurtosis(self) -> np.ndarray:
        if self._kurtosis is None:
            with np.errstate(all="ignore"):
                self._kurtosis = self.paths * self.fields[:, Moment.M4] / self.fields[:, Moment.M2] ** 2
        return self._kurtosis

    def locate_failure(self, replay: Callable[[tuple[int, int]], np.ndarray]) -> None:
        """Find the first failed path anew in its chunk, whose moments may have come from groups of paths."""
        fields = self._merged()
        has_failed = fields[:, Moment.BAD] > 0
        if has_failed.any():
            start = int(fields[has_failed, Moment.FIRST_BAD].min()) // CHUNK * CHUNK
            (chunk,) = replay((start, min(start + CHUNK, self.paths)))
            fields[has_failed, Moment.FIRST_BAD] = start + chunk[chunk[:, Moment.BAD] > 0, Moment.FIRST_BAD].min()

    def check(self, what: str, advice: str | Callable[[int], str], first_path: int = 0) -> None:
        """Raise if any path failed. ``advice`` may be a function of the index of the first one."""
        bad = self.fields[:, Moment.BAD]
        if bad.any():
            count = int(bad.max())
            first = first_path + int(self.fields[bad > 0, Moment.FIRST_BAD].min())
            words = advice(first) if callable(advice) else advice
            raise NumericalError(
                f"{count} of {self.paths} {what} turned NaN or infinite; the first has index {first}. {words}",
                count,
                first,
            )
        if not np.isfinite(self.fields[:, Moment.M2]).all():
            raise NumericalError(
                f"the variance of the {what} overflows float64. Rescale the payoff, or take more steps."
            )
