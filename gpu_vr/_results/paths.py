"""Simulated paths."""

from typing import Any

import numpy as np


class Paths(np.ndarray):
    """An array of paths that also tells its ``seed``."""

    seed: int | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the paths is a plain array, with no seed."""
        return array[()] if return_scalar else np.asarray(array)
