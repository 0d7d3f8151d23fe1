"""``simulate``: the paths themselves."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._chain.chain import Problem
from gpu_vr._chain.program import build_program
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS, Points
from gpu_vr._results.paths import Paths
from gpu_vr._schemes.catalogue import Scheme
from gpu_vr.host import memory
from gpu_vr.host.device import spans
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import PATHS, Purpose
from gpu_vr.host.sobol import MOST_PATHS
from gpu_vr.kernels.interface import LANES


def simulate(
    sde: SDE,
    *,
    steps: int | ArrayLike,
    paths: int,
    scheme: str | Scheme = "euler",
    sampler: str = "random",
    first_path: int = 0,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Paths:
    """The paths themselves, as an array of shape ``(paths, steps + 1) + shape(x0)`` with a ``seed`` attribute.

    They are paths ``first_path`` onwards of those that ``expectation`` averages with the same seed and sampler, so one
    outlier can be replayed by its index. So a path that is not finite is returned, with a warning.
    """
    steps, paths = _checks.steps("steps", steps), _checks.count("paths", paths)
    sampler = _checks.choice("sampler", sampler, SAMPLERS)
    first_path = _checks.count("first_path", first_path, 0, (MOST_PATHS if sampler == "sobol" else 2**63 - 1) - paths)
    chain = Problem(sde, scheme, 0).chain_for(sampler, steps)
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        settle_precision(run, chain)
        warn_of_unsuitable_steps(run, chain)
        path_bytes = np.dtype(run.dtype).itemsize * (chain.steps + 1) * len(chain.x)
        remedy = "Lower paths, and take the rest with first_path. `expectation` stores no paths."
        memory.require(paths * path_bytes, memory.free_bytes(), "the host", f"storing {paths:,} paths", remedy)
        result = np.empty((paths, chain.steps + 1, len(chain.x)), run.asked_dtype)
        result[:, 0] = chain.start
        program = build_program(chain, chain.start, chain.following, chain.x)
        recipe = Sampler(program, run.dtype, run.seed, Purpose.TEST.stream())
        job = Job(run, Points(chain).drawn(recipe) if sampler == "sobol" else recipe)
        chosen = run.device_for(PATHS, paths * program.cost)
        size = max(run.batch_size(chosen, paths, 1, job.recipe.cost, path_bytes) // LANES, 1) * LANES
        run.progress.begin("paths", paths, "paths")
        done, failed, early = 0, [], first_path % LANES  # a batch starts with a Sobol point's first scramble
        with job.map(chosen, "whole_paths", spans(first_path - early, first_path + paths, size)) as batches:
            for batch in batches:
                batch, early = batch[early:, :, : len(chain.x)], 0  # without what compensated sums have lost
                result[done : done + len(batch), 1:] = batch
                failed.append(first_path + done + np.flatnonzero(~np.isfinite(batch[:, -1]).all(axis=1)))
                done += len(batch)
                run.progress.advance(len(batch))
    if len(bad := np.concatenate(failed)):
        message = f"{len(bad)} of {paths} paths turned NaN or infinite; the first has index {bad[0]}. "
        warnings.warn(message + advice_on_failure(chain.problem), RuntimeWarning, stacklevel=2)
    shaped = result.reshape(paths, chain.steps + 1, *chain.problem.model.shape).view(Paths)
    shaped.seed = run.seed
    return shaped
