"""``greeks``: a price and its derivatives in any parameters, from one set of paths."""

import functools
import itertools
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpu_vr import _checks
from gpu_vr._chain.chain import Chain, ChainBuilder
from gpu_vr._chain.pilot import PILOT_STEPS, Pilot
from gpu_vr._chain.problem import Problem, Statement
from gpu_vr._diagnostics.order import has_kinks_in_x
from gpu_vr._diagnostics.precision import in_enough_precision
from gpu_vr._greeks.deferred_noise import chain_to_differentiate
from gpu_vr._greeks.sensitivities import MODES, Sensitivities, Wanted, check_dependence, check_request
from gpu_vr._greeks.square_roots import with_bounded_tangents
from gpu_vr._levels.choices import on_nested_levels
from gpu_vr._levels.first_grid import first_grid
from gpu_vr._levels.settings import DEFAULT_MAX_STEPS, FASTEST, Target
from gpu_vr._levels.survey import Survey
from gpu_vr._levels.to_error import DEFAULT_SCHEME, as_estimate, describe_to_error, goal_of, scheme_for
from gpu_vr._methods.fitted import Fit, Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.contracts import Payoff
from gpu_vr._model.functions import OfTimeAndState
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.estimate import Estimate
from gpu_vr._results.greeks import Entry, Greeks
from gpu_vr._sampling.checkpoints import identity_of_greeks, resume
from gpu_vr._sampling.fixed_grid import describe_run, estimate
from gpu_vr._sampling.goal import DEFAULT_MAX_PATHS, Goal
from gpu_vr._sampling.variance_reduction import Request, check_method, suited_to
from gpu_vr._schemes.automatic import automatic
from gpu_vr._schemes.custom import Scheme
from gpu_vr._tracing.graph import Node
from gpu_vr._tracing.parameter import Parameter
from gpu_vr._tracing.traced import Traced
from gpu_vr._tracing.variables import differentiating
from gpu_vr.host.run import Run

if TYPE_CHECKING:
    from distributed import Client

_MOST_CONTROLLED = 16  # variables; each has a regression of its own, so "auto" takes no control variate for more


def greeks(
    sde: SDE,
    payoff: Payoff,
    *,
    wrt: Parameter | Sequence[Parameter | tuple[Parameter, Parameter]],
    rmse: float | None = None,
    steps: int | ArrayLike | None = None,
    paths: int | None = None,
    stderr: float | None = None,
    mode: str = "auto",
    scheme: str | Scheme = DEFAULT_SCHEME,
    method: Method | Fitted | str | None = None,
    sampler: str | None = None,
    discount: OfTimeAndState | None = None,
    running: OfTimeAndState | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> Greeks:
    """Estimate what ``expectation`` does, and its derivatives in each ``Parameter`` that ``wrt`` lists.

    A pair ``(p, q)`` of scalars in that list asks for a second derivative. ``rmse`` and ``stderr`` hold for the price
    and for every derivative. ``mode`` is ``"tangent"``, ``"adjoint"``, or ``"auto"`` for whichever costs less.

    Jumps in the payoff or the contract, kinks in a second derivative, and rates of jumps get likelihood ratios. Where
    none applies, the call is refused. The other arguments are those of ``expectation``.
    """
    request = check_method(method)
    if sampler is not None:
        sampler = _checks.choice("sampler", sampler, SAMPLERS)
    entries = _checked_entries(wrt)
    wanted = _wanted(entries)
    goal = goal_of(rmse, steps, paths, stderr, max_paths, max_steps, max_seconds)
    mode = _mode_for(_checks.choice("mode", mode, MODES), request, wanted)
    statement = Statement(sde, scheme, payoff, discount, running)
    with (
        _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run,
        differentiating(wanted.variables),
    ):
        if isinstance(goal, Target):
            whole, sensitivities, chain = _to_error(run, statement, wanted, mode, goal, request, sampler)
        else:
            whole, sensitivities, chain = _on_one_grid(
                run, statement, wanted, mode, _checks.steps("steps", steps), goal, request, sampler or "random"
            )
    quantities = [*wanted.first, *wanted.second]
    return Greeks(whole, entries, quantities, sensitivities.columns(chain), chain.base.shape, sensitivities.mode)


def _checked_entry(item: object) -> Entry:
    is_pair = isinstance(item, tuple | list)
    parts = tuple(item) if isinstance(item, tuple | list) else (item,)
    for part in parts:
        if not (isinstance(part, Traced) and all(node.op == "variable" for node in part.nodes.flat)):
            raise TypeError(
                f"wrt must list Parameters, entries of them, or pairs (p, q), and has {part!r}. Make the number a "
                "Parameter before building the model, and pass that same object here."
            )
    if is_pair and (len(parts) != 2 or parts[0].ndim or parts[1].ndim):
        raise ValueError(f"a second derivative in wrt is a pair of scalars, as in (p, p) or (p[0], p[1]), not {item!r}")
    return parts


def _checked_entries(wrt: object) -> list[Entry]:
    items = wrt if isinstance(wrt, list | tuple) else [wrt]
    if not items:
        raise ValueError("wrt is empty. List the Parameters to differentiate by, or use expectation.")
    return [_checked_entry(item) for item in items]


def _wanted(entries: list[Entry]) -> Wanted:
    """The variables of the entries of ``wrt``, each once."""
    names: dict[str, Sequence[Node]] = {}
    distinct = {tuple(part.nodes.flat): part for part in itertools.chain(*entries)}
    for variables, part in distinct.items():
        has_own_name = isinstance(part, Parameter) and part.name and repr(part.name) not in names
        names[repr(part.name) if has_own_name else f"parameter {len(names)}, {part!r},"] = variables
    first = [node for entry in entries if len(entry) == 1 for node in entry[0].nodes.flat]
    second = [(entry[0].nodes.item(), entry[1].nodes.item()) for entry in entries if len(entry) == 2]
    return Wanted(list(dict.fromkeys(first)), list(dict.fromkeys(second)), names)


def _mode_for(mode: str, request: Request, wanted: Wanted) -> str:
    """A control variate is built on the tangents, so it rules out the adjoint."""
    does_without = request == "auto" and (mode == "adjoint" or len(wanted.first) > _MOST_CONTROLLED)
    if request is None or does_without:
        return mode
    if mode == "adjoint":
        raise ValueError('a method needs tangents. Leave out mode="adjoint", or the method.')
    return "tangent"


def _differentiable(statement: Statement, wanted: Wanted, reduces_bias: bool) -> tuple[Problem, list[str]]:
    """The traced problem, with a step that can be differentiated, and notes for the user."""
    problem = Problem.of(statement, reduces_bias)
    check_request(problem, wanted)
    if wanted.second and problem.scheme.name == "auto" and has_kinks_in_x(problem.model.coefficients):
        # Each copy of a kink in the step takes a likelihood ratio, and their cost grows as the square of their number.
        problem = replace(problem, scheme=problem.scheme._replace(step=functools.partial(automatic, is_plain=True)))
    return with_bounded_tangents(problem, problem.grid(2 * PILOT_STEPS))


def _plain_chains(problem: Problem, wanted: Wanted) -> ChainBuilder:
    return functools.cache(functools.partial(chain_to_differentiate, problem, bool(wanted.second)))


def _on_one_grid(
    run: Run,
    statement: Statement,
    wanted: Wanted,
    mode: str,
    steps: int | np.ndarray,
    goal: Goal,
    request: Request,
    sampler: str,
) -> tuple[Estimate, Sensitivities, Chain]:
    problem, notes = _differentiable(statement, wanted, reduces_bias=False)
    grid = problem.grid(steps)
    run, problem, precision_notes = in_enough_precision(run, problem, grid)
    jump_span = problem.jump_span(grid, sampler)
    plain_chains = _plain_chains(problem, wanted)
    pilot = Pilot(run, plain_chains(grid, jump_span))
    check_dependence(pilot, wanted)
    sensitivities = Sensitivities(wanted, plain_chains, pilot, mode, damps=True).with_mode_chosen(pilot.chain)
    sensitivities = suited_to(request, sensitivities, grid)
    chain = sensitivities.chain(grid, jump_span)

    def describe(problem: Problem) -> object:
        return describe_run("greeks", identity_of_greeks(problem, grid, sensitivities), problem, goal, request, sampler)

    resume(run, problem, describe)
    return estimate(chain, pilot, goal, request, sampler, notes + precision_notes), sensitivities, chain


def _to_error(
    run: Run, statement: Statement, wanted: Wanted, mode: str, target: Target, request: Request, sampler: str | None
) -> tuple[Estimate, Sensitivities, Chain]:
    scheme = scheme_for(statement.scheme, request)
    problem, notes = _differentiable(statement._replace(scheme=scheme), wanted, reduces_bias=True)
    first = first_grid(problem, 1, target.max_steps, request)
    run, problem, precision_notes = in_enough_precision(run, problem, first)
    plain_chains = _plain_chains(problem, wanted)
    survey = Survey.of(
        run, problem, first, target.max_steps, plain_chains, may_drop_levels=not isinstance(request, Fit)
    )
    check_dependence(survey.pilot, wanted)
    # A variance's damping depends on the step, so levels would differ by their weights. They go without.
    sensitivities = Sensitivities(wanted, plain_chains, survey.pilot, mode, damps=False)
    sensitivities = suited_to(request, sensitivities.with_mode_chosen(plain_chains(first, 0)), first)

    def describe(problem: Problem) -> object:
        own = identity_of_greeks(problem, first, sensitivities)
        return describe_to_error(own, problem, target, statement.scheme, sampler, request)

    resume(run, problem, describe)
    survey = replace(survey, chain=sensitivities.chain)
    outcome = on_nested_levels(survey, target, request or "auto", sampler or "sobol", FASTEST)
    whole = as_estimate(outcome, "greeks", notes + precision_notes)
    whole = replace(whole, _biases=outcome.controller.bias_of_each_output())
    return whole, sensitivities, outcome.controller.first.chain
