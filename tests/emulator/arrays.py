"""Device arrays for the emulator. Each ends at a guard page, and has only what CuPy does without a kernel."""

import ctypes
import mmap
import threading
import weakref
from collections import Counter, defaultdict, deque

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
            in_flight.land(in_flight.queued)
            return self.host.copy()
        out.view(np.uint8)[...] = 0xFF
        in_flight.queue(out.ctypes.data, self.host.tobytes())
        return out


class _Copies:
    """Those that are queued on the stream. Each knows only the address that it goes to."""

    def __init__(self):
        self._waiting = deque()
        self._lock = threading.Lock()
        self.queued = self.landed = 0

    def queue(self, address, data):
        with self._lock:
            self._waiting.append((address, data))
            self.queued += 1

    def land(self, number):
        with self._lock:
            while self.landed < number:
                address, data = self._waiting.popleft()
                ctypes.memmove(address, data, len(data))
                self.landed += 1


class PinnedPool:
    """As CuPy's: a buffer that nothing refers to goes to the next caller, whatever is still being copied to it."""

    def __init__(self):
        self._free = defaultdict(list)

    def take(self, size):
        free = self._free[size.bit_length()]
        try:
            buffer = free.pop()
        except IndexError:
            buffer = bytearray(1 << size.bit_length())
        lent = (ctypes.c_char * len(buffer)).from_buffer(buffer)
        weakref.finalize(lent, free.append, buffer)
        return lent


in_flight = _Copies()
