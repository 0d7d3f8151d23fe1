import numpy as np
import pandas as pd
import pytest
from scipy.special import factorial, ndtr

import gpu_vr as vr
from bench import sweep_problems
from bench.sweep_problems import heston_calls
from gpu_vr.host import jit
from gpu_vr.host.device import Device
from tests.sweeps.closed_forms import black_scholes, call, delta, meets, stays_below

SPOT = vr.Parameter(100, "spot")
VOL = vr.Parameter(0.2, "vol")
STOCK = vr.models.GBM(SPOT, 0.05, VOL, 1)
SPOTS = np.linspace(80, 120, 5)[:, None]
VOLS = np.array([0.1, 0.25, 0.4])
GRID = {SPOT: SPOTS, VOL: VOLS}


def test_a_surface_with_far_wings_and_short_maturities():
    strikes = np.array([60, 90, 100, 130, 200])
    times = np.array([0.02, 0.25, 1])
    result = vr.expectation(
        STOCK, vr.At(times, call(strikes)), discount=0.05, rmse=1e-5, rtol=1e-3, scenarios=GRID, seed=1
    )
    truth = black_scholes(SPOTS[..., None, None], strikes, 0.05, VOLS[:, None, None], times[:, None])
    assert meets(result, truth, 1e-5, 1e-3)


def test_a_wing_that_no_first_path_reaches_is_not_taken_for_zero():
    strike = vr.Parameter(100)
    strikes = np.array([100, 220, 250])
    options = {"scenarios": {strike: strikes}, "sampler": "random", "seed": 1}
    result = vr.expectation(STOCK, lambda x: 1e4 * np.maximum(x - strike, 0), rmse=[2e3, 2, 0.5], **options)
    assert meets(result, 1e4 * np.exp(0.05) * black_scholes(100, strikes, 0.05, 0.2, 1), np.array([2e3, 2, 0.5]))


def test_heston_on_both_sides_of_fellers_condition_and_over_maturities():
    xi, T, rho = vr.Parameter(0.3), vr.Parameter(1), vr.Parameter(-0.5)
    values = {xi: np.array([0.02, 0.2, 0.6, 1.5])[:, None, None], T: np.array([0.05, 1, 5])[:, None], rho: [-0.9, 0.3]}
    sde = vr.models.Heston(100, 0.04, 0, 1.5, 0.05, xi, rho, T)
    result = vr.expectation(sde, lambda x: np.maximum(x[0] - 105, 0), rmse=0.02, scenarios=values, seed=1)
    assert meets(result, heston_calls(100, 105, 0.04, 1.5, 0.05, values[xi], np.array(values[rho]), values[T]), 0.02)


def test_the_swept_expansion_is_right_to_a_small_error():
    sweep = sweep_problems.heston(4)._replace(error=1e-3)
    assert meets(sweep.solve(seed=1), sweep.truth(), 1e-3)


@pytest.mark.parametrize("sweep", [sweep_problems.asian(240), sweep_problems.double_well(72)._replace(error=5e-3)])
def test_many_scenarios_of_a_contract_and_of_a_nonlinear_model(sweep):
    assert meets(sweep.solve(seed=1), sweep.truth(), sweep.error)


def test_anchors_stay_right_where_the_value_jumps_between_scenarios(monkeypatch):
    monkeypatch.setattr("gpu_vr._sweeps.batches.WORTH_CHANGING", np.inf)
    level = vr.Parameter(0)
    levels = np.linspace(-1, 1, 200)
    sde = vr.SDE(lambda t, x: np.tanh(x), 1, 0.0, 1)  # a mixture of two Brownian motions with drifts of ±1
    result = vr.expectation(
        sde, lambda x: x * x + 5 * (level > 0.3) + level * x, rmse=2e-3, scenarios={level: levels}, seed=1
    )
    assert meets(result, 2 + 5.0 * (levels > 0.3), 2e-3)


def test_each_scenario_has_its_own_paths():
    result = vr.expectation(STOCK, lambda x: x * x, rmse=1, scenarios={VOL: [0.01, 0.4]}, seed=1)
    paths = result.variance / result.stderr**2
    assert paths[1] > 16 * paths[0]


def test_stiffness_that_differs_a_thousandfold():
    rate = vr.Parameter(1)
    rates = np.geomspace(0.1, 300, 12)
    sde = vr.SDE(lambda t, x: -rate * x, 1, 1.0, 1)
    result = vr.expectation(sde, lambda x: x, running=lambda t, x: x * x, rmse=2e-3, scenarios={rate: rates}, seed=1)
    decayed = -np.expm1(-2 * rates) / (2 * rates)
    assert meets(result, np.exp(-rates) + decayed + (1 - decayed) / (2 * rates), 2e-3)


def test_starts_on_both_sides_of_a_barrier():
    start = vr.Parameter(0)
    starts = np.array([-1, 0.5, 0.99, 1, 2])
    contract = vr.Barrier(1, lambda t, x: 1 - x, rebate=-1)
    result = vr.expectation(vr.SDE(0.3, 1, start, 1), contract, rmse=2e-3, scenarios={start: starts}, seed=1)
    assert meets(result, 2 * np.where(starts < 1, stays_below(1 - starts, 0.3, 1), 0) - 1, 2e-3)


def test_a_table_and_a_date_can_be_swept():
    vols, date = vr.Parameter([0.2, 0.3]), vr.Parameter(0.5)
    curve = vr.Table([0, 0.4], vols, kind="previous")
    sde = vr.SDE(lambda t, x: 0.1 * (t > date) * x, lambda t, x: curve(t) * x, 100, 1)
    tables = np.array([[0.1, 0.1], [0.2, 0.5], [0.4, 0.1]])
    dates = np.array([[0.13], [0.77]])
    result = vr.expectation(sde, call(), rmse=5e-3, scenarios={vols: tables, date: dates}, seed=1)
    assert meets(
        result, black_scholes(100 * np.exp(0.1 * (1 - dates)), 100, 0, np.sqrt(tables**2 @ [0.4, 0.6]), 1), 5e-3
    )


def test_maturities_with_dates_that_stay():
    T = vr.Parameter(2)
    contract = vr.Path([0.5], lambda x, a: np.maximum(x / a - 1, 0), update=lambda t, x, a: x)
    maturities = np.array([0.6, 1, 3])
    result = vr.expectation(vr.models.GBM(1, 0, 0.3, T), contract, rmse=1e-4, scenarios={T: maturities}, seed=1)
    assert meets(result, black_scholes(1, 1, 0, 0.3, maturities - 0.5), 1e-4)


def test_jump_rates():
    rate = vr.Parameter(1)
    rates = np.array([0, 0.02, 0.5, 3])
    result = vr.expectation(
        vr.models.Merton(100, 0, 0.2, rate, -0.1, 0.2, 1), call(), rmse=0.03, scenarios={rate: rates}, seed=1
    )
    n = np.arange(30)[:, None]
    forwards = 100 * np.exp(-0.08 * n - rates * np.expm1(-0.08))
    truth = (
        np.exp(-rates) * rates**n / factorial(n) * black_scholes(forwards, 100, 0, np.sqrt(0.04 + 0.04 * n), 1)
    ).sum(axis=0)
    assert meets(result, truth, 0.03)


def test_a_correlation_from_singular_to_impossible():
    rho = vr.Parameter(0, "rho")
    rhos = np.array([-1, -0.5, 0.7, 1.5, 1])
    sde = vr.SDE(0, 1, [0.0, 0.0], 1, correlation=rho)
    with pytest.warns(RuntimeWarning, match=r"\[3\] \(rho = 1.5\): correlation is not positive"):
        result = vr.expectation(sde, lambda x: x[0] * x[1], rmse=2e-3, scenarios={"rho": rhos}, seed=1)
    assert result.converged_entries.tolist() == [True, True, True, False, True] and not result.converged
    np.testing.assert_allclose(result.value, np.where(rhos > 1, np.nan, rhos), atol=6e-3)


@pytest.mark.parametrize("work", [{"rmse": 0.01}, {"steps": 20, "paths": 4000}])
def test_a_scenario_whose_paths_fail_leaves_the_others(work):
    start = vr.Parameter(1, "start")
    sde = vr.SDE(0, 0.1, start, 1)
    with pytest.warns(RuntimeWarning, match=r"\[1\] \(start = 0.05\).*NaN"):
        result = vr.expectation(sde, np.log, scenarios={start: [2, 0.05, 5]}, seed=1, **work)
    np.testing.assert_allclose(result.value, [np.log(2), np.nan, np.log(5)], atol=0.01)


def test_a_ready_models_limits_hold_in_each_scenario():
    with pytest.warns(RuntimeWarning, match=r"\(vol = -0.2\): sigma must not be negative"):
        result = vr.expectation(STOCK, call(), rmse=0.1, scenarios={VOL: [0.2, -0.2]}, seed=1)
    assert np.isnan(result.value).tolist() == [False, True]


def test_a_miss_is_named():
    with pytest.warns(RuntimeWarning, match=r"\[1\] \(vol = 0.5\): the error is too large within max_paths"):
        result = vr.expectation(STOCK, lambda x: x, rmse=0.01, max_paths=1024, scenarios={VOL: [0.001, 0.5]}, seed=1)
    assert result.converged_entries.tolist() == [True, False]


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize("scheme", ["euler", "tamed", "weak_taylor2"])
def test_on_a_given_grid_each_scenario_has_the_paths_of_its_own_call(scheme, sampler):
    def solved(start, noise, T, **options):
        sde = vr.SDE(lambda t, x: x - x**3 + np.sin(t), noise, start, T)
        work = {"steps": 12, "paths": 3000, "scheme": scheme, "sampler": sampler, "seed": 5}
        return vr.expectation(sde, lambda x: [x, x * x], discount=0.1, running=lambda t, x: x, **work, **options)

    rows = np.array([[0.1, 0.5, 1], [-1.5, 0.2, 0.7], [0.3, 0.4, 1.2]])
    parameters = [vr.Parameter(1) for _ in range(3)]
    result = solved(*parameters, scenarios=dict(zip(parameters, rows.T, strict=True)))
    alone = [solved(*row) for row in rows]
    np.testing.assert_allclose(result.value, [each.value for each in alone], rtol=1e-10)
    np.testing.assert_allclose(result.stderr, [each.stderr for each in alone], rtol=1e-7)


def test_a_scheme_of_ones_own_and_a_method():
    scheme = vr.Scheme(lambda t, x, dt, xi: x * np.exp(-VOL * VOL / 2 * dt + VOL * np.sqrt(dt) * xi))
    truth = black_scholes(100, 100, 0, VOLS, 1)
    for options in ({"scheme": scheme}, {"scheme": scheme, "method": vr.GradientCV(vr.Polynomial(2), paths=2000)}):
        result = vr.expectation(
            vr.SDE(0, 1, 100, 1), call(), steps=4, stderr=0.1, scenarios={"vol": VOLS}, seed=1, **options
        )
        assert (result.stderr <= 0.1).all() and (np.abs(result.value - truth) < 4 * result.stderr).all()


def test_greeks_in_each_scenario_to_their_own_errors():
    errors = {"price": 0.01, SPOT: 1e-3, ("spot", "spot"): 2e-4}
    result = vr.greeks(STOCK, call(), wrt=[SPOT, VOL, (SPOT, SPOT)], discount=0.05, rmse=errors, scenarios=GRID, seed=1)
    gamma = (delta(SPOTS + 1e-3, 100, 0.05, VOLS, 1) - delta(SPOTS - 1e-3, 100, 0.05, VOLS, 1)) / 2e-3
    assert meets(result.price, black_scholes(SPOTS, 100, 0.05, VOLS, 1), 0.01)
    assert meets(result[SPOT], delta(SPOTS, 100, 0.05, VOLS, 1), 1e-3)
    assert meets(result[SPOT, SPOT], gamma, 2e-4)
    assert (np.abs(result[VOL].value - gamma * SPOTS**2 * VOLS) < 5 * result[VOL].rmse + 1e-3).all()


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_greeks_of_a_start_that_is_a_function(mode):
    log_spot = vr.Parameter(0)
    values = np.array([-0.2, 0.4])
    sde = vr.models.GBM(np.exp(log_spot), 0, 0.3, 1)
    result = vr.greeks(sde, call(1), wrt=log_spot, rmse=1e-3, mode=mode, scenarios={log_spot: values}, seed=1)
    assert result.mode == mode and meets(result[log_spot], np.exp(values) * delta(np.exp(values), 1, 0, 0.3, 1), 1e-3)


def test_a_jump_in_the_payoff_that_only_some_scenarios_have():
    gap = vr.Parameter(0)
    gaps = np.array([3, 0, 0, 0, -5])
    result = vr.greeks(
        STOCK,
        lambda x: np.where(x > 100, x - 100 + gap, 0),
        wrt=SPOT,
        discount=0.05,
        rmse=0.01,
        scenarios={gap: gaps},
        seed=1,
    )
    digital = np.exp(-0.05) * (ndtr(0.15 + 1e-6) - ndtr(0.15 - 1e-6)) / 2e-6 / 20
    assert meets(result[SPOT], delta(100, 100, 0.05, 0.2, 1) + gaps * digital, 0.01)


def test_simulate_gives_each_scenarios_own_paths():
    options = {"steps": 5, "paths": 70, "first_path": 9, "seed": 3, "sampler": "sobol"}
    paths = vr.simulate(STOCK, scenarios=GRID, **options)
    assert paths.shape == (5, 3, 70, 6)
    np.testing.assert_allclose(paths[1, 2], vr.simulate(vr.models.GBM(90, 0.05, 0.4, 1), **options), rtol=1e-12)


def test_a_frames_order_types_and_index_do_not_matter():
    frame = pd.DataFrame({"spot": [110, 90, 100], "vol": [0.3, 0.1, 0.2]}, index=["c", "a", "b"])
    others = (
        frame[["vol", "spot"]].astype({"spot": float}).reset_index(drop=True),
        {VOL: [0.3, 0.1, 0.2], SPOT: frame.spot},
    )
    first, *rest = (vr.expectation(STOCK, call(), rmse=0.01, scenarios=each, seed=1) for each in (frame, *others))
    assert all(np.array_equal(each.value, first.value) for each in rest)
    assert first.to_xarray()["value"].sel(scenario="a") == first.value[1]


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({SPOT: [1, 2], VOL: [1, 2, 3]}, r"do not broadcast: 'spot' has \(2,\) and 'vol' has \(3,\)"),
        ({"sport": [1]}, "names 'sport', but the problem uses no such"),
        ({vr.Parameter(1, "other"): [1]}, "names 'other', but"),
        ({SPOT: [1], "spot": [2]}, "gives 'spot' twice"),
        (pd.DataFrame([[1, 2]], columns=["vol", "vol"]), "gives 'vol' twice"),
        ({VOL: [0.1, np.nan]}, r"'vol' holds NaN or infinity at \[1\]"),
        (pd.DataFrame({"spot": pd.array([1, None], "Int64")}), "'spot' holds NaN"),
        ({VOL: []}, "'vol' is empty"),
        ({VOL: ["a"]}, "scenarios for 'vol' must be a real number"),
        ([0.1, 0.2], "scenarios must be a mapping"),
        ({3: [1]}, "Parameters or their names"),
    ],
)
def test_bad_scenarios_are_refused_before_any_work(scenarios, message, monkeypatch):
    monkeypatch.delattr(Device, "launch")
    with pytest.raises((ValueError, TypeError), match=message):
        vr.expectation(STOCK, call(), rmse=0.1, scenarios=scenarios)


def test_a_swept_parameter_cannot_steer_python():
    with pytest.raises(vr.ModelError, match="has no one value"):
        vr.expectation(STOCK, lambda x: x if VOL > 0.1 else -x, rmse=0.1, scenarios={VOL: [0.05, 0.3]})


def test_two_parameters_with_one_name():
    sde = vr.models.GBM(vr.Parameter(1, "a"), vr.Parameter(0, "a"), 0.2, 1)
    with pytest.raises(ValueError, match="2 Parameters named 'a'"):
        vr.expectation(sde, call(), rmse=0.1, scenarios={"a": [1, 2]})


def test_traces_compiles_and_launches_do_not_grow_with_the_scenarios(monkeypatch):
    def counts(scenarios):
        traces, launches, codes = [], [], set()
        sde = vr.SDE(lambda t, x: traces.append(t) or -np.sin(x), VOL, 0.5, 1)
        with monkeypatch.context() as patch:
            model = jit.model
            patch.setattr(
                jit,
                "model",
                lambda source, dtype: launches.append(codes.add(source.code_digest)) or model(source, dtype),
            )
            vr.expectation(
                sde, lambda x: x, steps=8, paths=1024, scenarios={VOL: np.linspace(0.1, 1, scenarios)}, threads=1
            )
        return len(traces), len(codes), len(launches)

    assert counts(8) == counts(400)


def test_batches_and_threads_do_not_change_a_bit(monkeypatch):
    def solved(threads):
        return vr.expectation(
            STOCK, vr.At([0.5, 1], call()), steps=4, paths=40_000, scenarios=GRID, seed=1, threads=threads
        ).value

    whole = solved(1)
    monkeypatch.setattr("gpu_vr._sweeps.batches.COLUMNS_A_BATCH", 8)
    monkeypatch.setattr("gpu_vr.host.cpu.Cpu.batch_bytes", 1 << 13)
    assert np.array_equal(solved(3), whole)


def test_float32_and_the_progress_bar(capsys):
    result = vr.expectation(
        STOCK, call(), discount=0.05, rmse=0.01, scenarios=GRID, dtype="float32", progress=True, seed=1
    )
    assert meets(result, black_scholes(SPOTS, 100, 0.05, VOLS, 1), 0.01)
    assert "paths" in capsys.readouterr().err


def test_max_seconds_gives_the_best_so_far():
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        result = vr.expectation(STOCK, lambda x: x, rmse=1e-7, scenarios=GRID, max_seconds=1e-3, seed=1)
    assert (np.abs(result.value - SPOTS * np.exp(0.05)) < 5 * result.rmse).all() and not result.converged


@pytest.mark.parametrize("work", [{"rmse": 0.02}, {"steps": 4, "paths": 50_000}])
@pytest.mark.parametrize("is_another_release", [False, True])
def test_a_checkpoint_resumes(tmp_path, monkeypatch, work, is_another_release):
    monkeypatch.setattr("gpu_vr._sweeps.batches.COLUMNS_A_BATCH", 4)
    launch = Device.launch

    def solved(most_launches=np.inf, scenarios=GRID, **options):
        launches = []

        def counted(*arguments, **more):
            launches.append(None)
            if len(launches) > most_launches:
                raise KeyboardInterrupt
            launch(*arguments, **more)

        monkeypatch.setattr(Device, "launch", counted)
        return vr.expectation(STOCK, lambda x: x, scenarios=scenarios, seed=1, threads=1, **work, **options).value, len(
            launches
        )

    whole, launches = solved()
    with pytest.raises(KeyboardInterrupt):
        solved(0.7 * launches, checkpoint=tmp_path / "sweep.npz")
    if is_another_release:
        monkeypatch.setattr("gpu_vr.host.checkpoint._build", lambda: "later")
    resumed, later_launches = solved(checkpoint=tmp_path / "sweep.npz")
    assert np.array_equal(resumed, whole) and later_launches < 0.75 * launches
    with pytest.raises(ValueError, match="another problem"):
        solved(scenarios={SPOT: SPOTS + 1, VOL: VOLS}, checkpoint=tmp_path / "sweep.npz")


def test_dask_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    options = {"rmse": 0.02, "scenarios": GRID, "seed": 1}
    with distributed.Client(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as client:
        shared = vr.expectation(STOCK, vr.At([0.5, 1], call()), client=client, **options)
    assert np.array_equal(shared.value, vr.expectation(STOCK, vr.At([0.5, 1], call()), **options).value)
