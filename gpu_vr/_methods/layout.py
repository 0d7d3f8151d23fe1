"""Where a method's coefficients lie in its table, and the test paths that read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_vr._bases.context import frame
from gpu_vr._bases.features import Features
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import NO_OUTCOMES, Control, build_program
from gpu_vr._tracing.graph import Node, dot, entries, gather
from gpu_vr.host.paths import Program


@dataclass(frozen=True)
class Layout:
    """A row of the table: the frame, ``extra`` numbers, and coefficients as (cell, output, block, feature).

    Block 0 fits the value. What the others hold is up to the method.
    """

    features: Features
    outputs: int
    blocks: int
    extra: int = 0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.features.cells, self.outputs, self.blocks, len(self.features)

    @property
    def frame_size(self) -> int:
        return len(frame(self.features.dimension))

    @property
    def offset(self) -> int:
        """Where the coefficients start."""
        return self.frame_size + self.extra

    @property
    def width(self) -> int:
        return self.offset + math.prod(self.shape)

    @property
    def output_stride(self) -> int:
        return self.blocks * len(self.features)

    def position(self, features: Features, block: Node | int) -> Node:
        """Where a block of output 0's coefficients starts, in the cell that holds the point."""
        return features.cell * (self.outputs * self.output_stride) + (block * len(features) + self.offset)

    def fit(self, features: Features, block: int = 0, row_offset: int = 0) -> list[Node]:
        """One block's fitted function, for each output."""
        start = self.position(features, block) + row_offset
        fits = []
        for functions, outputs in zip(features.sets, features.per_set(range(self.outputs)), strict=True):
            for output in outputs:
                coefficients = [gather(start, output * self.output_stride + k) for k in range(len(features))]
                fits.append(dot(coefficients, functions))
        return fits


def controlled(
    chain: Chain,
    layout: Layout,
    position: Node,
    weights: Sequence[Node],
    features: Sequence[Sequence[Node]],
    limit: float = math.inf,
    outcomes: np.ndarray = NO_OUTCOMES,
) -> Program:
    """Test paths that subtract the discounted sum over steps of weights · (coefficients · features).

    Their outputs are the reduced values, and then the plain ones.
    """
    state = chain.path_state
    values = chain.value(state)
    sums = entries("x", chain.outputs, len(state))
    weights = [chain.discount(state) * weight for weight in weights]
    control = Control(chain.outputs, position, weights, features, layout.output_stride, limit, outcomes)
    reduced = [value - subtracted for value, subtracted in zip(values, sums, strict=True)]
    return build_program(chain, chain.path_start, chain.advance(state), reduced + values, control)
