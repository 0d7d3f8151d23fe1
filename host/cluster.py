"""Run a job's batches on a Dask cluster.

A job and its updates are the results of tasks, not scattered data. So the scheduler sends each to a worker once, and
can make it again when a worker dies.

Workers must have the client's version of gpu_vr, and one may join at any time. So every task checks the version before
it touches gpu_vr's code, and jobs travel as pickled bytes, which Dask moves between workers without opening them.
"""

import asyncio
import importlib
import io
import pickle
import socket
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from gpu_vr.host import discovery
from gpu_vr.host.cuda import Cuda
from gpu_vr.host.device import Device
from gpu_vr.host.errors import DeviceError

# Tasks in flight, for each worker and in addition: enough that one slow worker idles no other.
_QUEUED_PER_WORKER = 4
_QUEUED = 16

Answer = tuple[str, str | None, Any]  # a worker's address, its version of gpu_vr if it has one, and a task's result


class _JobState:
    """What a worker keeps of a job between its batches."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.bound: Any = None  # the job, bound to the worker's device
        self.updates = 0  # that it has received


# By the pickled job, so that a state goes when Dask forgets the task that holds those bytes.
_states: weakref.WeakKeyDictionary[io.BytesIO, _JobState] = weakref.WeakKeyDictionary()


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


def _work(
    job: io.BytesIO, device: str, threads: int, method: str, item: Any, *updates: io.BytesIO
) -> tuple[Place, Any]:
    """Do one batch on a worker, after any updates that are new to it. Returns where it ran, and its result."""
    state = _states.setdefault(job, _JobState())
    with state.lock:
        if state.bound is None:
            chosen = discovery.select(device, threads)
            with chosen.active():
                state.bound = pickle.loads(job.getvalue()).bind(chosen)
        with state.bound.device.active():
            for update in updates[state.updates :]:
                state.bound.receive(*pickle.loads(update.getvalue()))
        state.updates = max(state.updates, len(updates))
    own = state.bound.device
    with own.active():
        result = getattr(state.bound, method)(item)
        return _place_of(own), own.arrived(result)


def _version_guard() -> Callable[..., Answer]:
    """The function that workers run. If the version is right, it calls the function of this module with that name.

    Dask sends the code of a nested function, not its name. So this one also runs on a worker with another release of
    gpu_vr, or none, as long as it refers to nothing of gpu_vr's.
    """

    def guarded(version: str, name: str | None, arguments: list[Any], dask_worker: Any = None) -> Answer:
        from distributed import get_worker

        address = (dask_worker or get_worker()).address  # `Client.run` passes the worker, and `Client.submit` does not
        try:
            found = getattr(importlib.import_module("gpu_vr"), "__version__", None)
        except ImportError:
            found = None
        if found != version or name is None:
            return address, found, None
        function = getattr(importlib.import_module("gpu_vr.host.cluster"), name)
        return address, found, function(*arguments)

    return guarded


def _on_a_thread(guarded: Callable[..., Answer]) -> Callable[..., Awaitable[Answer]]:
    """``Client.run`` calls a function on the worker's event loop. Compiling there would stop its heartbeat."""

    async def threaded(version: str, name: str, arguments: list[Any], dask_worker: Any = None) -> Answer:
        return await asyncio.to_thread(guarded, version, name, arguments, dask_worker)

    return threaded


class Cluster:
    """The client's side of a run on Dask. ``device`` and ``threads`` are what each worker uses."""

    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}")
        self.client = client
        self.device = device
        self.threads = threads or 1
        self.workers = max(1, sum(client.nthreads().values()))
        self.answered: set[Place] = set()
        self._version: str = importlib.import_module("gpu_vr").__version__  # by name, since imports point down
        self._guard = _version_guard()
        # Refuse the present workers before any training is done. One that has just died is no reason to stop.
        for answer in client.run(self._guard, self._version, None, [], on_error="ignore").values():
            self._accepted(answer)

    def _accepted(self, answer: Answer) -> Any:
        """The result in a worker's answer, unless that worker has another version."""
        address, version, result = answer
        if version != self._version:
            fault = "cannot import gpu_vr" if version is None else f"has gpu_vr {version}"
            raise DeviceError(
                f"the Dask worker at {address} {fault}, but the client has gpu_vr {self._version}. Install the same "
                "version on the client and on every worker, and restart the workers."
            )
        return result

    @cached_property
    def places(self) -> list[Place]:
        """What the workers will run on. If none has started yet, the first to do so speaks for all."""
        if self.device == "cpu":
            return [Place("cpu", "", 1)]
        answers = list(self.client.run(_on_a_thread(self._guard), self._version, "_survey", [self.device]).values())
        if not answers:
            answers = [self._submit("_survey", self.device).result()]
        return [self._accepted(answer) for answer in answers]

    @property
    def has_cards(self) -> bool:
        return any(place.card for place in self.places)

    @property
    def name(self) -> str:
        """The devices that have answered, as in "cpu", "cuda:0" or "cpu+3 GPUs"."""
        cards = {place.card: place.name for place in self.answered if place.card}
        names = ["cpu"] if any(not place.card for place in self.answered) else []
        if len(cards) > 1:
            names.append(f"{len(cards)} GPUs")
        else:
            names.extend(cards.values())
        return "+".join(names)

    def _submit(self, name: str, *arguments: Any) -> Any:
        """A future for the ``Answer`` of a worker that calls this module's function ``name``."""
        key = f"gpu_vr{name}-{uuid.uuid4().hex}"
        return self.client.submit(self._guard, self._version, name, list(arguments), key=key)

    def share(self, value: Any) -> Any:
        """A future that holds a job or an update, pickled, for the tasks of ``map``."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(io.BytesIO, pickle.dumps(value), key=f"gpu_vr_keep-{uuid.uuid4().hex}")

    def map(self, job: Any, updates: list[Any], method: str, items: Iterable[Any]) -> Iterator[Any]:
        """Yield the job's ``method`` of each item, in order, with a bounded number of tasks in flight."""
        pending: deque[Any] = deque()

        def collect() -> Any:
            place, result = self._accepted(pending[0].result())
            pending.popleft()
            self.answered.add(place)
            return result

        try:
            for item in items:
                pending.append(self._submit("_work", job, self.device, self.threads, method, item, *updates))
                if len(pending) > _QUEUED_PER_WORKER * self.workers + _QUEUED:
                    yield collect()
            while pending:
                yield collect()
        finally:
            if pending:
                self.client.cancel(list(pending))
