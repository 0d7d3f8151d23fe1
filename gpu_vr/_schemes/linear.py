"""The exact step of entries whose drift is linear, and whose diffusion is constant."""

from collections.abc import Sequence

import numpy as np

from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import Node, apply, dot, parameter, select
from gpu_vr._tracing.variables import variables_in

_SHORT = 0.02
_SMALL_STEP = 1e-4  # times the largest rate; three Taylor terms are then exact, and doubling does the rest


def decayed_length(rate: Node, dt: Node) -> Node:
    """The integral of exp(−rate·t) over a step, also where the rate is zero."""
    decay = rate * dt
    size, length = apply("abs", decay), -apply("expm1", -decay) / rate
    if variables_in([rate]):  # near zero, only a series has the right derivatives
        return select(
            size, _SHORT, dt * (1 + decay * (-1 / 2 + decay * (1 / 6 + decay * (-1 / 24 + decay / 120)))), length
        )
    return select(size, 1e-12, dt, length)


def _exact(rates: np.ndarray, loadings: np.ndarray, dt: float) -> list[np.ndarray]:
    """exp(A·dt), its integral, and what multiplies the Brownian draws and the further ones."""
    doublings = max(0, int(np.ceil(np.log2(np.abs(rates).sum(axis=1).max() * dt / _SMALL_STEP + 1e-300))))
    h, one, noise = dt / 2**doublings, np.eye(len(rates)), loadings @ loadings.T
    a = rates * h
    integral = h * (one + a / 2 + a @ a / 6)
    flow, spread = one + rates @ integral, a @ noise + noise @ a.T
    covariance = h * (noise + spread / 2 + (a @ spread + spread @ a.T) / 6)
    for _ in range(doublings):
        covariance, integral, flow = covariance + flow @ covariance @ flow.T, integral + flow @ integral, flow @ flow
    # The noise is its regression on the Brownian increments, which other entries share, and an independent rest.
    shared = integral @ loadings / np.sqrt(dt)
    values, vectors = np.linalg.eigh(covariance - shared @ shared.T)
    return [flow, integral, shared, (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T]


def linear_step(
    grid: TimeGrid,
    rates: np.ndarray,
    loadings: np.ndarray,
    x: Sequence[Node],
    forcing: Sequence[Node],
    xi: Sequence[Node],
    further: Sequence[Node],
) -> list[Node]:
    """For dx = (rates·x + forcing) dt + loadings·dW. It takes one further normal draw for each entry."""
    lengths, which = np.unique(grid.dts[:1] if grid.is_even else grid.dts, return_inverse=True)
    matrices = np.array([np.hstack(_exact(rates, loadings, dt)) for dt in lengths])

    def weight(values: np.ndarray) -> Node:
        return parameter(values[0]) if grid.is_even else grid.per_step(values[which])

    return [dot(map(weight, row), [*x, *forcing, *xi, *further]) for row in matrices.transpose(1, 2, 0)]
