"""The disk cache of compiled CPU code. It only ever saves time: a corrupt entry or a read-only folder is no error."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from gpu_vr.host.archive import replacing

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    if chosen := os.environ.get("GPU_VR_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpu_vr")


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """The cached bytes for ``key``, or else those of ``build()``. An entry starts with a checksum of key and bytes."""
    path = folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.o"

    def checksum(code: bytes) -> bytes:
        return hashlib.sha256(key.encode() + code).digest()

    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        code = entry[_CHECKSUM_BYTES:]
        if entry[:_CHECKSUM_BYTES] == checksum(code):
            return code
    code = build()
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(checksum(code) + code)
    return code
