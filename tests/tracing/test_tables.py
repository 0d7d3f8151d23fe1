import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import gpu_vr as vr
from bench.problems import STOCK
from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.graph import entry, evaluate
from gpu_vr._tracing.trace import trace
from gpu_vr.host import jit
from tests.support import agrees, on_device

RNG = np.random.default_rng(0)
TIMES, LEVELS = np.sort(RNG.uniform(0, 1, 7)), np.exp(np.linspace(3, 6, 40))
SURFACE = RNG.uniform(0.1, 0.4, (7, 40))
X, Y = entry("x", 0), entry("x", 1)


@pytest.mark.parametrize(
    ("xp", "fp", "options"),
    [
        ([0, 1, 1, 1, 2], [0, 1, 7, 3, 5], {}),
        ([0, 0, 2, 2], [1, 2, 3, 4], {"left": -1, "right": 0}),
        ([0, 1, 2, 3], [1, 2, np.nan, np.inf], {"left": np.nan}),
        ([1], [3], {"right": 4}),
        ([-np.inf, 0, 1, np.inf], [2, 2, 5, 5], {}),
        ([2.5, 0.25, 1], [1, 2, 4], {"period": 2}),
        (np.append(1 + np.geomspace(1e-5, 1e-4, 300), 3), np.arange(301) / 300, {}),
    ],
)
def test_interp_agrees_with_numpy(device, xp, fp, options):
    x = np.concatenate([np.linspace(-1, 4, 81), np.nan_to_num(xp, posinf=9, neginf=-9), [1.00005, np.nan]])
    node = trace(lambda x: np.interp(x, xp, fp, **options), "f", x=X).item()
    for values in (on_device(device, "float64", [node], x)[0], evaluate([node], [x])[0]):
        np.testing.assert_allclose(values[:-1], np.interp(x[:-1], xp, fp, **options), rtol=1e-13)
        assert np.isnan(values[-1])


def test_interp_takes_traced_values_and_has_the_slope_on_a_knots_right():
    node = trace(lambda x, y: np.interp(x, [0, 1, 1, 3], [y, 2 * y, 0, 4]), "f", x=X, y=Y).item()
    x = np.array([-1, 0, 0.5, 1, 2, 3, 4])
    assert evaluate([node], [x, 3])[0].tolist() == np.interp(x, [0, 1, 1, 3], [3, 6, 0, 4]).tolist()
    fixed = trace(lambda x: np.interp(x, [0, 1, 1, 3], [3, 6, 0, 4]), "f", x=X).item()
    assert evaluate(partial([node, fixed], X), [x, 3]).tolist() == [[0, 3, 3, 2, 2, 0, 0]] * 2


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic", ("previous", "linear")])
def test_a_surface_agrees_with_scipy(device, dtype, kind):
    t, x = np.append(RNG.uniform(-0.1, 1.1, 200), TIMES), np.append(RNG.uniform(0, 500, 200), LEVELS[:7])
    t, x = (values.astype(dtype).astype(float) for values in (t, x))
    times, levels = (knots.astype(dtype).astype(float) for knots in (TIMES, LEVELS))
    first, second = kind if isinstance(kind, tuple) else (kind, kind)
    rows = interpolate.interp1d(times, SURFACE, first, axis=0)(t.clip(times[0], times[-1]))
    expected = [
        interpolate.interp1d(levels, row, second)(a) for row, a in zip(rows, x.clip(*levels[[0, -1]]), strict=True)
    ]
    table = vr.Table((times, levels), SURFACE, kind=kind)
    np.testing.assert_allclose(table(t, x), expected, atol=1e-12)
    found = on_device(device, dtype, [trace(table, "f", t=X, x=Y).item()], [t, x])[0]
    np.testing.assert_allclose(found, expected, atol=1e-12 if dtype == "float64" else 3e-5)


def local_call(knots, **options):
    levels = np.linspace(1, 400, knots)
    vol = vr.Table((np.linspace(0, 1, knots), levels), np.tile(2 / np.sqrt(levels), (knots, 1)))
    sde = vr.SDE(0, lambda t, x: vol(t, x) * x, 100.0, 1)
    return vr.expectation(sde, lambda x: np.maximum(x - 100, 0), **{"steps": 100, "paths": 2e4, "seed": 1} | options)


def test_a_larger_table_compiles_nothing():
    local_call(5, device="cpu")
    before = set(jit._loaded)
    local_call(200, device="cpu")
    assert set(jit._loaded) == before


def test_local_volatility_with_a_fit_that_is_saved(tmp_path):
    shape = vr.Table([50, 100, 200], [0, 1, 30], kind="cubic")
    result = local_call(200, method=vr.GradientCV(vr.SmoothMax() + vr.Basis(lambda t, x: [shape(x)]), paths=5000))
    assert agrees(result, 7.968853, slack=0.002) and result.variance < result.plain_variance / 50
    result.fitted.save(tmp_path / "fit")
    assert local_call(200, method=vr.load(tmp_path / "fit")).value == result.value


def test_a_payoff_by_interp_is_smoothed_like_its_calls():
    def cut(payoff):
        result = vr.expectation(
            STOCK, payoff, steps=20, paths=1e4, method=vr.GradientCV(vr.SmoothMax(), paths=4000), seed=1
        )
        return result.plain_variance / result.variance

    assert cut(lambda x: np.interp(x, [90, 120], [0, 30])) == pytest.approx(
        cut(lambda x: x.clip(90, 120) - 90), rel=0.01
    )


def test_a_pathwise_delta_refuses_a_table_that_jumps():
    with pytest.raises(vr.ModelError, match="discontinuous"):
        vr.delta(STOCK, vr.Table([90, 110], [0, 1], kind="previous"), steps=2, paths=9)
    assert vr.delta(STOCK, vr.Table([0, 999], [0, 999]), steps=1, paths=1e4, seed=1).value == pytest.approx(
        1.05, abs=0.01
    )


@pytest.mark.parametrize(
    "vol",
    [
        lambda t, x: LEVELS[int(t * 12)],
        lambda t, x: LEVELS[(t * 12).astype(int)],
        lambda t, x: SURFACE[0, np.floor(x)],
        lambda t, x: [0.1, 0.2][t > 0.5],
        lambda t, x: LEVELS[np.searchsorted(TIMES, t)],
        lambda t, x: np.take(LEVELS, t),
        lambda t, x: pd.Series(LEVELS).iloc[t],
        lambda t, x: pd.Series(LEVELS)[t],
        lambda t, x: interpolate.CubicSpline(TIMES, TIMES)(t),
        lambda t, x: interpolate.interp1d(TIMES, TIMES)(t),
        lambda t, x: interpolate.RegularGridInterpolator((TIMES, LEVELS), SURFACE)((t, x)),
        lambda t, x: interpolate.RectBivariateSpline(TIMES, LEVELS, SURFACE)(t, x),
        interpolate.RectBivariateSpline(TIMES, LEVELS, SURFACE),
    ],
)
def test_other_look_ups_point_to_table(vol):
    with pytest.raises(vr.ModelError, match="gpu_vr.Table"):
        vr.SDE(0, vol, 1.0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vr.Table([0, 2, 1], [1, 2, 3]), "must increase.*1 follows 2"),
        (lambda: vr.Table((TIMES, LEVELS), SURFACE.T), "Transpose"),
        (lambda: vr.Table([0, 1], [1, np.nan]), "values must be finite"),
        (lambda: vr.Table([0, 1], [1, 2], kind="nearest"), "kind must be one of"),
        (lambda: vr.SDE(vr.Table([0, 1], [1, 2]), 1, 0, 1), r"lambda t, x: table\(t\)"),
        (lambda: vr.SDE(lambda t, x: np.interp(t, [1, 0], [1, 2]), 1, 0, 1), "must not decrease"),
    ],
)
def test_bad_tables_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_values_that_are_labelled_by_the_knots_go_by_their_labels():
    frame = pd.DataFrame(SURFACE, TIMES, LEVELS).iloc[::-1, RNG.permutation(40)]
    assert vr.Table((TIMES, LEVELS), frame)(TIMES[:, None], LEVELS).tolist() == SURFACE.tolist()
