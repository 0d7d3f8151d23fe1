"""Wherever ``multilevel`` says converged it is right, and where it cannot be, it says why."""

import numpy as np
import pytest

import gpu_vr as vr
from tests.levels.hard_problems import PROBLEMS, STOCK, WIENER, bump, call, same

COSTLY = {"long Heston", "CIR at zero", "a tail that one step cannot reach", "a narrow window", "a rare drift"}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_true_error_over_twenty_seeds(name):
    problem = PROBLEMS[name]
    results = [problem.solve(seed) for seed in range(20)]
    errors = np.array([result.value for result in results]) - problem.truth
    assert all(result.converged for result in results)
    assert np.sqrt(np.mean(errors**2, axis=0)).max() <= 1.3 * problem.rmse


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(PROBLEMS.keys() - COSTLY))
def test_one_seed_is_within_its_error(name):
    problem = PROBLEMS[name]
    result = problem.solve(seed=0)
    assert result.converged and np.abs(result.value - problem.truth).max() <= 3 * problem.rmse


def test_coarse_levels_that_all_miss_a_rare_event_do_not_end_the_run():
    problem = PROBLEMS["a rare drift"]
    assert [abs(problem.solve(seed).value - problem.truth) < 3 * problem.rmse for seed in range(4)] == [True] * 4


def test_milsteins_term_is_avoided_only_where_it_is_singular():
    problem = PROBLEMS["long Heston"]._replace(rmse=0.4)
    result = problem.solve(seed=0)
    assert result.converged and abs(result.value - problem.truth) < 1.2 and "Euler's scheme" in str(result)
    assert "Euler" not in str(PROBLEMS["a square-root asset, by quadrature"].solve(seed=0))


def test_a_fit_is_taken_back_on_a_grid_with_dates():
    problem = PROBLEMS["late volatility"]
    first = problem._replace(options={"method": vr.GradientCV(vr.SmoothMax(), paths=2000)}).solve(seed=0)
    assert problem._replace(options={"method": first.fitted}).solve(seed=0).value == first.value
    assert abs(first.value - problem.truth) < 3 * problem.rmse


@pytest.mark.parametrize(
    ("sde", "payoff", "options", "cause"),
    [
        (STOCK, call, {"rmse": 1e-6}, "a level needs about .* paths, and max_paths"),
        (vr.SDE(lambda t, x: bump(t, 0.3, 1e-3), 1, 0.0, 1), same, {"rmse": 0.1, "max_steps": 64}, "varies in time"),
        (vr.models.OrnsteinUhlenbeck(0, 300, 0, 1, 0.5), same, {"rmse": 0.1, "max_steps": 64}, "to be stable"),
        (WIENER, lambda x: 1 / x**2, {"rmse": 1}, "a few paths carry the variance"),
        (vr.SDE(lambda t, x: 1 / (1 - t), 0, 0.0, 1), same, {"rmse": 0.1, "max_steps": 4096}, "do not fall"),
    ],
)
def test_giving_up_names_the_cause(sde, payoff, options, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        result = vr.multilevel(sde, payoff, seed=0, **options)
    assert not result.converged and result.cost < 3e9


def test_a_fault_of_the_model_is_no_reason_to_drop_levels():
    with pytest.raises(vr.NumericalError, match="left its domain"):
        vr.multilevel(WIENER, np.log, rmse=0.1, seed=0)
