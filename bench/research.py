"""What a researcher writes for one problem: NumPy on Sobol points, with the kink or the jump integrated out by hand."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import special, stats
from scipy.stats import qmc

from bench import experts
from bench.experts import Integrand, black

_TRAINING_POINTS = 2048
_LEADING = 4  # draws, whose products go up to that degree too
_CONTROLLED = 16  # draws; the later of these get degrees 1 and 2
_NEWTON_STEPS = 3


def _hermite_terms(z: np.ndarray) -> np.ndarray:
    """All but the constant, as (term, point)."""
    by_degree = np.moveaxis(hermite_e.hermevander(z[:_LEADING], _LEADING), -1, 0)
    terms = {(0,) * len(z[:_LEADING]): np.ones(z.shape[1])}
    for degrees in itertools.product(range(_LEADING + 1), repeat=len(z[:_LEADING])):
        if 0 < sum(degrees) <= _LEADING:
            last = max(i for i, degree in enumerate(degrees) if degree)
            terms[degrees] = terms[(*degrees[:last], 0, *degrees[last + 1 :])] * by_degree[degrees[last], last]
    later = z[_LEADING:_CONTROLLED]
    return np.vstack([*list(terms.values())[1:], later, later * later - 1])


def with_hermite_controls(integrand: Integrand) -> Integrand:
    z = experts.normal_points(qmc.Sobol(integrand.dimensions, seed=10**6), _TRAINING_POINTS)
    terms = _hermite_terms(z)
    terms -= terms.mean(axis=1, keepdims=True)
    slopes = np.linalg.solve(terms @ terms.T, terms @ integrand.function(z))
    return integrand._replace(function=lambda z: integrand.function(z) - slopes @ _hermite_terms(z))


def research_script(build: Callable[[], Integrand], has_controls: bool, points: int, scrambles: int) -> np.ndarray:
    return experts.sobol_means(with_hermite_controls(build()) if has_controls else build(), points, scrambles)


def _call_on_a_sum(sizes: np.ndarray, covariance: np.ndarray) -> Integrand:
    """On Σ sizes·exp(G). Its gradient's direction is integrated out, beyond the root that Newton's method finds."""
    slopes = (covariance @ sizes / np.sqrt(sizes @ covariance @ sizes))[:, None]
    scales = np.sqrt(sizes)[:, None]
    factor = experts.components(scales * (covariance - slopes * slopes.T) * scales.T)[:, :-1] / scales

    def function(z: np.ndarray) -> np.ndarray:
        terms = sizes[:, None] * np.exp(factor @ z)
        root = np.zeros(z.shape[1])
        for step in range(_NEWTON_STEPS):
            at_root = terms * np.exp(slopes * root) if step else terms
            total = at_root.sum(axis=0)
            root -= np.log(total / 100) * total / (slopes[:, 0] @ at_root)
        beyond = np.exp(slopes[:, 0] ** 2 / 2) @ (terms * special.ndtr(slopes - root))
        return np.exp(-0.05) * (beyond - 100 * special.ndtr(-root))

    return Integrand(function, len(sizes) - 1)


def basket(sigma: np.ndarray, correlation: float) -> Integrand:
    covariance = experts.covariance_of(sigma, correlation)
    return _call_on_a_sum(100 * np.exp(0.05 - sigma**2 / 2) / len(sigma), covariance)


def asian(dates: int) -> Integrand:
    times = np.arange(1, dates + 1) / dates
    return _call_on_a_sum(100 * np.exp(0.03 * times) / dates, 0.04 * np.minimum.outer(times, times))


def barrier(dates: int) -> Integrand:
    """Given the bridge, the call lives and pays if the last draw is above one level."""
    times = (np.arange(1, dates) / dates)[:, None]
    factor = experts.components(np.minimum(times, times.T) - times * times.T) / times
    levels = (np.log(0.9) / times - 0.03) / 0.2

    def function(z: np.ndarray) -> np.ndarray:
        least = np.maximum((levels - factor @ z).max(axis=0), -0.15)
        return 100 * (special.ndtr(0.2 - least) - np.exp(-0.05) * special.ndtr(-least))

    return Integrand(function, dates - 1)


def autocallable() -> Integrand:
    """By Glasserman and Staum's one-step survival."""
    paid = (100 + 2 * np.arange(1, 13)) * np.exp(-0.05 * np.arange(1, 13) / 4)

    def function(z: np.ndarray) -> np.ndarray:
        mean = np.full(z.shape[1], 0.075)  # of the next log price, in a step's standard deviations
        alive = np.ones(z.shape[1])
        value = np.zeros(z.shape[1])
        for coupon, uniform in zip(paid, special.ndtr(z), strict=False):
            stays = special.ndtr(-mean)
            value += coupon * alive * (1 - stays)
            alive *= stays
            mean += 0.075 + special.ndtri(uniform * stays)
        stays = special.ndtr(-mean)
        floor = 10 * np.log(0.7) - mean
        unpaid = stays - special.ndtr(floor) + np.exp(0.1 * mean + 0.005) * special.ndtr(floor - 0.1)
        return value + alive * (paid[-1] * (1 - stays) + 100 * np.exp(-0.15) * unpaid)

    return Integrand(function, 11)


def _along_the_first_draw(path: Callable[[np.ndarray], np.ndarray], z: np.ndarray, nodes: int) -> np.ndarray:
    """The coefficients of a path's last value, as a polynomial in the bridge's first draw."""
    places, _ = hermite_e.hermegauss(nodes)
    rest = experts.bridge(np.vstack([np.zeros_like(z[:1]), z]))
    values = [path(rest + place / np.sqrt(len(rest))) for place in places]
    return np.linalg.solve(polynomial.polyvander(places, nodes - 1), values)


def _root(coefficients: np.ndarray) -> np.ndarray:
    root = -coefficients[0] / coefficients[1]
    derivative = polynomial.polyder(coefficients)
    for _ in range(_NEWTON_STEPS - 1):
        root -= polynomial.polyval(root, coefficients, False) / polynomial.polyval(root, derivative, False)
    return root


def local_volatility(steps: int) -> Integrand:
    """The splitting's last price is nearly a quadratic in the first draw, and a quartic's tail has a closed form."""

    def excess(draws: np.ndarray) -> np.ndarray:
        return experts.local_volatility_price(draws) - 100

    def function(z: np.ndarray) -> np.ndarray:
        coefficients = _along_the_first_draw(excess, z, nodes=5)
        root = _root(coefficients)
        density = np.exp(-root * root / 2) / np.sqrt(2 * np.pi)
        moments = [special.ndtr(-root), density]
        for n in range(2, len(coefficients)):
            density = density * root
            moments.append(density + (n - 1) * moments[n - 2])
        return (coefficients * moments).sum(axis=0)

    return Integrand(function, steps - 1)


def logistic(steps: int) -> Integrand:
    """The chance that the first draw lies beyond its root, which the secant method finds."""

    def function(z: np.ndarray) -> np.ndarray:
        rest = experts.bridge(np.vstack([np.zeros_like(z[:1]), z]))

        def excess(first: Any) -> np.ndarray:
            return np.log(experts.logistic_size(rest + first / np.sqrt(steps)) / 0.8)

        before = np.zeros(z.shape[1])
        excess_before = excess(before)
        root = -5 * excess_before
        for _ in range(_NEWTON_STEPS):
            at_root = excess(root)
            change = np.divide(root - before, at_root - excess_before, where=at_root != excess_before, out=0 * root)
            before = root
            excess_before = at_root
            root = root - at_root * change
        return special.ndtr(-root)

    return Integrand(function, steps - 1)


def _poisson(mean: Any, z: np.ndarray) -> np.ndarray:
    """By inversion, on ever fewer points."""
    mean = np.broadcast_to(mean, z.shape)
    chance = np.exp(-mean)
    left = special.ndtr(z) - chance
    counts = np.zeros(len(z))
    going = np.flatnonzero(left > 0)
    while len(going):
        counts[going] += 1
        chance[going] *= mean[going] / counts[going]
        left[going] -= chance[going]
        going = going[(left[going] > 0) & (chance[going] > 0)]
    return counts


def _gamma(shape: Any, z: np.ndarray) -> np.ndarray:
    return special.gammaincinv(shape, special.ndtr(z))


def _inverse_gaussian(mean: np.ndarray, variance: np.ndarray, z: np.ndarray, other: np.ndarray) -> np.ndarray:
    """By Michael, Schucany and Haas's two roots."""
    half = variance / (mean * mean) * z * z / 2
    larger = 1 + half + np.sqrt(half * (2 + half))
    return mean * np.where(special.ndtr(other) * (1 + larger) < 1, larger, 1 / larger)


def heston(
    r: float, kappa: float, xi: float, rho: float, T: float, terms: int, jumps: tuple[float, ...] = ()
) -> Integrand:
    """Choi and Kwok's gamma expansion in one step, with an inverse Gaussian draw for the terms that are left."""
    theta = 0.04
    shape = 2 * kappa * theta / xi**2
    scale = -(xi**2) * np.expm1(-kappa * T) / (2 * kappa)
    k = np.arange(1, 20_001)
    squares = (kappa * T) ** 2 + (2 * np.pi * k) ** 2
    sizes = 2 * (xi * T) ** 2 / squares
    rates = (4 * np.pi * k) ** 2 / (xi**2 * T * squares)
    beyond = len(k) ** 2 / (len(k) + 0.5)  # times the last term, for all after it, as they fall like 1/k²
    means = [each[terms:].sum() + each[-1] * beyond for each in (rates * sizes, sizes)]
    variances = [each[terms:].sum() for each in (2 * rates * sizes**2, sizes**2)]

    def function(z: np.ndarray) -> np.ndarray:
        count = _poisson(theta * np.exp(-kappa * T) / scale, z[1])
        last = scale * _gamma(shape + count, z[0])
        ends = theta + last
        shapes = shape + 2 * count
        mean = ends * means[0] + shapes * means[1]
        variance = ends * variances[0] + shapes * variances[1]
        integral = _inverse_gaussian(mean, variance, z[2], z[-1])
        own = z[3 + bool(jumps) :]
        for n in range(terms):
            integral += sizes[n] * _gamma(shapes + _poisson(ends * rates[n], own[2 * n + 1]), own[2 * n])
        log_forward = r * T + rho / xi * (last - theta + kappa * (integral - theta * T)) - rho**2 / 2 * integral
        variance = (1 - rho**2) * integral + 1e-30
        if jumps:
            rate, size, spread = jumps
            count = np.searchsorted(special.ndtri(stats.poisson.cdf(np.arange(12), rate * T)), z[3])
            log_forward += count * (size + spread**2 / 2) - rate * T * np.expm1(size + spread**2 / 2)
            variance = variance + count * spread**2
        return np.exp(-r * T) * black(100 * np.exp(log_forward), variance)

    return Integrand(function, 4 + bool(jumps) + 2 * terms)


def pyfeng_heston(
    r: float, kappa: float, xi: float, rho: float, T: float, terms: int, paths: int, runs: int
) -> np.ndarray:
    """PyFENG's own form of that scheme, on random draws, with its correction of the forward."""
    import pyfeng

    prices = []
    for seed in range(runs):
        settings = {"n_path": paths, "dt": None, "rn_seed": seed, "kk": terms}
        model = pyfeng.HestonMcChoiKwok2023PoisGe(0.04, vov=xi, rho=rho, mr=kappa, theta=0.04, intr=r, **settings)
        prices.append(model.price(100, 100, T))
    return np.array(prices)
