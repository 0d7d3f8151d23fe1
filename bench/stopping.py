"""Optimal stopping: the bounds on published problems, and the time to a standard error against QuantLib."""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.measure import Row, Rows, on_one_core
from bench.stopping_problems import KNOWN

_GOAL = 1e-4  # of the price
_SAMPLES = 100_000
_CALIBRATION = 8192


def _quantlib(name: str) -> Iterator[Any]:
    """The option, with each of its engine's settings in turn. It may be exercised at the end of each step."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    days = ql.Actual360()
    known = KNOWN[name]
    exercise = ql.AmericanExercise(today, today + round(360 * known.sde.T))

    def stock(spot: float, dividend: float) -> Any:
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (dividend, known.rate))
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
        return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vol)

    if d := np.size(known.sde.x0) * np.ndim(known.sde.x0):
        option = ql.BasketOption(ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100)), exercise)
        process = ql.StochasticProcessArray([stock(100, 0.1) for _ in range(d)], np.eye(d).tolist())
        engines = [partial(ql.MCAmericanBasketEngine, process)]
    else:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), exercise)
        engines = [partial(ql.MCAmericanEngine, stock(known.sde.x0, 0), controlVariate=flag) for flag in (False, True)]
    settings = {"timeSteps": len(known.dates), "requiredSamples": _SAMPLES, "nCalibrationSamples": _CALIBRATION}
    for engine, antithetic in itertools.product(engines, (False, True)):
        option.setPricingEngine(engine("pr", antitheticVariate=antithetic, seed=1, **settings))
        yield option


def _extrapolated(option: Any, error: float) -> tuple[float, float]:
    """Its seconds to the error, without the calibration's share, and its value."""
    start = time.perf_counter()
    value = option.NPV()
    seconds = (time.perf_counter() - start) * _SAMPLES / (_SAMPLES + _CALIBRATION)
    return seconds * (option.errorEstimate() / error) ** 2, value


def _to_an_error() -> Iterator[Row]:
    for name in ("put 36", "max-call 5"):
        known = KNOWN[name]
        error = _GOAL * KNOWN[name].low
        solve = partial(known.solve, device="cpu", threads=1)
        paths = next(
            n for n in (1 << k for k in itertools.count(12)) if solve(paths=n, inner_paths=2).lower.stderr <= error
        )
        result = min((solve(paths=paths) for _ in range(2)), key=lambda each: each.upper.seconds)
        theirs, value = min(_extrapolated(option, error) for option in _quantlib(name))
        yield {
            "problem": name,
            "paths": paths,
            "lower": f"{result.lower.value:.4f}",
            "its seconds": result.lower.seconds,
            "both over that": result.upper.seconds / result.lower.seconds,
            "QuantLib's value": f"{value:.3f}",
            "QuantLib's seconds": theirs,
            "times sooner": theirs / result.lower.seconds,
        }


def stopping(long: bool) -> Rows:
    """Seconds to a standard error of 0.01% of the price on one core, with our training. QuantLib's are extrapolated."""
    return on_one_core(_to_an_error)


def stopping_bounds(long: bool) -> Rows:
    """The bounds with no basis given, on 2^20 paths."""
    for name, known in KNOWN.items():
        result = known.solve(paths=1 << 20)
        bounds = {
            side: f"{each.value:.4f} ± {each.stderr:.4f}"
            for side, each in (("lower", result.lower), ("upper", result.upper))
        }
        yield {
            "problem": name,
            "known": f"{known.low} to {known.high}",
            **bounds,
            "gap, %": 100 * result.gap / known.low,
        }
