"""One call of a solver: its device or cluster, its seed, its batches, its progress bar and its checkpoint."""

import contextlib
import math
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from gpu_vr.host import discovery
from gpu_vr.host.cluster import Cluster
from gpu_vr.host.device import Device, spans
from gpu_vr.host.errors import DeviceError
from gpu_vr.host.journal import Journal, fingerprint
from gpu_vr.host.progress import Progress
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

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


class Run:
    def __init__(
        self, seed: int | None, device: str, dtype: str, threads: int | None, progress: bool | None, client: Any
    ) -> None:
        self.started = time.perf_counter()
        self.dtype, self._asked_seed = dtype, seed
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
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> "Run":
        self._exit.enter_context(self.device.active())
        self._exit.callback(self.progress.close)
        return self

    def __exit__(self, *error: Any) -> None:
        self._exit.__exit__(*error)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def device_name(self) -> str:
        """Where the paths ran."""
        return "+".join(sorted(self.cluster.devices)) if self.cluster and self.cluster.devices else self.device.name

    def resume(self, path: str | os.PathLike[str] | None, problem: Callable[[], object]) -> None:
        """Keep a checkpoint at ``path``, and go on from the one that is there. Call it before ``seed`` is used."""
        if path is None:
            return
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self.journal = Journal(path, fingerprint(self.dtype, problem()), self._asked_seed)
        self.seed = self.journal.seed = self.seed if self.journal.seed is None else self.journal.seed
        self.journal.write()  # a path that cannot be written fails now, not after hours
        self._exit.callback(self.journal.write)

    def remember(self, key: Callable[[], object], compute: Callable[[], np.ndarray]) -> np.ndarray:
        return self.journal.remember(fingerprint(key()), compute) if self.journal else compute()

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


class Recipe(Protocol):
    """All that a device, here or on a worker, needs for a job."""

    @property
    def cost(self) -> float: ...

    @property
    def outputs(self) -> int: ...

    @property
    def path_bytes(self) -> int: ...

    def bind(self, device: Device) -> Any:
        """The object whose methods each do a batch. It has ``moments``, at least."""


class Job:
    """Work that runs in batches, on the run's device or on its cluster."""

    def __init__(self, run: Run, recipe: Recipe) -> None:
        self.run, self.recipe = run, recipe
        self.local = recipe.bind(run.device)
        self.tally = Tally(recipe.outputs)
        self._parcel = run.cluster and run.cluster.share_job(recipe)
        self._updates: list[Any] = []

    def publish(self, *update: Any) -> None:
        """Have each worker call ``receive(*update)`` before its next batch."""
        if self.run.cluster:
            self._updates.append(self.run.cluster.share(update))

    @contextlib.contextmanager
    def map(self, method: str, items: Iterable[Any]) -> Iterator[Iterator[Any]]:
        """The batches' results, in order. Leaving the block stops those still running."""
        results: Any
        if self.run.cluster:
            results = self.run.cluster.map(self._parcel, self._updates, method, items)
        else:
            results = self.run.device.map(getattr(self.local, method), items)
        try:
            yield results
        finally:
            if hasattr(results, "close"):
                results.close()

    def sample(self, paths: int, title: str = "paths") -> Tally:
        """Extend the tally to ``paths`` paths."""
        run, tally, journal = self.run, self.tally, self.run.journal
        key = fingerprint(self.recipe, paths) if journal else ""
        if journal and key in journal.entries:
            tally.restore(journal.entries[key])
        if tally.paths < paths:
            chunks = math.ceil((paths - tally.paths) / CHUNK)
            size = CHUNK * run.batch_size(chunks, CHUNK, self.recipe.cost, CHUNK * self.recipe.path_bytes)
            run.progress.begin(title, paths, "paths", tally.paths)
            with self.map("moments", spans(tally.paths, paths, size)) as batches:
                for partials in batches:
                    before = tally.paths
                    tally.add(partials)
                    if tally.stopped:
                        break
                    run.progress.advance(tally.paths - before)
                    if journal:
                        journal.record(key, tally.state())
        return tally
