"""Derivatives by tangents: each is the value of a system with a longer state, which can be differentiated again."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain, Tangent
from gpu_vr._greeks.likelihood_ratio import Reweighting
from gpu_vr._greeks.system import Motion, System
from gpu_vr._tracing.graph import ZERO, Node, entry, evaluate, tainted
from gpu_vr._tracing.variables import Derivative


class Quantity(NamedTuple):
    """The value, or one derivative of it."""

    system: System
    stages: tuple[Tangent, ...] = ()  # one for each time that it has been differentiated


class State:
    """The entries of a chain and of all its derivatives."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.value = chain, Quantity(System.of(chain))
        self.start, self.following = list(self.value.system.start), list(chain.following)

    def _new_entry(self, start: Node) -> Node:
        self.start.append(start)
        self.following.append(ZERO)
        return entry("x", len(self.start) - 1)

    def derivative(self, of: Quantity, by: Node, reweighting: Reweighting) -> Quantity:
        """With L the derivative of the discount factor's logarithm, a payment g becomes g' + L·g."""
        plain, system, derive = of.system, reweighting.applied(of.system), Derivative(by)
        moving = set(Motion(system, {by}).entries)
        starts = dict(zip(system.x, derive(system.start), strict=True))
        tangents = {x: self._new_entry(starts[x]) for x in system.x if x in moving}
        roots = [*system.step, *system.payoff]
        slopes = iter(reweighting.settled(derive(roots, list(tangents), list(tangents.values()))))
        for x, slope in zip(system.x, slopes, strict=False):
            if x in tangents:
                self.following[tangents[x].index] = slope
        log_discount = ZERO
        if (log_change := next(slopes)) is not ZERO:
            log_discount = self._new_entry(ZERO)
            self.following[-1] = log_discount + log_change
        reward = [next(slopes) + value * log_discount for value in plain.reward]
        payoff = [next(slopes) + value * log_discount for value in plain.payoff]

        weights = [] if log_discount is ZERO else [log_discount]
        state = [*system.x, *tangents.values(), *weights]
        start, following = ([nodes[each.index] for each in state] for nodes in (self.start, self.following))
        direction = [tangents.get(entry("x", n), ZERO) for n in range(system.x[-1].index + 1)]
        derived = System(state, start, following, plain.log_factor, payoff, reward)
        return Quantity(derived, (*of.stages, Tangent(direction, weights)))

    def as_chain(self, quantities: Sequence[Quantity]) -> Chain:
        """Its outputs are the quantities for the payoff's first entry, then those for its second, and so on."""
        payoff, reward = (
            list(itertools.chain(*zip(*(getattr(each.system, part) for each in quantities), strict=True)))
            for part in ("payoff", "reward")
        )
        payoff[0] = tainted(payoff[0], self.chain.payoff)  # a value that fails can have a finite slope
        return dataclasses.replace(
            self.chain,
            start=evaluate(self.start, []),
            following=list(self.following),
            payoff=payoff,
            running=[ZERO] * len(payoff),
            cash=reward,
            shape=(len(payoff),),
            tangents=[stage for each in quantities for stage in each.stages],
            stages=[each.stages for each in quantities],
            plain_chain=self.chain,
        )
