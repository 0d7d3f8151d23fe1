"""What a basis that builds itself stands on: pilot paths, the traced problem's axes, and its smoothed payoff."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpu_vr._bases.features import Setting
from gpu_vr._bases.reductions import Axes, axes_of
from gpu_vr._bases.smoothing import has_kinks, smoothed_payoff
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Cloud
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import Node, evaluate, finite
from gpu_vr.host.paths import Program
from gpu_vr.host.run import Run


class Scene:
    """``forward`` runs the chain's paths, and ``advice`` is for those that fail."""

    def __init__(self, run: Run, chain: Chain, forward: Program, advice: str) -> None:
        self.run, self.chain = run, chain
        self.cloud, self.setting = Cloud.of(run, chain, forward, advice), Setting(chain, run)
        self.setting.pilot = self.cloud.states[:, -1]

    def read(self, roots: Sequence[Node], ranks: int = 0) -> tuple[Axes, list[Node]]:
        """The axes of ``roots``, and the chain's payoff as a basis function, smoothed if it has kinks."""
        axes, (payoff,) = axes_of(self.setting, roots, ranks), self.chain.payoff
        if not has_kinks([payoff]):
            return axes, [finite(payoff)] if payoff.value is None else []
        return axes, [] if axes.has_soft_extremes and not ranks else smoothed_payoff(self.setting, 0)

    def on_the_cloud(self, nodes: Sequence[Node]) -> np.ndarray:
        """As (node, time, path)."""
        return np.nan_to_num(evaluate(nodes, self.cloud.states, {self.setting.time: self.cloud.times[:, None]}))

    @cached_property
    def _means_and_inverse_spreads(self) -> np.ndarray:
        mean, spread = self.cloud.states.mean(axis=2).T, self.cloud.states.std(axis=2).T
        return np.hstack([mean, 1 / np.where(spread > 0, spread, np.maximum(np.abs(mean), 1))])

    def frames(self, grid: TimeGrid) -> np.ndarray:
        return np.column_stack([grid.times, self.cloud.at(grid, self._means_and_inverse_spreads)])
