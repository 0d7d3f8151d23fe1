"""``expectation(..., rmse=)``: what is open to choice, and the result that says what was chosen."""

import os
from collections.abc import Callable

import numpy as np

from gpu_vr._chain.chain import Problem
from gpu_vr._chain.conditional import conditioned
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._levels.choices import refine
from gpu_vr._levels.climb import climb
from gpu_vr._levels.controller import Limits
from gpu_vr._levels.coupled import Ladder
from gpu_vr._levels.first_grid import fewest_steps, first_grid
from gpu_vr._levels.obstacles import warn_of_a_miss
from gpu_vr._levels.summary import Summary, of_climb, of_refinement
from gpu_vr._methods.fitted import Fit
from gpu_vr._methods.rrcv import RRCV
from gpu_vr._methods.srcv import SRCV
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._sampling.variance_reduction import Request, describe_method
from gpu_vr._schemes.catalogue import Scheme
from gpu_vr.host.run import Run


def _schemes(given: str | Scheme | None, request: Request) -> list[str | Scheme]:
    """The first is the usual one."""
    if given is not None:
        return [given]
    if isinstance(request, Fit):
        if (name := str(request.signature["scheme"])) == "custom":
            raise ValueError("this fitted method was trained with a Scheme of your own. Pass that as scheme too.")
        return [name]
    return ["weak_taylor2"] if isinstance(request, SRCV | RRCV) else ["auto", "euler"]


def _in_words(problem: Problem, summary: Summary) -> str:
    steps = [level.steps for level in summary.levels]
    grid = (
        f"{steps[0]:,} step{'s' * (steps[0] > 1)}"
        if len(steps) == 1
        else f"levels of {steps[0]:,} to {steps[-1]:,} steps"
    )
    scheme = f'scheme "{problem.scheme.name}"'
    if problem.scheme.name == "conditioned":
        scheme = 'scheme "auto" with the asset\'s own noise integrated out,'
    parts = [
        f"{scheme} on {grid}",
        "Sobol points" if summary.sampler == "sobol" else "random points",
    ]
    parts += ["extrapolation at order " + str(summary.order)] if summary.order else []
    errors = "The steps are exact" if summary.is_exact else f"The bias is about {summary.bias:.2g}"
    return f"Chose {', '.join(parts)}. {errors}, and the standard error is {np.sqrt(summary.variance.max()):.2g}."


def to_error(
    run: Run,
    posed: Callable[[str | Scheme], Problem],
    scheme: str | Scheme | None,
    sampler: str | None,
    request: Request,
    limits: Limits,
    checkpoint: str | os.PathLike[str] | None,
    solver: str = "expectation",
) -> Estimate:
    """``posed`` traces the problem with a scheme."""
    schemes = _schemes(scheme, request)
    problem = posed(schemes[0])
    problem.sharpen()
    least = request.steps if isinstance(request, Fit) else fewest_steps(problem)
    first = first_grid(problem, least, limits.max_steps, request)
    notes = settle_precision(run, problem.chain(first)) if run.dtype != "float64" else []

    def describe(traced: Problem) -> object:
        method = describe_method(run, problem.chain(first), request)
        return "to an error", traced.identity(first), limits.rmse, len(schemes), sampler, method

    resume(run, checkpoint, problem, describe)
    biases = None
    # Levels can share jumps through their points only if the jumps' times do not depend on the path.
    is_a_price = solver == "expectation"
    if problem.jumps_follow_x and sampler != "sobol" and is_a_price:
        ladder = Ladder(run, problem, first, False, limits.max_paths)
        summary = of_climb(ladder, climb(ladder, request, limits.rmse, limits.max_steps))
    else:
        problems = [problem, *map(problem.with_scheme, schemes[1:] * is_a_price)]
        if problem.scheme.name == "auto" and request in (None, "auto") and is_a_price:
            problems[0] = conditioned(problem, first) or problem
        choice = refine(run, problems, first, sampler or "sobol", request or "auto", limits)
        summary, problem = of_refinement(choice), choice.refinement.nest.problem
        biases = None if is_a_price else choice.refinement.biases(choice.refinement.reading())
    if summary.failure:
        warn_of_a_miss(solver, limits.rmse, summary.variance, summary.bias, summary.failure, stacklevel=4)
    notes = [_in_words(problem, summary), *notes, *run.whereabouts]
    return Estimate(
        **summary.fields(run, problem.shape if is_a_price else summary.value.shape),
        _notes=tuple(notes),
        _biases=biases,
        _sampler=summary.finest,
    )
