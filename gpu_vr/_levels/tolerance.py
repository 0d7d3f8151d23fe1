"""``rmse`` and ``rtol``: a number is done when its error is at most max(rmse, rtol·|value|)."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._levels.bias import CLEAR

Errors = ArrayLike | Mapping[Any, Any]  # as a user may give them
PATHS_TO_FIND_A_VALUE = 1 << 16  # at least, before a value that is lost in its error counts as zero


class Tolerance(NamedTuple):
    """Each is a number, or an array for the entries. Zero stands for one that was not given."""

    absolute: Any
    relative: Any = 0.0

    @classmethod
    def of(cls, rmse: object, rtol: object) -> "Tolerance":
        """Check a user's arguments."""
        return cls(_checked("rmse", rmse), _checked("rtol", rtol))

    def map(self, function: Callable[[Any], Any]) -> "Tolerance":
        return Tolerance(function(self.absolute), function(self.relative))

    def broadcast(self, shape: tuple[int, ...]) -> "Tolerance":
        """For a result of that shape."""
        for name, given in zip(("rmse", "rtol"), self, strict=True):
            sizes = zip(np.shape(given)[::-1], shape[::-1], strict=False)
            if np.ndim(given) > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
                raise ValueError(
                    f"{name} has shape {np.shape(given)}, which does not broadcast to the result's, {shape}. Give one "
                    "number, or one for each entry."
                )
        return self.map(lambda given: np.broadcast_to(given, shape))

    def flat(self, shape: tuple[int, ...]) -> "Tolerance":
        """With an array's entries in the order of the outputs. A number stays one."""
        pairs = zip(self, self.broadcast(shape), strict=True)
        return Tolerance(*(whole.ravel() if np.ndim(given) else given for given, whole in pairs))

    def placed(self, columns: np.ndarray, outputs: int) -> "Tolerance":
        """For so many outputs, among which its entries have those columns. Any others are free."""
        absolute = np.full(outputs, math.inf)
        relative = np.zeros(outputs)
        absolute[columns] = self.absolute
        relative[columns] = self.relative
        return Tolerance(absolute, relative).simplified()

    def simplified(self) -> "Tolerance":
        """Flat, with one number for an array whose entries are all the same."""
        return self.map(lambda given: float(given.flat[0]) if (given == given.flat[0]).all() else given.ravel())

    @property
    def is_one_error(self) -> bool:
        """Whether all entries have the same, whatever their values."""
        return not np.ndim(self.absolute) and not np.any(self.relative)

    @property
    def identity(self) -> object:
        """What tells it from another in a checkpoint."""
        return self.absolute if self.is_one_error else tuple(self)

    def at(self, value: np.ndarray) -> np.ndarray:
        """The errors that such values may have."""
        return np.maximum(self.absolute, self.relative * np.abs(value))

    def while_sampling(self, value: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """The errors to work towards. A value may yet be as large as its noise, and an exact zero needs no work."""
        allowed = self.at(np.maximum(np.abs(value), stderr))
        return np.where(allowed > 0, allowed, math.inf)

    def may_be_zero(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Flags for the values that are lost in their errors, and have only a relative tolerance."""
        return (self.absolute == 0) & (np.abs(value) <= CLEAR * error)

    def __str__(self) -> str:
        if np.ndim(self.absolute) or np.ndim(self.relative):
            return "the errors asked for"
        if not self.relative:
            return f"an error of {self.absolute:g}"
        relative = f"a relative error of {self.relative:g}"
        return f"an error of {self.absolute:g} or {relative}" if self.absolute else relative


def _checked(name: str, value: object) -> Any:
    if value is None:
        return 0.0
    if isinstance(value, Mapping):
        raise TypeError(
            f"{name} may be a mapping from a book's names, or in greeks from 'price' and the entries of wrt"
        )
    if not np.ndim(value):  # type: ignore[arg-type]
        return _checks.positive(name, value)
    values = _checks.array(name, value, finite=False)
    if not (values > 0).all():
        raise ValueError(f"{name} must be positive, but holds {values.min():g}. np.inf leaves an entry free.")
    return values
