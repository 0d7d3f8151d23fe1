"""Moments of many paths, merged in a fixed tree: threads, batch sizes and workers cannot change a bit of them."""

import math
from collections import namedtuple

import numpy as np

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.host.errors import NumericalError
from gpu_vr.kernels.interface import CHUNK, Moment
from gpu_vr.kernels.signatures import Moments

_BLOCK = 1024  # chunks merge pairwise within a block, and blocks merge in turn
_CHUNK_COST = 600
MAX_PATHS = 1 << 53  # counts are exact in float64


def chunk_moments(device: Device, values: Array) -> np.ndarray:
    """The partial moments of a (column, path) array, as (chunk, column, field) on the host."""
    columns, count = values.shape
    chunks = math.ceil(count / CHUNK)
    partials = device.xp.empty((chunks, columns, len(Moment)), np.float64)
    arguments = Moments(values=values, stride=stride(values), paths=count, columns=columns, partials=partials)
    device.launch(arguments, values.dtype, chunks * columns, _CHUNK_COST)
    return device.download(partials)


_Fields = namedtuple("_Fields", "count mean m2 m3 m4 bad first_bad")  # in the order of `Moment`


def _merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pébay's update of centred moments, where ``second`` follows ``first``."""
    a, b = _Fields(*first.T), _Fields(*second.T)
    count, gap = a.count + b.count, b.mean - a.mean
    p, q = a.count / count, b.count / count
    between = gap * gap * a.count * q
    third = between * (p - q) + 3 * (p * b.m2 - q * a.m2)
    fourth = gap * (between * (1 - 3 * p * q) + 6 * (p * p * b.m2 + q * q * a.m2)) + 4 * (p * b.m3 - q * a.m3)
    merged = _Fields(
        count=count,
        mean=a.mean + gap * q,
        m2=a.m2 + b.m2 + between,
        m3=a.m3 + b.m3 + gap * third,
        m4=a.m4 + b.m4 + gap * fourth,
        bad=a.bad + b.bad,
        first_bad=np.where(a.bad > 0, a.first_bad, a.count + b.first_bad),
    )
    return np.array(merged).T


def _reduce(parts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        while len(parts) > 1:
            paired = len(parts) // 2 * 2
            parts = np.concatenate([_merge(parts[0:paired:2], parts[1:paired:2]), parts[paired:]])
    return parts


def whole_chunks_of(state: np.ndarray) -> np.ndarray:
    """As much of a tally's state as can be extended."""
    if state[0, 0, Moment.COUNT] % CHUNK:
        return np.zeros_like(state[:1])
    return state[:-1] if state[-1, 0, Moment.COUNT] % CHUNK else state


class Tally:
    """The moments of each column over paths 0 to ``paths`` - 1. It can be extended after a whole number of chunks."""

    def __init__(self, columns: int) -> None:
        self.restore(np.zeros((1, columns, len(Moment))))

    @classmethod
    def of(cls, device: Device, values: Array) -> "Tally":
        tally = cls(len(values))
        tally.add(chunk_moments(device, values))
        return tally

    def state(self) -> np.ndarray:
        """The merged blocks, and then the chunks of the open block."""
        return np.concatenate([self._closed, *self._open])

    def restore(self, state: np.ndarray) -> None:
        self._closed, self._open, self._chunks = state[:1], [state[1:]], len(state) - 1
        self._fields: np.ndarray | None = None
        self.paths = int(state[:, 0, Moment.COUNT].sum())

    def add(self, chunks: np.ndarray) -> None:
        """Take the next chunks. Nothing is added after the block in which a path failed."""
        while len(chunks) and not self.stopped:
            taken, chunks = np.split(chunks, [_BLOCK - self._chunks])
            self._open.append(taken)
            self._chunks += len(taken)
            self._fields = None
            self.paths += int(taken[:, 0, Moment.COUNT].sum())
            if self._chunks == _BLOCK:
                self.restore(self.fields[None])

    @property
    def stopped(self) -> bool:
        return bool(self._closed[..., Moment.BAD].any())

    @property
    def fields(self) -> np.ndarray:
        if self._fields is None:
            parts = np.concatenate([self._closed, _reduce(np.concatenate(self._open))])
            self._fields = _reduce(parts[parts[:, 0, Moment.COUNT] > 0])[0]
        return self._fields

    @property
    def mean(self) -> np.ndarray:
        return self.fields[:, Moment.MEAN]

    @property
    def variance(self) -> np.ndarray:
        """Infinite for a single path, which says nothing of the spread."""
        return self.fields[:, Moment.M2] / (self.paths - 1) if self.paths > 1 else np.full_like(self.mean, np.inf)

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.variance / self.paths)

    @property
    def kurtosis(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.paths * self.fields[:, Moment.M4] / self.fields[:, Moment.M2] ** 2

    def check(self, what: str, advice: str, first_path: int = 0) -> None:
        """Raise if any path failed. ``advice`` may use ``{first}``, the index of the first one."""
        bad = self.fields[:, Moment.BAD]
        if bad.any():
            count, first = int(bad.max()), first_path + int(self.fields[bad > 0, Moment.FIRST_BAD].min())
            raise NumericalError(
                f"{count} of {self.paths} {what} turned NaN or infinite; the first has index {first}. "
                + advice.format(first=first),
                count,
                first,
            )
        if not np.isfinite(self.fields[:, Moment.M2]).all():
            raise NumericalError(
                f"the variance of the {what} overflows float64. Rescale the payoff, or take more steps."
            )
