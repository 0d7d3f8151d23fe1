"""Accept input as people type it, refuse the rest by name, and warn at the user's own line."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from gpu_vr.host.discovery import device_name
from gpu_vr.host.moments import MAX_PATHS
from gpu_vr.host.run import Run, running

MAX_DIMENSION = 1024  # a path's state is in registers, and its step is straight-line code
MAX_STEPS = 10_000_000  # a step's number must be exact in float32, and fit in a Philox stream's 24 bits


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """The list gets the messages of ``warn`` meanwhile, for a call of many parts to sum up."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Give a ``RuntimeWarning`` at the line that called the package."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame = sys._getframe()  # noqa: SLF001
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpu_vr."):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, RuntimeWarning, stacklevel=depth)


def _number(name: str, value: Any, wanted: str) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}")
    return value


def count(name: str, value: Any, least: int = 1, most: int = MAX_PATHS) -> int:
    wanted = f"a whole number of at least {least}"
    value = _number(name, value, wanted)
    if not least <= value < math.inf or value != int(value):
        raise ValueError(f"{name} must be {wanted}, not {value}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)


def step_count(name: str, value: Any) -> int:
    return count(name, value, most=MAX_STEPS)


def steps(name: str, value: Any) -> int | np.ndarray:
    """A count of equal steps, or the times of a grid."""
    if np.ndim(value) == 0:
        return step_count(name, value)
    times = array(name, value)
    if times.ndim != 1 or not 0 < len(times) <= MAX_STEPS + 1:
        raise ValueError(f"{name} must be a count, or from 1 to {MAX_STEPS:,} times in a row, not shape {times.shape}")
    faults = np.flatnonzero(np.diff(times) <= 0)
    if len(faults):
        first, second = times[faults[0] : faults[0] + 2]
        raise ValueError(f"{name} must be increasing times, but {second:g} follows {first:g}. np.unique sorts them.")
    return times


def distinct_dates(value: Any) -> np.ndarray:
    """In order."""
    dates = np.sort(array("dates", value), axis=None)
    if np.ndim(value) > 1:
        raise ValueError(f"dates must be a list of different times, but has shape {np.shape(value)}")
    repeated = dates[1:][np.diff(dates) == 0]
    if len(repeated):
        raise ValueError(f"dates must be a list of different times, but holds {repeated[0]:g} twice")
    return dates


def real(name: str, value: Any, least: float = -math.inf) -> float:
    wanted = "a finite number" + (f" of at least {least:g}" if least > -math.inf else "")
    value = _number(name, value, wanted)
    if not (math.isfinite(value) and value >= least):
        raise ValueError(f"{name} must be {wanted}, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    value = _number(name, value, "a positive number")
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value}")
    return float(value)


def array(name: str, value: Any, finite: bool = True) -> np.ndarray:
    """A float64 copy in C order."""
    try:
        if value is None or np.asarray(value).dtype.kind in "cSUMm":
            raise TypeError
        result = np.array(value, np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or a rectangular array of them, not {value!r}") from None
    if np.isnan(result).any() or (finite and np.isinf(result).any()):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity" if finite else f"{name} holds NaN")
    return result


def pair(name: str, value: Any, finite: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """``(low, high)``, each a number or one per axis. Where infinity is allowed, None stands for it."""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), not {value!r}") from None
    if not finite:
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
    low = array(name, low, finite)
    high = array(name, high, finite)
    if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
        raise ValueError(f"{name} must be (low, high), each a number or one per axis, not {value!r}")
    is_ordered = low < high if finite else low <= high
    if not is_ordered.all():
        raise ValueError(f"{name} must be (low, high) with low below high, not {value!r}")
    return low, high


def cell_counts(value: Any) -> np.ndarray:
    if np.ndim(value) > 1:
        raise ValueError(f"cells must be a whole number, or one per axis, not {value!r}")
    counts = [count("cells", item, most=1 << 20) for item in (value if np.ndim(value) else [value])]
    return np.array(counts, np.int64).reshape(np.shape(value))


def per_axis(name: str, value: np.ndarray, dimension: int) -> np.ndarray:
    if value.ndim and len(value) != dimension:
        raise ValueError(f"{name} has {len(value)} entries, but x0 has {dimension}. Give one number, or one per axis.")
    return np.broadcast_to(value, dimension).copy()


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in options:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value.strip().lower()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def left_out(reason: str, **arguments: object) -> None:
    """Refuse those of the arguments that were given beside ``rmse``."""
    given = [name for name, value in arguments.items() if value is not None]
    if given:
        raise ValueError(f"{reason}. Leave out {' and '.join(given)}, or rmse.")


def only_with_rmse(**arguments: object) -> None:
    """Refuse those of the arguments that were given without ``rmse``."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{name} goes with rmse. Leave it out, or ask for an error in place of a fixed amount of work."
            )


def open_run(
    seed: object,
    device: Any,
    dtype: Any,
    threads: object,
    progress: object,
    client: object,
    checkpoint: str | os.PathLike[str] | None = None,
) -> AbstractContextManager[Run]:
    """Check the arguments that every solver takes, and open a run with them."""
    try:
        precision = np.dtype(dtype.strip().lower() if isinstance(dtype, str) else dtype).name
    except TypeError:
        precision = ""
    if precision not in ("float64", "float32"):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}')
    return running(
        None if seed is None else count("seed", seed, 0, 2**64 - 1),
        device_name(device),
        precision,
        None if threads is None else count("threads", threads, most=1024),
        None if progress is None else flag("progress", progress),
        client,
        checkpoint,
    )
