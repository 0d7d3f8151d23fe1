"""The step of Andersen, "Efficient simulation of the Heston stochastic volatility model": QE, with its martingale
correction."""

import math

from gpu_vr._tracing.graph import Node, apply, dot, exp, log, maximum, pick, sqrt

_SWITCH = 1.5  # of the variance over the squared mean: below it the quadratic law, and above it the exponential
_TINY = 1e-30


def decayed_length(rate: Node, dt: Node) -> Node:
    """The integral of exp(−rate·t) over a step, also where the rate is zero."""
    return pick(apply("abs", rate * dt), 1e-12, dt, -apply("expm1", -(rate * dt)) / rate)


class SquareRoot:
    """dv = (inflow − kappa·v) dt + √v·loadings·dW. The next v matches the true one's mean and variance."""

    def __init__(self, v: Node, inflow: Node, kappa: Node, loadings: list[Node], xi: list[Node], dt: Node) -> None:
        self.v, self.kappa, self.xi, self.dt = maximum(v, 0), kappa, xi, dt
        self.size = sqrt(dot(loadings, loadings))
        self.direction = [loading * (1 / self.size) for loading in loadings]
        self.z = z = dot(self.direction, xi)

        kept, length = self.v * exp(-(kappa * dt)), decayed_length(kappa, dt)
        mean = maximum(kept + inflow * length, _TINY)
        self.psi = psi = self.size * self.size * length * (kept + 0.5 * inflow * length) / mean / mean + _TINY

        # Either a·(b + z)², or else zero with the chance 1 − `rest` and an exponential of mean `scale` with the rest.
        ratio = maximum(2 / psi, 1)
        self.b_squared = ratio - 1 + sqrt(ratio) * sqrt(ratio - 1)
        self.a, shifted = mean / (1 + self.b_squared), sqrt(self.b_squared) + z
        self.rest = 2 / (psi + 1)
        self.scale, above = mean / self.rest, 0.5 * apply("erfc", z * math.sqrt(0.5))
        self.following = pick(psi, _SWITCH, self.a * shifted * shifted, self.scale * maximum(log(self.rest / above), 0))
        self.integral = 0.5 * dt * (self.v + self.following)

    def _log_mean_of_exp(self, weight: Node) -> Node:
        """log E exp(weight · the next v)."""
        doubled = 2 * weight * self.a
        quadratic = weight * self.a * self.b_squared / (1 - doubled) - 0.5 * apply("log1p", -doubled)
        exponential = apply("log1p", self.rest * weight * self.scale / (1 - weight * self.scale))
        return pick(self.psi, _SWITCH, quadratic, exponential)

    def log_martingale(self, loadings: list[Node]) -> Node:
        """The step of ∫√v·loadings·dW − ½|loadings|²∫v dt, such that its exponential has mean 1."""
        along, squares = dot(loadings, self.direction), dot(loadings, loadings)
        across = maximum(squares - along * along, 0)
        weight = along / self.size + 0.5 * self.dt * (along * self.kappa / self.size - 0.5 * along * along)
        own_noise = sqrt(self.integral) * (dot(loadings, self.xi) - along * self.z) - 0.5 * across * self.integral
        return weight * self.following - self._log_mean_of_exp(weight) + own_noise
