"""Regression bases."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._calculus import tangent
from gpu_vr._chain import Chain
from gpu_vr._graph import ONE, ZERO, Node, apply, entries, entry, finite, parameter, pick, substitute
from gpu_vr._smoothing import smoothed_payoff
from gpu_vr._trace import shaped, trace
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


class Basis:
    """Your own basis: ``functions(t, x)`` returns a list of values. ``a + b`` joins two bases."""

    def __init__(self, functions: Callable[..., Any]) -> None:
        if not callable(functions):
            raise TypeError(f"Basis takes one function, as in Basis(lambda t, x: [1, x, x**2]), not {functions!r}")
        self.functions = functions

    def __add__(self, other: "Basis") -> "Basis":
        return _Sum(self, other) if isinstance(other, Basis) else NotImplemented

    def __repr__(self) -> str:
        return f"Basis({getattr(self.functions, '__name__', '...')})"

    def _nodes(self, setting: Setting) -> list[Node]:
        x = shaped(setting.model.x, setting.model.shape)
        return list(trace(self.functions, "basis", flatten=True, t=setting.time, x=x).flat)

    def _partition(self, setting: Setting) -> tuple[Node, int]:
        return ZERO, 1

    def _own(self, setting: Setting) -> list[list[Node]]:
        """The user's own functions, of which the basis's ``repr`` says nothing."""
        return [self._nodes(setting)] if type(self) is Basis else []

    def _features(self, setting: Setting) -> Features:
        chain, nodes = setting.chain, self._nodes(setting)
        if chain.tangents:
            # A delta is linear in the tangents and weights, with the plain value's derivatives as slopes.
            slopes = (tangent(nodes, setting.model.x, direction) for direction, _ in chain.tangents)
            products = (weight * node for _, weights in chain.tangents for weight in weights for node in nodes)
            nodes = [ONE, *itertools.chain(*slopes), *products]
        nodes = [node for node in dict.fromkeys(nodes) if node is not ZERO]
        if not nodes:
            raise ModelError(f"{self} has no function other than zero")
        _refuse_size(self, len(nodes))
        return Features(nodes, *self._partition(setting), setting.model.dimension)


def _refuse_size(basis: Basis, size: int) -> None:
    if size > MAX_FEATURES:
        raise ValueError(
            f"{basis} has {size:,} functions on this problem, and the limit is {MAX_FEATURES:,}. Lower the degree, or "
            "use Polynomial(1) + SmoothMax() or a Basis of your own."
        )


class _Sum(Basis):
    def __init__(self, first: Basis, second: Basis) -> None:
        self.parts = first, second

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _nodes(self, setting: Setting) -> list[Node]:
        return [node for part in self.parts for node in part._nodes(setting)]

    def _own(self, setting: Setting) -> list[list[Node]]:
        return [nodes for part in self.parts for nodes in part._own(setting)]

    def _partition(self, setting: Setting) -> tuple[Node, int]:
        (cell, cells), (inner, inner_cells) = (part._partition(setting) for part in self.parts)
        return cell * inner_cells + inner, _checked_cells(self, cells * inner_cells)


class Polynomial(Basis):
    """All monomials up to a total degree, and with ``payoff=True`` the payoff too.

    At each step x is centred and scaled by its mean and spread over training paths, so its units do not matter.
    """

    def __init__(self, degree: int, *, payoff: bool = False) -> None:
        self.degree = _checks.count("degree", degree, 0)
        self.payoff = _checks.flag("payoff", payoff)

    def __repr__(self) -> str:
        return f"Polynomial({self.degree}{', payoff=True' * self.payoff})"

    def _nodes(self, setting: Setting) -> list[Node]:
        z = setting.standard
        _refuse_size(self, math.comb(len(z) + self.degree, len(z)))
        monomials: dict[tuple[int, ...], Node] = {(): ONE}
        for degree in range(1, self.degree + 1):
            for axes in itertools.combinations_with_replacement(range(len(z)), degree):
                monomials[axes] = monomials[axes[:-1]] * z[axes[-1]]
        # Of columns that are nearly dependent, the QR keeps the earlier. The payoff extrapolates best.
        return [*(setting.payoff if self.payoff else []), *monomials.values()]


def _checked_cells(basis: Basis, cells: int) -> int:
    if cells > MAX_CELLS:
        raise ValueError(
            f"{basis} has {cells:,} cells on this problem, and the limit is {MAX_CELLS:,}. Give fewer cells, with 1 on "
            "the axes that matter least, or use Polynomial or SmoothMax."
        )
    return cells


def cell_digit(position: Node, last: Node) -> Node:
    """The floor of ``position``, held within 0 and ``last``. NaN gives 0, so it is always safe as an index."""
    return apply("floor", pick(0, position, pick(position, last, position, last), 0))


class Piecewise(Polynomial):
    """A separate polynomial on each cell of an even grid over ``box=(low, high)``. The outer cells are unbounded.

    ``cells``, ``low`` and ``high`` are numbers, or one per axis. Any basis joined to this one is fitted per cell too.
    """

    def __init__(self, degree: int, *, cells: Any, box: Any) -> None:
        super().__init__(degree)
        self.cells, self.box = _checks.cell_counts(cells), _checks.pair("box", box)

    def __repr__(self) -> str:
        return f"Piecewise({self.degree}, cells={self.cells.tolist()}, box={tuple(end.tolist() for end in self.box)})"

    def _partition(self, setting: Setting) -> tuple[Node, int]:
        d, cell = setting.model.dimension, ZERO
        counts = _checks.per_axis("cells", self.cells, d).tolist()
        lows, highs = (_checks.per_axis("box", end, d) for end in self.box)
        for x, count, low, high in zip(setting.model.x, counts, lows, highs, strict=True):
            if count > 1:
                position = (x - parameter(low)) * parameter(count / (high - low))
                cell = cell * parameter(count) + cell_digit(position, parameter(count - 1))
        return cell, _checked_cells(self, math.prod(counts))


class SmoothMax(Basis):
    """A constant, and the payoff with its ``max``, ``min``, ``abs`` and steps smoothed at three widths.

    The widths come from pilot paths and shrink towards maturity, and the payoff is taken where the drift would carry x.
    So the functions resemble the true value at every time. A maximum of positive terms becomes a p-norm, and
    pairs of its terms whose correlation stands out add their 2-norms.
    """

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return "SmoothMax()"

    def _nodes(self, setting: Setting) -> list[Node]:
        return [ONE, *smoothed_payoff(setting.chain, setting.time, lambda: setting.pilot)]
