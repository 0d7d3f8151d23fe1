"""Run a job's batches on a Dask cluster.

A job and its updates are the results of tasks, not scattered data. So the scheduler sends each to a worker once, and
can make it again when a worker dies.
"""

import socket
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from gpu_vr.host import discovery
from gpu_vr.host.cuda import Cuda
from gpu_vr.host.device import Device

_QUEUED_PER_WORKER = 4
_QUEUED = 16  # tasks in flight: enough that one slow worker idles no other


class _Parcel:
    """A job on a worker, with its state on that worker's device. Both go when Dask forgets the task."""

    def __init__(self, job: Any) -> None:
        self.job = job
        self.lock = threading.Lock()
        self.bound: Any = None
        self.updates = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.job,)


class Place(NamedTuple):
    """A worker's device. Under dask-cuda every worker calls its card device 0, so a card is told by its address."""

    name: str
    card: str  # empty for a CPU
    float64_penalty: int


def _place_of(device: Device) -> Place:
    if not isinstance(device, Cuda):
        return Place(device.name, "", 1)
    address = device.xp.cuda.Device(device.index).pci_bus_id
    return Place(device.name, f"{socket.gethostname()} {address}", device.float64_penalty)


def _survey(device: str) -> Place:
    return _place_of(discovery.select(device))


def _keep(value: Any) -> Any:
    return value


def _work(parcel: _Parcel, device: str, threads: int, method: str, item: Any, *updates: Any) -> tuple[Place, Any]:
    with parcel.lock:
        if parcel.bound is None:
            chosen = discovery.select(device, threads)
            with chosen.active():
                parcel.bound = parcel.job.bind(chosen)
        with parcel.bound.device.active():
            for update in updates[parcel.updates :]:
                parcel.bound.receive(*update)
        parcel.updates = max(parcel.updates, len(updates))
    own = parcel.bound.device
    with own.active():
        return _place_of(own), own.arrived(getattr(parcel.bound, method)(item))


class Cluster:
    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}")
        self.client = client
        self.device = device
        self.threads = threads or 1
        self.workers = max(1, sum(client.nthreads().values()))
        self.answered: set[Place] = set()

    @cached_property
    def places(self) -> list[Place]:
        """What the workers will run on. If none has started yet, the first to do so speaks for all."""
        if self.device == "cpu":
            return [Place("cpu", "", 1)]
        return list(self.client.run(_survey, self.device).values()) or [self._submit(_survey, self.device).result()]

    @property
    def has_cards(self) -> bool:
        return any(place.card for place in self.places)

    @property
    def name(self) -> str:
        """Of the devices that have answered."""
        cards = {place.card: place.name for place in self.answered if place.card}
        names = ["cpu"] if any(not place.card for place in self.answered) else []
        return "+".join(names + (list(cards.values()) if len(cards) < 2 else [f"{len(cards)} GPUs"]))

    def _submit(self, function: Any, *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, key=f"gpu_vr{function.__name__}-{uuid.uuid4().hex}")

    def share(self, value: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._submit(_keep, value)

    def share_job(self, job: Any) -> Any:
        return self.share(_Parcel(job))

    def map(self, parcel: Any, updates: list[Any], method: str, items: Iterable[Any]) -> Iterator[Any]:
        """Yield the results in order, with a bounded number of tasks in flight."""
        pending: deque[Any] = deque()

        def collect() -> Any:
            place, result = pending[0].result()
            pending.popleft()
            self.answered.add(place)
            return result

        try:
            for item in items:
                pending.append(self._submit(_work, parcel, self.device, self.threads, method, item, *updates))
                if len(pending) > _QUEUED_PER_WORKER * self.workers + _QUEUED:
                    yield collect()
            while pending:
                yield collect()
        finally:
            if pending:
                self.client.cancel(list(pending))
