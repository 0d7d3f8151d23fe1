"""The root of a correlation matrix."""

import numpy as np

from gpu_vr._tracing.graph import ZERO, Node, dot, evaluate, sqrt
from gpu_vr.host.errors import ModelError

_TYPED_ROUNDING = 1e-6  # a matrix that was typed, or kept in float32, is right to about this
_NEGLIGIBLE_EIGENVALUE = 1e-13
_NEGLIGIBLE_PIVOT = 1e-12


def cholesky_of_nodes(correlation: list[Node], noises: int) -> list[list[Node]]:
    """For one that is being differentiated, and has passed ``cholesky``. A pair's two entries count half each."""
    root = [[ZERO] * noises for _ in range(noises)]
    for k, own in enumerate(root):
        own[k] = sqrt(1 - dot(own[:k], own[:k]))
        for i in range(k + 1, noises):
            if len(correlation) > 1:
                pair = 0.5 * (correlation[i * noises + k] + correlation[k * noises + i])
            elif i > k + 1:  # with one number for all pairs, a column has one entry below its diagonal
                root[i][k] = root[i - 1][k]
                continue
            else:
                (pair,) = correlation
            root[i][k] = (pair - dot(root[i][:k], own[:k])) / own[k]
    if not (evaluate([row[k] for k, row in enumerate(root)], []) ** 2 > _NEGLIGIBLE_PIVOT).all():
        raise ModelError("correlation is singular, so paths have no derivative in it. Move it away from ±1.")
    return root


def cholesky(correlation: np.ndarray, noises: int) -> np.ndarray:
    """Unlike NumPy's, this takes a singular matrix, such as that of perfectly correlated assets."""
    if correlation.ndim == 0:
        if noises == 1:
            raise ModelError("correlation needs two or more Brownian motions, and this diffusion has one")
        correlation = np.where(np.eye(noises, dtype=bool), 1.0, correlation)
    if correlation.shape != (noises, noises):
        raise ModelError(
            f"correlation has shape {correlation.shape}, but the diffusion has {noises} Brownian motion(s). "
            f"Give a ({noises}, {noises}) matrix."
        )
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_TYPED_ROUNDING):
        raise ModelError("correlation must be symmetric. Fill in both triangles of the matrix.")
    if not np.allclose(np.diag(correlation), 1, rtol=0, atol=_TYPED_ROUNDING):
        raise ModelError("correlation must have ones on its diagonal. Put the volatilities in the diffusion.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_TYPED_ROUNDING:
        raise ModelError(
            f"correlation is not positive semidefinite: its smallest eigenvalue is {values[0]:.3g}. Check the entries, "
            "or clip the negative eigenvalues and rescale to a unit diagonal."
        )
    if values[0] < -_NEGLIGIBLE_EIGENVALUE:  # a singular matrix that was rounded
        correlation = (vectors * np.maximum(values, 0)) @ vectors.T
    root = np.zeros((noises, noises))
    for k in range(noises):
        column = correlation[k:, k] - root[k:, :k] @ root[k, :k]
        if column[0] > _NEGLIGIBLE_PIVOT:
            root[k:, k] = column / np.sqrt(column[0])
    return root
