"""What is averaged over the points: a path's state, its step, and the values that the last state has."""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.graph import Node, evaluate


class Direction(NamedTuple):
    """How the first Sobol dimension moves the draws: by each step's weight, times the axis."""

    weights: np.ndarray
    axis: np.ndarray


class Integrand(NamedTuple):
    start: list[Node]  # numbers, or functions of swept variables
    next_state: list[Node]
    values: list[Node]  # the chain's outputs, and then the problem's martingales
    # Flags for the values whose jump may be left on a sliver of the paths, where a root is inexact.
    hides_jumps: np.ndarray | bool = False

    @property
    def start_values(self) -> np.ndarray:
        return evaluate(self.start, [])

    @classmethod
    def plain(cls, chain: Chain) -> "Integrand":
        state = chain.path_state
        return cls(chain.path_start_graphs, chain.advance(state), chain.value(state) + chain.problem.martingales)
