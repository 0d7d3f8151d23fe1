"""The CPU's vector polynomials, in units in the last place."""

import numpy as np
import pytest

from gpu_vr._tracing.graph import OPERATIONS, apply, entry
from tests.support import on_device

ULPS = dict.fromkeys(("exp", "log", "sin", "cos", "log1p", "atan"), 3) | dict.fromkeys(
    ("expm1", "cosh", "asin", "acos"), 4
)
ULPS |= dict.fromkeys(("tan", "sinh", "tanh", "asinh", "acosh", "atanh"), 5)
SPECIAL = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-40, 1e-310, 88.7, 89.4, -103, 709.7, 710.4, -745, 1e22, 3e38]


def arguments(dtype):
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 30_000) * 10 ** rng.uniform(-37, 37, 30_000)
    parts = [SPECIAL, wide, np.arange(1, 3000) * np.pi / 2, 1 + rng.normal(0, 1e-4, 3000)]
    return np.concatenate(parts + [rng.uniform(-scale, scale, 20_000) for scale in (1, 10, 800, 1e6)]).astype(dtype)


def test_unary_functions(dtype):
    x = arguments(dtype)
    results = on_device("cpu", dtype, [apply(name, entry("x", 0)) for name in ULPS], x)
    for (name, allowed), result in zip(ULPS.items(), results, strict=True):
        with np.errstate(all="ignore"):
            exact = OPERATIONS[name](x.astype(np.longdouble))
            rounded = exact.astype(dtype)
        finite = np.isfinite(rounded)
        np.testing.assert_array_equal(result[~finite], rounded[~finite], err_msg=name)
        ulps = np.abs(result[finite] - exact[finite]) / np.spacing(np.abs(rounded[finite]))
        assert ulps.max() <= allowed, f"{name}({x[finite][ulps.argmax()]!r}) is off by {ulps.max():.1f} ulps"


def test_erfc(dtype):
    x = np.concatenate([SPECIAL, np.linspace(-7, 30, 50_001)]).astype(dtype)
    exact, result = OPERATIONS["erfc"](x), on_device("cpu", dtype, [apply("erfc", entry("x", 0))], x)[0]
    np.testing.assert_array_equal(np.isnan(result), np.isnan(x))
    assert np.nanmax(np.abs(result - exact) / np.spacing(exact.astype(dtype))) <= 8  # the C library's own count too


def test_power(device, dtype):
    edges = [0, 1, -1, 2, -2, 3, -3, 0.5, -0.3, np.inf, -np.inf, np.nan]
    x, y = np.array(np.meshgrid(edges, edges)).reshape(2, -1)
    rng = np.random.default_rng(1)
    x, y = np.array([np.append(x, rng.lognormal(0, 2, 2000)), np.append(y, rng.normal(0, 2, 2000))], dtype)
    with np.errstate(all="ignore"):
        exact = np.power(x.astype(np.longdouble), y)
        allowed = np.finfo(dtype).eps * (4 + 2 * np.nan_to_num(np.abs(np.log(np.abs(exact))), posinf=0))
        result = on_device(device, dtype, [apply("power", entry("x", 0), entry("x", 1))], [x, y])[0]
        wrong = ~np.isclose(result, exact, rtol=allowed, atol=0, equal_nan=True)
    assert not wrong.any(), list(zip(x[wrong], y[wrong], result[wrong], strict=True))


@pytest.mark.parametrize("name", ["max", "min", "lt", "le", "eq"])
def test_nan_passes_through_selections(device, name):
    result = on_device(device, "float64", [apply(name, entry("x", 0), entry("x", 1))], [[np.nan, 1, 1], [1, np.nan, 1]])
    assert np.isnan(result[0]).tolist() == [True, True, False]
