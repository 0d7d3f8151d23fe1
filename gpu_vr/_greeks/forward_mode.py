"""Derivatives by forward mode: the state gains a tangent for each entry that depends on a variable.

With L the derivative of the discount factor's logarithm, a payment g has the derivative g' + L·g. That is again the
value of a ``System``, so a second derivative is the first one differentiated again.
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain, Derivatives, Tangent
from gpu_vr._greeks.likelihood_ratio import LikelihoodRatio
from gpu_vr._greeks.system import Dependence, System
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import ZERO, Node, entry, evaluate, tainted
from gpu_vr._tracing.variables import Derivative


class Quantity(NamedTuple):
    """The price, or one derivative of it."""

    system: System
    tangent: Tangent | None = None  # that of its first differentiation


class TangentState:
    """The entries of a chain, followed by those that its derivatives add."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.price = Quantity(System.of(chain))
        self.start = list(self.price.system.start)
        self.next_x = list(chain.next_x)

    def new_entry(self, start: Node) -> Node:
        """The caller then puts its step in ``next_x``."""
        self.start.append(start)
        self.next_x.append(ZERO)
        return entry("x", len(self.start) - 1)

    def derivative(
        self, of: Quantity, by: Node, ratio: LikelihoodRatio, moving: Collection[Node] | None = None
    ) -> Quantity:
        """``moving`` are the entries that get a tangent: by default those that need one."""
        plain = of.system
        system = ratio.applied(plain)
        derive = Derivative(by)
        if moving is None:
            moving = set(Dependence(system, {by}).entries)
        tangents = {
            x: self.new_entry(start) for x, start in zip(system.x, derive(system.start), strict=True) if x in moving
        }

        size = len(system.x)
        slopes = ratio.evaluated(derive([*system.step, *system.payoff], list(tangents), list(tangents.values())))
        next_slopes = slopes[:size]
        log_factor_slope = slopes[size]
        reward_slopes = slopes[size + 1 : -len(plain.payoff)]
        payoff_slopes = slopes[-len(plain.payoff) :]
        for x, slope in zip(system.x, next_slopes, strict=True):
            if x in tangents:
                self.next_x[tangents[x].index] = slope

        weights = []
        log_discount_slope = ZERO
        if log_factor_slope is not ZERO:
            log_discount_slope = self.new_entry(ZERO)
            self.next_x[log_discount_slope.index] = log_discount_slope + log_factor_slope
            weights.append(log_discount_slope)

        def discounted(slopes: list[Node], values: list[Node]) -> list[Node]:
            return [slope + value * log_discount_slope for slope, value in zip(slopes, values, strict=True)]

        state = [*system.x, *tangents.values(), *weights]
        derived = System(
            x=state,
            start=[self.start[x.index] for x in state],
            next_x=[self.next_x[x.index] for x in state],
            log_factor=plain.log_factor,
            payoff=discounted(payoff_slopes, plain.payoff),
            reward=discounted(reward_slopes, plain.reward),
        )
        own = Tangent([tangents.get(x, ZERO) for x in system.x], weights, ratio.log_weight is not ZERO)
        return Quantity(derived, of.tangent or own)

    def as_chain(
        self, quantities: Sequence[Quantity], share_a_basis: bool, on_grid: Callable[[TimeGrid], Chain]
    ) -> Chain:
        """Its outputs are the quantities for the payoff's first entry, then those for its second, and so on."""
        base = self.chain
        payoff = [each.system.payoff[n] for n in range(base.outputs) for each in quantities]
        reward = [each.system.reward[n] for n in range(base.outputs) for each in quantities]
        # A value that fails can have a finite slope, which must not hide the failure.
        payoff[0] = tainted(payoff[0], base.payoff)
        if quantities[0] is not self.price:
            reward[0] = tainted(reward[0], base.reward)
        return dataclasses.replace(
            base,
            start=evaluate(self.start, []),
            next_x=list(self.next_x),
            payoff=payoff,
            reward=reward,
            shape=(len(payoff),),
            derivatives=Derivatives(
                base, [each.tangent for each in quantities], share_a_basis, on_grid, list(self.start)
            ),
        )
