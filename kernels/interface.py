"""What the two back ends agree on: kernel signatures, and the form of generated functions.

Every kernel takes ``(begin, end, ...)`` and does the items in that range, so the host can cut any launch into pieces
without changing a bit of the result.
"""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

LANES = 32  # paths that one CPU thread advances together
CHUNK = 1024  # paths behind one set of partial moments
TILE = 128  # rows that a CPU thread folds into a QR factor at a time
ROW_SLACK = 8  # entries that a vector load may read past the end of SRMDP's coefficient table


class Draw(IntEnum):
    """What a 32-bit Philox word becomes."""

    NORMAL = 0
    THREE_POINT = 1
    UNIFORM = 2


class Moment(IntEnum):
    """The fields of one chunk's partial moments. M2 to M4 are sums of centred powers."""

    COUNT = 0
    MEAN = 1
    M2 = 2
    M3 = 3
    M4 = 4
    BAD = 5
    FIRST_BAD = 6


class Listing(NamedTuple):
    """A straight-line function ``f(t, x, xi, extra, params, table, out)``.

    Instruction ``n`` defines value ``n``. It is one of:

    - ``("t",)``, or ``(array, i)`` for an entry of ``x``, ``xi``, ``extra``, ``params`` or ``table``;
    - ``("literal", number)``;
    - ``("gather", value, offset)``, which reads ``table[offset + value]``;
    - ``("out", value, i)``, which stores;
    - ``(operation, value, ...)``.
    """

    instructions: tuple[tuple[Any, ...], ...]
    outputs: int


@dataclass(frozen=True)
class Source:
    """The model-specific part of a kernel. It holds no number of the user's, so it can key the compile cache."""

    functions: dict[str, Listing] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.functions, self.sizes)).encode()).hexdigest()


class Kernel(NamedTuple):
    """``arguments`` has a letter for each argument after ``begin`` and ``end``.

    ``i``, ``u``, ``d`` and ``r`` are int64, uint64, float64 and the run's float type. A capital is a pointer to one.
    """

    file: str
    arguments: str
    threads: int  # of a CUDA block
    block_per_item: bool = False  # or else a thread per item
    tiled: bool = False  # stages rows in shared memory; on CUDA the tile's height follows ``end``
    functions: tuple[str, ...] = ()
    sizes: tuple[str, ...] = ()


_SRMDP: dict[str, Any] = {
    "functions": ("simulate_x", "locate", "advance", "gain", "terminal"),
    "sizes": ("DIMENSION", "NOISES", "FEATURES"),
}

KERNELS = {
    "paths": Kernel(
        "paths",
        "uuu iir RRi Ri ir RiiRi RiRi",
        128,
        functions=("step", "branch", "finish"),
        sizes=("STATE", "OUTPUTS", "DRAW", "DRAWS", "SIGNS", "FINISH_DRAWS", "CONTROLS", "TERMS", "FEATURES", "LOCAL"),
    ),
    "moments": Kernel("moments", "RiiiD", 32, block_per_item=True),
    "fold": Kernel("qr", "RRi IIii ii Di", 64, block_per_item=True, tiled=True),
    "solve": Kernel("qr", "Di iid D Riii", 64, block_per_item=True),
    "project": Kernel("qr", "RRRi IIii ii DD", 128, block_per_item=True, tiled=True),
    "combine": Kernel("qr", "Diii Diii iii D", 128),
    "compute_responses": Kernel("srmdp", "uuui iiri RRii RiRRIR Ri", 128, **_SRMDP),
    "compute_y_responses": Kernel("srmdp", "ir RRR Ri", 128, **_SRMDP),
}
