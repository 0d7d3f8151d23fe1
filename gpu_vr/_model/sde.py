"""Stochastic differential equations, as users give them and as traced."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._model.correlation import cholesky, cholesky_of_nodes
from gpu_vr._model.jumps import JumpLaw, Jumps
from gpu_vr._tracing.calculus import provably_equal, tangent
from gpu_vr._tracing.graph import ONE, TIME, ZERO, Node, dot, entries, parameter, sqrt
from gpu_vr._tracing.labels import Labels, is_pandas
from gpu_vr._tracing.parameter import as_differentiated, checked, holds_parameters, plain
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr._tracing.traced import nodes_of
from gpu_vr.host.errors import ModelError


class SDE:
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW on [0, T], started at ``x0``.

    ``x`` has the shape of ``x0``: a scalar or ``(d,)``. A constant may stand for either function. A scalar or ``(d,)``
    diffusion is diagonal, and a ``(d, m)`` one is full. ``correlation`` is that of the m Brownian motions, as a matrix
    or as one number for all pairs, and enters by its lower Cholesky factor. ``jumps`` adds ``Jumps``. With
    ``calculus="stratonovich"`` the equation is read in that sense, and schemes get the drift of its Itô form.

    The functions are traced anew by each solver call, so they see the current values of the variables they close over.
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        x0: Any,
        T: float,
        *,
        correlation: Any = None,
        jumps: Jumps | None = None,
        calculus: str = "ito",
    ) -> None:
        self.drift, self.diffusion, self.jumps = drift, diffusion, jumps
        self.calculus = _checks.choice("calculus", calculus, ("ito", "stratonovich"))
        self._labels = Labels.of(x0).names
        start = checked(_checks.array, "x0", x0)
        self.x0: Any = start if start.ndim or holds_parameters(start) else float(start)
        self.T = checked(_checks.positive, "T", T)
        if is_pandas(correlation):
            labels = Labels(self._labels)
            # Noises that are not one to an entry have labels of their own, but rows and columns must still agree.
            if correlation.shape[0] != start.size or self._labels is None:
                labels = Labels(list(correlation.index), "its first axis")
            correlation = labels.aligned("correlation", correlation, square=True)
        self._noise_labels = list(correlation.index) if is_pandas(correlation) else None
        self.correlation = None if correlation is None else checked(_checks.array, "correlation", correlation)
        Dynamics(self)  # a faulty model is reported where it is written

    def _state_labels(self) -> Labels:
        labels = Labels(self._labels)
        if self._labels is None and self._noise_labels:
            labels.order("correlation", self._noise_labels, per_entry=True)
        return labels

    def __repr__(self) -> str:
        return f"SDE(x0={np.array2string(np.asarray(plain(self.x0)), threshold=8, separator=', ')}, T={plain(self.T)})"


class Dynamics:
    """An SDE's coefficients as graphs in t and x. ``columns[k]`` multiplies the k-th correlated Brownian motion."""

    def __init__(self, sde: SDE) -> None:
        if not isinstance(sde, SDE):
            raise TypeError(f"sde must be a gpu_vr.SDE, such as gpu_vr.models.GBM(...), not {sde!r}")
        self.labels = sde._state_labels()  # noqa: SLF001
        start, self.T = (
            _checks.array("x0", self.labels.aligned("x0", plain(sde.x0))),
            _checks.positive("T", plain(sde.T)),
        )
        if start.ndim > 1 or not start.size:
            raise ModelError(f"x0 must be a scalar or have shape (d,), not {start.shape}. Flatten it with np.ravel.")
        if start.size > _checks.MAX_DIMENSION:
            raise ModelError(f"x0 has {start.size:,} entries, and the limit is {_checks.MAX_DIMENSION:,} dimensions")
        self.shape, self.start, self.dimension = start.shape, start.ravel(), start.size
        self.x, d = entries("x", start.size), start.size
        self.origin = as_differentiated(sde.x0) or list(map(parameter, self.start))
        # To differentiate by T, the grid stays and the model's own time runs at another pace.
        self.pace = (as_differentiated(sde.T) or [ONE])[0]
        self.pace = self.pace if self.pace is ONE else self.pace / parameter(self.T)
        self.time = TIME * self.pace

        drift = self.paced(self.trace(sde.drift, "drift"))
        if drift.shape not in ((), (d,)):
            raise ModelError(f"drift has shape {drift.shape}. It must return a scalar or x0's shape, {self.shape}.")
        self.drift: list[Node] = list(np.broadcast_to(drift, d))

        diffusion = self.paced(self.trace(sde.diffusion, "diffusion"), sqrt(self.pace))
        self.noise_shape = diffusion.shape[1:] if diffusion.ndim == 2 else self.shape
        if diffusion.shape in ((), (d,)):
            diffusion = np.where(np.eye(d, dtype=bool), np.broadcast_to(diffusion, d), np.array(ZERO))
        if diffusion.ndim != 2 or len(diffusion) != d or not 0 < diffusion.shape[1] <= _checks.MAX_DIMENSION:
            raise ModelError(
                f"diffusion has shape {diffusion.shape}. For x0 of shape {self.shape} it must return a scalar or shape "
                f"({d},) for diagonal noise, or shape ({d}, m) for m Brownian motions, up to {_checks.MAX_DIMENSION:,}."
            )
        self.columns: list[list[Node]] = diffusion.T.tolist()
        self.noises = len(self.columns)

        self.root: list[list[Node]] = np.where(np.eye(self.noises, dtype=bool), np.array(ONE), np.array(ZERO)).tolist()
        if sde.correlation is not None:
            self.root = nodes_of(cholesky(_checks.array("correlation", plain(sde.correlation)), self.noises)).tolist()
            if correlation := as_differentiated(sde.correlation):
                self.root = cholesky_of_nodes(correlation, self.noises)
        if sde.calculus == "stratonovich":
            for (i, k, n), bracket in self.brackets.items():
                self.drift[i] = self.drift[i] + 0.5 * bracket * dot(self.root[k], self.root[n])
        self.jumps = None if sde.jumps is None else JumpLaw(sde.jumps, self.x, self.trace)
        if self.jumps:
            self.jumps.rate = self.jumps.rate * self.pace
        self.highest_jump_rate = self.jumps.highest_rate(self.start, self.T) if self.jumps else 0.0

    def trace(self, function: Any, name: str, **more: np.ndarray) -> np.ndarray:
        if name in ("drift", "diffusion"):
            function = self.labels.aligned(name, function)
        return trace(
            function, name, labels=self.labels, flatten=False, t=self.time, x=shaped(self.x, self.shape), **more
        )

    def paced(self, rates: np.ndarray, factor: Node | None = None) -> np.ndarray:
        """Rates in the model's time, as rates in the grid's."""
        return rates if self.pace is ONE else shaped([rate * (factor or self.pace) for rate in rates.flat], rates.shape)

    def widened(self, count: int, keep_jumps: bool) -> "Dynamics":
        """With more entries, which start at zero and stand still, for a scheme to use."""
        wider, still = copy.copy(self), [ZERO] * count
        wider.dimension, wider.start = self.dimension + count, np.append(self.start, np.zeros(count))
        wider.shape, wider.x, wider.drift = (wider.dimension,), entries("x", wider.dimension), self.drift + still
        wider.columns = [column + still for column in self.columns]
        wider.jumps, wider.highest_jump_rate = None, self.highest_jump_rate * keep_jumps
        if self.jumps and keep_jumps:
            wider.jumps = jumps = copy.copy(self.jumps)
            jumps.x, jumps.size = wider.x, jumps.size + still
        return wider

    def per_axis(
        self, cells: np.ndarray, box: Sequence[np.ndarray], labels: Sequence[list[Hashable] | None]
    ) -> list[np.ndarray]:
        """A grid's cell counts and its box's ends, each with an entry for each of the state's, in its order."""
        result = []
        for name, value, own in zip(("cells", "box", "box"), (cells, *box), labels, strict=False):
            order = own and self.labels.order(name, own, per_entry=True)
            result.append(_checks.per_axis(name, value[order] if order else value, self.dimension))
        return result

    def correlate(self, xi: list[Node]) -> list[Node]:
        return [dot(row, xi) for row in self.root]

    def loadings(self, weights: Sequence[Node]) -> list[Node]:
        """On the independent Brownian motions, from weights on the correlated ones."""
        result = [ZERO] * self.noises
        for weight, row in zip(weights, self.root, strict=True):
            for k, part in enumerate(row if weight is not ZERO else ()):
                if part is not ZERO:
                    result[k] = result[k] + weight * part
        return result

    def diffuse(self, increments: list[Node]) -> list[Node]:
        """The diffusion times correlated increments."""
        return [dot(row, increments) for row in zip(*self.columns, strict=True)]

    @cached_property
    def brackets(self) -> dict[tuple[int, int, int], Node]:
        """Entry i of column n, differentiated along column k, by (i, k, n). Zeros are left out."""
        places = [
            (i, n) for n, column in enumerate(self.columns) for i, node in enumerate(column) if node.value is None
        ]
        varying = [self.columns[n][i] for i, n in places]
        return {
            (i, k, n): slope
            for k, column in enumerate(self.columns)
            for (i, n), slope in zip(places, tangent(varying, self.x, column), strict=True)
            if slope is not ZERO
        }

    @cached_property
    def commutators(self) -> dict[tuple[int, int, int], Node]:
        """The brackets' antisymmetric parts, for k < n, where they cannot be proved zero. They multiply Lévy areas."""
        places = sorted({(i, min(k, n), max(k, n)) for i, k, n in self.brackets if k != n})
        pairs = {
            (i, k, n): (self.brackets.get((i, k, n), ZERO), self.brackets.get((i, n, k), ZERO)) for i, k, n in places
        }
        return {place: a - b for place, (a, b) in pairs.items() if not provably_equal(a, b, self.start)}
