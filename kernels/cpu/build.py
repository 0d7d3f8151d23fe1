"""Compile a hand-written kernel with numba, as a C function that needs no Python, and return its LLVM code."""

import importlib
import re

import numba
from numba import types

from gpu_vr.kernels.interface import KERNELS


def kernel_module(name: str, dtype: str) -> str:
    """The module's one exported function is called ``name``, and takes ``(model, scratch, begin, end, ...)``."""
    kernel = KERNELS[name]
    # Seeds and counters only meet bit operations, and numba would turn a sum of uint64 and int64 into a float.
    kinds = {"i": types.int64, "u": types.int64, "d": types.float64}
    kinds |= {"R": types.CPointer(getattr(types, dtype)), "D": types.CPointer(types.float64)}
    kinds |= {"I": types.CPointer(types.int64)}
    signature = types.void(*(kinds[letter] for letter in "IRii" + kernel.arguments.replace(" ", "")))
    function = getattr(importlib.import_module(f"gpu_vr.kernels.cpu.{kernel.file}"), name)
    compiled = numba.cfunc(signature, error_model="numpy")(function)
    return re.sub(rf'@"?{re.escape(compiled.native_name)}"?', f"@{name}", compiled.inspect_llvm())
