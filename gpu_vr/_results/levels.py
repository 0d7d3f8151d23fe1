"""The result of multilevel Monte Carlo: its levels' statistics, and the fitted rates."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._results.printing import html_table
from gpu_vr.host.moments import SampleMoments

_FITTED_LEVELS = 4  # coarse levels are far from their asymptotic rates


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


def _consistency(moments: SampleMoments, below: SampleMoments, n: int, below_is_first: bool) -> float:
    """A level's columns are ``n`` differences and then ``n`` fine values. The first level has only its own values."""
    differences = slice(n)
    fine = slice(n, None)
    coarse = slice(n) if below_is_first else fine
    gap = moments.mean[differences] - moments.mean[fine] + below.mean[coarse]
    room = 3 * (moments.stderr[differences] + moments.stderr[fine] + below.stderr[coarse])
    rounding = 1e-12 * np.abs(moments.mean[fine]) + 1e-300
    return float((np.abs(gap) / (room + rounding)).max())


def describe_level(steps: int, cost: float, shape: tuple[int, ...], samples: Sequence[SampleMoments]) -> Level:
    """The last of ``samples``, which run from the first level up."""
    n = math.prod(shape)
    moments = samples[-1]
    consistency = _consistency(moments, samples[-2], n, len(samples) == 2) if len(samples) > 1 else 0.0
    mean, variance, kurtosis = (
        as_result(values[:n], shape) for values in (moments.mean, moments.variance, moments.kurtosis)
    )
    return Level(steps, moments.paths, mean, variance, cost, kurtosis, consistency)


def decay_rate(sizes: Sequence[float]) -> float:
    """The rate at which the finest sizes above zero halve, or NaN if there are too few."""
    seen = [(level, math.log2(size)) for level, size in enumerate(sizes) if size > 0]
    seen = [pair for pair in seen if pair[0] > seen[-1][0] - _FITTED_LEVELS]
    return -statistics.linear_regression(*zip(*seen, strict=True)).slope if len(seen) > 1 else math.nan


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
        from gpu_vr._results.plots import plot_levels

        index = self._entry(index)
        panels = {
            f"Variance, β = {self.beta:.2f}": [np.ravel(level.variance)[index] for level in self.levels],
            f"Absolute mean, α = {self.alpha:.2f}": [abs(np.ravel(level.mean)[index]) for level in self.levels],
            "Paths": [level.paths for level in self.levels],
        }
        return plot_levels(ax, [level.steps for level in self.levels], panels)

    def _shown_bias(self) -> float:
        return 0.0

    def _remarks(self) -> list[str]:
        rates = f"bias {self.bias:.2g}, alpha {self.alpha:.2f}, beta {self.beta:.2f}, cost {self.cost:.3g} steps"
        return [f"{rates}, antithetic" if self.antithetic else rates, *super()._remarks()]

    def _rows(self) -> list[list[str]]:
        """A vector payoff shows its entry with the largest error."""
        shown = int(np.argmax(self.stderr))
        rows = [["steps", "paths", "mean", "variance", "cost", "kurtosis", "check"]]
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
