"""``scheme="auto"``: for each entry, the best step that the structure of its drift and diffusion allows."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.andersen_qe import SquareRoot
from gpu_vr._schemes.implicit import coupled, damped
from gpu_vr._schemes.linear import decayed_length, linear_step
from gpu_vr._tracing.calculus import curvature, gradient
from gpu_vr._tracing.graph import (
    TIME,
    ZERO,
    Node,
    dot,
    entries,
    evaluate,
    exp,
    finite,
    inputs,
    select,
    sqrt,
    substitute,
    total,
    walk,
)
from gpu_vr._tracing.powers import has_factor, has_only

_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))  # places in a step, and weights
_MOST_LINEAR, MOST_COUPLED = 64, 12  # entries that are solved together; the work grows as their square and cube
_ROOTS = ("sqrt", "cbrt", "power", "log")  # under these, Milstein's term may be singular


_NO_NOISE = 1e-12  # of an asset's variance; less is rounding


class Driven(NamedTuple):
    """An asset that a square-root variance drives."""

    source: int
    is_geometric: bool  # or else the entry is its logarithm
    move: Node  # of the logarithm, without the asset's own noise
    variance: Node  # of that noise
    own_share: Node  # of the asset's variance
    along: Node  # its loading on the variance's noise
    log_martingale: Node  # the part of the move whose exponential has mean 1
    surprise: Node  # the next variance less its mean
    draw: Node  # of its own noise, or zero if it has none
    has_own: Node
    least_variance: Node


class Root(NamedTuple):
    """A square-root entry, dv = (inflow − kappa·v) dt + size·√v dW."""

    v: Node
    size: Node
    direction: list[Node]  # of W, among the draws
    feller: float  # the least of 2·inflow / size². Below 1, v reaches zero.


class _Reader:
    def __init__(self, model: Dynamics, grid: TimeGrid, alone: bool = False) -> None:
        """``alone`` is for a step of one variance and nothing else that is random, which takes the first draw."""
        self.alone, self.driven = alone, dict[int, Driven]()
        self.model, self.grid, self.dt, self.xi = model, grid, grid.dt, entries("xi", model.noises)
        self.rows = [list(row) for row in zip(*model.columns, strict=True)]
        self.steps: dict[int, Node] = {}
        self.roots: list[Root] = []
        self.exact: dict[int, str] = {}  # the kind of each entry whose step has the true law, if time stands still

    def left(self) -> list[int]:
        return [i for i in range(self.model.dimension) if i not in self.steps]

    def averaged(self, node: Node) -> Node:
        """Over the step's times, with x held."""
        if TIME not in walk([node]):
            return node
        return total(weight * substitute([node], [TIME], [TIME + place * self.dt])[0] for place, weight in _GAUSS)

    def noise(self, row: Sequence[Node]) -> tuple[Node, Node]:
        """A draw with the variance a unit of time that the row has on average over the step, and that variance."""
        loadings = self.model.loadings(row)
        squares = dot(loadings, loadings)
        if (variance := self.averaged(squares)) is squares:
            return dot(loadings, self.xi), squares
        direction = [self.averaged(loading) for loading in loadings]
        return dot(direction, self.xi) * finite(sqrt(variance / dot(direction, direction))), variance

    def affine(self, node: Node, x: Node) -> tuple[Node, Node]:
        """The intercept and the slope."""
        (at_zero,), (at_one,) = (substitute([node], [x], [value]) for value in (0, 1))
        return self.averaged(at_zero), self.averaged(at_one - at_zero)

    def square_roots(self) -> None:
        for i in self.left():
            v, drift, row = self.model.x[i], self.model.drift[i], self.rows[i]
            is_alone = inputs([drift, *row], "x") == {i} and self.model.start[i] >= 0
            if is_alone and has_only(row, v, 0.5, positive=True) and has_only([drift], v, 0, 1, positive=True):
                (inflow, slope), loadings = self.affine(drift, v), self.model.loadings(substitute(row, [v], [1]))
                inflows, sizes = evaluate([inflow, dot(loadings, loadings)], [], {TIME: self.grid.times[:-1]})
                if np.all(inflows >= 0) and np.all(sizes > 0):
                    loadings = list(map(self.averaged, loadings))
                    size = sqrt(dot(loadings, loadings))
                    direction = [loading * (1 / size) for loading in loadings]
                    z = self.xi[0] if self.alone else dot(direction, self.xi)
                    variance = SquareRoot(v, inflow, -slope, size, z, self.dt, prunes=self.alone)
                    self.steps[i] = variance.following
                    self.roots.append(Root(v, size, direction, float(np.min(2 * inflows / sizes))))
                    self._driven_by(i, variance, direction)

    def _driven_by(self, source: int, variance: SquareRoot, direction: list[Node]) -> None:
        """Assets, or their logarithms, whose noise is a multiple of √v and whose drift is affine in v."""
        v = self.model.x[source]
        for i in self.left():
            x, nodes = self.model.x[i], [self.model.drift[i], *self.rows[i]]
            read, is_geometric = inputs(nodes, "x"), has_only(nodes, x, 1)
            if read == {source} or (read == {source, i} and is_geometric):
                drift, *row = substitute(nodes, [x], [1])
                if has_only([drift], v, 0, 1, positive=True) and has_only(row, v, 0.5, positive=True):
                    (rate, slope), loadings = self.affine(drift, v), self.model.loadings(substitute(row, [v], [1]))
                    loadings = list(map(self.averaged, loadings))
                    slope = slope if i in read else slope + 0.5 * dot(loadings, loadings)
                    along = dot(loadings, direction)
                    others = [loading - along * unit for loading, unit in zip(loadings, direction, strict=True)]
                    across = dot(others, others)
                    known, open_, least = variance.exponent(along, across)
                    move = rate * self.dt + slope * variance.integral + known
                    surprise, own_share = variance.following - variance.mean, across / dot(loadings, loadings)
                    # With no noise of its own, the asset has no draw for what the ends of v's step leave open.
                    has_own = select(_NO_NOISE * along * along, across, 1, 0)
                    draw = dot([other * finite(has_own / sqrt(across)) for other in others], self.xi)
                    self.driven[i] = Driven(
                        source, i in read, move, open_, own_share, along, known, surprise, draw, has_own, least
                    )
                    move = move + (sqrt(open_) * draw - 0.5 * has_own * open_)
                    self.steps[i] = x * exp(move) if i in read else x + move

    def _stays_positive(self, i: int, nodes: list[Node]) -> bool:
        """Whether they are x times something that stays bounded as x falls to zero."""
        start, x = self.model.start, self.model.x[i]
        if start[i] <= 0 or not all(has_factor(node, x) for node in nodes):
            return False
        points = np.tile(start[:, None], 2)
        points[i] *= (1e-8, 1e-16)
        low, lower = np.abs(evaluate([node / x for node in nodes], points)).T
        return bool((lower <= 1.01 * low + 1e-12).all())

    def logarithms(self) -> None:
        """Exact for a geometric entry."""
        for i in self.left():
            x, nodes = self.model.x[i], [self.model.drift[i], *self.rows[i]]
            if has_only(nodes, x, 1):
                rate, *row = substitute(nodes, [x], [1])
                if not inputs([rate, *row], "x"):
                    self.exact[i] = "geometric"
            elif has_only(nodes[:1], x, 1) and self._stays_positive(i, nodes):
                rate, row = substitute(nodes[:1], [x], [1])[0], [node / x for node in self.rows[i]]
            else:
                continue
            draw, variance = self.noise(row)
            self.steps[i] = x * exp((self.averaged(rate) - 0.5 * variance) * self.dt + sqrt(self.dt) * draw)

    @cached_property
    def _noises(self) -> list[set[int]]:
        return [{k for k, node in enumerate(self.model.loadings(row)) if node is not ZERO} for row in self.rows]

    def _shares_noise(self, i: int) -> bool:
        return any(self._noises[i] & others for k, others in enumerate(self._noises) if k != i)

    def linear_system(self) -> None:
        """Only where one entry at a time would not be exact: if they drive each other, or share noise."""
        model = self.model
        block = [i for i in self.left() if all(node.value is not None for node in self.rows[i])]
        if len(block) > _MOST_LINEAR:
            return
        slopes = {i: gradient(model.drift[i], model.x) for i in block}
        reads = {i: inputs([model.drift[i]], "x") for i in block}
        block = [i for i in block if all(has_only([model.drift[i]], model.x[k], 0, 1) for k in reads[i])]
        block = [i for i in block if all(slope.value is not None for slope in slopes[i])]
        while (closed := [i for i in block if reads[i] <= set(block)]) != block:
            block = closed
        shares = any(self._shares_noise(i) for i in block if reads[i])
        if shares or any(reads[i] - {i} for i in block):
            x = [model.x[i] for i in block]
            rates = np.array([[slopes[i][k].value for k in block] for i in block])
            loadings = np.array([[node.value for node in self.model.loadings(self.rows[i])] for i in block])
            forcing = map(self.averaged, substitute([model.drift[i] for i in block], x, [0] * len(x)))
            self.exact |= dict.fromkeys(block, "linear")
            further = entries("xi", len(block), model.noises)
            self.steps |= zip(
                block, linear_step(self.grid, rates, loadings, x, list(forcing), self.xi, further), strict=True
            )

    def linear_entries(self) -> None:
        for i in self.left():
            x, drift = self.model.x[i], self.model.drift[i]
            if inputs([drift], "x") <= {i} and has_only([drift], x, 0, 1) and not inputs(self.rows[i], "x"):
                (forcing, slope), (draw, _) = self.affine(drift, x), self.noise(self.rows[i])
                if not inputs([drift], "x"):
                    self.exact[i] = "arithmetic"
                elif not self._shares_noise(i):
                    self.exact[i] = "linear"
                shock = sqrt(decayed_length(-2 * slope, self.dt)) * draw
                self.steps[i] = x + ((forcing + slope * x) * decayed_length(-slope, self.dt) + shock)

    def together(self) -> list[int]:
        linked = coupled(self.model, self.left())
        return linked if len(linked) <= MOST_COUPLED else []

    def _with_itos_term(self, moves: list[Node]) -> list[Node]:
        """Under constant noise, the drift's own mean change over a step is all that order 2 lacks.

        It is held within the step's noise, as a drift's second derivative may be unbounded.
        """
        model, left, moves = self.model, self.left(), list(moves)
        if not left or model.noises > MOST_COUPLED or any(node.value is None for row in self.rows for node in row):
            return moves
        drifts = [model.drift[i] for i in left]
        bends = [curvature(drifts, model.x, model.diffuse(list(column))) for column in zip(*model.root, strict=True)]
        for i, *parts in zip(left, *bends, strict=True):
            if (bend := total(parts)) is not ZERO:
                loadings = self.model.loadings(self.rows[i])
                bound = sqrt(dot(loadings, loadings) * self.dt)
                term = finite(0.25 * self.dt * self.dt * bend)
                moves[i] = moves[i] + select(term, -bound, -bound, select(term, bound, term, bound))
        return moves

    def the_rest(self, euler: list[Node], milstein: Callable[[], list[Node]]) -> dict[int, Node]:
        """Linearly implicit in the drift, with Milstein's term where that is bounded and raises the order."""
        model, left = self.model, self.left()
        diffusion = list(itertools.chain(*(self.rows[i] for i in left)))
        is_smooth = not any(node.op in _ROOTS and inputs([node], "x") for node in walk(diffusion))
        moves = milstein() if left and is_smooth and not model.commutators else euler
        moves = self._with_itos_term(moves)
        solved = damped(model, self.dt, left, moves, self.together())
        return {i: model.x[i] + move for i, move in zip(left, solved, strict=True)}


@lru_cache(maxsize=2)  # a grid's step, its stability and its exactness are asked for in turn
def _read(model: Dynamics, grid: TimeGrid, with_roots: bool) -> _Reader:
    reader = _Reader(model, grid)
    if with_roots:
        reader.square_roots()
    reader.linear_system()
    reader.logarithms()
    reader.linear_entries()
    return reader


def exact_entries(model: Dynamics, grid: TimeGrid) -> dict[int, str]:
    """Each is "geometric", "arithmetic" or "linear"."""
    return _read(model, grid, True).exact


def driven_entries(model: Dynamics, grid: TimeGrid) -> tuple[dict[int, Driven], dict[int, Node]]:
    """The assets that square-root variances drive, and each variance's step as if it had the only draw."""
    reader = _Reader(model, grid, alone=True)
    reader.square_roots()
    return reader.driven, reader.steps


class RootSteps(NamedTuple):
    roots: list[Root]
    driven: dict[int, Driven]
    steps: dict[int, Node]  # of both


def square_root_steps(model: Dynamics, grid: TimeGrid) -> RootSteps:
    reader = _Reader(model, grid)
    reader.square_roots()
    return RootSteps(reader.roots, reader.driven, reader.steps)


def linearised(model: Dynamics, grid: TimeGrid) -> list[int]:
    """The entries that have no step of their own."""
    return _read(model, grid, True).left()


def automatic(
    model: Dynamics, grid: TimeGrid, euler: list[Node], milstein: Callable[[], list[Node]], with_roots: bool
) -> list[Node]:
    """``euler`` and ``milstein`` are those schemes' moves. ``with_roots`` allows the QE step."""
    reader = _read(model, grid, with_roots)
    steps = reader.steps | reader.the_rest(euler, milstein)
    return [steps[i] for i in range(model.dimension)]
