"""Compile CPU kernels and generated functions to object code, cache it, and load it.

A warm start loads object code and never imports numba. numba's own cache would miss edits to a kernel's helpers in
other files, and fails on a corrupt entry.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from gpu_vr import kernels
from gpu_vr.host.cache import fetch
from gpu_vr.kernels.interface import Listing, Source
from gpu_vr.kernels.signatures import CPU_PREFIX, KERNELS

# JITLink keeps a module's code and constants together, so they can use short addresses. Windows has no JITLink.
_COMPACT = sys.platform != "win32"
_COMPILED_ALONE = 4000  # instructions. So long a function gets a module of its own, as a pilot may have the same one.
_lock = threading.RLock()
_loaded: dict[str, tuple[Any, list[int]]] = {}  # the library owns the code, so it is kept
_models: dict[tuple[str, str], tuple[np.ndarray, int]] = {}
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that another thread is inside
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@cache
def processor() -> tuple[str, str]:
    """The name and features to compile for. numba's variables override them, as they do for numba."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def _toolchain() -> str:
    """All that object code depends on beside the model: the kernels' source, LLVM, and the processor."""
    root = Path(kernels.__file__).parent
    files = [Path(__file__), *sorted(root.glob("*.py")), *sorted(root.glob("cpu/*.py"))]
    sources = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{sources} {llvm.llvm_version_info} {llvm.get_process_triple()} {processor()}"


def _machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc, model = ("pic", "small") if _COMPACT else ("static", "large")
    return target.create_target_machine(name, features, opt=2, reloc=reloc, codemodel=model, jit=True)


@cache
def _linker() -> Any:
    return llvm.create_lljit_compiler(_machine(), use_jit_link=_COMPACT)


def _compile(text: str, exported: list[str]) -> bytes:
    """The object code of an LLVM module, of which only the ``exported`` functions stay visible."""
    machine = _machine()
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    module.data_layout = str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return machine.emit_object(module)


def load(key: str, names: Iterable[str], print_module: Callable[[], str]) -> list[int]:
    """The addresses of the named functions of the LLVM module that ``key`` identifies."""
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                exported = list(names)
                code = fetch(f"{key} {_toolchain()}", lambda: _compile(print_module(), exported))
                builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
                for name in exported:
                    builder.export_symbol(name)
                library = builder.link(_linker(), f"{key} {len(_loaded)}")
                _loaded[key] = library, [library[name] for name in exported]
    _, addresses = _loaded[key]
    return addresses


@cache
def kernel(name: str, dtype: str) -> Callable[..., int]:
    """The kernel as a C function, which releases the GIL and returns 0 unless numba's code raised."""

    def print_module() -> str:
        from gpu_vr.kernels.cpu.build import kernel_module

        return kernel_module(name, dtype)

    (address,) = load(f"{name} {dtype}", [name], print_module)
    kinds = (CPU_PREFIX | KERNELS[name].kinds).values()
    types = [ctypes.c_void_p if kind.is_pointer else np.ctypeslib.as_ctypes_type(kind.dtype(dtype)) for kind in kinds]
    result_pointers = [ctypes.c_void_p] * 2
    return ctypes.CFUNCTYPE(ctypes.c_int32, *result_pointers, *types)(address)


def _addresses(functions: dict[str, Listing], digest: str, dtype: str) -> list[int]:
    def print_module() -> str:
        from gpu_vr.kernels.cpu.printer import print_module

        return print_module(functions, dtype)

    return load(f"{digest} {dtype}", functions, print_module) if functions else []


def model(source: Source, dtype: str) -> int:
    """The address of what a kernel knows of a model: the addresses of its functions, and then its sizes."""
    key = (source.digest, dtype)
    if key not in _models:
        functions = source.functions._asdict()
        if any(len(listing.instructions) > _COMPILED_ALONE for listing in functions.values()):
            addresses = []
            for name, listing in functions.items():
                digest = hashlib.sha256(repr((name, listing)).encode()).hexdigest()
                addresses += _addresses({name: listing}, digest, dtype)
        else:
            addresses = _addresses(functions, source.code_digest, dtype)
        array = np.array([*addresses, *source.sizes], np.int64)
        _models.setdefault(key, (array, array.ctypes.data))
    _, address = _models[key]
    return address
