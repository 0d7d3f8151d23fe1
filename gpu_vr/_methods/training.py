"""The backward regression of a control variate, in terms of its chain and its basis."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._floats import ROUNDING, TINY
from gpu_vr._methods.backward_regression import USE_LESS, BackwardPass, Regression, training_device
from gpu_vr._methods.layout import Layout
from gpu_vr._tracing.graph import Node, entries, inputs, substitute, tainted, where
from gpu_vr._tracing.schedule import resampled
from gpu_vr.host.device import Array, Device, Later, spans
from gpu_vr.host.moments import SampleMoments, chunk_moments
from gpu_vr.host.paths import Launcher, Program
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK, Moment

_RECORDED_ENTRIES = 1 << 20  # at a time, for the frames
_CARRIED_AN_OUTPUT = 3  # numbers, at most, for most methods

_NOT_FINITE = (
    "a basis function, the discount or the running reward is NaN or infinite on a training path. Guard it with "
    "np.maximum or np.where."
)


def _moments_by_step(run: Run, device: Device, chain: Chain, paths: int) -> Iterator[Later]:
    """Those of the first training paths' states after each step, for one stretch of steps at a time."""
    launcher = Launcher(device, chain.forward, run.dtype, run.seed, Purpose.TRAIN.stream())
    state = None
    for first, last in spans(0, chain.steps, max(1, _RECORDED_ENTRIES // (len(chain.x) * paths))):
        record = device.xp.empty((last - first, len(chain.x), paths), run.dtype)
        launcher.run(0, paths, first, last, state=state, record=record)
        state = record[-1]
        yield device.download_later(chunk_moments(device, record.reshape(-1, paths)))


def _frames(run: Run, device: Device, chain: Chain, paths: int) -> np.ndarray:
    """Each step's time, mean and inverse spread. One chunk of paths is enough to centre and scale by."""
    d = len(chain.problem.x)
    start = chain.start[:d]
    moments = np.concatenate(list(device.in_turn(_moments_by_step(run, device, chain, min(paths, CHUNK)))), axis=1)
    moments = moments.reshape(chain.steps, len(chain.x), len(Moment))[:, :d]
    means = np.vstack([start, moments[..., Moment.MEAN]])
    spreads = np.vstack([np.zeros(d), np.sqrt(moments[..., Moment.M2] / moments[..., Moment.COUNT])])

    # An entry that has no spread at a step takes the next one that it has, and failing that its own size.
    has_spread = spreads > np.maximum(ROUNDING * np.abs(means), TINY)
    spreads = np.vstack([spreads, np.maximum(np.abs(start), 1)])
    own_row = np.where(has_spread, np.arange(chain.steps + 1)[:, None], chain.steps + 1)
    next_row = np.minimum.accumulate(own_row[::-1])[::-1]
    return np.column_stack([chain.grid.times, means, 1 / np.take_along_axis(spreads, next_row, axis=0)])


class Training(BackwardPass):
    """A method's ``train`` fills its table. ``cost`` is modelled."""

    def __init__(self, run: Run, chain: Chain, layout: Layout, paths: int, cost: float) -> None:
        self.chain = chain
        self.layout = layout
        self.features = layout.features
        device = training_device(run, cost, regressions=chain.steps * len(self.features.sets))
        table_bytes = np.dtype(run.dtype).itemsize * (chain.steps + 1) * layout.width
        device.require(2 * table_bytes, "the control variate's table", USE_LESS)
        blank = np.zeros((chain.steps + 1, layout.width), run.dtype)
        blank[:, : layout.frame_size] = _frames(run, device, chain, paths)
        carried = _CARRIED_AN_OUTPUT * chain.outputs
        super().__init__(run, device, chain.forward, paths, blank, carried, "Lower the method's paths, or its basis.")

    def carried(self, count: int) -> list[Node]:
        """What each path brings back from the next step. These follow x among a program's inputs."""
        return entries("x", count, len(self.chain.x))

    def _program(self, results: Sequence[Node]) -> Program:
        size = max([len(self.chain.x), *(index + 1 for index in inputs(results, "x"))])
        return build_program(self.chain, [0.0] * size, [], results)

    def mapping(self, results: Sequence[Node]) -> Launcher:
        """A function of one step's state, noise, table row and carried values."""
        return self.launcher(self._program(results))

    def regression(
        self, designs: Sequence[Sequence[Node]], responses: Sequence[Node], stratum: Node | int = 0, strata: int = 1
    ) -> Regression:
        """Responses on a design, separately in each cell of the basis and for each value of ``stratum``.

        There is a design for each set of features. The responses come output by output, and each meets its own set's.
        """
        features = self.features
        shape = Regression.Shape(len(designs[0]), len(responses) // len(designs), len(designs), features.cells * strata)
        columns: list[Node] = []
        for design, own_responses in zip(designs, features.per_set(responses), strict=True):
            columns += [*design, *own_responses]
        if shape.groups > 1:
            columns.append(features.cell * strata + stratum)
        return Regression(self, self._program(columns), shape)

    def coefficients(self, step: int) -> Array:
        """A view of one row, as (cell, output, block, feature)."""
        return self.table[step, self.layout.offset :].reshape(self.layout.shape)

    def backwards(self, more: Sequence[Node] = ()) -> Iterator[tuple[int, Array, Array]]:
        """Yield (step, states, carry) from the last step down to 0. ``carry`` starts as the payoff and ``more``."""
        first, *others = self.chain.payoff
        at_maturity = self.mapping([tainted(first, [*self.chain.x, *others]), *others, *more])
        carry = None
        for step, state in self.states():
            if carry is None:
                carry = at_maturity.apply(step, state)
                payoffs = SampleMoments.of(self.device, carry[: self.chain.outputs])
                payoffs.check("training paths", self.chain.problem.advice_on_failure)
            yield step, state, carry

    def _next_value(self) -> list[Node]:
        """The next step's fit at the state that this step leads to, or after the last step the payoff."""
        chain = self.chain
        steps = np.arange(chain.steps + 1)
        next_steps = np.minimum(steps + 1, chain.steps)
        features = self.features.with_graph(resampled(self.features.graph, chain.grid.times, next_steps))
        next_row = self.layout.width
        fitted = self.layout.fit(features.at(chain.next_x, next_row), row_offset=next_row)
        is_last = chain.grid.ends_on(chain.grid.times[-1:])
        payoff = substitute(chain.payoff, chain.x, chain.next_x)
        return [where(is_last, paid, value) for paid, value in zip(payoff, fitted, strict=True)]

    def fit_recursively(self, designs: Sequence[Sequence[Node]]) -> None:
        """One regression a step. Each design starts with the basis, and that part of each fit is the next response."""
        regression = self.regression(designs, self.chain.back(self._next_value()))
        for step, state, _ in self.backwards():
            if step < self.chain.steps:
                regression.solve(step, state, None, self.coefficients(step).reshape(*self.layout.shape[:2], -1))

    def finished_table(self) -> np.ndarray:
        return self.result(_NOT_FINITE)
