"""Tell a checkpoint which problem it is for."""

import contextlib
import os
from collections.abc import Callable

from gpu_vr._chain.chain import Problem
from gpu_vr._tracing.schedule import switches_in_time
from gpu_vr._tracing.traced import as_in_format_1
from gpu_vr.host.run import Run


def resume(
    run: Run, path: str | os.PathLike[str] | None, problem: Problem, describe: Callable[[Problem], object]
) -> None:
    """``describe`` gives all that tells the call from another, from the traced problem."""
    if path is None:
        return

    def in_format_1() -> object:
        with as_in_format_1(), contextlib.suppress(ValueError):  # what it cannot trace, it never saved
            return describe(problem.traced_again())
        return None

    # Format 1's release rounded dates otherwise, and did not compensate float32's sums.
    run.chain_is_as_released &= run.dtype == "float64" and not switches_in_time(problem.nodes())
    run.resume(path, describe(problem), in_format_1)
