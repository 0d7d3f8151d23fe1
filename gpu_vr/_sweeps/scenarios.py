"""The ``scenarios`` argument: which parameters it sweeps, and their values in each scenario."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._results.axes import RESERVED, Layout
from gpu_vr._tracing.graph import Node
from gpu_vr._tracing.labels import is_pandas
from gpu_vr._tracing.parameter import Parameter
from gpu_vr._tracing.variables import named

MAX_SCENARIOS = 1 << 24


class _Given(NamedTuple):
    name: str | None
    label: str  # for messages
    candidates: list[np.ndarray]  # the variables of each parameter that it may mean
    values: np.ndarray


class _Swept(NamedTuple):
    name: str | None
    label: str
    nodes: np.ndarray
    values: np.ndarray

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return self.values.shape[: self.values.ndim - self.nodes.ndim]


def _checked_values(label: str, values: Any) -> np.ndarray:
    if is_pandas(values) and values.ndim == 1 and values.dtype == object:  # a column may hold an array in each row
        values = values.tolist()
    elif is_pandas(values) and values.isna().to_numpy().any():
        values = values.astype(float)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        numbers = _checks.array(f"scenarios for {label}", values)
    except ValueError:
        first = np.argwhere(~np.isfinite(np.array(values, float, ndmin=1)))[0].tolist()
        raise ValueError(f"scenarios for {label} holds NaN or infinity at {first}. Drop or fill it.") from None
    if not numbers.size:
        raise ValueError(f"scenarios for {label} is empty. Give it at least one value.")
    return numbers


def _given(key: object, values: object) -> _Given:
    if isinstance(key, Parameter):
        label = repr(key.name) if key.name else repr(key)
        return _Given(key.name, label, [key.nodes], _checked_values(label, values))
    if isinstance(key, str):
        return _Given(key, repr(key), named(key), _checked_values(repr(key), values))
    raise TypeError(f"scenarios takes Parameters or their names as its keys or columns, not {key!r}")


class Request:
    """The argument, as far as it can be checked before the problem has been traced."""

    def __init__(self, scenarios: Any) -> None:
        self.index = None
        if is_pandas(scenarios) and scenarios.ndim == 2:
            self.index = np.asarray(scenarios.index.to_flat_index())
        elif not (scenarios is None or isinstance(scenarios, Mapping) or is_pandas(scenarios)):
            raise TypeError(
                "scenarios must be a mapping from each Parameter or its name to values, as in {'vol': [0.1, 0.2]}, or "
                f"a DataFrame with a column for each name; not a {type(scenarios).__name__}"
            )
        items = [] if scenarios is None else list(scenarios.items())
        self.given = [_given(key, values) for key, values in items]
        columns = [values for _, values in items if is_pandas(values)]
        if not all(each.index.equals(columns[0].index) for each in columns):
            raise ValueError("scenarios has pandas objects with different indices. Join them in one DataFrame.")

    @property
    def variables(self) -> set[Node]:
        """All that may be meant."""
        return {node for each in self.given for nodes in each.candidates for node in nodes.flat}

    def among(self, used: Collection[Node]) -> "Scenarios":
        """``used`` are the variables that the problem depends on."""
        swept: dict[Node, _Swept] = {}
        for name, label, candidates, values in self.given:
            meant = [nodes for nodes in candidates if any(node in used for node in nodes.flat)]
            if not meant:
                raise ValueError(
                    f"scenarios names {label}, but the problem uses no such Parameter. Check the name, and put the "
                    "Parameter itself in the model or the payoff, not its value or a copy."
                )
            if len(meant) > 1:
                raise ValueError(f"the problem has {len(meant)} Parameters named {label}. Use each itself as a key.")
            (nodes,) = meant
            if nodes.flat[0] in swept:
                raise ValueError(f"scenarios gives {label} twice. Keep one.")
            if values.shape[max(values.ndim - nodes.ndim, 0) :] != nodes.shape:
                raise ValueError(
                    f"scenarios for {label} has shape {values.shape}, which must end in that Parameter's own shape, "
                    f"{nodes.shape}. The scenarios' axes go in front."
                )
            swept[nodes.flat[0]] = _Swept(name, label, nodes, values)
        in_order_of_making = [swept[node] for node in sorted(swept, key=lambda node: node.index)]
        return Scenarios(in_order_of_making, self.index)


class Scenarios:
    """They are numbered as the entries of an array of their ``shape``. With nothing swept there is one."""

    def __init__(self, swept: list[_Swept], index: np.ndarray | None = None) -> None:
        try:
            self.shape: tuple[int, ...] = np.broadcast_shapes(*(each.leading_shape for each in swept))
        except ValueError:
            shapes = " and ".join(f"{each.label} has {each.leading_shape}" for each in swept)
            raise ValueError(
                f"the scenarios' shapes do not broadcast: {shapes}. For a grid, give each an axis of its own, as in "
                "a[:, None] and b."
            ) from None
        self.count = math.prod(self.shape)
        if self.count > MAX_SCENARIOS:
            raise ValueError(f"scenarios has shape {self.shape}, and the limit is {MAX_SCENARIOS:,} in all. Split it.")
        self._swept = swept
        self._index = index
        self.variables = [node for each in swept for node in each.nodes.flat]

    @property
    def identity(self) -> list[np.ndarray]:
        return [each.values for each in self._swept]

    def values(self, numbers: np.ndarray) -> dict[Node, np.ndarray]:
        """Of each variable, in the scenarios with these numbers."""
        shape = self.shape or (1,)
        places = np.unravel_index(numbers, shape)
        result: dict[Node, np.ndarray] = {}
        for each in self._swept:
            values = np.broadcast_to(each.values, shape + each.nodes.shape)[places]
            result.update(zip(each.nodes.flat, values.reshape(len(numbers), -1).T, strict=True))
        return result

    def _axes_of(self, swept: _Swept) -> list[int]:
        """Those along which it has its own values."""
        first = len(self.shape) - len(swept.leading_shape)
        is_alone = len(self._swept) == 1
        return [first + n for n, size in enumerate(swept.leading_shape) if size > 1 or is_alone]

    @property
    def layout(self) -> Layout:
        """An axis that belongs to one scalar parameter alone has its name."""
        labels: list[str] = []
        for number, each in enumerate(self._swept):
            label = each.name or f"p{number}"
            while label in labels or label in RESERVED:
                label += "_"
            labels.append(label)
        axes = [self._axes_of(each) for each in self._swept]
        names: list[str] = []
        for axis in range(len(self.shape)):
            owners = [number for number, own in enumerate(axes) if axis in own]
            is_its_own = len(owners) == 1 and axes[owners[0]] == [axis] and not self._swept[owners[0]].nodes.ndim
            if is_its_own and self._index is None:
                names.append(labels[owners[0]])
            else:
                names.append(f"scenario_{axis}" if "scenario" in names else "scenario")

        coordinates = {}
        for label, own, each in zip(labels, axes, self._swept, strict=True):
            entries = Layout().padded(each.nodes.ndim, f"{label}_entry").names
            values = each.values.reshape([self.shape[axis] for axis in own] + list(each.nodes.shape))
            coordinates[label] = (*(names[axis] for axis in own), *entries), values
        if self._index is not None and names:
            coordinates["scenario"] = ("scenario",), self._index
        return Layout(tuple(names), coordinates)
