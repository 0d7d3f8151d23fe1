import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import gpu_vr as vr
from bench.problems import CALL, CLARK_CAMERON, HESTON, HESTON_CALL, RCV_1D, RCV_5D, STOCK
from gpu_vr._problem.chain import Problem
from gpu_vr._tracing.graph import evaluate
from tests.support import THREE_POINT, agrees, enumerate_chain, reference_noise


def test_euler_paths_match_numpy(device):
    root = np.linalg.cholesky([[1, -0.6, 0], [-0.6, 1, 0.3], [0, 0.3, 1]])

    def drift(t, x):
        return np.sin(t) - x[::-1]

    def diffusion(t, x):
        return np.array([[x[1], t, 0], [1, np.cos(x[0]), 0.5]])

    sde = vr.SDE(drift, diffusion, [0.5, 1], 2, correlation=root @ root.T)
    paths = vr.simulate(sde, steps=8, paths=35, seed=9, device=device)
    for index in (0, 34):
        x = [sde.x0]
        for j, xi in enumerate(reference_noise("normal", 9, index, 8, 3)):
            x.append(x[-1] + drift(j / 4, x[-1]) / 4 + diffusion(j / 4, x[-1]) @ root @ xi / 2)
        np.testing.assert_allclose(paths[index], x, atol=1e-13)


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


def test_milstein_has_strong_order_one():
    def error(steps, scheme):
        """X = arsinh(W), and W rides along as a second state."""
        sde = vr.SDE(lambda t, x: [RCV_1D.sde.drift(t, x[0]), 0], lambda t, x: [[1 / np.cosh(x[0])], [1]], [0, 0], 1)
        return vr.expectation(
            sde, lambda x: (x[0] - np.arcsinh(x[1])) ** 2, steps=steps, paths=2e4, scheme=scheme, seed=1
        ).value

    for scheme, order in (("euler", 0.5), ("milstein", 1)):
        assert np.log2(error(64, scheme) / error(128, scheme)) / 2 == pytest.approx(order, abs=0.07)


def test_milstein_on_the_five_dimensional_example():
    def diffusion(t, x):
        return np.vstack([RCV_5D.sde.diffusion(t, x), np.eye(5)])

    def squared_error(x):
        return (x[4] - np.arcsinh(x[5:9]).sum() - x[9]) ** 2

    sde = vr.SDE(lambda t, x: [*RCV_5D.sde.drift(t, x), *[0] * 5], diffusion, np.zeros(10), 1)
    assert vr.expectation(sde, squared_error, steps=64, paths=5e4, scheme="milstein", seed=1).value == pytest.approx(
        7.1e-5, rel=0.05
    )


def chain_mean(example, steps):
    """By backward induction on a fine grid. In five dimensions, exp(i * sum of x) factors into four equal parts."""
    chain, grid = Problem(example.sde, "weak_taylor2", 0).chain(steps), np.linspace(-6, 6, 4001)
    state, five = [grid] + [0 * grid] * (len(chain.x) - 1), len(chain.x) == 5
    moves = [(p, evaluate(chain.following, state, {chain.noise.xi[0]: xi})) for xi, p in THREE_POINT]
    value = np.exp(1j * grid) if five else example.payoff(grid)
    for _ in range(steps):
        later = CubicSpline(grid, value)
        value = sum(p * later(x[0].clip(-6, 6)) * (np.exp(1j * x[4]) if five else 1) for p, x in moves)
    return (value[2000] ** 4).real * ((2 + np.cos(np.sqrt(3 / steps))) / 3) ** steps if five else value[2000]


@pytest.mark.parametrize(("example", "at_eight_steps"), [(RCV_1D, 0.7905013231), (RCV_5D, 0.0022403902)])
def test_weak_order_two_on_the_papers_examples(example, at_eight_steps):
    assert chain_mean(example, 8) == pytest.approx(at_eight_steps, abs=1e-9)
    orders = -np.diff(np.log2([abs(chain_mean(example, steps) - example.value) for steps in (16, 32, 64)]))
    assert ((orders >= 1.9) & (orders <= 2.25)).all()


def test_weak_order_two_with_time_discount_and_running():
    """dX = cos(t) X dt + t X dW, for which E[X^2] has a closed form, and a quadratic basis leaves no variance."""
    sde, t = vr.SDE(lambda t, x: np.cos(t) * x, lambda t, x: t * x, 1, 1), np.linspace(0, 1, 200_001)
    discounted = np.exp(2 * np.sin(t) + t**3 / 3 - t**2 / 2)

    def bias(steps):
        method, extras = (
            vr.SRCV(vr.Polynomial(2), paths=500),
            {"discount": lambda t, x: t, "running": lambda t, x: x * x},
        )
        result = vr.expectation(
            sde, np.square, steps=steps, paths=99, scheme="weak_taylor2", method=method, seed=1, **extras
        )
        assert result.stderr < 1e-10
        return result.value - discounted[-1] - np.trapezoid(discounted, t)

    assert np.log2(bias(32) / bias(64)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("rho", [0, 0.6])
def test_v_stands_for_the_levy_area(rho):
    """Y = the integral of W dB has variance 1/2. One step of order 2 gets that exactly, and only with V."""
    sde = vr.SDE(0, lambda t, x: [1, x[0]], [0, 0], 1, correlation=rho)
    result = vr.expectation(
        sde, lambda x: x[1] ** 2, steps=1, paths=9, scheme="weak_taylor2", method=vr.RRCV(vr.Polynomial(0), paths=9)
    )
    assert result.value == pytest.approx(0.5, abs=1e-12)


def test_v_is_dropped_only_where_it_cancels():
    rotating = vr.SDE(0, lambda t, x: [[np.sin(x[0]) ** 2, 1 - np.cos(x[0]) ** 2]], [1.0], 1)
    shared = vr.SDE(0, lambda t, x: x[:, None] * np.array([[0.2, 0.1], [0.3, -0.4]]), [1, 1], 1)
    signs = {
        RCV_5D.sde: 0,
        vr.models.GBM([1, 1], 0, 1, 1, correlation=0.5): 0,
        shared: 0,
        rotating: 0,
        CLARK_CAMERON: 1,
        HESTON: 1,
    }
    assert {sde: Problem(sde, "weak_taylor2", 0).chain(1).noise.signs for sde in signs} == signs


def test_a_users_scheme_matches_enumeration():
    paths, chances = enumerate_chain(lambda j, x, xi: x * np.cos(j / 3) + xi * np.sqrt(1 / 3), 1, 3, THREE_POINT)
    scheme = vr.Scheme(lambda t, x, dt, xi: x * np.cos(t) + xi * dt**0.5, noise="three_point")
    assert agrees(
        vr.expectation(vr.SDE(0, 1, 1, 1), np.exp, steps=3, paths=1e6, scheme=scheme, seed=1),
        chances @ np.exp(paths[:, -1, 0]),
    )


def test_an_error_bar_that_rests_on_few_paths_says_so():
    wild, tame = (
        vr.expectation(vr.models.GBM(1, 0, sigma, 1), np.square, steps=100, paths=1e4, seed=1) for sigma in (4, 0.2)
    )
    assert "may be too small" in str(wild) and "may be too small" not in str(tame)
