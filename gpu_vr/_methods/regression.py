"""One step's regression over the training paths, and the simplest recursion that is built from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_vr._bases.features import split
from gpu_vr._methods.training import SMALLER, Training
from gpu_vr._tracing.graph import Node, select, series, substitute
from gpu_vr._tracing.schedule import resampled
from gpu_vr.host import regression
from gpu_vr.host.device import Array, spans
from gpu_vr.host.groups import Groups
from gpu_vr.host.regression import LeastSquares

_BLOCK_ENTRIES = 1 << 23  # of a design matrix at a time; fixed, so that free memory cannot change the rounding
_ROWS_PER_UNKNOWN = 4  # at least, in a block, so that merging the blocks' factors costs less than making them


class Regression:
    """Responses on a design, in each cell, and with ``strata``, separately for each value of ``stratum``.

    There is a design for each set of features. The responses come output by output, and each meets its own set's.
    """

    def __init__(
        self,
        training: Training,
        designs: Sequence[Sequence[Node]],
        responses: Sequence[Node],
        stratum: Node | int = 0,
        strata: int = 1,
    ) -> None:
        self.training, self.sets, self.unknowns = training, len(designs), len(designs[0])
        self.columns = columns = self.unknowns + len(responses) // self.sets
        if columns > regression.MAX_COLUMNS:
            raise ValueError(
                f"the regression needs {columns:,} columns, and the limit is {regression.MAX_COLUMNS:,}. {SMALLER}"
            )
        self.groups = training.features.cells * strata
        self.block = max(_BLOCK_ENTRIES // (self.sets * columns), _ROWS_PER_UNKNOWN * self.groups * self.unknowns)
        training.reserve(self.sets * columns + 1, self.groups, self.block)
        label = [training.features.cell * strata + stratum] if self.groups > 1 else []
        pairs = zip(designs, training.features.per_set(responses), strict=True)
        self.rows = training.mapping([node for design, own in pairs for node in (*design, *own)] + label)

    def solve(self, step: int, state: Array, carry: Array, out: Array) -> None:
        """Write the coefficients to ``out``, a (group, response, unknown) view."""
        training, device, unknowns, targets = (
            self.training,
            self.training.device,
            self.unknowns,
            self.columns - self.unknowns,
        )
        fits = [LeastSquares(device, training.run.dtype, self.groups, unknowns, targets) for _ in range(self.sets)]
        sizes = device.xp.zeros(self.groups, np.int64) if self.groups > 1 else None
        for first, last in spans(0, training.paths, self.block):
            carried = None if carry is None else carry[:, first:last]
            rows = self.rows.apply(step, state[:, first:last], carried, first)
            groups, is_last = Groups.by_label(device, rows[-1], self.groups, sizes), last == training.paths
            needs_prior = is_last and fits[0].may_be_thin(sizes, unknowns)
            for n, fit in enumerate(fits):
                own, coefficients = (
                    rows[n * self.columns : (n + 1) * self.columns],
                    out[:, n * targets : (n + 1) * targets],
                )
                fit.add(own[:unknowns], own[unknowns:], groups, coefficients if is_last and not needs_prior else None)
                if needs_prior:
                    fit.add_prior(sizes, training.paths, unknowns, coefficients)


def next_value(training: Training) -> list[Node]:
    """The next step's fit at the state that this step leads to, or after the last step the payoff."""
    chain, layout, steps = training.chain, training.layout, np.arange(training.chain.steps + 1)
    graph = resampled(training.features.graph, chain.grid.times, np.minimum(steps + 1, chain.steps))
    later = replace(training.features, cell=graph[0], sets=split(graph[1:], len(training.features.sets)))
    fitted = layout.fit(later.at(chain.following, layout.width), row_offset=layout.width)
    is_last, payoff = series((steps == chain.steps - 1) * 1.0), substitute(chain.payoff, chain.x, chain.following)
    return [select(0, is_last, paid, value) for paid, value in zip(payoff, fitted, strict=True)]


def recursive_fit(training: Training, designs: Sequence[Sequence[Node]]) -> None:
    """One regression a step. Each design starts with the basis, and that part of each fit is the next response."""
    chain, layout = training.chain, training.layout
    fit = Regression(training, designs, chain.back(next_value(training)))
    for step, state, _ in training.backwards():
        if step < chain.steps:
            fit.solve(step, state, None, training.coefficients(step).reshape(*layout.shape[:2], -1))
