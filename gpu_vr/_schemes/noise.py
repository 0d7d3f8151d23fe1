"""One step's random numbers, and the orthonormal polynomials in them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entries, entry, exp, select, substitute, total
from gpu_vr.kernels.interface import Draw

# The values and chances of each discrete kind. All kinds have mean 0 and variance 1.
LAWS = {
    "two_point": ((-1.0, 1.0), (1 / 2, 1 / 2)),
    "three_point": ((-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)),
}
KINDS = ("normal", *LAWS)
_DRAW_COSTS = {"normal": 2.0, "uniform": 0.6, "three_point": 0.6, "two_point": 0.1}  # in the lowering's units


@dataclass(frozen=True)
class Noise:
    """``count`` independent draws of one kind, and then ``signs`` two-point ones (the V of order-2 schemes).

    Normal noise may end with the draws ``for_jumps``. They are no part of ``xi``, so no method expands or shifts them.
    """

    kind: str
    count: int
    signs: int = 0
    for_jumps: int = 0

    @property
    def kinds(self) -> list[str]:
        return [self.kind] * self.count + ["two_point"] * self.signs

    @property
    def xi(self) -> list[Node]:
        return entries("xi", self.count + self.signs)

    @property
    def drawn(self) -> tuple[Draw, int, int]:
        """How the path kernel draws it: what a word becomes, the words, and the single bits."""
        if self.kind == "two_point":
            return Draw.NORMAL, 0, self.count + self.signs
        return Draw[self.kind.upper()], self.count + self.for_jumps, self.signs

    @property
    def cost(self) -> float:
        return _DRAW_COSTS[self.kind] * (self.count + self.for_jumps) + _DRAW_COSTS["two_point"] * self.signs

    def _degrees(self, order: int | None) -> tuple[list[int], int]:
        """The highest degree in each draw, and in total. A draw with n values has polynomials up to degree n - 1."""
        tops = [len(LAWS[kind][0]) - 1 if kind in LAWS else order or 0 for kind in self.kinds]
        return tops, sum(tops) if order is None else min(order, sum(tops))

    def term_count(self, order: int | None) -> int:
        tops, order = self._degrees(order)
        if order == sum(tops):
            return math.prod(top + 1 for top in tops) - 1
        ways = [1] + [0] * order
        for top in tops:
            ways = [sum(ways[max(0, degree - top) : degree + 1]) for degree in range(order + 1)]
        return sum(ways) - 1

    def terms(self, order: int | None, xi: list[Node] | None = None) -> list[Node]:
        """Products of normalised Hermite polynomials, of total degree 1 to ``order``. None keeps all there are."""
        tops, order = self._degrees(order)
        hermite = []
        for draw, top in zip(xi or self.xi, tops, strict=True):
            row = [ONE, draw]
            for n in range(1, top):
                row.append((draw * row[n] - math.sqrt(n) * row[n - 1]) * (1 / math.sqrt(n + 1)))
            hermite.append(row)

        def products(prefix: Node, first: int, room: int) -> Iterator[Node]:
            for k in range(first, len(tops) if room else 0):
                for degree in range(1, min(tops[k], room) + 1):
                    term = prefix * hermite[k][degree]
                    yield term
                    yield from products(term, k + 1, room - degree)

        return list(products(ONE, 0, order))

    def second_order(self, slopes: Sequence[list[Node]]) -> list[Node]:
        """Functions' second Taylor terms at zero noise, less their means. ``slopes[k]`` is their derivative in draw k.

        Each part is a function of x times one polynomial of mean zero. Subtracting the mean from the whole term would
        be cheaper, but leaves rounding errors whose mean is not zero, and a regression can blow those up into a bias.
        """
        xi, results = self.xi, [ZERO] * len(slopes[0])
        for k, n in itertools.combinations_with_replacement(range(len(xi)), 2):
            if k != n or self.kinds[k] != "two_point":
                weight = xi[k] * xi[n] if k != n else 0.5 * (xi[k] * xi[k] - 1)
                bends = substitute(partial(slopes[k], xi[n]), xi, [ZERO] * len(xi))
                results = [result + bend * weight for result, bend in zip(results, bends, strict=True)]
        return results

    @property
    def outcome_count(self) -> int:
        return self.term_count(None) + 1

    def outcomes(self) -> np.ndarray:
        """A row for each value of the discrete noise: the draws, their chance, and the row's number."""
        cases = itertools.product(*(zip(*LAWS[kind], strict=True) for kind in self.kinds))
        rows = []
        for number, case in enumerate(cases):
            draws, chances = zip(*case, strict=True)
            rows.append([*draws, math.prod(chances), number])
        return np.array(rows)

    def outcome_number(self) -> Node:
        """The row of ``outcomes`` that was drawn."""
        number = total([])
        for draw, kind in zip(self.xi, self.kinds, strict=True):
            above = select(0, draw, 2, 1) if kind == "three_point" else ONE
            number = number * len(LAWS[kind][0]) + select(draw, 0, 0, above)
        return number

    def outcome_weight(self, order: int | None) -> Node:
        """w such that the sum over outcomes y of w(y) h(y) is the part of h(xi) of degree 1 to ``order``."""
        size = len(self.xi)
        outcome, chance, number = entries("extra", size), entry("extra", size), entry("extra", size + 1)
        if self.term_count(order) == self.term_count(None):
            return apply("eq", self.outcome_number(), number) - chance
        return chance * total(a * b for a, b in zip(self.terms(order), self.terms(order, outcome), strict=True))

    def tilted(self, tilt: list[Node]) -> tuple["Noise", list[Node]]:
        """Draw with chances in proportion to the plain ones times exp(tilt . xi): the raw noise, and those draws."""
        pairs, others = zip(tilt, self.xi, strict=False), self.xi[self.count :]
        if self.kind == "normal":
            return self, [draw + shift for shift, draw in pairs] + others
        draws, top = [], LAWS[self.kind][0][-1]
        for shift, uniform in pairs:
            down, middle, up = self._tilted_masses(shift)
            point = uniform * (down + middle + up)
            draws.append(select(point, down, -top, select(point, down + middle, 0, top)))
        return Noise("uniform", self.count, self.signs), draws + others

    def _tilted_masses(self, shift: Node) -> tuple[Node, float, Node]:
        """Of the lowest value, of zero and of the highest. The laws are symmetric."""
        values, chances = LAWS[self.kind]
        factor = exp(values[-1] * shift)
        return chances[0] / factor, 1 - 2 * chances[0], chances[0] * factor

    def likelihood(self, tilt: list[Node], draws: list[Node]) -> Node:
        """The exact ratio of the draws' chance under a tilt to their plain one."""
        pairs = list(zip(tilt, draws, strict=False))
        if self.kind == "normal":
            return exp(total(shift * (draw - 0.5 * shift) for shift, draw in pairs))
        ratio = exp(total(shift * draw for shift, draw in pairs))
        for shift in tilt:
            ratio = ratio / total(self._tilted_masses(shift))
        return ratio
