"""Families with impulses, walls, a random start or a start time, and families of distributions."""

import math
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import gpu_vr as vr
from bench.audit.problem import Draws, Problem, mean_of, plus
from bench.known_laws import square_root_law


def cash_dividend(draws: Draws) -> Problem:
    """A call, perhaps down-and-out, on a stock that pays once, from some start time. A quadrature over that date."""
    spot = draws.unit("spot")
    volatility = draws.log_uniform("volatility", 0.1, 0.6)
    T = draws.log_uniform("T", 0.1, 5)
    t0 = draws.uniform("t0", -5, 50)
    date = draws.uniform("date", 0.05, 0.95) * T
    dividend = draws.log_uniform("dividend", 0.005, 0.15)
    strike = math.exp(draws.uniform("moneyness", -0.5, 1) * volatility * math.sqrt(T))
    barrier = min(strike, 1) * draws.uniform("barrier", 0.6, 0.95) if draws.coin("knocks out") else 0
    before, after = (volatility * math.sqrt(time) for time in (date, T - date))

    def black(forward: float) -> float:
        upper = math.log(forward / strike) / after + after / 2
        return forward * special.ndtr(upper) - strike * special.ndtr(upper - after)

    def value(z: float) -> float:
        price = math.exp(before * z - before**2 / 2)
        left = price - dividend
        if not barrier:
            return black(left) * stats.norm.pdf(z)
        survival = -math.expm1(-2 * math.log(1 / barrier) * math.log(price / barrier) / before**2)
        return survival * (black(left) - left / barrier * black(barrier**2 / left)) * stats.norm.pdf(z)

    lowest = math.log(barrier + dividend) / before + before / 2
    truth = spot * integrate.quad(value, max(lowest + 1e-9, -10), 12, limit=200)[0]
    sde = vr.models.GBM(spot, 0, volatility, t0 + T, t0=t0, impulses=vr.Impulses(t0 + date, -dividend * spot))

    def call(x: Any) -> Any:
        return plus(x - strike * spot)

    return mean_of(sde, vr.Barrier(call, lambda t, x: x - barrier * spot) if barrier else call, truth)


def doses(draws: Draws) -> Problem:
    """The mean square of a decaying entry with a random start and random doses. Sums of exponentials."""
    size = draws.unit("size")
    time = draws.unit("time")
    count = draws.count("doses", 1, 30)
    decay = draws.log_uniform("decay", 0.1, 30)
    noise = draws.log_uniform("noise", 0.05, 1)
    scatter = draws.uniform("scatter", 0, 0.6)
    dates = np.sort(draws.rng.uniform(0, 1, count))
    left = np.exp(-decay * (1 - np.append(0, dates)))  # of the start, and of each dose
    growth = -2 * decay + noise**2

    # With geometric noise, two amounts share the noise since the later one came.
    ages = 1 - np.append(0, dates)
    products = np.outer(left, left) * np.exp(noise**2 * np.minimum.outer(ages, ages))
    truth = products.sum() + math.expm1(scatter**2) * np.exp(growth * ages).sum()

    def amount(z: Any) -> Any:
        return size * np.exp(scatter * z - scatter**2 / 2)

    impulses = vr.Impulses(dates * time, lambda t, x, z: amount(z), normals=1)
    sde = vr.models.GBM(vr.Random(amount), -decay / time, noise / math.sqrt(time), time, impulses=impulses)
    return mean_of(sde, lambda x: (x / size) ** 2, truth)


def walls(draws: Draws) -> Problem:
    """A drifting particle between two walls, or a mean-reverting one at a wall on its centre. Series, or folding."""
    length = draws.unit("length")
    time = draws.unit("time")
    x0 = draws.uniform("x0", 0, 1)
    T = draws.log_uniform("T", 0.02, 3)
    noise = length / math.sqrt(time)
    if draws.coin("reverts"):
        rate = draws.log_uniform("rate", 0.2, 5)
        spread = math.sqrt(-math.expm1(-2 * rate * T) / (2 * rate))
        truth = stats.foldnorm(x0 * math.exp(-rate * T) / spread, scale=spread).mean()
        sde = vr.SDE(lambda t, x: -rate / time * x, noise, -x0 * length, T * time, reflect=(None, 0))
        return mean_of(sde, lambda x: -x / length, truth)

    drift = draws.uniform("drift", -4, 4)
    x = (np.polynomial.legendre.leggauss(200)[0] + 1) / 2
    weights = np.polynomial.legendre.leggauss(200)[1] / 2
    waves = np.pi * np.arange(1, 60)[:, None]

    def modes(x: Any) -> Any:
        return (waves * np.cos(waves * x) + drift * np.sin(waves * x)) / np.sqrt((waves**2 + drift**2) / 2)

    fading = modes(x0) * modes(x) * np.exp(drift * (x - x0) - (waves**2 + drift**2) * T / 2)
    density = 2 * drift * np.exp(2 * drift * x) / math.expm1(2 * drift) + fading.sum(axis=0)
    sde = vr.SDE(drift * length / time, noise, x0 * length, T * time, reflect=(0, length))
    return mean_of(sde, lambda x: x / length, weights @ (density * x), scale=0.5)


def _chance_below_a_quantile(draws: Draws, sde: vr.SDE, payoff: Any, law: Any, most: float = 1, **more: Any) -> Problem:
    """Its scale is a half, which is the most that the indicator's standard deviation can be."""
    chance = most * special.ndtr(draws.uniform("normal score", -3, 3))

    def solve(**options: Any) -> vr.Estimate:
        return vr.distribution(sde, payoff, **more, **options).cdf(law.ppf(chance))

    return Problem(solve, chance, 0.5)


def law_at_the_end(draws: Draws) -> Problem:
    """The distribution function of a square-root process, or of a function of a mean-reverting one."""
    size = draws.unit("size")
    T = draws.log_uniform("T", 0.1, 10)
    kappa = draws.log_uniform("kappa", 0.2, 5)
    if draws.coin("is a square root"):
        feller = draws.log_uniform("Feller's ratio", 0.2, 10)
        numbers = size * draws.log_uniform("x0", 0.2, 3), kappa, size, math.sqrt(2 * kappa * size / feller), T
        return _chance_below_a_quantile(draws, vr.models.CIR(*numbers), lambda x: x, square_root_law(*numbers))

    noise = draws.log_uniform("noise", 0.3, 1.2)

    def drift(t: Any, x: Any) -> Any:
        return noise**2 / 2 * x - kappa * np.arcsinh(x / size) * np.hypot(size, x)

    sde = vr.SDE(drift, lambda t, x: noise * np.hypot(size, x), 0.0, T)
    spread = noise * math.sqrt(-math.expm1(-2 * kappa * T) / (2 * kappa))
    return _chance_below_a_quantile(draws, sde, lambda x: x, stats.johnsonsu(0, 1 / spread, scale=size))


def passage_time(draws: Draws) -> Problem:
    """The law of the time at which a motion, arithmetic or geometric, first reaches a level. It is inverse Gaussian."""
    time = draws.unit("time")
    drift = draws.log_uniform("drift", 0.2, 10)
    T = draws.log_uniform("T, in mean times", 0.7, 30) / drift
    law = stats.invgauss(1 / drift, scale=time)
    sde = vr.SDE(drift / time, 1 / math.sqrt(time), 0.0, T * time)
    level = 1.0
    if draws.coin("is geometric"):
        sde = vr.models.GBM(1, (drift + 0.5) / time, 1 / math.sqrt(time), T * time)
        level = math.e
    barrier = vr.Barrier(0, lambda t, x: level - x)
    return _chance_below_a_quantile(draws, sde, barrier, law, most=law.cdf(T * time), running=1)


FAMILIES = (cash_dividend, doses, walls, law_at_the_end, passage_time)
