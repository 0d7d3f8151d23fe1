"""Greeks against their price, and against ``jax.grad`` through a scan."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpu_vr as vr
from bench.measure import Row, Rows, on_one_core, side_by_side

_PATHS = 1 << 19
_JAX_PATHS = 1 << 15
_HESTON = (100.0, 0.04, 0.05, 5.0, 0.04, 0.25, -0.5)
_HESTON_STEPS = 100
_TIMES = np.linspace(0, 3, 25)
_LEVELS = np.linspace(50, 206, 40)
_BARRIER_STEPS = 156  # weekly, for three years
_VOLS = 0.2 - 0.1 * np.log(_LEVELS / 100) / np.sqrt(1 + _TIMES[:, None])
_STRIKE = 100
_BARRIER = 150


def _heston(solver: Any, values: Any, **options: Any) -> Any:
    sde = vr.models.Heston(*values, T=1)  # type: ignore[misc]
    return solver(sde, lambda x: np.maximum(x[0] - _STRIKE, 0), discount=values[2], steps=_HESTON_STEPS, **options)


def _barrier(solver: Any, values: Any, **options: Any) -> Any:
    vol = vr.Table((_TIMES, _LEVELS), values[0])
    contract = vr.Barrier(lambda x: np.maximum(x - _STRIKE, 0), lambda t, x: _BARRIER - x)
    return solver(vr.SDE(0, lambda t, x: vol(t, x) * x, 100.0, 3), contract, steps=_BARRIER_STEPS, **options)


def _jax_heston(jax: Any, width: int, values: Any, key: Any) -> Any:
    jnp = jax.numpy
    dt = 1 / _HESTON_STEPS
    s0, v0, rate, kappa, theta, xi, rho = values

    def step(state: Any, key: Any) -> Any:
        s, v = state
        first, second = jax.random.normal(key, (2, width))
        shock = jnp.sqrt(jnp.maximum(v, 1e-30) * dt)
        mixed = rho * first + jnp.sqrt(1 - rho**2) * second
        return (
            s * (1 + rate * dt + shock * first),
            v + kappa * dt * (theta - jnp.maximum(v, 0)) + xi * shock * mixed,
        ), None

    (s, _), _ = jax.lax.scan(step, (jnp.full(width, s0), jnp.full(width, v0)), jax.random.split(key, _HESTON_STEPS))
    return jnp.exp(-rate) * jnp.maximum(s - _STRIKE, 0).mean()


def _jax_barrier(jax: Any, width: int, values: Any, key: Any) -> Any:
    """The surface is interpolated in time once, and its even knots need no search."""
    jnp = jax.numpy
    dt = 3 / _BARRIER_STEPS
    in_time = np.transpose([np.interp(np.arange(_BARRIER_STEPS) * dt, _TIMES, unit) for unit in np.eye(len(_TIMES))])

    def step(state: Any, given: Any) -> Any:
        s, alive = state
        key, row = given
        place = jnp.clip((s - _LEVELS[0]) / (_LEVELS[1] - _LEVELS[0]), 0, len(_LEVELS) - 1 - 1e-9)
        cell = place.astype(int)
        spread = (row[cell] + (place - cell) * (row[cell + 1] - row[cell])) * s * dt**0.5
        new = s + spread * jax.random.normal(key, (width,))
        gaps = jnp.maximum(_BARRIER - s, 0) * jnp.maximum(_BARRIER - new, 0)
        return (new, alive * (1 - jnp.exp(-2 * gaps / spread**2))), None

    given = jax.random.split(key, _BARRIER_STEPS), in_time @ values[0]
    (s, alive), _ = jax.lax.scan(step, (jnp.full(width, 100.0), jnp.ones(width)), given)
    return (alive * jnp.maximum(s - _STRIKE, 0)).mean()


def _gradient(price: Callable[..., Any], values: Any, width: int, generator: str) -> Callable[[], Any]:
    """Batches of ``width`` paths keep the tape in the cache. It gives no error bars."""
    import jax

    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0, impl=generator), _JAX_PATHS // width)
    batch = jax.value_and_grad(partial(price, jax, width))
    whole = jax.jit(
        lambda values: jax.tree.map(lambda each: each.mean(axis=0), jax.lax.map(partial(batch, values), keys))
    )
    return lambda: jax.block_until_ready(whole(values))


def _measured() -> Iterator[Row]:
    options = {"paths": _PATHS, "seed": 1, "device": "cpu", "threads": 1}
    for name, ours, theirs, values in (
        ("Heston, 7 Greeks", _heston, _jax_heston, _HESTON),
        ("barrier, 1,000 nodes", _barrier, _jax_barrier, (_VOLS,)),
    ):
        wrt = [vr.Parameter(value) for value in values]
        runs: dict[Any, Callable[[], Any]] = {
            "price": partial(ours, vr.expectation, values, **options),
            "greeks": partial(ours, vr.greeks, wrt, wrt=wrt, **options),
        }
        settings = list(itertools.product((128, 512, 4096), ("threefry2x32", "rbg")))
        runs |= {each: _gradient(theirs, values, *each) for each in settings}
        result = runs["greeks"]()
        _, slopes = runs[settings[0]]()
        seconds = side_by_side(runs, rounds=3)
        jax_seconds = min(seconds[each] for each in settings) * _PATHS / _JAX_PATHS
        yield {
            "problem": name,
            "mode": result.mode,
            "ns a path": 1e9 * seconds["greeks"] / _PATHS,
            "times the price": seconds["greeks"] / seconds["price"],
            "jax.grad over ours": jax_seconds / seconds["greeks"],
            "sum of the first: ours": float(np.sum(result[wrt[0]].value)),
            "JAX's": float(np.sum(slopes[0])),
        }


def greeks(long: bool) -> Rows:
    """Greeks with their error bars, in float64 on one core. JAX gets the best of three widths and two generators."""
    return on_one_core(_measured)
