"""One call of a solver: its seed and precision, its devices or cluster, its progress bar and its checkpoint."""

import contextlib
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from gpu_vr.host.checkpoint import Checkpoint, fingerprint
from gpu_vr.host.cluster import Cluster
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.cuda import Cuda
from gpu_vr.host.device import Device
from gpu_vr.host.placement import Placement
from gpu_vr.host.progress import Progress

# Costs are modelled, in units of about a nanosecond of one core.
_LEAST_BATCH_COST = 2e5  # a smaller batch is not worth handing to another thread

# The cost and the bytes of a Dask task, which must outweigh the scheduler's few milliseconds.
_CPU_TASK = 3e8, 32 << 20
_GPU_TASK = 5e10, 256 << 20

_LONG_RUN = 1e11  # in float64, a consumer GPU takes seconds over this
_SLOW_FLOAT64 = 8  # times float32's time: data-centre GPUs are at 2, and consumer ones at 32 or more

PATHS = "paths"  # the part of a run that its result comes from


@cache
def _advise_float32(penalty: int) -> None:
    """Warn, once in a process."""
    warnings.warn(
        f"this GPU does float64 at 1/{penalty} of float32's rate, and the run is long. "
        'dtype="float32" would be many times faster, and keeps about six digits.',
        RuntimeWarning,
        stacklevel=2,
    )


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


@dataclass(frozen=True, eq=False)
class Run:
    """The settings that all the work of one call shares."""

    seed: int
    dtype: str  # that the kernels run in
    asked_dtype: str  # this differs where float32 cannot follow the problem
    placement: Placement
    cluster: Cluster | None
    checkpoint: Checkpoint | None
    progress: Progress
    started: float
    _places: dict[str, list[str]] = field(default_factory=dict)  # a log of where each part of the work ran

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def remembered(self, parts: tuple[object, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The result of ``compute``, taken from the checkpoint if that has the work which ``parts`` describe."""
        if self.checkpoint is None:
            return compute()
        key = fingerprint(*parts)
        if key not in self.checkpoint.entries:
            self.checkpoint.record(key, compute())
        return self.checkpoint.entries[key]

    @property
    def cpu(self) -> Cpu:
        return self.placement.cpu

    def device_for(self, part: str, cost: float, launches: int = 1) -> Device:
        """Where the calling process does work of that modelled cost. The result reports a ``part`` that has a name."""
        device = self.placement.device_for(cost, launches, is_aside=not part)
        if part:
            self.ran(part, device.name)
        self._advise(device, cost)
        return device

    def ran(self, part: str, place: str) -> None:
        """Log that a part of the work ran on a device."""
        places = self._places.setdefault(part, [])
        if place not in places:
            places.append(place)

    def _advise(self, device: Device, cost: float) -> None:
        """Suggest float32 if work of that cost is about to run on a GPU with slow float64."""
        if self.dtype != "float64" or cost <= _LONG_RUN:
            return
        penalty = 1
        if self.cluster:
            penalty = max(place.float64_penalty for place in self.cluster.places)
        elif isinstance(device, Cuda):
            penalty = device.float64_penalty
        if penalty >= _SLOW_FLOAT64:
            _advise_float32(penalty)

    @property
    def device_name(self) -> str:
        """Where the paths ran. If they began on the CPU and went on on a GPU, that is the GPU."""
        if self.cluster and self.cluster.answered:
            return self.cluster.name
        places = self._places.get(PATHS, [self.placement.device_for(0).name])
        return next((place for place in places if place != self.cpu.name), self.cpu.name)

    @property
    def whereabouts(self) -> list[str]:
        """A sentence on where each part ran, unless all ran in one place."""
        places = {part: " and ".join(names) for part, names in self._places.items()}
        if self.cluster and self.cluster.answered:
            places[PATHS] = self.cluster.name
        if set(places.values()) <= {self.device_name}:
            return []
        return [f"Ran {', '.join(f'{part} on {place}' for part, place in places.items())}."]

    def batch_size(self, device: Device, items: int, paths: int, path_cost: float, item_bytes: int) -> int:
        """Items of ``paths`` paths per batch: few enough for the device, and in batches that share out evenly."""
        if self.cluster:
            workers = self.cluster.workers
            batch_cost, batch_bytes = _GPU_TASK if self.cluster.has_cards else _CPU_TASK
        else:
            workers = device.workers
            batch_cost = device.batch_cost
            batch_bytes = device.batch_bytes
        # Long paths go in stages, so more of them can share a launch.
        stage_cost = min(path_cost, device.path_cost)
        most = max(1, int(min(batch_cost / paths / stage_cost, batch_bytes / max(item_bytes, 1))))
        fewest = math.ceil(_LEAST_BATCH_COST / (paths * path_cost))
        rounds = max(1, math.ceil(items / most / workers))
        even = math.ceil(items / rounds / workers)
        return min(most, max(even, fewest))


@contextlib.contextmanager
def running(
    seed: int | None,
    device: str,
    dtype: str,
    threads: int | None,
    progress: bool | None,
    client: Any,
    checkpoint_path: str | os.PathLike[str] | None,
) -> Iterator[Run]:
    """Open a run. However the block is left, the progress bar is closed and the checkpoint written."""
    started = time.perf_counter()
    cluster = None if client is None else Cluster(client, device, threads)
    # The GPUs of a cluster belong to its workers, so the client keeps to its CPU.
    placement = Placement("cpu" if cluster else device, Cpu(threads))

    is_seed_given = seed is not None
    if seed is None:
        seed = secrets.randbits(53)
    checkpoint = None
    if checkpoint_path is not None:
        checkpoint = Checkpoint(checkpoint_path, seed, is_seed_given)
        seed = checkpoint.seed

    run = Run(
        seed=seed,
        dtype=dtype,
        asked_dtype=dtype,
        placement=placement,
        cluster=cluster,
        checkpoint=checkpoint,
        progress=Progress(progress),
        started=started,
    )
    with placement, contextlib.closing(run.progress), checkpoint or contextlib.nullcontext():
        yield run
