"""Compile a hand-written kernel with numba, to LLVM code that needs neither Python nor numba to run."""

import importlib
import re

import numba
from numba import types

from gpu_vr.kernels.signatures import CPU_PREFIX, KERNELS, Kind


def _numba_type(kind: Kind, dtype: str) -> types.Type:
    # Seeds and counters only meet bit operations, and numba would turn a sum of uint64 and int64 into a float.
    element = types.int64 if kind.element == "uint64" else getattr(types, kind.dtype(dtype))
    return types.CPointer(element) if kind.is_pointer else element


def kernel_module(name: str, dtype: str) -> str:
    """The function ``name`` takes numba's two result pointers, and then ``(model, scratch, begin, end, ...)``."""
    kernel = KERNELS[name]
    signature = tuple(_numba_type(kind, dtype) for kind in (CPU_PREFIX | kernel.kinds).values())
    function = getattr(importlib.import_module(f"gpu_vr.kernels.cpu.{kernel.file}"), name)
    compiled = numba.njit(signature, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    label = compiled.overloads[signature].fndesc.mangled_name
    return re.sub(rf'@"?{re.escape(label)}"?', f"@{name}", compiled.inspect_llvm(signature))
