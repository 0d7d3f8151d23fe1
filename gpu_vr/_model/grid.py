"""The times that a chain steps through."""

from functools import cached_property
from typing import Any

import numpy as np

from gpu_vr._tracing.graph import Node, parameter, series
from gpu_vr._tracing.schedule import rounding

DATE_ROUNDING = 1e-6
_END_ROUNDING = 1e-6  # of T: the last time may have been summed, typed or kept in float32
_CLEAR_OF_ROUNDING = 4  # times a date's rounding


class TimeGrid:
    """``times`` run from 0 to T. An even grid's step is one number, and an uneven one's is a series."""

    def __init__(self, times: np.ndarray) -> None:
        self.steps, self.T = len(times) - 1, float(times[-1])
        even = np.arange(self.steps + 1) * self.T / self.steps
        summed = np.finfo(float).eps * self.steps * even  # as by np.cumsum
        self.is_even = bool((np.abs(times - even) <= np.maximum(rounding(times, self.T), summed)).all())
        self.times = np.append(even[:-1], self.T) if self.is_even else times

    @classmethod
    def of(cls, steps: int | np.ndarray, T: float, name: str = "steps") -> "TimeGrid":
        """From what ``_checks.steps`` gives."""
        if isinstance(steps, int):
            return cls(np.linspace(0, T, steps + 1))
        if abs(steps[-1] - T) > _END_ROUNDING * T or (steps[:-1] >= T).any():
            raise ValueError(f"{name} must end at T = {T:g}, but its last time is {steps[-1]:g}. Make T the last time.")
        return cls(np.concatenate([[0.0], steps[:-1][steps[:-1] > 0], [T]]))

    @classmethod
    def through(cls, dates: np.ndarray, T: float, steps: int) -> "TimeGrid":
        """The dates, with each gap between them cut into equal steps of at most T / ``steps``."""
        ends = np.concatenate([[0.0], dates, [T]])
        parts = np.ceil(np.diff(ends) / T * steps * (1 - 1e-9)).astype(int)
        return cls(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), ends))

    def with_dates(self, dates: np.ndarray) -> "TimeGrid":
        """A date that is a time of the grid up to rounding adds none."""
        nearest = self.times[np.rint(self.position(dates)).astype(int)]
        summed = np.finfo(float).eps * len(dates) * dates
        new = dates[
            np.abs(dates - nearest) > np.maximum(rounding(dates, self.T), np.maximum(summed, rounding(nearest, self.T)))
        ]
        return TimeGrid(np.union1d(self.times, new)) if len(new) else self

    def halved(self) -> "TimeGrid":
        return TimeGrid(np.interp(np.arange(2 * self.steps + 1) / 2, np.arange(self.steps + 1), self.times))

    @cached_property
    def dts(self) -> np.ndarray:
        return np.broadcast_to(self.T / self.steps, self.steps) if self.is_even else np.diff(self.times)

    def per_step(self, values: np.ndarray, is_time: bool = False) -> Node:
        """The schedule has a row for T too, which repeats the last step's."""
        return series(np.append(values, values[-1]), is_time)

    @cached_property
    def dt(self) -> Node:
        return parameter(self.dts[0]) if self.is_even else self.per_step(self.dts)

    @cached_property
    def next(self) -> Node:
        return self.per_step(self.times[1:], is_time=True)

    @cached_property
    def end(self) -> Node:
        """Just before the step's end, so that what changes at that time has not changed yet."""
        return self.per_step(self.times[1:] - self._margins)

    @cached_property
    def beginning(self) -> Node:
        """Just after the step's start, so that what changes after that time has changed."""
        return self.per_step(self.times[:-1] + self._margins)

    @property
    def _margins(self) -> np.ndarray:
        return np.minimum(_CLEAR_OF_ROUNDING * rounding(self.times[1:], self.T), self.dts / 2)

    def position(self, times: Any) -> Any:
        """In steps and fractions of one."""
        return np.interp(times, self.times, np.arange(self.steps + 1))

    @property
    def identity(self) -> int | np.ndarray:
        return self.steps if self.is_even else self.times
