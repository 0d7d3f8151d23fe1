import re

import numpy as np
import pytest

import gpu_vr as vr
from bench.problems import HESTON, STOCK
from gpu_vr.models import CIR, Heston, OrnsteinUhlenbeck

STIFF = np.array([[-1, 500], [0, -300]])
UNSTABLE = {
    "linear": (OrnsteinUhlenbeck(0, 205, 0, 1, 1), 100),
    "coupled": (vr.SDE(lambda t, x: STIFF @ x, 1, [0, 0], 1), 140),
    "late": (vr.SDE(lambda t, x: -300 * (t > 0.8) * x, 1, 0.0, 1), 100),
    "for a short while": (vr.SDE(lambda t, x: -np.where(abs(t - 0.53) < 0.002, 9000, 1) * x, 1, 0.0, 1), 1000),
    "smoothly": (vr.SDE(lambda t, x: -(1 + 500 * np.exp(-(((t - 0.53) / 0.01) ** 2))) * x, 1, 0.0, 1), 100),
    "away from the start": (vr.SDE(lambda t, x: 5 - 400 * np.maximum(x - 1, 0), 0.3, 0.0, 1), 100),
    "an oscillator": (vr.SDE(lambda t, x: [x[1], -400 * x[0]], 0.1, [1, 0], 1), 100),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_step_is_named_with_a_count_that_would_do(name):
    sde, steps = UNSTABLE[name]
    with pytest.warns(RuntimeWarning, match=f"{steps:,} steps are unstable") as seen:
        result = vr.expectation(sde, np.sum, steps=steps, paths=99, seed=1)
    assert "unstable" in str(result) and seen[0].filename == __file__
    enough = int(re.search(r"at least ([\d,]+)", str(seen[0].message))[1].replace(",", ""))
    assert np.abs(vr.simulate(sde, steps=enough, paths=99, seed=1)).max() < 30 and enough < 50 * steps


def test_on_an_uneven_grid_the_long_step_is_named():
    with pytest.warns(RuntimeWarning, match="none longer than 0.02 where the longest is now 0.2"):
        vr.simulate(OrnsteinUhlenbeck(0, 50, 0, 1, 1), steps=[*np.linspace(0, 0.8, 4001), 1], paths=2)


def test_every_solver_warns():
    sde, steps = UNSTABLE["linear"]
    for call in (
        lambda: vr.simulate(sde, steps=steps, paths=2, scheme="weak_taylor2"),
        lambda: vr.delta(sde, np.sin, steps=[0.1, 0.101, 1], paths=2),
        lambda: vr.solve_bsde(sde, 0, np.sin, steps=3, strata=vr.Strata(1), paths=9, final_paths=9),
    ):
        with pytest.warns(RuntimeWarning, match="unstable"):
            call()


@pytest.mark.parametrize("scheme", ["milstein", "weak_taylor2"])
@pytest.mark.parametrize(
    "sde",
    [
        Heston(100, 0.04, 0, 0.5, 0.04, 1, -0.9, 10),
        Heston(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, 1),
        vr.SDE(0, lambda t, x: abs(x) ** 0.3, 0.5, 1),
    ],
)
def test_a_singular_derivative_is_named(sde, scheme):
    with pytest.warns(RuntimeWarning, match=f"derivative is unbounded.*{scheme}.*euler"):
        vr.simulate(sde, steps=100, paths=2, scheme=scheme, seed=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["euler", "milstein", "weak_taylor2"])
@pytest.mark.parametrize(
    "sde",
    [
        STOCK,
        HESTON,
        CIR(0.05, 2, 0.05, 0.2, 3),
        vr.SDE(lambda t, x: -np.tanh(500 * x), 1, 0.0, 1),
        OrnsteinUhlenbeck(1, 50, 0, 1, 1),
        vr.SDE(lambda t, x: x - x**3, 0.7, -1.0, 5),
        vr.SDE(lambda t, x: [x[1], -x[0]], 0.1, [1, 0], 5),
        vr.SDE(0, lambda t, x: 0.3 * np.maximum(x, 0) ** 1.5 + np.sqrt(x * x + 1), 0.0, 0.3),
        vr.SDE(0, lambda t, x: 2 * np.sqrt(np.maximum(x, 0)), 100.0, 1),
    ],
)
def test_ordinary_runs_get_no_warning(sde, scheme):
    assert len(str(vr.expectation(sde, np.sum, steps=100, paths=99, scheme=scheme, seed=1)).splitlines()) == 2
