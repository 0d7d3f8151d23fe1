"""Fit a BSDE's value function u backwards in time, and estimate y0 from the fit on fresh paths.

A step fits one set of coefficients to both the value and its slope, as in Huré, Pham and Warin's scheme:

    u_{j+1}(X_{j+1}) + f·dt  ≈  c·ψ(X_j) + c·∇ψ(X_j)·σ·ΔW.

So z is the fit's gradient times σ, and the unknowns do not grow with the noises. f is taken at the fitted y and z of
the two later times, by Adams and Bashforth's rule of order 2.

For y0, the driver is replaced by its tangent plane at the fit: f ≈ f₀ + b·y + a·z. That linear BSDE is an expectation
over paths with the drift σ·a added and the growth rate b, and the fitted z hedges it. So an error in the fit moves y0
only by its square times the driver's curvature, and not at all for a linear driver.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.features import frame
from gpu_vr._bases.pilot_statistics import Scene
from gpu_vr._bases.splines import Richness, Splines
from gpu_vr._bsde.problem import Bsde, unknowns
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import pilot_grid
from gpu_vr._chain.program import Portable
from gpu_vr._methods.training import FAILED_PATHS
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.linear import decayed_length
from gpu_vr._tracing.calculus import curvature, gradient, tangent
from gpu_vr._tracing.graph import (
    TIME,
    ZERO,
    Node,
    dot,
    entries,
    entry,
    evaluate,
    exp,
    finite,
    minimum,
    select,
    sqrt,
    substitute,
    tainted,
    walk,
)
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.groups import Groups
from gpu_vr.host.paths import Launcher, Program, replay_plan
from gpu_vr.host.regression import LeastSquares
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK

_PATHS_PER_UNKNOWN = 80
# y0 needs few paths, but z is the better for more. So a grid that may be the finest gets as many as are cheap.
_CHEAP_TRAINING, _MOST_SPARE_PATHS, _FEWEST_FINAL_STEPS = 1e8, 1 << 15, 32
_RANK_TOLERANCE = 1e-5  # a function that adds less would only bring large coefficients, and noise to the gradient
_LONGEST_SHIFT, _MOST_GROWTH = 2.0, 2.0  # in a step: of its draws, and of the weight's logarithm
_FEW_NOISES, _MANY_NOISES = 3, 24  # with many, the curvature along one direction is seldom most of it
_FOLD_COST, _STEP_OVERHEAD, _LAUNCHES_A_STEP = 0.05, 2e5, 4
_LIMITING_PATHS, _USUAL, _LIMIT_MARGIN, _NO_LIMIT = 200, 0.98, 2.0, 1e18
_DIVERGED = (
    "Check that the driver and the terminal condition are defined wherever paths go. If the solution is bounded, give "
    "y_bounds and z_bounds."
)


class BsdeScene(Scene):
    """What all bases for one BSDE share: a chain on the pilot's grid, the pilot's cloud, and the axes."""

    def __init__(self, run: Run, bsde: Bsde, first: TimeGrid, own: Basis | None) -> None:
        self.bsde, self.problem = bsde, bsde.as_expectation()
        chain = self.problem.chain(pilot_grid(first))
        self.is_portable = all(
            node.op != "series" or node in (chain.grid.dt, chain.grid.end) for node in walk(chain.following)
        )
        self.forward = Portable(chain, chain.start, chain.following, chain.x)
        super().__init__(run, chain, self.forward.on(chain.grid), FAILED_PATHS)
        if not np.isfinite(evaluate([bsde.terminal], self.setting.pilot)).all():
            raise NumericalError(f"the terminal condition is NaN or infinite on pilot paths. {FAILED_PATHS}")
        self.axes, self.functions = self.read([bsde.terminal, bsde.driver])
        if own is not None:
            if (features := family_of(own).features(self.setting)).cells > 1:
                raise ValueError(
                    "basis cannot have cells here, as z is its gradient. Leave Piecewise out, or use strata."
                )
            self.functions += features.sets[0]

    @cached_property
    def last_z(self) -> float:
        """The longest on the cloud."""
        z = evaluate(self.bsde.y_and_z(self.bsde.terminal)[1:], self.setting.pilot, {TIME: self.chain.grid.T})
        return float(np.nan_to_num(np.linalg.norm(z, axis=0), posinf=0).max())


class _Programs(NamedTuple):
    forward: Portable
    rows: Portable
    test: Portable


class ValueFit:
    """One basis for a scene, on any grid.

    A row of a table has the frame, four settings, the splines' numbers, and the coefficients.
    """

    def __init__(self, scene: BsdeScene, richness: Richness) -> None:
        self.scene, self.run, self.bsde, self.model = scene, scene.run, scene.bsde, scene.bsde.model
        switches = len(frame(self.model.dimension))
        self._is_last, self._lag, self._tilt, self._z_limit = entries("table", 4, switches)
        self.splines = Splines(scene.axes, richness, switches + 4)
        self.functions = [*self.splines.functions, *scene.functions]
        self.offset, self.width = self.splines.end, self.splines.end + len(self.functions)
        self.paths = max(richness.paths, _PATHS_PER_UNKNOWN * len(self.functions))
        self.u = dot(entries("table", len(self.functions), self.offset), self.functions)
        self.y_and_z = self.bsde.y_and_z(self.u)
        self.z_limit = _NO_LIMIT
        self.costs: dict[TimeGrid, float] = {}  # of training, modelled
        self._programs: dict[TimeGrid | None, _Programs] = {}

    def _limited(self, y_and_z: list[Node]) -> list[Node]:
        """A driver that is not linear in z can feed on a fit's wild tail, so there z is cut to a length."""
        if not self.bsde.bends_in_z:
            return y_and_z
        y, *z = y_and_z
        share = minimum(self._z_limit / sqrt(dot(z, z) + 1 / _NO_LIMIT), 1)
        return [y, *(share * each for each in z)]

    def _renew_limit(self, grid: TimeGrid, table: np.ndarray) -> None:
        """For the next grid: a multiple of what this fit has on nearly all paths, or the terminal condition on any."""
        cloud = self.scene.cloud
        rows = table[np.minimum(np.rint(grid.position(cloud.times)).astype(int), grid.steps - 1)]
        with np.errstate(all="ignore"):
            fitted = np.linalg.norm(self.evaluated(rows[1::2], cloud.states[:, 1::2, :_LIMITING_PATHS])[1:], axis=0)
        usual = np.quantile(np.nan_to_num(fitted), _USUAL, axis=1).max()
        self.z_limit = min(_LIMIT_MARGIN * max(usual, self.scene.last_z) or _NO_LIMIT, _NO_LIMIT)

    def _rows(self, chain: Chain) -> Portable:
        """The design, the response, and the next time's driver, which the step before takes back as its carry."""
        bsde, x, grid, (carried,) = self.bsde, self.model.x, chain.grid, entries("x", 1, self.model.dimension)
        shocks = self.model.diffuse(
            [sqrt(grid.dt) * draw for draw in self.model.correlate(chain.noise.xi[: self.model.noises])]
        )
        design = [
            value + slope for value, slope in zip(self.functions, tangent(self.functions, x, shocks), strict=True)
        ]
        value = select(0, self._is_last, bsde.terminal, self.u)
        later, rate = substitute(
            [value, *bsde.at([bsde.driver], self._limited(bsde.y_and_z(value)))],
            [TIME, *x, *entries("table", self.width)],
            [grid.end, *chain.following, *entries("table", self.width, self.width)],
        )
        response = later + grid.dt * (rate + self._lag * (rate - carried))
        (bend,) = substitute(
            [self._bend(chain)], entries("table", self.width), entries("table", self.width, self.width)
        )
        return Portable(chain, [0.0] * (len(x) + 1), [], [*design, response - bend, rate])

    def _bend(self, chain: Chain) -> Node:
        """The step's second-order term along z, less its mean. It takes nearly all that the hedge leaves of a ridge."""
        model, xi, z = self.model, chain.noise.xi[: self.model.noises], self.y_and_z[1:]
        if model.noises > _MANY_NOISES and not self.scene.axes.has_a_ridge:
            return ZERO
        scale = finite(1 / sqrt(dot(z, z)))
        along = [each * scale for each in z]
        bend = curvature([self.u], model.x, model.diffuse(model.correlate(along)))[0] * chain.grid.dt
        if model.noises <= _FEW_NOISES:  # the scheme's own curvature
            moves = substitute(curvature(chain.following, xi, along), chain.noise.xi, [ZERO] * len(chain.noise.xi))
            bend = bend + tangent([self.u], model.x, moves)[0]
        draw = dot(along, xi)
        return 0.5 * finite(bend) * (draw * draw - dot(along, along))

    def _test(self, chain: Chain) -> Portable:
        """The value, the terminal condition, and the value with only the hedge as a control.

        With the tilt off, the paths are the SDE's own.
        """
        bsde, dt, xi, (y, *z) = (
            self.bsde,
            chain.grid.dt,
            chain.noise.xi[: self.model.noises],
            self._limited(self.y_and_z),
        )
        weight, gained, bent = entries("x", 3, self.model.dimension)
        rate, *slopes = bsde.at([bsde.driver, *gradient(bsde.driver, unknowns(self.model))], [y, *z])
        growth = minimum(self._tilt * slopes[0], _MOST_GROWTH / dt) if slopes[0] is not ZERO else ZERO
        share = self._tilt * minimum(_LONGEST_SHIFT / sqrt(dot(slopes[1:], slopes[1:]) * dt), 1)
        rest = rate - growth * y - share * dot(slopes[1:], z)
        shift = share * sqrt(dt)
        moved = substitute(
            chain.following, xi, [draw + shift * slope for draw, slope in zip(xi, slopes[1:], strict=True)]
        )
        grown = weight * exp(growth * dt)
        earned = weight * rest * (dt if growth is ZERO else decayed_length(-growth, dt)) - grown * sqrt(dt) * dot(z, xi)
        value = tainted(gained + weight * bsde.terminal, self.model.x)
        following = [*moved, grown, gained + earned, bent + grown * self._bend(chain)]
        return Portable(chain, [*chain.start, 1, 0, 0], following, [value - bent, bsde.terminal, value])

    def _programs_for(self, grid: TimeGrid) -> _Programs:
        scene, key = self.scene, None if self.scene.is_portable else grid
        if key not in self._programs:
            chain = scene.chain if key is None else scene.problem.chain(grid)
            forward = scene.forward if key is None else Portable(chain, chain.start, chain.following, chain.x)
            self._programs[key] = _Programs(forward, self._rows(chain), self._test(chain))
        return self._programs[key]

    def test_program(self, grid: TimeGrid) -> Program:
        return self._programs_for(grid).test.on(grid)

    def untilted(self, table: np.ndarray) -> np.ndarray:
        table = table.copy()
        table[:, self._tilt.index] = 0
        return table

    @cached_property
    def axis_values(self) -> np.ndarray:
        """On the cloud, as (axis, time, path)."""
        return self.scene.on_the_cloud(self.splines.axes)

    @cached_property
    def _knots(self) -> np.ndarray:
        """At the cloud's times."""
        return self.splines.numbers(self.axis_values)

    def _blank(self, grid: TimeGrid) -> np.ndarray:
        frames, knots = self.scene.frames(grid), self.scene.cloud.at(grid, self._knots)
        is_last, lag = np.arange(grid.steps + 1) == grid.steps, np.append(grid.dts[:-1] / grid.dts[1:] / 2, [0, 0])
        coefficients = np.zeros((grid.steps + 1, len(self.functions)))
        return np.column_stack(
            [frames, is_last, lag, np.ones_like(lag), np.full_like(lag, self.z_limit), knots, coefficients]
        )

    def _trained(self, grid: TimeGrid, forward: Program, rows: Program, paths: int, cost: float) -> np.ndarray:
        run, count = self.run, len(self.functions)
        device = run.device_for("training", cost, launches=_LAUNCHES_A_STEP * grid.steps)
        numbers = paths * ((np.prod(replay_plan(grid.steps)) + 2) * self.model.dimension + 4 * count)
        device.require(8 * int(numbers), f"training on {paths:,} paths", "Use a smaller basis.")
        table = device.upload(self._blank(grid), run.dtype)
        mapping = Launcher(device, rows, run.dtype, run.seed, Purpose.TRAIN.stream(), table)
        run.progress.begin("training", grid.steps, "steps")
        carry = None
        for step, state in Launcher(device, forward, run.dtype, run.seed, Purpose.TRAIN.stream()).backwards(paths):
            if step < grid.steps:
                columns, fit = mapping.apply(step, state, carry), LeastSquares(device, run.dtype, 1, count, 1)
                fit.tolerance, carry = max(fit.tolerance, _RANK_TOLERANCE), columns[count + 1 :]
                out = table[step, self.offset :].reshape(1, 1, count)
                fit.add(columns[:count], columns[count : count + 1], Groups.even(1, paths), out)
                run.progress.advance(1)
        return device.download(table)

    def table(self, grid: TimeGrid) -> np.ndarray:
        """Train on the grid, or take that from the checkpoint."""
        forward, rows = (program.on(grid) for program in self._programs_for(grid)[:2])
        path_step = 2 * forward.step_cost + rows.finish_cost + _FOLD_COST * len(self.functions) ** 2
        spare = min(int(_CHEAP_TRAINING / grid.steps / path_step) // CHUNK * CHUNK, _MOST_SPARE_PATHS)
        paths = max(self.paths, spare * (grid.steps >= _FEWEST_FINAL_STEPS))
        cost = grid.steps * (_STEP_OVERHEAD + paths * path_step)
        self.costs[grid] = cost
        table = self.run.remembered(("value", rows, paths), lambda: self._trained(grid, forward, rows, paths, cost))
        if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
            raise NumericalError(f"the fit is not finite from step {bad[-1]} of {grid.steps} back. {_DIVERGED}")
        if self.bsde.bends_in_z:
            self._renew_limit(grid, table)
        return table

    def evaluated(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """y and z on the host, at x as (entry, time, point), with a table's row for each time."""
        known = dict(zip(entries("table", self.width), rows.T[..., None], strict=True))
        return evaluate(self.y_and_z, x, known | {TIME: known[entry("table", 0)]})
