"""Device arrays for the emulator. Each ends at a guard page, and has only what CuPy does without a kernel."""

import ctypes
import mmap
import threading
from collections import Counter

import numpy as np

_libc = ctypes.CDLL(None)


traffic = Counter()  # waits, and bytes up and down


def guarded(shape, dtype, poisoned=True):
    """Uninitialised memory reads as NaN, and reading past its end is a segmentation fault."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    pages = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, pages + mmap.PAGESIZE), np.uint8)
    if poisoned:
        memory[:pages] = 0xFF
    assert _libc.mprotect(ctypes.c_void_p(memory.ctypes.data + pages), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return memory[pages - size : pages].view(dtype).reshape(shape)


def to_device(values):
    array = guarded(values.shape, values.dtype)
    array[...] = values
    traffic["bytes up"] += array.nbytes
    return DeviceArray(array)


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, host):
        self.host = host
        self.shape, self.dtype, self.size, self.nbytes = host.shape, host.dtype, host.size, host.nbytes
        self.strides, self.itemsize = host.strides, host.itemsize

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array was read on the host without a download")

    def __bool__(self):
        raise TypeError("a device array was tested on the host without a download")

    def __len__(self):
        return len(self.host)

    def _view(self, result):
        assert isinstance(result, np.ndarray) and (not result.size or np.may_share_memory(result, self.host)), (
            "CuPy would run a kernel of its own to make this copy"
        )
        return DeviceArray(result)

    def __getitem__(self, key):
        return self._view(self.host[key])

    def reshape(self, *shape):
        return self._view(self.host.reshape(*shape))

    def transpose(self, *axes):
        return self._view(self.host.transpose(*axes))

    def set(self, values):
        assert self.host.flags.c_contiguous and (values.shape, values.dtype) == (self.shape, self.dtype)
        self.host[...] = values
        traffic.update({"waits": 1, "bytes up": self.nbytes})

    def get(self, out=None, blocking=True):
        assert self.host.flags.c_contiguous, "CuPy would run a kernel of its own to make this contiguous"
        traffic.update({"waits": int(blocking), "bytes down": self.nbytes})
        if blocking:
            return self.host.copy()
        # The data lands only once an event after it has been waited for.
        out.view(np.uint8)[...] = 0xFF
        in_flight.copies = [*getattr(in_flight, "copies", []), (out, self.host.copy())]
        return out


in_flight = threading.local()  # each thread's copies since its last event
