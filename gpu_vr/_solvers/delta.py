"""Deltas. Each is a plain expectation over a chain whose state also holds the tangents."""

import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._greeks.delta import delta_chain
from gpu_vr._greeks.malliavin import SINGULAR_ON_PATHS
from gpu_vr._greeks.sensitivities import Sensitivities, Wanted, roots_to_damp
from gpu_vr._methods.fitted import Fitted
from gpu_vr._methods.method import Method
from gpu_vr._methods.training import FAILED_PATHS
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.fixed_grid import DEFAULT_MAX_PATHS, Goal, estimate
from gpu_vr._sampling.variance_reduction import check_method
from gpu_vr._schemes.catalogue import Scheme, with_smooth_noise, with_stable_tangents
from gpu_vr._tracing.discontinuities import is_discontinuous
from gpu_vr._tracing.graph import TIME
from gpu_vr._tracing.variables import variable
from gpu_vr.host.errors import ModelError
from gpu_vr.host.run import Run

_TYPICAL_DRAW = 0.7  # not zero, which would hide the diffusion
_USE_GREEKS = "Use greeks, with a Parameter as x0."


def _refuse_pairings(problem: Problem, malliavin: bool) -> None:
    jumps = problem.model.jumps
    if malliavin and (jumps or not problem.terms.is_plain):
        raise ModelError('Malliavin weights suit neither jumps nor a Path, Barrier or Extremes. Use "pathwise".')
    if jumps and (problem.jumps_follow_x or problem.terms.inside):
        raise ModelError(
            "a delta cannot differentiate whether a jump happens or crosses a barrier, and here that depends on x. "
            + _USE_GREEKS
        )


def _refuse_discontinuities(run: Run, chain: Chain, malliavin: bool) -> None:
    samples = chain.pilot(run)
    others = {TIME: chain.problem.model.T / 2} | dict.fromkeys(chain.noise.xi, _TYPICAL_DRAW)
    terms = chain.problem.terms
    if not terms.is_plain and is_discontinuous([*terms.nodes(), *chain.payoff], samples, others):
        raise ModelError(f"the contract is discontinuous, so a pathwise delta would be silently wrong. {_USE_GREEKS}")
    if not malliavin:
        for name, nodes in (("payoff", chain.payoff), ("running reward", chain.running)):
            if is_discontinuous(nodes, samples, others):
                raise ModelError(
                    f"the {name} is discontinuous, so a pathwise delta would miss its jump and be silently wrong. "
                    'Pass estimator="malliavin".'
                )
    if is_discontinuous([*chain.following, chain.problem.rate], samples, others):
        raise ModelError(
            'the model or the discount rate is discontinuous in x, and both "pathwise" and "malliavin" differentiate '
            f"them. {_USE_GREEKS}"
        )


def _damped(run: Run, chain: Chain) -> Chain:
    """As ``greeks`` would take it, with weights that keep a square root's tangents small."""
    model = chain.problem.model
    model.origin = list(map(variable, model.start))
    wanted = Wanted(model.origin, [], {"x0": model.origin})
    problem = Sensitivities(run, chain.problem, wanted, "tangent", damps=True, with_price=False)
    extended = problem.chain(chain.grid, hold=chain.step.hold)
    extended.shape = chain.shape + model.shape
    return extended


def delta(
    sde: SDE,
    payoff: Any,
    *,
    steps: int | ArrayLike,
    paths: int | None = None,
    estimator: str = "pathwise",
    stderr: float | None = None,
    scheme: str | Scheme = "euler",
    method: Method | Fitted | str | None = None,
    sampler: str = "random",
    discount: Any = None,
    running: Any = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Estimate:
    """Estimate the gradient in ``x0`` of what ``expectation`` estimates. Its shape is the payoff's and then x0's.

    ``"pathwise"`` differentiates each path, and needs a continuous payoff. ``"malliavin"`` weights the payoff instead,
    so that may jump, and needs a diffusion that can be inverted. A method's basis is one for the price: its derivatives
    along the tangents are taken for you. The other arguments are those of ``expectation``.
    """
    steps, goal, checked = _checks.steps("steps", steps), Goal.of(paths, stderr, max_paths), check_method(method)
    estimator = _checks.choice("estimator", estimator, ("pathwise", "malliavin"))
    sampler = _checks.choice("sampler", sampler, SAMPLERS)
    malliavin = estimator == "malliavin"
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        problem = Problem(sde, scheme, payoff, discount, running)
        if malliavin:
            problem.scheme, notes = with_smooth_noise(problem.scheme), list[str]()
        else:
            problem.scheme, notes = with_stable_tangents(problem.scheme, problem.model, problem.grid(steps))
        run.chain_is_as_released = not notes
        _refuse_pairings(problem, malliavin)
        chain = problem.chain_for(sampler, steps)
        notes += settle_precision(run, chain)
        damps = not malliavin and roots_to_damp(problem, chain.grid)
        extended = _damped(run, chain) if damps else delta_chain(chain, malliavin)
        _refuse_discontinuities(run, chain, malliavin)
        advice = f"{SINGULAR_ON_PATHS} {FAILED_PATHS}" if malliavin else ""
        return estimate(run, extended, goal, checked, sampler, checkpoint, estimator, notes, advice)
