import pickle

import numpy as np
import pytest

import gpu_vr as vr
from bench.problems import CALL, HESTON, HESTON_CALL, STOCK
from tests.support import agrees


@pytest.mark.parametrize("count", [2, 31, 33, 129, 1023, 1025, 70_001])
def test_expectation_averages_the_simulated_paths(device, count):
    settings = {"steps": 5, "paths": count, "seed": 2, "device": device}
    x, t = vr.simulate(HESTON, **settings), np.arange(5) / 5
    factors = np.exp(-np.cumsum(np.c_[np.zeros(count), x[:, :-1, 1] + t], axis=1) / 5)
    samples = x[:, -1] ** 2 * factors[:, -1:] + (np.cos(x[:, :-1, 0] * t) * factors[:, :-1]).sum(axis=1)[:, None] / 5
    result = vr.expectation(
        HESTON, np.square, discount=lambda t, x: x[1] + t, running=lambda t, x: np.cos(x[0] * t), **settings
    )
    np.testing.assert_allclose(result.value, samples.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(result.variance, samples.var(axis=0, ddof=1), rtol=1e-10)
    np.testing.assert_allclose(result.stderr, np.sqrt(result.variance / count))


def test_one_path_is_replayed_by_its_index_and_in_float32():
    paths = vr.simulate(STOCK, steps=50, paths=1000)
    assert paths.shape == (1000, 51) and isinstance(paths.mean(), float)
    np.testing.assert_array_equal(vr.simulate(STOCK, steps=50, paths=1, first_path=777, seed=paths.seed)[0], paths[777])
    np.testing.assert_allclose(
        vr.simulate(STOCK, steps=50, paths=1000, seed=paths.seed, dtype="float32"), paths, rtol=1e-4
    )


def test_a_drawn_seed_is_reported_and_repeats():
    first, second = (vr.expectation(STOCK, np.sqrt, steps=2, paths=99) for _ in range(2))
    assert first.seed != second.seed and f"seed {first.seed}" in str(first)
    assert vr.expectation(STOCK, np.sqrt, steps=2, paths=99, seed=first.seed).value == first.value == float(first)
    assert first.interval(0.95) == pytest.approx(
        (first.value - 1.959964 * first.stderr, first.value + 1.959964 * first.stderr)
    )


def test_results_pickle():
    result = vr.expectation(
        STOCK,
        np.sqrt,
        steps=2,
        paths=99,
        seed=1,
        method=vr.GradientCV(vr.Basis(lambda t, x: [1, x, np.log(x)]), paths=99),
    )
    copy = pickle.loads(pickle.dumps(result))
    assert (
        vr.expectation(STOCK, np.sqrt, steps=2, paths=99, seed=1, method=copy.fitted).value
        == copy.value
        == result.value
    )


@pytest.mark.parametrize("example", [CALL, HESTON_CALL])
def test_known_prices(example, dtype):
    result = vr.expectation(example.sde, example.payoff, discount=0.05, steps=200, paths=5e5, seed=1, dtype=dtype)
    assert agrees(result, example.value, slack=0.002)


def test_ready_models_have_their_moments():
    def moments(sde, payoff):
        return vr.expectation(sde, payoff, steps=400, paths=1e5, seed=1)

    mean = 0.5 + 1.5 * np.exp(-1)
    variance = 0.09 * (1 - np.exp(-2)) / 2
    assert agrees(
        moments(vr.models.OrnsteinUhlenbeck(2, 1, 0.5, 0.3, 1), lambda x: [x, (x - mean) ** 2]), [mean, variance], 8e-4
    )
    variance = 0.09 * (2 * (np.exp(-1) - np.exp(-2)) + 0.25 * (1 - np.exp(-1)) ** 2)
    assert agrees(moments(vr.models.CIR(2, 1, 0.5, 0.3, 1), lambda x: [x, (x - mean) ** 2]), [mean, variance], 8e-4)
    assert agrees(moments(vr.models.GBM([1, 2], 0.1, [0.2, 0.3], 1, correlation=-0.5), np.prod), 2 * np.exp(0.17))
    twins = vr.simulate(vr.models.GBM([1, 1], 0, 0.2, 1, correlation=1), steps=3, paths=5)
    np.testing.assert_allclose(twins[..., 0], twins[..., 1])


def test_stderr_runs_until_it_is_reached():
    settings = {"steps": 4, "seed": 1}
    result = vr.expectation(STOCK, CALL.payoff, stderr=0.02, **settings)
    assert result.converged and 0.019 < result.stderr <= 0.02
    assert result.value == vr.expectation(STOCK, CALL.payoff, paths=result.paths, **settings).value
    with pytest.warns(RuntimeWarning, match="max_paths=20,001"):
        capped = vr.expectation(STOCK, CALL.payoff, stderr=0.02, max_paths=20_001, **settings)
    assert not capped.converged and capped.paths == 20_001 and "NOT CONVERGED" in str(capped)
    assert vr.expectation(vr.SDE(0, 1, 0, 1), lambda x: x > 4.4, stderr=1e-3, **settings).value > 0


@pytest.mark.parametrize(
    "payoff", [lambda x: np.maximum(x, 0), lambda x: x > 0, lambda x: np.where(x < 9, 1, 2), lambda x: 1]
)
@pytest.mark.parametrize("scheme", ["euler", vr.Scheme(lambda t, x, dt, xi: np.fmax(x + np.sqrt(x * dt) * xi, -1))])
def test_failed_paths_are_never_dropped(device, payoff, scheme):
    sde, settings = (
        vr.SDE(0, lambda t, x: np.sqrt(x), 2, 1),
        {"steps": 4, "paths": 3000, "scheme": scheme, "seed": 1, "device": device},
    )
    with pytest.warns(RuntimeWarning, match="NaN"):
        failed = np.flatnonzero(np.isnan(vr.simulate(sde, **settings)[:, -1]))
    with pytest.raises(vr.NumericalError, match=f"{len(failed)} of 3000 paths .* index {failed[0]}") as error:
        vr.expectation(sde, payoff, **settings)
    assert (error.value.count, error.value.first_index) == (len(failed), failed[0])


@pytest.mark.parametrize(
    "payoff", [lambda x: np.log(x) > 0, lambda x: np.maximum(0, np.sqrt(x)), lambda x: [1, np.exp(-1e9 * x)]]
)
@pytest.mark.parametrize("method", [None, "auto", vr.GradientCV(vr.Polynomial(1), paths=99)])
def test_a_payoff_that_fails_is_reported(payoff, method):
    with pytest.raises(vr.NumericalError, match="paths turned NaN or infinite"):
        vr.expectation(vr.SDE(0, 1, 0, 1), payoff, steps=1, paths=99, method=method, seed=1)


def test_an_error_bar_that_rests_on_few_paths_says_so():
    wild, tame = (
        vr.expectation(vr.models.GBM(1, 0, sigma, 1), np.square, steps=100, paths=1e4, seed=1) for sigma in (4, 0.2)
    )
    assert "may be too small" in str(wild) and "may be too small" not in str(tame)
