"""Whether a chain has the SDE's own value, so that no finer grid is needed. Only the graphs' structure is asked."""

from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._model.bridge import geometric_entry
from gpu_vr._schemes.automatic import exact_entries
from gpu_vr._tracing.calculus import gradient, partial
from gpu_vr._tracing.graph import TIME, ZERO, inputs, walk
from gpu_vr._tracing.powers import has_only


def _jumps_commute(problem: Problem, kinds: dict[int, str]) -> bool:
    """Then a jump has the same effect at any time of its step."""
    model = problem.model
    if model.jumps is None:
        return True
    if problem.jumps_follow_x or problem.terms.inside or problem.terms.has_extremes:
        return False
    read = inputs(model.drift, "x")
    return all(
        size is ZERO
        or (kinds[i] == "geometric" and inputs([size], "x") == {i} and has_only([size], model.x[i], 1))
        or (kinds[i] == "arithmetic" and not inputs([size], "x") and i not in read)
        for i, size in enumerate(model.jumps.size)
    )


def _bridges_hold(problem: Problem, kinds: dict[int, str]) -> bool:
    """Whether what is watched between the grid's times is one side of one true Brownian bridge."""
    model, terms = problem.model, problem.terms
    if not (terms.inside or terms.has_extremes):
        return True
    if "linear" in kinds.values() or len(terms.inside) + terms.has_extremes > 1:
        return False
    if terms.has_extremes:
        sides = inputs(terms.payoff, "x") - set(range(model.dimension))
        return terms.watched.op == "x" and len(sides) < 2 and model.start[terms.watched.index] >= 0
    (boundary,) = terms.inside
    if set(terms.rebate) != {ZERO} or TIME in walk([boundary]):
        return False
    if terms.is_sharpened and geometric_entry(model, boundary):
        return True
    read = inputs([boundary], "x")
    is_flat = all(slope.value is not None for slope in gradient(boundary, model.x))
    return is_flat and all(kinds[i] == "arithmetic" and has_only([boundary], model.x[i], 0, 1) for i in read)


def is_exact(chain: Chain) -> bool:
    """The grid must hold every time at which the problem switches."""
    problem, model = chain.problem, chain.problem.model
    if problem.scheme.name != "auto" or set(problem.running) != {ZERO} or inputs([problem.rate], "x"):
        return False
    kinds = exact_entries(model, chain.grid)
    if len(kinds) < model.dimension:
        return False
    # Unsharpened, a rate is read at a step's very start, and so may be the one before. A jump's size always is.
    if TIME in walk([*(model.jumps.size if model.jumps else []), *([] if problem.is_sharpened else [problem.rate])]):
        return False
    timed = [*model.drift, *(node for column in model.columns for node in column), problem.rate]
    timed += [model.jumps.rate] if model.jumps else []
    return set(partial(timed, TIME)) == {ZERO} and _jumps_commute(problem, kinds) and _bridges_hold(problem, kinds)
