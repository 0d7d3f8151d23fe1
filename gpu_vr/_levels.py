"""The levels of multilevel Monte Carlo: coupled paths, their statistics, and the fitted rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr._chain import Chain
from gpu_vr._estimate import Estimate, as_result, html_table
from gpu_vr._graph import TIME, entries, parameter
from gpu_vr._noise import Noise
from gpu_vr._program import build_program
from gpu_vr.host.paths import Program
from gpu_vr.host.tally import Tally

_FITTED_LEVELS = 4  # coarse levels are far from their asymptotic rates


def coupled(fine: Chain, coarse: Chain, antithetic: bool) -> Program:
    """Fine and coarse paths from the same Brownian increments. Its outputs are the differences, then the fine values.

    Giles and Szpruch's antithetic path swaps the two fine increments within each coarse step. Averaging it with the
    fine path cancels the leading error of leaving out Lévy areas.
    """
    m, size = fine.noise.count, len(fine.state)
    early, late, halfway = entries("xi", m), entries("xi", m, m), TIME + parameter(fine.dt)
    orders = [(early, late), (late, early)][: 1 + antithetic]
    *states, rough = (entries("x", size, n * size) for n in range(len(orders) + 1))
    following = []
    for state, (first, second) in zip(states, orders, strict=True):
        following += fine.advance(fine.advance(state, TIME, first), halfway, second)
    following += coarse.advance(rough, TIME, [(a + b) * math.sqrt(0.5) for a, b in zip(early, late, strict=True)])
    values = fine.value(states[0])
    means = [0.5 * (a + b) for a, b in zip(values, fine.value(states[1]), strict=True)] if antithetic else values
    differences = [mean - value for mean, value in zip(means, coarse.value(rough), strict=True)]
    initial = fine.initial * len(orders) + coarse.initial
    return build_program(coarse, initial, following, differences + values, noise=Noise("normal", 2 * m))


@dataclass(frozen=True)
class Level:
    """One term of the telescoping sum: the plain value on the first level, and a fine less a coarse value above it.

    ``cost`` is that of one path, modelled, in units of one plain time step. A ``kurtosis`` in the hundreds means that
    the variance rests on few paths. ``consistency`` compares the level's mean with the difference of the fine values'
    means here and on the level below, in units of three standard errors: above 1, the coupling is suspect.
    """

    steps: int
    paths: int
    mean: Any
    variance: Any
    cost: float
    kurtosis: Any
    consistency: float


def describe_level(steps: int, cost: float, shape: tuple[int, ...], tallies: Sequence[Tally]) -> Level:
    """The last of ``tallies``, which run from the first level up."""
    n, tally, consistency = math.prod(shape), tallies[-1], 0.0
    if len(tallies) > 1:
        below, own = tallies[-2], slice(n) if len(tallies) == 2 else slice(n, None)  # where its fine values are
        errors, below_errors = (np.sqrt(each.variance / each.paths) for each in (tally, below))
        gap, room = tally.mean[:n] - tally.mean[n:] + below.mean[own], 3 * (errors[:n] + errors[n:] + below_errors[own])
        consistency = float((np.abs(gap) / (room + 1e-12 * np.abs(tally.mean[n:]) + 1e-300)).max())
    mean, variance, kurtosis = (as_result(values[:n], shape) for values in (tally.mean, tally.variance, tally.kurtosis))
    return Level(steps, tally.paths, mean, variance, cost, kurtosis, consistency)


def decay_rate(sizes: Sequence[float]) -> float:
    """The rate at which the finest levels' sizes halve, or NaN if too few are above zero."""
    tail = np.array(sizes[-_FITTED_LEVELS:])
    levels = np.flatnonzero(tail > 0)
    return -float(np.polyfit(levels, np.log2(tail[levels]), 1)[0]) if len(levels) > 1 else math.nan


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultilevelEstimate(Estimate):
    """An ``Estimate`` whose ``stderr`` and estimated ``bias`` together make up the root-mean-square error.

    On the finest ``levels``, means fall as dt^``alpha`` and variances as dt^``beta``. ``cost`` is the modelled work in
    plain time steps, training included. ``paths`` counts all levels, ``variance`` is ``stderr``² times that count, and
    ``plain_variance`` is the finest level's without coupling.
    """

    levels: tuple[Level, ...]
    alpha: float
    beta: float
    bias: float
    cost: float
    antithetic: bool

    def plot(self, ax: Any = None, *, index: int = 0) -> Any:
        """The levels' variances, means and path counts. Takes and returns three matplotlib axes."""
        from gpu_vr._plots import plot_levels

        return plot_levels(self, ax, index)

    def _cut(self) -> list[str]:
        return []

    def _remarks(self) -> list[str]:
        rates = f"bias {self.bias:.2g}, alpha {self.alpha:.2f}, beta {self.beta:.2f}, cost {self.cost:.3g} steps"
        return [rates + ", antithetic" * self.antithetic, *super()._remarks()]

    def _rows(self) -> list[list[str]]:
        """A vector payoff shows its entry with the largest error."""
        shown, rows = int(np.argmax(self.stderr)), [["steps", "paths", "mean", "variance", "cost", "kurtosis", "check"]]
        for level in self.levels:
            mean, variance, kurtosis = (np.ravel(v)[shown] for v in (level.mean, level.variance, level.kurtosis))
            figures = [
                f"{mean:.4g}",
                f"{variance:.3g}",
                f"{level.cost:.1f}",
                f"{kurtosis:.1f}",
                f"{level.consistency:.2f}",
            ]
            rows.append([f"{level.steps:,}", f"{level.paths:,}", *figures])
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        return "\n".join([super().__repr__(), *("".join(map(str.rjust, row, widths)) for row in rows)])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_table(self._rows())
