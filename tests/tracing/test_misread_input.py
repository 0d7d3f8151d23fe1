"""Random draws and pandas labels, either of which tracing could silently get wrong."""

import random
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_vr as vr

RNG, OWN, FROZEN = np.random.default_rng(0), random.Random(0), stats.norm()


class Model:
    def __init__(self):
        self.settings = {"rng": np.random.RandomState(0)}

    def draw(self):
        return self.settings["rng"].poisson(1e-9)

    def __call__(self, t, x):
        return self.draw() * x


def helper():
    return RNG.random() < 1e-9


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: np.random.randn(),
        lambda t, x: np.random.poisson(1e-9),
        lambda t, x: random.gauss(0, 1),
        lambda t, x: OWN.random(),
        lambda t, x: helper(),
        lambda t, x, draw=RNG.normal: draw(),
        lambda t, x: np.random.default_rng().normal(),
        lambda t, x: (np.random.seed(0), np.random.rand())[1],
        lambda t, x: FROZEN.rvs(),
        partial(lambda rng, t, x: rng.normal(), RNG),
        Model(),
    ],
)
def test_a_function_that_draws_is_refused(drift):
    with pytest.raises(vr.ModelError, match="draws from np.random or random.*xi"):
        vr.SDE(drift, 1, 0.0, 1)


def test_a_generator_that_is_only_near_is_no_fault():
    model = Model()
    model.rate = model.settings["rng"].uniform()
    assert vr.expectation(vr.SDE(lambda t, x: model.rate, 0, 0.0, 1), abs, steps=1, paths=2).value == model.rate


NAMES, OTHER = ["A", "B", "C"], ["C", "A", "B"]
START, SIGMA, WEIGHTS = (pd.Series(values, NAMES) for values in ([1.0, 2, 3], [0.1, 0.2, 0.4], [5.0, -1, 0]))
CORRELATION = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0.2], [0, 0.2, 1]], NAMES, NAMES)


def priced(sde, payoff=np.prod):
    return vr.expectation(sde, payoff, steps=2, paths=64, seed=1).value


@pytest.mark.parametrize(
    "price",
    [
        lambda s, w, c: priced(vr.models.GBM(START, w, s, 1, correlation=c)),
        lambda s, w, c: priced(vr.models.GBM(1, SIGMA, s, 1, correlation=c), lambda x: np.dot(w, x)),
        lambda s, w, c: priced(vr.models.CIR(START, s, 1, s, 1, correlation=c)),
        lambda s, w, c: priced(
            vr.models.Heston(START, 0.1, w, 1, 0.1, 0.1, s / 9, 1, correlation=c), lambda x: w @ x[:3]
        ),
        lambda s, w, c: priced(vr.SDE(w, s, START, 1, correlation=c.loc[:, NAMES])),
        lambda s, w, c: priced(vr.SDE(lambda t, x: c @ x, lambda t, x: s * x, START, 1), lambda x: w @ x + x @ s),
        lambda s, w, c: priced(
            vr.SDE(0, lambda t, x: np.sqrt(s), START, 1), lambda x: np.maximum(x, w).sum() + w.dot(x)
        ),
        lambda s, w, c: vr.solve_bsde(
            vr.SDE(0, s, START, 1), 0, lambda x: w @ x, steps=2, strata=vr.Strata(2, box=(w, w + 9)), paths=9, seed=1
        ).y(0, s),
    ],
)
def test_labels_in_another_order_change_nothing(price):
    shuffled = price(SIGMA[OTHER], WEIGHTS[OTHER[::-1]], CORRELATION.loc[OTHER, OTHER])
    assert shuffled == pytest.approx(price(SIGMA, WEIGHTS, CORRELATION), rel=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: vr.models.GBM(START, 0, s, 1),
        lambda s: vr.SDE(0, s, START, 1),
        lambda s: vr.SDE(0, lambda t, x: s * x, START, 1),
        lambda s: vr.SDE(0, 1, START, 1, correlation=pd.DataFrame(np.eye(3), s.index, s.index)),
        lambda s: priced(vr.SDE(0, 1, START, 1), lambda x: s @ x),
    ],
)
@pytest.mark.parametrize("labels", [["A", "B", "D"], ["a", "b", "c"]])
def test_other_labels_are_refused_by_name(call, labels):
    with pytest.raises(ValueError, match=f"x0's labels.*lacks .*'C' and adds .*'{labels[-1]}'"):
        call(pd.Series(SIGMA.to_numpy(), labels))


def test_orders_that_disagree_need_labels_on_x0():
    with pytest.raises(ValueError, match="Give x0 as a pandas Series"):
        vr.models.GBM([1, 2, 3], 0, SIGMA, 1, correlation=CORRELATION.loc[OTHER, OTHER])


def test_labels_of_something_else_go_by_position():
    strikes = pd.Series([0, 1, 2], ["low", "middle", "high"])
    assert priced(vr.SDE(0, 0, START, 1), lambda x: x[2] - strikes).tolist() == [3, 2, 1]


def test_an_exchange_option_with_a_shuffled_correlation():
    sde = vr.models.GBM(pd.Series(100.0, NAMES), 0, SIGMA, 1, correlation=CORRELATION.loc[OTHER, OTHER])
    result = vr.expectation(sde, lambda x: np.maximum(x[0] - x[1], 0), steps=50, paths=200_000, seed=1)
    assert abs(result.value - 4.717597) < 4 * result.stderr


def test_a_scheme_that_draws_is_refused():
    scheme = vr.Scheme(lambda t, x, dt, xi: x + np.sqrt(dt) * np.random.randn())
    with pytest.raises(vr.ModelError, match="in step.*draws from np.random"):
        vr.simulate(vr.SDE(0, 1, 0.0, 1), steps=50, paths=9, scheme=scheme)
