"""The solution of a BSDE."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._results.estimate import Estimate, as_result, restored_estimate, saved_fields
from gpu_vr._results.fits import FeatureFit, Place, SolutionFit, StrataFit
from gpu_vr._results.points import as_points, labels_to_save
from gpu_vr._results.printing import html_table, with_errors
from gpu_vr._tracing.graph import evaluate
from gpu_vr.host.archive import Contents, Header, Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Y0_NOTE = "The error bar covers the last run's sampling alone, not the error of the regressions or of the time step."
_TIME_ROUNDING = 1e-7  # of t itself: a grid time that was rounded, even to float32, is still that time


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Saved):
    """The fitted functions y(t, x) = u and z(t, x) = ∇u·σ, and their values at the start.

    ``y0`` is an ``Estimate`` from fresh paths started at ``x0``. After ``rmse=``, its ``rmse`` includes the time step
    and the fit, and ``z0_stderr`` is the change in ``z0`` between the two finest grids. With strata, both error bars
    cover the last run's sampling alone. ``times`` is the grid from t0 to T.

    ``residual`` is the root-mean-square miss of the terminal condition, when Y runs forwards from ``y0`` with the
    fitted z on fresh paths, over that condition's spread. It is None in a file of format version 1.

    z has an entry for each independent Brownian motion, so with a ``correlation``, σ includes its Cholesky factor.
    """

    y0: Estimate
    z0: Any
    z0_stderr: Any
    times: np.ndarray
    _x0: np.ndarray
    _fit: SolutionFit
    _labels: list[Hashable] | None = None
    residual: float | None = None

    def y(self, t: float, x: ArrayLike) -> Any:
        """The solution u at one point, or at points of shape ``(n,) + shape(x0)``.

        Between grid times it is interpolated linearly after ``rmse=``. With strata it is the fit at the earlier time.
        """
        place, points, shape = self._locate(t, x)
        if place.share == 1:
            return evaluate([self._fit.terminal], points)[0].reshape(shape)[()]
        return self._values(place, points)[:, 0].reshape(shape)[()]

    def z(self, t: float, x: ArrayLike) -> Any:
        """∇u·σ, with the shape of ``z0`` at each point. At T it is the last step's."""
        place, points, shape = self._locate(t, x)
        return self._values(place, points)[:, 1:].reshape(shape + np.shape(self.z0))[()]

    @property
    def converged(self) -> bool:
        """False if a requested error was not reached."""
        return self.y0.converged

    def _locate(self, t: float, x: ArrayLike) -> tuple[Place, np.ndarray, tuple[int, ...]]:
        """Where t lies in the grid, and then what ``as_points`` gives for x."""
        t = _checks.real("t", t)
        t0, end = self.times[[0, -1]]
        shortest = np.diff(self.times).min()
        slack = _TIME_ROUNDING * max(t - t0, shortest)
        if not t0 - slack <= t <= end + slack:
            raise ValueError(f"t must lie between {t0:.9g} and T = {end:.9g}, not {t}")
        step = int(np.searchsorted(self.times, t + min(slack, shortest / 2), side="right")) - 1
        if step == len(self.times) - 1:  # T belongs to the last step
            place = Place(t - t0, step - 1, 1.0)
        else:
            step = max(step, 0)
            start, stop = self.times[step : step + 2]
            share = (t - start) / (stop - start) if t - start > slack else 0.0
            place = Place(t - t0, step, share)
        return place, *as_points("x", x, self._x0, self._labels)

    def _values(self, place: Place, points: np.ndarray) -> np.ndarray:
        far = int(self._fit.is_far(place, points).sum())
        if far:
            t = self.times[0] + place.t
            warnings.warn(
                f"{far} of {points.shape[1]} points lie far from where any path went by t = {t:g}, so the fit "
                "there is a guess. Start x0 near them, or use Strata with a box around them.",
                RuntimeWarning,
                stacklevel=3,
            )
        return self._fit.values(place, points)

    def _contents(self) -> Contents:
        header: Header = {"y0": saved_fields(self.y0), "residual": self.residual}
        header["notes"] = header["y0"].pop("notes")
        header |= labels_to_save(self._labels)
        arrays = {"z0": self.z0, "z0_stderr": self.z0_stderr, "times": self.times, "x0": self._x0}
        return Contents("solution", header, arrays | self._fit.arrays())

    def plot(self, axes: "Sequence[Axes] | np.ndarray | None" = None, *, axis: int = 0) -> "Sequence[Axes]":
        """y and z at a few times. Returns two matplotlib axes.

        With strata, ``axis`` is an axis of x. After ``rmse=`` it counts the fit's own axes, the leading feature first.
        """
        from gpu_vr._results.plots import Curve, plot_curves

        names = self._fit.axis_names()
        end = self.times[-1]
        axis = _checks.count("axis", axis, 0, len(names) - 1)
        noise = min(axis, np.size(self.z0) - 1)
        y_curves = []
        z_curves = []
        for since_start, along, line in self._fit.sections(self.times - self.times[0], axis):
            t = self.times[0] + since_start
            points = line.reshape(-1, *self._x0.shape)
            y_curves.append(Curve(t, along, self.y(t, points)))
            if t < end:
                z_curves.append(Curve(t, along, self.z(t, points).reshape(len(line), -1)[:, noise]))
        z_name = f"z[{noise}]" if np.ndim(self.z0) else "z"
        x_name = names[axis] if self._x0.ndim else "x"
        return plot_curves(axes, {"y(t, x)": y_curves, f"{z_name}(t, x)": z_curves}, x_name, end)

    def _rows(self) -> list[list[str]]:
        error = self.y0.stderr if self.y0.rmse is None else self.y0.rmse
        return [
            ["y0", with_errors(self.y0.value, error) + ("" if self.converged else "  (NOT CONVERGED)")],
            ["z0", with_errors(self.z0, self.z0_stderr)],
            ["fit", str(self._fit) + ("" if self.residual is None else f", residual {self.residual:.2g}")],
            ["run", f"{self.y0.seconds:.3g} s on {self.y0.device}, seed {self.y0.seed}"],
            *(["note", note] for note in self.y0._notes),  # noqa: SLF001
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<5}{text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def restore_solution(header: Header, arrays: Mapping[str, np.ndarray]) -> Solution:
    """The ``Solution`` that a file or a pickle holds."""
    fit = StrataFit.restored(arrays) if "cells" in arrays else FeatureFit.restored(arrays)
    y0 = restored_estimate(header["y0"] | {"notes": header.get("notes", [Y0_NOTE])})
    z0, z0_stderr = (as_result(z.ravel(), z.shape) for z in (arrays["z0"], arrays["z0_stderr"]))
    return Solution(y0, z0, z0_stderr, arrays["times"], arrays["x0"], fit, header.get("labels"), header.get("residual"))
