"""pandas objects, put in the order of x0's labels. pandas itself is never imported."""

import contextlib
import sys
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import Any

from gpu_vr.host.errors import ModelError

VARIANCE = "the variance"  # labels the entry that follows the assets in a model of stochastic volatility
_SHOWN = 6  # labels in a message; so many fit on a line


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _listed(labels: list[Hashable]) -> str:
    return ", ".join(map(repr, labels[:_SHOWN])) + (", ..." if len(labels) > _SHOWN else "")


def _are_positions(labels: list[Hashable]) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas gives to an object that has no labels."""
    return labels == list(range(len(labels)))


class Labels:
    """The labels of the state's entries. If x0 has none, the objects that have some must at least agree."""

    def __init__(self, names: list[Hashable] | None, owner: str = "x0") -> None:
        self.names = names
        self.owner = owner
        self._seen: dict[frozenset[Hashable], list[Hashable]] = {}

    @classmethod
    def of(cls, x0: Any, owner: str = "x0") -> "Labels":
        return cls(list(x0.index) if is_pandas(x0) else None, owner)

    def order(self, name: str, labels: list[Hashable], per_entry: bool) -> list[int] | None:
        """Where each of the state's entries stands in ``labels``, or None to go by position.

        ``per_entry`` says that the object is known to have one value for each entry of the state. Otherwise, labels
        that share none with x0's are taken to be those of something else.
        """
        if self.names is None:
            first = self._seen.setdefault(frozenset(labels), labels)
            if first != labels:
                raise ModelError(
                    f"{name} has the labels {_listed(labels)}, and elsewhere they come as {_listed(first)}. Give x0 as "
                    "a pandas Series, whose order then counts."
                )
            return None
        if self.names[-1:] == [VARIANCE] and len(labels) == len(self.names) - 1:
            return Labels(self.names[:-1], self.owner).order(name, labels, per_entry)
        if labels == self.names or (len(labels) != len(self.names) and not per_entry):
            return None
        missing = [label for label in self.names if label not in labels]
        foreign = [label for label in labels if label not in self.names]
        if not missing and not foreign and len(set(labels)) == len(labels) == len(self.names):
            return [labels.index(label) for label in self.names]
        if _are_positions(labels) or _are_positions(self.names) or (foreign == labels and not per_entry):
            return None
        faults = []
        if missing:
            faults.append(f"lacks {_listed(missing)}")
        if foreign:
            faults.append(f"adds {_listed(foreign)}")
        raise ModelError(
            f"{name} must have {self.owner}'s labels, {_listed(self.names)}, but it "
            f"{' and '.join(faults) or 'repeats some'}. Select or rename them, or pass .to_numpy() to go by position."
        )

    def aligned(self, name: str, value: Any, per_entry: bool = True, square: bool = False) -> Any:
        """A pandas object in the order of the state's entries. Any other value is returned as it is.

        ``per_entry`` says that it has a row for each entry, and with ``square`` a column for each too.
        """
        if is_pandas(value):
            for axis, labels in enumerate(value.axes):
                order = self.order(name, list(labels), per_entry and (axis == 0 or square))
                if order:
                    value = value.take(order, axis=axis)
        return value


_current: ContextVar[Labels | None] = ContextVar("labels", default=None)


@contextlib.contextmanager
def tracing_with(labels: Labels | None) -> Iterator[None]:
    """Within this block a function is being traced, for a state with these labels."""
    token = _current.set(labels)
    try:
        yield
    finally:
        _current.reset(token)


def is_tracing() -> bool:
    return _current.get() is not None


def align(value: Any, per_entry: bool = False) -> Any:
    """A value that a traced function uses, in the order of the model's state."""
    labels = _current.get()
    if labels is None or not is_pandas(value):
        return value
    per_entry = per_entry and len(value) == len(labels.names or ())
    return labels.aligned(f"a pandas {type(value).__name__}", value, per_entry)


def order_for(owner: Any) -> list[int] | None:
    """Where the state's entries stand along the last axis of a pandas object."""
    labels = _current.get()
    if labels is None:
        return None
    per_entry = owner.shape[-1] == len(labels.names or ())
    return labels.order(f"a pandas {type(owner).__name__}", list(owner.axes[-1]), per_entry)
