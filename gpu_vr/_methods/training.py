"""Training: regressions backwards in time, over paths that no test path shares a draw with."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._chain.program import build_program
from gpu_vr._methods.layout import Layout
from gpu_vr._model.jumps import FAILED_JUMPS
from gpu_vr._tracing.graph import Node, entries, inputs, tainted
from gpu_vr.host import regression
from gpu_vr.host.device import Array, Later, spans
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.moments import SampleMoments, chunk_moments
from gpu_vr.host.paths import Launcher, Program, replay_plan
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK, Moment

FAILED_PATHS = (
    "The model or the payoff may have left its domain or overflowed: guard roots and logarithms, as in "
    "np.sqrt(np.maximum(v, 0)), or take more steps."
)
SMALLER = "Use a smaller basis, a lower order or fewer steps."
_LAUNCHES_A_STEP = 8
_RECORDED_ENTRIES = 1 << 20  # at a time, for the frames
_SORTING_BYTES = 24  # a path's label, its place in the order, and the sort's counts
_FACTOR_BYTES = 40  # for each entry of a group's factor: five float64 copies exist while they merge
_NO_SPREAD, _TINY = 1e-6, 1e-30  # a spread below this share of the mean is float32's rounding


def advice_on_failure(problem: Problem) -> str:
    return f"{FAILED_PATHS} {FAILED_JUMPS}" if problem.model.jumps else FAILED_PATHS


class Training:
    """The training paths and the table that is being filled. Both stay on the device."""

    def __init__(self, run: Run, chain: Chain, layout: Layout, paths: int, cost: float) -> None:
        self.run, self.chain, self.layout, self.features, self.paths = run, chain, layout, layout.features, paths
        # The cost counts Python's time too, which a card would not shorten.
        self.device = run.device_for(
            "training", cost, launches=_LAUNCHES_A_STEP * chain.steps * len(self.features.sets)
        )
        size = np.dtype(run.dtype).itemsize
        self.device.require(2 * size * (chain.steps + 1) * layout.width, "the control variate's table", SMALLER)
        states, carried = math.prod(replay_plan(chain.steps)) + 2, 3 * chain.outputs
        self._path_bytes = size * (states * len(chain.x) + carried) + _SORTING_BYTES
        self.reserve(0)
        self._forward = Launcher(self.device, chain.forward(), run.dtype, run.seed, Purpose.TRAIN.stream())
        table = np.zeros((chain.steps + 1, layout.width), run.dtype)
        table[:, : layout.frame_size] = self._frames()
        self.table = self.device.upload(table, run.dtype)

    def reserve(self, columns: int, groups: int = 0, rows: int | None = None) -> None:
        """Check that the paths fit, together with a design matrix and its factors."""
        design = np.dtype(self.run.dtype).itemsize * columns * min(rows or self.paths, self.paths)
        factors = _FACTOR_BYTES * groups * columns * len(self.features)
        if columns > self.device.panel:  # the reflections, in float64
            factors += 8 * columns * min(rows or self.paths, self.paths)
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
        self.run.progress.begin("training", chain.steps + 1, "steps")
        for step, state in self._forward.backwards(self.paths):
            if carry is None:
                carry = terminal.apply(step, state)
                SampleMoments.of(self.device, carry[: chain.outputs]).check(
                    "training paths", advice_on_failure(chain.problem)
                )
            yield step, state, carry
            self.run.progress.advance(1)

    def _moments_by_step(self) -> Iterator[Later]:
        """Of one chunk of paths, which is enough to centre and scale by, after each of a stretch of steps."""
        paths, size, state = min(self.paths, CHUNK), len(self.chain.x), None
        for first, last in spans(0, self.chain.steps, max(1, _RECORDED_ENTRIES // (size * paths))):
            record = self.device.xp.empty((last - first, size, paths), self.run.dtype)
            self._forward.run(0, paths, first, last, state=state, record=record)
            state = record[-1]
            yield self.device.download_later(chunk_moments(self.device, record.reshape(-1, paths)))

    def _frames(self) -> np.ndarray:
        """Each step's time, mean and inverse spread. An entry that has no spread keeps its later one."""
        chain, d = self.chain, self.features.dimension
        fields = np.concatenate(list(self.device.in_turn(self._moments_by_step())), axis=1)
        fields = fields.reshape(chain.steps, len(chain.x), len(Moment))[:, :d]
        means = np.vstack([chain.start[:d], fields[..., Moment.MEAN]])
        spreads = np.vstack([np.zeros(d), np.sqrt(fields[..., Moment.M2] / fields[..., Moment.COUNT])])
        has_spread = spreads > np.maximum(_NO_SPREAD * np.abs(means), _TINY)
        own_step = np.where(has_spread, np.arange(chain.steps + 1)[:, None], chain.steps + 1)
        next_step = np.minimum.accumulate(own_step[::-1])[::-1]
        spreads = np.vstack([spreads, np.maximum(np.abs(chain.start[:d]), 1)])
        return np.column_stack([chain.grid.times, means, 1 / np.take_along_axis(spreads, next_step, axis=0)])

    def result(self) -> np.ndarray:
        table = self.device.download(self.table)
        if not (whole := np.isfinite(table).all(axis=1)).all():
            raise NumericalError(
                f"the regression at step {np.flatnonzero(~whole)[-1]} is not finite: a basis function, the discount or "
                "the running reward is NaN or infinite on a training path. Guard it with np.maximum or np.where."
            )
        return table
