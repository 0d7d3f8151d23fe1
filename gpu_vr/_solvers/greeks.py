"""``greeks``: a price and its derivatives in any parameters, from one set of paths."""

import itertools
import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._greeks.sensitivities import MODES, Sensitivities, Wanted
from gpu_vr._levels.controller import Limits
from gpu_vr._levels.first_grid import DEFAULT_MAX_STEPS
from gpu_vr._levels.to_error import to_error
from gpu_vr._methods.fitted import Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.greeks import Entry, Greeks
from gpu_vr._sampling.fixed_grid import DEFAULT_MAX_PATHS, estimate
from gpu_vr._sampling.variance_reduction import Request, check_method
from gpu_vr._schemes.catalogue import Scheme, with_stable_tangents
from gpu_vr._solvers.expectation import EULER, goal_of
from gpu_vr._tracing.parameter import Parameter
from gpu_vr._tracing.traced import Traced
from gpu_vr._tracing.variables import differentiating

_MOST_CONTROLLED = 16  # variables; "auto" takes no control variate for more


def _checked_entry(item: object) -> Entry:
    parts = tuple(item) if isinstance(item, tuple | list) else (item,)
    for part in parts:
        if not (isinstance(part, Traced) and all(node.op == "variable" for node in part.nodes.flat)):
            raise TypeError(
                f"wrt must list Parameters, entries of them, or pairs (p, q), and has {part!r}. Make the number a "
                "Parameter before building the model, and pass that same object here."
            )
    if isinstance(item, tuple | list) and (len(parts) != 2 or parts[0].ndim or parts[1].ndim):
        raise ValueError(f"a second derivative in wrt is a pair of scalars, as in (p, p) or (p[0], p[1]), not {item!r}")
    return parts


def _wanted(wrt: object) -> tuple[list[Entry], Wanted]:
    entries = [_checked_entry(item) for item in (wrt if isinstance(wrt, list | tuple) else [wrt])]
    if not entries:
        raise ValueError("wrt is empty. List the Parameters to differentiate by, or use expectation.")
    names: dict[str, Any] = {}
    for part in {tuple(part.nodes.flat): part for part in itertools.chain(*entries)}.values():
        name = part.name if isinstance(part, Parameter) and part.name else ""
        names[repr(name) if name and repr(name) not in names else f"parameter {len(names)}, {part!r},"] = list(
            part.nodes.flat
        )
    first = dict.fromkeys(node for entry in entries if len(entry) == 1 for node in entry[0].nodes.flat)
    second = dict.fromkeys((entry[0].nodes.item(), entry[1].nodes.item()) for entry in entries if len(entry) == 2)
    return entries, Wanted(list(first), list(second), names)


def _mode_for(mode: str, request: Request, wanted: Wanted) -> str:
    """A control variate is built on the tangents."""
    if request is None or (request == "auto" and (mode == "adjoint" or len(wanted.first) > _MOST_CONTROLLED)):
        return mode
    if mode == "adjoint":
        raise ValueError('a method needs tangents. Leave out mode="adjoint", or the method.')
    return "tangent"


def greeks(
    sde: SDE,
    payoff: Any,
    *,
    wrt: Any,
    rmse: float | None = None,
    steps: int | ArrayLike | None = None,
    paths: int | None = None,
    stderr: float | None = None,
    mode: str = "auto",
    scheme: str | Scheme = EULER,
    method: Method | Fitted | str | None = None,
    sampler: str | None = None,
    discount: Any = None,
    running: Any = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Greeks:
    """Estimate what ``expectation`` does, and its derivatives in each ``Parameter`` that ``wrt`` lists.

    A pair ``(p, q)`` of scalars in that list asks for a second derivative. ``rmse`` and ``stderr`` hold for the price
    and for every derivative. ``mode`` is ``"tangent"``, ``"adjoint"``, or ``"auto"`` for whichever costs less.

    Jumps in the payoff or the contract, kinks in a second derivative, and rates of jumps get likelihood ratios. Where
    none applies, the call is refused. The other arguments are those of ``expectation``.
    """
    request, sampler = check_method(method), None if sampler is None else _checks.choice("sampler", sampler, SAMPLERS)
    (entries, wanted), goal = _wanted(wrt), goal_of(rmse, steps, paths, stderr, max_paths, max_steps)
    mode = _mode_for(_checks.choice("mode", mode, MODES), request, wanted)
    variables = itertools.chain(*wanted.names.values())
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run, differentiating(variables):
        posed, notes = list[Sensitivities](), list[str]()

        def pose(chosen: str | Scheme) -> Sensitivities:
            plain = Problem(sde, chosen, payoff, discount, running)
            plain.scheme, notes[:] = with_stable_tangents(plain.scheme, plain.model, plain.grid(64))
            posed.append(Sensitivities(run, plain, wanted, mode, damps=rmse is None))
            return posed[-1]

        if isinstance(goal, Limits):
            result = to_error(
                run, pose, None if scheme is EULER else scheme, sampler, request, goal, checkpoint, "greeks"
            )
        else:
            chain = pose(scheme).chain_for(sampler or "random", _checks.steps("steps", steps))
            notes += settle_precision(run, chain)
            result = estimate(run, chain, goal, request, sampler or "random", checkpoint, "greeks", notes)
        problem = posed[0]
        return Greeks(
            result, entries, [*wanted.first, *wanted.second], problem.columns(), problem.terms.shape, problem.mode
        )
