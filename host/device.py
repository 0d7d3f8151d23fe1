"""What the rest of the package sees of a device.

Costs are modelled, never timed: nanoseconds on one CPU core. They size batches and launches, and steer the choices that
must be the same for a seed on every machine.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from gpu_vr.host import memory
from gpu_vr.kernels.interface import KERNELS, Source

Array = Any  # a NumPy or a CuPy array
Item = TypeVar("Item")
Result = TypeVar("Result")
NO_MODEL = Source()
_POINTERS = {
    real: {"R": np.dtype(real), "D": np.dtype(float), "I": np.dtype(np.int64)} for real in ("float32", "float64")
}


class Device(ABC):
    name: str
    xp: Any  # NumPy or CuPy, for allocation and for glue on small arrays
    workers: int  # batches that can run at once
    launch_cost: float  # the most work in one launch, so that Ctrl-C and a display's watchdog get their turn
    path_cost: float  # the most work on one path in one launch
    batch_bytes: int  # the working set of one batch

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def upload(self, array: Any, dtype: Any) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array, dtype))

    def require(self, needed: int, what: str, remedy: str) -> None:
        if needed > 1 << 20:
            memory.require(needed, self.free_bytes(), self.name, what, remedy)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Run batches, and yield their results in order."""
        return map(function, items)

    def launch(
        self, name: str, dtype: Any, items: int, cost: float, *arguments: Any, source: Source = NO_MODEL, width: int = 0
    ) -> None:
        """Run a kernel on ``items`` items of ``cost`` each. ``width`` is the number of columns in a tile."""
        dtype = "float32" if dtype in ("float32", np.float32) else "float64"
        wanted = _POINTERS[dtype]
        typed = list(zip(KERNELS[name].arguments.replace(" ", ""), arguments, strict=True))
        for letter, value in typed:
            if letter in wanted and value is not None and value.dtype != wanted[letter]:
                raise TypeError(f"kernel {name} takes {wanted[letter]}, and was given {value.dtype}")
        if items:
            self._launch(name, dtype, items, max(cost, 1.0), typed, source, width)

    @abstractmethod
    def _launch(
        self, name: str, dtype: str, items: int, cost: float, typed: list[tuple[str, Any]], source: Source, width: int
    ) -> None: ...

    @abstractmethod
    def download(self, array: Array) -> np.ndarray: ...

    @abstractmethod
    def free_bytes(self) -> int: ...


def stride(array: Array, axis: int = 0) -> int:
    """An array's stride in entries."""
    return 0 if array is None else array.strides[axis] // array.itemsize


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    return ((first, min(first + size, stop)) for first in range(start, stop, size))
