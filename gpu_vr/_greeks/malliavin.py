"""Integration by parts over one step, which moves a derivative from the payoff to a weight."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.calculus import partial, tangent
from gpu_vr._tracing.graph import ZERO, Node, apply, dot, evaluate, finite, literal, select, substitute, total
from gpu_vr.host.errors import ModelError

SINGULAR_ON_PATHS = "Malliavin weights divide by the diffusion, which may be singular at the end of these paths."
_LEAST_PIVOT = 1e-10  # of a row's largest entry; below it the inverse is mostly rounding


def _singular(reason: str) -> ModelError:
    return ModelError(
        f"Malliavin weights need a diffusion that can be inverted, and this one is singular: {reason}. Use "
        '"pathwise", with a payoff that is continuous or that you have smoothed.'
    )


def _inverse(matrix: list[list[Node]], at: np.ndarray) -> list[list[Node]]:
    """Gauss-Jordan elimination on graphs, with the pivots that are best at the point ``at``."""
    size = len(matrix)
    rows = [[*row, *(literal(float(i == k)) for k in range(size))] for i, row in enumerate(matrix)]
    values = evaluate([node for row in matrix for node in row], at).reshape(size, size)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values / np.abs(values).max(axis=1, keepdims=True))
    for k in range(size):
        best = k + int(np.abs(values[k:, k]).argmax())
        if abs(values[best, k]) < _LEAST_PIVOT:
            raise _singular(f"its rank at x0 is below {size}")
        rows[k], rows[best], values[[k, best]] = rows[best], rows[k], values[[best, k]]
        values[k + 1 :] -= np.outer(values[k + 1 :, k] / values[k, k], values[k])
        scale = 1 / rows[k][k]
        rows[k] = [node * scale for node in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k] is not ZERO:
                rows[i] = [node - row[k] * pivot_node for node, pivot_node in zip(row, rows[k], strict=True)]
    return [row[size:] for row in rows]


class Weight:
    """w(v) such that the derivative of E[g(X_{j+1})] as X_j moves along v is E[g(X_{j+1}) w(v)], for any g.

    The noise shift u that has the same effect as v solves (dΦ/dξ) u = (dΦ/dx) v, and w = u·ξ − div u. This is exact for
    Euler's scheme with normal noise, and of first order in the step for the others.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.xi = chain, chain.noise.xi[: chain.noise.count]
        if len(self.xi) < len(chain.x):
            raise _singular(f"{len(self.xi)} Brownian motion(s) drive {len(chain.x)} dimensions")
        zeros = [ZERO] * len(chain.noise.xi)
        columns = [substitute(partial(chain.following, draw), chain.noise.xi, zeros) for draw in self.xi]
        rows = [list(row) for row in zip(*columns, strict=True)]
        if len(columns) == len(rows):
            self.inverse = _inverse(rows, chain.start)
        else:
            gram = _inverse([[dot(a, b) for b in rows] for a in rows], chain.start)
            self.inverse = [[dot(column, row) for row in gram] for column in columns]
        # Where a path makes the diffusion singular, as a variance of zero does, the step has no weight.
        varying = [node for row in self.inverse for node in row if node.value is None]
        self.exists = select(total(apply("abs", node) for node in varying), math.inf, 1, 0)
        self.inverse = [[node if node.value is not None else finite(node) for node in row] for row in self.inverse]

    def __call__(self, direction: Sequence[Node]) -> Node:
        moved = tangent(self.chain.following, self.chain.x, direction)
        shifts = [dot(row, moved) for row in self.inverse]
        terms = (shift * draw - partial([shift], draw)[0] for shift, draw in zip(shifts, self.xi, strict=True))
        return self.exists * total(terms)
