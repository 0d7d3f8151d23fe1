"""The CPU as a device. A plain thread pool survives fork, and lets Ctrl-C through between launches."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np

from gpu_vr.host import jit, memory
from gpu_vr.host.device import Array, Device, Item, Result, spans
from gpu_vr.host.errors import DeviceError
from gpu_vr.kernels.interface import KERNELS, LANES, ROW_SLACK, TILE, Source

_WORTH_A_THREAD = 1.5e5  # less work than this is done before another thread would wake
_task = threading.local()  # `stop` is set on a pool's threads


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "gpu_vr")


_cores = cache(memory.cores)


class Cpu(Device):
    name = "cpu"
    xp = np
    launch_cost = 2e7
    path_cost = 1e6
    batch_bytes = 4 << 20  # stays in cache between kernels, and outweighs Python's time between them

    def __init__(self, threads: int | None = None) -> None:
        self.workers = threads or _cores()

    def download(self, array: Array) -> np.ndarray:
        return array

    def free_bytes(self) -> int:
        return memory.free_bytes()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        rest = iter(items)
        head = list(islice(rest, self.workers))
        # Too few batches to go round run here, one by one, and their launches are shared out instead.
        if self.workers == 1 or len(head) < self.workers or hasattr(_task, "stop"):
            return map(function, chain(head, rest))
        return self._on_pool(function, chain(head, rest))

    def _on_pool(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        stop, pool = threading.Event(), _pool(self.workers, os.getpid())
        pending: deque[Future[Result]] = deque()

        def task(item: Item) -> Result:
            _task.stop = stop
            return function(item)

        try:
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 3 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stop.set()
            for future in pending:
                future.cancel()

    def _launch(
        self, name: str, dtype: str, items: int, cost: float, typed: list[tuple[str, Any]], source: Source, width: int
    ) -> None:
        kernel, model = jit.kernel(name, dtype), jit.model(name, source, dtype)
        arguments = [value.ctypes.data if isinstance(value, np.ndarray) else value for _, value in typed]
        # In float64 entries: a tile and a factor, or a few copies of each of the model's lane arrays.
        room = width * (TILE + width) + LANES * (8 * sum(source.sizes.values()) + 4 * ROW_SLACK)

        def piece(span: tuple[int, int], keep_alive: Any = typed) -> None:
            if hasattr(_task, "stop") and _task.stop.is_set():
                raise CancelledError
            scratch = np.empty(room + 16)
            results = scratch.ctypes.data
            if kernel(results, results + 8, model.ctypes.data, (results + 127) & -64, *span, *arguments):
                raise DeviceError(f"the CPU kernel {name} failed")

        helpers = 1 if hasattr(_task, "stop") else max(1, min(self.workers, int(items * cost / _WORTH_A_THREAD)))
        pieces = helpers * math.ceil(items * cost / self.launch_cost / helpers)
        if pieces == 1:
            piece((0, items))
            return
        unit = 1 if KERNELS[name].block_per_item else LANES
        ranges = spans(0, items, unit * math.ceil(items / pieces / unit))
        deque(self._on_pool(piece, ranges) if helpers > 1 else map(piece, ranges), maxlen=0)
