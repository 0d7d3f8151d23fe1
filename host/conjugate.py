"""Least squares on all products weight[term] * psi[k], by conjugate gradients, without forming that design.

The weights are orthonormal in the noise and independent of psi. So once psi's own QR factor preconditions it, the whole
design is nearly orthonormal, and a few iterations do.
"""

import numpy as np

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.host.groups import Groups
from gpu_vr.host.regression import LeastSquares, matmul, slice_rows
from gpu_vr.kernels.interface import Descent
from gpu_vr.kernels.signatures import Descend, Project

_ITERATIONS = 40  # at most, as each keeps its residual in memory
_TOLERANCE = 1e-3  # of the first gradient: far below the sampling noise of any fit
_VECTORS = 5  # that `descend` keeps for a group, beside the residuals


class Products:
    """Regressions on ``terms`` weights times ``features`` functions, for each of ``count`` groups of rows."""

    def __init__(self, device: Device, dtype: str, count: int, features: int, terms: int, targets: int) -> None:
        self.device = device
        self.dtype = dtype
        self.count = count
        self.features = features
        self.terms = terms
        self.targets = targets
        # Solving for the identity as well gives R's inverse on the columns that are kept.
        identities = np.tile(np.eye(features), count)
        self.extended = device.upload(np.vstack([np.zeros((features + targets, count * features)), identities]), float)

    def _preconditioned(self, psi: Array, responses: Array, groups: Groups, sizes: Array) -> tuple[Array, Array]:
        """Factor psi alone. Returns each group's fit on it followed by R's inverse, and the matrices of the prior.

        The latter are None if no group has too few rows.
        """
        device = self.device
        count = self.count
        features = self.features
        unknowns = self.features * self.terms
        plain = LeastSquares(device, self.dtype, count, features, self.targets, self.extended[:-features])
        plain.add(psi, responses, groups)
        prior = None
        if plain.may_be_thin(sizes, unknowns):
            rows = plain.add_prior(sizes, groups.rows, unknowns)[:features].reshape(features, count, features)
            prior = matmul(device, self.dtype, rows.transpose(1, 0, 2), rows.transpose(1, 2, 0))
        solved = device.xp.empty((count, self.targets + features, features), np.float64)
        inverting = LeastSquares(device, self.dtype, count, features, self.targets + features)
        inverting.add_factors(self.extended, Groups.even(count, features), solved)
        return solved, prior

    def solve(self, psi: Array, weights: Array, responses: Array, groups: Groups, sizes: Array, out: Array) -> None:
        """Write the coefficients to ``out``, as (group, response, term, feature). ``weights[0]`` is the constant 1."""
        device = self.device
        xp = self.device.xp
        count = self.count
        size = self.features * self.terms
        solved, prior = self._preconditioned(psi, responses, groups, sizes)
        groups = groups.sliced(device, self.dtype, slice_rows(device, self.features))
        sums = xp.empty((groups.slices, size), np.float64)
        move = xp.empty((count, size), np.float64)
        progress = xp.empty((count, len(Descent)), np.float64)
        projecting = Project(
            design=psi,
            weights=weights,
            response=None,
            stride=stride(psi),
            order=groups.order,
            offsets=groups.offsets,
            first_slices=groups.first_slices,
            groups=count,
            unit=groups.unit,
            parts=groups.parts,
            features=self.features,
            terms=self.terms,
            coefficients=move,
            progress=progress,
            sums=sums,
        )
        work = xp.empty((count, _VECTORS + _ITERATIONS, size), np.float64)
        slice_cost = 0.1 * size * (groups.rows / groups.slices + 64)
        step_cost = size * (self.features + groups.parts)
        for n in range(self.targets):
            descending = Descend(
                iteration=-1,
                iterations=_ITERATIONS,
                tolerance=_TOLERANCE,
                features=self.features,
                terms=self.terms,
                sums=sums,
                first_slices=groups.first_slices,
                parts=groups.parts,
                start=solved[:, n],
                inverse=solved[:, self.targets :],
                solved_stride=stride(solved),
                prior=prior,
                move=move,
                work=work,
                progress=progress,
                out=out[:, n],
                out_stride=stride(out),
            )
            device.launch(descending, self.dtype, count, size)
            for iteration in range(_ITERATIONS + 1):
                arguments = projecting._replace(response=None if iteration else responses[n])
                device.launch(arguments, self.dtype, groups.slices, slice_cost, width=self.features + self.terms + 1)
                device.launch(descending._replace(iteration=iteration), self.dtype, count, step_cost)
                known = device.peek(progress)
                if known is not None and known[:, Descent.FINISHED].all():
                    break
