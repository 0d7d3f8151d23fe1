"""The quadratic-exponential (QE) step for dv = (inflow − kappa·v) dt + size·√v dW, with its martingale correction.

From Andersen, "Efficient simulation of the Heston stochastic volatility model". The next v has the true mean m, and
the true variance psi·m². With z the draw of W, it is m times

    (√q + √(1 − q)·z)², where q = √(1 − psi/2),                    if psi is small;
    an exponential of mean s with the chance 1/s, and otherwise 0,  if it is large, where s = (psi + 1)/2.

The formulas are arranged for few divisions. ``square_root_entries.py`` finds the entries that they suit.
"""

import math
from typing import NamedTuple

from gpu_vr._floats import TINY
from gpu_vr._schemes.linear import SERIES_BELOW, integrated_decay
from gpu_vr._tracing.decisions import is_below
from gpu_vr._tracing.graph import Node, apply, exp, log, maximum, select, sqrt, whole_power
from gpu_vr._tracing.variables import is_constant

_CRITICAL_PSI = 1.5  # Andersen's switch between the two laws
_SKEWED = 0.1  # inflow / size². Below about this, v is mostly near zero and far from Gaussian.


class LogMove(NamedTuple):
    """Given the next v, an asset's noise moves its logarithm by ``known``, plus a normal of mean −``variance``/2."""

    known: Node
    variance: Node
    least_variance: Node  # what it would truly be if v began and ended the step at zero


class QeLaw:
    """A draw that is not negative, and whose variance is ``psi`` times its squared mean. It rises with the normal z."""

    def __init__(self, psi: Node, z: Node, is_always_quadratic: bool = False) -> None:
        self.psi = psi
        self.is_always_quadratic = is_always_quadratic
        self.q = sqrt(maximum(1 - 0.5 * psi, TINY))
        self.one_less_q = 0.5 * psi / (1 + self.q)
        self.s = 0.5 * (psi + 1)
        quadratic = self.q + z * (2 * sqrt(self.q * self.one_less_q) + self.one_less_q * z)
        exponential = -self.s * log(0.5 * self.s * apply("erfc", z * math.sqrt(0.5)))
        self.over_mean = maximum(self.either(quadratic, exponential), 0)

    def either(self, quadratic: Node, exponential: Node) -> Node:
        return quadratic if self.is_always_quadratic else select(self.psi, _CRITICAL_PSI, quadratic, exponential)


class QeStep:
    """One step from v. With ``prunes``, the exponential law is left out if the model's numbers rule it out.

    That saves time on every path, but other numbers may then compile anew.
    """

    def __init__(self, v: Node, inflow: Node, kappa: Node, size: Node, z: Node, dt: Node, prunes: bool) -> None:
        self.inflow = inflow
        self.kappa = kappa
        self.size = size
        # At v = 0, psi has its largest value: size² / (2·inflow).
        may_prune = prunes and is_constant(size) and is_constant(inflow)
        is_always_quadratic = may_prune and is_below(size * size, 2 * _CRITICAL_PSI * inflow)

        v = maximum(v, 0)
        decayed = v * exp(-(kappa * dt))
        length = integrated_decay(kappa, dt)
        self.mean = decayed + inflow * length  # without any inflow, a v of zero stays exactly there
        inverse_mean = 1 / maximum(self.mean, TINY)
        psi = size * size * length * (decayed + 0.5 * inflow * length) * inverse_mean * inverse_mean

        self.law = QeLaw(psi, z, is_always_quadratic)
        self.next_v = self.mean * self.law.over_mean

        # The integral of v, given both ends, is taken as for a Gaussian process. Its correction to the trapezoidal rule
        # fades out where v is mostly near zero, since that rule is the better one there.
        decay = kappa * dt
        closed_form = (1 - 2 * apply("tanh", 0.5 * decay) / decay) / decay
        correction = select(apply("abs", decay), SERIES_BELOW, decay * (1 / 12), closed_form)
        correction = correction * (1 - 1 / (1 + whole_power(inflow / (_SKEWED * size * size), 4)))
        self.unexplained = decay * correction  # the share of ∫√v dW's variance that the two ends leave open
        self.end_weight = 0.5 * dt * (1 - self.unexplained)
        self.integral = maximum(self.end_weight * (v + self.next_v) + inflow * dt * dt * correction, TINY)
        self.least_integral = inflow * dt * dt * (1 / 6)  # the mean for a squared Bessel bridge from 0 to 0

    def _log_moment(self, weight: Node) -> Node:
        """log E exp(weight · the next v). The two laws share one division and one logarithm."""
        law = self.law
        first_order = weight * self.mean
        pole = first_order * law.either(2 * law.one_less_q, law.s)  # the moment is infinite where this reaches 1
        ratio = first_order / (1 - pole)
        logarithm = apply("log1p", law.either(-pole, ratio))
        return law.either(law.q * ratio - 0.5 * logarithm, logarithm)

    def log_move(self, along: Node, across: Node) -> LogMove:
        """∫√v dB − ½·∫v d⟨B⟩, whose exponential has mean 1.

        B is ``along``·W, plus an independent Brownian motion whose variance rate is ``across``.
        """
        explained = along * along * (1 - self.unexplained)
        weight = along / self.size * (1 + self.kappa * self.end_weight) - 0.5 * explained * self.end_weight
        return LogMove(
            known=weight * self.next_v - self._log_moment(weight),
            variance=(across + along * along * self.unexplained) * self.integral,
            least_variance=across * self.least_integral,
        )
