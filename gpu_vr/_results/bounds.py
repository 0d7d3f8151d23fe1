"""The bounds of an optimal stopping problem, and its rule."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._model.grid import DATE_ROUNDING
from gpu_vr._results.estimate import Estimate, details_of, restored_estimate, saved_fields
from gpu_vr._results.points import as_points, labels_to_save, near_range
from gpu_vr._results.printing import html_table, with_errors
from gpu_vr._tracing.graph import Node, entries, evaluate
from gpu_vr._tracing.packing import pack_graph, unpack_graph
from gpu_vr.host.archive import Contents, Header, Saved
from gpu_vr.host.device import spans

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points with so few entries are clipped to the pilot paths' range. With more, ordinary paths often have one entry
# outside it, and clipping would make the rule worse.
_FEW_ENTRIES = 2
_POINTS_AT_ONCE = 1 << 14  # so that the intermediate values stay small
_PLOTTED_POINTS = 240  # along an axis: about one for every two pixels
QUANTILES = 0, 0.002, 0.5, 0.998, 1  # of the pilot paths, kept for each date
_LOWEST, _PLOTTED_LOW, _MEDIAN, _PLOTTED_HIGH, _HIGHEST = range(len(QUANTILES))
_ARRAYS = ("dates", "table", "ranges", "x0", "memory")


@dataclasses.dataclass(frozen=True)
class Region:
    """The exercise region: where the fitted rule stops on each date.

    ``stops`` is a graph that is positive there. It reads the date's row of ``table``, and x followed by the contract's
    memory and the time.
    """

    stops: Node
    dates: np.ndarray
    table: np.ndarray
    ranges: np.ndarray  # (date, quantile, entry), of pilot paths
    x0: np.ndarray
    memory: np.ndarray  # at the start
    stops_at_once: bool  # the decision at the start, if that is a date
    t0: float = 0.0  # the dates count from here

    def number_of(self, t: float) -> int:
        """The position of t among the dates."""
        number = int(np.abs(self.t0 + self.dates - _checks.real("t", t)).argmin())
        nearest = self.t0 + self.dates[number]
        if abs(nearest - t) > DATE_ROUNDING * self.dates[-1]:
            raise ValueError(f"t must be one of the dates, not {t:g}. The nearest is {nearest:.9g}.")
        return number

    def stops_at(self, number: int, points: np.ndarray) -> np.ndarray:
        """Flags for the points, as (entry, point), at which the rule stops on the date with that number."""
        t = self.dates[number]
        if t == 0:
            states = points[: self.x0.size].T
            if len(self.dates) > 1 and not np.allclose(states, self.x0.ravel(), rtol=1e-9, atol=0):
                raise ValueError(
                    f"at t = {self.t0:g} the rule has seen only x0. Ask at a later date, or solve from another x0."
                )
            return np.full(points.shape[1], self.stops_at_once)
        row = dict(zip(entries("table", self.table.shape[1]), self.table[number].astype(float), strict=True))
        parts = spans(0, max(points.shape[1], 1), _POINTS_AT_ONCE)
        return np.hstack([evaluate([self.stops], [*points[:, first:last], t], row)[0] > 0 for first, last in parts])

    def entry_name(self, n: int) -> str:
        """How a plot labels entry n of x followed by the memory."""
        if n >= self.x0.size:
            return f"a[{n - self.x0.size}]"
        return f"x[{n}]" if self.x0.ndim else "x"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bounds(Saved):
    """Bounds on the value of an optimal stopping problem, and the fitted exercise rule.

    ``lower`` is what the fitted rule earns, and no rule earns more than ``upper``. Each is an ``Estimate``.
    """

    lower: Estimate
    upper: Estimate
    _region: Region
    _notes: tuple[str, ...] = ()
    _labels: list[Hashable] | None = None

    @property
    def dates(self) -> np.ndarray:
        """The dates on which one may stop."""
        return self._region.t0 + self._region.dates

    @property
    def gap(self) -> float:
        """The upper bound less the lower one."""
        return float(self.upper.value - self.lower.value)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """An interval, as (low, high), that holds the optimal value with a probability of at least ``level``."""
        return self.lower.interval(level)[0], self.upper.interval(level)[1]

    def exercise(self, t: float, x: ArrayLike, a: ArrayLike | None = None) -> Any:
        """Whether the rule stops on the date t: at one point, or at points of shape ``(n,) + shape(x0)``.

        ``a`` is a contract's memory after that date's update, or for ``Extremes`` (low, high).
        """
        region = self._region
        points, shape = as_points("x", x, region.x0, self._labels)
        if a is None and region.memory.size:
            raise TypeError("give a, the contract's memory")
        if a is not None:
            if not region.memory.size:
                raise TypeError("this reward has no memory: leave out a")
            one_memory = region.memory.ravel() if region.memory.ndim else region.memory
            memory, memory_shape = as_points("a", a, one_memory, None)
            rows = np.broadcast_arrays(*points.reshape(-1, *shape), *memory.reshape(-1, *memory_shape))
            points = np.reshape(rows, (len(rows), -1))
            shape = rows[0].shape
        number = region.number_of(t)
        is_fitted = number < len(region.dates) - 1 and region.dates[number] > 0
        if is_fitted:
            low, high = region.ranges[number, [_LOWEST, _HIGHEST], :, None]
            lowest, highest = near_range(low, high)
            is_outside = (points < lowest) | (points > highest)
            far = int(is_outside.any(axis=0).sum())
            if far:
                message = f"{far} of {points.shape[1]} points lie far from where any path went by t = {t:g}"
                warnings.warn(f"{message}, so the rule there is a guess.", RuntimeWarning, stacklevel=2)
            if len(points) <= _FEW_ENTRIES:
                points = points.clip(low, high)
        return region.stops_at(number, points).reshape(shape)[()]

    def plot(
        self, ax: "Axes | None" = None, *, t: float | None = None, entries: int | Sequence[int] | None = None
    ) -> "Axes":
        """The exercise region. Returns the matplotlib axes.

        With one of the state's ``entries`` it is shown over the dates. With two it is shown on the date ``t``, by
        default the middle one. The memory counts after x. Other entries are held at their medians.
        """
        from gpu_vr._results.plots import plot_region

        region = self._region
        size = region.ranges.shape[2]
        if entries is None:
            entries = range(min(size, 2))
        chosen = [_checks.count("entries", n, 0, size - 1) for n in np.ravel(entries)]
        later = np.flatnonzero(region.dates > 0).tolist()
        if len(chosen) not in (1, 2) or not later:
            raise ValueError("a plot needs one or two entries, and a date after 0")
        if len(chosen) == 1:
            numbers = later
        elif t is None:
            numbers = [later[(len(later) - 1) // 2]]
        else:
            numbers = [region.number_of(t)]
        low = region.ranges[numbers, _PLOTTED_LOW].min(axis=0)
        high = region.ranges[numbers, _PLOTTED_HIGH].max(axis=0)
        lines = [np.linspace(low[n], high[n], _PLOTTED_POINTS) for n in chosen]

        def flags(number: int) -> np.ndarray:
            points = np.repeat(region.ranges[number, _MEDIAN][:, None], _PLOTTED_POINTS ** len(chosen), axis=1)
            points[chosen] = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(chosen), -1))
            # Beyond where paths go the rule is a guess.
            own = region.ranges[number][:, chosen, None]
            is_near = ((points[chosen] >= own[_PLOTTED_LOW]) & (points[chosen] <= own[_PLOTTED_HIGH])).all(axis=0)
            return np.where(is_near, region.stops_at(number, points), np.nan)

        names = [region.entry_name(n) for n in chosen]
        values = np.array(list(map(flags, numbers))).reshape(-1, _PLOTTED_POINTS)
        if len(chosen) == 1:
            return plot_region(ax, [self.dates[later], *lines], values, ["t", *names], "Exercise region")
        return plot_region(ax, lines, values, names, f"Exercise region at t = {self.dates[numbers[0]]:.6g}")

    def _contents(self) -> Contents:
        region = self._region
        header: Header = {
            "lower": saved_fields(self.lower),
            "upper": saved_fields(self.upper),
            "notes": list(self._notes),
            "stops_at_once": region.stops_at_once,
            "t0": region.t0,
            **labels_to_save(self._labels),
        }
        arrays = {name: getattr(region, name) for name in _ARRAYS}
        return Contents("bounds", header, arrays | pack_graph([region.stops]))

    def _rows(self) -> list[list[str]]:
        lower = self.lower
        upper = self.upper
        share = f", or {self.gap / abs(lower.value):.2%}" if lower.value else ""
        kind = " Sobol" if lower.sampler == "sobol" else ""
        return [
            ["lower", f"{with_errors(lower.value, lower.stderr)}  ({lower.paths:,}{kind} paths)"],
            ["upper", f"{with_errors(upper.value, upper.stderr)}  ({upper.paths:,} paths)"],
            ["gap", f"{self.gap:.2g}{share}"],
            ["run", f"{upper.seconds:.3g} s on {lower.device}, seed {lower.seed}"],
            *(["note", note] for note in (*self._notes, *details_of(lower)[1:])),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<6}{text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def restore_bounds(header: Header, arrays: Mapping[str, np.ndarray]) -> Bounds:
    """The ``Bounds`` that a file or a pickle holds."""
    dates, table, ranges, x0, memory = (arrays[name] for name in _ARRAYS)
    if len(table) != len(dates) or ranges.shape != (len(dates), len(QUANTILES), x0.size + memory.size):
        raise ValueError("its table does not match its dates")
    (stops,) = unpack_graph(arrays, {"x": ranges.shape[2] + 1, "table": table.shape[1]})
    region = Region(stops, dates, table, ranges, x0, memory, bool(header["stops_at_once"]), float(header.get("t0", 0)))
    lower, upper = (restored_estimate(header[name]) for name in ("lower", "upper"))
    return Bounds(lower, upper, region, tuple(map(str, header["notes"])), header.get("labels"))
