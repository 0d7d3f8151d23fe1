"""Training: regressions backwards in time, over paths that no test path shares a draw with."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_vr._methods.layout import Layout
from gpu_vr._problem.chain import Chain
from gpu_vr._problem.program import build_program
from gpu_vr._tracing.graph import Node, entries, inputs, tainted
from gpu_vr.host import regression
from gpu_vr.host.device import Array
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Launcher, Program, replay_plan
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally, chunk_moments
from gpu_vr.kernels.interface import CHUNK, Moment

FAILED_PATHS = (
    "The model or the payoff may have left its domain or overflowed: guard roots and logarithms, as in "
    "np.sqrt(np.maximum(v, 0)), or take more steps."
)
SMALLER = "Use a smaller basis, a lower order or fewer steps."
_SORTING_BYTES = 24  # a path's label, its place in the order, and the sort's own copy
_FACTOR_BYTES = 40  # for each entry of a group's factor: five float64 copies exist while they merge
_NO_SPREAD, _TINY = 1e-6, 1e-30  # a spread below this share of the mean is float32's rounding


class Training:
    """The training paths and the table that is being filled. Both stay on the device."""

    def __init__(self, run: Run, chain: Chain, layout: Layout, paths: int) -> None:
        self.run, self.device, self.chain, self.layout, self.paths = run, run.device, chain, layout, paths
        self.features, self.tolerance = layout.features, regression.RANK_TOLERANCE[run.dtype]
        size = np.dtype(run.dtype).itemsize
        self.device.require(2 * size * (chain.steps + 1) * layout.width, "the control variate's table", SMALLER)
        states, carried = math.prod(replay_plan(chain.steps)) + 2, 3 * chain.outputs
        self._path_bytes = size * (states * len(chain.x) + carried) + _SORTING_BYTES
        self.reserve(0)
        self.table = self.device.xp.zeros((chain.steps + 1, layout.width), run.dtype)

    def reserve(self, columns: int, groups: int = 0, rows: int | None = None) -> None:
        """Check that the paths fit, together with a design matrix and its factors."""
        design = np.dtype(self.run.dtype).itemsize * columns * min(rows or self.paths, self.paths)
        factors = _FACTOR_BYTES * groups * columns * len(self.features)
        needed = self.paths * self._path_bytes + int(design * regression.WITH_FACTORS) + factors
        self.device.require(needed, f"training on {self.paths:,} paths", "Lower the method's paths, or its basis.")

    def launcher(self, program: Program) -> Launcher:
        return Launcher(self.device, program, self.run.dtype, self.run.seed, Purpose.TRAIN.stream(), self.table)

    def carried(self, count: int) -> list[Node]:
        """What each path brings back from the next step."""
        return entries("x", count, len(self.chain.x))

    def mapping(self, results: Sequence[Node]) -> Launcher:
        """A function of one step's state, noise, table row and carried values."""
        size = max([len(self.chain.x), *(index + 1 for index in inputs(results, "x"))])
        return self.launcher(build_program(self.chain, [0.0] * size, [], results))

    def coefficients(self, step: int) -> Array:
        """A view of one row, as (cell, output, block, feature)."""
        return self.table[step, self.layout.offset :].reshape(self.layout.shape)

    def backwards(self, more: Sequence[Node] = ()) -> Iterator[tuple[int, Array, Array]]:
        """Yield (step, states, carry) from the last step down to 0. ``carry`` starts as the payoff and ``more``."""
        chain, carry = self.chain, None
        terminal = self.mapping([tainted(chain.payoff[0], [*chain.x, *chain.payoff[1:]]), *chain.payoff[1:], *more])
        self._spread = np.maximum(np.abs(chain.start[: self.features.dimension]), 1)
        self.run.progress.begin("training", chain.steps + 1, "steps")
        for step, state in self.launcher(chain.forward()).backwards(self.paths):
            if carry is None:
                carry = terminal.apply(step, state)
                Tally.of(self.device, carry[: chain.outputs]).check("training paths", FAILED_PATHS)
            yield step, state, carry
            self.run.progress.advance(1)

    def set_frame(self, step: int, state: Array) -> None:
        """One chunk of paths is enough to centre and scale by. An entry that has no spread keeps its later one."""
        fields = chunk_moments(self.device, state[: self.features.dimension, :CHUNK])[0].T
        mean, spread = fields[Moment.MEAN], np.sqrt(fields[Moment.M2] / fields[Moment.COUNT])
        self._spread = np.where(spread > np.maximum(_NO_SPREAD * np.abs(mean), _TINY), spread, self._spread)
        row = np.concatenate([[self.chain.grid.times[step]], mean, 1 / self._spread])
        self.table[step, : len(row)] = self.device.upload(row, self.run.dtype)

    def result(self) -> np.ndarray:
        table = self.device.download(self.table)
        if not (whole := np.isfinite(table).all(axis=1)).all():
            raise NumericalError(
                f"the regression at step {np.flatnonzero(~whole)[-1]} is not finite: a basis function, the discount or "
                "the running reward is NaN or infinite on a training path. Guard it with np.maximum or np.where."
            )
        return table
