"""``scheme="auto"``: for each entry, the best step that the structure of its drift and diffusion allows.

The special steps are tried in turn, each on the entries that are still left. The rest take the general step, which is
linearly implicit. A new special step is a function like ``_linear_entries``, and a place in ``_SPECIAL_STEPS``.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.averaging import averaged, averaged_line, averaged_noise
from gpu_vr._schemes.euler import euler_moves
from gpu_vr._schemes.implicit import coupled_entries, damped_moves
from gpu_vr._schemes.linear import integrated_decay, linear_step
from gpu_vr._schemes.milstein import singular_arguments, with_milsteins_term
from gpu_vr._schemes.square_root_entries import square_root_entries
from gpu_vr._tracing.calculus import curvature, gradient
from gpu_vr._tracing.graph import (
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
)
from gpu_vr._tracing.powers import has_factor, has_only

_MOST_LINEAR = 64  # entries in one exact linear step, whose code grows as their square
MOST_COUPLED = 12  # entries in one implicit solve, whose code grows as their cube


class Exact(Enum):
    """The kinds of entry whose step has the true law, if the coefficients are constant within it."""

    GEOMETRIC = auto()  # Brownian motion
    ARITHMETIC = auto()  # Brownian motion
    LINEAR = auto()  # an Ornstein-Uhlenbeck process


class SpecialStep(NamedTuple):
    entry: int
    next_value: Node
    exact: Exact | None


def _shares_noise(model: Dynamics, among: list[int]) -> dict[int, bool]:
    """For each of these entries, whether a Brownian motion that drives it drives any other entry too."""
    if not among:
        return {}
    is_driven = np.array([[loading is not ZERO for loading in model.loadings(row)] for row in model.rows])
    is_shared = is_driven.sum(axis=0) > 1
    return {i: bool((is_driven[i] & is_shared).any()) for i in among}


def _linear_system(model: Dynamics, grid: TimeGrid, left: list[int]) -> Iterator[SpecialStep]:
    """Linear entries with constant noise, where one at a time would not be exact: they interact, or share noise."""
    block = [i for i in left if all(node.value is not None for node in model.rows[i])]
    if len(block) > _MOST_LINEAR:
        return
    slopes = {i: gradient(model.drift[i], model.x) for i in block}
    reads = {i: inputs([model.drift[i]], "x") for i in block}
    block = [i for i in block if all(has_only([model.drift[i]], model.x[k], 0, 1) for k in reads[i])]
    block = [i for i in block if all(slope.value is not None for slope in slopes[i])]
    while any(not reads[i].issubset(block) for i in block):  # it must not depend on entries outside it
        block = [i for i in block if reads[i].issubset(block)]
    interact = any(reads[i] - {i} for i in block)
    if not (interact or any(_shares_noise(model, [i for i in block if reads[i]]).values())):
        return

    x = [model.x[i] for i in block]
    rates = np.array([[slopes[i][k].value for k in block] for i in block])
    loadings = np.array([[node.value for node in model.loadings(model.rows[i])] for i in block])
    forcing = [averaged(node, grid) for node in substitute([model.drift[i] for i in block], x, [0] * len(x))]
    draws = entries("xi", model.noises + len(block))
    for i, next_value in zip(block, linear_step(grid, rates, loadings, [*x, *forcing, *draws]), strict=True):
        yield SpecialStep(i, next_value, Exact.LINEAR)


def _stays_positive(model: Dynamics, i: int, coefficients: list[Node]) -> bool:
    """Whether the entry's coefficients are x times something that stays bounded as x falls to zero."""
    x = model.x[i]
    if model.start[i] <= 0 or not all(has_factor(node, x) for node in coefficients):
        return False
    points = np.tile(model.start[:, None], 2)
    points[i] *= (1e-8, 1e-16)
    near_zero, nearer_zero = np.abs(evaluate([node / x for node in coefficients], points)).T
    return bool((nearer_zero <= 1.01 * near_zero + 1e-12).all())


def _logarithms(model: Dynamics, grid: TimeGrid, left: list[int]) -> Iterator[SpecialStep]:
    """Euler's step in the logarithm of an entry that stays positive. That is exact for a geometric one."""
    for i in left:
        x = model.x[i]
        drift = model.drift[i]
        coefficients = [drift, *model.rows[i]]
        if has_only(coefficients, x, 1):
            rate, *row = substitute(coefficients, [x], [1])
            exact = None if inputs([rate, *row], "x") else Exact.GEOMETRIC
        elif has_only([drift], x, 1) and _stays_positive(model, i, coefficients):
            (rate,) = substitute([drift], [x], [1])
            row = [node / x for node in model.rows[i]]
            exact = None
        else:
            continue
        draw, variance = averaged_noise(model, row, grid)
        log_move = (averaged(rate, grid) - 0.5 * variance) * grid.dt + sqrt(grid.dt) * draw
        yield SpecialStep(i, x * exp(log_move), exact)


def _linear_entries(model: Dynamics, grid: TimeGrid, left: list[int]) -> Iterator[SpecialStep]:
    """The Ornstein-Uhlenbeck step, for an entry whose drift is linear in itself and whose noise is free of x."""

    def is_linear(i: int) -> bool:
        drift = model.drift[i]
        return inputs([drift], "x") <= {i} and has_only([drift], model.x[i], 0, 1) and not inputs(model.rows[i], "x")

    linear = list(filter(is_linear, left))
    shares_noise = _shares_noise(model, [i for i in linear if inputs([model.drift[i]], "x")])
    for i in linear:
        x = model.x[i]
        forcing, slope = averaged_line(model.drift[i], x, grid)
        draw, _ = averaged_noise(model, model.rows[i], grid)
        shock = sqrt(integrated_decay(-2 * slope, grid.dt)) * draw
        next_value = x + ((forcing + slope * x) * integrated_decay(-slope, grid.dt) + shock)
        if not inputs([model.drift[i]], "x"):
            yield SpecialStep(i, next_value, Exact.ARITHMETIC)
        else:  # its own law is right in any case, but not its correlation with another entry
            yield SpecialStep(i, next_value, None if shares_noise[i] else Exact.LINEAR)


_SPECIAL_STEPS = (_linear_system, _logarithms, _linear_entries)


@lru_cache(maxsize=4)  # a grid's step, its stability and its exactness are asked for in turn
def _special_steps(model: Dynamics, grid: TimeGrid, with_qe: bool) -> dict[int, SpecialStep]:
    found = {}
    if with_qe:
        found = {i: SpecialStep(i, step, None) for i, step in square_root_entries(model, grid).steps.items()}
    for special_steps in _SPECIAL_STEPS:
        left = [i for i in range(model.dimension) if i not in found]
        found |= {step.entry: step for step in special_steps(model, grid, left)}
    return found


def exact_entries(model: Dynamics, grid: TimeGrid) -> dict[int, Exact]:
    return {i: step.exact for i, step in _special_steps(model, grid, True).items() if step.exact}


def general_entries(model: Dynamics, grid: TimeGrid, with_qe: bool = True) -> list[int]:
    """The entries that have no special step."""
    special = _special_steps(model, grid, with_qe)
    return [i for i in range(model.dimension) if i not in special]


def _with_itos_term(model: Dynamics, dt: Node, among: list[int], moves: list[Node]) -> list[Node]:
    """Under constant noise, the drift's own mean change over a step, ¼·dt²·Σ (b_k·∇)²a, is all that order 2 lacks.

    It is held within the step's noise, as a drift's second derivative may be unbounded.
    """
    if model.noises > MOST_COUPLED or any(node.value is None for node in model.diffusion):
        return moves
    moves = list(moves)
    drifts = [model.drift[i] for i in among]
    by_noise = [curvature(drifts, model.x, direction) for direction in model.noise_directions()]
    for i, *curvatures in zip(among, *by_noise, strict=True):
        laplacian = total(curvatures)
        if laplacian is ZERO:
            continue
        loadings = model.loadings(model.rows[i])
        bound = sqrt(dot(loadings, loadings) * dt)
        term = finite(0.25 * dt * dt * laplacian)
        moves[i] = moves[i] + select(term, -bound, -bound, select(term, bound, term, bound))
    return moves


def _general_steps(model: Dynamics, dt: Node, among: list[int]) -> dict[int, Node]:
    """Linearly implicit in the drift, with Milstein's term where that is bounded and raises the order."""
    if not among:
        return {}
    moves = euler_moves(model, dt)
    if not singular_arguments([node for i in among for node in model.rows[i]]) and not model.commutators:
        moves = with_milsteins_term(model, dt, moves)
    moves = _with_itos_term(model, dt, among, moves)
    coupled = coupled_entries(model, among)
    moves = damped_moves(model, dt, among, moves, coupled if len(coupled) <= MOST_COUPLED else [])
    return {i: model.x[i] + move for i, move in zip(among, moves, strict=True)}


def automatic(model: Dynamics, grid: TimeGrid, with_qe: bool = True) -> list[Node]:
    """``with_qe`` allows Andersen's step for square-root variances."""
    steps = {i: step.next_value for i, step in _special_steps(model, grid, with_qe).items()}
    steps |= _general_steps(model, grid.dt, general_entries(model, grid, with_qe))
    return [steps[i] for i in range(model.dimension)]
