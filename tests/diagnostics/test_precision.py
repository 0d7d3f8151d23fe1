"""float32 keeps about six digits, however many the steps."""

import numpy as np
import pytest

import gpu_vr as vr
from bench.problems import HESTON, STOCK
from gpu_vr import _checks
from gpu_vr._chain.chain import discretise
from gpu_vr._diagnostics.precision import in_enough_precision
from tests.support import agrees, chain_of

EXACT = vr.Scheme(lambda t, x, dt, xi: x * np.exp(0.05 * dt + 1e-4 * np.sqrt(dt) * xi))
COMPOUND = vr.Scheme(lambda t, x, dt, xi: x * (1 + 0.05 * dt))
CLOCK = vr.SDE(lambda t, x: [0.05 * x[0], 1], lambda t, x: [0.2 * x[0], 0], [100, 1], 1)


@pytest.mark.parametrize(
    ("solver", "sde", "payoff", "options"),
    [
        (vr.expectation, STOCK, 1, {"discount": 0.05}),
        (vr.expectation, STOCK, 0, {"running": 1, "discount": lambda t, x: 0.1 * t}),
        (vr.expectation, CLOCK, lambda x: x, {}),
        (vr.expectation, vr.SDE(0.01, 0.01, 1.0, 1), np.exp, {"scheme": "weak_taylor2"}),
        (vr.expectation, STOCK, np.log, {"scheme": EXACT}),
        (vr.expectation, STOCK, np.log, {"scheme": COMPOUND}),
        (vr.delta, vr.SDE(lambda t, x: 0.05 * x, 0.5, 1.0, 1), lambda x: x, {}),
    ],
)
@pytest.mark.parametrize("steps", [900, 100_000])
def test_long_sums_keep_their_digits(solver, sde, payoff, options, steps):
    single, double = (
        solver(sde, payoff, steps=steps, paths=32, dtype=dtype, seed=1, **options) for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single.value, double.value, rtol=1e-6)


def test_compensation_on_each_device_and_beside_a_control(device):
    settings = {"steps": 1500, "paths": 40, "discount": 0.05, "seed": 1, "device": device}
    fitted = vr.expectation(
        STOCK, np.sqrt, method=vr.GradientCV(vr.Polynomial(1), paths=40), **settings | {"device": "cpu"}
    ).fitted
    single, double = (vr.expectation(STOCK, np.sqrt, method=fitted, dtype=dtype, **settings) for dtype in ("f4", "f8"))
    assert single.value == pytest.approx(double.value, rel=3e-7) and "float64" not in str(single)
    paths = vr.simulate(CLOCK, steps=1500, paths=2, dtype="float32", device=device)
    assert paths.dtype == np.float32 and paths[0, :, 1] == pytest.approx(np.linspace(1, 2, 1501), rel=2e-7)


def test_a_state_that_float32_cannot_follow_runs_in_float64():
    sde, settings = vr.SDE(0, 1, 1e6, 1), {"steps": 1000, "paths": 100_000, "dtype": "float32", "seed": 1}
    result = vr.expectation(sde, lambda x: [np.maximum(x - 1e6, 0), x > 1e6], **settings)
    assert agrees(result, [0.398942, 0.5]) and "ran in float64" in str(result)


def test_an_ordinary_run_pays_nothing():
    chain = chain_of(HESTON, "euler", np.sum, 100)
    with _checks.open_run(1, "cpu", "float32", None, None, None) as run:
        precision = in_enough_precision(run, chain.problem, chain.grid)
    assert precision.notes == [] and precision.run is run
    assert discretise(precision.problem, chain.grid).program.source == chain.program.source
