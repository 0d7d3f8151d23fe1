"""Checkpoints. A solver is deterministic for a seed, so resuming is running it again with finished work looked up."""

import dataclasses
import hashlib
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpu_vr.host import archive
from gpu_vr.host.migration import PREFIX, Migration
from gpu_vr.kernels.interface import Source

_SECONDS_BETWEEN_WRITES = 1.0  # about as much work is lost if the process is killed
_WRITING_SHARE = 0.05  # of the run's time, at most: a large file is written less often
_LEFT_ALONE = "It was left as it is: give another checkpoint path, or delete it to start again."


def fingerprint(*parts: object) -> str:
    """A hash of numbers, strings, arrays, generated sources, and containers of these."""
    digest = hashlib.sha256()

    def feed(part: Any) -> None:
        if isinstance(part, Source):
            digest.update(part.digest.encode())
        elif isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode())
            digest.update(np.ascontiguousarray(part).data)
        elif dataclasses.is_dataclass(part):
            feed([getattr(part, field.name) for field in dataclasses.fields(part)])
        elif isinstance(part, list | tuple):
            digest.update(f"[{len(part)}".encode())
            for item in part:
                feed(item)
        else:
            digest.update(f"{part!r},".encode())

    feed(parts)
    return digest.hexdigest()[:32]


@cache
def _build() -> str:
    """A hash of the package's source. It tells this release from any other, even one with the same version number."""
    package = Path(__file__).parents[1]
    folders = [package, *(folder for folder in package.iterdir() if folder.is_dir())]
    files = {file for folder in folders for suffix in ("py", "cu", "cuh") for file in folder.rglob(f"*.{suffix}")}
    return fingerprint([file.read_bytes() for file in sorted(files)])


class Checkpoint:
    """A file of finished work, by key.

    Opening it only settles the seed: that of the file, unless the user gave one. ``resume`` then checks that the file
    is for this problem. Until that has passed, nothing is written.
    """

    migration: Migration  # the work that another release left in the file

    def __init__(self, path: str | os.PathLike[str], seed: int, is_seed_given: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self.path = Path(path).expanduser()
        self.seed = seed
        self.entries: dict[str, np.ndarray] = {}
        self._saved_header: archive.Header | None = None
        self._problem = ""
        self._has_changed = False
        self._next_write = 0.0
        if self.path.exists():
            header, self.entries = archive.read(self.path)
            if header.get("kind") != "checkpoint":
                raise ValueError(f"{path} is a saved {header.get('kind')}, not a checkpoint. {_LEFT_ALONE}")
            self._saved_header = header
            if not is_seed_given:
                self.seed = header["seed"]

    def resume(self, problem: str, in_format_1: Callable[[], str], dtype: str, has_released_steps: bool) -> None:
        """Go on from the file, or start it. Raises if it is the checkpoint of another call.

        ``problem`` is the call's fingerprint, and ``in_format_1`` gives the one that a file of that format would have.
        ``has_released_steps`` says that every earlier release took the very same steps for this problem.
        """
        header = self._saved_header
        if header is not None:
            if header.get("problem") != problem and header.get("problem") != in_format_1():
                raise ValueError(
                    f"{self.path} is the checkpoint of another problem: the model or a setting differs. {_LEFT_ALONE}"
                )
            if header["seed"] != self.seed:
                raise ValueError(
                    f"{self.path} is the checkpoint of another run, with seed {header['seed']}. {_LEFT_ALONE}"
                )
            if header.get("build") != _build():
                self.entries = {PREFIX + key.removeprefix(PREFIX): value for key, value in self.entries.items()}
        self._problem = problem
        self.migration = Migration(self.path, self.entries, dtype, has_released_steps)
        self._has_changed = header is None
        self.write()  # a path that cannot be written fails now, not after hours

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None and self.migration.finish():
                self._has_changed = True
        finally:
            self.write()

    @property
    def due(self) -> bool:
        """Whether it is time to write the file again."""
        return time.monotonic() >= self._next_write

    @property
    def is_resumed(self) -> bool:
        return bool(self._problem)

    def of_any_release(self, key: str) -> np.ndarray | None:
        """An entry whose key and meaning are the same in every release."""
        if PREFIX + key in self.migration.unused:
            self.migration.unused.remove(PREFIX + key)
            self.record(key, self.entries.pop(PREFIX + key))
        return self.entries.get(key)

    def forget(self, prefix: str) -> None:
        """Drop the entries whose keys start so."""
        for key in [key for key in self.entries if key.startswith(prefix)]:
            del self.entries[key]

    def record(self, key: str, value: np.ndarray) -> None:
        self.entries[key] = value
        self._has_changed = True
        if self.due:
            self.write()

    def write(self) -> None:
        if not self._has_changed:
            return
        start = time.monotonic()
        header = {"problem": self._problem, "seed": self.seed, "build": _build()}
        archive.write(self.path, "checkpoint", header, self.entries)
        self._has_changed = False
        if self.entries:  # the first finished work is always written at once
            now = time.monotonic()
            self._next_write = now + max(_SECONDS_BETWEEN_WRITES, (now - start) / _WRITING_SHARE)
