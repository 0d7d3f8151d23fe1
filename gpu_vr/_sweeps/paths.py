"""``simulate`` in many scenarios: rows whose values are their states, with a stop after each step."""

import numpy as np

from gpu_vr import _checks
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._levels.settings import DEFAULT_MAX_STEPS
from gpu_vr._qmc.points import Points
from gpu_vr._sweeps.families import families
from gpu_vr._sweeps.kinds import Kind, representative
from gpu_vr._sweeps.questions import Questions
from gpu_vr._sweeps.rows import FamilyRows
from gpu_vr._sweeps.sweep import FAULTS
from gpu_vr._sweeps.task import Steps, Task
from gpu_vr.host import memory
from gpu_vr.host.rows import RowJob
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import LANES, Origin


def _fill(states: np.ndarray, kind: Kind, numbers: np.ndarray, first_path: int) -> None:
    program = kind.program_of_states()
    bridge = Points(program.chain).bridge() if kind.sampler == "sobol" else None
    job = RowJob(
        kind.run, program.sampler(kind.run, Purpose.TEST.stream(), Origin.SOBOL if bridge else Origin.PHILOX, bridge)
    )
    rows = program.rows(kind.values(numbers), np.arange(len(numbers)))
    _, paths, times, dimension = states.shape
    states[numbers, :, 0] = rows.starts[:, None, :dimension]
    unwanted = first_path % LANES  # a launch starts with a Sobol point's first scramble
    kind.run.progress.begin("paths", len(numbers) * paths, "paths")
    for some, span, values in job.values(rows, first_path - unwanted, first_path + paths):
        wanted = values[..., max(unwanted - span.start, 0) :].reshape(
            len(values), times - 1, program.program.outputs, -1
        )
        places = slice(max(span.start - unwanted, 0), span.stop - unwanted)
        states[numbers[some], places, 1:] = wanted[:, :, :dimension].transpose(0, 3, 1, 2)
        if wanted.shape[2] > dimension:
            states[numbers[some], places, 0] = wanted[:, 0, dimension:].transpose(0, 2, 1)
        kind.run.progress.advance(len(wanted) * wanted.shape[-1])


def paths_of_scenarios(run: Run, asked: Questions, task: Task, steps: Steps, first_path: int, paths: int) -> np.ndarray:
    """As (scenario, path, time, entry). A scenario whose model is refused has NaN, and a warning says why."""
    (family,) = families(asked.contracts, 1)
    rows = FamilyRows(asked.plain, task, family, asked.scenarios, steps, np.empty(0))
    shape = rows.count, paths, asked.plain.grid(steps).steps + 1, asked.plain.model.dimension
    remedy = "Lower paths, or take fewer scenarios at once. `expectation` stores no paths."
    size = int(np.prod(shape, dtype=float)) * np.dtype(run.dtype).itemsize
    memory.require(size, memory.free_bytes(), "the host", f"storing {rows.count * paths:,} paths", remedy)
    states = np.full(shape, np.nan, run.asked_dtype)

    is_valid = np.ones(rows.count, bool)
    faults = []
    for flags, cause in asked.out_of_range():
        is_valid &= ~flags
        faults += [cause] if flags.any() else []
    waiting = list(rows.on_each_grid(np.flatnonzero(is_valid))) if is_valid.any() else []
    while waiting:
        numbers = waiting.pop()
        row = representative(rows, numbers)
        is_served = numbers == row
        try:
            try:
                kind = Kind(run, rows, row, DEFAULT_MAX_STEPS)
                is_served |= kind.serves(numbers)
            except FAULTS:  # with numbers in place of its variables, it may yet be sound
                kind = Kind(run, rows, row, DEFAULT_MAX_STEPS, alone=True)
            warn_of_unsuitable_steps(kind.pilot.chain, kind.pilot)
            _fill(states, kind, numbers[is_served], first_path)
        except FAULTS as fault:
            faults.append(str(fault))
        if not is_served.all():
            waiting.append(numbers[~is_served])
    if faults:
        _checks.warn(f"some scenarios cannot be run: {faults[0]}")
    return states
