"""One step's regression over the training paths, and the simplest recursion that is built from it."""

from collections.abc import Sequence

from gpu_vr._methods.training import SMALLER, Training
from gpu_vr._tracing.graph import Node
from gpu_vr.host import regression
from gpu_vr.host.device import Array, spans
from gpu_vr.host.regression import Groups

_BLOCK_ENTRIES = 1 << 23  # of a design matrix at a time; fixed, so that free memory cannot change the rounding
_ROWS_PER_UNKNOWN = 4  # at least, in a block, so that merging the blocks' factors costs less than making them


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
                f"the regression needs {columns:,} columns, and the limit is {regression.MAX_COLUMNS:,}. {SMALLER}"
            )
        self.groups = training.features.cells * strata
        self.block = max(_BLOCK_ENTRIES // columns, _ROWS_PER_UNKNOWN * self.groups * self.unknowns)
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
