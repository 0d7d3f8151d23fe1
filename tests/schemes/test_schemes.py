import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import gpu_vr as vr
from bench.problems import CLARK_CAMERON, HESTON, RCV_1D, RCV_5D
from gpu_vr._tracing.graph import evaluate
from tests.support import THREE_POINT, agrees, chain_of, enumerate_chain, reference_noise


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
    chain, grid = chain_of(example.sde, "weak_taylor2", 0, steps), np.linspace(-6, 6, 4001)
    state, five = [grid] + [0 * grid] * (len(chain.x) - 1), len(chain.x) == 5
    moves = [(p, evaluate(chain.next_x, state, {chain.noise.xi[0]: xi})) for xi, p in THREE_POINT]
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
    assert {sde: chain_of(sde, "weak_taylor2", 0, 1).noise.signs for sde in signs} == signs


def test_a_users_scheme_matches_enumeration():
    paths, chances = enumerate_chain(lambda j, x, xi: x * np.cos(j / 3) + xi * np.sqrt(1 / 3), 1, 3, THREE_POINT)
    scheme = vr.Scheme(lambda t, x, dt, xi: x * np.cos(t) + xi * dt**0.5, noise="three_point")
    assert agrees(
        vr.expectation(vr.SDE(0, 1, 1, 1), np.exp, steps=3, paths=1e6, scheme=scheme, seed=1),
        chances @ np.exp(paths[:, -1, 0]),
    )
