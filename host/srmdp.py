"""SRMDP's backward loop and the steps of one stratum's fit: Listings 1 to 3 of the paper. See ``cuda/srmdp.cu``."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_vr.host import memory, regression
from gpu_vr.host.device import Array, Device, spans, stride
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.journal import Journal
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import MAX_PATHS, Tally, chunk_moments
from gpu_vr.kernels.interface import ROW_SLACK, Source
from gpu_vr.kernels.signatures import ComputeResponses, ComputeYResponses, SrmdpFunctions, SrmdpSizes

_REFIT_TOLERANCE = {"float64": 1e-7, "float32": 1e-2}  # of the largest coefficient; a regression amplifies rounding
_ADVICE = (
    "Check that the model, the driver and the terminal condition are defined wherever the strata reach. If the "
    "solution grows without limit, give y_bounds and z_bounds, or more steps and paths."
)


@dataclass(frozen=True)
class Shape:
    """The sizes of a problem, which are enough to plan its memory."""

    steps: int
    strata: int
    paths: int
    dimension: int
    noises: int
    features: int
    dtype: str

    @property
    def table(self) -> tuple[int, int, int, int]:
        return self.steps, self.strata, self.features, 1 + self.noises

    @property
    def columns(self) -> int:
        return self.features + self.noises + 2 + self.dimension

    @property
    def stratum_bytes(self) -> int:
        factors = 8 * self.features * (self.features + self.noises + 3)
        return np.dtype(self.dtype).itemsize * self.columns * self.paths + factors

    def plan_memory(self, run: Run) -> None:
        table = np.dtype(self.dtype).itemsize * math.prod(self.table)
        what = f"the coefficient table of {self.strata:,} strata and {self.steps} steps"
        remedy = 'Lower the cells of Strata, the steps or the degree, or pass dtype="float32".'
        run.device.require(table, what, remedy)
        if run.device.name != "cpu":
            memory.require(table, memory.free_bytes(), "the host", what, remedy)
        batches = int(min(self.strata, run.device.workers) * self.stratum_bytes * regression.WITH_FACTORS)
        run.device.require(table + batches, f"fitting strata of {self.paths:,} paths", "Lower paths.")


@dataclass(frozen=True)
class Problem:
    """All that a device, here or on a worker, needs to fit strata and to make the last run."""

    shape: Shape
    source: Source[SrmdpFunctions, SrmdpSizes]
    params: np.ndarray
    frames: np.ndarray  # a row per step, and a last one that puts every start point at x0
    grid: np.ndarray
    cells: np.ndarray
    split: int
    bounds: np.ndarray  # in the order of `Bound`
    centred: bool  # whether the Z response has y subtracted
    schedule: np.ndarray
    dts: np.ndarray
    seed: int
    step_cost: float

    @property
    def cost(self) -> float:
        return self.path_cost(0)

    def path_cost(self, step: int) -> float:
        return (self.shape.steps - step + 2) * self.step_cost

    @property
    def outputs(self) -> int:
        return self.shape.noises + 1

    @property
    def path_bytes(self) -> int:
        return np.dtype(self.shape.dtype).itemsize * self.shape.columns

    @property
    def stream(self) -> int:
        return Purpose.TEST.stream()

    def bind(self, device: Device) -> "Solver":
        return Solver(device, self)


class Solver:
    """A problem on a device, with its coefficient table."""

    def __init__(self, device: Device, problem: Problem) -> None:
        self.device, self.problem, self.shape = device, problem, problem.shape
        dtype, entries = self.shape.dtype, math.prod(self.shape.table)
        self.table = device.xp.zeros(entries + ROW_SLACK, dtype)[:entries].reshape(self.shape.table)
        self.params, self.frames, self.grid, self.bounds = (
            device.upload(array, dtype) for array in (problem.params, problem.frames, problem.grid, problem.bounds)
        )
        self.schedule = device.upload(problem.schedule, dtype) if problem.schedule.size else None
        self.cells = device.upload(problem.cells, np.int64)

    def receive(self, step: int, coefficients: np.ndarray, first: int = 0) -> None:
        self.table[step, first : first + len(coefficients)] = self.device.upload(coefficients, self.shape.dtype)

    def compute_responses(self, step: int, first_path: int, count: int, last_run: bool = False) -> Array:
        """simulate_x, build_A and the responses, in one kernel."""
        problem, shape = self.problem, self.shape
        out = self.device.xp.empty((shape.columns, count), shape.dtype)
        stream, paths = (problem.stream, MAX_PATHS) if last_run else (Purpose.STRATA.stream(step), shape.paths)
        arguments = ComputeResponses(
            seed=problem.seed,
            stream=stream,
            first_path=first_path,
            paths=paths,
            step=step,
            steps=shape.steps,
            schedule=self.schedule,
            schedule_width=problem.schedule.shape[1],
            whole=int(last_run),
            params=self.params,
            table=self.table,
            strata=shape.strata,
            split=problem.split,
            frames=self.frames,
            frame_width=stride(self.frames),
            start_frame=self.frames[-1 if last_run else step],
            grid=self.grid,
            cells=self.cells,
            bounds=self.bounds,
            centring=float(problem.centred),
            inverse_root_dt=1 / math.sqrt(problem.dts[step]),
            out=out,
            stride=count,
        )
        self.device.launch(arguments, shape.dtype, count, problem.path_cost(step), problem.source)
        return out

    def _regress(self, columns: Array, responses: Array, out: Array) -> None:
        groups = regression.Groups(len(out), self.shape.paths)
        factors = regression.qr(self.device, columns[: self.shape.features], responses, groups)
        regression.solve(self.device, factors, out.transpose(0, 2, 1), regression.RANK_TOLERANCE[self.shape.dtype])

    def compute_psi_z(self, columns: Array, fit: Array) -> None:
        features = self.shape.features
        self._regress(columns, columns[features : features + self.shape.noises], fit[:, :, 1:])

    def compute_psi_y(self, step: int, columns: Array, fit: Array) -> None:
        problem, shape, count = self.problem, self.shape, columns.shape[1]
        arguments = ComputeYResponses(
            paths=shape.paths,
            now=None if self.schedule is None else self.schedule[step],
            params=self.params,
            fit=fit,
            bounds=self.bounds,
            out=columns,
            stride=count,
        )
        self.device.launch(arguments, shape.dtype, count, problem.step_cost / 2, problem.source)
        response = shape.features + shape.noises
        self._regress(columns, columns[response : response + 1], fit[:, :, :1])

    def kernel_bsde(self, batch: tuple[int, int, int]) -> Array:
        """Fit strata ``first`` to ``last`` - 1 at one step."""
        step, first, last = batch
        paths, fit = self.shape.paths, self.table[step, first:last]
        columns = self.compute_responses(step, first * paths, (last - first) * paths)
        self.compute_psi_z(columns, fit)
        self.compute_psi_y(step, columns, fit)
        if not self.device.xp.isfinite(fit).all():
            what = f"paths of strata {first} to {last - 1} at step {step}"
            # One failed path spoils z, and through it all Y responses, so look first at the paths as they were.
            for suspects in (self.compute_responses(step, first * paths, columns.shape[1]), columns):
                Tally.of(self.device, suspects).check(what, _ADVICE, first * paths)
            raise NumericalError(f"the fit to the {what} overflowed. {_ADVICE}")
        return fit

    def kernel_bsde_to_host(self, batch: tuple[int, int, int]) -> np.ndarray:
        return np.array(self.device.download(self.kernel_bsde(batch)))

    def moments(self, span: tuple[int, int]) -> np.ndarray:
        """The partial moments of the Z responses and the Y response, over a batch of the last run."""
        columns = self.compute_responses(0, span[0], span[1] - span[0], last_run=True)
        return chunk_moments(self.device, columns[self.shape.features :][: self.problem.outputs])


def _inherit(journal: Journal, solver: Solver) -> None:
    """Take another release's coefficients, if fitting a stratum again gives the same.

    That stratum is of the earliest step, so its paths pass through every later one.
    """
    if not (steps := journal.earlier.take_steps()):
        return
    for step, coefficients in steps.items():
        solver.receive(step, coefficients)
    saved = np.array(steps[min(steps)][:1])
    refitted = solver.kernel_bsde_to_host((min(steps), 0, 1))
    if np.abs(refitted - saved).max() <= _REFIT_TOLERANCE[solver.shape.dtype] * np.abs(saved).max():
        journal.entries.update({f"step{step}": coefficients for step, coefficients in steps.items()})
    else:
        journal.earlier.redo(f"the fits of {len(steps)} steps", "this release gets other coefficients in a stratum")


def solve(run: Run, problem: Problem, final_paths: int) -> tuple[np.ndarray, Tally]:
    """Listing 1, and then the last run from x0. Returns the coefficient table and that run's moments."""
    shape, job, journal = problem.shape, Job(run, problem), run.journal
    solver = job.local
    if journal:
        _inherit(journal, solver)
    run.progress.begin("strata", shape.strata * shape.steps * (shape.steps + 1) // 2, "fits")
    for step in reversed(range(shape.steps)):
        key, weight = f"step{step}", shape.steps - step
        known = journal.entries.get(key) if journal else None
        if known is not None:
            solver.receive(step, known)
            run.progress.advance(len(known) * weight)
        done = 0 if known is None else len(known)
        size = run.batch_size(shape.strata - done, shape.paths, problem.path_cost(step), shape.stratum_bytes)
        batches = ((step, *span) for span in spans(done, shape.strata, size))
        with job.map("kernel_bsde_to_host" if run.cluster else "kernel_bsde", batches) as fits:
            for fit in fits:
                if run.cluster:
                    solver.receive(step, fit, done)
                done += len(fit)
                run.progress.advance(len(fit) * weight)
                if journal and journal.due and done < shape.strata:
                    journal.record(key, run.device.download(solver.table[step, :done]))
        if journal or run.cluster:
            coefficients = run.device.download(solver.table[step])
            job.publish(step, coefficients)
            if journal:
                journal.record(key, coefficients)
    tally = job.sample(final_paths, "last run")
    tally.check("paths of the last run", _ADVICE)
    return run.device.download(solver.table), tally
