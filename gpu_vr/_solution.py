"""The solution of a BSDE."""

import dataclasses
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._estimate import Estimate, html_table, with_errors
from gpu_vr._graph import Node, entries, evaluate
from gpu_vr._serial import Saved, pack_graph
from gpu_vr._strata import Grid
from gpu_vr.host.device import spans

Y0_NOTE = "The error bar covers the last run's sampling alone, not the error of the regressions or of the time step."
Y0_FIELDS = ("value", "stderr", "variance", "plain_variance", "paths", "seed", "device", "seconds")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Saved):
    """The fitted functions y(t, x) = u and z(t, x) = ∇u·σ, and their values at the start.

    ``y0`` is an ``Estimate`` from a last run of paths started at ``x0``. Its error bar covers that run's sampling
    alone, not the error of the regressions or of the time step: to see those, vary ``steps``, ``strata`` and ``paths``.
    ``z0`` and ``z0_stderr`` come from the same run. ``times`` is the grid from 0 to T.

    z has an entry for each independent Brownian motion, so with a ``correlation``, σ includes its Cholesky factor.
    """

    y0: Estimate
    z0: Any
    z0_stderr: Any
    times: np.ndarray
    _x0: np.ndarray
    _grid: Grid
    _table: np.ndarray
    _bounds: np.ndarray
    _terminal: Node

    def y(self, t: float, x: Any) -> Any:
        """u at one point, or at points of shape ``(n,) + shape(x0)``. Between grid times it is the earlier one's."""
        step, points, shape = self._locate(t, x)
        values = evaluate([self._terminal], points)[0] if step == len(self._table) else self._fit(step, points)[:, 0]
        return values.reshape(shape)[()]

    def z(self, t: float, x: Any) -> Any:
        """∇u·σ, with the shape of ``z0`` at each point. At T it is the last step's."""
        step, points, shape = self._locate(t, x)
        return self._fit(min(step, len(self._table) - 1), points)[:, 1:].reshape(shape + np.shape(self.z0))[()]

    def _locate(self, t: float, x: Any) -> tuple[int, np.ndarray, tuple[int, ...]]:
        steps, end = len(self._table), self.times[-1]
        position = _checks.real("t", t) / end * steps
        slack = 1e-7 * max(position, 1)  # a grid time that was rounded, even to float32, is still that time
        if not -slack <= position <= steps + slack:
            raise ValueError(f"t must lie between 0 and T = {end:g}, not {t}")
        points = _checks.array("x", x)
        if self._x0.ndim and points.shape[-1:] != self._x0.shape:
            d = self._x0.size
            raise ValueError(f"x has shape {points.shape}. Give one point of shape ({d},), or n points as (n, {d}).")
        return int(position + slack), points.reshape(-1, self._x0.size).T, points.shape[: points.ndim - self._x0.ndim]

    def _fit(self, step: int, points: np.ndarray) -> np.ndarray:
        row, located = self._grid.frames[step].ravel(), self._grid.locate(int(self._table.shape[2] > 1))
        frame = dict(zip(entries("table", len(row)), row, strict=True))
        values = np.empty((points.shape[1], self._table.shape[3]))
        for first, last in spans(0, len(values), max(1, (1 << 20) // self._table[0, 0].size)):
            low, high, *features = evaluate(located, points[:, first:last], frame)
            coefficients = self._table[step, (low + high * self._grid.split[1]).astype(np.int64)]
            values[first:last] = np.einsum("kn,nko->no", [np.ones_like(low), *features], coefficients)
        values[:, 0], values[:, 1:] = values[:, 0].clip(*self._bounds[:2]), values[:, 1:].clip(*self._bounds[2:4])
        return values

    def _contents(self) -> tuple[str, dict[str, Any], dict[str, Any]]:
        header = {"y0": {name: getattr(self.y0, name) for name in Y0_FIELDS}}
        arrays = {"z0": self.z0, "z0_stderr": self.z0_stderr, "times": self.times, "x0": self._x0}
        arrays |= {"table": self._table, "bounds": self._bounds}
        return "solution", header, arrays | vars(self._grid) | pack_graph([self._terminal])

    def plot(self, axes: Any = None, *, axis: int = 0) -> Any:
        """y and z along one axis of x through the middle of the strata, at a few times. Returns two matplotlib axes."""
        from gpu_vr._plots import plot_solution

        return plot_solution(self, axes, axis)

    def _rows(self) -> list[list[str]]:
        steps, strata, features, _ = self._table.shape
        return [
            ["y0", with_errors(self.y0.value, self.y0.stderr)],
            ["z0", with_errors(self.z0, self.z0_stderr)],
            ["fit", f"{steps} steps, {strata:,} {'strata' if strata > 1 else 'stratum'}, degree {int(features > 1)}"],
            ["run", f"{self.y0.seconds:.3g} s on {self.y0.device}, seed {self.y0.seed}"],
            ["note", Y0_NOTE],
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<5}{text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())
