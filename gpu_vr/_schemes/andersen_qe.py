"""The step of Andersen, "Efficient simulation of the Heston stochastic volatility model": QE, with its martingale
correction. The formulas are arranged for few divisions."""

import math
from typing import NamedTuple

from gpu_vr._schemes.linear import decayed_length
from gpu_vr._tracing.graph import Node, apply, exp, log, maximum, select, sqrt, whole_power

_SWITCH = 1.5  # of the variance over the squared mean: below it the quadratic law, and above it the exponential
_TINY = 1e-30
_SKEWED = 0.1  # the inflow over size², below which v is far from Gaussian
_SHORT = 0.02  # kappa·dt, below which a series keeps more digits


class Exponent(NamedTuple):
    """Given the next v, an asset's noise moves its logarithm by ``known`` and a normal of mean −``variance``/2."""

    known: Node
    variance: Node
    least_variance: Node  # what it would truly be if v began and ended the step at zero


class SquareRoot:
    """dv = (inflow − kappa·v) dt + √v·size·dW, where W's draw is z. The next v has the true mean and variance."""

    def __init__(self, v: Node, inflow: Node, kappa: Node, size: Node, z: Node, dt: Node, prunes: bool) -> None:
        """``prunes`` drops the exponential law if the numbers rule it out. Other numbers may then compile anew."""
        widest = None if size.value is None or not inflow.value else size.value**2 / (2 * inflow.value)  # psi at v = 0
        self.is_quadratic = prunes and widest is not None and widest < _SWITCH
        self.kappa, self.size, self.z, v = kappa, size, z, maximum(v, 0)
        kept, length = v * exp(-(kappa * dt)), decayed_length(kappa, dt)
        self.mean = mean = maximum(kept + inflow * length, _TINY)
        inverse = 1 / mean
        self.psi = psi = size * size * length * (kept + 0.5 * inflow * length) * inverse * inverse

        # Over its mean, the next v is (√q + √(1 − q)·z)², or else an exponential of mean `scale` with a chance of one
        # over that, and otherwise zero.
        self.q = q = sqrt(maximum(1 - 0.5 * psi, _TINY))
        self.rest, self.scale = 0.5 * psi / (1 + q), 0.5 * (psi + 1)
        quadratic = q + z * (2 * sqrt(q * self.rest) + self.rest * z)
        exponential = -self.scale * log(0.5 * self.scale * apply("erfc", z * math.sqrt(0.5)))
        self.following = mean * maximum(self._by_law(quadratic, exponential), 0)

        # The integral of v, given both ends, is taken as for a Gaussian process. It tends to the trapezoidal rule,
        # which is also the better one where v is mostly near zero.
        rate = kappa * dt
        over_rate = select(
            apply("abs", rate), _SHORT, rate * (1 / 12), (1 - 2 * apply("tanh", 0.5 * rate) / rate) / rate
        )
        over_rate = over_rate * (1 - 1 / (1 + whole_power(inflow / (_SKEWED * size * size), 4)))
        self.unexplained = rate * over_rate  # the share of ∫√v dW's variance that the ends leave open
        self.end_weight = 0.5 * dt * (1 - self.unexplained)
        self.integral = maximum(self.end_weight * (v + self.following) + inflow * dt * dt * over_rate, _TINY)
        self.least_integral = inflow * dt * dt * (1 / 6)  # the mean for a squared Bessel bridge

    def _by_law(self, quadratic: Node, exponential: Node) -> Node:
        return quadratic if self.is_quadratic else select(self.psi, _SWITCH, quadratic, exponential)

    def _log_mean_of_exp(self, weight: Node) -> Node:
        """log E exp(weight · the next v)."""
        linear = weight * self.mean
        lost = linear * self._by_law(2 * self.rest, self.scale)
        ratio = linear / (1 - lost)
        logarithm = apply("log1p", self._by_law(-lost, ratio))
        return self._by_law(self.q * ratio - 0.5 * logarithm, logarithm)

    def exponent(self, along: Node, across: Node) -> Exponent:
        """Of ∫√v dB − ½⟨B⟩∫v dt, whose exponential has mean 1. B is ``along``·W plus a variance of ``across``."""
        explained = along * along * (1 - self.unexplained)
        weight = along / self.size * (1 + self.kappa * self.end_weight) - 0.5 * explained * self.end_weight
        known = weight * self.following - self._log_mean_of_exp(weight)
        return Exponent(
            known, (across + along * along * self.unexplained) * self.integral, across * self.least_integral
        )
