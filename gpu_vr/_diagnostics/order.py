"""Whether a chain has weak order 2, by the structure of its graphs."""

from gpu_vr._chain.problem import Problem
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.automatic import edges_by_entry
from gpu_vr._schemes.square_root_entries import square_root_entries
from gpu_vr._tracing.graph import ZERO, Node, inputs, walk
from gpu_vr._tracing.schedule import SWITCHES


def has_order_2(problem: Problem, grid: TimeGrid) -> bool:
    """A barrier, a wall, an edge, a kink in a coefficient and jumps at a step's end may leave a bias of order 1."""
    model = problem.model
    if problem.terms.is_watched_continuously or model.walls.entries:
        return False
    if problem.scheme.name != "auto":
        return problem.scheme.order >= 2
    if not problem.reduces_bias and (set(problem.running) != {ZERO} or problem.rate.value is None):
        return False  # these are then taken at each step's left point
    if model.jumps and not (problem.jumps_in_a_loop and problem.terms.is_plain and model.is_free):
        return False
    if square_root_entries(model, grid).steps or edges_by_entry(model, grid):
        return False
    return not has_kinks_in_x([*model.coefficients, problem.rate, *problem.running])


def has_kinks_in_x(roots: list[Node]) -> bool:
    return bool(inputs([node for node in walk(roots) if node.op in SWITCHES], "x"))
