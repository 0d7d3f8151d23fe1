"""``max_seconds`` and the forecast. A clock that gains a second each time it is read stands in for the real one."""

import itertools

import numpy as np
import pytest

import gpu_vr as vr
from gpu_vr._levels import controller
from gpu_vr.host.run import Run

SPOT = vr.Parameter(100.0)
STOCK = vr.models.GBM(SPOT, 0.05, 0.2, 1)
EULER = {"scheme": "euler", "discount": 0.05}


def call(x):
    return np.maximum(x - 100, 0)


# Each is asked for an error that would take minutes.
SOLVERS = {
    "expectation": (lambda **o: vr.expectation(STOCK, call, rmse=2e-5, **EULER, **o), 10.450584),
    "greeks": (lambda **o: vr.greeks(STOCK, call, wrt=SPOT, rmse=2e-5, **EULER, **o)[SPOT], 0.636831),
    "multilevel": (lambda **o: vr.multilevel(STOCK, call, rmse=2e-4, **EULER, **o), 10.450584),
    "solve_bsde": (lambda **o: vr.solve_bsde(STOCK, lambda t, x, y, z: -0.05 * y, call, rmse=2e-6, **o).y0, 10.450584),
}


@pytest.fixture
def clock(monkeypatch):
    def restart():
        readings = itertools.count()
        monkeypatch.setattr(Run, "seconds", property(lambda run: next(readings)))

    restart()
    return restart


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("seconds", [0.5, 60])
def test_a_run_that_is_out_of_time_gives_its_best_with_an_honest_error(name, seconds, clock):
    solve, truth = SOLVERS[name]
    with pytest.warns(RuntimeWarning, match=f"max_seconds={seconds:g} had passed"):
        result = solve(max_seconds=seconds, seed=1, threads=1)
    assert not result.converged and result.seconds < seconds + 12
    assert abs(result.value - truth) < 3 * result.rmse < 0.2 * truth


@pytest.mark.filterwarnings("ignore:.*had passed")
@pytest.mark.parametrize("name", ["expectation", "greeks"])
def test_the_error_is_honest_wherever_the_run_is_cut(name, clock):
    solve, truth = SOLVERS[name]
    for seconds in range(20, 90, 5):
        clock()
        result = solve(max_seconds=seconds, seed=1, threads=1)
        assert abs(result.value - truth) < 3.5 * result.rmse


@pytest.mark.filterwarnings("ignore:.*had passed")
def test_more_time_gives_less_error_and_a_checkpoint_goes_on(clock, tmp_path):
    solve, _ = SOLVERS["expectation"]
    errors = []
    for _ in range(3):
        clock()
        errors.append(solve(max_seconds=60, seed=1, threads=1, checkpoint=tmp_path / "run").rmse)
    assert errors[2] < errors[0]


def test_time_to_spare_changes_nothing():
    free, timed = (vr.expectation(STOCK, call, rmse=0.01, **EULER, seed=1, max_seconds=cap) for cap in (None, 1e6))
    assert timed.converged and timed.value == free.value


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rmse": 0.1, "max_seconds": 0}, ValueError, "max_seconds must be a positive"),
        ({"rmse": 0.1, "max_seconds": "1s"}, TypeError, "max_seconds must be a positive"),
        ({"steps": 4, "paths": 9, "max_seconds": 1}, ValueError, "max_seconds goes with rmse"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        vr.expectation(STOCK, call, **options)


def test_a_long_run_shows_its_forecast(capsys, monkeypatch):
    monkeypatch.setattr(controller, "PATIENCE", 1e7)
    vr.expectation(STOCK, call, rmse=2e-3, **EULER, seed=1, progress=True)
    assert " s in all" in capsys.readouterr().err
