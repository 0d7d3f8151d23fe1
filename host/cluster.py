"""Run a job's batches on a Dask cluster.

A job and its updates are the results of tasks, not scattered data. So the scheduler sends each to a worker once, and
can make it again when a worker dies.
"""

import threading
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from gpu_vr.host import discovery

_QUEUED_PER_WORKER, _QUEUED = 4, 16  # tasks in flight: enough that one slow worker idles no other


class _Parcel:
    """A job on a worker, with its state on that worker's device. Both go when Dask forgets the task."""

    def __init__(self, job: Any) -> None:
        self.job = job
        self.lock = threading.Lock()
        self.bound: Any = None
        self.updates = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.job,)


def _keep(value: Any) -> Any:
    return value


def _work(parcel: _Parcel, device: str, threads: int, method: str, item: Any, *updates: Any) -> tuple[str, Any]:
    with parcel.lock:
        if parcel.bound is None:
            chosen = discovery.select(device, threads)
            with chosen.active():
                parcel.bound = parcel.job.bind(chosen)
        with parcel.bound.device.active():
            for update in updates[parcel.updates :]:
                parcel.bound.receive(*update)
        parcel.updates = max(parcel.updates, len(updates))
    with parcel.bound.device.active():
        return parcel.bound.device.name, getattr(parcel.bound, method)(item)


class Cluster:
    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}")
        self.client, self.device, self.threads = client, device, threads or 1
        self.workers = max(1, sum(client.nthreads().values()))
        self.devices: set[str] = set()  # those that have answered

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
            device, result = pending[0].result()
            pending.popleft()
            self.devices.add(device)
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
