import numpy as np
import pytest
from scipy.special import ndtr

import gpu_vr as vr
from bench.sweep_problems import heston_calls
from gpu_vr.host import jit
from tests.sweeps.closed_forms import black_scholes, call, delta, meets, stays_below

SPOT = vr.Parameter(100, "spot")
STOCK = vr.models.GBM(SPOT, 0.05, 0.2, 2)
BROWNIAN = vr.SDE(0.3, 1, 0.0, 2)


def test_a_mean_at_a_thousand_times():
    times = np.linspace(0, 2, 1001)
    result = vr.expectation(
        vr.models.OrnsteinUhlenbeck(1, 2, 0, 0.5, 2), vr.At(times, lambda x: x * x), rmse=2e-3, seed=1
    )
    assert meets(result, np.exp(-4 * times) + 0.0625 * -np.expm1(-4 * times), 2e-3)


def test_times_in_any_order_with_the_time_a_discount_and_a_running_reward():
    times = np.array([1.5, 0, 0.3, 1.5, 2])
    result = vr.expectation(BROWNIAN, vr.At(times, lambda t, x: x + t), discount=0.1, running=1, rmse=1e-3, seed=1)
    assert meets(result, np.exp(-0.1 * times) * 1.3 * times - np.expm1(-0.1 * times) / 0.1, 1e-3)


def test_one_time_adds_no_axis():
    result = vr.expectation(BROWNIAN, vr.At(0.5, lambda t, x: x * t), rmse=1e-3, seed=1)
    assert isinstance(result.value, float) and meets(result, 0.075, 1e-3)


def test_a_survival_curve():
    times = np.geomspace(0.05, 2, 9)
    result = vr.expectation(BROWNIAN, vr.At(times, vr.Barrier(1, lambda t, x: 1 - x)), rmse=1e-3, seed=1)
    assert meets(result, stays_below(1, 0.3, times), 1e-3)


def test_a_contract_pays_up_to_each_time():
    contract = vr.Path([0, 0.5, 1], lambda x, a: a, update=lambda t, x, a: a + 1, cashflow=lambda t, x, a: x + 10)
    result = vr.expectation(BROWNIAN, vr.At([0, 0.25, 0.5, 0.9, 2], contract), rmse=2e-3, seed=1)
    assert meets(result, np.array([11, 11, 22.15, 22.15, 33.45]), 2e-3)


def test_extremes_up_to_each_time():
    times = np.array([0, 0.3, 2])
    result = vr.expectation(
        vr.SDE(0, 1, 0.0, 2), vr.At(times, vr.Extremes(lambda x, low, high: high)), rmse=2e-3, seed=1
    )
    assert meets(result, np.sqrt(2 * times / np.pi), 2e-3)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_population_of_jumps_over_time(noise):
    sde = vr.SDE(0, noise, 20.0, 2, jumps=vr.Jumps(lambda t, x: 0.7 * x, 1, normals=0))
    times = np.array([0.1, 0.15, 1, 2])
    assert meets(vr.expectation(sde, vr.At(times, lambda x: x), rmse=0.1, seed=1), 20 * np.exp(0.7 * times), 0.1)


def test_hestons_surface_to_a_relative_error():
    strikes = np.linspace(80, 120, 12)
    times = np.array([0.1, 0.5, 3])
    sde = vr.models.Heston(100, 0.04, 0, 1.5, 0.04, 0.5, -0.7, 3)
    result = vr.expectation(sde, vr.At(times, lambda x: np.maximum(x[0] - strikes, 0)), rtol=5e-3, seed=1)
    assert meets(result, heston_calls(100, strikes, 0.04, 1.5, 0.04, 0.5, -0.7, times[:, None]), rtol=5e-3)


def test_on_a_given_grid_a_time_has_the_paths_of_a_shorter_call():
    def mean(T, payoff, steps):
        return vr.expectation(vr.SDE(lambda t, x: -(x**3), 1, 0.5, T), payoff, steps=steps, paths=2500, seed=2).value

    expected = [mean(T, np.cos, round(10 * T)) for T in (0.3, 1)]
    np.testing.assert_allclose(mean(2, vr.At([0.3, 1], np.cos), 20), expected, rtol=1e-12)


def test_more_times_compile_nothing(monkeypatch):
    codes = set()
    model = jit.model
    monkeypatch.setattr(jit, "model", lambda source, dtype: codes.add(source.digest) or model(source, dtype))
    vr.expectation(BROWNIAN, vr.At([1, 2], np.sin), steps=2000, paths=64)
    before = set(codes)
    vr.expectation(BROWNIAN, vr.At(np.arange(1, 1001) / 500, np.sin), steps=2000, paths=64)
    assert codes == before


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_greeks_at_several_times(mode):
    times = np.array([0.25, 1, 2])
    book = {"call": vr.At([0, *times], call(90)), "digital": vr.At(times, lambda x: x > 100), "cash": 1}
    result = vr.greeks(STOCK, book, wrt=SPOT, discount=0.05, rmse={"price": 0.01, "spot": 5e-4}, mode=mode, seed=1)
    assert meets(result["call"][SPOT], np.append(1, delta(100, 90, 0.05, 0.2, times)), 5e-4)
    density = np.exp(-0.5 * 0.15**2 * times) / np.sqrt(2 * np.pi)
    assert meets(result["digital"][SPOT], np.exp(-0.05 * times) * density / (20 * np.sqrt(times)), 5e-4)
    assert result["cash"][SPOT].value == 0


def test_a_book_shares_its_paths():
    book = {
        "call": call(),
        "put": lambda x: np.maximum(100 - x, 0),
        "dated": vr.Path([0.37], lambda x, a: x - 100),
        "watched": vr.Extremes(lambda x, low, high: x - 100 + 0 * low),
    }
    result = vr.expectation(STOCK, book, steps=7, paths=5000, seed=1)
    assert list(result) == list(book)
    forward = result["call"].value - result["put"].value
    np.testing.assert_allclose([result["dated"].value, result["watched"].value], forward, rtol=1e-10)


def test_contracts_of_one_shape_share_their_code(monkeypatch):
    def solved(count):
        levels = np.linspace(0.5, 2, count)
        book = {n: vr.Barrier(n + 1.0, lambda t, x, level=level: level - x) for n, level in enumerate(levels)}
        result = vr.expectation(BROWNIAN, book, rtol=5e-3, seed=1)
        assert all(meets(result[n], (n + 1) * stays_below(level, 0.3, 2), rtol=5e-3) for n, level in enumerate(levels))

    codes = set()
    model = jit.model
    monkeypatch.setattr(jit, "model", lambda source, dtype: codes.add(source.code_digest) or model(source, dtype))
    solved(100)
    assert len(codes) < 12


def test_a_book_with_its_own_maturities_and_errors_under_scenarios():
    maturities = np.linspace(0.1, 2, 20)
    book = {f"call {n}": vr.At(T, call(90 + n)) for n, T in enumerate(maturities)}
    errors = {name: 0.002 * (1 + n) for n, name in enumerate(book)}
    spots = np.array([95, 105])
    result = vr.expectation(STOCK, book, discount=0.05, rmse=errors, scenarios={"spot": spots}, seed=1)
    for n, (name, T) in enumerate(zip(book, maturities, strict=True)):
        assert meets(result[name], black_scholes(spots, 90 + n, 0.05, 0.2, T), errors[name])


def test_the_widest_payoff():
    levels = np.linspace(-2, 3, 65_536).reshape(256, 256)
    result = vr.expectation(BROWNIAN, lambda x: x < levels, steps=1, paths=1024, sampler="sobol", seed=1)
    np.testing.assert_allclose(result.value, ndtr((levels - 0.6) / np.sqrt(2)), atol=0.012)
    with pytest.raises(vr.ModelError, match="from 1 to 65,536"):
        vr.expectation(BROWNIAN, np.ones(65_537), steps=1, paths=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: vr.expectation(STOCK, vr.At([1, 3], call()), rmse=1),
            "times must lie between 0 and T = 2, but one is 3",
        ),
        (lambda: vr.At([[1]], call()), "times must be a number or a list"),
        (lambda: vr.At([np.nan], call()), "times must be finite"),
        (lambda: vr.Barrier(vr.At(1, 1), lambda t, x: x), "At goes outside"),
        (lambda: vr.multilevel(STOCK, vr.At(1, call()), rmse=1), "are for expectation, greeks and distribution"),
        (lambda: vr.expectation(STOCK, {}, rmse=1), "the book is empty"),
        (lambda: vr.expectation(STOCK, {"a": lambda x: x[3]}, rmse=1), "in the contract 'a'"),
        (lambda: vr.expectation(STOCK, {"a": 1, "b": 2}, rmse={"a": 1}), "names the contract 'b'"),
        (lambda: vr.expectation(STOCK, {"a": 1}, rmse={"a": 1, "c": 1}), "names 'c'"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_datasets_have_parameters_and_times_as_coordinates():
    vol = vr.Parameter(0.2, "vol")
    sde = vr.models.GBM(SPOT, 0, vol, 2)
    options = {"scenarios": {vol: [0.1, 0.2, 0.3], SPOT: [[90], [110]]}, "rmse": 0.05, "seed": 1}
    book = {"calls": vr.At([0.5, 1], call(np.array([90, 100]))), "stock": lambda x: x}
    result = vr.greeks(sde, book, wrt=[SPOT, vol], **options)
    calls = result["calls"].price.to_xarray()
    assert calls["value"].dims == ("spot", "vol", "time", "entry") and calls["converged"].all()
    assert calls["rmse"].sel(spot=110, vol=0.2, time=0.5)[1] == result["calls"].price.rmse[1, 1, 0, 1]
    whole = result.to_xarray()["value"].sel(spot=90, vol=0.3, entry=0)
    assert whole.sel(contract="calls", quantity="d/d vol", time=1) == result["calls"][vol].value[0, 2, 1, 0]
    assert whole.sel(contract="stock", quantity="price", time=2) == result["stock"].price.value[0, 2]
    assert "calls" in repr(result) and "<table>" in result._repr_html_()
    assert np.isnan(vr.expectation(sde, call(), steps=1, paths=100).to_xarray()["rmse"])


def test_a_large_result_prints_a_summary_and_plots():
    figures = pytest.importorskip("matplotlib.figure")
    times = np.linspace(0.1, 2, 30)
    surface = vr.expectation(STOCK, vr.At(times, call()), scenarios={SPOT: np.arange(90, 110)}, steps=20, paths=1024)
    assert repr(surface).startswith("20 × 30 values from") and len(repr(surface)) < 400
    ax = surface.plot(figures.Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("spot", "time")
    assert np.array_equal(ax.collections[0].get_array(), surface.value.T)

    curve = vr.expectation(STOCK, vr.At(times, call()), steps=20, paths=1024)
    ax = curve.plot(figures.Figure().subplots())
    assert np.array_equal(ax.lines[0].get_xydata(), np.column_stack([times, curve.value])) and len(ax.collections) == 1


def test_a_contract_that_fails_leaves_the_others_their_values():
    level = vr.Parameter(0)
    book = {"stock": lambda x: x, "log": lambda x: np.log(x - level)}
    with pytest.warns(RuntimeWarning, match="contract 'log'"):
        results = vr.expectation(vr.models.GBM(100, 0, 0.2, 1), book, scenarios={level: [99, 100]}, rmse=0.01, seed=1)
    assert np.allclose(results["stock"].value, 100, atol=0.03)
    assert np.isnan(results["log"].value).all()
