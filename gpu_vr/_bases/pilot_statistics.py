"""What a basis of splines is placed by: the pilot's states at a few times, interpolated to any grid."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpu_vr._bases.context import ROW_TIME, Context
from gpu_vr._bases.reductions import Axes, axes_of
from gpu_vr._bases.smoothing import has_kinks, smoothed_payoff
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import PILOT_PATHS, Pilot
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import Node, evaluate, finite
from gpu_vr.host.paths import Program
from gpu_vr.host.run import Run

# The snapshots, as shares of T. They halve towards the start, where paths spread fastest.
EARLY_TIMES = 2.0 ** -np.arange(6, 13)
_LATER_TIMES = np.append(1 / 32, np.arange(1, 17) / 16)
_SNAPSHOT_ENTRIES = 1 << 16  # the outer knots are far quantiles, so few dimensions get more paths than usual


def pilot_for_splines(run: Run, chain: Chain, forward: Program | None = None) -> Pilot:
    steps = chain.grid.nearest(np.append(EARLY_TIMES, _LATER_TIMES) * chain.grid.T)
    paths = int(np.clip(_SNAPSHOT_ENTRIES // len(chain.x), PILOT_PATHS // 4, 2 * PILOT_PATHS))
    return Pilot(run, chain, np.unique(np.maximum(steps, 1)), paths, forward)


class PilotStatistics:
    """Raises if any of the pilot's paths fails."""

    def __init__(self, pilot: Pilot) -> None:
        self.times = pilot.times  # after 0, and up to T
        self.states = pilot.states  # (entry, time, path)
        pilot.require_finite(self.states[:, -1])
        self.context = Context(pilot.chain, pilot, pilot.paths)

    def axes_and_payoff(self, roots: Sequence[Node], ranks: int = 0) -> tuple[Axes, list[Node]]:
        """The axes of ``roots``, and the chain's payoff as basis functions, smoothed if it has kinks."""
        axes = axes_of(self.context, roots, ranks)
        (payoff,) = self.context.chain.payoff
        if payoff.value is not None:
            return axes, []
        if not has_kinks([payoff]):
            return axes, [finite(payoff)]
        if axes.has_soft_extremes and not ranks:  # the axes hold its smoothed versions already
            return axes, []
        return axes, smoothed_payoff(self.context, 0)

    def values(self, nodes: Sequence[Node]) -> np.ndarray:
        """Basis functions on the pilot paths, as (node, time, path)."""
        return np.nan_to_num(evaluate(nodes, self.states, {ROW_TIME: self.times[:, None]}))

    def on_grid(self, grid: TimeGrid, rows: np.ndarray) -> np.ndarray:
        """A row of numbers for each snapshot, interpolated to a grid. Time 0 takes those of the first step's end."""
        position = np.interp(np.maximum(grid.times, grid.times[1]), self.times, np.arange(len(self.times)))
        before = np.minimum(position.astype(int), len(self.times) - 2)
        return rows[before] + (position - before)[:, None] * (rows[before + 1] - rows[before])

    @cached_property
    def _means_and_inverse_spreads(self) -> np.ndarray:
        mean = self.states.mean(axis=2).T
        spread = self.states.std(axis=2).T
        return np.hstack([mean, 1 / np.where(spread > 0, spread, np.maximum(np.abs(mean), 1))])

    def frames(self, grid: TimeGrid) -> np.ndarray:
        """The frame at each time of the grid."""
        return np.column_stack([grid.times, self.on_grid(grid, self._means_and_inverse_spreads)])
