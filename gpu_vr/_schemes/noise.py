"""One step's random numbers, and the orthonormal polynomials in them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entries, entry, exp, select, substitute, total
from gpu_vr.kernels.interface import Draw

# Each discrete kind's values, with their chances. All kinds have mean 0 and variance 1.
LAWS = {
    "two_point": {-1.0: 1 / 2, 1.0: 1 / 2},
    "three_point": {-math.sqrt(3): 1 / 6, 0.0: 2 / 3, math.sqrt(3): 1 / 6},
}
KINDS = ("normal", *LAWS)
_DRAW_COSTS = {"normal": 2.0, "uniform": 0.6, "three_point": 0.6, "two_point": 0.1}  # modelled


def _hermite(draw: Node, degree: int) -> list[Node]:
    """The normalised Hermite polynomials, from degree 0 up."""
    polynomials = [ONE, draw]
    for n in range(1, degree):
        polynomials.append((draw * polynomials[n] - math.sqrt(n) * polynomials[n - 1]) * (1 / math.sqrt(n + 1)))
    return polynomials


@dataclass(frozen=True)
class Noise:
    """``count`` independent draws of one kind, and then ``signs`` two-point ones (the V of order-2 schemes).

    Normal noise may end with the draws ``for_jumps``, among which a random start's and an impulse's count. They are no
    part of ``xi``, so no method expands or shifts them.
    After them come any ``leading`` draws, which are the path's own from the first Sobol dimensions, in every step.
    """

    kind: str
    count: int
    signs: int = 0
    for_jumps: int = 0
    leading: int = 0

    @property
    def kinds(self) -> list[str]:
        return [self.kind] * self.count + ["two_point"] * self.signs

    @property
    def xi(self) -> list[Node]:
        return entries("xi", self.count + self.signs)

    @property
    def all_draws(self) -> list[Node]:
        """``xi``, and then the draws for jumps."""
        return entries("xi", self.count + self.signs + self.for_jumps)

    @property
    def leading_draws(self) -> list[Node]:
        return entries("xi", self.leading, len(self.all_draws))

    @property
    def drawn(self) -> tuple[Draw, int, int]:
        """How the path kernel draws it: what a 32-bit word becomes, the count of words, and that of single bits."""
        if self.kind == "two_point":
            return Draw.NORMAL, 0, self.count + self.signs
        return Draw[self.kind.upper()], self.count + self.for_jumps + self.leading, self.signs

    @property
    def cost(self) -> float:
        """Of a step. The leading draws are made only once."""
        return _DRAW_COSTS[self.kind] * (self.count + self.for_jumps) + _DRAW_COSTS["two_point"] * self.signs

    @property
    def leading_cost(self) -> float:
        return _DRAW_COSTS["normal"] * self.leading

    # Polynomials. An order of None keeps all that there are, which for discrete noise are finitely many.

    def _degrees(self, order: int | None) -> tuple[list[int], int]:
        """The highest degree in each draw, and in total. A draw with n values has polynomials up to degree n − 1."""
        highest = [len(LAWS[kind]) - 1 if kind in LAWS else order or 0 for kind in self.kinds]
        if order is None:
            return highest, sum(highest)
        return highest, min(order, sum(highest))

    def term_count(self, order: int | None) -> int:
        """The length of ``terms``, without making them."""
        highest, order = self._degrees(order)
        if order == sum(highest):
            return math.prod(top + 1 for top in highest) - 1
        of_degree = [1] + [0] * order  # the number of products of each total degree, in the draws so far
        for top in highest:
            of_degree = [sum(of_degree[max(0, degree - top) : degree + 1]) for degree in range(order + 1)]
        return sum(of_degree) - 1

    def terms(self, order: int | None, xi: list[Node] | None = None) -> list[Node]:
        """Products of normalised Hermite polynomials, of total degree 1 to ``order``."""
        highest, order = self._degrees(order)
        polynomials = [_hermite(draw, top) for draw, top in zip(xi or self.xi, highest, strict=True)]

        def products(so_far: Node, first_draw: int, degrees_left: int) -> Iterator[Node]:
            if not degrees_left:
                return
            for k in range(first_draw, len(highest)):
                for degree in range(1, min(highest[k], degrees_left) + 1):
                    term = so_far * polynomials[k][degree]
                    yield term
                    yield from products(term, k + 1, degrees_left - degree)

        return list(products(ONE, 0, order))

    def second_order(self, slopes: Sequence[list[Node]]) -> list[Node]:
        """Functions' second Taylor terms at zero noise, less their means. ``slopes[k]`` is their derivative in draw k.

        Each part is a function of x times one polynomial of mean zero. Subtracting the mean from the whole term would
        be cheaper, but leaves rounding errors whose mean is not zero, and a regression can blow those up into a bias.
        """
        xi = self.xi
        results = [ZERO] * len(slopes[0])
        for k, n in itertools.combinations_with_replacement(range(len(xi)), 2):
            if k == n and self.kinds[k] == "two_point":  # its square is constant
                continue
            polynomial = xi[k] * xi[n] if k != n else 0.5 * (xi[k] * xi[k] - 1)
            curvatures = substitute(partial(slopes[k], xi[n]), xi, [ZERO] * len(xi))
            results = [result + each * polynomial for result, each in zip(results, curvatures, strict=True)]
        return results

    # The outcomes of discrete noise.

    @property
    def outcome_count(self) -> int:
        return self.term_count(None) + 1

    def outcomes(self) -> np.ndarray:
        """A row for each outcome: the draws, their chance, and the row's number."""
        rows = []
        for number, outcome in enumerate(itertools.product(*(LAWS[kind].items() for kind in self.kinds))):
            draws, chances = zip(*outcome, strict=True)
            rows.append([*draws, math.prod(chances), number])
        return np.array(rows)

    def outcome_number(self) -> Node:
        """The row of ``outcomes`` that was drawn."""
        number = ZERO
        for draw, kind in zip(self.xi, self.kinds, strict=True):
            digit_unless_negative = select(0, draw, 2, 1) if kind == "three_point" else ONE
            number = number * len(LAWS[kind]) + select(draw, 0, 0, digit_unless_negative)
        return number

    def outcome_weight(self, order: int | None) -> Node:
        """w such that the sum over outcomes y of w(y)·h(y) is the part of h(xi) of degree 1 to ``order``.

        The kernel passes y's row of ``outcomes`` as ``extra``.
        """
        outcome = entries("extra", len(self.xi))
        chance = entry("extra", len(outcome))
        number = entry("extra", len(outcome) + 1)
        if self.term_count(order) == self.term_count(None):
            return apply("eq", self.outcome_number(), number) - chance
        return chance * total(a * b for a, b in zip(self.terms(order), self.terms(order, outcome), strict=True))

    # Exponential tilting, for importance sampling.

    def tilted(self, tilt: list[Node]) -> tuple["Noise", list[Node]]:
        """Draws whose chances are the plain ones times exp(tilt·xi), in proportion: the raw noise, and those draws."""
        raw = self.xi[: self.count]
        signs = self.xi[self.count :]
        if self.kind == "normal":
            return self, [draw + shift for draw, shift in zip(raw, tilt, strict=True)] + signs
        top = max(LAWS[self.kind])
        draws = []
        for uniform, shift in zip(raw, tilt, strict=True):
            down, middle, up = self._tilted_masses(shift)
            point = uniform * (down + middle + up)
            draws.append(select(point, down, -top, select(point, down + middle, 0, top)))
        return Noise("uniform", self.count, self.signs), draws + signs

    def _tilted_masses(self, shift: Node) -> tuple[Node, float, Node]:
        """Those of the lowest value, of zero and of the highest. The laws are symmetric."""
        top, chance = max(LAWS[self.kind].items())
        factor = exp(top * shift)
        return chance / factor, 1 - 2 * chance, chance * factor

    def likelihood(self, tilt: list[Node], draws: list[Node]) -> Node:
        """The exact ratio of the draws' chance under a tilt to their plain one."""
        pairs = list(zip(tilt, draws, strict=False))
        if self.kind == "normal":
            return exp(total(shift * (draw - 0.5 * shift) for shift, draw in pairs))
        ratio = exp(total(shift * draw for shift, draw in pairs))
        for shift in tilt:
            ratio = ratio / total(self._tilted_masses(shift))
        return ratio
