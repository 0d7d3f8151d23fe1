"""Both twins of each kernel take the listed arguments, under the same names and in the same order."""

import importlib
import inspect
import re

import numpy as np
import pytest

from gpu_vr.host import discovery
from gpu_vr.kernels.cpu.lanes import Pointer
from gpu_vr.kernels.signatures import CPU_PREFIX, KERNELS, Kind, Moments
from tests.support import ROOT

C_TYPES = {"i64": "int64", "u64": "uint64", "u32": "uint32", "double": "float64", "real": "real"}
ARGUMENT = r"\s*(?:const )?(\w+)(\*?) (?:__restrict__ )?(\w+)"
GLOBAL = r"__global__ void __launch_bounds__\(.*?\) (\w+)\((.*?)\) \{"


def cuda_signatures():
    text = "".join(path.read_text() for path in ROOT.glob("kernels/cuda/*.cu"))
    return dict(re.findall(GLOBAL, text, re.DOTALL))


def test_every_cuda_kernel_is_listed():
    assert set(cuda_signatures()) == set(KERNELS)


@pytest.mark.parametrize("name", KERNELS)
def test_the_cuda_twin(name):
    found = []
    for declaration in cuda_signatures()[name].split(","):
        element, star, argument = re.fullmatch(ARGUMENT, declaration).groups()
        found.append((argument, Kind(C_TYPES[element], is_pointer=bool(star))))
    leading = ["begin", "end", "tile_rows"] if KERNELS[name].tiled else ["begin", "end"]
    assert found == [*((argument, Kind("int64")) for argument in leading), *KERNELS[name].kinds.items()]


@pytest.mark.parametrize("name", KERNELS)
def test_the_cpu_twin(name):
    def annotation(kind):
        return Pointer if kind.is_pointer else int if "int" in kind.element else float

    function = getattr(importlib.import_module(f"gpu_vr.kernels.cpu.{KERNELS[name].file}"), name)
    found = [(argument.name, argument.annotation) for argument in inspect.signature(function).parameters.values()]
    assert found == [(argument, annotation(kind)) for argument, kind in (CPU_PREFIX | KERNELS[name].kinds).items()]


def test_an_array_of_the_wrong_type_is_refused_by_name():
    arguments = Moments(values=np.ones((1, 4)), stride=4, paths=4, columns=1, partials=np.ones(7, np.float32))
    with pytest.raises(TypeError, match="moments takes partials as float64, and was given float32"):
        discovery.select("cpu").launch(arguments, "float64", 1, 1)
