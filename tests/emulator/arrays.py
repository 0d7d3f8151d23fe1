"""Device arrays for the emulator. Like CuPy's, they do not mix with NumPy's. Each ends at a guard page."""

import ctypes
import mmap
import operator

import numpy as np

_libc = ctypes.CDLL(None)


def guarded(shape, dtype):
    """Uninitialised memory reads as NaN, and reading past its end is a segmentation fault."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    pages = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, pages + mmap.PAGESIZE), np.uint8)
    memory[:pages] = 0xFF
    assert _libc.mprotect(ctypes.c_void_p(memory.ctypes.data + pages), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return memory[pages - size : pages].view(dtype).reshape(shape)


def to_device(values):
    values = np.asarray(values)
    array = guarded(values.shape, values.dtype)
    array[...] = values
    return DeviceArray(array)


def _unwrapped(value):
    if isinstance(value, np.ndarray | list):
        raise TypeError("a host array met a device array")
    return value.host if isinstance(value, DeviceArray) else value


def lifted(function):
    def on_device(*args, **kwargs):
        result = np.asarray(function(*map(_unwrapped, args), **kwargs))
        is_view = args and isinstance(args[0], DeviceArray) and np.may_share_memory(result, args[0].host)
        return DeviceArray(result) if is_view else to_device(result)

    return on_device


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, host):
        self.host = host
        self.shape, self.dtype, self.size = host.shape, host.dtype, host.size
        self.strides, self.itemsize = host.strides, host.itemsize

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array was read on the host without a download")

    def __len__(self):
        return len(self.host)

    def __float__(self):
        return float(self.host)

    def __bool__(self):
        return bool(self.host)

    def __setitem__(self, key, value):
        self.host[key] = _unwrapped(value)

    __getitem__ = lifted(operator.getitem)


for _name in ("reshape", "transpose", "astype", "sum", "all", "__neg__"):
    setattr(DeviceArray, _name, lifted(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "truediv"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(DeviceArray, _method, lifted(getattr(np.ndarray, _method)))
