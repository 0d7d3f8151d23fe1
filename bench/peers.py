"""Plain Monte Carlo in other libraries. Each function returns a run that gives its mean payoff."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bench.problems import TEN_ASSET_CORRELATION

Run = Callable[[], float]
STEPS = 100
DT = 1 / STEPS
S0 = 100.0
V0 = 0.04
RATE = 0.05
KAPPA = 5.0
THETA = 0.04
XI = 0.25
RHO = -0.5
STRIKE = 100.0
ROOT = np.linalg.cholesky(TEN_ASSET_CORRELATION) * 2 * math.sqrt(DT)


def _jax(dtype: str) -> Any:
    import jax

    jax.config.update("jax_enable_x64", dtype == "float64")
    return jax


def _heston_step(xp: Any, s: Any, v: Any, first: Any, second: Any) -> tuple[Any, Any]:
    positive = xp.maximum(v, 0)
    shock = xp.sqrt(positive * DT)
    mixed = RHO * first + math.sqrt(1 - RHO**2) * second
    return s * (1 + RATE * DT + shock * first), v + KAPPA * DT * (THETA - positive) + XI * shock * mixed


def _compiled(jax: Any, batch: Any, batches: int, generator: str) -> Run:
    keys = jax.random.split(jax.random.key(0, impl=generator), batches)
    whole = jax.jit(lambda keys: jax.lax.map(batch, keys).mean()).lower(keys).compile()
    return lambda: float(whole(keys))


def jax_heston(paths: int, dtype: str, width: int, generator: str) -> Run:
    """A scan over steps of ``width`` paths at a time, which keeps them in cache."""
    jax = _jax(dtype)
    jnp = jax.numpy

    def batch(key: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            return _heston_step(jnp, *state, *jax.random.normal(key, (2, width), dtype)), None

        start = jnp.full(width, S0, dtype), jnp.full(width, V0, dtype)
        (s, _), _ = jax.lax.scan(step, start, jax.random.split(key, STEPS))
        return jnp.maximum(s - STRIKE, 0).mean()

    return _compiled(jax, batch, paths // width, generator)


def diffrax_heston(paths: int, dtype: str, width: int = 4096) -> Run:
    """Fixed steps with the Brownian path and the adjoint that diffrax recommends for speed."""
    jax = _jax(dtype)
    import diffrax

    jnp = jax.numpy

    def drift(t: Any, x: Any, _: Any) -> Any:
        return jnp.stack([RATE * x[0], KAPPA * (THETA - jnp.maximum(x[1], 0))])

    def diffusion(t: Any, x: Any, _: Any) -> Any:
        return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array([[x[0], 0], [XI * RHO, XI * math.sqrt(1 - RHO**2)]], dtype)

    def path(key: Any) -> Any:
        noise = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((2,), dtype), key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, noise))
        start = jnp.array([S0, V0], dtype)
        adjoint = diffrax.ForwardMode()
        end = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, DT, start, adjoint=adjoint, max_steps=STEPS + 1).ys
        return jnp.maximum(end[0, 0] - STRIKE, 0)

    return _compiled(
        jax, lambda key: jax.vmap(path)(jax.random.split(key, width)).mean(), paths // width, "threefry2x32"
    )


def quantlib_heston(paths: int) -> Run:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    rates, dividends = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (RATE, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(S0))
    process = ql.HestonProcess(rates, dividends, spot, V0, KAPPA, THETA, XI, RHO, ql.HestonProcess.FullTruncation)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(today + 365))

    def run() -> float:
        option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pr", STEPS, requiredSamples=paths, seed=1))
        return option.NPV() * math.exp(RATE)

    return run


def numpy_heston(paths: int, dtype: str, width: int = 4096) -> Run:
    def run() -> float:
        rng = np.random.Generator(np.random.SFC64(0))
        total = 0.0
        for _ in range(paths // width):
            s = np.full(width, S0, dtype)
            v = np.full(width, V0, dtype)
            for _ in range(STEPS):
                s, v = _heston_step(np, s, v, *rng.standard_normal((2, width), np.dtype(dtype)))
            total += np.maximum(s - STRIKE, 0).sum()
        return total / paths

    return run


@numba.njit(fastmath=True)
def _heston_loop(paths: int, rng: Any) -> float:
    total = 0.0
    for _ in range(paths):
        s = S0
        v = V0
        for _ in range(STEPS):
            first = rng.standard_normal()
            positive = max(v, 0.0)
            shock = math.sqrt(positive * DT)
            s *= 1 + RATE * DT + shock * first
            v += KAPPA * DT * (THETA - positive) + XI * shock * (
                RHO * first + math.sqrt(1 - RHO**2) * rng.standard_normal()
            )
        total += max(s - STRIKE, 0.0)
    return total / paths


def numba_heston(paths: int) -> Run:
    return lambda: _heston_loop(paths, np.random.Generator(np.random.SFC64(0)))
