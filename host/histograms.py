"""Histograms that merge exactly, and the kernel that fills them. ``cuda/tally.cu`` has the method."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.kernels.interface import COUNT_SHIFT, GROUPS, PLACE_BITS
from gpu_vr.kernels.signatures import Tally

TALLY_COST = 8  # modelled, of one value
MOST_TALLIED = GROUPS << (COUNT_SHIFT - PLACE_BITS - 2)  # paths, before a device's cell could overflow
_SLAB = 1 << 13  # paths of one CUDA block


def flattened(array: np.ndarray) -> np.ndarray:
    """With its first two axes as one."""
    return array.reshape(-1, *array.shape[2:])


class Histograms(NamedTuple):
    """Each array has the same leading axes, which these comments leave out. Edges of zero have not been chosen yet."""

    edges: np.ndarray  # (bin); the last bin is for the values that lie in no other
    counts: np.ndarray  # (bin, group)
    places: np.ndarray  # (bin, group): the sum of the values' places within the bin, in units of 2^-PLACE_BITS
    lows: np.ndarray  # (bin): the least value, where there is any
    highs: np.ndarray
    grain: np.ndarray  # the chance of an atom that has no bin of its own, as far as the first paths showed

    @classmethod
    def empty(cls, shape: tuple[int, ...], bins: int) -> "Histograms":
        counts, places = (np.zeros((*shape, bins, GROUPS), np.int64) for _ in range(2))
        edges, lows, highs = (np.zeros((*shape, bins)) for _ in range(3))
        return cls(edges, counts, places, lows, highs, np.zeros(shape))

    @staticmethod
    def bytes_for(bins: int) -> int:
        return 8 * bins * (2 * GROUPS + 3)

    def at(self, index: Any) -> "Histograms":
        return Histograms(*(each[index] for each in self))

    def put(self, index: Any, other: "Histograms") -> None:
        for own, given in zip(self, other, strict=True):
            own[index] = given

    def flat(self) -> "Histograms":
        return Histograms(*map(flattened, self))

    def restart(self, index: Any, edges: np.ndarray | float) -> None:
        """Empty those histograms, and give them new edges."""
        self.edges[index] = edges
        self.counts[index] = 0
        self.places[index] = 0
        self.lows[index] = math.inf
        self.highs[index] = -math.inf

    def add(self, index: Any, cells: np.ndarray, extremes: np.ndarray) -> None:
        """What a ``Tallies`` has counted on the same edges."""
        self.counts[index] += cells >> COUNT_SHIFT
        self.places[index] += cells & ((1 << COUNT_SHIFT) - 1)
        self.lows[index] = np.minimum(self.lows[index], extremes[..., 0])
        self.highs[index] = np.maximum(self.highs[index], extremes[..., 1])

    @property
    def paths(self) -> np.ndarray:
        return self.counts.sum(axis=(-2, -1))

    @property
    def failed_paths(self) -> np.ndarray:
        return self.counts[..., -1, :].sum(axis=-1)


class Tallies:
    """Histograms on a device, for edges that are (row, column, bin)."""

    def __init__(self, device: Device, edges: np.ndarray) -> None:
        self.device = device
        self.rows, self.columns, self.bins = edges.shape
        self.edges = device.upload(edges, np.float64)
        self.cells = device.xp.zeros((*edges.shape, GROUPS), np.int64)
        self.extremes = device.upload(np.broadcast_to([math.inf, -math.inf], (*edges.shape, 2)), np.float64)

    def add(self, values: Array, first_column: int) -> None:
        """For some of each row's columns, as (column of each row in turn, path). The first path is in group 0."""
        lines, paths = values.shape
        slab = min(_SLAB, paths) if self.device.has_atomics else paths
        arguments = Tally(
            values=values,
            stride=stride(values),
            paths=paths,
            slab=slab,
            own_columns=lines // self.rows,
            first_column=first_column,
            all_columns=self.columns,
            edges=self.edges,
            bins=self.bins,
            cells=self.cells,
            extremes=self.extremes,
        )
        self.device.launch(arguments, values.dtype, lines * math.ceil(paths / slab), slab * TALLY_COST)

    def downloaded(self) -> tuple[np.ndarray, np.ndarray]:
        return self.device.download(self.cells), self.device.download(self.extremes)
