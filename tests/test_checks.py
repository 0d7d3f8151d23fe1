import numpy as np
import pandas as pd
import pytest

import gpu_vr as vr
from bench.problems import RCV_5D, STOCK, srmdp_example

CORRELATION = [[1, 0.5], [0.5, 1]]


def basket(x0=(1.0, 2.0), sigma=(0.25, 0.5), correlation=CORRELATION, T=1.0, **options):
    sde = vr.SDE(0, lambda t, x: sigma * x, x0, T, correlation=correlation)
    return vr.expectation(sde, np.max, **{"steps": 4, "paths": 1000, "seed": 1, "device": "cpu"} | options).value


@pytest.mark.parametrize(
    "typed",
    [
        {"x0": [1, 2], "T": 1, "sigma": [0.25, 0.5], "correlation": 0.5},
        {"x0": np.array([1, 2]), "sigma": np.float32([0.25, 0.5]), "correlation": np.float32(CORRELATION)},
        {
            "x0": pd.Series([1, 2], ["a", "b"]),
            "sigma": pd.Series([0.25, 0.5]),
            "correlation": pd.DataFrame(CORRELATION),
        },
        {"x0": np.array([2.0, 1.0])[::-1], "correlation": np.asfortranarray(CORRELATION), "T": np.float32(1)},
        {"paths": 1e3, "steps": np.int16(4), "seed": np.uint64(1), "threads": 2.0},
        {"device": " CPU", "scheme": "Euler", "dtype": float},
    ],
)
def test_inputs_as_people_type_them(typed):
    assert basket(**typed) == basket()


def test_float32_by_any_name():
    assert basket(dtype=np.float32) == basket(dtype="float32") == basket(dtype=np.dtype("f4")) != basket()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -3, 0, 2.5, "10", True])
def test_bad_counts_are_refused_by_name(bad):
    for name, call in [
        ("paths", lambda: basket(paths=bad)),
        ("steps", lambda: basket(steps=bad)),
        ("threads", lambda: basket(threads=bad)),
        ("max_paths", lambda: basket(max_paths=bad)),
        ("cells", lambda: vr.Strata([2, bad])),
        ("paths", lambda: vr.SRCV(vr.Polynomial(1), paths=bad)),
        ("order", lambda: vr.RCV(vr.Polynomial(1), paths=9, order=bad)),
        ("refit_every", lambda: vr.MilsteinTretyakov(vr.Polynomial(1), paths=9, refit_every=bad)),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"^{name} must be"):
            call()


def priced(sde=STOCK, scheme="weak_euler", **options):
    return vr.expectation(sde, np.sum, **{"steps": 2, "paths": 9, "scheme": scheme} | options)


def brownian(d):
    return vr.SDE(0, 1, np.zeros(d), 1)


LINEAR = vr.Polynomial(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: basket(correlation=[[1, 2], [2, 1]]), "not positive semidefinite.*-1.*clip"),
        (lambda: basket(correlation=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: basket(correlation=[[2, 0], [0, 1]]), "ones on its diagonal"),
        (lambda: basket(correlation=np.eye(3)), r"Give a \(2, 2\) matrix"),
        (lambda: basket(x0=[1, np.nan]), "x0 must be finite"),
        (lambda: basket(x0=[[1, 2]]), "x0 must be a scalar or"),
        (lambda: basket(T=0), "T must be a positive"),
        (lambda: basket(seed=-1), "seed must be"),
        (lambda: basket(dtype="float16"), "dtype must be"),
        (lambda: basket(device="tpu"), "device must be"),
        (lambda: basket(scheme="heun"), "scheme must be one of 'euler'"),
        (lambda: basket(stderr=0.1), "either paths, or the stderr"),
        (lambda: basket(method="srcv"), "method must be None"),
        (lambda: basket(discount=lambda t, x: x), "discount has shape"),
        (lambda: basket(discount=np.nan), "discount must be a finite"),
        (lambda: vr.SDE(lambda t, x: [1, 2, 3], 1, [0, 0], 1), r"drift has shape \(3,\)"),
        (lambda: vr.SDE(0, np.ones((3, 2)), [0, 0], 1), r"diffusion has shape \(3, 2\).*\(2, m\)"),
        (lambda: vr.SDE(lambda x: x, 1, 0, 1), r"drift\(t, x\)"),
        (lambda: brownian(2000), "limit is 1,024 dimensions"),
        (lambda: vr.models.GBM([1, 2], 0, [1, 2, 3], 1), "one per asset"),
        (lambda: vr.models.Heston(1, 0.1, 0, 1, 0.1, 0.3, -1.5, 1), "rho must lie"),
        (lambda: priced(scheme=vr.Scheme(lambda t, x, dt, xi: [x, x])), "step returns shape"),
        (lambda: priced(scheme="euler", method=vr.SRCV(LINEAR, paths=9)), "needs discrete noise.*weak_euler"),
        (lambda: priced(scheme="milstein", method=vr.RRCV(LINEAR, paths=9)), "needs discrete noise"),
        (lambda: priced(brownian(40), method=vr.SRCV(LINEAR, paths=9, order=1)), f"{2**40:,} strata.*GradientCV"),
        (lambda: priced(brownian(20), method=vr.RCV(LINEAR, paths=9)), f"{2**20 - 1:,} noise terms.*order=1"),
        (lambda: priced(brownian(100), "euler", method=vr.JointCV(LINEAR, paths=9)), "5,150 noise terms"),
        (lambda: priced(brownian(100), method=vr.GradientCV(vr.Polynomial(3), paths=9)), "176,851 functions"),
        (
            lambda: priced(RCV_5D.sde, method=vr.RCV(vr.Piecewise(0, cells=99, box=(0, 1)), paths=9)),
            "9,509,900,499 cells",
        ),
        (lambda: priced(method=vr.MilsteinTretyakov(LINEAR, paths=9, start=1)), "start is a time"),
        (lambda: vr.Strata(4, box=(1, -1)), "low below high"),
        (lambda: srmdp_example(2, 1, 2, [2, 2, 2], 9).solve(), "cells has 3 entries, but x0 has 2"),
        (lambda: srmdp_example(4, 1, 2, 2, 4).solve(), "paths must be at least 5"),
        (lambda: srmdp_example(2, 2, 2, 2, 9).solve(), "degree must be at most 1"),
        (lambda: srmdp_example(2, 1, 2, 2, 9).solve(y_bounds=(1, 0)), "y_bounds must be"),
        (
            lambda: srmdp_example(2, 1, 2, 2, 9)._replace(driver=lambda t, x, y, z: z).solve(),
            "driver has shape.*np.sum",
        ),
        (lambda: vr.multilevel(STOCK, np.sqrt, rmse=0), "rmse must be a positive"),
        (lambda: vr.multilevel(STOCK, np.sqrt, rmse=1, scheme="weak_euler"), "cannot couple two_point noise"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_fit_is_refused_on_another_problem():
    fitted = priced(method=vr.SRCV(LINEAR, paths=99)).fitted
    for change, message in [
        ({"steps": 3}, "step count 2"),
        ({"scheme": "euler"}, "scheme weak_euler"),
        ({"sde": brownian(2)}, "dimension 1"),
    ]:
        with pytest.raises(ValueError, match=f"trained with {message}"):
            priced(**change, method=fitted)
