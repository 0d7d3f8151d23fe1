"""Likelihood ratios, for what a path's own derivative cannot see.

As a parameter moves, a step's draws ξ are shifted too, by ξ', and the path is weighted by the ratio of the densities,
whose logarithm has the derivative div ξ' − ξ·ξ'. Any field ξ' that is continuous in ξ leaves the mean as it is. One
that holds each discontinuity in its place lets a path's derivative pass a jump, as in Fries and Joshi's partial proxy
schemes. Here the field fades within one step's noise of a discontinuity, so paths that stay away from all get no
weight.

All of it is written as graphs whose value is zero and whose derivative is the change, so forward mode and the adjoint
need only differentiate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain
from gpu_vr._floats import TINY
from gpu_vr._greeks.discontinuities import Discontinuity
from gpu_vr._greeks.system import System
from gpu_vr._model.jumps import JumpLaw
from gpu_vr._schemes.edges import Edge
from gpu_vr._schemes.square_root_entries import Variance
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
    parameter,
    select,
    sqrt,
    substitute,
    symbols,
    total,
)

_NEAREST = 1e-10  # the least squared distance to a discontinuity, in the step's standard deviations
_UNDAMPED_LAYER = 3.0  # times one step's variance: within this of zero, a square root's tangent is left alone
_EDGE_DAMPING = 2.0  # the c of `_damp_near`


class _Distance(NamedTuple):
    """To one discontinuity, in the space of the step's draws."""

    gap: Node  # scaled to one step's noise
    normal: list[Node]  # its slopes in the draws
    inverse_square: Node  # of the gap
    nearness: Node  # the inverse square of the distance


class LikelihoodRatio:
    """For a chain's step: it holds the ``held`` discontinuities, and weighs jumps.

    It also damps the tangents of the ``damped`` variances, and those of paths near the absorbing ``edges``.
    """

    def __init__(
        self,
        chain: Chain,
        held: Sequence[Discontinuity] = (),
        damped: Sequence[Variance] = (),
        edges: Sequence[tuple[int, Edge]] = (),
    ) -> None:
        self.chain = chain
        self.xi = chain.noise.xi
        self.shifts = [ZERO] * len(self.xi)
        self.log_weight = ZERO
        self._values: dict[Node, Node] = {}  # of the stand-ins, for after the derivative has been taken
        self._hold(held)
        for variance in damped:
            self._damp(variance)
        for i, edge in edges:
            self._damp_near(i, edge)
        if chain.problem.model.jumps:
            self._weigh_jumps(chain.problem.model.jumps)

    def applied(self, system: System) -> System:
        """The system with its draws shifted, and its payments weighted. Only its derivatives differ."""
        size = len(system.x)
        step = substitute(
            system.step, self.xi, [draw + shift for draw, shift in zip(self.xi, self.shifts, strict=True)]
        )
        baselines = self._baselines(system.payoff)
        reward = [
            shifted + (plain - baseline) * self.log_weight
            for shifted, plain, baseline in zip(step[size + 1 :], system.reward, baselines, strict=True)
        ]
        return system._replace(next_x=step[:size], log_factor=step[size] + self.log_weight, reward=reward)

    def evaluated(self, roots: Sequence[Node]) -> list[Node]:
        """Derivatives of what ``applied`` gave, with the stand-ins replaced by their values."""
        return substitute(roots, self._values, self._values.values()) if self._values else list(roots)

    @property
    def changes(self) -> list[Node]:
        """The stand-ins whose value is zero."""
        return [node for node in self._values if node.args]

    def _constant(self, node: Node) -> Node:
        """A stand-in that has the node's value, and no derivative."""
        if node is ZERO:
            return ZERO
        (symbol,) = symbols(1)
        (self._values[symbol],) = self.evaluated([node])
        return symbol

    def _change(self, node: Node) -> Node:
        """A stand-in that has the value zero, and the node's derivative."""
        if node.value is not None:
            return ZERO
        change = node - apply("frozen", node)
        self._values[change] = ZERO
        return change

    def _shift_back(self, direction: Sequence[Node], length: Node) -> None:
        self.shifts = [so_far - part * length for so_far, part in zip(self.shifts, direction, strict=True)]

    def _is_on(self, discontinuity: Discontinuity) -> Node:
        return self.chain.grid.per_step(discontinuity.active[:-1]) * discontinuity.gate

    def _distance(self, discontinuity: Discontinuity) -> _Distance:
        slopes = gradient(discontinuity.gap, self.xi)
        scale = self._constant(finite(self._is_on(discontinuity) / sqrt(dot(slopes, slopes))))
        gap = discontinuity.gap * scale
        normal = [slope * scale for slope in slopes]
        squared_length = dot(normal, normal)
        inverse_square = finite(1 / (gap * gap + _NEAREST * squared_length + TINY))
        return _Distance(gap, normal, select(0, scale, inverse_square, 0), finite(squared_length * inverse_square))

    def _closeness(self, held: Sequence[Discontinuity]) -> Node:
        """1 on each outer discontinuity, and small far from all. Unlike nearness, it is continuous at inner kinks."""
        slopes = [slope for each in held for slope in gradient(each.gap, self.xi)]
        (noise,) = substitute([dot(slopes, slopes) * (1 / len(held))], self.xi, [ZERO] * len(self.xi))
        to_each = [
            self._is_on(each) * finite(noise / (noise + each.gap * each.gap)) for each in held if not each.is_inner
        ]
        return 1 - math.prod((1 - closeness for closeness in to_each), start=ONE)

    def _hold(self, held: Sequence[Discontinuity]) -> None:
        """Each shifts the draws along its normal, by its share of the inverse squared distances to all of them.

        So the others' shifts vanish on it. That also keeps the field continuous at an inner kink, where they jump.
        """
        distances = [self._distance(each) for each in held]
        share = 1 / (1 + total(distance.nearness for distance in distances))
        closeness = self._closeness(held) if any(each.is_inner for each in held) else ONE
        for each, distance in zip(held, distances, strict=True):
            strength = distance.inverse_square * share
            if each.is_inner:  # it matters only near the discontinuity whose gap it bends
                strength = strength * closeness
            normal = [self._constant(part) for part in distance.normal]
            divergence = total(partial([part], draw)[0] for part, draw in zip(distance.normal, self.xi, strict=True))
            (strength_along_normal,) = tangent([strength], self.xi, normal)
            weight = finite((dot(normal, self.xi) - divergence) * strength - strength_along_normal)

            # ξ' = −normal · strength · gap', where gap' is the gap's derivative in the parameter.
            gap_change = self._change(distance.gap)
            strength = self._constant(strength)
            self._shift_back(normal, strength * gap_change)
            normal_change = self._change(dot(normal, distance.normal))
            self.log_weight += self._constant(weight) * gap_change - strength * normal_change

    def _damp(self, variance: Variance) -> None:
        """A tangent of v grows at the rate size²/v, and far from Feller's condition its variance has no bound.

        So the draws take it back at that rate, except within a few steps' noise of zero.
        """
        size = variance.step.size
        step_variance = size * size * self.chain.grid.dt
        level = maximum(variance.v, 0) + _UNDAMPED_LAYER * step_variance
        self._take_back(variance.v, variance.direction, sqrt(step_variance / level) / level)

    def _damp_near(self, i: int, edge: Edge) -> None:
        """Paths that just escape the edge have huge tangents, and carry a part of the mean that a sample lacks.

        Let z be entry i's distance in the coordinate whose noise is 1. The draws take the tangent back at the rate
        c/z², which leaves it a fourth moment at any exponent if c > 3/2. That fades within a step's noise of the edge,
        and where the time left is too short to reach it. It fades only as a power, since a control variate cannot be
        fitted to a weight that is next to nothing on all its training paths.
        """
        model = self.chain.problem.model
        grid = self.chain.grid
        loadings = model.loadings(model.rows[i])
        size = sqrt(dot(loadings, loadings))
        distance = edge.side * (model.x[i] - edge.level)
        z = distance / (parameter(1 - edge.exponent) * size)
        within_reach = 1 / (1 + 0.5 * z * z / (grid.T - TIME))
        beyond_layer = z / (z * z + 0.5 * grid.dt)  # 1/z, but no step then takes back more than the whole tangent
        rate = _EDGE_DAMPING * beyond_layer * beyond_layer * within_reach
        per_unit = select(0, distance, finite(rate * sqrt(grid.dt) / size), 0)
        self._take_back(model.x[i] - edge.level, [finite(loading / size) for loading in loadings], per_unit)

    def _take_back(self, value: Node, direction: Sequence[Node], per_unit: Node) -> None:
        """Shift the draws against the direction, by so much for each unit of the value's derivative."""
        length = self._constant(per_unit) * self._change(value)
        direction = [self._constant(part) for part in direction]
        direction += [ZERO] * (len(self.xi) - len(direction))
        self._shift_back(direction, length)
        self.log_weight += dot(direction, self.xi) * length

    def _weigh_jumps(self, jumps: JumpLaw) -> None:
        """The score of Poisson's law for the step's count: (count / rate − dt) times the rate's derivative."""
        step = self.chain.step
        dt = self.chain.grid.dt
        rate = jumps.rate
        if step.jump_span:  # such steps read the rate at their middle
            (rate,) = substitute([rate], [TIME], [TIME + 0.5 * dt])
        count = total(each.happens for each in step.arrivals)
        self.log_weight += self._constant(finite(count / rate) - dt) * self._change(rate)

    def _baselines(self, payoff: list[Node]) -> list[Node]:
        """The weight has mean zero, so any guess of the value may be taken off. The payoff at x is often a good one."""
        terms = self.chain.problem.terms
        is_poor_guess = any(terms.memory.is_sum) or terms.is_watched_continuously
        if self.log_weight is ZERO or is_poor_guess:
            return [ZERO] * len(payoff)
        return [self._constant(finite(value)) for value in payoff]
