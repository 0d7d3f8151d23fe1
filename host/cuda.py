"""An NVIDIA GPU as a device, through CuPy."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpu_vr.host.device import Array, Device, spans
from gpu_vr.host.errors import DeviceError
from gpu_vr.kernels.cuda.printer import print_module
from gpu_vr.kernels.interface import Source
from gpu_vr.kernels.signatures import KERNELS, Kernel

_TILE_ROWS = 32  # a warp stages a column in one read
_MAX_BATCH_BYTES = 256 << 20  # a larger batch fills no card better
_NULL = np.uint64(0)
_TILE_BYTES = 46 << 10  # a block gets 48 KB without asking, and `project` has a static array too
_MAX_ITEMS = 1 << 30  # a grid has fewer than 2^31 blocks


@cache
def _kernels(cupy: Any, index: int) -> dict[tuple[str, str, str], Any]:
    return {}


@cache
def _casts(name: str, dtype: str) -> list[Callable[[Any], Any]]:
    """CuPy checks neither the number nor the types of arguments, so each is cast to what the kernel takes."""

    def pointer(array: Array) -> Array:
        return _NULL if array is None else array

    return [pointer if kind.is_pointer else np.dtype(kind.dtype(dtype)).type for kind in KERNELS[name].kinds.values()]


class Cuda(Device):
    workers = 1

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp = cupy
        self.index = index
        self.name = f"cuda:{index}"
        # Taking the slowest card for five CPU cores, a launch under a watchdog lasts a tenth of the 2 s allowed.
        watchdog = cupy.cuda.runtime.getDeviceProperties(index)["kernelExecTimeoutEnabled"]
        self.launch_cost = 1e9 if watchdog else 4e9
        self.path_cost = 2e4  # long paths go in stages, so that a launch of that size still fills the card
        with self.active():
            self.batch_bytes = min(_MAX_BATCH_BYTES, self.free_bytes() // 8)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self.index):
                yield
        except (self.xp.cuda.runtime.CUDARuntimeError, self.xp.cuda.driver.CUDADriverError) as error:
            raise DeviceError(
                f"{self.name} failed: {error}. Restart Python, since CUDA may not recover, and run `gpu-vr check`; "
                'or pass device="cpu".'
            ) from error

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def free_bytes(self) -> int:
        """Freed arrays stay in CuPy's pool, where the driver counts them as used."""
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def kernel(self, name: str, dtype: str, source: Source) -> Any:
        """CuPy keeps the binaries on disk, keyed by their whole source."""
        loaded, key = _kernels(self.xp, self.index), (name, dtype, source.digest)
        if key not in loaded:
            loaded[key] = self.xp.RawModule(code=print_module(name, source, dtype)).get_function(name)
        return loaded[key]

    def _launch(
        self, kernel: Kernel, arguments: NamedTuple, dtype: str, items: int, cost: float, source: Source, width: int
    ) -> None:
        function = self.kernel(kernel.name, dtype, source)
        values = [cast(value) for cast, value in zip(_casts(kernel.name, dtype), arguments, strict=True)]
        shared = 0
        if kernel.tiled:
            row_bytes = 8 * (width | 1)
            tile_rows = min(_TILE_ROWS, _TILE_BYTES // row_bytes)
            values.insert(0, np.int64(tile_rows))
            shared = tile_rows * row_bytes
        per_block = 1 if kernel.block_per_item else kernel.threads
        size = per_block * math.ceil(min(self.launch_cost / cost, _MAX_ITEMS) / per_block)
        for begin, end in spans(0, items, size):
            grid = (math.ceil((end - begin) / per_block),)
            function(grid, (kernel.threads,), (np.int64(begin), np.int64(end), *values), shared_mem=shared)
            if (end - begin) * cost > self.launch_cost / 10:  # a queue of long launches would hold up Ctrl-C
                self.xp.cuda.get_current_stream().synchronize()
