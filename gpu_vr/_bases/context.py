"""What a basis may draw on when it builds its functions."""

from functools import cached_property

import numpy as np

from gpu_vr._bases.kinks import Gate
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Pilot
from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.graph import TIME, Node, apply, entries, entry, evaluate, parameter, substitute

_SCALE_PATHS = 2048  # of the pilot's; these give a spread to a few percent

ROW_TIME = entry("table", 0)  # a basis reads the time from its row of the table, so that a saved one needs no grid


def frame(dimension: int, offset: int = 0) -> list[Node]:
    """How each row of a fitted table starts: its time, the mean of x, and one over the spread of x."""
    return entries("table", 1 + 2 * dimension, offset)


class Context:
    """The chain that a basis is for, and the call's pilot. The two may have different grids."""

    def __init__(self, chain: Chain, pilot: Pilot, paths: int = _SCALE_PATHS) -> None:
        self.chain = chain
        self.problem = chain.problem
        self.model = chain.problem.model
        self.x = chain.problem.x
        self.pilot = pilot
        self.run = pilot.run
        self._paths = paths
        self.gates: list[Gate] = []  # those in the functions that are being built

    @cached_property
    def standardised(self) -> list[Node]:
        """x, centred and scaled by the frame."""
        d = len(self.x)
        _, *numbers = frame(d)
        return [(x - mean) * inverse for x, mean, inverse in zip(self.x, numbers[:d], numbers[d:], strict=True)]

    @cached_property
    def final_states(self) -> np.ndarray:
        """Pilot paths at T, as (entry, path), without any tangents."""
        return self.pilot.final_states[: len(self.x), : self._paths]

    def at_maturity(self, nodes: list[Node]) -> np.ndarray:
        """Basis functions on those paths, as (node, path)."""
        return evaluate(nodes, self.final_states, {ROW_TIME: self.model.T, TIME: self.model.T})

    @cached_property
    def forecast(self) -> list[Node]:
        """Where the drift would carry x by maturity: exact for a drift that is linear in each entry's own value."""
        model = self.model
        time_left = parameter(model.T) - ROW_TIME
        horizons: dict[float, Node] = {}  # by slope; in many dimensions most are equal
        result = []
        for x, drift in zip(model.x, model.drift, strict=True):
            slope = float(np.nan_to_num(evaluate(partial([drift], x), model.start)[0]))
            if slope not in horizons:
                # Fast growth is capped, and a slope of zero gives way to a tiny one that can be divided by.
                rate = parameter(min(slope, 1 / model.T) or 1e-9 / model.T)
                horizons[slope] = apply("expm1", rate * time_left) * (1 / rate)
            result.append(x + drift * horizons[slope])
        return substitute(result, [TIME], [ROW_TIME])
