import numpy as np
import pytest
from scipy.stats import norm

import gpu_vr as vr
from tests.levels.hard_problems import LOG_STOCK, STOCK, WIENER, black, call
from tests.support import agrees

PLANE = vr.SDE(0, 1, [0, 0], 1)
COUNTER = vr.SDE(lambda t, x: [0, x[0] > 3], [1, 0], [0, 0], 1)  # only its second step can count
STEP = vr.Table([0, 1, 4.2], [0, 1, 1e4], kind="previous")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("sde", "payoff", "options", "truth"),
    [
        (LOG_STOCK, lambda x: np.exp(x - 0.05) / 100 + 1e4 * (x > np.log(240)), {}, 1.118233),
        (WIENER, lambda x: [x, 1e4 * (x < -4.2)], {}, [0, 1e4 * norm.sf(4.2)]),
        (WIENER, lambda x: x + 3e4 * call(x, 4.2), {}, 3e4 * (norm.pdf(4.2) - 4.2 * norm.sf(4.2))),
        (WIENER, lambda x: 1e4 * (x > 1) - 1e4 * (x > 1.00005) + x, {}, 0.5 * norm.pdf(1)),
        (WIENER, lambda x: x + 1e4 / (1 + np.exp(200 * (4.2 - x))), {}, 1e4 * norm.sf(4.2)),
        (WIENER, STEP, {}, norm.sf(1) + 9999 * norm.sf(4.2)),
        (PLANE, lambda x: x[0] + 1e4 * (x[0] > 2.7) * (x[1] < -2.7), {}, 1e4 * norm.sf(2.7) ** 2),
        (WIENER, lambda x: x, {"running": lambda t, x: 2e4 * (x > 3), "steps": 2}, 1e4 * norm.sf(3 * 2**0.5)),
        (
            vr.SDE(lambda t, x: [0, 2e4 * (x[0] > 3)], 1, [0, 0], 1),
            lambda x: x[1],
            {"steps": 2},
            1e4 * norm.sf(3 * 2**0.5),
        ),
        (
            WIENER,
            lambda x: 1 + x,
            {"discount": lambda t, x: -15 * (x > 3), "steps": 2},
            1 + 1807 * (norm.sf(18**0.5) + norm.pdf(18**0.5) / 2**0.5),
        ),
        (COUNTER, lambda x: x[0] + 2e4 * x[1], {"steps": 2}, 1e4 * norm.sf(3 * 2**0.5)),
    ],
)
def test_a_stderr_run_waits_for_a_rare_event(sde, payoff, options, truth):
    result = vr.expectation(sde, payoff, **{"steps": 1, "stderr": 0.015, "seed": 2} | options)
    assert result.converged and agrees(result, truth) and np.max(result.stderr) <= 0.015


@pytest.mark.filterwarnings("error")
def test_a_guard_that_no_path_can_reach_costs_nothing():
    settings = {"steps": 20, "stderr": 0.05, "seed": 1}
    guarded = vr.expectation(STOCK, lambda x: np.where(x > 0, call(x.clip(0, 1e6)), 1e12), **settings)
    plain = vr.expectation(STOCK, call, **settings)
    assert (guarded.paths, guarded.stderr) == (plain.paths, plain.stderr)


@pytest.mark.parametrize(
    ("payoff", "cause"),
    [(lambda x: x + 1e13 * (x > 7.2), "barely been seen"), (lambda x: abs(x) ** -0.9, "paths carry the variance")],
)
def test_a_run_that_cannot_tell_says_so(payoff, cause):
    with pytest.warns(RuntimeWarning, match=f"cannot tell.*{cause}"):
        assert not vr.expectation(WIENER, payoff, steps=1, stderr=3, max_paths=1e6, seed=1).converged


def test_a_fixed_run_says_what_it_has_not_seen():
    def printed(payoff):
        return str(vr.expectation(WIENER, payoff, steps=1, paths=5000, seed=1))

    assert "barely been seen" in printed(lambda x: x + 1e4 * (x > 4.2))
    assert "barely been seen" in printed(lambda x: x + 1e6 * call(x, 4.5))
    assert "No path differed from another in entry 1" in printed(lambda x: [x, call(x, 5), 3])
    assert printed(lambda x: x > 1).splitlines()[1:] == ["  The error bar leaves out the bias of the time step."]


FORWARD = 100 * np.exp(0.05)


@pytest.mark.parametrize(
    ("sde", "payoff", "truth", "mode"),
    [
        (LOG_STOCK, lambda x: call(np.exp(x), 190) + call(55, np.exp(x)), 0.0141110 * np.exp(0.05), "importance"),
        (WIENER, lambda x: (x > 3) + 1e5 * (x < -5.5), norm.sf(3) + 1e5 * norm.sf(5.5), "both"),
        (
            LOG_STOCK,
            lambda x: [call(np.exp(x), 250), -1.0 * (x < np.log(40))],
            [black(0.04, 250, FORWARD), -norm.cdf((np.log(0.4) - 0.03) / 0.2)],
            "importance",
        ),
        (vr.SDE(0, 1, np.zeros(4), 1), lambda x: abs(x).max() > 3.7, 1 - (1 - 2 * norm.sf(3.7)) ** 4, "importance"),
        (PLANE, lambda x: x @ x > 20, np.exp(-10), "importance"),
    ],
)
def test_importance_sampling_keeps_every_region(sde, payoff, truth, mode):
    method = vr.MilsteinTretyakov(vr.SmoothMax(), paths=2e4, mode=mode)
    result = vr.expectation(sde, payoff, steps=10, paths=1e5, method=method, seed=0)
    assert agrees(result, truth) and np.all(result.plain_variance > 100 * result.variance)


def test_a_window_that_steering_may_miss_is_not_vouched_for():
    method = vr.MilsteinTretyakov(vr.SmoothMax(), paths=20_000, mode="importance")
    settings = {"steps": 10, "stderr": 2e-5, "max_paths": 1e6, "method": method, "seed": 2}
    with pytest.warns(RuntimeWarning, match="cannot tell.*barely been seen"):
        assert not vr.expectation(WIENER, lambda x: (x > 3) + 1e4 * (abs(x + 4) < 0.001), **settings).converged


def test_importance_weights_are_bounded():
    method = vr.MilsteinTretyakov(vr.SmoothMax(), paths=5000, mode="importance")
    fitted = vr.expectation(WIENER, lambda x: x > 4, steps=10, paths=9, method=method, seed=0).fitted
    weights = vr.expectation(WIENER, 1, steps=10, paths=1e5, method=fitted, seed=0)
    assert agrees(weights, 1) and 1 < weights.variance < 22


@pytest.mark.parametrize(("x0", "drift", "rmse"), [(0.5, -10, 1e-5), (0.1, 30, 1e-3)])
def test_a_rare_exit_through_the_other_boundary(x0, drift, rmse):
    upper = vr.Barrier(0, lambda t, x: [x, 1 - x], rebate=lambda t, x: x > 0.5)
    result = vr.expectation(vr.SDE(drift, 1, x0, 50), upper, rmse=rmse, seed=1)
    assert result.converged
    assert abs(result.value - np.expm1(-2 * drift * x0) / np.expm1(-2 * drift)) < 3 * rmse


def test_a_switch_of_the_bridge_is_worth_no_more_than_the_values_range():
    stay = vr.Barrier(0, lambda t, x: [x, 1 - x])
    result = vr.expectation(vr.SDE(-10, 1, 0.1, 50), stay, running=1, rmse=1e-4, seed=1)
    assert result.converged
    assert abs(result.value - 0.01) < 3e-4


def test_an_unseen_event_does_not_loosen_a_relative_tolerance():
    sde = vr.SDE(0, 0, 0.0, 1, jumps=vr.Jumps(1e-8, 1e6))
    with pytest.warns(RuntimeWarning, match="cannot vouch"):
        assert not vr.expectation(sde, lambda x: x, rmse=1e-3, rtol=0.05, max_paths=2**16, seed=1).converged


@pytest.mark.parametrize("scenarios", [None, {"volatility": [0.2, 14]}])
def test_a_mean_that_lies_where_no_path_goes(scenarios):
    sde = vr.models.GBM(100, 0, vr.Parameter(14, "volatility"), 1)
    with pytest.warns(RuntimeWarning, match="cannot vouch"):
        result = vr.expectation(sde, lambda x: x, rmse=0.05, scenarios=scenarios, max_paths=2**16, seed=1)
    assert not np.ravel(result.converged_entries)[-1]


@pytest.mark.parametrize("where", ["start", "impulse"])
def test_a_rare_branch_of_a_start_or_an_impulse(where):
    def size(z):
        return np.where(z > 4.2, 1e4, 0)

    kick = vr.Impulses(0.5, lambda t, x, z: size(z), normals=1)
    sde = vr.SDE(0, 1, vr.Random(size), 1) if where == "start" else vr.SDE(0, 1, 0.0, 1, impulses=kick)
    result = vr.expectation(sde, lambda x: x, rmse=0.02, seed=1)
    assert abs(result.value - 1e4 * norm.sf(4.2)) < 0.06
