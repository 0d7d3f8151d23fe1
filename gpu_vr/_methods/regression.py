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
        device, unknowns, sizes = self.training.device, self.unknowns, 0
        factors: list[Array] = [None] * self.sets
        self.training.set_frame(step, state)
        for first, last in spans(0, self.training.paths, self.block):
            rows = self.rows.apply(step, state[:, first:last], carry[:, first:last], first)
            groups = Groups.by_label(device, rows[-1], self.groups)
            sizes = sizes + groups.sizes(device) if self.groups > 1 else 0
            for n, so_far in enumerate(factors):
                own = rows[n * self.columns : (n + 1) * self.columns]
                block = regression.qr(device, own[:unknowns], own[unknowns:], groups)
                factors[n] = block if so_far is None else regression.merge(device, so_far, block, unknowns)
        targets = self.columns - unknowns
        for n, own in enumerate(factors):
            prior = regression.pooled_prior(device, own, unknowns, sizes, unknowns) if self.groups > 1 else None
            own = own if prior is None else regression.merge(device, own, prior, unknowns)
            regression.solve(device, own, out[:, n * targets : (n + 1) * targets], self.training.tolerance)


def recursive_fit(training: Training, designs: Sequence[Sequence[Node]]) -> None:
    """One regression a step. Each design starts with the basis, and that part of each fit is the next response."""
    chain, layout = training.chain, training.layout
    fit = Regression(training, designs, chain.back(training.carried(chain.outputs)))
    value = training.mapping(layout.fit(training.features))
    for step, state, carry in training.backwards():
        if step < chain.steps:
            fit.solve(step, state, carry, training.coefficients(step).reshape(*layout.shape[:2], -1))
            value.apply(step, state, out=carry)
