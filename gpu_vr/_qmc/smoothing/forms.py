"""The smooth functions of one normal draw z that can be integrated over an interval, and whose roots can be found.

A ``Line`` and an ``Exponential`` are exact. Any other function is a ``Curve``: the polynomial through its values at
Gauss–Hermite nodes. What does not depend on z is a plain ``Node``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_vr._floats import TINY
from gpu_vr._qmc.smoothing.intervals import HIGHEST, LOWEST, Flag, Interval, clipped
from gpu_vr._tracing.graph import ZERO, Node, apply, dot, exp, finite, literal, log, maximum, minimum, select

# They reach 4.1 standard deviations. The polynomial through them misses exp(b·z) by about b⁸ / 200.
_NODES = np.polynomial.hermite_e.hermegauss(8)[0]
NODES = [literal(node) for node in _NODES]
_TO_COEFFICIENTS = [[literal(weight) for weight in row] for row in np.linalg.inv(np.vander(_NODES, increasing=True))]
# From the secant between two nodes, these reach rounding. What they left would lie on too few paths to be seen.
_NEWTON_STEPS = 4
_LONGEST_NEWTON_STEP = 0.5  # half the gap between nodes


def horner(coefficients: Sequence[Node], z: Node) -> Node:
    result = ZERO
    for coefficient in reversed(coefficients):
        result = result * z + coefficient
    return result


def _beyond_root(numerator: Node, rate: Node, factor: Node | None = None) -> Flag:
    """Where factor·(rate·z − numerator) is positive. A rate of zero counts as the least positive one."""
    rate = select(0, apply("abs", rate), rate, TINY)
    is_rising = apply("le", 0, rate)
    if factor is not None:
        is_rising = select(factor, 0, 1 - is_rising, is_rising)
    return Flag(Interval(LOWEST, clipped(numerator * (1 / rate))), is_inverted=is_rising)


@dataclass(frozen=True, eq=False)
class Line:
    intercept: Node
    slope: Node

    @property
    def parts(self) -> tuple[Node, ...]:
        return self.intercept, self.slope

    @cached_property
    def samples(self) -> list[Node]:
        return [self.at(node) for node in NODES]

    def at(self, z: Node) -> Node:
        return self.intercept + self.slope * z

    def integral(self, interval: Interval) -> Node:
        return dot(self.parts, interval.moments(2))

    def is_positive(self) -> Flag:
        return _beyond_root(-self.intercept, self.slope)


@dataclass(frozen=True, eq=False)
class Exponential:
    """scale·exp(rate·z) + offset."""

    scale: Node
    rate: Node
    offset: Node = ZERO

    @property
    def parts(self) -> tuple[Node, ...]:
        return self.scale, self.rate, self.offset

    @cached_property
    def samples(self) -> list[Node]:
        return [self.at(node) for node in NODES]

    def at(self, z: Node) -> Node:
        return self.scale * exp(self.rate * z) + self.offset

    def integral(self, interval: Interval) -> Node:
        growing = self.scale * exp(0.5 * self.rate * self.rate) * interval.chance(self.rate)
        return growing + self.offset * interval.chance()

    def is_positive(self) -> Flag:
        """If the two terms have one sign, the root is taken to be far away."""
        return _beyond_root(log(maximum(-self.offset / self.scale, TINY)), self.rate, self.scale)


@dataclass(frozen=True, eq=False)
class Curve:
    samples: Sequence[Node]  # at the nodes

    @property
    def parts(self) -> tuple[Node, ...]:
        return tuple(self.samples)

    @cached_property
    def _coefficients(self) -> list[Node]:
        return [dot(row, self.samples) for row in _TO_COEFFICIENTS]

    def at(self, z: Node) -> Node:
        return horner(self._coefficients, z)

    def integral(self, interval: Interval) -> Node:
        return dot(self._coefficients, interval.moments(len(NODES)))

    def _polished(self, guess: Node) -> Node:
        """By Newton's method, unless the guess is that there is no root."""
        slopes = [degree * coefficient for degree, coefficient in enumerate(self._coefficients)][1:]
        root = guess
        for _ in range(_NEWTON_STEPS):
            step = finite(self.at(root) / horner(slopes, root))
            root = root - minimum(maximum(step, -_LONGEST_NEWTON_STEP), _LONGEST_NEWTON_STEP)
        return select(guess, HIGHEST, root, HIGHEST)

    def is_positive(self) -> Flag:
        """Its sign is taken to differ from that at the lowest node between its first root and its last.

        There may be none, or only one. Roots between those two, and beyond the outer nodes, are passed over.
        """
        starts_positive = apply("lt", 0, self.samples[0])
        sign = 1 - 2 * starts_positive
        turned = [sign * sample for sample in self.samples]  # positive where the sign differs
        secant_roots = [
            left + (right - left) * (before / (before - after))
            for left, right, before, after in zip(NODES, NODES[1:], turned, turned[1:], strict=False)
        ]
        first = HIGHEST
        for root, after in zip(secant_roots[::-1], turned[::-1], strict=False):
            first = select(0, after, root, first)
        last = HIGHEST
        for root, before in zip([*secant_roots[1:], HIGHEST], turned[1:], strict=True):
            last = select(0, before, root, last)
        low = self._polished(first)
        return Flag(Interval(low, maximum(self._polished(last), low)), starts_positive, is_exact=False)


Smooth = Node | Line | Exponential | Curve


def samples_of(form: Smooth | Flag) -> Sequence[Node]:
    """Its values at the nodes."""
    if isinstance(form, Node):
        return [form] * len(NODES)
    return [form.at(node) for node in NODES] if isinstance(form, Flag) else form.samples


def as_kind(form: Smooth | Flag, kind: type) -> Smooth:
    """The same function as a ``Curve``, or a constant as any kind."""
    if isinstance(form, Flag) or (kind is Curve and not isinstance(form, Curve)):
        return Curve(samples_of(form))
    if isinstance(form, Node) and kind is not Node:
        return Line(form, ZERO) if kind is Line else Exponential(form, ZERO)
    return form


def with_parts(form: Line | Exponential | Curve, parts: Sequence[Node]) -> Line | Exponential | Curve:
    """Another of the same kind."""
    return Curve(parts) if isinstance(form, Curve) else type(form)(*parts)


def common_kind(first: Smooth | Flag, second: Smooth | Flag) -> type:
    """The simplest that can hold both."""
    kinds = {type(first), type(second)} - {Node}
    if len(kinds) > 1 or Flag in kinds:
        return Curve
    return kinds.pop() if kinds else Node
