"""Payoffs whose laws are known in closed form."""

from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

import gpu_vr as vr

CHANCES = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
_WIENER = vr.SDE(0, 1, 0.0, 1)


class KnownLaw(NamedTuple):
    """That of a SciPy law, with all of it beyond ``ends`` moved onto them."""

    sde: vr.SDE
    payoff: Any
    law: Any
    ends: tuple[float, float] = (-np.inf, np.inf)
    running: Any = None

    def solve(self, **options: Any) -> vr.Distribution:
        return vr.distribution(self.sde, self.payoff, running=self.running, **options)

    def quantile(self, q: Any) -> np.ndarray:
        return np.clip(self.law.ppf(q), *self.ends)

    def cdf(self, v: Any) -> np.ndarray:
        return np.where(v >= self.ends[1], 1, np.where(v < self.ends[0], 0, self.law.cdf(v)))

    def tail_mean(self, q: np.ndarray, upper: bool) -> np.ndarray:
        """The quantile, and the mean excess over it as an integral of the distribution function."""
        end = self.ends[1] if upper else self.ends[0]
        end = np.clip(end, *self.law.support())
        chance_beyond = self.law.sf if upper else self.law.cdf
        levels = self.quantile(q)
        excess = [integrate.quad(chance_beyond, level, end, epsabs=1e-13, limit=200)[0] for level in np.ravel(levels)]
        return levels + np.reshape(excess, np.shape(q)) / (1 - q if upper else q)


def square_root_law(x0: float, kappa: float, theta: float, sigma: float, T: float) -> Any:
    scale = sigma**2 * -np.expm1(-kappa * T) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * T) / scale, scale=scale)


LAWS = {
    "normal": KnownLaw(_WIENER, lambda x: x, stats.norm()),
    "log-normal": KnownLaw(vr.models.GBM(1, 0.5, 1, 1), lambda x: x, stats.lognorm(1)),
    "a call, with its atom": KnownLaw(
        vr.models.GBM(100, 0.02, 0.2, 1), lambda x: np.maximum(x - 90, 0), stats.lognorm(0.2, -90, 100), (0, np.inf)
    ),
    "chi-squared, with a pole": KnownLaw(_WIENER, np.square, stats.chi2(1)),
    "chi-squared in 5 dimensions": KnownLaw(vr.SDE(0, 1, np.zeros(5), 1), lambda x: x @ x, stats.chi2(5)),
    "Student's t with 3 degrees": KnownLaw(
        vr.SDE(0, 1, np.zeros(4), 1), lambda x: x[0] / np.sqrt(x[1:] @ x[1:] / 3), stats.t(3)
    ),
    "uniform, far from zero": KnownLaw(_WIENER, lambda x: 1e6 + special.ndtr(x), stats.uniform(1e6, 1)),
    "a running maximum": KnownLaw(_WIENER, vr.Extremes(lambda x, low, high: high), stats.halfnorm()),
    "a passage time": KnownLaw(
        vr.SDE(1, 1, 0.0, 4), vr.Barrier(0, lambda t, x: 1 - x), stats.invgauss(1), (0, 4), running=1
    ),
    "a reflected motion": KnownLaw(vr.SDE(0, 1, 0.5, 1, reflect=(0, None)), lambda x: x, stats.foldnorm(0.5)),
    "a square root that reaches zero": KnownLaw(
        vr.models.CIR(0.04, 1.5, 0.04, 0.5, 1), lambda x: x, square_root_law(0.04, 1.5, 0.04, 0.5, 1)
    ),
    "a step that is not exact": KnownLaw(
        vr.SDE(lambda t, x: x / 2, lambda t, x: np.sqrt(1 + x * x), 0.0, 1), np.arcsinh, stats.norm()
    ),
}


def coverage(known: KnownLaw, seeds: range, **options: Any) -> dict[str, np.ndarray]:
    """For each kind of figure: flags for the 95% intervals that hold the truth. Figures on an atom are left out."""
    levels = known.quantile(CHANCES)
    is_free = (levels > known.ends[0]) & (levels < known.ends[1])
    q, levels = CHANCES[is_free], levels[is_free]
    truths = levels, known.cdf(levels), known.tail_mean(q, upper=True), known.tail_mean(q, upper=False)
    flags = []
    for seed in seeds:
        law = known.solve(seed=seed, **options)
        figures = law.quantile(q), law.cdf(levels), law.tail_mean(q), law.tail_mean(q, upper=False)
        intervals = (figure.interval() for figure in figures)
        flags.append([(low <= truth) & (truth <= high) for (low, high), truth in zip(intervals, truths, strict=True)])
    return dict(zip(("quantile", "cdf", "upper tail", "lower tail"), np.swapaxes(flags, 0, 1), strict=True))
