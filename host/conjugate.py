"""Least squares on all products weight[term] * psi[k], by conjugate gradients, without forming that design.

The weights are orthonormal in the noise and independent of psi. So once psi's own QR factor preconditions it, the whole
design is nearly orthonormal, and a few iterations do.
"""

import numpy as np

from gpu_vr.host import regression
from gpu_vr.host.device import Array, Device, stride
from gpu_vr.host.regression import Groups, matmul
from gpu_vr.kernels.signatures import Project

_ITERATIONS = 40  # at most, as each keeps its residual in memory
_TOLERANCE = 1e-3  # of the first gradient: far below the sampling noise of any fit


def solve_products(
    device: Device, psi: Array, weights: Array, responses: Array, groups: Groups, tolerance: float
) -> Array:
    """The coefficients, as (group, response, term, feature). ``weights[0]`` is the constant 1."""
    xp, features, terms = device.xp, len(psi), len(weights)
    parts = groups.parts(features)
    factors = regression.qr(device, psi, responses, groups)
    prior = regression.pooled_prior(device, factors, features, groups.sizes(device), features * terms)
    if prior is not None:
        factors = regression.merge(device, factors, prior, features)
        prior = prior[:features].reshape(features, groups.count, features).transpose(1, 0, 2)
        prior = matmul(device, prior, prior.transpose(0, 2, 1))

    # Solving for the identity as well gives R's inverse on the columns that are kept.
    extended = xp.empty((len(factors) + features, groups.count, features), np.float64)
    extended[: len(factors)] = factors.reshape(len(factors), groups.count, features)
    extended[len(factors) :] = xp.eye(features)[:, None, :]
    solved = xp.empty((groups.count, len(responses) + features, features), np.float64)
    regression.solve(device, extended.reshape(len(extended), -1), solved, tolerance)
    inverse = solved[:, len(responses) :]

    def gradient(coefficients: Array, response: Array) -> Array:
        """A^T (response - A coefficients), in the orthonormal coordinates."""
        sums = xp.empty((groups.count, parts, terms, features), np.float64)
        arguments = Project(
            design=psi,
            weights=weights,
            response=response,
            stride=stride(psi),
            order=groups.order,
            offsets=groups.offsets,
            rows=groups.rows,
            parts=parts,
            features=features,
            terms=terms,
            coefficients=coefficients,
            sums=sums,
        )
        cost = 0.1 * terms * features * (groups.rows / parts + 64)
        device.launch(arguments, psi.dtype, groups.count * parts, cost, width=features + terms + 1)
        total = sums.sum(axis=1)
        if prior is not None and response is None:  # thin groups pay for leaving the starting fit
            total = total - matmul(device, coefficients, prior)
        return matmul(device, total, inverse.transpose(0, 2, 1))

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=(1, 2), keepdims=True)

    result = xp.zeros((groups.count, len(responses), terms, features), np.float64)
    seen = xp.empty((groups.count, _ITERATIONS, terms * features), np.float64)
    for n in range(len(responses)):
        coefficients = xp.zeros((groups.count, terms, features), np.float64)
        coefficients[:, 0] = solved[:, n]
        direction = residual = gradient(coefficients, responses[n])
        size = dot(residual, residual)
        enough = _TOLERANCE**2 * float(size.sum())
        for done in range(1, _ITERATIONS + 1):
            seen[:, done - 1] = (residual / xp.sqrt(xp.maximum(size, 1e-300))).reshape(groups.count, -1)
            move = matmul(device, direction, inverse)
            change = gradient(move, None)
            length = size / xp.maximum(-dot(direction, change), 1e-300)
            coefficients, residual = coefficients + length * move, residual + length * change
            # Rounding would let old directions creep back in, and then two devices would take different routes.
            overlaps = matmul(device, residual.reshape(groups.count, 1, -1), seen[:, :done].transpose(0, 2, 1))
            residual = residual - matmul(device, overlaps, seen[:, :done]).reshape(*residual.shape)
            previous, size = size, dot(residual, residual)
            if not float(size.sum()) > enough:
                break
            direction = residual + size / xp.maximum(previous, 1e-300) * direction
        result[:, n] = coefficients
    return result
