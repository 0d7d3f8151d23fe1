"""A basis as graphs, and the interface through which the other folders get it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_vr._problem.chain import Chain
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entries, entry, finite, pick, substitute
from gpu_vr.host.errors import ModelError
from gpu_vr.host.run import Run

MAX_FEATURES = 1024
MAX_CELLS = 1 << 16


def frame(dimension: int, offset: int = 0) -> list[Node]:
    """How each row of a fitted table starts: its time, the mean of x, and one over the spread of x."""
    return entries("table", 1 + 2 * dimension, offset)


@dataclass(frozen=True)
class Features:
    """A basis as graphs in x and in the frame. ``cell`` says which of ``cells`` separate fits a point belongs to."""

    nodes: list[Node]
    cell: Node
    cells: int
    dimension: int

    def __len__(self) -> int:
        return len(self.nodes)

    def at(self, point: Sequence[Node], row_offset: int = 0) -> "Features":
        old = [*entries("x", len(point)), *frame(self.dimension)]
        cell, *nodes = substitute([self.cell, *self.nodes], old, [*point, *frame(self.dimension, row_offset)])
        return Features(nodes, cell, self.cells, self.dimension)


class Setting:
    """What a basis may draw on."""

    def __init__(self, chain: Chain, run: Run) -> None:
        self.chain, self.run, self.model = chain, run, chain.problem.model
        d = self.model.dimension
        self.payoff = [finite(node) for node in chain.problem.payoff]  # it need not be defined before T
        self.time = entry("table", 0)
        self.standard = [(x - entry("table", 1 + i)) * entry("table", 1 + d + i) for i, x in enumerate(self.model.x)]

    @cached_property
    def pilot(self) -> np.ndarray:
        return self.chain.pilot(self.run)[: self.model.dimension]


def cell_digit(position: Node, last: Node) -> Node:
    """The floor of ``position``, held within 0 and ``last``. NaN gives 0, so it is always safe as an index."""
    return apply("floor", pick(0, position, pick(position, last, position, last), 0))


class Family(ABC):
    """A basis as the package sees it. ``str`` gives the basis as a user would write it."""

    @abstractmethod
    def nodes(self, setting: Setting) -> list[Node]: ...

    def partition(self, setting: Setting) -> tuple[Node, int]:
        """The number of the cell that holds x, and the count of cells."""
        return ZERO, 1

    def own(self, setting: Setting) -> list[list[Node]]:
        """The user's own functions, of which ``str`` says nothing."""
        return []

    def features(self, setting: Setting) -> Features:
        chain, nodes = setting.chain, self.nodes(setting)
        if chain.tangents:
            # A delta is linear in the tangents and weights, with the plain value's derivatives as slopes.
            slopes = (tangent(nodes, setting.model.x, direction) for direction, _ in chain.tangents)
            products = (weight * node for _, weights in chain.tangents for weight in weights for node in nodes)
            nodes = [ONE, *itertools.chain(*slopes), *products]
        nodes = [node for node in dict.fromkeys(nodes) if node is not ZERO]
        if not nodes:
            raise ModelError(f"{self} has no function other than zero")
        self.require_few_functions(len(nodes))
        cell, cells = self.partition(setting)
        if cells > MAX_CELLS:
            raise ValueError(
                f"{self} has {cells:,} cells on this problem, and the limit is {MAX_CELLS:,}. Give fewer cells, with 1 "
                "on the axes that matter least, or use Polynomial or SmoothMax."
            )
        return Features(nodes, cell, cells, setting.model.dimension)

    def require_few_functions(self, count: int) -> None:
        if count > MAX_FEATURES:
            raise ValueError(
                f"{self} has {count:,} functions on this problem, and the limit is {MAX_FEATURES:,}. Lower the degree, "
                "or use Polynomial(1) + SmoothMax() or a Basis of your own."
            )
