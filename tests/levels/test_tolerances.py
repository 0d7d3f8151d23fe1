import numpy as np
import pytest

import gpu_vr as vr
from tests.sweeps.closed_forms import black_scholes, call, delta, meets

STOCK = vr.models.GBM(100, 0, 0.2, 1)
WELL = vr.SDE(lambda t, x: x - x**3, 0.7, 0.0, 1)  # its mean is zero
SCALES = np.array([1e-4, 1, 1e4])
MIXTURE = vr.SDE(lambda t, x: np.tanh(x), 1, 0.0, 1)  # Brownian motions with drifts of ±1, so the mean of x² is 2


@pytest.mark.parametrize("solver", [vr.expectation, vr.multilevel])
@pytest.mark.parametrize(
    "errors", [{"rtol": 5e-3}, {"rmse": 0.01 * SCALES}, {"rmse": 0.02, "rtol": [1e-9, 1e-9, 5e-3]}]
)
def test_each_entry_has_its_own_error(solver, errors):
    result = solver(MIXTURE, lambda x: SCALES * x * x, seed=1, **errors)
    assert meets(result, 2 * SCALES, **{name: np.array(value) for name, value in errors.items()})
    assert result.paths < 3e6


def test_far_wings_to_a_relative_error():
    for strike in (100, 200, 350):
        result = vr.expectation(STOCK, call(strike), rtol=1e-3, seed=1)
        assert meets(result, black_scholes(100, strike, 0, 0.2, 1), rtol=1e-3)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_greeks_take_a_mapping(mode):
    spots = vr.Parameter([100, 90], "spots")
    sde = vr.models.GBM(spots, 0, 0.2, 1)
    errors = {"rmse": {"price": 0.1}, "rtol": {"spots": [1e-3, 1e-2]}}
    result = vr.greeks(sde, lambda x: np.maximum(x - 100, 0).sum(), wrt=spots, mode=mode, seed=1, **errors)
    assert meets(result[spots], delta(spots.value, 100, 0, 0.2, 1), rtol=np.array([1e-3, 1e-2]))
    assert meets(result.price, black_scholes(spots.value, 100, 0, 0.2, 1).sum(), 0.1)


def test_a_bsde_to_a_relative_error():
    solution = vr.solve_bsde(
        STOCK, lambda t, x, y, z: -0.05 * y, lambda x: 1e-3 * np.maximum(x - 100, 0), rtol=5e-3, seed=1
    )
    assert meets(solution.y0, 1e-3 * np.exp(-0.05) * black_scholes(100, 100, 0, 0.2, 1), rtol=5e-3)


@pytest.mark.parametrize(
    "payoff", [lambda x: [x, x * x], vr.At([1], lambda x: [x, x * x]), lambda x: [np.maximum(-1 - x * x, 0), x * x]]
)
def test_a_true_zero_under_rtol_alone_ends_with_a_warning(payoff):
    with pytest.warns(RuntimeWarning, match="cannot be told from zero.*Give rmse beside rtol"):
        result = vr.expectation(WELL, payoff, rtol=0.01, seed=1)
    assert np.ravel(result.converged_entries).tolist() == [False, True] and result.paths < 1e8
    assert abs(np.ravel(result.value)[0]) < 1e-3
    assert vr.expectation(WELL, payoff, rtol=0.01, rmse=1e-3, seed=1).converged


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"rtol": 0}, "rtol must be a positive"),
        ({"rmse": [1, -1]}, "rmse must be positive"),
        ({"rmse": [1, 1, 1]}, r"rmse has shape \(3,\), which does not broadcast"),
        ({"rmse": {"price": 1}}, "may be a mapping from a book's names"),
        ({"rtol": 0.1, "steps": 3}, "Leave out steps"),
    ],
)
def test_bad_tolerances(errors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vr.expectation(STOCK, call(np.array([90, 100])), **errors)


def test_a_mapping_must_name_what_is_asked_for():
    spot = vr.Parameter(100, "spot")
    with pytest.raises(ValueError, match="rmse names 'vol', which is neither"):
        vr.greeks(vr.models.GBM(spot, 0, 0.2, 1), call(), wrt=spot, rmse={"vol": 1})
