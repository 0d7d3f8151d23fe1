"""A basis as graphs, and the interface through which the other folders get it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from gpu_vr._bases.context import Context, frame
from gpu_vr._bases.kinks import Gate, gate_schedules
from gpu_vr._chain.chain import Tangent
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entries, select, substitute
from gpu_vr.host.errors import ModelError

MAX_FEATURES = 1024  # a regression's work grows as their square
_MAX_CELLS = 1 << 16  # each has a regression of its own at every step

Item = TypeVar("Item")


def split(items: Sequence[Item], parts: int) -> list[list[Item]]:
    """The items in so many equal runs."""
    size = len(items) // parts
    return [list(items[n * size : (n + 1) * size]) for n in range(parts)]


def cell_digit(position: Node, last: Node) -> Node:
    """The floor of ``position``, held within 0 and ``last``. NaN gives 0, so it is always safe as an index."""
    return apply("floor", select(0, position, select(position, last, position, last), 0))


@dataclass(frozen=True)
class Features:
    """A basis as graphs in x and in the frame. ``cell`` says which of ``cells`` separate fits a point belongs to.

    There is one set of functions for all outputs, or one for each equal run of them. All sets have the same length.
    """

    sets: list[list[Node]]
    cell: Node
    cells: int
    dimension: int
    gates: Sequence[Gate] = ()
    gated_functions: list[Node] = field(default_factory=list)  # all sets' functions, with the gates still in them

    def __len__(self) -> int:
        return len(self.sets[0])

    @property
    def graph(self) -> list[Node]:
        return [self.cell, *itertools.chain(*self.sets)]

    def with_graph(self, graph: Sequence[Node]) -> "Features":
        """Features of the same shape, from a changed ``graph``."""
        cell, *functions = graph
        return Features(split(functions, len(self.sets)), cell, self.cells, self.dimension)

    def per_set(self, items: Sequence[Item]) -> list[list[Item]]:
        """Things that come output by output, divided among the sets."""
        return split(items, len(self.sets))

    def for_training(self, pilot: Pilot, grid: TimeGrid, paths: int) -> "Features":
        """The features with each gate closed at the steps where so many paths cannot fit its function."""
        if not self.gates:
            return self
        schedules = gate_schedules(self.gates, pilot, grid, paths)
        functions = substitute(self.gated_functions, [gate.symbol for gate in self.gates], schedules)
        return self.with_graph([self.cell, *functions])

    def at(self, point: Sequence[Node], row_offset: int = 0) -> "Features":
        """The features at another point than x, with the frame that lies ``row_offset`` further on in the table."""
        old = [*entries("x", len(point)), *frame(self.dimension)]
        new = [*point, *frame(self.dimension, row_offset)]
        return self.with_graph(substitute(self.graph, old, new))


def _differentiated(functions: list[Node], tangents: Sequence[Tangent]) -> list[Node]:
    """What a Greek's value is linear in: the functions' slopes along its tangents, and their products with weights."""
    slopes = []
    products = []
    for direction, weights, _ in tangents:
        slopes += tangent(functions, entries("x", len(direction)), direction)
        products += [weight * function for weight in weights for function in functions]
    return slopes + products


class Family(ABC):
    """A basis as the package sees it. ``str`` gives the basis as a user would write it."""

    @abstractmethod
    def functions(self, context: Context, entry: int) -> list[Node]:
        """The functions for one entry of the payoff."""

    def reads_payoff(self) -> bool:
        """Whether the entries of the payoff have different functions."""
        return False

    def partition(self, context: Context) -> tuple[Node, int]:
        """The number of the cell that holds x, and the count of cells."""
        return ZERO, 1

    def users_functions(self, problem: Problem) -> list[list[Node]]:
        """Those that the user wrote, of which ``str`` says nothing."""
        return []

    def _sets(self, context: Context) -> list[list[Node]]:
        derivatives = context.chain.derivatives
        payoffs = range(len(context.problem.payoff))
        if derivatives and not derivatives.share_a_basis:
            sets = []
            for entry in payoffs:
                functions = self.functions(context, entry)
                for own in derivatives.tangents:
                    sets.append(functions + _differentiated(functions, [own] if own else []))
            return sets
        sets = [self.functions(context, entry) for entry in (payoffs if self.reads_payoff() else [0])]
        if derivatives:
            tangents = [own for own in derivatives.tangents if own]
            return [[ONE, *_differentiated(functions, tangents)] for functions in sets]
        return sets

    def features(self, context: Context) -> Features:
        context.gates = []
        sets = [[node for node in dict.fromkeys(functions) if node is not ZERO] for functions in self._sets(context)]
        size = max(map(len, sets))
        if not size:
            raise ModelError(f"{self} has no function other than zero")
        self.require_few_functions(size)
        cell, cells = self.partition(context)
        if cells > _MAX_CELLS:
            raise ValueError(
                f"{self} has {cells:,} cells on this problem, and the limit is {_MAX_CELLS:,}. Give fewer cells, with "
                "1 on the axes that matter least, or use Polynomial or SmoothMax."
            )
        gated = [node for functions in sets for node in functions + [ZERO] * (size - len(functions))]
        opened = substitute(gated, [gate.symbol for gate in context.gates], [ONE] * len(context.gates))
        return Features(split(opened, len(sets)), cell, cells, len(context.x), context.gates, gated)

    def require_few_functions(self, count: int) -> None:
        if count > MAX_FEATURES:
            raise ValueError(
                f"{self} has {count:,} functions on this problem, and the limit is {MAX_FEATURES:,}. Lower the degree, "
                "or use Polynomial(1) + SmoothMax() or a Basis of your own."
            )
