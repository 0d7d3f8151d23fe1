"""Tell a checkpoint which call it is for.

A call is described by what the user gave, and not by the code made from it, so that a later release knows it too. Files
hold the hash of that description. So what goes into one, and in which order, must never change.
"""

import contextlib
from collections.abc import Callable, Sequence

from gpu_vr._chain.chain import discretise
from gpu_vr._chain.problem import Problem
from gpu_vr._greeks.sensitivities import Sensitivities
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import Node
from gpu_vr._tracing.packing import pack_graph
from gpu_vr._tracing.schedule import switches_in_time
from gpu_vr._tracing.traced import as_in_format_1
from gpu_vr.host.checkpoint import fingerprint
from gpu_vr.host.run import Run


def identity(
    problem: Problem, grid: TimeGrid, more: Sequence[Node] = (), step: Callable[[], list[Node]] | None = None
) -> list[object]:
    """What tells a problem on a grid from another. ``more`` are further traced functions.

    A user's own scheme has no name, so it is told by the chain's step, or by the one that ``step`` gives.
    """
    model = problem.model
    scheme = problem.scheme
    nodes = [*problem.nodes(), *more]
    if scheme.name == "custom":
        nodes += step() if step else discretise(problem, grid).next_x
    parts: list[object] = [model.start, model.T, grid.identity, scheme.name, scheme.noise, scheme.order]
    parts += pack_graph(nodes).values()
    if not problem.terms.is_plain:
        parts.append(problem.terms.dates)
    return parts + model.identity_beside_the_equation()


def identity_of_greeks(problem: Problem, grid: TimeGrid, sensitivities: Sensitivities) -> list[object]:
    wanted = sensitivities.wanted
    plain = identity(problem, grid, step=lambda: sensitivities.chain(grid).next_x)
    return [*plain, wanted.places_in(problem), len(wanted.first), sensitivities.mode]


def resume(run: Run, problem: Problem, describe: Callable[[Problem], object], is_scheme_changed: bool = False) -> None:
    """Go on from the run's checkpoint, if it has one. ``describe`` gives the call's description.

    ``is_scheme_changed`` says that the steps are not those of the scheme that was asked for.
    """
    if run.checkpoint is None or run.checkpoint.is_resumed:  # the whole call has been described already
        return

    def in_format_1() -> str:
        with as_in_format_1(), contextlib.suppress(ValueError, TypeError):  # what it could not trace, it never saved
            return fingerprint(run.asked_dtype, describe(Problem.of(problem.statement)))
        return ""

    # Format 1's release rounded dates otherwise, and did not compensate float32's sums.
    has_released_steps = run.dtype == "float64" and not is_scheme_changed and not switches_in_time(problem.nodes())
    run.checkpoint.resume(fingerprint(run.asked_dtype, describe(problem)), in_format_1, run.dtype, has_released_steps)
