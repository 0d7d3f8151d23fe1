"""Likelihood ratios, for what a path's own derivative cannot see.

As a parameter moves, a step's draws ξ are moved too, by ξ', and the path is weighted by the ratio of densities, whose
logarithm has the derivative div ξ' − ξ·ξ'. Any field ξ' that is continuous in ξ leaves the mean as it is. One that
holds each border still lets a path's derivative pass a jump, as in Fries and Joshi's partial proxy schemes. Here
the field fades within one step's noise of a border, so paths that stay away from all borders get no weight.

All of it is written as graphs whose value is zero and whose derivative is the change, so tangents and adjoints need
nothing more.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain
from gpu_vr._greeks.discontinuities import Border
from gpu_vr._greeks.system import System
from gpu_vr._schemes.automatic import Root
from gpu_vr._tracing.calculus import gradient, partial, tangent
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    dot,
    finite,
    maximum,
    select,
    sqrt,
    substitute,
    symbols,
    total,
)

_ON_THE_BORDER, _TINY = 1e-10, 1e-30  # the first is a squared distance, in the step's standard deviations
_DAMPING, _LAYER = 1.0, 3.0  # see `_damp`


class _Field(NamedTuple):
    gap: Node
    normal: list[Node]  # the gap's slopes in the draws
    ratio: Node  # nearness, over the normal's squared length
    nearness: Node  # one over the squared distance to the border


class Reweighting:
    def __init__(self, chain: Chain, borders: Sequence[Border], roots: Sequence[Root]) -> None:
        self.chain, self.xi = chain, chain.noise.xi
        self._true: dict[Node, Node] = {}  # what each stand-in is, once the derivative has been taken
        self.shifts, self.log_weight = [ZERO] * len(self.xi), ZERO
        self._hold(borders)
        for root in roots:
            self._damp(root)
        if chain.step.arrivals:
            self._weigh_jumps()

    def _still(self, node: Node) -> Node:
        """Its value, with no derivative."""
        if node is ZERO:
            return ZERO
        (symbol,) = symbols(1)
        self._true[symbol] = self.settled([node])[0]
        return symbol

    def _change(self, node: Node) -> Node:
        """Zero, with its derivative."""
        if node.value is not None:
            return ZERO
        change = node - apply("frozen", node)
        self._true[change] = ZERO
        return change

    def _shift(self, direction: Sequence[Node], by: Node) -> None:
        self.shifts = [so_far - part * by for so_far, part in zip(self.shifts, direction, strict=True)]

    def _is_on(self, border: Border) -> Node:
        return self.chain.grid.per_step(border.active[:-1] * 1.0) * border.gate

    def _field(self, border: Border) -> _Field:
        """The field does not depend on the gap's scale, so that is set to one step's noise."""
        slopes = gradient(border.gap, self.xi)
        scale = self._still(finite(self._is_on(border) / sqrt(dot(slopes, slopes))))
        gap, normal = border.gap * scale, [slope * scale for slope in slopes]
        squares = dot(normal, normal)
        ratio = finite(1 / (gap * gap + _ON_THE_BORDER * squares + _TINY))
        return _Field(gap, normal, select(0, scale, ratio, 0), finite(squares * ratio))

    def _closeness(self, borders: Sequence[Border]) -> Node:
        """1 on each true border, and small far from all. Unlike their nearness, it is continuous across walls."""
        slopes = [slope for border in borders for slope in gradient(border.gap, self.xi)]
        (noise,) = substitute([dot(slopes, slopes) * (1 / len(borders))], self.xi, [ZERO] * len(self.xi))
        each = (self._is_on(b) * finite(noise / (noise + b.gap * b.gap)) for b in borders if not b.is_wall)
        return 1 - math.prod((1 - close for close in each), start=ONE)

    def _hold(self, borders: Sequence[Border]) -> None:
        """Each border pulls along its normal, by its share of the inverse squared distances to all of them.

        So the others' pulls, which jump at a wall, vanish there.
        """
        fields = list(map(self._field, borders))
        share = 1 / (1 + total(field.nearness for field in fields))
        closeness = self._closeness(borders) if any(border.is_wall for border in borders) else ONE
        for border, field in zip(borders, fields, strict=True):
            pull, normal = (
                field.ratio * share * (closeness if border.is_wall else ONE),
                list(map(self._still, field.normal)),
            )
            bend = total(partial([part], draw)[0] for part, draw in zip(field.normal, self.xi, strict=True))
            weight = finite((dot(normal, self.xi) - bend) * pull - tangent([pull], self.xi, normal)[0])
            moved, pull = self._change(field.gap), self._still(pull)
            self._shift(normal, pull * moved)
            self.log_weight += self._still(weight) * moved - pull * self._change(dot(normal, field.normal))

    def _damp(self, root: Root) -> None:
        """A tangent of v grows at the rate size²/v, and far from Feller's condition its variance has no bound.

        So the draws take it back at a multiple of that rate, except within a few steps' noise of zero.
        """
        a_step = root.size * root.size * self.chain.grid.dt
        level = maximum(root.v, 0) + _LAYER * a_step
        pull = self._still(_DAMPING * sqrt(a_step / level) / level) * self._change(root.v)
        direction = [self._still(part) for part in root.direction] + [ZERO] * (len(self.xi) - len(root.direction))
        self._shift(direction, pull)
        self.log_weight += dot(direction, self.xi) * pull

    def _weigh_jumps(self) -> None:
        """Poisson's law for the step's count."""
        chain, jumps = self.chain, self.chain.problem.model.jumps
        assert jumps
        (rate,) = substitute([jumps.rate], [TIME], [TIME + 0.5 * chain.grid.dt]) if chain.step.hold else [jumps.rate]
        count = total(each.happens for each in chain.step.arrivals)
        self.log_weight += self._still(finite(count / rate) - chain.grid.dt) * self._change(rate)

    def _baselines(self, payoff: list[Node]) -> list[Node]:
        """The weight has mean zero, so any guess of the value may be taken off. The payoff at x is often a good one."""
        terms = self.chain.problem.terms
        adds_up = any(partial([new], a)[0] is ONE for new, a in zip(terms.update, terms.memory, strict=False))
        if self.log_weight is ZERO or adds_up or terms.inside or terms.has_extremes:
            return [ZERO] * len(payoff)
        return [self._still(finite(value)) for value in payoff]

    def applied(self, system: System) -> System:
        draws = [draw + shift for draw, shift in zip(self.xi, self.shifts, strict=True)]
        step, size = substitute(system.step, self.xi, draws), len(system.following)
        pairs = zip(step[size + 1 :], system.reward, self._baselines(system.payoff), strict=True)
        reward = [moved + (plain - baseline) * self.log_weight for moved, plain, baseline in pairs]
        return system._replace(following=step[:size], log_factor=step[size] + self.log_weight, reward=reward)

    @property
    def changes(self) -> list[Node]:
        return [node for node in self._true if node.args]

    def settled(self, roots: Sequence[Node]) -> list[Node]:
        """Derivatives of what ``applied`` gave, as plain graphs."""
        return substitute(roots, self._true, self._true.values()) if self._true else list(roots)
