"""The schemes "tamed", "implicit" and "auto", and Stratonovich's calculus."""

import re

import numpy as np
import pytest
from scipy import integrate, linalg
from scipy.stats import norm

import gpu_vr as vr
from gpu_vr.models import CIR, GBM, OrnsteinUhlenbeck
from tests.model.true_values import KNOWN, LONG_HESTON, call
from tests.support import agrees

pytestmark = pytest.mark.filterwarnings("error")
RUN = {"paths": 2e5, "seed": 1}


@pytest.mark.parametrize("scheme", ["implicit", "auto"])
def test_a_stiff_drift(scheme):
    result = vr.expectation(OrnsteinUhlenbeck(1, 205, 0, 1, 1), np.square, steps=100, scheme=scheme, **RUN)
    assert agrees(result, 1 / 410)


def test_a_stiff_system():
    rates = np.array([[-300.0, 299], [0, -1]])
    result = vr.expectation(
        vr.SDE(lambda t, x: rates @ x, 1, [0, 0], 8), np.square, steps=100, scheme="implicit", **RUN
    )
    assert agrees(result, np.diag(linalg.solve_continuous_lyapunov(rates, -np.eye(2))))


def test_taming_saves_the_double_well():
    known = KNOWN["double well"]
    assert agrees(known.solve(scheme="tamed", steps=2000, paths=5e4), known.truth)
    with pytest.warns(RuntimeWarning, match="unstable"):  # it stays bounded, but such steps are far from accurate
        assert abs(known.solve(scheme="tamed", steps=6).value - known.truth) < 0.2
    with pytest.warns(RuntimeWarning, match="unstable"), pytest.raises(vr.NumericalError, match="overflows"):
        known.solve(scheme="euler", steps=6)


def test_geometric_entries_are_exact_in_one_step():
    sde = GBM([1, 2], [0.3, -0.1], [0.5, 0.2], 2, correlation=0.6)
    result = vr.expectation(sde, lambda x: [x[0], x[0] * x[1], x[0] < 1], steps=1, scheme="auto", **RUN)
    assert agrees(result, [np.exp(0.6), 2 * np.exp(0.4 + 0.12), norm.cdf(-0.35 / np.sqrt(0.5))])


def test_ornstein_uhlenbeck_is_exact_in_one_step():
    mean, variance = 0.5 + 1.5 * np.exp(-6), 0.49 * -np.expm1(-12) / 6
    result = vr.expectation(OrnsteinUhlenbeck(2, 3, 0.5, 0.7, 2), lambda x: [x, x * x], steps=1, scheme="auto", **RUN)
    assert agrees(result, [mean, mean**2 + variance])


def test_a_linear_system_is_exact_on_any_grid():
    rates, start = np.array([[0, 1], [-9, -0.5]]), np.array([1, 0])
    mean, loading = linalg.expm(2 * rates) @ start, np.array([[0], [0.8]])
    covariance = integrate.quad_vec(lambda t: (row := linalg.expm(t * rates) @ loading) @ row.T, 0, 2)[0]
    sde = vr.SDE(lambda t, x: rates @ x, loading, start, 2)
    result = vr.expectation(sde, lambda x: np.outer(x, x).ravel(), steps=[0.3, 2], scheme="auto", **RUN)
    assert agrees(result, (covariance + np.outer(mean, mean)).ravel())


def test_a_square_root_has_its_moments_and_stays_positive():
    mean, variance = 0.02, 0.02 * 0.64 * -np.expm1(-2)
    result = vr.expectation(CIR(0.02, 0.5, 0.02, 0.8, 2), lambda x: [x, x * x, x < 0], steps=2, scheme="auto", **RUN)
    assert agrees(result, [mean, mean**2 + variance, 0])


def test_a_square_root_without_inflow_ends_at_exactly_zero():
    result = vr.expectation(CIR(1, 0, 0, 0.8, 2), lambda x: x == 0, steps=256, scheme="auto", **RUN)
    assert agrees(result, np.exp(-2 / 1.28))


BY_HAND = vr.SDE(
    lambda t, x: [0, 0.02 - x[1] / 2],
    lambda t, x: [[x[0] * np.sqrt(x[1]), 0], [-0.9 * x[1] ** 0.5, np.sqrt(0.19 * x[1])]],
    [100, 0.04],
    10,
)
IN_LOGS = vr.SDE(
    lambda t, x: [0.5 * (0.04 - x[0]), -0.5 * x[0]],
    lambda t, x: np.sqrt(x[0]),
    [0.04, np.log(100)],
    10,
    correlation=-0.9,
)


@pytest.mark.parametrize(
    ("sde", "payoff"), [(LONG_HESTON, call()), (BY_HAND, call()), (IN_LOGS, lambda x: call()(np.exp(x[1])))]
)
def test_andersens_first_case_at_four_steps_a_year(sde, payoff):
    result = vr.expectation(sde, payoff, steps=40, scheme="auto", paths=2e6, seed=1)
    assert abs(result.value - 13.084670) + 2 * result.stderr < 0.05


def test_stratonovich_with_correlated_noise_obeys_the_chain_rule():
    sde = vr.SDE(0, lambda t, x: [1, x[0]], [0, 0], 1, correlation=0.6, calculus="stratonovich")
    assert agrees(vr.expectation(sde, lambda x: x[1], steps=3, **RUN), 0.3)


@pytest.mark.parametrize("scheme", ["implicit", "auto"])
def test_a_very_stiff_entry_forgets_its_start(scheme):
    sde = vr.SDE(lambda t, x: -1e4 * (x + 0.1 * np.sin(x)), 1, 1.0, 1)
    assert agrees(vr.expectation(sde, lambda x: [x, x * x], steps=50, scheme=scheme, **RUN), [0, 1 / 22000])


@pytest.mark.parametrize("scheme", ["implicit", "auto"])
@pytest.mark.parametrize(
    ("drift", "x0", "truth"),
    [(lambda t, x: 30 * (x - x**3), 0.1, 1), (lambda t, x: [-1e3 * (x[0] - np.sin(x[1])), -np.sin(x[1])], [2, 0], 0)],
)
def test_a_step_that_is_too_long_for_a_linearisation_warns(scheme, drift, x0, truth):
    sde, settings = vr.SDE(drift, 0.01, x0, 1), {"scheme": scheme, "paths": 2000, "seed": 1}
    with pytest.warns(RuntimeWarning, match="unstable") as caught:
        vr.expectation(sde, np.sum, steps=10, **settings)
    steps = int(re.search(r"at least (\d+) steps", str(caught[0].message))[1])
    assert agrees(vr.expectation(sde, np.sum, steps=steps, **settings), truth, 1e-4)
