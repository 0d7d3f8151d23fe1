"""Training: regressions backwards in time, over paths that no test path shares a draw with."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_vr._bases import Features, Setting
from gpu_vr._chain import Chain
from gpu_vr._graph import Node, entries, inputs, tainted
from gpu_vr._methods.method import Fitted, Layout, Method, signature
from gpu_vr._program import build_program
from gpu_vr._serial import pack_graph
from gpu_vr.host import regression
from gpu_vr.host.device import Array, spans
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Launcher, Program, replay_plan
from gpu_vr.host.regression import Groups
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally, chunk_moments
from gpu_vr.kernels.interface import CHUNK, Moment

FAILED_PATHS = (
    "The model or the payoff may have left its domain or overflowed: guard roots and logarithms, as in "
    "np.sqrt(np.maximum(v, 0)), or take more steps."
)
_BLOCK_ENTRIES = 1 << 23  # of a design matrix at a time; fixed, so that free memory cannot change the rounding


class Training:
    """The training paths and the table that is being filled. Both stay on the device."""

    def __init__(self, run: Run, chain: Chain, layout: Layout, paths: int) -> None:
        self.run, self.device, self.chain, self.layout, self.paths = run, run.device, chain, layout, paths
        self.features, self.tolerance = layout.features, regression.RANK_TOLERANCE[run.dtype]
        size = np.dtype(run.dtype).itemsize
        self.device.require(2 * size * (chain.steps + 1) * layout.width, "the control variate's table", _SMALLER)
        self._path_bytes = size * ((math.prod(replay_plan(chain.steps)) + 2) * len(chain.x) + 3 * chain.outputs) + 24
        self.reserve(0)
        self.table = self.device.xp.zeros((chain.steps + 1, layout.width), run.dtype)

    def reserve(self, columns: int, groups: int = 0, rows: int | None = None) -> None:
        """Check that the paths fit, together with a design matrix and its factors."""
        design = np.dtype(self.run.dtype).itemsize * columns * min(rows or self.paths, self.paths)
        needed = self.paths * self._path_bytes + design * 9 // 8 + 40 * groups * columns * len(self.features)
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
        self._spread = np.where(spread > np.maximum(1e-6 * np.abs(mean), 1e-30), spread, self._spread)
        row = np.concatenate([[step * self.chain.dt], mean, 1 / self._spread])
        self.table[step, : len(row)] = self.device.upload(row, self.run.dtype)

    def result(self) -> np.ndarray:
        table = self.device.download(self.table)
        if not (whole := np.isfinite(table).all(axis=1)).all():
            raise NumericalError(
                f"the regression at step {np.flatnonzero(~whole)[-1]} is not finite: a basis function, the discount or "
                "the running reward is NaN or infinite on a training path. Guard it with np.maximum or np.where."
            )
        return table


_SMALLER = "Use a smaller basis, a lower order or fewer steps."


class Regression:
    """Responses on a design, in each cell, and with ``strata``, separately for each value of ``stratum``."""

    def __init__(
        self,
        training: Training,
        design: Sequence[Node],
        responses: Sequence[Node],
        stratum: Node | int = 0,
        strata: int = 1,
    ) -> None:
        self.training, self.unknowns, columns = training, len(design), len(design) + len(responses)
        if columns > regression.MAX_COLUMNS:
            raise ValueError(
                f"the regression needs {columns:,} columns, and the limit is {regression.MAX_COLUMNS:,}. {_SMALLER}"
            )
        self.groups = training.features.cells * strata
        self.block = max(_BLOCK_ENTRIES // columns, 4 * self.groups * self.unknowns)
        training.reserve(columns + 1, self.groups, self.block)
        label = [training.features.cell * strata + stratum] if self.groups > 1 else []
        self.rows = training.mapping([*design, *responses, *label])
        self.columns = columns

    def solve(self, step: int, state: Array, carry: Array, out: Array) -> None:
        """Write the coefficients to ``out``, a (group, response, unknown) view."""
        device, factors, sizes = self.training.device, None, 0
        self.training.set_frame(step, state)
        for first, last in spans(0, self.training.paths, self.block):
            rows = self.rows.apply(step, state[:, first:last], carry[:, first:last], first)
            groups = Groups.by_label(device, rows[-1], self.groups)
            block = regression.qr(device, rows[: self.unknowns], rows[self.unknowns : self.columns], groups)
            factors = block if factors is None else regression.merge(device, factors, block, self.unknowns)
            sizes = sizes + groups.sizes(device) if self.groups > 1 else 0
        if self.groups > 1:
            prior = regression.pooled_prior(device, factors, self.unknowns, sizes, self.unknowns)
            factors = factors if prior is None else regression.merge(device, factors, prior, self.unknowns)
        regression.solve(device, factors, out, self.training.tolerance)


def recursive_fit(training: Training, design: Sequence[Node]) -> None:
    """One regression a step. ``design`` starts with the basis, and that part of each fit is the next response."""
    chain, layout = training.chain, training.layout
    fit = Regression(training, design, chain.back(training.carried(chain.outputs)))
    value = training.mapping(layout.fit(training.features))
    for step, state, carry in training.backwards():
        if step < chain.steps:
            fit.solve(step, state, carry, training.coefficients(step).reshape(*layout.shape[:2], -1))
            value.apply(step, state, out=carry)


def training_cost(method: Method, chain: Chain, features: Features) -> float:
    """Modelled, for choosing between methods and levels."""
    layout = method._layout(chain, features)
    return chain.steps * (3e5 + method.paths * (method._row_cost(layout) + 3 * chain.plain().step_cost))


def train(run: Run, chain: Chain, method: Method, features: Features | None = None) -> Fitted:
    method._check(chain)
    features = features or method.basis._features(Setting(chain, run))
    layout = method._layout(chain, features)

    def key() -> object:
        return chain.plain(), repr(method), list(pack_graph([features.cell, *features.nodes]).values())

    def table() -> np.ndarray:
        return method._table(Training(run, method._training_chain(chain), layout, method.paths), chain)

    return Fitted(method, features, run.remember(key, table), signature(chain), repr(method))
