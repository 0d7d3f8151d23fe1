"""The emulator must catch the faults that it is there for."""

import itertools

import numpy as np
import pytest

from tests.support import start_python

RANGE = np.int64(0), np.int64(4)


def kernel(emulator, body):
    code = f'extern "C" __global__ void k(long long begin, long long end, double* out) {{ {body} }}'
    return emulator.RawModule(code).get_function("k")


def test_a_missing_barrier_shows_in_one_order(emulator, monkeypatch):
    def results(barrier):
        launch = kernel(emulator, f"if (threadIdx.x == 0) out[4] = 1; {barrier} out[threadIdx.x] = out[4];")
        for reverse in (False, True):
            monkeypatch.setattr(emulator, "orders", itertools.repeat(reverse))
            launch((1,), (4,), (*RANGE, out := emulator.zeros(5)))
            yield emulator.asnumpy(out).tolist()

    assert list(results("__syncthreads();")) == [[1] * 5] * 2
    assert list(results("")) == [[1] * 5, [1, 0, 0, 0, 1]]


@pytest.mark.parametrize("which", ["emulator", "ptx_emulator"])
def test_a_shuffle_is_no_barrier_between_warps(which, request, monkeypatch):
    emulator = request.getfixturevalue(which)
    monkeypatch.setattr(emulator, "orders", itertools.repeat(0))

    def results(barrier):
        body = f"""
            __shared__ double last[2];
            if (threadIdx.x < 2) last[threadIdx.x] = 0;
            __syncthreads();
            if (threadIdx.x % 32 == 31) last[threadIdx.x / 32] = threadIdx.x;
            const double neighbour = __shfl_xor_sync(~0u, (double)threadIdx.x, 1);
            {barrier}
            out[threadIdx.x] = neighbour + last[1 - threadIdx.x / 32];
        """
        kernel(emulator, body)((1,), (64,), (*RANGE, out := emulator.zeros(64)))
        return emulator.asnumpy(out)[0]

    assert (results("__syncthreads();"), results("")) == (64, 1)


def test_bad_launches_are_refused(emulator):
    launch, out = kernel(emulator, "if (threadIdx.x) __syncthreads();"), emulator.zeros(8)
    for grid, arguments, message in [
        ((1,), RANGE, "takes 3 arguments"),
        ((1,), (0, 4, out), "not of type"),
        ((1,), (*RANGE, np.zeros(8)), "not on the device"),
        ((1,), (*RANGE, emulator.zeros(8, "float32")), "holds float32"),
        ((1,), (*RANGE, out[::2]), "not contiguous"),
        ((0,), (*RANGE, out), "limits"),
        ((1,), (*RANGE, out), "missed a barrier"),
    ]:
        with pytest.raises(AssertionError, match=message):
            launch(grid, (4,), arguments)


def test_cupys_own_kernels_are_refused(emulator):
    array = emulator.zeros((4, 4))
    for action, error, message in [
        (lambda: array + 1, TypeError, "unsupported operand"),
        (lambda: array[[0, 2]], AssertionError, "to make this copy"),
        (lambda: array[:, :2].reshape(-1), AssertionError, "to make this copy"),
        (array.transpose().get, AssertionError, "kernel of its own to make this contiguous"),
    ]:
        with pytest.raises(error, match=message):
            action()
    assert not hasattr(array, "__setitem__")


def test_reading_past_an_array_is_fatal():
    process = start_python("""
        import ctypes
        from tests.emulator.arrays import guarded
        array = guarded(5, float)
        print(ctypes.c_double.from_address(array.ctypes.data + 32).value, flush=True)
        print(ctypes.c_double.from_address(array.ctypes.data + 40).value)
    """)
    assert process.communicate()[0] == "nan\n" and process.returncode < 0
