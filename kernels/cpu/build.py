"""Compile a hand-written kernel with numba, to LLVM code that needs neither Python nor numba to run."""

import importlib
import re

import numba
from numba import types

from gpu_vr.kernels.interface import KERNELS


def kernel_module(name: str, dtype: str) -> str:
    """The function ``name`` takes numba's two result pointers, and then ``(model, scratch, begin, end, ...)``."""
    kernel = KERNELS[name]
    # Seeds and counters only meet bit operations, and numba would turn a sum of uint64 and int64 into a float.
    kinds = {"i": types.int64, "u": types.int64, "d": types.float64, "r": getattr(types, dtype)}
    kinds |= {letter.upper(): types.CPointer(kind) for letter, kind in kinds.items()}
    signature = tuple(kinds[letter] for letter in "IRii" + kernel.arguments.replace(" ", ""))
    function = getattr(importlib.import_module(f"gpu_vr.kernels.cpu.{kernel.file}"), name)
    compiled = numba.njit(signature, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    label = compiled.overloads[signature].fndesc.mangled_name
    return re.sub(rf'@"?{re.escape(label)}"?', f"@{name}", compiled.inspect_llvm(signature))
