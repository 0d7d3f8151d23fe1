"""Integration by parts over one step, which moves a derivative from the payoff to a weight.

Let the step be X' = Φ(X, ξ). Moving X along v has the same effect as the shift u of the draws that solves
(∂Φ/∂ξ)·u = (∂Φ/∂x)·v. So the derivative of E g(X') along v is E[g(X')·w], with the weight w = u·ξ − div u, for any g.
This is exact for Euler's scheme with normal noise, and of first order in the step for the others.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.problem import Problem
from gpu_vr._schemes.automatic import automatic
from gpu_vr._tracing.calculus import partial, tangent
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, dot, evaluate, finite, select, substitute, total
from gpu_vr.host.errors import ModelError

SINGULAR_ON_PATHS = "Malliavin weights divide by the diffusion, which may be singular at the end of these paths."
_LEAST_PIVOT = 1e-10  # of a row's largest entry; below it the inverse is mostly rounding


def with_smooth_noise(problem: Problem) -> Problem:
    """The weights take a step for nearly linear in its draws. QE's is not, so "auto" must do without that."""
    if problem.scheme.name != "auto":
        return problem
    return replace(problem, scheme=problem.scheme._replace(step=functools.partial(automatic, with_qe=False)))


def _singular(reason: str) -> ModelError:
    return ModelError(
        f"Malliavin weights need a diffusion that can be inverted, and this one is singular: {reason}. Use "
        '"pathwise", with a payoff that is continuous or that you have smoothed.'
    )


def _inverse(matrix: list[list[Node]], x0: np.ndarray) -> list[list[Node]]:
    """Gauss-Jordan elimination on graphs, with the pivots that are best at x0."""
    size = len(matrix)
    rows = [[*row, *(ONE if i == k else ZERO for k in range(size))] for i, row in enumerate(matrix)]
    values = evaluate([node for row in matrix for node in row], x0).reshape(size, size)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values / np.abs(values).max(axis=1, keepdims=True))
    for k in range(size):
        best = k + int(np.abs(values[k:, k]).argmax())
        if abs(values[best, k]) < _LEAST_PIVOT:
            raise _singular(f"its rank at x0 is below {size}")
        rows[k], rows[best] = rows[best], rows[k]
        values[[k, best]] = values[[best, k]]
        values[k + 1 :] -= np.outer(values[k + 1 :, k] / values[k, k], values[k])

        inverse_pivot = 1 / rows[k][k]
        rows[k] = [node * inverse_pivot for node in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k] is not ZERO:
                rows[i] = [node - row[k] * pivot_node for node, pivot_node in zip(row, rows[k], strict=True)]
    return [row[size:] for row in rows]


def _right_inverse(columns: list[list[Node]], x0: np.ndarray) -> list[list[Node]]:
    """With more noises than entries, that of least norm."""
    rows = [list(row) for row in zip(*columns, strict=True)]
    if len(columns) == len(rows):
        return _inverse(rows, x0)
    inverse_gram = _inverse([[dot(a, b) for b in rows] for a in rows], x0)
    return [[dot(column, row) for row in inverse_gram] for column in columns]


class MalliavinWeight:
    """Call it with a direction v to get w. Where a path makes the diffusion singular, ``exists`` and w are zero."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.xi = chain.noise.xi[: chain.noise.count]
        if len(self.xi) < len(chain.x):
            raise _singular(f"{len(self.xi)} Brownian motion(s) drive {len(chain.x)} dimensions")
        zeros = [ZERO] * len(chain.noise.xi)
        columns = [substitute(partial(chain.next_x, draw), chain.noise.xi, zeros) for draw in self.xi]
        inverse = _right_inverse(columns, chain.start)
        varying = [node for row in inverse for node in row if node.value is None]
        self.exists = select(total(apply("abs", node) for node in varying), math.inf, 1, 0)
        self.inverse = [[finite(node) if node.value is None else node for node in row] for row in inverse]

    def __call__(self, direction: Sequence[Node]) -> Node:
        moved = tangent(self.chain.next_x, self.chain.x, direction)
        shifts = [dot(row, moved) for row in self.inverse]
        terms = (shift * draw - partial([shift], draw)[0] for shift, draw in zip(shifts, self.xi, strict=True))
        return self.exists * total(terms)
