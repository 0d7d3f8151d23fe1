"""The gamma expansion for a variance whose coefficients differ from scenario to scenario.

What ``gamma_expansion.py`` tabulates for one model is here a graph in the swept variables, or one table for all shapes.
"""

import math
from functools import cached_property

import numpy as np

from gpu_vr._chain.gamma_expansion import MOST_COUNTS, RAREST, GammaExpansion, TermGraphs
from gpu_vr._chain.gamma_quantiles import LARGEST_SHAPE, gamma_of_any_shape
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.decisions import is_below
from gpu_vr._tracing.graph import ONE, Node, apply, exp, select, total, where, whole_power

_SUMMED_TERMS = 48  # beyond the last that is drawn; the rest are then summed as an integral
_MOST_DECAY = 40  # κ·T. That integral is a series in (κ·T / 2πk)².
_FEW_COUNTS = 16  # every step compares a draw with each count's chance, so scenarios that need few keep apart


class SweptExpansion(GammaExpansion):
    def is_possible(self) -> bool:
        has_room = is_below(self.shape + 2 * MOST_COUNTS + 1, LARGEST_SHAPE) and is_below(self.decay, _MOST_DECAY)
        return has_room and is_below(self._chances_of_more[-1], RAREST)

    @cached_property
    def _chances_of_more(self) -> list[Node]:
        """That μ is above 0, above 1, and so on."""
        exactly = exp(-self.mean_count)
        chances = [ONE - exactly]
        for count in range(1, MOST_COUNTS):
            if count == _FEW_COUNTS and is_below(chances[-1], RAREST):
                break
            exactly = exactly * self.mean_count * (1 / count)
            chances.append(chances[-1] - exactly)
        return chances

    def _count(self, normal: Node) -> Node:
        upper_tail = 0.5 * apply("erfc", normal * math.sqrt(0.5))
        return total(select(upper_tail, chance, 1, 0) for chance in self._chances_of_more)

    def _gamma(self, count: Node, is_first: Node, has_its_normal: Node, z: Node) -> Node:
        offset = -0.5 if self.is_smooth else 0.5 * has_its_normal
        return gamma_of_any_shape(self.shape + where(is_first, count, 2 * count + offset), z)

    def _sums_beyond(self, drawn: int) -> list[Node]:
        """Of the first three powers of 1 / (decay² + (2πk)²), over the terms k that are not drawn."""
        squared_decay = self.decay * self.decay
        last = drawn + _SUMMED_TERMS
        inverses = [1 / (squared_decay + (2 * math.pi * k) ** 2) for k in range(last, drawn, -1)]
        edge = last + 0.5
        ratio = squared_decay * (2 * math.pi * edge) ** -2
        sums = []
        for power in (1, 2, 3):
            series = (math.comb(power + n - 1, n) / (2 * (power + n) - 1) * whole_power(-ratio, n) for n in range(4))
            midpoint_error = power / (12 * edge * edge)
            rest = edge * (2 * math.pi * edge) ** (-2 * power) * (total(series) - midpoint_error)
            sums.append(rest + total(whole_power(each, power) for each in inverses))
        return sums

    def _term_graphs(self, grid: TimeGrid) -> TermGraphs:
        """Only the last step's sums are ever read, so those serve in every step."""
        numbers = np.arange(grid.steps)
        squared_angle = grid.per_step((2 * math.pi * numbers) ** 2)
        squared_decay = self.decay * self.decay
        inverse = where(grid.per_step(numbers > 0), 1 / (squared_decay + squared_angle), 0)
        numerator = 2 * self.size * self.size * self.length * self.length
        highest_rate = 4 / (self.size * self.size * self.length)
        first, second, third = self._sums_beyond(grid.steps - 1)
        return TermGraphs(
            size=numerator * inverse,
            rate=highest_rate * squared_angle * inverse,
            mean_by_ends=highest_rate * numerator * (first - squared_decay * second),
            mean_by_shape=numerator * first,
            variance_by_ends=2 * highest_rate * numerator * numerator * (second - squared_decay * third),
            variance_by_shape=numerator * numerator * second,
        )
