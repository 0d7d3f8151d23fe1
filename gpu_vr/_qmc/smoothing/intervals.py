"""Sets of values of one normal draw z, as graphs: where a flag is set, and the normal law's moments there."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, exp, literal, select, where

# These stand for infinity. The normal density is zero there in either precision, and no draw comes near.
LOWEST = literal(-40)
HIGHEST = literal(40)


def clipped(z: Node) -> Node:
    """Within the two ends. NaN becomes the highest."""
    return select(z, LOWEST, LOWEST, select(z, HIGHEST, z, HIGHEST))


def _greater(a: Node, b: Node) -> Node:
    if a is LOWEST or b is HIGHEST:
        return b
    return a if b is LOWEST or a is HIGHEST else select(a, b, b, a)


def _lesser(a: Node, b: Node) -> Node:
    if a is LOWEST or b is HIGHEST:
        return a
    return b if b is LOWEST or a is HIGHEST else select(a, b, a, b)


def either(flag: Node, if_set: Node, otherwise: Node) -> Node:
    """``where``, which gives a branch itself if the flag is known, so that the ends stay recognisable."""
    if flag.value is not None:
        return if_set if flag.value else otherwise
    return if_set if if_set is otherwise else where(flag, if_set, otherwise)


def normal_cdf(z: Node) -> Node:
    if z is LOWEST or z is HIGHEST:
        return ZERO if z is LOWEST else ONE
    return 0.5 * apply("erfc", z * -math.sqrt(0.5))


def _moments_below(z: Node, count: int) -> list[Node]:
    """By parts: that of degree n is n − 1 times that of degree n − 2, less zⁿ⁻¹ times the density."""
    boundary = ZERO if z is LOWEST or z is HIGHEST else exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
    moments = [normal_cdf(z), -boundary]
    for degree in range(2, count):
        boundary = boundary * z
        moments.append((degree - 1) * moments[degree - 2] - boundary)
    return moments[:count]


class Interval(NamedTuple):
    """It is empty if its ends are equal. ``high`` is never the lower."""

    low: Node = LOWEST
    high: Node = HIGHEST

    def intersection(self, other: "Interval") -> "Interval":
        low = _greater(self.low, other.low)
        return Interval(low, _greater(low, _lesser(self.high, other.high)))

    def mirrored(self, mean: Node = ZERO) -> tuple[Node, "Interval"]:
        """A sign, and the interval less the mean times that sign, which puts it mostly below zero.

        There the distribution function keeps all its digits.
        """
        low, high = (end if end is LOWEST or end is HIGHEST else end - mean for end in self)
        if low is LOWEST:
            return ONE, Interval(low, high)
        if high is HIGHEST:
            return -ONE, Interval(LOWEST, -low)
        middle = low + high
        return select(0, middle, -1, 1), Interval(select(0, middle, -high, low), select(0, middle, -low, high))

    def chance(self, mean: Node = ZERO) -> Node:
        """Under a normal law with that mean and variance 1."""
        _, (low, high) = self.mirrored(mean)
        return normal_cdf(high) - normal_cdf(low)

    def moments(self, count: int) -> list[Node]:
        """The integrals of 1, z, z², ... under the standard normal law."""
        sign, (low, high) = self.mirrored()
        pairs = zip(_moments_below(high, count), _moments_below(low, count), strict=True)
        return [(to_high - to_low) * (sign if n % 2 else ONE) for n, (to_high, to_low) in enumerate(pairs)]

    def at(self, z: Node, within: Node, outside: Node = ZERO) -> Node:
        below_high = within if self.high is HIGHEST else select(z, self.high, within, outside)
        return below_high if self.low is LOWEST else select(z, self.low, outside, below_high)


@dataclass(frozen=True, eq=False)
class Flag:
    """A truth value that is set for z in an interval, or else where ``is_inverted`` is 1, for z outside it.

    Two flags are joined by their main parts, and ``is_exact`` says that no other part can have been lost on the way.
    """

    interval: Interval
    is_inverted: Node = ZERO
    is_exact: bool = True

    @classmethod
    def constant(cls, is_set: Node) -> "Flag":
        return cls(Interval(LOWEST, either(is_set, HIGHEST, LOWEST)))

    @property
    def is_one_interval(self) -> bool:
        """Whether its main part is known to be just where it is set."""
        return self.is_exact and (self.is_inverted.value == 0 or self.interval.low is LOWEST)

    def __invert__(self) -> "Flag":
        return Flag(self.interval, 1 - self.is_inverted, self.is_exact)

    def __and__(self, other: "Flag") -> "Flag":
        is_exact = self.is_one_interval and other.is_one_interval
        return Flag(self.main_part().intersection(other.main_part()), ZERO, is_exact)

    def __or__(self, other: "Flag") -> "Flag":
        return ~(~self & ~other)

    def at(self, z: Node) -> Node:
        return self.interval.at(z, 1 - self.is_inverted, self.is_inverted)

    def parts(self) -> list[Interval]:
        """The one or two intervals on which it is set."""
        low, high = self.interval
        is_inverted = self.is_inverted
        if is_inverted.value == 0:
            return [self.interval]
        if low is LOWEST:
            return [Interval(either(is_inverted, high, LOWEST), either(is_inverted, HIGHEST, high))]
        first = Interval(either(is_inverted, LOWEST, low), either(is_inverted, low, high))
        return [first, Interval(either(is_inverted, high, HIGHEST), HIGHEST)]

    def main_part(self) -> Interval:
        """The one interval on which it is set, or the likelier of two. That is all of it if the other is empty."""
        first, *others = self.parts()
        if not others:
            return first
        low, high = self.interval
        is_left_likelier = apply("lt", 0, low + high)
        outside_low = select(low, high, either(is_left_likelier, LOWEST, high), LOWEST)
        outside_high = select(low, high, either(is_left_likelier, low, HIGHEST), HIGHEST)
        return Interval(either(self.is_inverted, outside_low, low), either(self.is_inverted, outside_high, high))
