import json

import numba
import numpy as np
import pytest

import gpu_vr as vr
from gpu_vr._bases.strata import Grid
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import entries, substitute
from gpu_vr.host import discovery
from gpu_vr.kernels.cpu import lanes, philox
from gpu_vr.kernels.cuda import printer
from gpu_vr.kernels.interface import LANES, NO_MODEL, Draw
from tests.support import ROOT, on_device, reference_noise

KNOWN = json.loads((ROOT / "tests/fixtures/curand_philox.json").read_text())["cases"]
EXTREME = [0, 1, 2**29, 2**31, 2**32 - 128, 2**32 - 1]


def block(device, dtype, kind, case, number):
    """A step takes two blocks here, so that the step's number stays below 2^31."""
    noise, (stream, low) = Noise(kind, 8), divmod(number, 2**32)
    options = {"seed": case["seed"], "stream": stream, "step": low // 2, "first_path": case["subsequence"]}
    return on_device(device, dtype, noise.xi, [0], noise, **options).reshape(2, 4)[low % 2]


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: f"{case['seed']}-{case['offset']}")
def test_curand_known_answers(device, case):
    first, skip = divmod(case["offset"], 4)
    uniforms = np.concatenate([block(device, "float64", "uniform", case, first + n) for n in range(3)])
    assert (uniforms[skip : skip + 8] * 2**32 - 0.5).tolist() == case["curand"]
    for dtype in ("float64", "float32") if "curand_normal4" in case else ():
        np.testing.assert_allclose(block(device, dtype, "normal", case, 0), case["curand_normal4"], atol=1e-5)
        np.testing.assert_allclose(block(device, dtype, "uniform", case, 0), case["curand_uniform"], atol=2e-7)


@pytest.mark.parametrize(
    ("kind", "count"),
    [("normal", 1), ("normal", 2), ("normal", 5), ("three_point", 1), ("three_point", 3)]
    + [("two_point", 1), ("two_point", 10), ("two_point", 130)],
)
def test_draws_follow_the_documented_layout(device, kind, count):
    scheme, steps = vr.Scheme(lambda t, x, dt, xi: xi, noise=kind), 135
    settings = {"steps": steps, "paths": 3, "scheme": scheme, "seed": 2**40 + 7, "first_path": 2**32 - 2}
    paths = vr.simulate(vr.SDE(0, 1, np.zeros(count), 1), **settings, device=device)
    expected = [reference_noise(kind, 2**40 + 7, 2**32 - 2 + n, steps, count) for n in range(3)]
    np.testing.assert_allclose(paths[:, 1:], expected, atol=1e-13)


def converted_on_cpu(kind, words, dtype):
    out, real = np.empty((2, LANES), dtype), getattr(numba.types, dtype)

    @numba.cfunc(numba.void(numba.types.CPointer(numba.uint32), numba.types.CPointer(real)))
    def convert(words, out):
        philox.convert_pair(out, kind, lanes.load(words, 0), lanes.load(words, LANES))

    pointers = (array.ctypes.data_as(kind) for array, kind in zip((words, out), convert.ctypes.argtypes, strict=True))
    convert.ctypes(*pointers)
    return out.T


def converted_on_gpu(kind, words, dtype):
    gpu = discovery.select("cuda")
    code = printer.print_module("moments", NO_MODEL, dtype) + printer._read("philox.cuh")
    code += f"""extern "C" __global__ void convert(i64 begin, i64 end, const i64* words, real* out) {{
        convert_pair<{kind}>(words[threadIdx.x], words[end + threadIdx.x], out + 2 * threadIdx.x); }}"""
    out, kernel = gpu.xp.empty((LANES, 2), dtype), gpu.xp.RawModule(code=code).get_function("convert")
    kernel((1,), (LANES,), (np.int64(0), np.int64(LANES), gpu.upload(words, np.int64), out))
    return gpu.download(out)


def test_extreme_words_give_finite_normals_and_start_points(device, dtype):
    words = np.array([np.resize(np.repeat(EXTREME, 5), LANES), np.resize(EXTREME, LANES)], np.uint32)
    convert = converted_on_cpu if device == "cpu" else converted_on_gpu
    u, v = (words + 0.5) / 2**32
    expected = np.sqrt(-2 * np.log(u)) * [np.sin(2 * np.pi * v), np.cos(2 * np.pi * v)]
    np.testing.assert_allclose(
        convert(int(Draw.NORMAL), words, dtype), expected.T, atol=1e-12 if dtype == "float64" else 4e-4
    )

    uniforms = convert(int(Draw.UNIFORM), words, dtype)[:, 0]
    assert ((uniforms > 0) & (uniforms < 1)).all()
    grid = Grid(np.array([5]), np.array([5000.0]), np.array([False]), False, np.empty(0))
    point = substitute(grid.simulate_x(), [*entries("xi", 1), *entries("table", 2)], [*entries("x", 1, 3), 0, 1])
    edges = [-np.inf, -3000, -1000, 1000, 3000, np.inf]
    for cell, law in enumerate(grid.laws()):
        starts = on_device(device, dtype, point, np.vstack([np.tile(law[:, None], LANES), uniforms]))
        assert np.isfinite(starts).all() and (starts >= edges[cell]).all() and (starts <= edges[cell + 1]).all()


def test_float32_normals_are_accurate_at_the_edges(cuda):
    """Near u = 1, where the series takes over, and in the far tail. The emulator errs as much as the hardware may."""
    near_one = 2**32 - np.geomspace(1, 2**27, 2 * LANES)
    radii = np.concatenate([near_one, 2**32 - 2**25 + 256 * np.arange(-16, 16), np.geomspace(1, 2**31, LANES) - 1])
    angles = np.resize([0, 2**30, 2**31 - 1, 2**31, 2**32 - 1, 123456789], LANES)
    for first in radii.reshape(-1, LANES):
        words = np.array([first, angles], np.uint32)
        u, v = (words + 0.5) / 2**32
        expected = np.sqrt(-2 * np.log(u)) * [np.sin(2 * np.pi * v), np.cos(2 * np.pi * v)]
        np.testing.assert_allclose(converted_on_gpu(int(Draw.NORMAL), words, "float32"), expected.T, atol=4e-6)
