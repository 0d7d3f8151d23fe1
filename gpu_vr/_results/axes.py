"""What the axes of a result stand for: scenarios, times, and the entries of a payoff or a parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset

TIME = "time"
RESERVED = (TIME, "value", "stderr", "rmse", "converged", "quantity", "contract", "scenario", "entry")
_FILLS = {"value": np.nan, "stderr": np.nan, "rmse": np.nan, "converged": True}  # where a part has no such entry


@dataclass(frozen=True)
class Layout:
    """The names of a result's leading axes, and its coordinates, each with the names of its own axes."""

    names: tuple[str, ...] = ()
    coordinates: Mapping[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)

    def with_axis(self, name: str, values: np.ndarray) -> "Layout":
        """One value makes a coordinate with no axis."""
        own = (name,) if values.ndim else ()
        return Layout(self.names + own, {**self.coordinates, name: (own, values)})

    def padded(self, axes: int, stem: str = "entry") -> "Layout":
        """With names for so many axes in all."""
        more = [f"{stem}_{n}" if n else stem for n in range(axes - len(self.names))]
        return Layout((*self.names, *more), self.coordinates)

    def along(self, axis: int, size: int) -> tuple[str, np.ndarray]:
        """A label and increasing or decreasing numbers for an axis, to plot against."""
        name = self.names[axis]
        for label, (own, values) in self.coordinates.items():
            if (
                own == (name,)
                and values.dtype.kind == "f"
                and (label == name or abs(np.sign(np.diff(values)).sum()) == size - 1)
            ):
                return label, values
        return name, np.arange(size)

    def place(self, index: Sequence[int]) -> str:
        """The coordinates of one entry, in words. The index may leave out the last axes."""
        at = dict(zip(self.names, index, strict=False))
        words = []
        for label, (own, values) in self.coordinates.items():
            if at.keys() >= set(own):
                value = values[tuple(at[name] for name in own)]
                words.append(f"{label} = {value:g}" if values.dtype.kind == "f" else f"{label} = {value}")
        return ", ".join(words)


def _xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: `pip install xarray`, or gpu_vr's `xarray` extra") from error
    return xarray


def dataset(layout: Layout, fields: Mapping[str, Any], attributes: Mapping[str, Any]) -> "Dataset":
    names = layout.padded(np.ndim(fields["value"])).names
    return _xarray().Dataset({key: (names, each) for key, each in fields.items()}, dict(layout.coordinates), attributes)


def joined(parts: Mapping[Any, "Dataset"], axis: str) -> "Dataset":
    """Along a new first axis. A part is repeated along axes that it lacks, and filled up where it is shorter."""
    xarray = _xarray()
    datasets = list(parts.values())
    uneven = {name for each in datasets for name in each.dims if len({other.sizes.get(name) for other in datasets}) > 1}
    datasets = [
        each.assign_coords({name: np.arange(each.sizes[name]) for name in uneven & set(each.dims) - set(each.coords)})
        for each in datasets
    ]
    labels = np.fromiter(parts, object, len(parts))
    whole = xarray.concat(
        datasets, xarray.Variable(axis, labels), join="outer", coords="different", compat="equals", fill_value=_FILLS
    )
    return whole.assign(converged=whole["converged"].astype(bool))
