"""One call of a solver: its device or cluster, its seed, its batch sizes, its progress bar and its checkpoint."""

import contextlib
import math
import os
import secrets
import time
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from gpu_vr.host import discovery
from gpu_vr.host.cluster import Cluster
from gpu_vr.host.errors import DeviceError
from gpu_vr.host.journal import Journal, fingerprint
from gpu_vr.host.progress import Progress

_LEAST_WORK = 2e5  # in a batch that is worth handing to another thread

# A Dask task must outweigh the scheduler's few milliseconds.
_CPU_TASK_COST, _GPU_TASK_COST, _TASK_BYTES = 3e8, 4e9, 32 << 20


class Purpose(IntEnum):
    """What draws are for. Each purpose has its own Philox streams."""

    TEST = 0
    TRAIN = 1
    HELD_OUT = 2
    PILOT = 3
    LEVEL = 4
    STRATA = 5
    LEVEL_PILOT = 6

    def stream(self, number: int = 0) -> int:
        """``number``, a level or a time step, is below 2^24. The kernels keep the top two bits for themselves."""
        return self << 24 | number

    @classmethod
    def of(cls, stream: int) -> "Purpose":
        return cls(stream >> 24)


class Run:
    def __init__(
        self, seed: int | None, device: str, dtype: str, threads: int | None, progress: bool | None, client: Any
    ) -> None:
        self.started = time.perf_counter()
        self.asked_dtype, self._asked_seed = dtype, seed
        self.dtype = dtype  # a solver may raise it, before any work
        self.seed = secrets.randbits(53) if seed is None else seed
        self.cluster = None if client is None else Cluster(client, device, threads)
        try:
            self.device = discovery.select(device, threads)
        except DeviceError:
            if client is None:
                raise
            self.device = discovery.select("cpu", threads)  # only the workers need to have GPUs
        self.progress = Progress(progress)
        self.journal: Journal | None = None
        self.chain_is_as_released = True  # whether every earlier release took the very same steps
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> "Run":
        self._exit.enter_context(self.device.active())
        self._exit.callback(self.progress.close)
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            if self.journal and error[0] is None:
                self.journal.finish()
        finally:
            self._exit.__exit__(*error)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def device_name(self) -> str:
        """Where the paths ran."""
        return "+".join(sorted(self.cluster.devices)) if self.cluster and self.cluster.devices else self.device.name

    def resume(self, path: str | os.PathLike[str], problem: object, formerly: Callable[[], object]) -> None:
        """Keep a checkpoint at ``path``, and go on from the one that is there. Call it before ``seed`` is used.

        ``formerly`` gives what an earlier release would have had for ``problem``.
        """
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        dtype = self.asked_dtype
        self.journal = Journal(
            path, fingerprint(dtype, problem), lambda: fingerprint(dtype, formerly()), self._asked_seed, self.dtype
        )
        self.seed = self.journal.seed = self.seed if self.journal.seed is None else self.journal.seed
        self.journal.write()  # a path that cannot be written fails now, not after hours
        self._exit.callback(self.journal.write)

    def batch_size(self, items: int, paths: int, path_cost: float, item_bytes: int) -> int:
        """Items of ``paths`` paths per batch: few enough for the device, and in batches that share out evenly."""
        device, workers, cost = self.device, (self.cluster or self.device).workers, paths * path_cost
        work, room = device.launch_cost, device.batch_bytes
        if self.cluster:
            work = max(work, _GPU_TASK_COST if "cuda" in self.cluster.device else _CPU_TASK_COST)
            room = max(room, _TASK_BYTES)
        # Long paths go in stages, so more of them can share a launch.
        most = max(1, int(min(work / paths / min(path_cost, device.path_cost), room / item_bytes)))
        rounds = max(1, math.ceil(items / most / workers))
        even = math.ceil(items / rounds / workers)
        return min(most, max(even, math.ceil(_LEAST_WORK / cost)))
