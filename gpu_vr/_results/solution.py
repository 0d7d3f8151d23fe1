"""The solution of a BSDE."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases.strata import Grid
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._results.printing import html_table, with_errors
from gpu_vr._tracing.graph import Node, entries, evaluate
from gpu_vr._tracing.labels import Labels, is_pandas
from gpu_vr._tracing.packing import pack_graph, unpack_graph
from gpu_vr.host.archive import Contents, Header, Saved
from gpu_vr.host.device import spans
from gpu_vr.kernels.interface import Bound

Y0_NOTE = "The error bar covers the last run's sampling alone, not the error of the regressions or of the time step."
_Y0_FIELDS = ("value", "stderr", "variance", "plain_variance", "paths", "seed", "device", "seconds")
_GATHERED_ENTRIES = 1 << 20  # coefficients copied at a time
_PLOTTED_TIMES = 5
_TIME_ROUNDING = 1e-7  # a grid time that was rounded, even to float32, is still that time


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
    _labels: list[Hashable] | None = None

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
        t, end, shortest = _checks.real("t", t), self.times[-1], np.diff(self.times).min()
        slack = _TIME_ROUNDING * max(t, shortest)
        if not -slack <= t <= end + slack:
            raise ValueError(f"t must lie between 0 and T = {end:g}, not {t}")
        step = int(np.searchsorted(self.times, t + min(slack, shortest / 2), side="right")) - 1
        if is_pandas(x) and self._x0.ndim:
            order = Labels(self._labels).order("x", list(x.axes[-1]), per_entry=True)
            x = x.take(order, axis=x.ndim - 1) if order else x
        points = _checks.array("x", x)
        if self._x0.ndim and points.shape[-1:] != self._x0.shape:
            d = self._x0.size
            raise ValueError(f"x has shape {points.shape}. Give one point of shape ({d},), or n points as (n, {d}).")
        return max(step, 0), points.reshape(-1, self._x0.size).T, points.shape[: points.ndim - self._x0.ndim]

    def _fit(self, step: int, points: np.ndarray) -> np.ndarray:
        row, located = self._grid.frames[step].ravel(), self._grid.locate(int(self._table.shape[2] > 1), "float64")
        frame = dict(zip(entries("table", len(row)), row, strict=True))
        values = np.empty((points.shape[1], self._table.shape[3]))
        for first, last in spans(0, len(values), max(1, _GATHERED_ENTRIES // self._table[0, 0].size)):
            low, high, *features = evaluate(located, points[:, first:last], frame)
            coefficients = self._table[step, (low + high * self._grid.split[1]).astype(np.int64)]
            values[first:last] = np.einsum("kn,nko->no", [np.ones_like(low), *features], coefficients)
        values[:, 0] = values[:, 0].clip(self._bounds[Bound.Y_LOW], self._bounds[Bound.Y_HIGH])
        values[:, 1:] = values[:, 1:].clip(self._bounds[Bound.Z_LOW], self._bounds[Bound.Z_HIGH])
        return values

    def _contents(self) -> Contents:
        header: Header = {"y0": {name: getattr(self.y0, name) for name in _Y0_FIELDS}}
        if self._labels and all(isinstance(label, str | int) for label in self._labels):
            header["labels"] = self._labels
        arrays = {"z0": self.z0, "z0_stderr": self.z0_stderr, "times": self.times, "x0": self._x0}
        arrays |= {"table": self._table, "bounds": self._bounds}
        return Contents("solution", header, arrays | vars(self._grid) | pack_graph([self._terminal]))

    def plot(self, axes: Any = None, *, axis: int = 0) -> Any:
        """y and z along one axis of x through the middle of the strata, at a few times. Returns two matplotlib axes."""
        from gpu_vr._results.plots import Curve, plot_curves

        axis = _checks.count("axis", axis, 0, self._x0.size - 1)
        noise, last = min(axis, np.size(self.z0) - 1), len(self.times) - 1
        y_curves, z_curves = [], []
        for step in np.unique(np.linspace(0, last, _PLOTTED_TIMES).round().astype(int)):
            t, line = self.times[step], self._grid.line(min(step, last - 1), axis)
            points = line.reshape(-1, *self._x0.shape)
            y_curves.append(Curve(t, line[:, axis], self.y(t, points)))
            if step < last:
                z_curves.append(Curve(t, line[:, axis], self.z(t, points).reshape(len(line), -1)[:, noise]))
        z_name, x_name = f"z[{noise}]" if np.ndim(self.z0) else "z", f"x[{axis}]" if self._x0.ndim else "x"
        return plot_curves(axes, {"y(t, x)": y_curves, f"{z_name}(t, x)": z_curves}, x_name, self.times[-1])

    def _rows(self) -> list[list[str]]:
        steps, strata, features, _ = self._table.shape
        return [
            ["y0", with_errors(self.y0.value, self.y0.stderr)],
            ["z0", with_errors(self.z0, self.z0_stderr)],
            ["fit", f"{steps} steps, {strata:,} {'strata' if strata > 1 else 'stratum'}, degree {int(features > 1)}"],
            ["run", f"{self.y0.seconds:.3g} s on {self.y0.device}, seed {self.y0.seed}"],
            *(["note", note] for note in self.y0._notes),  # noqa: SLF001
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<5}{text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def restore_solution(header: Header, arrays: Mapping[str, np.ndarray]) -> Solution:
    grid = Grid(arrays["cells"], arrays["reach"], arrays["positive"], bool(arrays["by_probability"]), arrays["frames"])
    table, times, x0, z0 = (arrays[name] for name in ("table", "times", "x0", "z0"))
    if table.shape[:2] != (len(times) - 1, grid.cells.prod()) or table.shape[3] != 1 + z0.size:
        raise ValueError("its table does not match its grid")
    (terminal,) = unpack_graph(arrays, {"x": x0.size})
    y0 = Estimate(**{name: header["y0"][name] for name in _Y0_FIELDS}, _notes=(Y0_NOTE,))
    z0, z0_stderr = (as_result(z.ravel(), z.shape) for z in (z0, arrays["z0_stderr"]))
    return Solution(y0, z0, z0_stderr, times, x0, grid, table, arrays["bounds"], terminal, header.get("labels"))
