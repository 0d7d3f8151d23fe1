"""Uneven grids, and dates that meet grid times only up to rounding."""

import math

import numpy as np
import pytest

import gpu_vr as vr
from bench.problems import CALL, STOCK
from tests.support import agrees, reference_noise

TIMES = np.array([0, 0.05, 0.3, 0.35, 0.8, 1])
GAPS = np.diff(TIMES)


def total(rate, steps, T=1, **options):
    return vr.expectation(vr.SDE(lambda t, x: rate(t), 0, 0.0, T), lambda x: x, steps=steps, paths=2, **options).value


def test_uneven_euler_paths_match_numpy(device):
    sde = vr.SDE(lambda t, x: np.sin(t) - x, lambda t, x: (1 + t) * np.cos(x), [0.5, 1], 1, correlation=0.6)
    paths, x = vr.simulate(sde, steps=TIMES[1:], paths=3, seed=9, device=device), [sde.x0]
    for t, dt, xi in zip(TIMES, GAPS, reference_noise("normal", 9, 2, 5, 2), strict=False):
        shock = np.linalg.cholesky([[1, 0.6], [0.6, 1]]) @ xi * np.sqrt(dt)
        x.append(x[-1] + sde.drift(t, x[-1]) * dt + sde.diffusion(t, x[-1]) * shock)
    np.testing.assert_allclose(paths[2], x, atol=1e-13)


def test_even_times_give_the_bits_of_their_count():
    grids = (10, np.linspace(0, 1, 11), np.cumsum([0.1] * 10), [n / 10 for n in range(1, 11)])
    assert len({vr.expectation(STOCK, np.sqrt, steps=steps, paths=99, seed=1).value for steps in grids}) == 1


QUADRATIC = vr.Polynomial(2)


@pytest.mark.parametrize(
    "method",
    [kind(QUADRATIC, paths=4000) for kind in (vr.RRCV, vr.SRCV, vr.JointCV, vr.GradientCV)]
    + [
        vr.RCV(QUADRATIC, paths=2e5, truncation=1e5),
        vr.MilsteinTretyakov(QUADRATIC, paths=4e4, gradient="malliavin"),
        vr.MilsteinTretyakov(QUADRATIC, paths=4e4, steps=[0.2, 0.5, 1], mode="both"),
        "auto",
    ],
    ids=lambda method: str(method)[:8],
)
def test_methods_on_an_uneven_grid(method):
    settings = {"steps": TIMES, "paths": 2e4, "scheme": "weak_euler", "discount": lambda t, x: t, "seed": 1}
    result = vr.expectation(STOCK, np.square, method=method, **settings)
    truth = 1e4 * np.prod((1 + 0.05 * GAPS) ** 2 + 0.04 * GAPS) * np.exp(-TIMES[:-1] @ GAPS)
    assert agrees(result, truth, 1e-9) and result.variance < result.plain_variance / 10


@pytest.mark.parametrize("estimator", ["pathwise", "malliavin"])
def test_deltas_on_an_uneven_grid(estimator):
    growth = np.cumprod([1, *(1 + 0.05 * GAPS)])
    result = vr.delta(STOCK, lambda x: x, running=lambda t, x: x, steps=TIMES, paths=1e6, estimator=estimator, seed=1)
    assert agrees(result, growth[-1] + growth[:-1] @ GAPS) and result.stderr < 0.02


def test_a_bsde_on_an_uneven_grid(device, tmp_path):
    settings = {
        "steps": TIMES,
        "strata": vr.Strata(2),
        "paths": 40_000,
        "final_paths": 9000,
        "seed": 1,
        "device": device,
    }
    vr.solve_bsde(vr.SDE(0, 2, 1, 1), lambda t, x, y, z: t + z, lambda x: x, **settings).save(tmp_path / "u")
    solution, gains = vr.load(tmp_path / "u"), (TIMES[:-1] + 2) * GAPS
    assert solution.y0.value == pytest.approx(1 + gains.sum(), abs=0.03) and solution.z0 == pytest.approx(2, abs=0.15)
    values = [solution.y(t, 1) for t in (0.1 + 0.2, 0.34, np.float32(0.35))]
    assert values == pytest.approx([1 + gains[step:].sum() for step in (2, 2, 3)], abs=0.03)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_a_users_scheme_gets_each_steps_length(root):
    scheme = vr.Scheme(lambda t, x, dt, xi: x * np.exp(0.03 * dt + 0.2 * root(dt) * xi))
    result = vr.expectation(STOCK, CALL.payoff, discount=0.05, steps=TIMES, paths=4e5, scheme=scheme, seed=1)
    assert agrees(result, CALL.value)


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        (lambda t: sum(t >= k * (1 / 12) for k in range(12)), 6.5),
        (lambda t: sum(t > k / 12 for k in range(12)), 5.5),
        (lambda t: sum(t == date for date in np.cumsum([1 / 12] * 11)), 11 / 12),
        (lambda t: sum(np.heaviside(t - k * (1 / 12), 0.5) for k in range(12)), 6),
        (lambda t: np.floor(t / (1 / 12)) + np.ceil((1 - t) * 12), 12),
        (lambda t: t % (1 / 6) < 1 / 12, 0.5),
        (lambda t: vr.Table(np.arange(12) * (1 / 12), np.arange(12), kind="previous")(t), 5.5),
        (lambda t: (t > 7 / 12 - 1e-12) * 1.0 + (t < 1e-15), 6 / 12),
        (lambda t: np.interp(t, [0, 0.5 - 1e-9, 0.5, 1], [0.1, 0.1, 0.3, 0.3]), 0.2),
    ],
)
def test_a_date_meets_its_grid_time(rate, truth, dtype):
    assert total(rate, 12, dtype=dtype) == pytest.approx(truth, rel=1e-6)


def test_second_order_steps_keep_to_their_own_side_of_a_knot():
    def tent(t):
        return np.interp(t, [0, 0.25, 0.5, 1], [0, 1, 3, 0]) + np.minimum(t, 0.75)

    assert total(tent, 4, scheme="weak_taylor2") == pytest.approx(1.375 + 0.46875, rel=1e-12)
    settings = {"discount": lambda t, x: 0.1 * (t >= 0.5), "scheme": "weak_taylor2", "steps": [0.2, 0.5, 1], "paths": 2}
    assert vr.expectation(STOCK, 1, **settings).value == pytest.approx(np.exp(-0.05), rel=1e-12)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([0.5, 0.9], "must end at T = 1"),
        ([0.5, 0.5, 1], "increasing times, but 0.5 follows 0.5"),
        ([-1, 1], "before 0"),
        ([np.nan, 1], "must be finite"),
        ([[0.5, 1]], "in a row"),
        ([], "in a row"),
    ],
)
def test_bad_times_are_refused(steps, message):
    with pytest.raises(ValueError, match=f"^steps .*{message}"):
        vr.simulate(STOCK, steps=steps, paths=1)


def test_a_month_boundary_in_the_volatility():
    def vol(t, x):
        return np.select([t < (k + 1) / 12 for k in range(12)], [0.2] * 7 + [0.6] + [0.2] * 4)

    sde = vr.SDE(lambda t, x: -0.5 * vol(t, x) ** 2, vol, np.log(100), 1)
    assert agrees(vr.expectation(sde, lambda x: CALL.payoff(np.exp(x)), steps=12, paths=200_000, seed=1), 10.272104)


def test_the_slope_at_a_knot_is_not_counted_twice():
    ramp = total(lambda t: np.interp(t, [0, 0.25, 0.5, 0.75, 1], [0, 1, 2, 3, 4]), 4, scheme="weak_taylor2")
    assert ramp == pytest.approx(2, rel=1e-12)


def test_times_and_dates_that_were_kept_in_float32():
    for steps in (np.linspace(0, 1, 11, dtype="f4"), np.float32([0.3, 0.7, 0.9, 1])):
        assert total(lambda t: t >= 0.7, steps) == pytest.approx(0.3)
    assert total(vr.Table(np.float32([0, 0.3]), [0, 1], kind="previous"), 10) == pytest.approx(0.7)
    assert total(lambda t: t >= np.float32(0.3), 10) == pytest.approx(0.7)
