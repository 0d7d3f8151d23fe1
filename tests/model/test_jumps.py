import numpy as np
import pytest
from scipy.stats import poisson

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
