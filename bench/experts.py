"""What an expert writes for each problem: a few lines of NumPy on scrambled Sobol points, or a QuantLib engine.

An integrand takes the Brownian increments over their spread, as (step, noise, point), and further normal draws.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

_BLOCK = 1 << 18  # numbers at a time, so that the arrays stay in cache


class Script(NamedTuple):
    integrand: Callable[[np.ndarray, np.ndarray], np.ndarray]
    steps: int
    correlation: np.ndarray = np.ones((1, 1))
    further: int = 0


class Integrand(NamedTuple):
    """A function of independent normal draws, as (dimension, point)."""

    function: Callable[[np.ndarray], np.ndarray]
    dimensions: int


def _blocks(dimensions: int, points: int) -> Iterator[int]:
    size = min(points, max(256, 1 << (_BLOCK // dimensions).bit_length() - 1), 1 << 13)
    return iter([size] * (points // size))


def covariance_of(sigma: np.ndarray, correlation: float) -> np.ndarray:
    """Of assets with these volatilities, and one correlation for every pair."""
    return np.where(np.eye(len(sigma)), 1, correlation) * np.outer(sigma, sigma)


def components(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def _brownian_covariance(script: Script) -> np.ndarray:
    times = np.arange(1.0, script.steps + 1)
    return np.kron(np.minimum.outer(times, times), script.correlation)


def bridge(z: np.ndarray) -> np.ndarray:
    steps = len(z)
    w = np.empty((steps + 1, *z.shape[1:]))
    intervals = [(0, steps)]
    w[0] = 0
    w[steps] = np.sqrt(steps) * z[0]
    draws = iter(z[1:])
    for left, right in intervals:
        if right - left > 1:
            middle = (left + right) // 2
            share = (middle - left) / (right - left)
            w[middle] = (1 - share) * w[left] + share * w[right] + np.sqrt(share * (right - middle)) * next(draws)
            intervals += [(left, middle), (middle, right)]
    return np.diff(w, axis=0)


def as_integrand(script: Script, by_components: bool) -> Integrand:
    """With principal components, or else with a Brownian bridge."""
    shape = (script.steps, len(script.correlation), -1)
    further = script.further
    factor = components(_brownian_covariance(script)) if by_components else np.eye(1)
    if by_components:
        factor = np.diff(factor.reshape(shape), axis=0, prepend=0).reshape(factor.shape)

    def function(z: np.ndarray) -> np.ndarray:
        xi = (factor @ z[further:]).reshape(shape) if by_components else bridge(z[further:].reshape(shape))
        return script.integrand(xi, z[:further])

    return Integrand(function, script.steps * shape[1] + further)


def normal_points(engine: Any, count: int) -> np.ndarray:
    return np.ascontiguousarray(special.ndtri(engine.random(count) + 2.0**-31).T)


def sobol_means(integrand: Integrand, points: int, scrambles: int) -> np.ndarray:
    """Each scramble's mean."""
    means = np.zeros(scrambles)
    for scramble in range(scrambles):
        engine = qmc.Sobol(integrand.dimensions, seed=scramble)
        for size in _blocks(integrand.dimensions, points):
            means[scramble] += integrand.function(normal_points(engine, size)).sum() / points
    return means


def scipy_script(script: Script, by_components: bool, points: int, scrambles: int) -> np.ndarray:
    return sobol_means(as_integrand(script, by_components), points, scrambles)


def qmcpy_script(script: Script, points: int, scrambles: int) -> np.ndarray:
    """The same integrand on QMCPy's digital nets and its principal components."""
    import qmcpy

    brownian = _brownian_covariance(script)
    further = script.further
    means = np.zeros(scrambles)
    covariance = np.eye(further + len(brownian)) * brownian.max()  # so that the further draws get early dimensions
    covariance[further:, further:] = brownian
    for scramble in range(scrambles):
        measure = qmcpy.Gaussian(
            qmcpy.DigitalNetB2(len(covariance), seed=scramble, order="GRAY"), covariance=covariance
        )
        done = 0
        for size in _blocks(len(brownian), points):
            w = np.ascontiguousarray(measure.gen_samples(n_min=done, n_max=done + size, warn=False).T)
            xi = np.diff(w[further:].reshape(script.steps, -1, size), axis=0, prepend=0)
            means[scramble] += script.integrand(xi, w[:further] / np.sqrt(brownian.max())).sum() / points
            done += size
    return means


def black(forward: Any, variance: Any, strike: float = 100) -> Any:
    spread = np.sqrt(variance)
    upper = np.log(forward / strike) / spread + spread / 2
    return forward * special.ndtr(upper) - strike * special.ndtr(upper - spread)


def heston(
    r: float, kappa: float, xi: float, rho: float, T: float, steps: int, jumps: tuple[float, ...] = ()
) -> Script:
    """Andersen's QE with its martingale correction, for the variance alone: given that, the call is Black's."""
    theta = 0.04
    dt = T / steps
    decay = np.exp(-kappa * dt)
    weight = rho / xi * (1 + kappa * dt / 2) - rho**2 * dt / 4

    def integrand(draws: np.ndarray, further: np.ndarray) -> np.ndarray:
        v = np.full(draws.shape[-1], theta)
        log_forward = np.zeros(draws.shape[-1]) + r * T
        integral = 0.0
        for z in draws[:, 0]:
            mean = theta + (v - theta) * decay
            psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
            ratio = np.maximum(2 / psi, 1)
            square = ratio - 1 + np.sqrt(ratio * (ratio - 1))
            a = mean / (1 + square)
            new = a * (np.sqrt(square) + z) ** 2
            lost = 1 - 2 * weight * a
            correction = weight * a * square / lost - np.log(lost) / 2
            if len(wide := np.flatnonzero(psi > 1.5)):
                rest = 2 / (psi[wide] + 1)
                scale = mean[wide] / rest
                new[wide] = scale * np.maximum(np.log(rest / special.ndtr(-z[wide])), 0)
                correction[wide] = np.log(1 - rest + rest / (1 - weight * scale))
            log_forward += weight * new - correction
            integral = integral + dt / 2 * (v + new)
            v = new
        variance = (1 - rho**2) * integral + 1e-30
        if jumps:  # given their count, they are normal too
            rate, size, spread = jumps
            count = np.searchsorted(special.ndtri(stats.poisson.cdf(np.arange(12), rate * T)), further[0])
            log_forward += count * (size + spread**2 / 2) - rate * T * np.expm1(size + spread**2 / 2)
            variance = variance + count * spread**2
        return np.exp(-r * T) * black(100 * np.exp(log_forward), variance)

    return Script(integrand, steps, further=bool(jumps))


def basket(sigma: np.ndarray, correlation: float) -> Script:
    """The covariance goes into the principal components."""
    covariance = covariance_of(sigma, correlation)
    forwards = 100 * np.exp(0.05 - sigma**2 / 2) / len(sigma)
    return Script(lambda w, _: np.exp(-0.05) * np.maximum(forwards @ np.exp(w[0]) - 100, 0), 1, covariance)


def _log_prices(draws: np.ndarray, T: float) -> np.ndarray:
    """Exact, and over the start."""
    dt = T / len(draws)
    return np.cumsum(0.03 * dt + 0.2 * np.sqrt(dt) * draws[:, 0], axis=0)


def asian(dates: int) -> Script:
    return Script(lambda z, _: 100 * np.exp(-0.05) * np.maximum(np.exp(_log_prices(z, 1)).mean(axis=0) - 1, 0), dates)


def barrier(dates: int) -> Script:
    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        logs = _log_prices(draws, 1)
        return 100 * np.exp(-0.05) * np.maximum(np.exp(logs[-1]) - 1, 0) * (logs.min(axis=0) > np.log(0.9))

    return Script(integrand, dates)


def autocallable() -> Script:
    paid = (100 + 2 * np.arange(1, 13)) * np.exp(-0.05 * np.arange(1, 13) / 4)

    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        logs = _log_prices(draws, 3)
        is_called = logs >= 0
        last = 100 * np.exp(logs[-1])
        return np.where(
            is_called.any(axis=0), paid[is_called.argmax(axis=0)], np.exp(-0.15) * np.where(last >= 70, 100, last)
        )

    return Script(integrand, 12)


def local_volatility_price(draws: np.ndarray) -> np.ndarray:
    """Ninomiya and Victoir's splitting, of order 2: under the noise alone, √S moves by dW."""
    s = np.full(draws.shape[-1], 100.0)
    dt = 1 / len(draws)
    for z in draws:
        s = (np.sqrt(np.maximum(s - dt / 2, 0)) + np.sqrt(dt) * z) ** 2 - dt / 2
    return s


def local_volatility(steps: int) -> Script:
    return Script(lambda draws, _: np.maximum(local_volatility_price(draws[:, 0]) - 100, 0), steps)


def double_well(steps: int) -> Script:
    """Strang's splitting, of order 2, with the drift's exact flow."""

    def flow(x: np.ndarray, time: float) -> np.ndarray:
        return x / np.sqrt(np.exp(-2 * time) - np.expm1(-2 * time) * x * x)

    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        x = np.full(draws.shape[-1], 4.0)
        for j, z in enumerate(draws[:, 0]):
            x = flow(x, (1 if j else 0.5) / steps) + z / np.sqrt(steps)
        return flow(x, 0.5 / steps) ** 2

    return Script(integrand, steps)


def cliquet() -> Script:
    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        returns = np.expm1(0.03 / 12 + 0.2 / np.sqrt(12) * draws[:, 0])
        return 100 * np.exp(-0.05) * np.maximum(np.clip(returns, -0.03, 0.04).sum(axis=0), 0)

    return Script(integrand, 12)


def lookback(dates: int) -> Script:
    """The last price's mean is known, so only the least is sampled."""

    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        return 100 - 100 * np.exp(np.minimum(_log_prices(draws, 1).min(axis=0), 0) - 0.05)

    return Script(integrand, dates)


def worst_of(sigma: np.ndarray, correlation: float) -> Script:
    covariance = covariance_of(sigma, correlation)
    drifts = (0.05 - sigma**2 / 2)[:, None]

    def integrand(w: np.ndarray, _: np.ndarray) -> np.ndarray:
        return 100 * np.exp(-0.05) * np.maximum(-np.expm1((drifts + w[0]).min(axis=0)), 0)

    return Script(integrand, 1, covariance)


def bond_call(rate: Any) -> Any:
    """On a bond that has three years left, in Cox, Ingersoll and Ross's model with κ = ½, θ = 0.05 and σ = 0.15."""
    return np.maximum(93.08194393810743 * np.exp(-1.5290207549373578 * rate) - 87, 0)


def bond_option(steps: int) -> Script:
    """Ninomiya and Victoir's splitting, with the trapezoidal rule for the discount."""
    dt = 2 / steps
    decay = np.exp(-0.5 * dt / 2)
    inflow = (0.05 - 0.15**2 / 4 / 0.5) * (1 - decay)

    def integrand(draws: np.ndarray, _: np.ndarray) -> np.ndarray:
        rate = np.full(draws.shape[-1], 0.04)
        total = rate / 2
        for z in draws[:, 0]:
            rate = (np.sqrt(rate * decay + inflow) + 0.075 * np.sqrt(dt) * z) ** 2 * decay + inflow
            total += rate
        return np.exp(-dt * (total - rate / 2)) * bond_call(rate)

    return Script(integrand, steps)


def logistic_size(draws: np.ndarray) -> np.ndarray:
    """Strang's splitting. The size's inverse is linear, so its drift has an exact flow."""
    dt = 3 / len(draws)
    decay = np.exp(-dt / 2)
    inverse = np.full(draws.shape[-1], 1 / 0.2)
    for growth in np.exp(0.045 * dt - 0.3 * np.sqrt(dt) * draws):
        inverse = (inverse * decay + (1 - decay)) * (growth * decay) + (1 - decay)
    return 1 / inverse


def logistic(steps: int) -> Script:
    return Script(lambda draws, _: logistic_size(draws[:, 0]) > 0.8, steps)


class QuantLib:
    """Its low-discrepancy engines. Each method gives the value as a function of the points."""

    def __init__(self) -> None:
        import QuantLib as ql

        self.ql = ql
        self.today = ql.Settings.instance().evaluationDate
        self.days = ql.Actual360()
        self.call = ql.PlainVanillaPayoff(ql.Option.Call, 100)
        self.spot = ql.QuoteHandle(ql.SimpleQuote(100))

    def _curve(self, rate: float) -> Any:
        return self.ql.YieldTermStructureHandle(self.ql.FlatForward(self.today, rate, self.days))

    def _stock(self, sigma: float = 0.2) -> Any:
        volatility = self.ql.BlackConstantVol(self.today, self.ql.NullCalendar(), sigma, self.days)
        return self.ql.BlackScholesProcess(
            self.spot, self._curve(0.05), self.ql.BlackVolTermStructureHandle(volatility)
        )

    def _until(self, T: int = 1) -> Any:
        return self.ql.EuropeanExercise(self.today + 360 * T)

    @staticmethod
    def _value(option: Any, engine: Callable[..., Any], points: int) -> float:
        option.setPricingEngine(engine(requiredSamples=points - 1, seed=1))  # it leaves out the point at zero
        return float(option.NPV())

    def heston(self, r: float, kappa: float, xi: float, rho: float, T: int, steps: int) -> Callable[[int], float]:
        process = self.ql.HestonProcess(self._curve(r), self._curve(0), self.spot, 0.04, kappa, 0.04, xi, rho)
        engine = functools.partial(self.ql.MCEuropeanHestonEngine, process, "ld", timeSteps=steps)
        return functools.partial(self._value, self.ql.VanillaOption(self.call, self._until(T)), engine)

    def _on_assets(self, payoff: Any, sigma: np.ndarray, correlation: float) -> Callable[[int], float]:
        matrix = covariance_of(np.ones(len(sigma)), correlation).tolist()
        process = self.ql.StochasticProcessArray(list(map(self._stock, sigma)), matrix)
        engine = functools.partial(self.ql.MCEuropeanBasketEngine, process, "ld", timeSteps=1)
        return functools.partial(self._value, self.ql.BasketOption(payoff, self._until()), engine)

    def basket(self, sigma: np.ndarray, correlation: float) -> Callable[[int], float]:
        return self._on_assets(self.ql.AverageBasketPayoff(self.call, len(sigma)), sigma, correlation)

    def worst_of(self, sigma: np.ndarray, correlation: float) -> Callable[[int], float]:
        put = self.ql.PlainVanillaPayoff(self.ql.Option.Put, 100)
        return self._on_assets(self.ql.MinBasketPayoff(put), sigma, correlation)

    def asian(self, dates: int) -> Callable[[int], float]:
        """With its bridge and its geometric control variate."""
        days = [self.today + 360 // dates * n for n in range(1, dates + 1)]
        option = self.ql.DiscreteAveragingAsianOption(
            self.ql.Average.Arithmetic, 0.0, 0, days, self.call, self._until()
        )
        engine = functools.partial(
            self.ql.MCDiscreteArithmeticAPEngine, self._stock(), "ld", brownianBridge=True, controlVariate=True
        )
        return functools.partial(self._value, option, engine)

    def barrier(self, dates: int) -> Callable[[int], float]:
        option = self.ql.BarrierOption(self.ql.Barrier.DownOut, 90.0, 0.0, self.call, self._until())
        engine = functools.partial(
            self.ql.MCBarrierEngine, self._stock(), "ld", timeSteps=dates, brownianBridge=True, isBiased=True
        )
        return functools.partial(self._value, option, engine)
