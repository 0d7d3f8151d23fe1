"""Work that runs in batches, and the tally that it adds up to."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from gpu_vr.host.device import Device, spans
from gpu_vr.host.earlier import HEAD, WITNESSES
from gpu_vr.host.journal import Journal, fingerprint
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally, whole_chunks_of
from gpu_vr.kernels.interface import CHUNK


class Recipe(Protocol):
    """All that a device, here or on a worker, needs for a job."""

    @property
    def cost(self) -> float: ...

    @property
    def outputs(self) -> int: ...

    @property
    def path_bytes(self) -> int: ...

    @property
    def stream(self) -> int: ...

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
        self._head: np.ndarray | None = None
        self._inherited: dict[int, np.ndarray] | None = None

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
        """Extend the tally to ``paths`` paths. A checkpoint of another release may supply more."""
        run, tally, journal = self.run, self.tally, self.run.journal
        key = fingerprint(self.recipe, paths) if journal else ""
        if journal:
            self._recall(journal, key, paths, title)
        if tally.paths < paths:
            chunks = math.ceil((paths - tally.paths) / CHUNK)
            size = CHUNK * run.batch_size(chunks, CHUNK, self.recipe.cost, CHUNK * self.recipe.path_bytes)
            run.progress.begin(title, paths, "paths", tally.paths)
            with self.map("moments", spans(tally.paths, paths, size)) as batches:
                for partials in batches:
                    before = tally.paths
                    if not before:
                        self._head = partials[:WITNESSES].copy()
                    tally.add(partials)
                    if tally.stopped:
                        break
                    run.progress.advance(tally.paths - before)
                    if journal:
                        self._record(journal, key)
        return tally

    def _record(self, journal: Journal, key: str) -> None:
        if self._head is not None:
            journal.entries[key + HEAD] = self._head
        journal.record(key, self.tally.state())

    def _recall(self, journal: Journal, key: str, paths: int, title: str) -> None:
        """Take what the checkpoint has of this request: this release's own work, or else another's."""
        if self._inherited is None:
            purpose = Purpose.of(self.recipe.stream)
            sole = purpose == Purpose.TEST and self.run.chain_is_as_released
            self._inherited = journal.earlier.take_tallies(self.recipe.outputs, self.local.moments, sole)
            if not self._inherited and key not in journal.entries:
                journal.earlier.found_no_tally(title, is_last=purpose == Purpose.TEST)
        if key in journal.entries:
            self.tally.restore(journal.entries[key])
            self._head = journal.entries.get(key + HEAD)
        elif max(self._inherited, default=0) > self.tally.paths:
            exact = self._inherited.get(paths)
            state = whole_chunks_of(self._inherited[max(self._inherited)]) if exact is None else exact
            self.tally.restore(state)
            if self.tally.paths:
                self._head = self.local.moments((0, min(self.tally.paths, WITNESSES * CHUNK)))
            self._record(journal, key)

    def has_earlier_work(self) -> bool:
        """Whether another release's checkpoint holds paths of this job."""
        journal = self.run.journal
        return bool(journal and journal.earlier.matching(self.recipe.outputs, self.local.moments))
