"""What dates and barriers add to a step, and the same contracts in QuantLib's Monte Carlo engines."""

import math
from functools import partial
from typing import Any

import numpy as np

import gpu_vr as vr
from bench.measure import Rows, on_one_core, side_by_side
from bench.peers import RATE, S0, STRIKE, Run
from bench.problems import CALL, STOCK

_STEPS = 73
_DAYS_A_STEP = 5  # QuantLib's dates are whole days
_BARRIER = 90.0
_OUR_PATHS = 1 << 19
_PEER_PATHS = 1 << 14
_CONTRACTS: dict[str, Any] = {
    "plain": CALL.payoff,
    "Asian": vr.Path(
        np.arange(1, _STEPS + 1) / _STEPS, lambda x, a: np.maximum(a - STRIKE, 0), update=lambda t, x, a: a + x / _STEPS
    ),
    "barrier": vr.Barrier(CALL.payoff, lambda t, x: x - _BARRIER),
}


def _ours(contract: str, scheme: str) -> float:
    settings: dict[str, Any] = {"steps": _STEPS, "paths": _OUR_PATHS, "seed": 1, "device": "cpu", "threads": 1}
    return float(vr.expectation(STOCK, _CONTRACTS[contract], discount=RATE, scheme=scheme, **settings).value)


def _quantlib(contract: str) -> Run:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(S0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    terms = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(today + 365)
    if contract == "Asian":
        dates = [today + _DAYS_A_STEP * n for n in range(1, _STEPS + 1)]
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *terms)
        engine = partial(ql.MCDiscreteArithmeticAPEngine, brownianBridge=False)
    else:
        option = ql.BarrierOption(ql.Barrier.DownOut, _BARRIER, 0.0, *terms)
        engine = partial(ql.MCBarrierEngine, timeSteps=_STEPS)

    def run() -> float:
        option.setPricingEngine(engine(process, "pr", requiredSamples=_PEER_PATHS, seed=1))
        return float(option.NPV())

    return run


def _measured() -> Rows:
    ours = {(name, scheme): partial(_ours, name, scheme) for scheme in ("euler", "auto") for name in _CONTRACTS}
    theirs = {name: _quantlib(name) for name in ("Asian", "barrier")}
    for name, run in theirs.items():
        assert abs(run() - ours[name, "auto"]()) < 60 / math.sqrt(_PEER_PATHS), f"QuantLib prices another {name}"
    seconds = side_by_side(ours | theirs)
    return [
        {
            "contract": name,
            "scheme": scheme,
            "ns a step": seconds[name, scheme] / _OUR_PATHS / _STEPS * 1e9,
            "times a plain step": seconds[name, scheme] / seconds["plain", scheme],
            "QuantLib over ours": seconds[name] / seconds[name, scheme] * _OUR_PATHS / _PEER_PATHS
            if name in theirs
            else None,
        }
        for name, scheme in ours
    ]


def contracts(long: bool) -> Rows:
    """Black–Scholes paths of 73 steps in float64, one core against one core. The Asian has a date at each step."""
    return on_one_core(_measured)
