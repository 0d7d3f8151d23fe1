"""Sweeps with known values, and what an expert would write for each: a ``vmap`` over shared Sobol points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

import gpu_vr as vr
from bench.experts import bridge, components

Values = dict[str, np.ndarray]
_ASIAN_DATES = 12


class Sweep(NamedTuple):
    name: str
    scenarios: Values
    error: float
    problem: Callable[..., dict[str, Any]]  # from numbers or Parameters to the arguments of `expectation`
    truth: Callable[[], np.ndarray]
    script: Callable[[Any, Any], Callable[..., Any]]  # from jax and the draws, as (step, path), to one scenario's mean
    step_counts: tuple[int, ...]  # that the script is tuned over
    to_increments: Callable[[np.ndarray], np.ndarray] = bridge

    def solve(self, **options: Any) -> vr.Estimate:
        parameters = {name: vr.Parameter(values[0], name) for name, values in self.scenarios.items()}
        return vr.expectation(**self.problem(**parameters), scenarios=self.scenarios, rmse=self.error, **options)

    def draws(self, steps: int, points: int, seed: int) -> np.ndarray:
        return self.to_increments(special.ndtri(qmc.Sobol(steps, seed=seed).random(points) + 2.0**-31).T)


def drawn(count: int, **ranges: tuple[float, float]) -> Values:
    rng = np.random.default_rng(0)
    return {name: rng.uniform(*ends, count) for name, ends in ranges.items()}


def heston_calls(spot: Any, strike: Any, v0: Any, kappa: Any, theta: Any, xi: Any, rho: Any, T: Any) -> np.ndarray:
    """With no interest, by Lewis's Fourier integral. The arguments broadcast."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    ends = np.append(0, np.geomspace(0.5, 4e3, 40))
    total = 0
    for low, high in zip(ends, ends[1:], strict=False):
        u = (low + (high - low) * (nodes + 1) / 2).reshape(
            -1, *[1] * np.broadcast(spot, strike, v0, kappa, theta, xi, rho, T).ndim
        )
        beta = kappa - rho * xi * (0.5 + 1j * u)
        root = np.sqrt(beta**2 + xi**2 * (u * u + 0.25))
        ratio = (beta - root) / (beta + root)
        decay = np.exp(-root * T)
        from_theta = kappa * theta * ((beta - root) * T - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        from_v0 = v0 * (beta - root) * (1 - decay) / (1 - ratio * decay)
        integrand = np.exp((from_theta + from_v0) / xi**2 - 1j * u * np.log(strike / spot)).real / (u * u + 0.25)
        total = total + np.tensordot(weights, integrand, 1) * (high - low) / 2
    return spot - np.sqrt(spot * strike) / np.pi * total


def _with_control(values: Any, control: Any) -> Any:
    """The mean, less its regression on a control whose true mean is zero."""
    centred = control - control.mean()
    return values.mean() - control.mean() * (centred @ values) / (centred @ centred)


def _heston_script(jax: Any, draws: Any) -> Callable[..., Any]:
    """Andersen's QE for the variance with its martingale correction, Black's formula, and the forward as a control."""
    jnp = jax.numpy
    ndtr = jax.scipy.special.ndtr
    dt = 1 / len(draws)
    log_tails = jnp.log(ndtr(-draws))  # once, for all scenarios

    def price(spot: Any, v0: Any, kappa: Any, theta: Any, xi: Any, rho: Any) -> Any:
        decay = jnp.exp(-kappa * dt)
        weight = rho / xi * (1 + kappa * dt / 2) - rho**2 * dt / 4

        def step(state: Any, noise: Any) -> Any:
            v, log_forward, integral = state
            z, log_tail = noise
            mean = theta + (v - theta) * decay
            psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
            ratio = jnp.maximum(2 / psi, 1)
            square = ratio - 1 + jnp.sqrt(ratio * (ratio - 1))
            a = mean / (1 + square)
            lost = 1 - 2 * weight * a
            rest = 2 / (psi + 1)
            scale = mean / rest
            is_wide = psi > 1.5
            new = jnp.where(is_wide, scale * jnp.maximum(jnp.log(rest) - log_tail, 0), a * (jnp.sqrt(square) + z) ** 2)
            logarithm = jnp.log(jnp.where(is_wide, 1 - rest + rest / (1 - weight * scale), lost))
            correction = jnp.where(is_wide, logarithm, weight * a * square / lost - logarithm / 2)
            return (new, log_forward + weight * new - correction, integral + dt / 2 * (v + new)), None

        zeros = jnp.zeros_like(draws[0])
        (_, log_forward, integral), _ = jax.lax.scan(step, (zeros + v0, zeros, zeros), (draws, log_tails))
        spread = jnp.sqrt((1 - rho**2) * integral + 1e-12)
        upper = (log_forward + jnp.log(spot / 100)) / spread + spread / 2
        growth = jnp.exp(log_forward)
        return _with_control(spot * growth * ndtr(upper) - 100 * ndtr(upper - spread), growth - 1)

    return price


def heston(count: int = 1000) -> Sweep:
    """A call for a year, on both sides of Feller's condition."""
    values = drawn(
        count, spot=(80, 120), v0=(0.02, 0.09), kappa=(0.5, 3), theta=(0.02, 0.09), xi=(0.2, 1), rho=(-0.9, -0.2)
    )

    def problem(spot: Any, v0: Any, kappa: Any, theta: Any, xi: Any, rho: Any) -> dict[str, Any]:
        return {
            "sde": vr.models.Heston(spot, v0, 0, kappa, theta, xi, rho, 1),
            "payoff": lambda x: np.maximum(x[0] - 100, 0),
        }

    truth = functools.partial(heston_calls, strike=100, T=1, **values)
    return Sweep("Heston call", values, 0.01, problem, truth, _heston_script, (4, 8, 16, 32, 64))


def _by_components(z: np.ndarray) -> np.ndarray:
    times = np.arange(1.0, len(z) + 1)
    return np.diff(components(np.minimum.outer(times, times)) @ z, axis=0, prepend=0)


def _asian_script(jax: Any, draws: Any) -> Callable[..., Any]:
    """Principal components, and the option on the geometric mean as a control."""
    jnp = jax.numpy
    ndtr = jax.scipy.special.ndtr
    times = np.arange(1, _ASIAN_DATES + 1) / _ASIAN_DATES
    w = jnp.cumsum(draws, axis=0) / _ASIAN_DATES**0.5
    mean_w = w.mean(axis=0)
    mean_time = float(times.mean())
    spread_of_mean = float(np.sqrt(np.minimum.outer(times, times).mean()))

    def price(spot: Any, vol: Any, rate: Any) -> Any:
        drift = rate - vol**2 / 2
        average = (
            spot * sum(jnp.exp(drift * float(t) + vol * each) for t, each in zip(times, w, strict=True)) / _ASIAN_DATES
        )
        geometric = spot * jnp.exp(drift * mean_time + vol * mean_w)
        spread = vol * spread_of_mean
        lower = (jnp.log(spot / 100) + drift * mean_time) / spread
        known = spot * jnp.exp(drift * mean_time + spread**2 / 2) * ndtr(lower + spread) - 100 * ndtr(lower)
        control = jnp.maximum(geometric - 100, 0) - known
        return jnp.exp(-rate) * _with_control(jnp.maximum(average - 100, 0), control + 1e-9 * mean_w)

    return price


def _asian_values(spot: np.ndarray, vol: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The first principal component in closed form, and Sobol points for the others."""
    times = np.arange(1, _ASIAN_DATES + 1) / _ASIAN_DATES
    factor = components(np.minimum.outer(times, times))
    first = np.abs(factor[:, :1])
    rest = factor[:, 1:] @ special.ndtri(qmc.Sobol(_ASIAN_DATES - 1, seed=1).random(1 << 13) + 2.0**-31).T
    result = []
    for s, sigma, r in zip(spot, vol, rate, strict=True):
        parts = s / _ASIAN_DATES * np.exp((r - sigma**2 / 2) * times[:, None] + sigma * rest)
        root = np.zeros(rest.shape[1])
        for _ in range(5):  # Newton's method on the logarithm, which is nearly straight
            terms = parts * np.exp(sigma * first * root)
            root -= np.log(terms.sum(axis=0) / 100) * terms.sum(axis=0) / (sigma * first * terms).sum(axis=0)
        above = parts * np.exp((sigma * first) ** 2 / 2) * special.ndtr(sigma * first - root)
        result.append(np.exp(-r) * (above.sum(axis=0) - 100 * special.ndtr(-root)).mean())
    return np.array(result)


def asian(count: int = 1000) -> Sweep:
    """A call on the mean of twelve monthly prices."""
    values = drawn(count, spot=(80, 120), vol=(0.1, 0.5), rate=(0, 0.06))
    dates = np.arange(1, _ASIAN_DATES + 1) / _ASIAN_DATES
    contract = vr.Path(dates, lambda x, a: np.maximum(a / _ASIAN_DATES - 100, 0), update=lambda t, x, a: a + x)

    def problem(spot: Any, vol: Any, rate: Any) -> dict[str, Any]:
        return {"sde": vr.models.GBM(spot, rate, vol, 1), "payoff": contract, "discount": rate}

    truth = functools.partial(_asian_values, **values)
    return Sweep("Asian call", values, 1e-3, problem, truth, _asian_script, (_ASIAN_DATES,), _by_components)


def _well_script(jax: Any, draws: Any) -> Callable[..., Any]:
    """Heun's step, which has weak order 2 for additive noise."""
    dt = 2 / len(draws)

    def mean(depth: Any, noise: Any) -> Any:
        def step(x: Any, z: Any) -> Any:
            shock = noise * dt**0.5 * z
            slope = depth * x - x**3
            ahead = x + slope * dt + shock
            return x + (slope + depth * ahead - ahead**3) * (dt / 2) + shock, None

        return jax.lax.scan(step, jax.numpy.full_like(draws[0], 0.5), draws, unroll=4)[0].mean()

    return mean


def _well_means(depth: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The backward equation, by Chebyshev's collocation and a matrix exponential. No path comes near the ends."""
    count = 96
    x = 3.5 * np.cos(np.pi * np.arange(count + 1) / count)
    signs = np.r_[2, np.ones(count - 1), 2] * (-1) ** np.arange(count + 1)
    slope = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(count + 1))
    slope -= np.diag(slope.sum(axis=1))
    curvature = slope @ slope
    curvature[[0, -1]] = 0
    at_start = 1 / signs / (0.5 - x)
    return np.array(
        [
            at_start @ linalg.expm(2 * ((a * x - x**3)[:, None] * slope + b * b / 2 * curvature)) @ x / at_start.sum()
            for a, b in zip(depth, noise, strict=True)
        ]
    )


def double_well(count: int = 1000) -> Sweep:
    """The mean position at time 2 in a double well, from 0.5."""
    values = drawn(count, depth=(0.5, 2), noise=(0.4, 1))

    def problem(depth: Any, noise: Any) -> dict[str, Any]:
        return {"sde": vr.SDE(lambda t, x: depth * x - x**3, noise, 0.5, 2), "payoff": lambda x: x}

    truth = functools.partial(_well_means, **values)
    return Sweep("double well", values, 1e-3, problem, truth, _well_script, (16, 32, 64, 128))
