"""``optimal_stopping``: a rule from training paths, and a lower and an upper bound from fresh ones."""

import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.features import Setting
from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.bounds import Bounds
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._schemes.catalogue import Scheme
from gpu_vr._stopping.bounds import Counts, bounds_of
from gpu_vr._stopping.continuation import Continuation
from gpu_vr._stopping.problem import Stopping
from gpu_vr._tracing.packing import pack_graph


def optimal_stopping(
    sde: SDE,
    reward: Any,
    *,
    dates: ArrayLike,
    paths: int,
    steps: int | ArrayLike | None = None,
    basis: Basis | None = None,
    discount: Any = None,
    scheme: str | Scheme = "auto",
    sampler: str = "sobol",
    training_paths: int | None = None,
    upper_paths: int | None = None,
    inner_paths: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Bounds:
    """Bound the best E[D·reward(t, X)] over rules that stop on one of ``dates``, on the last at the latest.

    ``reward`` may also be a ``Path``, whose payoff is then paid on stopping, ``Extremes``, or a ``Barrier``. With no
    ``basis``, one is built from the traced reward. A poor basis widens the gap, but the bounds still hold.

    ``paths`` is for the lower bound. The rule is fitted on ``training_paths`` others. The upper bound takes
    ``upper_paths`` more, each with ``inner_paths`` from every date. These three are chosen unless given, and so is
    ``steps``: one from date to date where the scheme is exact.
    """
    dates, sampler = _checks.array("dates", dates), _checks.choice("sampler", sampler, SAMPLERS)
    steps = None if steps is None else _checks.steps("steps", steps)
    given = {"training_paths": training_paths, "upper_paths": upper_paths, "inner_paths": inner_paths}
    others = (None if value is None else _checks.count(name, value, 2) for name, value in given.items())
    counts = Counts(_checks.count("paths", paths, 2), *others)
    if not isinstance(basis, Basis | None):
        raise TypeError(f"basis must be None, or a Polynomial, Piecewise, SmoothMax or Basis(function), not {basis!r}")
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        stopping = Stopping(sde, scheme, reward, dates, discount)
        chain = stopping.problem.chain_for(sampler, stopping.grid(steps))
        notes = settle_precision(run, chain)

        def describe(_: Problem) -> object:
            own = family_of(basis).own(Setting(chain, run)) if basis else []
            functions = repr(basis), [list(pack_graph(nodes).values()) for nodes in own]
            identity = stopping.problem.identity(chain.grid, stopping.reward)
            return "stopping", identity, stopping.dates, counts, sampler, functions

        resume(run, checkpoint, stopping.problem, describe)
        notes += warn_of_unsuitable_steps(run, chain)
        fit = Continuation(run, stopping, chain, basis, counts.training, counts.lower)
        lower, upper, region, words = bounds_of(fit, counts, sampler)
        if stopping.dates[-1] and not stopping.is_exact_on(chain.grid):
            notes.append(f"The bounds are the chain's, on {chain.steps:,} steps, and leave out the step's bias.")
        notes = [f"Rule: {words}.", *notes, *run.whereabouts]
        return Bounds(lower, upper, region, tuple(notes), chain.problem.model.labels.names)
