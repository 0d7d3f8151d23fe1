"""One call of a solver: its device or cluster, its seed, its batch sizes, its progress bar and its checkpoint."""

import contextlib
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from gpu_vr.host import discovery
from gpu_vr.host.checkpoint import Checkpoint, fingerprint
from gpu_vr.host.cluster import Cluster
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.cuda import Cuda
from gpu_vr.host.device import Device
from gpu_vr.host.progress import Progress

_LEAST_WORK = 2e5  # in a batch that is worth handing to another thread

# A Dask task must outweigh the scheduler's few milliseconds.
_CPU_TASK_COST, _GPU_TASK_COST = 3e8, 5e10
_CPU_TASK_BYTES, _GPU_TASK_BYTES = 32 << 20, 256 << 20

# A card is repaid by work that outweighs compiling for it, and the host's time for each launch. A few cores are assumed
# to share that work, whatever `threads` is, so that the choice depends on the problem alone.
_COMPILE_COST, _LAUNCH_COST, _CORES = 3e8, 5e4, 4
_LONG_RUN = 1e11  # a slow card's float64 takes seconds over this
_SLOW_FLOAT64 = 8  # times float32's time


@cache
def _advise_float32(penalty: int) -> None:
    """Once in a process."""
    warnings.warn(
        f"this GPU does float64 at 1/{penalty} of float32's rate, and the run is long. "
        'dtype="float32" would be many times faster, and keeps about six digits.',
        RuntimeWarning,
        stacklevel=2,
    )


PATHS = "paths"  # the part of a run that its result comes from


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
        self._cpu, self._is_free = Cpu(threads), device == "auto"
        # The cards of a cluster belong to its workers, so the client keeps to its CPU.
        self._best: Device = discovery.select(device, threads) if client is None else self._cpu
        self._places: dict[str, dict[str, None]] = {}  # for each part of the run, where it ran
        self.progress = Progress(progress)
        self.checkpoint: Checkpoint | None = None
        self.chain_is_as_released = True  # whether every earlier release took the very same steps
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> "Run":
        self._exit.enter_context(self._best.active())
        self._exit.callback(self.progress.close)
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            if self.checkpoint and error[0] is None:
                self.checkpoint.finish()
        finally:
            self._exit.__exit__(*error)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def remembered(self, parts: tuple[object, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
        """From the checkpoint, if that has the work which ``parts`` describe."""
        if self.checkpoint is None:
            return compute()
        if (key := fingerprint(*parts)) not in self.checkpoint.entries:
            self.checkpoint.record(key, compute())
        return self.checkpoint.entries[key]

    def device_for(self, part: str, cost: float, launches: int = 1) -> Device:
        """Where the calling process does some work of that modelled cost. ``part`` names it for the result."""
        is_small = cost < _CORES * (_COMPILE_COST + launches * _LAUNCH_COST)
        device = self._cpu if self._is_free and is_small else self._best
        if part:
            self.ran(part, device.name)
        self.advise(cost)
        return device

    def ran(self, part: str, place: str) -> None:
        self._places.setdefault(part, {})[place] = None

    def advise(self, cost: float) -> None:
        if self.dtype == "float64" and cost > _LONG_RUN:
            own = self._best.float64_penalty if isinstance(self._best, Cuda) else 1
            penalty = max(place.float64_penalty for place in self.cluster.places) if self.cluster else own
            if penalty >= _SLOW_FLOAT64:
                _advise_float32(penalty)

    @property
    def device_name(self) -> str:
        """Where the paths ran, or for those that began on the CPU and went on elsewhere, the latter."""
        if self.cluster and self.cluster.answered:
            return self.cluster.name
        return max(self._places.get(PATHS, [self._best.name]))

    @property
    def whereabouts(self) -> list[str]:
        """A sentence on where each part ran, unless all ran in one place."""
        places = {part: " and ".join(names) for part, names in self._places.items()}
        if self.cluster and self.cluster.answered:
            places[PATHS] = self.cluster.name
        sentence = f"Ran {', '.join(f'{part} on {place}' for part, place in places.items())}."
        return [sentence] if set(places.values()) - {self.device_name} else []

    def resume(self, path: str | os.PathLike[str], problem: object, formerly: Callable[[], object]) -> None:
        """Keep a checkpoint at ``path``, and go on from the one that is there. Call it before ``seed`` is used.

        ``formerly`` gives what an earlier release would have had for ``problem``.
        """
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        dtype = self.asked_dtype
        self.checkpoint = Checkpoint(
            path, fingerprint(dtype, problem), lambda: fingerprint(dtype, formerly()), self._asked_seed, self.dtype
        )
        self.seed = self.checkpoint.seed = self.seed if self.checkpoint.seed is None else self.checkpoint.seed
        self.checkpoint.write()  # a path that cannot be written fails now, not after hours
        self._exit.callback(self.checkpoint.write)

    def batch_size(self, device: Device, items: int, paths: int, path_cost: float, item_bytes: int) -> int:
        """Items of ``paths`` paths per batch: few enough for the device, and in batches that share out evenly."""
        workers, cost = (self.cluster or device).workers, paths * path_cost
        work, room = device.batch_cost, device.batch_bytes
        if self.cluster:
            work, room = (
                (_GPU_TASK_COST, _GPU_TASK_BYTES) if self.cluster.has_cards else (_CPU_TASK_COST, _CPU_TASK_BYTES)
            )
        # Long paths go in stages, so more of them can share a launch.
        most = max(1, int(min(work / paths / min(path_cost, device.path_cost), room / max(item_bytes, 1))))
        rounds = max(1, math.ceil(items / most / workers))
        even = math.ceil(items / rounds / workers)
        return min(most, max(even, math.ceil(_LEAST_WORK / cost)))
