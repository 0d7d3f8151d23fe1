"""A basis as graphs, and the interface through which the other folders get it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from gpu_vr._bases.kinks import Guard, gates
from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.calculus import partial, tangent
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    entries,
    entry,
    evaluate,
    parameter,
    select,
    substitute,
)
from gpu_vr.host.errors import ModelError
from gpu_vr.host.run import Run

MAX_FEATURES = 1024
MAX_CELLS = 1 << 16


Item = TypeVar("Item")


def split(items: Sequence[Item], parts: int) -> list[list[Item]]:
    size = len(items) // parts
    return [list(items[n * size : (n + 1) * size]) for n in range(parts)]


def frame(dimension: int, offset: int = 0) -> list[Node]:
    """How each row of a fitted table starts: its time, the mean of x, and one over the spread of x."""
    return entries("table", 1 + 2 * dimension, offset)


@dataclass(frozen=True)
class Features:
    """A basis as graphs in x and in the frame. ``cell`` says which of ``cells`` separate fits a point belongs to.

    There is one set of functions for all outputs, or one for each entry of the payoff. All sets have the same length.
    """

    sets: list[list[Node]]
    cell: Node
    cells: int
    dimension: int
    guards: Sequence[Guard] = ()
    guarded_sets: Sequence[Sequence[Node]] = ()  # the same functions, with the guards' gates in them

    def __len__(self) -> int:
        return len(self.sets[0])

    @property
    def graph(self) -> list[Node]:
        return [self.cell, *itertools.chain(*self.sets)]

    def per_set(self, items: Sequence[Item]) -> list[list[Item]]:
        """Things that come output by output, divided among the sets."""
        return split(items, len(self.sets))

    def for_training(self, run: Run, chain: Chain, paths: int) -> "Features":
        if not self.guards:
            return self
        unknowns, known = [guard.gate for guard in self.guards], gates(run, chain, self.guards, paths)
        nodes = substitute(itertools.chain(*self.guarded_sets), unknowns, known)
        return Features(split(nodes, len(self.sets)), self.cell, self.cells, self.dimension)

    def at(self, point: Sequence[Node], row_offset: int = 0) -> "Features":
        old = [*entries("x", len(point)), *frame(self.dimension)]
        cell, *nodes = substitute(self.graph, old, [*point, *frame(self.dimension, row_offset)])
        return Features(split(nodes, len(self.sets)), cell, self.cells, self.dimension)


class Setting:
    """What a basis may draw on."""

    def __init__(self, chain: Chain, run: Run) -> None:
        self.chain, self.run, self.model = chain, run, chain.problem.model
        self.x, d = chain.problem.x, len(chain.problem.x)
        self.guards: list[Guard] = []  # of the features that are being made
        self.time = entry("table", 0)
        self.standard = [(x - entry("table", 1 + i)) * entry("table", 1 + d + i) for i, x in enumerate(self.x)]

    @cached_property
    def pilot(self) -> np.ndarray:
        return self.chain.pilot(self.run)[: len(self.x)]

    @cached_property
    def forecast(self) -> list[Node]:
        """Where the drift would carry x by maturity: exact for a drift that is linear in each entry's own value."""
        model, time = self.model, self.time
        left = parameter(model.T) - time
        horizons: dict[float, Node] = {}  # in many dimensions the rates are mostly equal
        result = []
        for x, drift in zip(model.x, model.drift, strict=True):
            slope = float(np.nan_to_num(evaluate(partial([drift], x), model.start)[0]))
            # Fast growth is capped, and a slope of zero gives way to a tiny one that can be divided by.
            rate = parameter(min(slope, 1 / model.T) or 1e-9 / model.T)
            result.append(x + drift * horizons.setdefault(slope, apply("expm1", rate * left) * (1 / rate)))
        return substitute(result, [TIME], [time])


def cell_digit(position: Node, last: Node) -> Node:
    """The floor of ``position``, held within 0 and ``last``. NaN gives 0, so it is always safe as an index."""
    return apply("floor", select(0, position, select(position, last, position, last), 0))


class Family(ABC):
    """A basis as the package sees it. ``str`` gives the basis as a user would write it."""

    @abstractmethod
    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        """The functions for one entry of the payoff."""

    def reads_payoff(self) -> bool:
        return False

    def partition(self, setting: Setting) -> tuple[Node, int]:
        """The number of the cell that holds x, and the count of cells."""
        return ZERO, 1

    def own(self, setting: Setting) -> list[list[Node]]:
        """The user's own functions, of which ``str`` says nothing."""
        return []

    def _sets_for_greeks(self, setting: Setting) -> Iterator[list[Node]]:
        """Each derivative has a set of its own: the price's functions, and their derivatives along its tangents."""
        for number in range(len(setting.chain.problem.payoff) if setting.chain.stages else 0):
            own = self.nodes(setting, number)
            for stages in setting.chain.stages:
                nodes = own
                for direction, weights in stages[:1]:  # a second stage would cost far more than it gains
                    slopes = tangent(nodes, entries("x", len(direction)), direction)
                    nodes = [*nodes, *slopes, *(weight * node for weight in weights for node in nodes)]
                yield [node for node in dict.fromkeys(nodes) if node is not ZERO]

    def _set(self, setting: Setting, entry: int) -> list[Node]:
        tangents, nodes = setting.chain.tangents, self.nodes(setting, entry)
        if tangents:
            # A delta is linear in the tangents and weights, with the plain value's derivatives as slopes.
            slopes = (tangent(nodes, setting.x, direction) for direction, _ in tangents)
            products = (weight * node for _, weights in tangents for weight in weights for node in nodes)
            nodes = [ONE, *itertools.chain(*slopes), *products]
        return [node for node in dict.fromkeys(nodes) if node is not ZERO]

    def features(self, setting: Setting) -> Features:
        count, setting.guards = len(setting.chain.problem.payoff) if self.reads_payoff() else 1, []
        sets = list(self._sets_for_greeks(setting)) or [self._set(setting, entry) for entry in range(count)]
        if not (size := max(map(len, sets))):
            raise ModelError(f"{self} has no function other than zero")
        self.require_few_functions(size)
        sets = [nodes + [ZERO] * (size - len(nodes)) for nodes in sets]
        cell, cells = self.partition(setting)
        if cells > MAX_CELLS:
            raise ValueError(
                f"{self} has {cells:,} cells on this problem, and the limit is {MAX_CELLS:,}. Give fewer cells, with 1 "
                "on the axes that matter least, or use Polynomial or SmoothMax."
            )
        guards = setting.guards
        opened = substitute(itertools.chain(*sets), [guard.gate for guard in guards], [ONE] * len(guards))
        return Features(split(opened, len(sets)), cell, cells, len(setting.x), guards, sets)

    def require_few_functions(self, count: int) -> None:
        if count > MAX_FEATURES:
            raise ValueError(
                f"{self} has {count:,} functions on this problem, and the limit is {MAX_FEATURES:,}. Lower the degree, "
                "or use Polynomial(1) + SmoothMax() or a Basis of your own."
            )
