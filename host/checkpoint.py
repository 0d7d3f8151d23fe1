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

_SECONDS_BETWEEN_WRITES = 1.0
_WRITING_SHARE = 0.05  # of the run's time, at most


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
    """Tells this release from any other, even one with the same version number."""
    package = Path(__file__).parents[1]
    folders = [package, *(folder for folder in package.iterdir() if folder.is_dir())]
    files = {file for folder in folders for suffix in ("py", "cu", "cuh") for file in folder.rglob(f"*.{suffix}")}
    return fingerprint([file.read_bytes() for file in sorted(files)])


class Checkpoint:
    """Finished work by key. ``seed`` is the checkpoint's, if there is one to resume."""

    def __init__(
        self, path: str | os.PathLike[str], problem: str, formerly: Callable[[], str], seed: int | None, dtype: str
    ) -> None:
        self.path, self.problem, self.seed = Path(path).expanduser(), problem, seed
        self.entries: dict[str, np.ndarray] = {}
        self._due = 0.0
        self._unwritten = True
        if self.path.exists():
            header, self.entries = archive.read(self.path)
            keep = "It was left as it is: give another checkpoint path, or delete it to start again."
            if header.get("kind") != "checkpoint":
                raise ValueError(f"{path} is a saved {header.get('kind')}, not a checkpoint. {keep}")
            if header.get("problem") != problem and header.get("problem") != formerly():
                raise ValueError(f"{path} is the checkpoint of another problem: the model or a setting differs. {keep}")
            if seed not in (None, header["seed"]):
                raise ValueError(f"{path} is the checkpoint of another run, with seed {header['seed']}. {keep}")
            self.seed, self._unwritten = header["seed"], False
            if header.get("build") != _build():
                self.entries = {PREFIX + key.removeprefix(PREFIX): value for key, value in self.entries.items()}
        self.migration = Migration(self.path, self.entries, dtype)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def record(self, key: str, value: np.ndarray) -> None:
        self.entries[key] = value
        self._unwritten = True
        if self.due:
            self.write()

    def finish(self) -> None:
        self._unwritten |= self.migration.finish()

    def write(self) -> None:
        if self._unwritten:
            start = time.monotonic()
            header = {"problem": self.problem, "seed": self.seed, "build": _build()}
            archive.write(self.path, "checkpoint", header, self.entries)
            now = time.monotonic()
            self._due = now + (max(_SECONDS_BETWEEN_WRITES, (now - start) / _WRITING_SHARE) if self.entries else 0)
            self._unwritten = False
