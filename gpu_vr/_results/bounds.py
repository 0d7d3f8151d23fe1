"""The bounds of an optimal stopping problem, and its rule."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._results.estimate import Estimate, details_of, restored_estimate, saved_fields
from gpu_vr._results.points import as_points, labels_to_save
from gpu_vr._results.printing import html_table, with_errors
from gpu_vr._tracing.graph import Node, entries, evaluate
from gpu_vr._tracing.packing import pack_graph, unpack_graph
from gpu_vr.host.archive import Contents, Header, Saved
from gpu_vr.host.device import spans

_DATE_ROUNDING = 1e-6  # of the last date
_NEAR = 0.25  # of the pilot's range, beyond its ends
_FEW_ENTRIES = 2  # with more, ordinary paths often have one outside the pilot's range, and holding it would cost value
_POINTS_AT_ONCE = 1 << 14
_PLOTTED_POINTS = 240  # along an axis
QUANTILES = 0, 0.002, 0.5, 0.998, 1  # the ends, and the plotted range with its middle
_ARRAYS = ("dates", "table", "ranges", "x0", "memory")


@dataclasses.dataclass(frozen=True)
class Region:
    """``stops`` reads a date's row of the table, and x followed by the memory and the time."""

    stops: Node
    dates: np.ndarray
    table: np.ndarray
    ranges: np.ndarray  # (date, quantile, entry), of pilot paths
    x0: np.ndarray
    memory: np.ndarray  # at the start
    stops_at_once: bool

    def number_of(self, t: float) -> int:
        number = int(np.abs(self.dates - _checks.real("t", t)).argmin())
        if abs(self.dates[number] - t) > _DATE_ROUNDING * self.dates[-1]:
            raise ValueError(f"t must be one of the dates, not {t:g}. The nearest is {self.dates[number]:.9g}.")
        return number

    def holds(self, number: int, points: np.ndarray) -> np.ndarray:
        """For points as (entry, point)."""
        if (t := self.dates[number]) == 0:
            if len(self.dates) > 1 and not np.allclose(points[: self.x0.size].T, self.x0.ravel(), rtol=1e-9, atol=0):
                raise ValueError("at t = 0 the rule has seen only x0. Ask at a later date, or solve from another x0.")
            return np.full(points.shape[1], self.stops_at_once)
        row = dict(zip(entries("table", self.table.shape[1]), self.table[number].astype(float), strict=True))
        parts = spans(0, max(points.shape[1], 1), _POINTS_AT_ONCE)
        return np.hstack([evaluate([self.stops], [*points[:, first:last], t], row)[0] > 0 for first, last in parts])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bounds(Saved):
    """``lower`` is what the fitted rule earns, and no rule earns more than ``upper``. Each is an ``Estimate``."""

    lower: Estimate
    upper: Estimate
    _region: Region
    _notes: tuple[str, ...] = ()
    _labels: list[Hashable] | None = None

    @property
    def dates(self) -> np.ndarray:
        return self._region.dates.copy()

    @property
    def gap(self) -> float:
        return float(self.upper.value - self.lower.value)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """It holds the best value with at least that chance."""
        return self.lower.interval(level)[0], self.upper.interval(level)[1]

    def exercise(self, t: float, x: Any, a: Any = None) -> Any:
        """Whether the rule stops on the date t: at one point, or at points of shape ``(n,) + shape(x0)``.

        ``a`` is a contract's memory after that date's update, or for ``Extremes`` (low, high).
        """
        region = self._region
        points, shape = as_points("x", x, region.x0, self._labels)
        if (a is None) == bool(region.memory.size):
            raise TypeError("give a, the contract's memory" if a is None else "this reward has no memory: leave out a")
        if a is not None:
            memory, own = as_points("a", a, region.memory.ravel() if region.memory.ndim else region.memory, None)
            rows = np.broadcast_arrays(*points.reshape(-1, *shape), *memory.reshape(-1, *own))
            points = np.reshape(rows, (len(rows), -1))
            shape = rows[0].shape
        if (number := region.number_of(t)) < len(region.dates) - 1 and region.dates[number]:
            low, high = region.ranges[number, [0, -1], :, None]
            margin = _NEAR * (high - low) + 1e-6 * np.abs(high)
            if far := int(((points < low - margin) | (points > high + margin)).any(axis=0).sum()):
                message = f"{far} of {points.shape[1]} points lie far from where any path went by t = {t:g}"
                warnings.warn(f"{message}, so the rule there is a guess.", RuntimeWarning, stacklevel=2)
            if len(points) <= _FEW_ENTRIES:
                points = points.clip(low, high)
        return region.holds(number, points).reshape(shape)[()]

    def plot(self, ax: Any = None, *, t: float | None = None, entries: Any = None) -> Any:
        """The exercise region. Returns the matplotlib axes.

        With one of the state's ``entries`` it is shown over the dates. With two it is shown on the date ``t``, by
        default the middle one. The memory counts after x. Other entries are held at their medians.
        """
        from gpu_vr._results.plots import plot_region

        region = self._region
        size = self._region.ranges.shape[2]
        chosen = [
            _checks.count("entries", n, 0, size - 1)
            for n in np.ravel(range(min(size, 2)) if entries is None else entries)
        ]
        later = np.flatnonzero(region.dates > 0).tolist()
        if len(chosen) not in (1, 2) or not later:
            raise ValueError("a plot needs one or two entries, and a date after 0")
        numbers = later if len(chosen) == 1 else [later[(len(later) - 1) // 2] if t is None else region.number_of(t)]
        low = region.ranges[numbers, 1].min(axis=0)
        high = region.ranges[numbers, 3].max(axis=0)
        lines = [np.linspace(low[n], high[n], _PLOTTED_POINTS) for n in chosen]

        def flags(number: int) -> np.ndarray:
            points = np.repeat(region.ranges[number, 2][:, None], _PLOTTED_POINTS ** len(chosen), axis=1)
            points[chosen] = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(chosen), -1))
            # Beyond where paths go the rule is a guess.
            own = region.ranges[number][:, chosen, None]
            is_near = ((points[chosen] >= own[1]) & (points[chosen] <= own[3])).all(axis=0)
            return np.where(is_near, region.holds(number, points), np.nan)

        d = region.x0.size
        names = [f"a[{n - d}]" if n >= d else f"x[{n}]" if region.x0.ndim else "x" for n in chosen]
        values = np.array(list(map(flags, numbers))).reshape(-1, _PLOTTED_POINTS)
        if len(chosen) == 1:
            return plot_region(ax, [region.dates[later], *lines], values, ["t", *names], "Exercise region")
        return plot_region(ax, lines, values, names, f"Exercise region at t = {region.dates[numbers[0]]:.3g}")

    def _contents(self) -> Contents:
        region = self._region
        header: Header = {
            "lower": saved_fields(self.lower),
            "upper": saved_fields(self.upper),
            "notes": list(self._notes),
        }
        header |= {"stops_at_once": region.stops_at_once, **labels_to_save(self._labels)}
        return Contents(
            "bounds", header, {name: getattr(region, name) for name in _ARRAYS} | pack_graph([region.stops])
        )

    def _rows(self) -> list[list[str]]:
        lower = self.lower
        upper = self.upper
        share = f", or {self.gap / abs(lower.value):.2%}" if lower.value else ""
        kind = " Sobol" * (lower.sampler == "sobol")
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
    dates, table, ranges, x0, memory = (arrays[name] for name in _ARRAYS)
    if len(table) != len(dates) or ranges.shape != (len(dates), len(QUANTILES), x0.size + memory.size):
        raise ValueError("its table does not match its dates")
    (stops,) = unpack_graph(arrays, {"x": ranges.shape[2] + 1, "table": table.shape[1]})
    region = Region(stops, dates, table, ranges, x0, memory, bool(header["stops_at_once"]))
    lower, upper = (restored_estimate(header[name]) for name in ("lower", "upper"))
    return Bounds(lower, upper, region, tuple(map(str, header["notes"])), header.get("labels"))
