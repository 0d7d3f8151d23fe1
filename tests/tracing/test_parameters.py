"""A Parameter is its value to every solver but ``greeks``."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import gpu_vr as vr
from gpu_vr import Parameter

RUN = {"steps": 4, "paths": 500, "seed": 1}
BUILDERS = {
    "GBM": lambda p: vr.models.GBM([p(1), 2], p(0.05) - p(0.01), p([0.2, 0.3]), p(1), correlation=p(0.4)),
    "Heston": lambda p: vr.models.Heston(p([1, 2]), *map(p, (0.04, 0, 2, 0.05, 0.3, -0.5, 1)), correlation=p(0.2)),
    "Bates": lambda p: vr.models.Bates(*map(p, (1, 0.04, 0, 2, 0.05, 0.3, -0.5, 1, -0.1, 0.2, 1))),
    "Merton": lambda p: vr.models.Merton(*map(p, (1, 0, 0.2, 1, -0.1, 0.2, 1))),
    "CIR": lambda p: vr.models.CIR(*map(p, (0.1, 1, 0.1, 0.2, 1))),
    "a matrix": lambda p: vr.SDE(p([0, 1]), p(np.tri(2)), p([0, 0]), 1, correlation=[[1, p(0.3)], [p(0.3), 1]]),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_models_take_parameters_for_their_values(name):
    plain, held = (
        vr.simulate(BUILDERS[name](p), scheme="auto", **RUN) for p in (lambda value: np.array(value) * 1.0, Parameter)
    )
    np.testing.assert_allclose(held, plain, rtol=1e-12)


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
def test_a_table_of_parameters_has_the_slopes_of_its_unit_tables(kind):
    axes, values = ([0, 1, 3], [1, 2, 4, 5]), Parameter(np.arange(12.0).reshape(3, 4) ** 2)
    table, t, x = vr.Table(axes, values, kind=kind), np.array([-1, 0.3, 1, 2.5, 7]), np.array([3, 0, 4.5, 9, 2])
    np.testing.assert_allclose(table(t, x).value, vr.Table(axes, values.value, kind=kind)(t, x))
    units = np.transpose([vr.Table(axes, unit.reshape(3, 4), kind=kind)(t, x) for unit in np.eye(12)])
    result = vr.greeks(vr.SDE(0, 1, 0, 1), lambda _: table(t, x), wrt=values, mode="adjoint", **RUN)
    np.testing.assert_allclose(result[values].value.reshape(5, 12), units, atol=1e-12)


def test_a_float_never_loses_a_derivative_silently():
    rate = Parameter(0.05, "rate")
    sde, payoff = vr.models.GBM(1, rate, 0.2, 1), lambda x: math.exp(-rate) * x
    assert vr.expectation(sde, payoff, **RUN).value == pytest.approx(1, abs=0.03)
    with pytest.raises(vr.ModelError, match="np.exp"):
        vr.greeks(sde, payoff, wrt=rate, **RUN)
    with pytest.raises(vr.ModelError, match=r"\.value"):
        float(rate)


def test_it_acts_like_its_number():
    p = Parameter([1, 2], "pair")
    assert (2 * p[1] + 1).value == 5 and p[0] < p[1] and len(p) == 2 and repr(p) == "Parameter([1., 2.], 'pair')"
    assert repr(pickle.loads(pickle.dumps(p))) == repr(p)
    with pytest.raises(ValueError, match="read-only"):
        p[0] = 3


@pytest.mark.parametrize(
    ("make", "kind", "words"),
    [
        (lambda: Parameter("0.2"), TypeError, "real number"),
        (lambda: Parameter(np.nan), ValueError, "finite"),
        (lambda: Parameter([]), ValueError, "at least one"),
        (lambda: Parameter(1, 2), TypeError, "name must be a string"),
        (lambda: Parameter(pd.Series([1.0])), TypeError, "to_numpy"),
        (lambda: vr.models.GBM(1, 0, Parameter(-0.2), 1), ValueError, "sigma must not be negative"),
        (lambda: vr.SDE(0, 1, [0, 0], 1, correlation=Parameter(2)), vr.ModelError, "positive semidefinite"),
    ],
)
def test_bad_values_are_named(make, kind, words):
    with pytest.raises(kind, match=words):
        make()
