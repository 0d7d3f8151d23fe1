"""Whether a chain has the SDE's own value, so that no finer grid is needed. Only the graphs' structure is asked."""

import itertools

from gpu_vr._chain.exact_variances import exact_variances
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.resolution import switching_times
from gpu_vr._model.bridge import geometric_entry
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.automatic import Exact, exact_entries, sharing_noise
from gpu_vr._tracing.calculus import gradient, partial
from gpu_vr._tracing.decisions import is_at_most
from gpu_vr._tracing.graph import TIME, ZERO, inputs, walk
from gpu_vr._tracing.powers import has_only
from gpu_vr._tracing.variables import is_constant


def _is_constant_within_steps(problem: Problem) -> bool:
    """Whether all that a step reads depends on time only by switching."""
    model = problem.model
    coefficients = [*model.drift, *model.diffusion, problem.rate]
    # What is read at a step's very start may still have the value of the step before, so it must not switch either.
    read_at_the_start = [] if problem.reduces_bias else [problem.rate]
    if model.jumps:
        coefficients.append(model.jumps.rate)
        read_at_the_start += model.jumps.size
    return TIME not in walk(read_at_the_start) and set(partial(coefficients, TIME)) == {ZERO}


def _jumps_commute(problem: Problem, kinds: dict[int, Exact]) -> bool:
    """Whether a jump has the same effect at any time of its step."""
    model = problem.model
    if model.jumps is None:
        return True
    if problem.jumps_in_a_loop:  # it is exact if nothing else moves
        stands_still = all(node.value == 0 for node in [*model.drift, *model.diffusion])
        if model.random_start and model.impulses:  # the first step's jumps would come after its impulse
            return False
        return stands_still and problem.terms.is_plain and TIME not in walk([model.jumps.rate, *model.jumps.size])
    if model.jumps.rate_depends_on_x or problem.terms.is_watched_continuously:
        return False
    read_by_drift = inputs(model.drift, "x")
    for i, size in enumerate(model.jumps.size):
        multiplies = kinds[i] is Exact.GEOMETRIC and inputs([size], "x") == {i} and has_only([size], model.x[i], 1)
        shifts = kinds[i] is Exact.ARITHMETIC and not inputs([size], "x") and i not in read_by_drift
        if not (size is ZERO or multiplies or shifts):
            return False
    return True


def _bridge_is_exact(problem: Problem, kinds: dict[int, Exact]) -> bool:
    """Whether what is watched between the grid's times is one side of one true Brownian bridge."""
    model = problem.model
    terms = problem.terms
    if not terms.is_watched_continuously:
        return True
    if Exact.LINEAR in kinds.values():
        return False
    watched = terms.memory.watched
    if watched is not None:
        sides_read = inputs(terms.payoff, "x") - set(range(model.dimension))
        is_one_side = not terms.inside and len(sides_read) < 2
        return is_one_side and watched.op == "x" and is_at_most(0, model.x0[watched.index])

    boundary, *others = terms.inside
    if others or partial([boundary], TIME)[0] is not ZERO:  # it may switch, since those times are on the grid
        return False
    if problem.reduces_bias and geometric_entry(model, boundary):
        return True
    is_flat = not inputs(gradient(boundary, model.x), "x")
    return is_flat and all(
        kinds[i] is Exact.ARITHMETIC and has_only([boundary], model.x[i], 0, 1) for i in inputs([boundary], "x")
    )


def _reflection_is_exact(problem: Problem, kinds: dict[int, Exact]) -> bool:
    """Whether each wall is the only one of a Brownian motion, and nothing else depends on when that meets it."""
    model = problem.model
    walled = model.walls.entries
    if not walled:
        return True
    if model.walls.widths or model.jumps or problem.terms.is_watched_continuously or Exact.LINEAR in kinds.values():
        return False
    pairs = itertools.combinations([model.sparse_rows[i] for i in walled], 2)
    are_independent = all(model.covariance(*pair).value == 0 for pair in pairs)
    return are_independent and all(kinds[i] is Exact.ARITHMETIC for i in walled)


def has_exact_paths(problem: Problem, grid: TimeGrid) -> bool:
    """Whether the state and its chance of survival are exact, if the coefficients are constant within each step."""
    if problem.scheme.name != "auto":
        return False
    kinds = exact_entries(problem.model, grid)
    if problem.scheme.has_exact_variances:
        variances = [each.v.index for each in exact_variances(problem.model, grid)]
        kinds |= {i: Exact.LINEAR for i, shares in sharing_noise(problem.model, variances).items() if not shares}
    conditions = _jumps_commute, _bridge_is_exact, _reflection_is_exact
    return len(kinds) == problem.model.dimension and all(holds(problem, kinds) for holds in conditions)


def _payments_are_exact(problem: Problem) -> bool:
    """Those along the way. A path that really leaves a barrier does so at a time with the true law."""
    terms = problem.terms
    has_no_running = set(problem.running) == {ZERO}
    if not terms.lots:
        return has_no_running and set(terms.rebate) == {ZERO}
    runs_with_time = problem.rate is ZERO and all(map(is_constant, problem.running))
    return (has_no_running or runs_with_time) and (problem.model.dimension == 1 or not inputs(terms.rebate, "x"))


def is_exact(problem: Problem, grid: TimeGrid) -> bool:
    return (
        not inputs([problem.rate], "x")
        and _payments_are_exact(problem)
        and has_exact_paths(problem, grid)
        and _is_constant_within_steps(problem)
        and grid.with_dates(switching_times(problem)) is grid
    )
