"""Families from finance."""

import math
from typing import Any

import numpy as np
from scipy import integrate, special
from scipy.stats import ncx2, norm

import gpu_vr as vr
from bench.audit.problem import Draws, Problem, mean_of, plus


def heston_call(strike: float, v0: float, kappa: float, theta: float, xi: float, rho: float, T: float) -> float:
    """On a forward of 1, by Lewis's Fourier integral."""

    def integrand(u: float) -> float:
        beta = kappa - rho * xi * (0.5 + 1j * u)
        root = np.sqrt(beta**2 + xi**2 * (u * u + 0.25))
        ratio = (beta - root) / (beta + root)
        decay = np.exp(-root * T)
        from_theta = kappa * theta * ((beta - root) * T - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        from_v0 = v0 * (beta - root) * (1 - decay) / (1 - ratio * decay)
        return np.exp((from_theta + from_v0) / xi**2 - 1j * u * math.log(strike)).real / (u * u + 0.25)

    ends = [0, *np.geomspace(0.5, 2e4, 24)]
    pieces = [integrate.quad(integrand, a, b, limit=200, epsabs=1e-11)[0] for a, b in zip(ends, ends[1:], strict=False)]
    return 1 - math.sqrt(strike) / math.pi * sum(pieces)


def heston(draws: Draws) -> Problem:
    """A call or a put near the money. Fourier."""
    spot = draws.unit("spot")
    theta = draws.log_uniform("theta", 0.01, 0.25)
    v0 = theta * draws.log_uniform("v0 / theta", 0.3, 3)
    kappa = draws.log_uniform("kappa", 0.2, 30)
    xi = draws.log_uniform("xi", 0.1, 2)
    rho = draws.uniform("rho", -0.95, 0.2)
    T = draws.log_uniform("T", 0.02, 10)
    strike = math.exp(draws.uniform("moneyness", -0.7, 0.7) * math.sqrt(min(v0, theta) * T))
    sign = 1 if draws.coin("is a call") else -1
    truth = heston_call(strike, v0, kappa, theta, xi, rho, T)
    if sign < 0:
        truth += strike - 1
    sde = vr.models.Heston(spot, v0, 0, kappa, theta, xi, rho, T)
    return mean_of(sde, lambda x: plus(sign * (x[0] - spot * strike)), spot * truth)


def cev_call(strike: float, vol: float, beta: float, T: float) -> float:
    """On a forward of 1 that is absorbed at zero, by Schroder's formula."""
    scale = 1 / (vol * (1 - beta)) ** 2 / T
    degrees = 1 / (1 - beta)
    at_strike = scale * strike ** (2 * (1 - beta))
    return ncx2.sf(at_strike, degrees + 2, scale) - strike * ncx2.cdf(scale, degrees, at_strike)


def _cev_parameters(draws: Draws) -> tuple[float, float, float, float]:
    """The volatility at the start, the exponent, T and the strike."""
    vol = draws.log_uniform("vol", 0.1, 0.8)
    beta = draws.uniform("beta", 0.05, 0.95)
    T = draws.log_uniform("T", 0.1, 15)
    return vol, beta, T, math.exp(draws.uniform("moneyness", -0.5, 0.5) * min(vol * math.sqrt(T), 1))


def cev(draws: Draws) -> Problem:
    """A call on a forward that is absorbed at zero. The noncentral chi-square law."""
    spot = draws.unit("spot")
    vol, beta, T, strike = _cev_parameters(draws)
    sde = vr.SDE(0, lambda t, x: vol * spot ** (1 - beta) * plus(x) ** beta, spot, T)
    return mean_of(sde, lambda x: plus(x - spot * strike), spot * cev_call(strike, vol, beta, T))


def cev_vega(draws: Draws) -> Problem:
    """The same call's derivative in the logarithm of its volatility, by ``greeks``."""
    vol, beta, T, strike = _cev_parameters(draws)
    factor = vr.Parameter(1.0)
    sde = vr.SDE(0, lambda t, x: factor * vol * plus(x) ** beta, 1.0, T)
    truth = (cev_call(strike, vol * 1.0001, beta, T) - cev_call(strike, vol * 0.9999, beta, T)) / 0.0002

    def solve(**options: Any) -> vr.Estimate:
        return vr.greeks(sde, lambda x: plus(x - strike), wrt=[factor], **options)[factor]

    return Problem(solve, truth, truth)


def three_halves(draws: Draws) -> Problem:
    """The Laplace transform of the 3/2 model's integrated variance. Carr and Sun's hypergeometric formula."""
    theta = draws.log_uniform("theta", 0.02, 0.3)
    v0 = theta * draws.log_uniform("v0 / theta", 0.3, 3)
    kappa = draws.log_uniform("kappa", 2, 60)
    xi = draws.log_uniform("xi", 1, 12)
    T = draws.log_uniform("T", 0.1, 3)
    weight = draws.log_uniform("weight", 0.3, 3) / (theta * T)
    shift = 0.5 + kappa / xi**2
    alpha = math.sqrt(shift**2 + 2 * weight / xi**2) - shift
    gamma = 2 * (alpha + 0.5 + shift)
    point = 2 * kappa * theta / (xi**2 * v0 * math.expm1(kappa * theta * T))
    truth = special.poch(gamma, -alpha) * point**alpha * special.hyp1f1(alpha, gamma, -point)
    sde = vr.SDE(lambda t, x: kappa * x * (theta - x), lambda t, x: xi * plus(x) ** 1.5, v0, T)
    return mean_of(sde, 1, truth, discount=lambda t, x: weight * x)


def sabr(draws: Draws) -> Problem:
    """The SABR model, absorbed at zero. Dynkin's formula for exp(−F)."""
    spot = draws.unit("spot")
    vol = draws.log_uniform("vol", 0.1, 0.6)
    beta = draws.uniform("beta", 0.2, 0.9)
    nu = draws.log_uniform("nu", 0.1, 0.8)
    rho = draws.uniform("rho", -0.8, 0.3)
    T = draws.log_uniform("T", 0.2, 5)

    def diffusion(t: Any, x: Any) -> list[Any]:
        return [x[1] * spot * plus(x[0] / spot) ** beta, nu * x[1]]

    def less_generator(t: Any, x: Any) -> Any:
        return -0.5 * (diffusion(t, x)[0] / spot) ** 2 * np.exp(-x[0] / spot)

    sde = vr.SDE(0, diffusion, [spot, vol], T, correlation=rho)
    return mean_of(sde, lambda x: np.exp(-x[0] / spot), math.exp(-1), running=less_generator)


def short_rate(draws: Draws) -> Problem:
    """A bond under the Cox–Ingersoll–Ross rate. Riccati's equation."""
    theta = draws.log_uniform("theta", 0.01, 0.15)
    r0 = theta * draws.log_uniform("r0 / theta", 0.1, 4)
    kappa = draws.log_uniform("kappa", 0.05, 50)
    sigma = math.sqrt(2 * kappa * theta / draws.log_uniform("Feller ratio", 0.1, 10))
    T = draws.log_uniform("T", 0.5, 30)
    root = math.sqrt(kappa**2 + 2 * sigma**2)
    divisor = (root + kappa) + (root - kappa) * math.exp(-root * T)
    log_factor = 2 * kappa * theta / sigma**2 * (math.log(2 * root / divisor) + (kappa - root) * T / 2)
    truth = math.exp(log_factor + 2 * math.expm1(-root * T) / divisor * r0)
    return mean_of(vr.models.CIR(r0, kappa, theta, sigma, T), 1, truth, discount=lambda t, x: x)


def _black(forward: Any, strike: float, variance: float) -> Any:
    d = (np.log(forward / strike) + variance / 2) / math.sqrt(variance)
    return forward * norm.cdf(d) - strike * norm.cdf(d - math.sqrt(variance))


def window_call(level: float, vol: float, rate: float, switch: float, T: float, opens: bool) -> float:
    """A call at the money on a stock of 1, knocked out at ``level`` > 1 after ``switch``, or else before it."""
    drift = rate - vol * vol / 2
    top = math.log(level)

    def density(y: float, time: float) -> float:
        return norm.pdf(y, drift * time, vol * math.sqrt(time))

    def capped_call(y: float) -> float:
        """The undiscounted call that pays only below the level, from a logarithm of y at the switch."""
        variance = vol * vol * (T - switch)
        forward = math.exp(y + rate * (T - switch))
        above = norm.cdf((math.log(forward / level) - variance / 2) / math.sqrt(variance))
        return _black(forward, 1, variance) - _black(forward, level, variance) - (level - 1) * above

    def if_it_opens(y: float) -> float:
        reflected = math.exp(2 * drift * (top - y) / vol**2) * capped_call(2 * top - y)
        return density(y, switch) * (capped_call(y) - reflected)

    def if_it_closes(y: float) -> float:
        survival = -math.expm1(-2 * top * (top - y) / (vol * vol * switch))
        return density(y, switch) * survival * _black(math.exp(y + rate * (T - switch)), 1, vol * vol * (T - switch))

    lowest = drift * switch - 9 * vol * math.sqrt(switch)
    return math.exp(-rate * T) * integrate.quad(if_it_opens if opens else if_it_closes, lowest, top, limit=200)[0]


def window_barrier(draws: Draws) -> Problem:
    """A knock-out that is watched for part of its life, written in one of three ways. Quadrature."""
    spot = draws.unit("spot")
    vol = draws.log_uniform("vol", 0.1, 0.6)
    T = draws.log_uniform("T", 0.1, 5)
    switch = T * draws.uniform("switch / T", 0.15, 0.85)
    level = math.exp(draws.uniform("level", 0.8, 2) * vol * math.sqrt(T))
    opens = draws.coin("opens")
    style = draws.count("style", 1, 3)

    def inside(t: Any, x: Any) -> Any:
        until_watched = switch - t if opens else t - switch
        if style == 1:
            return np.where(until_watched > 0, np.inf, spot * level) - x
        if style == 2:
            return np.where(until_watched > 0, 1.0, spot * level - x)
        return np.maximum(spot * level - x, until_watched)

    contract = vr.Barrier(lambda x: plus(x - spot), inside)
    truth = spot * window_call(level, vol, 0.03, switch, T, opens)
    return mean_of(vr.models.GBM(spot, 0.03, vol, T), contract, truth, discount=0.03)


FAMILIES = (heston, cev, cev_vega, three_halves, sabr, short_rate, window_barrier)
