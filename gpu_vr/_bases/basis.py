"""The bases that users build. Each holds its settings, and hands the work to a ``Family``."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._bases.families import Joined, Monomials, MonomialsOnCells, OwnFunctions, SmoothedPayoff
from gpu_vr._bases.features import Family
from gpu_vr._chain.problem import Problem
from gpu_vr._tracing.labels import Labels
from gpu_vr._tracing.packing import pack_graph


class Basis:
    """Your own basis: ``functions(t, x)`` returns a list of values. ``a + b`` joins two bases.

    With a ``Path`` it may be ``functions(t, x, a)``, and with ``Extremes`` ``a`` is then (low, high).
    """

    def __init__(self, functions: Callable[..., ArrayLike]) -> None:
        if not callable(functions):
            raise TypeError(f"Basis takes one function, as in Basis(lambda t, x: [1, x, x**2]), not {functions!r}")
        self.functions = functions

    def __add__(self, other: "Basis") -> "Basis":
        return _Sum(self, other) if isinstance(other, Basis) else NotImplemented

    def __repr__(self) -> str:
        return str(self._family())

    def _family(self) -> Family:
        return OwnFunctions(self.functions)


def family_of(basis: Basis) -> Family:
    return basis._family()


def hashable_functions(basis: Basis | None, problem: Problem) -> list[list[object]]:
    """The functions in the basis that the user wrote, as arrays for a checkpoint to hash."""
    if basis is None:
        return []
    return [list(pack_graph(nodes).values()) for nodes in family_of(basis).users_functions(problem)]


class Wrapped(Basis):
    """A family that has no public class of its own."""

    def __init__(self, family: Family) -> None:
        self._wrapped = family

    def _family(self) -> Family:
        return self._wrapped


class _Sum(Basis):
    def __init__(self, first: Basis, second: Basis) -> None:
        self.parts = (first, second)

    def _family(self) -> Family:
        return Joined(*map(family_of, self.parts))


class Polynomial(Basis):
    """All monomials up to a total degree, and with ``payoff=True`` the payoff too.

    At each step x is centred and scaled by its mean and spread over training paths, so its units do not matter.
    """

    def __init__(self, degree: int, *, payoff: bool = False) -> None:
        self.degree = _checks.count("degree", degree, 0)
        self.payoff = _checks.flag("payoff", payoff)

    def _family(self) -> Family:
        return Monomials(self.degree, self.payoff)


class Piecewise(Polynomial):
    """A separate polynomial on each cell of an even grid over ``box=(low, high)``. The outer cells are unbounded.

    ``cells``, ``low`` and ``high`` are numbers, or one per axis. Any basis joined to this one is fitted per cell too.
    """

    def __init__(self, degree: int, *, cells: ArrayLike, box: tuple[ArrayLike, ArrayLike]) -> None:
        super().__init__(degree)
        self.cells = _checks.cell_counts(cells)
        self.box = _checks.pair("box", box)
        self._labels = [Labels.of(value).names for value in (cells, *box)]

    def _family(self) -> Family:
        return MonomialsOnCells(self.degree, self.payoff, self.cells, self.box, self._labels)


class SmoothMax(Basis):
    """A constant, and the payoff with its ``max``, ``min``, ``abs`` and steps smoothed at three widths.

    The widths come from pilot paths and shrink towards maturity, and the payoff is taken where the drift would carry x.
    So the functions resemble the true value at every time. A maximum of positive terms becomes a p-norm, and
    pairs of its terms whose correlation stands out add their 2-norms.
    """

    def __init__(self) -> None:
        pass

    def _family(self) -> Family:
        return SmoothedPayoff()
