import numpy as np
import pytest
from scipy.stats import binom, geom, poisson

import gpu_vr as vr
from tests.model.true_values import KNOWN
from tests.support import agrees

RUN = {"paths": 1e5, "seed": 1}


def jumping(rate, size=1, x0=0.0, **options):
    return vr.SDE(0, 0, x0, 1, jumps=vr.Jumps(rate, size, **options))


@pytest.mark.parametrize("steps", [1, 7])
def test_a_step_holds_many_jumps(steps, dtype):
    counts = np.arange(9)
    result = vr.expectation(jumping(3), lambda x: abs(x - counts) < 0.5, steps=steps, dtype=dtype, **RUN)
    assert agrees(result, poisson.pmf(counts, 3))


def test_simulated_paths_have_the_jumps():
    paths = np.asarray(vr.simulate(jumping(2), steps=5, paths=4000, seed=1))
    assert set(np.diff(paths).flat) >= {0, 1, 2} and abs(paths[:, -1].mean() - 2) < 4 * np.sqrt(2 / 4000)


def test_a_rate_in_time():
    assert agrees(vr.expectation(jumping(lambda t, x: np.where(t < 0.5, 1, 5)), lambda x: x, steps=2, **RUN), 3)


def test_a_birth_process():
    sde = jumping(lambda t, x: x, x0=2.0)
    assert agrees(vr.expectation(sde, lambda x: x, steps=100, **RUN), 2 * 1.01**100)
    result = vr.multilevel(sde, lambda x: x, rmse=0.03, seed=1)
    assert result.converged and abs(result.value - 2 * np.e) < 0.09


def test_several_normals_a_jump():
    sde = jumping(2, lambda t, x, z: [z[0], z[0] + z[1]], [0, 0], normals=2)
    assert agrees(vr.expectation(sde, lambda x: [x[0] * x[1], x[1] ** 2], steps=3, **RUN), [2, 4])


def test_a_jump_out_pays_where_it_lands():
    contract = vr.Barrier(0, lambda t, x: 0.5 - x, rebate=lambda t, x: x)
    assert agrees(vr.expectation(jumping(1, 3), contract, steps=400, **RUN), 3 * (1 - np.exp(-1)))


@pytest.mark.parametrize("name", ["Merton", "Bates"])
def test_ready_models_grow_at_mu(name):
    result = vr.expectation(KNOWN[name].sde, lambda x: np.ravel(x)[0], steps=4, scheme="auto", **RUN)
    assert agrees(result, 100 * np.exp(0.05))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jumping(-1), ValueError, "rate"),
        (lambda: jumping(lambda t, x: 0.5 - t), vr.ModelError, "must not be negative"),
        (lambda: jumping(lambda t, x: 2.5 - x), vr.NumericalError, "turned negative"),
        (lambda: jumping(lambda t, x: [1, 2]), vr.ModelError, "must be a scalar"),
        (lambda: jumping(1, [1, 2]), vr.ModelError, "x0's shape"),
        (lambda: jumping(1000), vr.ModelError, "Take more steps"),
        (lambda: vr.SDE(0, 1, 0.0, 1, jumps=2), TypeError, "must be a Jumps"),
        (lambda: vr.SDE(0, 1, 0.0, 1, calculus="strat"), ValueError, "calculus must be one of"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        vr.expectation(build(), np.sum, steps=4, paths=2000, seed=1)


LOOP = {"scheme": "auto", **RUN}


@pytest.mark.parametrize("steps", [1, 5])
def test_a_rate_that_follows_the_state_is_taken_anew_after_each_jump(steps, dtype):
    """Yule's process from one ancestor has a geometric law, and deaths have a binomial one."""
    sizes = np.arange(1, 40, 6)
    births = vr.expectation(jumping(lambda t, x: 3 * x, 1, 1.0), lambda x: x == sizes, steps=steps, dtype=dtype, **LOOP)
    assert agrees(births, geom.pmf(sizes, np.exp(-3)))
    left = np.arange(-1, 6)
    deaths = vr.expectation(jumping(lambda t, x: x, -1, 5.0), lambda x: x == left, steps=steps, dtype=dtype, **LOOP)
    assert agrees(deaths, binom.pmf(left, 5, np.exp(-1)))


def test_a_step_with_fixed_room_makes_no_jump_after_the_rate_has_ended():
    result = vr.expectation(jumping(lambda t, x: 2 * x, -1, 3.0), lambda x: [x, x < 0], steps=200, **RUN)
    assert agrees(result, [3 * 0.99**200, 0], np.array([2e-3, 0]))


def test_the_loop_of_jumps_with_a_barrier_dates_and_a_reward():
    births = jumping(lambda t, x: x, 1, 1.0)
    passage = vr.Barrier(0, lambda t, x: 2.5 - x, rebate=lambda t, x: x)
    average = vr.Path([0.5, 1], lambda x, a: a, update=lambda t, x, a: a + x / 2)
    for contract, running, truth in [
        (passage, None, 3 * (1 - np.exp(-1)) ** 2),
        (average, None, (np.exp(0.5) + np.e) / 2),
        (0, lambda t, x: x, np.e - 1),
    ]:
        assert abs(vr.expectation(births, contract, running=running, rmse=5e-3, seed=1).value - truth) < 0.015


def test_paths_that_have_ended_give_the_same_bits_in_stages(monkeypatch):
    sde = vr.SDE(3, 1, 0.0, 5, jumps=vr.Jumps(lambda t, x: 1 + x * x, 0.1))
    contract = vr.Barrier(lambda x: x, lambda t, x: 1 - x, rebate=lambda t, x: t)
    whole = vr.expectation(sde, contract, steps=200, paths=3000, scheme="auto", seed=1)
    monkeypatch.setattr("gpu_vr.host.cpu.Cpu.path_cost", 300)
    assert vr.expectation(sde, contract, steps=200, paths=3000, scheme="auto", seed=1).value == whole.value
