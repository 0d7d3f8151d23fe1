"""The lower Cholesky factor of a correlation matrix."""

import numpy as np

from gpu_vr._floats import ROUNDING
from gpu_vr._tracing.decisions import holds
from gpu_vr._tracing.graph import ZERO, Node, apply, dot, sqrt
from gpu_vr.host.errors import ModelError

# What float64's rounding leaves of a zero, in a matrix whose entries are at most 1.
_NEGLIGIBLE_EIGENVALUE = 1e-13
_NEGLIGIBLE_PIVOT = 1e-12


def _checked(correlation: np.ndarray, noises: int) -> np.ndarray:
    """The full matrix. One that was typed, or kept in float32, may be off by ``ROUNDING``."""
    if correlation.ndim == 0:
        if noises == 1:
            raise ModelError("correlation needs two or more Brownian motions, and this diffusion has one")
        correlation = np.where(np.eye(noises, dtype=bool), 1.0, correlation)
    if correlation.shape != (noises, noises):
        raise ModelError(
            f"correlation has shape {correlation.shape}, but the diffusion has {noises} Brownian motion(s). "
            f"Give a ({noises}, {noises}) matrix."
        )
    if not np.allclose(correlation, correlation.T, rtol=0, atol=ROUNDING):
        raise ModelError("correlation must be symmetric. Fill in both triangles of the matrix.")
    if not np.allclose(np.diag(correlation), 1, rtol=0, atol=ROUNDING):
        raise ModelError("correlation must have ones on its diagonal. Put the volatilities in the diffusion.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -ROUNDING:
        raise ModelError(
            f"correlation is not positive semidefinite: its smallest eigenvalue is {values[0]:.3g}. Check the entries, "
            "or clip the negative eigenvalues and rescale to a unit diagonal."
        )
    if values[0] < -_NEGLIGIBLE_EIGENVALUE:  # a singular matrix that was rounded
        return (vectors * np.maximum(values, 0)) @ vectors.T
    return correlation


def cholesky(correlation: np.ndarray, noises: int) -> np.ndarray:
    """Unlike NumPy's, this takes a singular matrix, such as that of perfectly correlated assets."""
    correlation = _checked(correlation, noises)
    factor = np.zeros((noises, noises))
    for k in range(noises):
        column = correlation[k:, k] - factor[k:, :k] @ factor[k, :k]
        if column[0] > _NEGLIGIBLE_PIVOT:
            factor[k:, k] = column / np.sqrt(column[0])
    return factor


def cholesky_of_nodes(correlation: list[Node], noises: int) -> list[list[Node]]:
    """The factor as graphs, for a correlation that is being differentiated and has passed ``cholesky``.

    ``correlation`` is the flattened matrix, or one number for all pairs. A pair's two entries count half each.
    """
    is_one_number = len(correlation) == 1
    factor = [[ZERO] * noises for _ in range(noises)]
    for k, pivot_row in enumerate(factor):
        pivot_row[k] = sqrt(1 - dot(pivot_row[:k], pivot_row[:k]))
        for i in range(k + 1, noises):
            if is_one_number and i > k + 1:  # all entries below the diagonal of a column are then equal
                factor[i][k] = factor[i - 1][k]
                continue
            pair = (
                correlation[0] if is_one_number else 0.5 * (correlation[i * noises + k] + correlation[k * noises + i])
            )
            factor[i][k] = (pair - dot(factor[i][:k], pivot_row[:k])) / pivot_row[k]
    if not holds(*(apply("lt", _NEGLIGIBLE_PIVOT, row[k] * row[k]) for k, row in enumerate(factor))):
        raise ModelError("correlation is singular, so paths have no derivative in it. Move it away from ±1.")
    return factor
